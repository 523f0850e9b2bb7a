"""Which organizations a stack is responsible for, and what each of them gets.

That includes an organization that is no longer listed, and one whose annotations cannot be read.
"""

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
    """The live objects of each organization that is listed or still has our quota, and the live shared objects."""
    names = {SHARED, *fleet.entitlements, *fleet.unreadable, *inventory.with_our_quota()} if only is None else only
    return {
        name: inventory.shared(fleet.roster)
        if name == SHARED
        else inventory.live(name, fleet.projects_of(name), fleet.roster)
        for name in sorted(names)
        if is_member(fleet, inventory, name)
    }


def reconcile_member(fleet: Fleet, name: str, live: Live, restrictions: Restrictions = UNRESTRICTED) -> Reconciliation:
    """While the catalogue is invalid, only an organization that has paid after a lapse is changed."""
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

    def reconcile_as(stand_in: Organization) -> Reconciliation:
        return reconcile(entitle(stand_in, catalogue, settings, now), live, catalogue, settings, now, restrictions)

    def with_warning(result: Reconciliation, outcome: str) -> Reconciliation:
        result.warnings.append(f"{name}: {unreadable.reason} Until this is fixed, {name} {outcome}.")
        return result

    # The stand-in has only those parts of the annotations that can be read.
    stand_in = unreadable.organization
    is_lapsed = fleet.stated(name).lapsed
    if is_lapsed or not live.original(hrq_key(name)):
        result = reconcile_as(stand_in if is_lapsed else replace(stand_in, subscription=State.SUSPENDED))
        return with_warning(result, "gets the suspended quota")
    if unreadable.has_sound_plan:
        result = reconcile_as(stand_in)
        if _is_returning(result):
            return with_warning(result, "gets its plan, without add-ons or grants")
    return with_warning(leave_alone(name, live, unreadable.reason, settings, now), "keeps what it has")


def _is_returning(result: Reconciliation) -> bool:
    """Whether the organization has paid after a lapse, and its quota or its workloads have yet to be restored."""
    was = state_in_force(result.name, result.live)
    if not (was and result.entitlement and result.entitlement.state.paying):
        return False
    rewritten = any(change.key.kind == kinds.HRQ for change in (*result.changes, *result.blocked))
    return was.lapsed or (not rewritten and (result.live.is_marked or result.live.quota_was_raised))
