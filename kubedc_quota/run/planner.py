"""Plans a run. Every command, `watch` and the component use this planner, so they agree on what must change.

The planner reads the cluster and reconciles each organization. It reads more for the organizations whose result depends
on workloads or usage, and then runs the guards. An organization that a guard restricts is reconciled again.

The planner changes no quota. Its only write adds a run's disruptions to the brake's count, before they are made.
"""

from collections.abc import Callable, Collection, Mapping
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from datetime import datetime

from kubedc_quota.cluster.client import Cluster
from kubedc_quota.cluster.footprints import read_footprints
from kubedc_quota.cluster.inventory import Inventory, read_inventory, read_inventory_of, with_workloads
from kubedc_quota.collector import spare
from kubedc_quota.errors import InvalidInputError
from kubedc_quota.history.historian import Historian
from kubedc_quota.quota import kinds
from kubedc_quota.quota.kinds import ObjectKey
from kubedc_quota.quota.manifests import organization_manifests
from kubedc_quota.quota.organization import State
from kubedc_quota.reconcile.dates import as_in_force, depends_on_the_past
from kubedc_quota.reconcile.in_force import plan_in_force, state_in_force
from kubedc_quota.reconcile.lapse import raised_limits, was_half_used, workloads_needed
from kubedc_quota.reconcile.live import Live
from kubedc_quota.reconcile.result import Action, Reconciliation
from kubedc_quota.reconcile.shared import SHARED
from kubedc_quota.run.change_set import ChangeSet
from kubedc_quota.run.confirmations import with_tokens_redeemed
from kubedc_quota.run.fleet import Fleet, fleet_for_payments, load_fleet
from kubedc_quota.run.guarding import guarded
from kubedc_quota.run.members import lives_of, reconcile_member
from kubedc_quota.run.mode import Mode
from kubedc_quota.sources.stack import Stack

FEW_ORGANIZATIONS = 8
"""Up to this many organizations are read namespace by namespace, which is quicker than listing a large cluster."""


def plan_stack(
    stack: Stack, cluster: Cluster, mode: Mode, now: datetime | None = None, only: Collection[str] | None = None
) -> ChangeSet:
    """Loads the sources while the cluster is being listed, so the two may be from slightly different moments."""
    settings = stack.settings
    planned_at = cluster.now()
    now = now or planned_at
    historian = Historian.open(cluster, settings, stack) if settings.history and mode.is_pulumi else None
    with ThreadPoolExecutor(1) as pool:
        listing = None if _are_few(only) else pool.submit(read_inventory, cluster, settings)
        invalid = None
        try:
            fleet = load_fleet(stack, now, cluster)
        except InvalidInputError as error:
            invalid = error
            fleet = fleet_for_payments(stack, now, cluster, error)
        change_set = plan(fleet, cluster, mode, only, inventory=listing.result() if listing else None)
    if invalid and not any(result.changes for result in change_set):
        raise invalid
    # `planned_at` is from before the load. Otherwise a slow load would look like a clock that someone has set.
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
    """Plans the whole fleet, or the organizations in `only`. Raises RefusedError if a guard refuses the run.

    The keyword arguments serve `watch`. Its mirror already has the `inventory`, from which it takes the `lives` under
    a lock. `is_contested` says whether another stack keeps undoing an organization's changes.
    """
    planned_at = cluster.now()
    inventory = inventory or _read_inventory(fleet, cluster, mode, only)
    lives = lives_of(fleet, inventory, only) if lives is None else lives
    fleet = _as_in_force(fleet, lives)
    results = {name: reconcile_member(fleet, name, live) for name, live in lives.items()}
    if mode is not Mode.STATUS:
        completed = _read_further(fleet, cluster, inventory, mode, results)
        results |= {name: reconcile_member(fleet, name, live) for name, live in completed.items()}
    unguarded = ChangeSet(fleet, results, inventory, planned_at, cluster)
    if not mode.is_guarded:
        return unguarded
    settings = with_tokens_redeemed(fleet.settings, unguarded)
    if settings is not fleet.settings:
        confirmed = replace(fleet, settings=settings)
        return plan(confirmed, cluster, mode, only, inventory=inventory, lives=lives, is_contested=is_contested)
    return guarded(unguarded, mode, only, {result.name for result in unguarded if is_contested(result)})


