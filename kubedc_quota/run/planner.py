"""The one planner. Every command, `watch` and the component ask it what to do.

It reads the cluster, reconciles each organization, reads more for those whose result depends on workloads or usage,
and runs the guards once. An organization that they restrict is then reconciled again, with those restrictions.
It changes no quota. Its one write is a writer's claim on the brake's count, which must come before the disruptions.
"""

import hashlib
from collections.abc import Callable, Collection, Iterable, Mapping
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from datetime import datetime
from enum import Enum, auto

import orjson

from kubedc_quota.cluster.client import Cluster, ClusterError
from kubedc_quota.cluster.footprints import read_footprints
from kubedc_quota.cluster.inventory import Inventory, read_inventory, read_inventory_of, with_workloads
from kubedc_quota.collector import spare
from kubedc_quota.errors import InvalidInputError, RefusedError
from kubedc_quota.history.historian import Historian
from kubedc_quota.quota import kinds, names
from kubedc_quota.quota.kinds import ObjectKey, annotated
from kubedc_quota.quota.manifests import organization_manifests
from kubedc_quota.quota.organization import State
from kubedc_quota.reconcile.in_force import plan_in_force, state_in_force
from kubedc_quota.reconcile.lapse import raised_limits, was_half_used, workloads_needed
from kubedc_quota.reconcile.live import Live
from kubedc_quota.reconcile.restrictions import Freeze, Restrictions
from kubedc_quota.reconcile.result import Action, Reconciliation
from kubedc_quota.reconcile.shared import SHARED
from kubedc_quota.run import guards
from kubedc_quota.run.brake import brake_of, note_after, objects_it_had
from kubedc_quota.run.confirmations import another_stack, identity_of, is_same_stack, offers, with_tokens_redeemed
from kubedc_quota.cluster.writers import WritersNote, note_in, update_note, writers_key
from kubedc_quota.quota.brake import Brake
from kubedc_quota.reconcile.dates import as_in_force
from kubedc_quota.run.change_set import ChangeSet
from kubedc_quota.run.fleet import Fleet, fleet_for_payments, load_fleet
from kubedc_quota.run.members import lives_of, reconcile_member
from kubedc_quota.sources.stack import Stack

FEW_ORGANIZATIONS = 8
"""Up to this many are read namespace by namespace, which is quicker than listing a large cluster."""


class Mode(Enum):
    UP = auto()
    """`pulumi up`: every guard."""
    PREVIEW = auto()
    """The same, and it notes nothing for the brake."""
    APPLY = auto()
    """The program as `quotactl apply` starts it. It goes on after a failed write, so it tries fewer beforehand."""
    READ_ONLY = auto()
    """What `up` would do, without the guards that take the right to write."""
    WATCH = auto()
    """One organization's turn. It goes around every obstacle, and puts off the reads that no limit waits for."""
    WATCH_AGAIN = auto()
    """The same after a failure. Its writes are tried first, so that a denial becomes an obstacle."""
    DRIFT = auto()
    """What `up` would change, also where it would be refused."""
    REPORT = auto()
    """No guard. It does without the kinds that this identity may not read."""
    STATUS = auto()
    """Like REPORT, and reads neither workloads nor pods."""


_AS_PULUMI = (Mode.UP, Mode.PREVIEW, Mode.APPLY, Mode.READ_ONLY)
_WATCHING = (Mode.WATCH, Mode.WATCH_AGAIN)
_WRITERS = (Mode.UP, Mode.APPLY, *_WATCHING)
_UNGUARDED = (Mode.REPORT, Mode.STATUS)


def plan_stack(
    stack: Stack, cluster: Cluster, mode: Mode, now: datetime | None = None, only: Collection[str] | None = None
) -> ChangeSet:
    """Loads the sources while the API server prepares its lists, so the two may be a moment apart."""
    settings, planned_at = stack.settings, cluster.now()
    now = now or planned_at
    historian = Historian.open(cluster, settings, stack) if settings.history and mode in _AS_PULUMI else None
    with ThreadPoolExecutor(1) as pool:
        listing = None if _are_few(only) else pool.submit(read_inventory, cluster, settings)
        invalid = None
        try:
            fleet = load_fleet(stack, now, cluster)
        except InvalidInputError as error:
            invalid, fleet = error, fleet_for_payments(stack, now, cluster, error)
        change_set = plan(fleet, cluster, mode, only, inventory=listing.result() if listing else None)
    if invalid and not any(result.changes for result in change_set):
        raise invalid
    # Were it read after loading, a slow load would pass for a clock that someone has set.
    return spare(replace(change_set, historian=historian, planned_at=planned_at))


