"""Makes one organization's changes, under the same field manager as Pulumi's provider.

`watch` makes all its changes here. In a Pulumi run, `Workloads` makes only the changes that the provider cannot make.
"""

from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from functools import partial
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
"""The least and the most time that an organization's workloads wait for its quota, whatever `awaitSeconds` is."""

_AFTER_THE_QUOTA = (Action.RESTORE, Action.WAKE, Action.EVICT)
"""These wait for the new quota. Otherwise a pod is refused and its controller backs off, or an evicted pod returns."""
_READS_AGAIN = (*LAPSING, Action.RESTORE, Action.REMOVE, Action.LIFT, Action.UNBLOCK, Action.COPY)
"""Before each of these, the subscription is read again to check that it has not changed since the plan."""
_MAKERS: dict[Action, Callable[[Cluster, Change], bool]] = {
    Action.EVICT: evict,
    Action.MARK: remembering.mark_blocks,
    Action.UNBLOCK: remembering.end_blocks,
    Action.COPY: remembering.update_copies,
}


class SkippedStep(TypedDict):
    """A change that was canceled or that failed. It is an output of `Workloads`."""

    step: str
    text: str
    failed: bool


def skipped(change: Change, reason: object, *, failed: bool) -> SkippedStep:
    text = f"{'could' if failed else 'did'} not {change}: {str(reason).rstrip('.')}."
    return SkippedStep(step=change.step, text=text, failed=failed)


def carry_out(
    cluster: Cluster, settings: Settings, name: str, changes: Sequence[Change], version: Version, look: Look
) -> list[SkippedStep]:
    """Writes the objects, stops workloads, waits for HNC, and restores workloads. Returns the steps that were not made.

    A step that fails delays only the steps that depend on it.
    """
    not_made: list[SkippedStep] = []
    what_changed = partial(changed_since, version, name, settings, cluster)
    switching = partial(switch, is_outdated=what_changed)

    def attempt(change: Change, *, reads_again: bool = False) -> bool:
        """Returns False if the change failed, or if a newer subscription canceled it."""
        make = write_object if change.action.is_on_our_object else _MAKERS.get(change.action, switching)
        try:
            must_check = reads_again or change.action in _READS_AGAIN
            if must_check and (newer := what_changed()):
                not_made.append(skipped(change, newer, failed=False))
                return False
            if not make(cluster, change):
                not_made.append(skipped(change, "it is gone, or has changed since the plan", failed=False))
        except (CannotRunError, UnrestorableError) as error:
            not_made.append(skipped(change, error, failed=True))
            return False
        return True

    def doing(*actions: Action) -> list[Change]:
        return [change for change in changes if change.action in actions]

    not_made += _write_objects(cluster, name, changes, attempt)
    concurrently(attempt, doing(Action.MARK))
    not_made += _stop(cluster, name, doing(Action.STOP, Action.BLOCK), attempt)

    if waiting := doing(*_AFTER_THE_QUOTA):
        least, most = QUOTA_PATIENCE_SECONDS
        seen = await_hnc(look, [name], min(max(settings.await_seconds, least), most), repairs_with=cluster)
        too_early = [(change, why) for change in waiting if (why := _too_early(change, seen.get(name)))]
        newer = what_changed() if too_early else ""
        not_made += [skipped(change, newer or why, failed=not newer) for change, why in too_early]
        delayed = {change.step for change, _ in too_early}
        not_made += _restore(cluster, name, [change for change in waiting if change.step not in delayed], attempt)

    concurrently(attempt, doing(Action.UNBLOCK, Action.COPY))
    concurrently(attempt, [change for change in doing(Action.TIDY) if change.key.kind != kinds.REPLICA_SET])
    replica_sets = [change for change in doing(Action.TIDY) if change.key.kind == kinds.REPLICA_SET]
    if any(step["failed"] for step in not_made):
        reason = "its Deployment may still have our annotations, and would copy them again"
        not_made += [skipped(change, reason, failed=False) for change in replica_sets]
    else:
        concurrently(attempt, replica_sets)
    return sorted(not_made, key=lambda step: step["text"])


