"""Holds back a run that would disrupt too many organizations, so that no one mistake reaches the whole fleet."""

from kubedc_quota.quota.disruptions import Brake, Disruption, disruption
from kubedc_quota.quota.limits import limits_of
from kubedc_quota.quota.organization import State
from kubedc_quota.quota.settings import Settings
from kubedc_quota.reconcile.in_force import is_state_tampered, known_usage, limits_in_force, state_in_force
from kubedc_quota.reconcile.result import Action, Cause, Reconciliation
from kubedc_quota.run.change_set import ChangeSet


def brake_of(change_set: ChangeSet) -> Brake:
    fleet, results = change_set.fleet, change_set.organizations
    found = {result.name: sort for result in results if (sort := disruption_of(result, fleet.settings))}
    subscribed = {name for name, entitlement in fleet.entitlements.items() if entitlement.hard}
    subscribed |= {result.name for result in results if state_in_force(result.name, result.live)}
    return Brake(found, len(subscribed), fleet.settings)


def disruption_of(result: Reconciliation, settings: Settings) -> Disruption | None:
    """Undoing a tenant's own edit is none, or a tenant could set off the brake."""
    name, live, entitlement = result.name, result.live, result.entitlement
    is_refused = any(each.cause is Cause.BELOW_USAGE for each in result.obstacles)
    if entitlement is None or not (is_refused or result.doing(Action.WRITE, Action.REMOVE)) or name in live.missing:
        return None
    was = state_in_force(name, live)
    if entitlement.state is not State.NONE and is_state_tampered(name, live, settings):
        return None
    before = limits_in_force(name, live, settings, hand_edits=False)
    return disruption(was, before, entitlement.state, limits_of(entitlement), known_usage(name, live))
