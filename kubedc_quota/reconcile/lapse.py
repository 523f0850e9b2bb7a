"""What a subscription's state means for the tenant's own objects: its workloads, pods and bucket claims."""

from collections import Counter
from collections.abc import Iterator

from kubedc_quota.quota import kinds, names
from kubedc_quota.quota.kinds import Kind, ObjectKey
from kubedc_quota.quota.manifests import hrq_key
from kubedc_quota.quota.objects import controller_key, quantities_at
from kubedc_quota.quota.organization import State
from kubedc_quota.quota.quantity import Quantity
from kubedc_quota.quota.settings import Settings
from kubedc_quota.reconcile.findings import Severity
from kubedc_quota.reconcile.in_force import state_in_force
from kubedc_quota.reconcile.leftovers import evictable_pods
from kubedc_quota.reconcile.result import Action, Change, Reconciliation, key_as_json
from kubedc_quota.reconcile.s3_keys import makes_rook_reconcile, takeover_warnings
from kubedc_quota.reconcile.saved_copies import copies_on, copy_name, copy_of, fitting, unused
from kubedc_quota.reconcile.uploads import blocking, unblocking
from kubedc_quota.reconcile.workloads import KINDS, UnrestorableError, Workload


def follow_state(result: Reconciliation, state: State, settings: Settings) -> None:
    """It comes after the objects, whose changes tell whether the quota goes up."""
    result.changes += list(_stopping(result, state, settings) if state.lapsed else _restoring(result, settings))
    result.changes += list(_copying(result, state))
    result.warnings += takeover_warnings(result, settings)
    if state is State.CANCELED:
        result.wants_footprint |= result.live.footprint is None


def still_running(result: Reconciliation, *, ending: bool | None = None) -> list[str]:
    """With `ending`, only those whose pods have yet to end after a stop, or only the others."""
    found = () if result.left_alone else result.status.having(Severity.RUNNING)
    return [f"{result.name} is canceled, but {each.text}" for each in found if ending in (None, each.is_ending)]


def workloads_needed(result: Reconciliation, *, waking: bool) -> tuple[Kind, ...]:
    """The kinds to read in full before the result is complete. An S3 user stands for the count of its keys."""
    counts_keys = any(map(makes_rook_reconcile, result.changes))
    return (*_tenant_kinds_needed(result, waking=waking), *([kinds.S3_USER] if counts_keys else []))


def _tenant_kinds_needed(result: Reconciliation, *, waking: bool) -> tuple[Kind, ...]:
    """An organization that pays as it did before needs none."""
    live, entitlement = result.live, result.entitlement
    if live.has_workloads or entitlement is None:
        return ()
    was = state_in_force(result.name, live)
    returns = was is not None and was.lapsed and not entitlement.state.lapsed
    if live.is_marked or returns or entitlement.state is State.CANCELED:
        return (*KINDS, kinds.BUCKET_CLAIM)
    if entitlement.state.lapsed:
        return (kinds.BUCKET_CLAIM,)
    return (*KINDS, kinds.BUCKET_CLAIM) if live.quota_was_raised or (waking and raised_limits(result)) else ()


def raised_limits(result: Reconciliation) -> dict[str, Quantity]:
    """What the HRQ's limits were, of those that its changes raise or take away."""
    for change in result.doing(Action.WRITE, Action.REMOVE):
        if change.key.kind == kinds.HRQ:
            before, after = (quantities_at(each, "spec", "hard") for each in (change.existing, change.desired))
            return {key: limit for key, limit in before.items() if key not in after or after[key] > limit}
    return {}


def was_half_used(result: Reconciliation) -> bool:
    """Whether a limit that goes up was half used. In a change for many, only those are likely to have pods waiting."""
    used = quantities_at(result.live.original(hrq_key(result.name)), "status", "used")
    return any(key in used and 2 * used[key].value >= limit.value for key, limit in raised_limits(result).items())


