"""A run: `reconcile` for each organization of a fleet, against what the cluster holds now. It only reads."""

from collections.abc import Collection, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field, replace
from datetime import datetime

from kubedc_quota.cluster.client import Cluster
from kubedc_quota.cluster.footprints import read_footprints
from kubedc_quota.cluster.inventory import Inventory, add_workloads, read_inventory, read_inventory_of
from kubedc_quota.collector import spare
from kubedc_quota.errors import InvalidInputError
from kubedc_quota.history.historian import Historian
from kubedc_quota.quota import kinds
from kubedc_quota.quota.entitlement import entitle
from kubedc_quota.quota.manifests import hrq_key
from kubedc_quota.quota.organization import Organization, State
from kubedc_quota.reconcile.in_force import plan_in_force, state_in_force
from kubedc_quota.reconcile.lapse import raised_limits, was_cramped, workloads_needed
from kubedc_quota.reconcile.live import Live
from kubedc_quota.reconcile.organization import leave_alone, reconcile
from kubedc_quota.reconcile.result import Action, Cause, Obstacle, Reconciliation
from kubedc_quota.reconcile.shared import reconcile_shared
from kubedc_quota.run.fleet import Fleet, fleet_for_payments, load_fleet
from kubedc_quota.sources.stack import Stack

SHARED = ""
"""The name under which a run holds the objects that belong to no organization."""

FEW_ORGANIZATIONS = 8
"""Up to this many are read namespace by namespace, which is quicker than listing a large cluster."""


@dataclass
class Run:
    fleet: Fleet
    cluster: Cluster
    inventory: Inventory
    results: dict[str, Reconciliation] = field(default_factory=dict)
    """By organization, and under SHARED."""
    historian: Historian | None = None

    def __iter__(self) -> Iterator[Reconciliation]:
        return iter(self.results.values())

    @property
    def organizations(self) -> list[Reconciliation]:
        return [result for result in self if result.name != SHARED]

    def reconcile(self, lives: dict[str, Live], *, usage: bool = True) -> None:
        """Without `usage`, no workload or pod is read, and so nothing is stopped and no downgrade is checked."""
        self.results |= {name: reconcile_one(self.fleet, name, live) for name, live in lives.items()}
        if usage:
            self.read_workloads(lives)
        if asking := [name for name in lives if usage and self.results[name].wants_footprint]:
            namespaces = {name: self.inventory.namespaces.under(name) for name in asking}
            with_s3 = {name for name in asking if changes_s3_limit(self.results[name])}
            among = len(self.inventory.namespaces)
            footprints = read_footprints(self.cluster, self.fleet.settings, namespaces, with_s3, among)
            for name in asking:
                lives[name].footprint = footprints[name]
                self.results[name] = reconcile_one(self.fleet, name, lives[name])

    def read_workloads(self, names: Iterable[str], *, waking: bool = True) -> None:
        """Of those whose results depend on them."""
        results = [self.results[name] for name in names if self.inventory.workloads]
        few = sum(bool(raised_limits(each)) for each in results) <= FEW_ORGANIZATIONS
        needs = {each.name: workloads_needed(each, waking=waking and (few or was_cramped(each))) for each in results}
        if lives := {name: self.results[name].live for name, sorts in needs.items() if sorts}:
            add_workloads(self.cluster, self.inventory, [(live, needs[name]) for name, live in lives.items()])
            self.reconcile(lives, usage=False)


def changes_s3_limit(result: Reconciliation) -> bool:
    """Nobody else waits for the gateway, least of all an organization that comes back from a lapse."""
    moves = plan_in_force(result.name, result.live) != (result.entitlement and result.entitlement.plan_id)
    was = state_in_force(result.name, result.live)
    steady = bool(result.entitlement and result.entitlement.state.paying and not (was and was.lapsed))
    return (moves or steady) and any(each.key.kind == kinds.S3_USER for each in result.doing(Action.WRITE))


def reconcile_to_write(stack: Stack, now: datetime | None, cluster: Cluster) -> Run:
    historian = Historian.open(cluster, stack.settings, stack) if stack.settings.history else None
    return replace(reconcile_stack(stack, now, cluster), historian=historian)


