"""Decides which guards run in each mode, and reconciles an organization again if a guard restricts it."""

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
from kubedc_quota.run.brake import brake_of, note_after, objects_before_block
from kubedc_quota.run.change_set import ChangeSet
from kubedc_quota.run.confirmations import another_stack, offers, stack_after
from kubedc_quota.run.members import reconcile_member
from kubedc_quota.run.mode import Mode


def guarded(unguarded: ChangeSet, mode: Mode, only: Collection[str] | None, contested: Collection[str]) -> ChangeSet:
    """The change set without the changes that a guard forbids. Raises RefusedError if a guard refuses the whole run."""
    cluster, settings = unguarded.cluster, unguarded.fleet.settings
    note = note_in(unguarded.inventory.get(writers_key(settings)), settings)
    wrong_stack = another_stack(unguarded, note.stack)
    if wrong_stack and mode is not Mode.DRIFT:
        raise RefusedError([wrong_stack])
    brake = brake_of(unguarded, note, only)
    frozen = {*contested, *brake.blocked}
    unfrozen = [result for result in unguarded if result.name not in frozen]

    refusals: list[str] = []
    failures: list[str] = []
    blind_spots = ""
    if mode.is_pulumi and mode is not Mode.READ_ONLY:
        refusals += guards.identity_faults(cluster, settings)
        failures.append(guards.missing_rights(cluster, settings))
    else:
        blind_spots = guards.blind_spots(unguarded)
    if blind_spots and mode is Mode.DRIFT:  # Otherwise what it cannot see would be reported as free of drift.
        raise CannotRunError(blind_spots)
    restrictions = {name: Restrictions(freeze=Freeze.CONTESTED) for name in contested}
    if not refusals:
        restrictions |= _restrictions_from_dry_runs(unguarded, unfrozen, mode)

    change_set = _restricted(unguarded, restrictions, note, brake)
    refusals = [*guards.refusals(change_set), *refusals] if mode.is_pulumi else []
    if refusals:
        raise RefusedError([*refusals, *offers(change_set)])
    try:
        if mode.writes:
            current_note, verdict = _record_in_note(unguarded, mode, only, note, brake)
            if verdict is not brake:
                change_set = _restricted(unguarded, restrictions, current_note, verdict)
    except ClusterError as error:
        if mode.is_watch:
            raise
        failures.append(
            f"The brake counted only this run, because the count that all writers share is out of reach. {error}"
        )

    failures = list(filter(None, [*failures, str(change_set.brake), unguarded.fleet.catalogue_fault]))
    warnings = list(filter(None, [wrong_stack, blind_spots, *failures, cluster.clock_warning(), *offers(change_set)]))
    checksum = _checksum(unfrozen) if mode in (Mode.APPLY, Mode.READ_ONLY) else ""
    return replace(change_set, warnings=warnings, failures=failures, checksum=checksum)


def _restrictions_from_dry_runs(
    unguarded: ChangeSet, results: list[Reconciliation], mode: Mode
) -> dict[str, Restrictions]:
    """For each organization, the stops and writes that the API server refuses as a dry run."""
    if mode is Mode.READ_ONLY:
        return {}
    unstoppable = guards.try_stops(unguarded, results)
    denied: guards.Answers = {}
    if mode.is_pulumi or mode is Mode.WATCH_AGAIN:
        denied = guards.try_writes(unguarded, results, continues_on_error=mode is Mode.APPLY)
    return {name: Restrictions(denied.get(name, {}), unstoppable.get(name, {})) for name in {*denied, *unstoppable}}


def _restricted(
    unguarded: ChangeSet, restrictions: Mapping[str, Restrictions], note: WritersNote, brake: Brake
) -> ChangeSet:
    """Reconciles again each organization that has restrictions, or whose disruption is blocked or confirmed."""
    fleet, settings = unguarded.fleet, unguarded.fleet.settings
    results = dict(unguarded.results)
    blocked = {
        name: Restrictions(freeze=Freeze.BRAKE, had=list(objects_before_block(note, name, settings)))
        for name in brake.blocked
    }
    # A disruption that someone has confirmed is not refused for going below usage.
    confirmed = [name for name in brake.found if brake.is_confirmed(name)]
    if confirmed:
        allowing = {"allow_below_usage": [*settings.allow_below_usage, *confirmed]}
        fleet = replace(fleet, settings=settings.model_copy(update=allowing))
    for name, restriction in {**dict.fromkeys(confirmed, UNRESTRICTED), **restrictions, **blocked}.items():
        results[name] = reconcile_member(fleet, name, results[name].live, restriction)
    return replace(unguarded, fleet=fleet, results=results, brake=brake)


def _record_in_note(
    unguarded: ChangeSet, mode: Mode, only: Collection[str] | None, note: WritersNote, brake: Brake
) -> tuple[WritersNote, Brake]:
    """Adds the run's disruptions and its stack's name to the note that all writers share.

    Another writer may have changed the note since the plan, and the brake then judges again. Returns the note that
    the brake judged last, and its verdict.
    """
    verdicts = [(note, brake)]

    def decide(current: WritersNote) -> WritersNote:
        verdict = brake if current == note else brake_of(unguarded, current, only)
        verdicts.append((current, verdict))
        stack = current.stack if mode.is_watch else stack_after(unguarded.fleet, current.stack)
        return replace(note_after(unguarded, current, verdict), stack=stack)

    # The mirror of `watch` may lack what `watch` noted a moment ago, so `watch` reads the note for every disruption.
    if decide(note) != note or (brake.found and mode.is_watch):
        update_note(unguarded.cluster, unguarded.fleet.settings, decide)
    return verdicts[-1]


def _checksum(results: Iterable[Reconciliation]) -> str:
    """A digest of the changes. It leaves out the time, and the changes that depend on how pods are doing just now."""
    transient = (Action.WAKE, Action.TIDY, Action.EVICT)
    changes = [
        (change.as_json(), change.desired and annotated(change.desired, {names.SUSPENDED_SINCE: None}))
        for result in results
        for change in result.changes
        if change.action not in transient
    ]
    return hashlib.sha256(orjson.dumps(changes, option=orjson.OPT_SORT_KEYS)).hexdigest()
