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
    """Adds the changes that stop or restore the tenant's objects.

    Call this after the changes to our own objects are known, because those show whether the quota goes up.
    """
    result.changes += list(
        _stop_changes(result, state, settings) if state.lapsed else _restore_changes(result, settings)
    )
    result.changes += list(_copy_changes(result, state))
    result.warnings += takeover_warnings(result, settings)
    if state is State.CANCELED:
        result.wants_footprint |= result.live.footprint is None


def still_running(result: Reconciliation, *, ending: bool | None = None) -> list[str]:
    """A message for each thing that a canceled organization still runs.

    If `ending` is true, only for stopped workloads whose pods have not ended yet. If it is false, only for the rest.
    """
    found = () if result.left_alone else result.status.having(Severity.RUNNING)
    return [
        f"{result.name} is canceled, but {finding.text}" for finding in found if ending in (None, finding.is_ending)
    ]


def workloads_needed(result: Reconciliation, *, waking: bool) -> tuple[Kind, ...]:
    """The kinds that must be read in full before the result is complete.

    `S3_USER` among them means that the gateway must be asked how many keys the user has.
    """
    counts_keys = any(map(makes_rook_reconcile, result.changes))
    return (*_tenant_kinds_needed(result, waking=waking), *([kinds.S3_USER] if counts_keys else []))


def _tenant_kinds_needed(result: Reconciliation, *, waking: bool) -> tuple[Kind, ...]:
    """The kinds of tenant object to read. An organization that simply goes on paying needs none."""
    live = result.live
    entitlement = result.entitlement
    if live.has_workloads or entitlement is None:
        return ()
    was = state_in_force(result.name, live)
    ends_lapse = was is not None and was.lapsed and not entitlement.state.lapsed
    if live.is_marked or ends_lapse or entitlement.state is State.CANCELED:
        return (*KINDS, kinds.BUCKET_CLAIM)
    if entitlement.state.lapsed:
        return (kinds.BUCKET_CLAIM,)
    return (*KINDS, kinds.BUCKET_CLAIM) if live.quota_was_raised or (waking and raised_limits(result)) else ()


def raised_limits(result: Reconciliation) -> dict[str, Quantity]:
    """The HRQ limits that the changes raise or remove, with their old values."""
    for change in result.doing(Action.WRITE, Action.REMOVE):
        if change.key.kind == kinds.HRQ:
            before, after = (quantities_at(hrq, "spec", "hard") for hrq in (change.existing, change.desired))
            return {key: limit for key, limit in before.items() if key not in after or after[key] > limit}
    return {}


def was_half_used(result: Reconciliation) -> bool:
    """Whether a limit that goes up was at least half used.

    When a change raises many organizations' limits, only such organizations are likely to have pods waiting for room.
    """
    used = quantities_at(result.live.original(hrq_key(result.name)), "status", "used")
    return any(key in used and 2 * used[key].value >= limit.value for key, limit in raised_limits(result).items())


def _stop_changes(result: Reconciliation, state: State, settings: Settings) -> Iterator[Change]:
    live = result.live
    yield from blocking(result, state, settings)
    if state is not State.CANCELED:
        return
    evicts = settings.evict_when_canceled
    unstoppable = result.restrictions.unstoppable
    serving_revisions = Counter(map(_deployment_of, filter(_is_serving_revision, live.workloads)))
    ending = set[ObjectKey]()
    for workload in live.workloads:
        key = workload.key
        switch = workload.stopping()
        # A Deployment that is scaled to zero in mid-rollout comes back with only its newest revision. So its pods are
        # evicted instead, and the quota keeps their replacements out.
        if switch is None or (evicts and serving_revisions[key] > 1):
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
        # A stopped Deployment's pods end by themselves, and evicting them would tie a saved plan to their names. They
        # are evicted only if the Deployment was stopped before, and something started it again.
        if key.kind == kinds.DEPLOYMENT and names.SAVED_REPLICAS not in workload.marks:
            ending.add(key)
    for pod in evictable_pods(live, except_workloads=ending) if evicts else ():
        yield Change(Action.EVICT, pod.key, {"metadata": {"uid": pod.uid}})


def _restore_changes(result: Reconciliation, settings: Settings) -> Iterator[Change]:
    yield from unblocking(result, settings)
    live = result.live
    stuck = set[ObjectKey]()
    wakes = live.quota_was_raised or raised_limits(result)
    # ReplicaSets come last, so that it is known by then whether their Deployment can be restored.
    workloads = sorted((*live.workloads, *live.bucket_claims), key=lambda workload: workload.kind == kinds.REPLICA_SET)
    for workload in workloads:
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
        switch = workload.tidying()
        if switch and _deployment_of(workload) not in stuck:
            yield Change(Action.TIDY, workload.key, workload.manifest, switch=switch)


def _copy_changes(result: Reconciliation, state: State) -> Iterator[Change]:
    """Updates the HRQ's copies of saved values.

    A stopped workload may lack its copy, for example after a killed run. A copy is left over if the tenant has
    deleted the workload.
    """
    live = result.live
    hrq = hrq_key(result.name)
    if not (live.has_workloads and hrq in result.objects):
        return
    copies = copies_on(live.original(hrq))
    workloads = [*live.workloads, *live.bucket_claims]
    if not state.lapsed:
        if gone := unused(copies, workloads, live.unread):
            yield Change.noting(Action.COPY, result.name, unused=gone)
        return
    wanted = {}
    for workload in workloads:
        if text := copy_of(workload):
            wanted[copy_name(workload.key)] = text
    if missing := fitting(copies, wanted):
        stopped = [key_as_json(workload.key) for workload in workloads if copy_name(workload.key) in missing]
        yield Change.noting(Action.COPY, result.name, stopped=stopped)


def _is_serving_revision(workload: Workload) -> bool:
    return workload.kind == kinds.REPLICA_SET and workload.spec.get("replicas", 1) > 0


def _deployment_of(workload: Workload) -> ObjectKey | None:
    return controller_key(workload.manifest, kinds.DEPLOYMENT)
