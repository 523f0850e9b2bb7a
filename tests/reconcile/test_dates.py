"""An old date never acts twice, and a suspension always ends, with nothing that clears an entry's dates."""

from dataclasses import replace
from datetime import timedelta

import pytest

from kubedc_quota.quota import names
from kubedc_quota.quota.manifests import hrq_key
from kubedc_quota.quota.organization import Next
from kubedc_quota.run.fleet import entitle_fleet
from kubedc_quota.run.mode import Mode
from kubedc_quota.run.planner import plan
from tests.memory.world import World
from tests.reports.support import fleet_of
from tests.support import NOW


def day(number):
    return NOW + timedelta(days=number)


@pytest.fixture
def world():
    return World("acme")


def deploy(world, on, subscription, **fields):
    """Returns the result. A second run must find nothing to do."""
    stated = fleet_of({"acme": {"plan": "dev-pool", "subscription": subscription, **fields}})
    fleet = replace(entitle_fleet(stated.settings, stated.source, stated.roster, day(on)), sources=None)
    world.carry_out(found := plan(fleet, world, Mode.REPORT))
    world.settle()
    assert plan(fleet, world, Mode.REPORT).results["acme"].changes == []
    return found.results["acme"]


def in_force(world, label=names.SUBSCRIPTION):
    return world.at(hrq_key("acme"), "metadata", "labels", label)


def test_a_second_suspension_gets_its_own_grace(world):
    deploy(world, 0, "suspended", suspended_at=day(0))
    deploy(world, 2, "active", suspended_at=day(0))
    states = [deploy(world, on, "suspended", suspended_at=day(0)) and in_force(world) for on in (40, 46, 47)]
    assert states == ["suspended", "suspended", "canceled"]


def test_a_payer_runs_on_past_the_end_of_an_old_trial(world):
    deploy(world, 0, "trialing", ends_at=day(14))
    deploy(world, 15, "active", ends_at=day(14))
    result = deploy(world, 90, "canceling", ends_at=day(14))
    assert (in_force(world), "keeps running" in result.warnings[0]) == ("canceling", True)


def test_a_date_in_the_past_that_is_newly_written_counts(world):
    deploy(world, 30, "active", suspended_at=day(0))
    deploy(world, 40, "suspended", suspended_at=day(20))
    assert in_force(world) == "canceled"


def test_a_suspension_with_no_date_ends_and_the_first_run_says_when(world):
    assert "It is stopped at 2026-03-12T12:00:00Z" in deploy(world, 0, "suspended").warnings[0]
    assert (deploy(world, 6, "suspended").warnings, in_force(world)) == ([], "suspended")
    deploy(world, 7, "suspended")
    assert in_force(world) == "canceled"
    deploy(world, 8, "active")
    deploy(world, 20, "suspended")
    assert in_force(world) == "suspended"


def test_an_upgrade_after_a_next_that_is_past_is_made(world):
    move = Next.model_validate({"at": day(1).isoformat(), "plan": "dev-pool"})
    deploy(world, 2, "active", plan="pro-pool", next=move)
    assert in_force(world, names.PLAN_ID) == "dev-pool"
    deploy(world, 3, "active", plan="scale-pool", next=move)
    assert in_force(world, names.PLAN_ID) == "scale-pool"