def plan_to_render(fleet: Fleet) -> ChangeSet:
    manifests = {SHARED: fleet.shared_manifests()}
    manifests |= {
        name: organization_manifests(entitlement, fleet.settings) for name, entitlement in fleet.entitlements.items()
    }
    results = {
        name: Reconciliation(
            name, fleet.entitlements.get(name), Live(), {ObjectKey.of(manifest): manifest for manifest in wanted}
        )
        for name, wanted in manifests.items()
    }
    return ChangeSet(fleet, results, Inventory(fleet.settings), fleet.now)


def _as_in_force(fleet: Fleet, lives: Mapping[str, Live]) -> Fleet:
    """The fleet with each entitlement that depends on the past corrected from what its HRQ records."""
    remembered = {
        name: as_in_force(entitlement, live, fleet.catalogue, fleet.settings, fleet.now)
        for name, live in lives.items()
        if (entitlement := fleet.entitlements.get(name)) and depends_on_the_past(entitlement)
    }
    return replace(fleet, entitlements={**fleet.entitlements, **remembered}) if remembered else fleet


def _are_few(only: Collection[str] | None) -> bool:
    return only is not None and len(only) <= FEW_ORGANIZATIONS and SHARED not in only


def _read_inventory(fleet: Fleet, cluster: Cluster, mode: Mode, only: Collection[str] | None) -> Inventory:
    workloads, lenient = mode is not Mode.STATUS, not mode.is_guarded
    if only is None or not _are_few(only):
        return read_inventory(cluster, fleet.settings, workloads=workloads, lenient=lenient)
    projects = {name: fleet.projects_of(name) for name in only}
    return read_inventory_of(cluster, fleet.settings, projects, workloads=workloads, lenient=lenient)


def _read_further(
    fleet: Fleet, cluster: Cluster, inventory: Inventory, mode: Mode, results: Mapping[str, Reconciliation]
) -> dict[str, Live]:
    """Reads workloads and usage for the organizations whose results depend on them, and returns their new `Live`."""
    few_are_raised = sum(bool(raised_limits(result)) for result in results.values()) <= FEW_ORGANIZATIONS
    needs = {}
    if inventory.workloads:
        for name, result in results.items():
            waking = not mode.is_watch and (few_are_raised or was_half_used(result))
            if needed := workloads_needed(result, waking=waking):
                needs[name] = result.live, needed
    lives = with_workloads(cluster, inventory, needs) if needs else {}

    def needs_usage_now(result: Reconciliation) -> bool:
        """With live annotations, a downgrade below usage only warns. So `watch` writes first and checks usage later."""
        is_canceled = result.entitlement is not None and result.entitlement.state is State.CANCELED
        can_wait = mode.is_watch and fleet.settings.live_organizations and not is_canceled
        return result.wants_footprint and (not can_wait or _gets_a_new_limit(result))

    asking = {name: lives.get(name, result.live) for name, result in results.items() if needs_usage_now(result)}
    return lives | with_usage(fleet, cluster, inventory, [(results[name], live) for name, live in asking.items()])


def with_usage(
    fleet: Fleet, cluster: Cluster, inventory: Inventory, asking: Collection[tuple[Reconciliation, Live]]
) -> dict[str, Live]:
    """Each `Live` in `asking` with its organization's usage added, by name."""
    if not asking:
        return {}
    namespaces = {result.name: inventory.namespaces.under(result.name) for result, _ in asking}
    with_s3 = {result.name for result, _ in asking if _changes_s3_limit(result)}
    footprints = read_footprints(cluster, fleet.settings, namespaces, with_s3, len(inventory.namespaces))
    return {result.name: replace(live, footprint=footprints[result.name]) for result, live in asking}


def _gets_a_new_limit(result: Reconciliation) -> bool:
    """Whether a paying organization's HRQ gets a new key. No quota has measured its usage, which the brake needs."""
    changes = (change for change in result.changes if change.key.kind == kinds.HRQ)
    differences = (difference for change in changes for difference in change.differences)
    is_paying = result.entitlement is not None and result.entitlement.state.paying
    return is_paying and any(difference.existing is None and difference.keys[0] == "spec" for difference in differences)


def _changes_s3_limit(result: Reconciliation) -> bool:
    """Whether the S3 user changes for a reason other than a lapse or its end.

    Only then does the run ask the gateway for S3 usage. A customer who has just paid must not wait for the gateway.
    """
    changes_plan = plan_in_force(result.name, result.live) != (result.entitlement and result.entitlement.plan_id)
    was = state_in_force(result.name, result.live)
    keeps_paying = bool(result.entitlement and result.entitlement.state.paying and not (was and was.lapsed))
    return (changes_plan or keeps_paying) and any(
        write.key.kind == kinds.S3_USER for write in result.doing(Action.WRITE)
    )
