"""Makes one organization's changes, under the same field manager as Pulumi's provider.

`watch` makes all of them here. In a Pulumi run, `Workloads` makes those that are not the provider's.
"""

from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from typing import TypedDict

from kubedc_quota.cluster import hnc
from kubedc_quota.cluster.client import Cluster, concurrently
from kubedc_quota.errors import CannotRunError
from kubedc_quota.quota import kinds, names
from kubedc_quota.quota.kinds import ObjectKey, annotated, annotations_of, dig
from kubedc_quota.quota.manifests import NO_NEW_DATA
from kubedc_quota.quota.organization import State
from kubedc_quota.quota.settings import Settings
from kubedc_quota.reconcile.comparison import removal_patch
from kubedc_quota.reconcile.findings import Severity
from kubedc_quota.reconcile.in_force import state_in_force
from kubedc_quota.reconcile.result import Action, Change, Reconciliation
from kubedc_quota.reconcile.saved_copies import copy_name
from kubedc_quota.reconcile.workloads import UnrestorableError
from kubedc_quota.run import remembering
from kubedc_quota.run.enforcement import Look, await_hnc
from kubedc_quota.run.rereading import Version, changed_since
from kubedc_quota.run.resources import APPLY_OPTIONS, STAMPS
from kubedc_quota.run.switching import evict, switch

LAPSING = frozenset({Action.BLOCK, Action.STOP, Action.EVICT})
QUOTA_PATIENCE_SECONDS = (5, 30)
"""The least and the most that one organization's workloads wait for its quota, whatever `awaitSeconds` is."""

_AFTER_THE_QUOTA = (Action.RESTORE, Action.WAKE, Action.EVICT)
"""Too early, a pod is refused and its controller backs off, or an evicted pod comes back."""
_READS_AGAIN = (*LAPSING, Action.RESTORE, Action.REMOVE, Action.LIFT, Action.UNBLOCK, Action.COPY)
_MAKERS: dict[Action, Callable[[Cluster, Change], bool]] = {
    Action.EVICT: evict,
    Action.MARK: remembering.mark_blocks,
    Action.UNBLOCK: remembering.end_blocks,
    Action.COPY: remembering.update_copies,
}


class SkippedStep(TypedDict):
    """A change that was called off, or that failed. It is an output of `Workloads`."""

    step: str
    text: str
    failed: bool


def skipped(change: Change, reason: object, *, failed: bool) -> SkippedStep:
    text = f"{'could' if failed else 'did'} not {change}: {str(reason).rstrip('.')}."
    return SkippedStep(step=change.step, text=text, failed=failed)


def carry_out(
    cluster: Cluster, settings: Settings, name: str, changes: Sequence[Change], version: Version, look: Look
) -> list[SkippedStep]:
    """Writes the objects, stops, waits for HNC, and restores. One failure holds up nothing that can do without it."""
    left: list[SkippedStep] = []

    def attempt(change: Change, *, reads_again: bool = False) -> bool:
        make = write_object if change.action.is_on_our_object else _MAKERS.get(change.action, switch)
        try:
            is_asked = reads_again or change.action in _READS_AGAIN
            if is_asked and (newer := changed_since(version, name, settings, cluster)):
                left.append(skipped(change, newer, failed=False))
                return False
            if not make(cluster, change):
                left.append(skipped(change, "it is gone, or has changed since the plan", failed=False))
        except (CannotRunError, UnrestorableError) as error:
            left.append(skipped(change, error, failed=True))
            return False
        return True

    def doing(*actions: Action) -> list[Change]:
        return [each for each in changes if each.action in actions]

    left += _write_objects(cluster, name, changes, attempt)
    concurrently(attempt, doing(Action.MARK))
    left += _stop(cluster, name, doing(Action.STOP, Action.BLOCK), attempt)

    if waiting := doing(*_AFTER_THE_QUOTA):
        least, most = QUOTA_PATIENCE_SECONDS
        seen = await_hnc(look, [name], min(max(settings.await_seconds, least), most), repairs_with=cluster)
        too_early = [(each, why) for each in waiting if (why := _too_early(each, seen.get(name)))]
        newer = changed_since(version, name, settings, cluster) if too_early else ""
        left += [skipped(each, newer or why, failed=not newer) for each, why in too_early]
        held_up = {each.step for each, _ in too_early}
        left += _restore(cluster, name, [each for each in waiting if each.step not in held_up], attempt)

    concurrently(attempt, doing(Action.UNBLOCK, Action.COPY))
    concurrently(attempt, [each for each in doing(Action.TIDY) if each.key.kind != kinds.REPLICA_SET])
    copies = [each for each in doing(Action.TIDY) if each.key.kind == kinds.REPLICA_SET]
    if any(each["failed"] for each in left):
        reason = "its Deployment may still have our annotations, and would copy them again"
        left += [skipped(each, reason, failed=False) for each in copies]
    else:
        concurrently(attempt, copies)
    return sorted(left, key=lambda each: each["text"])


