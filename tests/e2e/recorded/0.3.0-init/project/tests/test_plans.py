"""What the plans give, tested on the real program with Pulumi's mocks and a cluster in memory.

Copy this test for your own plans. `python -m pytest` runs it, and needs neither Pulumi nor a cluster.
"""

from pathlib import Path

from kubedc_quota.testing import MockStack

PROJECT = Path(__file__).parents[1]


def test_pro_pool_gives_its_limits_and_a_cancellation_stops_workloads_until_it_is_paid():
    stack = MockStack(PROJECT, "prod")
    stack.add_tenant("acme", "dev")
    stack.add_deployment("acme-dev", "web", replicas=3)

    result = stack.up({"acme": {"plan": "pro-pool", "addons": {"turbo-x1": 1}}})
    assert result.succeeded, result.log
    assert (stack.hard("acme")["requests.cpu"], stack.hard("acme")["limits.memory"]) == ("10300m", "58112Mi")
    assert result.outputs["summary"]["revenue"] == {"EUR": "58.00"}

    stack.up({"acme": {"plan": "pro-pool", "subscription": "canceled"}})
    assert (stack.hard("acme")["pods"], stack.replicas("acme-dev", "web")) == ("0", 0)

    stack.up({"acme": {"plan": "pro-pool"}})
    assert (stack.hard("acme")["pods"], stack.replicas("acme-dev", "web")) == ("200", 3)