def plan(
    fleet: Fleet,
    cluster: Cluster,
    mode: Mode,
    only: Collection[str] | None = None,
    *,
    inventory: Inventory | None = None,
    lives: Mapping[str, Live] | None = None,
    is_contested: Callable[[Reconciliation], bool] = lambda _: False,
) -> ChangeSet:
    """For the whole fleet, or for `only` these. Raises RefusedError where a guard refuses the run.

    `watch` has the `inventory` already, and takes the `lives` from it under a lock. It also tells which organizations
    another stack contests.
    """
    planned_at = cluster.now()
    inventory = inventory or _read_inventory(fleet, cluster, mode, only)
    lives = lives_of(fleet, inventory, only) if lives is None else lives
    fleet = _as_in_force(fleet, lives)
    results = {name: reconcile_member(fleet, name, live) for name, live in lives.items()}
    if mode is not Mode.STATUS:
        fuller = _read_further(fleet, cluster, inventory, mode, results)
        results |= {name: reconcile_member(fleet, name, live) for name, live in fuller.items()}
    unguarded = ChangeSet(fleet, results, inventory, planned_at, cluster)
    if mode in _UNGUARDED:
        return unguarded
    if (settings := with_tokens_redeemed(fleet.settings, unguarded)) is not fleet.settings:
        confirmed = replace(fleet, settings=settings)
        return plan(confirmed, cluster, mode, only, inventory=inventory, lives=lives, is_contested=is_contested)
    return _guard(unguarded, mode, only, {result.name for result in unguarded if is_contested(result)})


def plan_to_render(fleet: Fleet) -> ChangeSet:
    manifests = {SHARED: fleet.shared_manifests()}
    manifests |= {name: organization_manifests(each, fleet.settings) for name, each in fleet.entitlements.items()}
    results = {
        name: Reconciliation(name, fleet.entitlements.get(name), Live(), {ObjectKey.of(each): each for each in found})
        for name, found in manifests.items()
    }
    return ChangeSet(fleet, results, Inventory(fleet.settings), fleet.now)


def _as_in_force(fleet: Fleet, lives: Mapping[str, Live]) -> Fleet:
    entitlements = {
        name: as_in_force(entitlement, lives[name], fleet.catalogue, fleet.settings, fleet.now) if name in lives else entitlement
        for name, entitlement in fleet.entitlements.items()
    }
    return replace(fleet, entitlements=entitlements)


def _guard(unguarded: ChangeSet, mode: Mode, only: Collection[str] | None, contested: Collection[str]) -> ChangeSet:
    """The one place that says which guards run."""
    cluster, settings = unguarded.cluster, unguarded.fleet.settings
    note = note_in(unguarded.inventory.get(writers_key(settings)), settings)
    if (intruding := another_stack(unguarded, note.stack)) and mode is not Mode.DRIFT:
        raise RefusedError([intruding])
    brake = brake_of(unguarded, note, only)
    free = [result for result in unguarded if result.name not in contested and result.name not in brake.held]

    tries_writes = mode in (Mode.UP, Mode.PREVIEW, Mode.APPLY)
    refusals = guards.identity_faults(cluster, settings) if tries_writes else []
    failures = list(filter(None, [guards.missing_rights(cluster, settings) if tries_writes else ""]))
    denied, unstoppable = {}, {}
    if mode is not Mode.READ_ONLY and not refusals:
        unstoppable = guards.try_stops(unguarded, free)
        if tries_writes or mode is Mode.WATCH_AGAIN:
            denied = guards.try_writes(unguarded, free, continues_on_error=mode is Mode.APPLY)

    def restricted(note: WritersNote, brake: Brake) -> ChangeSet:
        freezes = dict.fromkeys(contested, Freeze.CONTESTED) | dict.fromkeys(brake.held, Freeze.BRAKE)
        # A disruption that is meant needs no second confirmation.
        meant = [name for name in brake.found if name in brake.confirmed or name in note.tally.allowed]
        allowing = settings.model_copy(update={"allow_below_usage": [*settings.allow_below_usage, *meant]})
        fleet, results = replace(unguarded.fleet, settings=allowing) if meant else unguarded.fleet, dict(unguarded.results)
        for name in {*freezes, *denied, *unstoppable, *meant}:
            had = list(objects_it_had(note, name, settings)) if name in brake.held else []
            restrictions = Restrictions(denied.get(name, {}), unstoppable.get(name, {}), freezes.get(name), had)
            results[name] = reconcile_member(fleet, name, results[name].live, restrictions)
        return replace(unguarded, fleet=fleet, results=results, brake=brake)

    change_set = restricted(note, brake)
    if mode in _AS_PULUMI and (refusals := [*guards.refusals(change_set), *refusals]):
        raise RefusedError([*refusals, *offers(change_set)])
    if mode in _WRITERS:
        try:
            noted, verdict = _claim(unguarded, mode, only, note, brake)
            change_set = change_set if verdict is brake else restricted(noted, verdict)
        except ClusterError as error:
            if mode in _WATCHING:
                raise
            failures.append(f"The brake judged this run alone, since the count that all writers share is out of reach. {error}")
    failures += filter(None, [str(change_set.brake), unguarded.fleet.catalogue_fault])
    warnings = list(filter(None, [intruding, *failures, cluster.clock_warning(), *offers(change_set)]))
    checksum = _checksum(free) if mode in (Mode.APPLY, Mode.READ_ONLY) else ""
    return replace(change_set, warnings=warnings, failures=failures, checksum=checksum)