def _write_objects(
    cluster: Cluster, name: str, changes: Sequence[Change], attempt: Callable[..., bool]
) -> list[SkippedStep]:
    objects = [change for change in changes if change.action.is_on_our_object]
    is_current = False  # Whether a write has already checked that the subscription has not changed.
    for position, change in enumerate(objects, 1):
        if not (change.action is Action.REMOVE and change.key.kind == kinds.HRQ):
            is_current |= attempt(change, reads_again=not is_current)
            continue
        # If the HRQ stays, the other objects must stay too. An HRQ with no LimitRange refuses pods with no resources.
        rest = [skipped(later, "its HRQ stays", failed=False) for later in objects[position:]]
        restores = [restore for restore in changes if restore.action is Action.RESTORE]
        _, unmarked = _marks_put_back(cluster, name, restores)
        if unmarked:
            reason = f"it has the only copy of a saved count, and the run {unmarked[0]['text']}"
            return [skipped(change, reason, failed=True), *rest]
        if not attempt(change):
            return rest
        is_current = True
    return []


def _stop(cluster: Cluster, name: str, changes: list[Change], attempt: Callable[[Change], bool]) -> list[SkippedStep]:
    """A workload that has lost its marks gets them back first, so that the count from its first stop is kept."""
    _, failures = _marks_put_back(cluster, name, changes)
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
    """A workload is restored only after it has its marks back, and their copy has been removed from the HRQ."""
    copied, failures = _marks_put_back(cluster, name, [change for change in changes if change.action is Action.RESTORE])
    try:
        remembering.drop_copies(cluster, name, [copy_name(change.key) for change in copied])
    except CannotRunError as error:
        failures += [skipped(change, error, failed=True) for change in copied]
    changes = [change for change in changes if all(change.step != failure["step"] for failure in failures)]
    unmade = [change for change, was_made in zip(changes, concurrently(attempt, changes), strict=True) if not was_made]
    # Put back the copy for each restore that failed. If that fails too, the workload still has its own marks.
    with suppress(CannotRunError):
        remembering.write_copies(
            cluster, name, _keys(change for change in unmade if change in copied), only_if_lapsed=False
        )
    return failures


def _marks_put_back(cluster: Cluster, name: str, changes: list[Change]) -> tuple[list[Change], list[SkippedStep]]:
    """Returns the changes whose workloads now have both marks and a copy, and a failure for each that lacks marks."""
    try:
        errors = remembering.put_marks_back(cluster, name, _keys(changes))
    except CannotRunError as error:
        errors = dict.fromkeys(_keys(changes), error)
    copied = [change for change in changes if change.key in errors and not errors[change.key]]
    return copied, [skipped(change, errors[change.key], failed=True) for change in changes if errors.get(change.key)]


def _keys(changes: Iterable[Change]) -> list[ObjectKey]:
    return [change.key for change in changes if change.key.kind != kinds.BUCKET]


def _too_early(change: Change, found: Reconciliation | None) -> str:
    """Why the change cannot be made yet, or empty. If HNC lags in one project, only that project's workloads wait."""
    if found is None:
        return "its subscription is no longer the one that was planned"
    state = state_in_force(found.name, found.live)
    lagging = [finding.key for finding in found.status.having(Severity.LAGGING)]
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
        additions = [difference for difference in change.differences if difference.desired is None]
        if change.action is Action.WRITE:
            # An apply drops the keys that only our manager had set, so it must repeat the provider's annotations.
            # A key that another manager owns survives the apply, and is patched out below.
            existing = annotations_of(change.existing) if change.existing else {}
            providers = APPLY_OPTIONS | {stamp: existing[stamp] for stamp in STAMPS if stamp in existing}
            written = cluster.apply(key, annotated(desired, providers), dry_run=dry_run)
            additions = [added for added in additions if dig(written, *added.keys) != dig(desired, *added.keys)]
        if additions and not (dry_run or any(added.path[0] == "spec" for added in additions)):
            # HNC loses a change of limits if its update of the status meets a write that leaves the spec as it is.
            hnc.await_status(cluster, key)
        if additions:
            cluster.patch(key, removal_patch(desired, additions), dry_run=dry_run)
    return True
