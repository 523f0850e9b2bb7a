"""The one planner. Every command, `watch` and the component ask it what to do. It writes nothing.

It reads the cluster, reconciles each organization, reads more for those whose result depends on workloads or usage,
and runs the guards once. An organization that they restrict is then reconciled again, with those restrictions.
"""

import hashlib
from collections.abc import Callable, Collection, Iterable, Mapping
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from datetime import datetime
from enum import Enum, auto

import orjson

from kubedc_quota.cluster.client import Cluster
from kubedc_quota.cluster.footprints import read_footprints
from kubedc_quota.cluster.inventory import Inventory, read_inventory, read_inventory_of, with_workloads
from kubedc_quota.collector import spare
from kubedc_quota.errors import InvalidInputError, RefusedError
from kubedc_quota.history.historian import Historian
from kubedc_quota.quota import kinds
from kubedc_quota.quota.kinds import ObjectKey
from kubedc_quota.quota.manifests import organization_manifests
from kubedc_quota.quota.organization import State
from kubedc_quota.reconcile.in_force import plan_in_force, state_in_force
from kubedc_quota.reconcile.lapse import raised_limits, was_half_used, workloads_needed
from kubedc_quota.reconcile.live import Live
from kubedc_quota.reconcile.restrictions import Freeze, Restrictions
from kubedc_quota.reconcile.result import Action, Reconciliation
from kubedc_quota.reconcile.shared import SHARED
from kubedc_quota.run import guards
from kubedc_quota.run.brake import brake_of
from kubedc_quota.run.change_set import ChangeSet
from kubedc_quota.run.fleet import Fleet, fleet_for_payments, load_fleet
from kubedc_quota.run.members import lives_of, reconcile_member
from kubedc_quota.sources.stack import Stack

FEW_ORGANIZATIONS = 8
"""Up to this many are read namespace by namespace, which is quicker than listing a large cluster."""


class Mode(Enum):
    UP = auto()
    """`pulumi preview` and `up`: every guard."""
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


_AS_PULUMI = (Mode.UP, Mode.APPLY, Mode.READ_ONLY)
_WATCHING = (Mode.WATCH, Mode.WATCH_AGAIN)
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
    restrain: Callable[[Reconciliation], Freeze | None] | None = None,
) -> ChangeSet:
    """For the whole fleet, or for `only` these. Raises RefusedError where a guard refuses the run.

    `watch` has the `inventory` already, and takes the `lives` from it under a lock. It meets disruptions one at a
    time, so it gives `restrain` in place of the brake.
    """
    planned_at = cluster.now()
    inventory = inventory or _read_inventory(fleet, cluster, mode, only)
    lives = lives_of(fleet, inventory, only) if lives is None else lives
    results = {name: reconcile_member(fleet, name, live) for name, live in lives.items()}
    if mode is not Mode.STATUS:
        fuller = _read_further(fleet, cluster, inventory, mode, results)
        results |= {name: reconcile_member(fleet, name, live) for name, live in fuller.items()}
    unguarded = ChangeSet(fleet, results, inventory, planned_at, cluster)
    return unguarded if mode in _UNGUARDED else _guard(unguarded, mode, restrain)


def plan_to_render(fleet: Fleet) -> ChangeSet:
    manifests = {SHARED: fleet.shared_manifests()}
    manifests |= {name: organization_manifests(each, fleet.settings) for name, each in fleet.entitlements.items()}
    results = {
        name: Reconciliation(name, fleet.entitlements.get(name), Live(), {ObjectKey.of(each): each for each in found})
        for name, found in manifests.items()
    }
    return ChangeSet(fleet, results, Inventory(fleet.settings), fleet.now)


def _guard(unguarded: ChangeSet, mode: Mode, restrain: Callable[[Reconciliation], Freeze | None] | None) -> ChangeSet:
    """The one place that says which guards run."""
    fleet, cluster, settings = unguarded.fleet, unguarded.cluster, unguarded.fleet.settings
    warnings, failures = list[str](), list[str]()
    if restrain:
        freezes = {result.name: freeze for result in unguarded if (freeze := restrain(result))}
    else:
        brake = brake_of(unguarded)
        freezes = dict.fromkeys(brake.held, Freeze.BRAKE)
        warnings += filter(None, [str(brake), fleet.catalogue_fault, cluster.clock_warning()])
        failures += filter(None, [str(brake) if brake.held else "", fleet.catalogue_fault])
    free = [result for result in unguarded if result.name not in freezes]

    writes = mode in (Mode.UP, Mode.APPLY)
    refusals = guards.identity_faults(cluster, settings) if writes else []
    if writes and (missing := guards.missing_rights(cluster, settings)):
        warnings.append(missing)
        failures.append(missing)
    denied, unstoppable = {}, {}
    if mode is not Mode.READ_ONLY and not refusals:
        unstoppable = guards.try_stops(unguarded, free)
        if writes or mode is Mode.WATCH_AGAIN:
            denied = guards.try_writes(unguarded, free, continues_on_error=mode is Mode.APPLY)

    results = dict(unguarded.results)
    for name in {*freezes, *denied, *unstoppable}:
        restrictions = Restrictions(denied.get(name, {}), unstoppable.get(name, {}), freezes.get(name))
        results[name] = reconcile_member(fleet, name, results[name].live, restrictions)
    checksum = _checksum(free) if mode in (Mode.APPLY, Mode.READ_ONLY) else ""
    change_set = replace(unguarded, results=results, warnings=warnings, failures=failures, checksum=checksum)
    if mode in _AS_PULUMI and (refusals := [*guards.refusals(change_set), *refusals]):
        raise RefusedError(refusals)
    return change_set


def _checksum(results: Iterable[Reconciliation]) -> str:
    """Without the changes that follow from how a tenant's pods are doing at the moment."""
    passing = (Action.WAKE, Action.TIDY, Action.EVICT)
    changes = [
        (change.as_json(), change.desired)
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
        can_wait = mode in _WATCHING and fleet.settings.live_organizations and not is_canceled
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