def _write_objects(
    cluster: Cluster, name: str, changes: Sequence[Change], attempt: Callable[..., bool]
) -> list[SkippedStep]:
    objects, is_current = [each for each in changes if each.action.is_on_our_object], False
    for position, change in enumerate(objects, 1):
        if not (change.action is Action.REMOVE and change.key.kind == kinds.HRQ):
            is_current |= attempt(change, reads_again=not is_current)
            continue
        # Under an HRQ with no LimitRange, pods that set no resources are refused.
        rest = [skipped(each, "its HRQ stays", failed=False) for each in objects[position:]]
        if unmarked := _marks_put_back(cluster, name, [each for each in changes if each.action is Action.RESTORE])[1]:
            reason = f"it has the only copy of a saved count, and the run {unmarked[0]['text']}"
            return [skipped(change, reason, failed=True), *rest]
        if not attempt(change):
            return rest
        is_current = True
    return []


def _stop(cluster: Cluster, name: str, changes: list[Change], attempt: Callable[[Change], bool]) -> list[SkippedStep]:
    """A workload that has lost its marks gets them back first, so that its first saved count stands."""
    failures = _marks_put_back(cluster, name, changes)[1]
    changes = [change for change in changes if all(change.step != failure["step"] for failure in failures)]
    made = [change for change, was_made in zip(changes, concurrently(attempt, changes), strict=True) if was_made]
    try:
        remembering.write_copies(cluster, name, _keys(made))
    except CannotRunError as error:
        failures.append(skipped(Change.noting(Action.COPY, name), error, failed=True))
    return failures


def _restore(
    cluster: Cluster, name: str, changes: list[Change], attempt: Callable[[Change], bool]
) -> list[SkippedStep]:
    """A workload is restored only once it has its marks, and the HRQ no longer has their copy."""
    copied, failures = _marks_put_back(cluster, name, [each for each in changes if each.action is Action.RESTORE])
    try:
        remembering.drop_copies(cluster, name, [copy_name(change.key) for change in copied])
    except CannotRunError as error:
        failures += [skipped(change, error, failed=True) for change in copied]
    changes = [change for change in changes if all(change.step != failure["step"] for failure in failures)]
    unmade = [change for change, was_made in zip(changes, concurrently(attempt, changes), strict=True) if not was_made]
    with suppress(CannotRunError):  # Those are reported already, and still have their own marks.
        remembering.write_copies(cluster, name, _keys(each for each in unmade if each in copied), only_if_lapsed=False)
    return failures


def _marks_put_back(cluster: Cluster, name: str, changes: list[Change]) -> tuple[list[Change], list[SkippedStep]]:
    """The changes whose workloads have both their marks and a copy, and those that must not be made without."""
    try:
        errors = remembering.put_marks_back(cluster, name, _keys(changes))
    except CannotRunError as error:
        errors = dict.fromkeys(_keys(changes), error)
    copied = [change for change in changes if change.key in errors and not errors[change.key]]
    return copied, [skipped(change, errors[change.key], failed=True) for change in changes if errors.get(change.key)]


def _keys(changes: Iterable[Change]) -> list[ObjectKey]:
    return [change.key for change in changes if change.key.kind != kinds.BUCKET]


def _too_early(change: Change, found: Reconciliation | None) -> str:
    """Why this must wait. A project that HNC lags in holds up only its own workloads."""
    if found is None:
        return "its subscription is no longer the one that was planned"
    state = state_in_force(found.name, found.live)
    lagging = [each.key for each in found.status.having(Severity.LAGGING)]
    if change.action is Action.EVICT:
        return "" if state is State.CANCELED and not lagging else "its quota is not in force yet"
    if state and state.lapsed:
        return f"its HRQ is still that of a {state} organization"
    is_behind = any(key.kind == kinds.RESOURCE_QUOTA and key.namespace == change.key.namespace for key in lagging)
    return f"its new quota is not in force in {change.key.namespace} yet" if is_behind else ""


def write_object(cluster: Cluster, change: Change, *, dry_run: bool = False) -> bool:
    key, desired = change.key, change.desired or {}
    if change.action is Action.REMOVE:
        cluster.delete(key, uid=dig(change.existing, "metadata", "uid") or "", dry_run=dry_run)
    elif change.action is Action.LIFT:
        lifted = {
            "metadata": {"labels": {names.PLAN_ID: None}},
            "spec": {"quotas": dict.fromkeys(("maxSize", *NO_NEW_DATA))},
        }
        cluster.patch(key, lifted, dry_run=dry_run)
    else:
        additions = [each for each in change.differences if each.desired is None]
        if change.action is Action.WRITE:
            # An apply drops the keys that we alone had set, the provider's own too. Any other has to be patched out.
            noted = annotations_of(change.existing) if change.existing else {}
            providers = APPLY_OPTIONS | {each: noted[each] for each in STAMPS if each in noted}
            written = cluster.apply(key, annotated(desired, providers), dry_run=dry_run)
            additions = [each for each in additions if dig(written, *each.keys) != dig(desired, *each.keys)]
        if additions and not (dry_run or any(each.path[0] == "spec" for each in additions)):
            hnc.await_status(cluster, key)
        if additions:
            cluster.patch(key, removal_patch(desired, additions), dry_run=dry_run)
    return True
