"""Holds back a run that would disrupt too many organizations, so that no one mistake reaches the whole fleet."""

from collections.abc import Collection, Iterable

from kubedc_quota.quota.disruptions import Brake, Disruption, disruption
from kubedc_quota.quota.limits import limits_of
from kubedc_quota.quota.organization import State
from kubedc_quota.quota.settings import Settings
from kubedc_quota.reconcile.in_force import is_state_tampered, limits_in_force, measured_usage, state_in_force
from kubedc_quota.reconcile.result import Action, Cause, Reconciliation
from kubedc_quota.run.run import Run

HELD = "maxDisruptions holds its change back"


def apply_brake(run: Run, actions: Collection[Action]) -> Brake:
    """Leaves alone those whom the verdict holds."""
    settings = run.fleet.settings
    found = {result.name: sort for result in run.organizations if (sort := disruption_of(result, settings))}
    subscribed = sum(
        bool((each.entitlement and each.entitlement.hard) or state_in_force(each.name, each.live))
        for each in run.organizations
    )
    lifts = Action.REMOVE in actions
    brake = Brake(
        {name: sort for name, sort in found.items() if lifts or sort is not Disruption.LIFT}, subscribed, settings
    )
    hold(run, brake.held, HELD)
    return brake


def hold(run: Run, names: Iterable[str], reason: str) -> None:
    lives = {name: run.results[name].live for name in names}
    for live in lives.values():
        live.held = reason
    run.reconcile(lives, usage=False)


def disruption_of(result: Reconciliation, settings: Settings) -> Disruption | None:
    """Undoing a tenant's own edit is none, or a tenant could set off the brake."""
    name, live, entitlement = result.name, result.live, result.entitlement
    is_refused = any(each.cause is Cause.BELOW_USAGE for each in result.obstacles)
    if entitlement is None or not (is_refused or result.doing(Action.WRITE, Action.REMOVE)) or name in live.missing:
        return None
    was = state_in_force(name, live)
    if entitlement.state is not State.NONE and is_state_tampered(name, live, settings):
        return None
    used = {**(live.footprint.used if live.footprint else {}), **measured_usage(name, live)}
    before = limits_in_force(name, live, settings, hand_edits=False)
    return disruption(was, before, entitlement.state, limits_of(entitlement), used)