def reconcile_stack(stack: Stack, now: datetime | None, cluster: Cluster) -> Run:
    """The API server prepares its lists while the sources are loaded, so the two may be a moment apart."""
    now = now or cluster.now()
    with ThreadPoolExecutor(1) as pool:
        inventory = pool.submit(read_inventory, cluster, stack.settings)
        try:
            return spare(reconcile_inventory(load_fleet(stack, now, cluster), cluster, inventory.result()))
        except InvalidInputError as error:
            fleet = fleet_for_payments(stack, now, cluster, error)
            run = reconcile_inventory(fleet, cluster, inventory.result()) if fleet else None
            if run and any(result.changes for result in run):
                return run
            raise


def reconcile_fleet(
    fleet: Fleet, cluster: Cluster, only: Collection[str] | None = None, *, quick: bool = False, lenient: bool = False
) -> Run:
    """A `quick` run reads neither workloads nor pods, and serves only to tell the status. See `read_inventory`."""
    settings = fleet.settings
    if only is not None and len(only) <= FEW_ORGANIZATIONS and SHARED not in only:
        inventory = read_inventory_of(
            cluster, settings, {name: fleet.projects_of(name) for name in only}, workloads=not quick, lenient=lenient
        )
    else:
        inventory = read_inventory(cluster, settings, workloads=not quick, lenient=lenient)
    return reconcile_inventory(fleet, cluster, inventory, only, usage=not quick)


def reconcile_inventory(
    fleet: Fleet, cluster: Cluster, inventory: Inventory, only: Collection[str] | None = None, *, usage: bool = True
) -> Run:
    run, names = Run(fleet, cluster, inventory), members(fleet, inventory)
    run.reconcile(
        {name: live_of(fleet, inventory, name) for name in names if only is None or name in only}, usage=usage
    )
    return run


def members(fleet: Fleet, inventory: Inventory) -> Iterable[str]:
    """Whom this stack answers for: those that are listed, and those that still have our quota."""
    deployed = filter(fleet.settings.shard.includes, inventory.with_our_quota())
    return sorted({SHARED, *fleet.entitlements, *fleet.unreadable, *deployed})


def live_of(fleet: Fleet, inventory: Inventory, name: str) -> Live:
    return (
        inventory.shared(fleet.roster)
        if name == SHARED
        else inventory.live(name, fleet.projects_of(name), fleet.roster)
    )


def reconcile_one(fleet: Fleet, name: str, live: Live) -> Reconciliation:
    result = _reconcile_one(fleet, name, live)
    if not (fleet.catalogue_fault and result.changes):
        return result
    if _is_returning(result):
        result.warnings.append(f"{name} has paid, and gets its plan from the last valid catalogue.")
        return result
    return _reconcile_one(fleet, name, replace(live, held="the catalogue is invalid"))


def _reconcile_one(fleet: Fleet, name: str, live: Live) -> Reconciliation:
    catalogue, settings, now = fleet.catalogue, fleet.settings, fleet.now
    if name == SHARED:
        return reconcile_shared(fleet.shared_manifests(), live, settings)
    if entitlement := fleet.entitlements.get(name):
        return reconcile(entitlement, live, catalogue, settings, now)
    if (unreadable := fleet.roster.unreadable.get(name)) is None:
        result = leave_alone(name, live, "no longer listed", settings, now)
        result.obstacles.append(Obstacle(Cause.UNLISTED, name))
        return result

    def given(stand_in: Organization) -> Reconciliation:
        return reconcile(entitle(stand_in, catalogue, settings, now), live, catalogue, settings, now)

    stand_in = unreadable.organization
    if (lapsed := fleet.stated(name).lapsed) or not live.original(hrq_key(name)):
        outcome = "It gets the suspended quota"
        result = given(stand_in if lapsed else replace(stand_in, subscription=State.SUSPENDED))
    elif unreadable.has_sound_plan and _is_returning(result := given(stand_in)):
        outcome = "It has its plan alone"
    else:
        outcome = "It keeps what it has"
        result = leave_alone(name, live, unreadable.reason, settings, now)
    result.warnings.append(f"{name}: {unreadable.reason} {outcome} until that is corrected.")
    return result


def _is_returning(result: Reconciliation) -> bool:
    """Whether it comes back from a lapse, or has its quota back already and only workloads may be left."""
    was = state_in_force(result.name, result.live)
    if not (was and result.entitlement and result.entitlement.state.paying):
        return False
    rewritten = any(each.key.kind == kinds.HRQ for each in (*result.changes, *result.blocked))
    return was.lapsed or (not rewritten and (result.live.is_marked or result.live.quota_was_raised))
