"""What `watch` writes into an Organization, where the brake or an old date has a say."""

import pytest

from kubedc_quota.quota import kinds, names
from kubedc_quota.quota.kinds import ObjectKey
from tests.simulation.runtime import simulated
from tests.simulation.world import World

ACME = ObjectKey(kinds.ORGANIZATION, "acme", "acme")


@pytest.fixture(autouse=True)
def _simulated():
    with simulated():
        yield


def annotation(world, key):
    return world.server.at(ACME, "metadata", "annotations", key)


@pytest.mark.parametrize(("allowed", "state", "pods"), [(0, "suspended", "10"), (1, "canceled", "0")])
def test_an_organization_that_the_brake_blocks_is_not_rewritten_to_canceled(allowed, state, pods):
    world = World.deployed(states=("suspended", "active"), maxDisruptions=1)
    world.settings = world.settings.model_validate(
        {"organizations": "cluster", "plans": "plans.yaml", "maxDisruptions": allowed}
    )
    world.wait(hours=200)
    world.let_watch_work()
    assert (annotation(world, names.SUBSCRIPTION), world.found("acme", "hrq")["pods"]) == (state, pods)


def test_a_spent_date_that_no_watch_had_cleared_is_replaced():
    world = World.deployed(states=("suspended", "active"))
    world.invariants, old = [], annotation(world, names.SUSPENDED_AT)
    world.server.put(ACME, metadata={"annotations": {names.SUBSCRIPTION: "active"}})
    world.up()
    world.wait(hours=1000)
    world.server.put(ACME, metadata={"annotations": {names.SUBSCRIPTION: "suspended"}})
    world.let_watch_work()
    assert (annotation(world, names.SUBSCRIPTION), world.found("acme", "hrq")["pods"]) == ("suspended", "10")
    assert annotation(world, names.SUSPENDED_AT) > old