def _stopping(result: Reconciliation, state: State, settings: Settings) -> Iterator[Change]:
    live = result.live
    yield from blocking(result, state, settings)
    if state is not State.CANCELED:
        return
    evicts, unstoppable = settings.evict_when_canceled, result.restrictions.unstoppable
    serving = Counter(map(_deployment_of, (each for each in live.workloads if _is_serving_revision(each))))
    ending = set[ObjectKey]()
    for workload in live.workloads:
        key, switch = workload.key, workload.stopping()
        # Scaled to zero, it would come back on its newest revision alone. The quota keeps evicted pods out.
        if switch is None or (evicts and serving[key] > 1):
            continue
        if evicts and key in unstoppable:
            result.warnings.append(f"{key} keeps its replicas, and its pods are evicted: {unstoppable[key]}")
            continue
        if switch.patch["metadata"]["annotations"].get(names.STOPPED_IN_ROLLOUT):
            result.warnings.append(
                f"{key} is stopped in mid-rollout, and will come back on its newest revision alone. "
                "With evictWhenCanceled, the revision that serves would come back."
            )
        yield Change(Action.STOP, key, workload.manifest, switch=switch)
        # Its pods end by themselves, and naming them would tie a saved plan to them. Not so if it was started again.
        if key.kind == kinds.DEPLOYMENT and names.SAVED_REPLICAS not in workload.marks:
            ending.add(key)
    for pod in evictable_pods(live, but_of=ending) if evicts else ():
        yield Change(Action.EVICT, pod.key, {"metadata": {"uid": pod.uid}})


def _restoring(result: Reconciliation, settings: Settings) -> Iterator[Change]:
    yield from unblocking(result, settings)
    live, stuck = result.live, set[ObjectKey]()
    wakes = live.quota_was_raised or raised_limits(result)
    # A Deployment comes before its ReplicaSets.
    for workload in sorted((*live.workloads, *live.bucket_claims), key=lambda each: each.kind == kinds.REPLICA_SET):
        try:
            switch = workload.restoring()
        except UnrestorableError as error:
            stuck.add(workload.key)
            result.warnings.append(f"{workload.key} cannot be restored. Correct its annotation {error}")
            continue
        if switch and names.STOPPED_IN_ROLLOUT in workload.marks:
            result.warnings.append(
                f"{workload.key} was stopped in mid-rollout, so all its pods now start on its newest revision. "
                "If that one is broken, its owner must run `kubectl rollout undo`."
            )
        if switch:
            yield Change(Action.RESTORE, workload.key, workload.manifest, switch=switch)
            continue
        if wakes and workload.lacks_pods:
            yield Change(Action.WAKE, workload.key, workload.manifest, switch=workload.waking())
        if (switch := workload.tidying()) and _deployment_of(workload) not in stuck:
            yield Change(Action.TIDY, workload.key, workload.manifest, switch=switch)


def _copying(result: Reconciliation, state: State) -> Iterator[Change]:
    """For what an earlier release or a killed run stopped, and for what its tenant has deleted since."""
    live, hrq = result.live, hrq_key(result.name)
    if not (live.has_workloads and hrq in result.objects):
        return
    copies, workloads = copies_on(live.original(hrq)), [*live.workloads, *live.bucket_claims]
    if not state.lapsed:
        if gone := unused(copies, workloads, live.unread):
            yield Change.noting(Action.COPY, result.name, unused=gone)
        return
    missing = fitting(copies, {copy_name(each.key): text for each in workloads if (text := copy_of(each))})
    if stopped := [key_as_json(each.key) for each in workloads if missing and copy_name(each.key) in missing]:
        yield Change.noting(Action.COPY, result.name, stopped=stopped)


def _is_serving_revision(workload: Workload) -> bool:
    return workload.kind == kinds.REPLICA_SET and workload.spec.get("replicas", 1) > 0


def _deployment_of(workload: Workload) -> ObjectKey | None:
    return controller_key(workload.manifest, kinds.DEPLOYMENT)
