"""Whom a stack answers for, and what each is due: also one that is no longer listed, or whose annotations are wrong."""

from collections.abc import Collection
from dataclasses import replace

from kubedc_quota.cluster.inventory import Inventory
from kubedc_quota.quota import kinds
from kubedc_quota.quota.entitlement import entitle
from kubedc_quota.quota.manifests import hrq_key
from kubedc_quota.quota.organization import Organization, State
from kubedc_quota.reconcile.in_force import state_in_force
from kubedc_quota.reconcile.live import Live
from kubedc_quota.reconcile.organization import leave_alone, reconcile
from kubedc_quota.reconcile.restrictions import UNRESTRICTED, Freeze, Restrictions
from kubedc_quota.reconcile.result import Cause, Obstacle, Reconciliation
from kubedc_quota.reconcile.shared import SHARED, reconcile_shared
from kubedc_quota.run.fleet import Fleet


def is_member(fleet: Fleet, inventory: Inventory, name: str) -> bool:
    if name == SHARED:
        return True
    return fleet.settings.shard.includes(name) and (name in fleet.roster or inventory.has_our_quota(name))


def lives_of(fleet: Fleet, inventory: Inventory, only: Collection[str] | None) -> dict[str, Live]:
    """Of the organizations that are listed or still have our quota, and of the shared objects."""
    names = {SHARED, *fleet.entitlements, *fleet.unreadable, *inventory.with_our_quota()} if only is None else only
    return {
        name: inventory.shared(fleet.roster)
        if name == SHARED
        else inventory.live(name, fleet.projects_of(name), fleet.roster)
        for name in sorted(names)
        if is_member(fleet, inventory, name)
    }


def reconcile_member(fleet: Fleet, name: str, live: Live, restrictions: Restrictions = UNRESTRICTED) -> Reconciliation:
    result = _reconcile(fleet, name, live, restrictions)
    if not (fleet.catalogue_fault and result.changes):
        return result
    if _is_returning(result):
        result.warnings.append(f"{name} has paid, and gets its plan from the last valid catalogue.")
        return result
    return _reconcile(fleet, name, live, replace(restrictions, freeze=Freeze.INVALID_CATALOGUE))


def _reconcile(fleet: Fleet, name: str, live: Live, restrictions: Restrictions) -> Reconciliation:
    catalogue, settings, now = fleet.catalogue, fleet.settings, fleet.now
    if name == SHARED:
        return reconcile_shared(fleet.shared_manifests(), live, settings, restrictions)
    if entitlement := fleet.entitlements.get(name):
        return reconcile(entitlement, live, catalogue, settings, now, restrictions)
    if (unreadable := fleet.roster.unreadable.get(name)) is None:
        result = leave_alone(name, live, "no longer listed", settings, now)
        result.obstacles.append(Obstacle(Cause.UNLISTED, name))
        return result

    def given(stand_in: Organization) -> Reconciliation:
        return reconcile(entitle(stand_in, catalogue, settings, now), live, catalogue, settings, now, restrictions)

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