def _claim(
    unguarded: ChangeSet, mode: Mode, only: Collection[str] | None, note: WritersNote, brake: Brake
) -> tuple[WritersNote, Brake]:
    """Notes the run's disruptions, and whose cluster this is. Another writer may have noted its own since the plan."""
    ours, verdicts = identity_of(unguarded.fleet), [(note, brake)]

    def decide(current: WritersNote) -> WritersNote:
        verdicts.append((current, brake if current == note else brake_of(unguarded, current, only)))
        is_claimed = mode not in _WATCHING and ours and (ours["name"] == current.stack.get("name") or not is_same_stack(ours, current.stack))
        return replace(note_after(unguarded, current, verdicts[-1][1]), stack=ours if is_claimed else current.stack)

    # `watch` may not have seen yet what it noted a moment ago, so it asks the cluster about every disruption.
    if decide(note) != note or (brake.found and mode in _WATCHING):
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


def _are_few(only: Collection[str] | None) -> bool:
    return only is not None and len(only) <= FEW_ORGANIZATIONS and SHARED not in only


def _read_inventory(fleet: Fleet, cluster: Cluster, mode: Mode, only: Collection[str] | None) -> Inventory:
    workloads, lenient = mode is not Mode.STATUS, mode in _UNGUARDED
    if only is None or not _are_few(only):
        return read_inventory(cluster, fleet.settings, workloads=workloads, lenient=lenient)
    projects = {name: fleet.projects_of(name) for name in only}
    return read_inventory_of(cluster, fleet.settings, projects, workloads=workloads, lenient=lenient)


def _read_further(
    fleet: Fleet, cluster: Cluster, inventory: Inventory, mode: Mode, results: Mapping[str, Reconciliation]
) -> dict[str, Live]:
    """The organizations whose results depend on their workloads or their usage, with those."""
    few_are_raised = sum(bool(raised_limits(each)) for each in results.values()) <= FEW_ORGANIZATIONS
    needs = {}
    for name, result in results.items() if inventory.workloads else ():
        waking = mode not in _WATCHING and (few_are_raised or was_half_used(result))
        if needed := workloads_needed(result, waking=waking):
            needs[name] = result.live, needed
    lives = with_workloads(cluster, inventory, needs) if needs else {}

    def needs_usage_now(result: Reconciliation) -> bool:
        """With live annotations a downgrade can only warn. So `watch` checks it afterwards, and no limit waits."""
        is_canceled = result.entitlement is not None and result.entitlement.state is State.CANCELED
        # No quota has measured the usage of a limit that is new, and the brake must know it.
        hrq_changes = (change for change in result.changes if change.key.kind == kinds.HRQ)
        is_paying = result.entitlement is not None and result.entitlement.state.paying
        is_new_limit = is_paying and any(each.existing is None and each.path[0] == "spec" for change in hrq_changes for each in change.differences)
        can_wait = mode in _WATCHING and fleet.settings.live_organizations and not (is_canceled or is_new_limit)
        return result.wants_footprint and not can_wait

    asking = {name: lives.get(name, each.live) for name, each in results.items() if needs_usage_now(each)}
    return lives | with_usage(fleet, cluster, inventory, [(results[name], live) for name, live in asking.items()])


def with_usage(
    fleet: Fleet, cluster: Cluster, inventory: Inventory, asking: Collection[tuple[Reconciliation, Live]]
) -> dict[str, Live]:
    if not asking:
        return {}
    namespaces = {result.name: inventory.namespaces.under(result.name) for result, _ in asking}
    with_s3 = {result.name for result, _ in asking if _changes_s3_limit(result)}
    footprints = read_footprints(cluster, fleet.settings, namespaces, with_s3, len(inventory.namespaces))
    return {result.name: replace(live, footprint=footprints[result.name]) for result, live in asking}


def _changes_s3_limit(result: Reconciliation) -> bool:
    """Nobody else waits for the gateway, least of all an organization that comes back from a lapse."""
    moves = plan_in_force(result.name, result.live) != (result.entitlement and result.entitlement.plan_id)
    was = state_in_force(result.name, result.live)
    steady = bool(result.entitlement and result.entitlement.state.paying and not (was and was.lapsed))
    return (moves or steady) and any(each.key.kind == kinds.S3_USER for each in result.doing(Action.WRITE))
