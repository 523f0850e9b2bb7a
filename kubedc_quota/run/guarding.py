"""The one place that says which guards run. An organization that they restrict is reconciled again."""

import hashlib
from collections.abc import Collection, Iterable, Mapping
from dataclasses import replace

import orjson

from kubedc_quota.cluster.client import ClusterError
from kubedc_quota.cluster.writers import WritersNote, note_in, update_note, writers_key
from kubedc_quota.errors import CannotRunError, RefusedError
from kubedc_quota.quota import names
from kubedc_quota.quota.brake import Brake
from kubedc_quota.quota.kinds import annotated
from kubedc_quota.reconcile.restrictions import UNRESTRICTED, Freeze, Restrictions
from kubedc_quota.reconcile.result import Action, Reconciliation
from kubedc_quota.run import guards
from kubedc_quota.run.brake import brake_of, note_after, objects_it_had
from kubedc_quota.run.change_set import ChangeSet
from kubedc_quota.run.confirmations import another_stack, offers, stack_after
from kubedc_quota.run.members import reconcile_member
from kubedc_quota.run.mode import Mode


def guarded(unguarded: ChangeSet, mode: Mode, only: Collection[str] | None, contested: Collection[str]) -> ChangeSet:
    cluster, settings = unguarded.cluster, unguarded.fleet.settings
    note = note_in(unguarded.inventory.get(writers_key(settings)), settings)
    if (intruding := another_stack(unguarded, note.stack)) and mode is not Mode.DRIFT:
        raise RefusedError([intruding])
    brake = brake_of(unguarded, note, only)
    frozen = {*contested, *brake.blocked}
    free = [result for result in unguarded if result.name not in frozen]

    asks_for_rights = mode.is_pulumi and mode is not Mode.READ_ONLY
    refusals = guards.identity_faults(cluster, settings) if asks_for_rights else []
    failures = [guards.missing_rights(cluster, settings) if asks_for_rights else ""]
    unseen = "" if asks_for_rights else guards.blind_spots(unguarded)
    if unseen and mode is Mode.DRIFT:  # It would pass for no drift.
        raise CannotRunError(unseen)
    restrictions = {name: Restrictions(freeze=Freeze.CONTESTED) for name in contested}
    restrictions |= {} if refusals else _tried(unguarded, free, mode)

    change_set = _restricted(unguarded, restrictions, note, brake)
    if mode.is_pulumi and (refusals := [*guards.refusals(change_set), *refusals]):
        raise RefusedError([*refusals, *offers(change_set)])
    try:
        noted, verdict = _claim(unguarded, mode, only, note, brake) if mode.writes else (note, brake)
        change_set = change_set if verdict is brake else _restricted(unguarded, restrictions, noted, verdict)
    except ClusterError as error:
        if mode.is_watch:
            raise
        failures.append(
            f"The brake judged this run alone, as the count that all writers share is out of reach. {error}"
        )

    failures = list(filter(None, [*failures, str(change_set.brake), unguarded.fleet.catalogue_fault]))
    warnings = list(filter(None, [intruding, unseen, *failures, cluster.clock_warning(), *offers(change_set)]))
    checksum = _checksum(free) if mode in (Mode.APPLY, Mode.READ_ONLY) else ""
    return replace(change_set, warnings=warnings, failures=failures, checksum=checksum)


def _tried(unguarded: ChangeSet, results: list[Reconciliation], mode: Mode) -> dict[str, Restrictions]:
    """What the API server refuses as a dry run."""
    if mode is Mode.READ_ONLY:
        return {}
    unstoppable, denied = guards.try_stops(unguarded, results), {}
    if mode.is_pulumi or mode is Mode.WATCH_AGAIN:
        denied = guards.try_writes(unguarded, results, continues_on_error=mode is Mode.APPLY)
    return {name: Restrictions(denied.get(name, {}), unstoppable.get(name, {})) for name in {*denied, *unstoppable}}


def _restricted(
    unguarded: ChangeSet, restrictions: Mapping[str, Restrictions], note: WritersNote, brake: Brake
) -> ChangeSet:
    fleet, results, settings = unguarded.fleet, dict(unguarded.results), unguarded.fleet.settings
    blocked = {
        name: Restrictions(freeze=Freeze.BRAKE, had=list(objects_it_had(note, name, settings)))
        for name in brake.blocked
    }
    # A disruption that someone has confirmed is not refused for going below usage.
    confirmed = [name for name in brake.found if brake.is_confirmed(name)]
    if confirmed:
        allowing = {"allow_below_usage": [*settings.allow_below_usage, *confirmed]}
        fleet = replace(fleet, settings=settings.model_copy(update=allowing))
    for name, found in {**dict.fromkeys(confirmed, UNRESTRICTED), **restrictions, **blocked}.items():
        results[name] = reconcile_member(fleet, name, results[name].live, found)
    return replace(unguarded, fleet=fleet, results=results, brake=brake)


def _claim(
    unguarded: ChangeSet, mode: Mode, only: Collection[str] | None, note: WritersNote, brake: Brake
) -> tuple[WritersNote, Brake]:
    """Notes the run's disruptions, and whose cluster this is. Another writer may have noted its own since the plan."""
    verdicts = [(note, brake)]

    def decide(current: WritersNote) -> WritersNote:
        verdict = brake if current == note else brake_of(unguarded, current, only)
        verdicts.append((current, verdict))
        stack = current.stack if mode.is_watch else stack_after(unguarded.fleet, current.stack)
        return replace(note_after(unguarded, current, verdict), stack=stack)

    # `watch` may not have seen yet what it noted a moment ago, so it asks the cluster about every disruption.
    if decide(note) != note or (brake.found and mode.is_watch):
        update_note(unguarded.cluster, unguarded.fleet.settings, decide)
    return verdicts[-1]


def _checksum(results: Iterable[Reconciliation]) -> str:
    """Without the changes that follow from how a tenant's pods are doing at the moment, and without the time."""
    passing = (Action.WAKE, Action.TIDY, Action.EVICT)
    changes = [
        (change.as_json(), change.desired and annotated(change.desired, {names.SUSPENDED_SINCE: None}))
        for each in results
        for change in each.changes
        if change.action not in passing
    ]
    return hashlib.sha256(orjson.dumps(changes, option=orjson.OPT_SORT_KEYS)).hexdigest()
