"""Which organizations get a `Workloads`."""

from kubedc_quota.testing import MockStack
from tests.support import ROOT

PAYING, CANCELED = {"plan": "dev-pool"}, {"plan": "dev-pool", "subscription": "canceled"}


def having_workloads(stack):
    return [urn.rpartition("::")[2] for urn in stack.state if urn.endswith("-workloads")]


def test_an_organization_gets_its_workloads_with_its_first_work_and_keeps_it():
    stack = MockStack(ROOT, "prod")
    for name in ("acme", "beta"):
        stack.add_tenant(name)
        stack.add_deployment(name, "web", 2)
    assert stack.up({"acme": PAYING, "beta": PAYING}).succeeded
    assert having_workloads(stack) == []

    assert stack.up({"acme": CANCELED, "beta": PAYING}).steps["acme-workloads"] == "create"
    assert stack.up({"acme": PAYING, "beta": PAYING}).steps["acme-workloads"] == "update"
    assert stack.up({"acme": PAYING, "beta": PAYING}).steps == {}
    assert having_workloads(stack) == ["acme-workloads"]
