"""The reports must agree with what a run would do. These tests compare the two on the cluster in memory."""

from datetime import timedelta

import pytest

from kubedc_quota.quota.grants import Grant
from kubedc_quota.quota.organization import Next
from kubedc_quota.reports.impact.compare import with_cluster
from kubedc_quota.reports.in_force import read_fleet_in_force, read_in_force
from kubedc_quota.reports.usage.gauges import fleet_usage, with_forecast
from kubedc_quota.reports.wording import grace
from tests.memory.world import World
from tests.reports.support import fleet_of, impact_of
from tests.support import NOW

PAYING = {"acme": "pro-pool"}
ON_HOLD = {"acme": {"plan": "pro-pool", "hold": "abuse"}}
CANCELED = {"acme": {"plan": "pro-pool", "subscription": "canceled", "hold": "abuse"}}
FEWER_PODS = {"plans.pro-pool.pods": 50}


def world_with(organizations, **used):
    world = World("acme")
    world.used = {"acme": used}
    return world.deploy(organizations)


def usage_in(world, organizations):
    fleet = read_fleet_in_force(fleet_of(organizations), world)
    [usage] = fleet_usage(world, fleet.settings, fleet.entitlements, NOW)
    return with_forecast(usage, fleet.catalogue, fleet.settings, NOW)


@pytest.mark.parametrize(("before", "state"), [(CANCELED, "canceled"), (PAYING, "suspended")])
def test_usage_and_the_run_agree_on_whom_a_hold_keeps_canceled(before, state):
    world = world_with(before).deploy(ON_HOLD)
    usage = usage_in(world, ON_HOLD)
    assert world.plan(ON_HOLD).results["acme"].entitlement.state == state
    assert (usage.as_json()["state"], usage.outdated) == (state, False)


def test_an_organization_that_a_hold_keeps_canceled_has_no_grace_and_no_forecast():
    world = world_with(CANCELED)
    grant = Grant.model_validate({"cpu": "2", "until": (NOW + timedelta(days=2)).isoformat()})
    assert usage_in(world, {"acme": {**ON_HOLD["acme"], "grants": (grant,)}}).upcoming == ()
    unpaid = fleet_of({"acme": {**ON_HOLD["acme"], "subscription": "suspended", "suspended_at": NOW}})
    entitlement = read_in_force(unpaid.entitlements["acme"], world, unpaid.catalogue, unpaid.settings, NOW)
    assert (entitlement.state, grace(entitlement, NOW)) == ("canceled", None)


def test_impact_shows_no_change_for_a_payment_under_a_hold():
    assert impact_of(fleet_of(CANCELED), fleet_of(ON_HOLD)).groups == []
    assert [group.effect for group in impact_of(fleet_of(CANCELED), fleet_of(PAYING)).groups] == ["restored"]


def test_impact_counts_no_stop_for_an_organization_that_a_hold_has_kept_canceled():
    impact = impact_of(fleet_of(ON_HOLD), fleet_of(CANCELED))
    assert (impact.as_json()["stopped"], impact.needs_cluster) == (["acme"], True)
    report = with_cluster(impact, world_with(CANCELED)).as_json()
    assert (report["stopped"], report["disruptions"]["organizations"]) == ([], [])


MOVED = {"acme": {"plan": "pro-pool", "next": Next.model_validate({"at": NOW.isoformat(), "plan": "dev-pool"})}}


@pytest.mark.parametrize(
    ("after", "changes", "settings", "is_refused"),
    [
        (PAYING, FEWER_PODS, {}, True),
        (PAYING, FEWER_PODS, {"live": True}, False),
        (PAYING, FEWER_PODS, {"allowBelowUsage": ["acme"]}, False),
        ({"acme": "dev-pool"}, {}, {}, True),
        (MOVED, {}, {}, False),
    ],
)
def test_impact_fails_on_a_shortfall_only_where_the_run_refuses(after, changes, settings, is_refused):
    world = world_with(PAYING, pods="150")
    impact = with_cluster(impact_of(fleet_of(PAYING, **settings), fleet_of(after, changes, **settings)), world)
    assert (list(impact.over_quota), impact.has_findings) == (["acme"], is_refused)
    assert bool(world.plan(after, changes, **settings).results["acme"].obstacles) is is_refused


@pytest.mark.parametrize(("pods", "disrupted"), [("150", []), ("151", ["acme"])])
def test_impact_counts_a_cut_below_usage_for_the_brake(pods, disrupted):
    impact = impact_of(fleet_of(PAYING), fleet_of(PAYING, {"plans.pro-pool.pods": 150}))
    assert list(with_cluster(impact, world_with(PAYING, pods=pods)).brake.found) == disrupted
