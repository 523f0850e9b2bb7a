"""The end of a run. It fails the run if a change was not made or a limit is not enforced."""

import time
from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import replace

from kubedc_quota.cluster.client import ClusterError
from kubedc_quota.cluster.queries import ORGANIZATIONS, listed
from kubedc_quota.errors import QuotaError
from kubedc_quota.quota import kinds
from kubedc_quota.quota.kinds import Manifest, ObjectKey
from kubedc_quota.quota.manifests import catalogue_key
from kubedc_quota.reconcile.comparison import differences, removal_patch
from kubedc_quota.reconcile.lapse import still_running
from kubedc_quota.reconcile.result import Action, Change, Reconciliation
from kubedc_quota.reconcile.shared import SHARED
from kubedc_quota.run.change_set import ChangeSet
from kubedc_quota.run.enforcement import CATCH_UP_SECONDS, HNC_IS_DOWN, await_hnc, hnc_is_down, reasons, status_text
from kubedc_quota.run.fleet import Fleet, reread
from kubedc_quota.run.guards import describe, failing_obstacles
from kubedc_quota.run.history import record_run
from kubedc_quota.run.mode import Mode
from kubedc_quota.run.planner import plan
from kubedc_quota.run.rereading import changed_since, version_of
from kubedc_quota.run.result import Part, Result

NOT_CHECKED = "not checked"

_READ_ATTEMPTS = 3
_POLL_SECONDS = 0.5


def verify(change_set: ChangeSet, parts: list[Part], say: Callable[[str], object]) -> Result:
    """Records the run, waits for HNC, and gives the result.

    The wait ends after `awaitSeconds` with no progress. If that setting is 0, the cluster is not checked.
    """
    warnings = record_run(change_set, parts)
    failures = [*describe(failing_obstacles(change_set)), *change_set.failures]
    for part in parts:
        # If the operator told Pulumi to leave something out, a step that fails for that reason only warns. If Pulumi
        # itself failed, it has already reported that.
        for step in part.skipped or ():
            messages = failures if step["failed"] and not part.left_out else warnings
            messages.append(f"{part.name}: {step['text']}")
        if part.was_late:
            failures.append(f"{part.name} may have been given an older subscription, as {part.newer}. Run this again.")

    for attempts_left in reversed(range(_READ_ATTEMPTS)):
        try:
            checked = _check(change_set, parts, say)
            break
        except QuotaError as error:
            unchecked = {part.name: NOT_CHECKED for part in parts if part.name != SHARED}
            checked = Result(parts, unchecked, failures=[f"What is in force could not be checked. {error}"])
            if not (attempts_left and isinstance(error, ClusterError)):
                break
    return replace(checked, warnings=warnings + checked.warnings, failures=failures + checked.failures)


def _check(change_set: ChangeSet, parts: list[Part], say: Callable[[str], object]) -> Result:
    settings, cluster = change_set.fleet.settings, change_set.cluster
    result = Result(parts)
    newer = _changed_meanwhile(change_set, parts)
    current = [part for part in parts if part.name != SHARED and part.name not in newer]
    changed = {part.name for part in current if part.written or part.made}
    seen = {}
    if settings.await_seconds:
        untouched = (part.planned for part in current if not (part.planned.changes or part.planned.left_alone))
        doubtful = {*changed, *(planned.name for planned in untouched if reasons(planned))}
        patience = settings.await_seconds if changed else min(settings.await_seconds, CATCH_UP_SECONDS)
        look = _reader(change_set.fleet, change_set, Mode.STATUS)
        seen = await_hnc(look, doubtful, patience, repairs_with=cluster, say=say)

    enforced = []
    for part in current:
        name = part.name
        found = seen.get(name, part.planned)
        if name in changed and name not in seen:
            result.status[name] = NOT_CHECKED
            continue
        new_user = any(key.kind == kinds.S3_USER for key in part.written)
        result.status[name] = status_text(found, just_written=new_user)
        if found.left_alone or part.planned.left_alone:
            result.status[name] = status_text(found if found.left_alone else part.planned)
            continue
        why = reasons(found, just_written=new_user)
        if not why:
            if found.status.has_hrq:
                enforced.append(name)
        elif not settings.await_seconds:
            result.warnings.append(f"{name} is {result.status[name]}")
        else:
            is_meant = part.left_out or _is_only_overridden(change_set, part, found, just_written=new_user)
            messages = result.warnings if is_meant else result.failures
            messages.append(f"The quota of {name} is not enforced: {why}")
    if settings.await_seconds and enforced and hnc_is_down(cluster, enforced[0]):
        result.status.update(dict.fromkeys(enforced, f"not enforced: {HNC_IS_DOWN}"))
        result.failures.insert(0, f"The quotas are not enforced: {HNC_IS_DOWN}")

    _check_newer(change_set, [part for part in parts if part.name in newer], newer, result)
    if settings.await_seconds:
        result.warnings.extend(_not_ended(change_set, current))
    return result


