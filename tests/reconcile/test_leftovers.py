"""Which object a canceled organization's pods are put down to."""

import pytest

from kubedc_quota.quota import kinds
from kubedc_quota.reconcile.findings import Code
from tests.memory.world import World
from tests.reconcile.test_lapse import CANCELED, PAYING, own, pod


@pytest.fixture
def world():
    """With a Deployment `web` at 0, and a pod of the ReplicaSet `web-1`."""
    world = World("acme").deploy(PAYING)
    world.add(kinds.DEPLOYMENT, "acme", "web", replicas=0)
    pod(world, "web-1-x", kinds.REPLICA_SET, "web-1")
    return world


def leftover(world):
    findings = world.plan(CANCELED, evictWhenCanceled=False).results["acme"].status.findings
    [finding] = [finding for finding in findings if finding.key.kind != kinds.S3_USER]
    return finding


@pytest.mark.parametrize(("kind", "version"), [("Rollout", "argoproj.io/v1alpha1"), ("Deployment", "example.com/v1")])
def test_an_owner_is_found_by_its_reference_and_not_by_a_deployment_of_its_name(world, kind, version):
    own(world, world.add(kinds.REPLICA_SET, "acme", "web-1", replicas=1), kind, "web", version)
    found = leftover(world)
    assert (found.code, found.is_ending) == (Code.WORKLOAD_HAS_CONTROLLER, False)
    assert found.text == (
        f"ReplicaSet acme/web-1 still runs: {kind} web controls it. Set evictWhenCanceled to evict its pods."
    )


def test_a_deployments_own_pods_are_put_down_to_it(world):
    own(world, world.add(kinds.REPLICA_SET, "acme", "web-1", replicas=0), kinds.DEPLOYMENT, "web")
    found = leftover(world)
    assert (found.code, str(found.key), found.is_ending) == (Code.PODS_ARE_ENDING, "Deployment acme/web", True)


def test_the_owner_of_a_replica_set_that_is_not_seen_is_not_guessed_from_its_name(world):
    found = leftover(world)
    assert (found.code, str(found.key)) == (Code.WORKLOAD_NOT_SEEN, "ReplicaSet acme/web-1")


def test_only_kubevirts_instances_belong_to_a_virtual_machine():
    world = World("acme").deploy(PAYING)
    world.add(kinds.VIRTUAL_MACHINE, "acme", "vm", runStrategy="Halted")
    pod(world, "launcher", "VirtualMachineInstance", "vm", "example.com/v1")
    assert leftover(world).code is Code.KIND_CANNOT_BE_STOPPED
    pod(world, "launcher", "VirtualMachineInstance", "vm", "kubevirt.io/v1")
    assert str(leftover(world).key) == "VirtualMachine acme/vm"
