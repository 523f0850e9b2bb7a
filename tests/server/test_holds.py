"""A canceled organization that pays while it has a hold stays canceled, in the API and the console too."""

import pytest

from kubedc_quota.quota import kinds, names
from tests.server.visitor import Visitor
from tests.server.world import SUBSCRIPTION, data


@pytest.mark.parametrize(
    ("in_force", "title"), [("canceled", "Your workloads are stopped"), ("suspended", "Your organization is suspended")]
)
def test_a_hold_keeps_the_state_that_the_quota_has(world, in_force, title):
    world.annotate({"plan-id": "dev-pool", "subscription": "active", "hold": "abuse"})
    world.cluster.put(kinds.HRQ, "acme", "plan-quota", labels={names.SUBSCRIPTION: in_force}, spec={"hard": {}})
    assert data(world.ask("GET", SUBSCRIPTION))["status"] == in_force
    assert title in Visitor(world).sign_in().read()