def _reader(
    fleet: Fleet, change_set: ChangeSet, mode: Mode
) -> Callable[[Collection[str]], Mapping[str, Reconciliation]]:
    return lambda names: plan(fleet, change_set.cluster, mode, names).results


def _changed_meanwhile(change_set: ChangeSet, parts: Iterable[Part]) -> dict[str, str]:
    """For each organization, what has changed in its sources since the plan. One LIST serves the whole fleet."""
    fleet, cluster, settings = change_set.fleet, change_set.cluster, change_set.fleet.settings
    current: dict[object, Manifest] = {}
    if settings.live_organizations or settings.reads_grants:
        organizations = listed(cluster, ORGANIZATIONS, lenient=not settings.live_organizations)
        current |= {ObjectKey.of(organization, kind): organization for kind, organization in organizations}
    if fleet.published is not None and (catalogue := cluster.get(catalogue_key(settings))):
        current[catalogue_key(settings)] = catalogue
    found = {
        part.name: part.newer
        or changed_since(version_of(fleet, part.name, change_set.planned_at), part.name, settings, cluster, current)
        for part in parts
        if part.name != SHARED
    }
    return {name: reason for name, reason in found.items() if reason}


def _check_newer(change_set: ChangeSet, parts: list[Part], newer: Mapping[str, str], result: Result) -> None:
    """Reports the organizations whose subscription changed during the run.

    The next writer puts the newer subscription in force. This run fails only if it dropped its own changes for the
    organization, and no other writer has done the work since.
    """
    undone = {part.name for part in parts if part.gave_way}
    owed: dict[str, Reconciliation] = {}
    if undone:
        now = change_set.fleet.now + (change_set.cluster.now() - change_set.planned_at)
        look = _reader(reread(change_set.fleet, change_set.cluster, now), change_set, Mode.REPORT)
        seconds = min(change_set.fleet.settings.await_seconds, CATCH_UP_SECONDS)  # Gives `watch` time, if it runs.
        owed = _poll(look, undone, seconds, lambda current: bool(_owed_to(current)))
    for part in parts:
        name, reason = part.name, newer[part.name]
        result.status[name] = f"held: {reason}" if part.newer else NOT_CHECKED
        if name in owed:
            result.failures.append(f"{name} does not have what it is due now, as {reason}. Run this again.")
        elif part.newer and not part.was_late:
            result.warnings.append(f"{name} keeps what it has, as {reason}.")


def _owed_to(result: Reconciliation) -> list[Change]:
    return [change for change in result.changes if change.action not in (Action.WAKE, Action.TIDY)]


def _is_only_overridden(change_set: ChangeSet, part: Part, found: Reconciliation, *, just_written: bool) -> bool:
    """Whether the limits differ from the plan only because a transform or `ignore_changes` changed the writes.

    A mutating webhook can change a write too. A dry run tells the two apart, because a webhook also changes that.
    """

    def cluster_would_take(change: Change) -> bool:
        desired, cluster = change.desired or {}, change_set.cluster
        if change.action is Action.PRUNE:
            written = cluster.patch(change.key, removal_patch(desired, change.differences), dry_run=True)
            return all(difference.desired is not None for difference in differences(change.key.kind, desired, written))
        written = cluster.apply(change.key, desired, dry_run=True)
        return all(difference.desired is None for difference in differences(change.key.kind, desired, written))

    overridden = {change.key for change in part.overridden if cluster_would_take(change)}
    rest = replace(found, changes=[change for change in found.changes if change.key not in overridden])
    return not reasons(rest, just_written=just_written)


def _not_ended(change_set: ChangeSet, parts: list[Part]) -> list[str]:
    """Warns of pods that still run after a stop. An ordered StatefulSet keeps its pods while one is unready."""
    stopped = {part.name for part in parts if part.doing(Action.STOP, Action.EVICT)}
    look = _reader(change_set.fleet, change_set, Mode.REPORT)
    running = _poll(look, stopped, CATCH_UP_SECONDS, lambda result: bool(still_running(result, ending=True)))
    return [text for result in running.values() for text in still_running(result, ending=True)]


def _poll(
    look: Callable[[Collection[str]], Mapping[str, Reconciliation]],
    names: Collection[str],
    seconds: float,
    is_pending: Callable[[Reconciliation], bool],
) -> dict[str, Reconciliation]:
    """Polls for up to `seconds`, and returns the results that are still pending."""
    deadline = time.monotonic() + seconds
    pending: dict[str, Reconciliation] = {}
    while names:
        pending = {name: result for name, result in look(names).items() if is_pending(result)}
        names = pending
        if time.monotonic() >= deadline:
            break
        if pending:
            time.sleep(_POLL_SECONDS)
    return pending
