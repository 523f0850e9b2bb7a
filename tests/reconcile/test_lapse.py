"""What a lapse does to a tenant's own objects, and what it says of those that it leaves."""

import copy
from datetime import timedelta

import pytest

from kubedc_quota.quota import kinds, names
from kubedc_quota.quota.kinds import ObjectKey
from kubedc_quota.reconcile.lapse import still_running
from kubedc_quota.reconcile.result import Action
from tests.memory.world import World
from tests.support import NOW

PAYING, SUSPENDED, CANCELED = (
    {"acme": {"plan": "dev-pool", "subscription": state}} for state in ("active", "suspended", "canceled")
)
FRAGILE = {"persistentVolumeClaimRetentionPolicy": {"whenScaled": "Delete"}}


@pytest.fixture
def world():
    return World("acme").deploy(PAYING)


def own(world, key, kind, name, api_version=None):
    owner = {
        "apiVersion": api_version or kind.api_version,
        "kind": getattr(kind, "name", kind),
        "name": name,
        "controller": True,
    }
    world.put(key, metadata={"ownerReferences": [owner]})
    return key


def pod(world, name, *owner, **metadata):
    world.put(key := ObjectKey(kinds.POD, "acme", name), metadata=metadata, spec={"containers": [{"name": "app"}]})
    return own(world, key, *owner) if owner else key


def changes(world, fleet, **settings):
    return [
        str(change)
        for change in world.plan(fleet, **settings).results["acme"].changes
        if not change.action.is_on_our_object
    ]


def named(world, **settings):
    return [
        message.removeprefix("acme is canceled, but ")
        for message in still_running(world.plan(CANCELED, **settings).results["acme"])
    ]


def test_bare_sets_and_unfinished_jobs_are_stopped_and_what_another_controls_is_not(world):
    for kind in (kinds.REPLICA_SET, kinds.REPLICATION_CONTROLLER):
        world.add(kind, "acme", "bare", replicas=2)
    own(world, world.add(kinds.REPLICA_SET, "acme", "web-1", replicas=2), kinds.DEPLOYMENT, "web")
    own(world, world.add(kinds.JOB, "acme", "nightly-1", suspend=False), kinds.CRON_JOB, "nightly")
    own(world, world.add(kinds.JOB, "acme", "backup", suspend=False), "Postgres", "db", "example.com/v1")
    world.put(
        world.add(kinds.JOB, "acme", "done", suspend=False),
        status={"conditions": [{"type": "Complete", "status": "True"}]},
    )
    assert changes(world, CANCELED) == [
        "stop ReplicaSet acme/bare (replicas 2 -> 0)",
        "stop Job acme/nightly-1 (suspend false -> true)",
        "stop ReplicationController acme/bare (replicas 2 -> 0)",
    ]


@pytest.mark.parametrize("strategy", ["RerunOnFailure", "Once", "Manual"])
@pytest.mark.parametrize(
    ("status", "stops"), [({"printableStatus": "Stopped"}, 0), ({"printableStatus": "Running"}, 1)]
)
def test_a_virtual_machine_that_is_off_stays_off(world, strategy, status, stops):
    world.put(world.add(kinds.VIRTUAL_MACHINE, "acme", "vm", runStrategy=strategy), status=status)
    assert len(changes(world, CANCELED)) == stops


def test_only_pods_that_come_back_with_their_volumes_are_evicted(world):
    world.add(kinds.DAEMON_SET, "acme", "agent")
    world.add(kinds.STATEFUL_SET, "acme", "db", replicas=1, **FRAGILE)
    pod(world, "agent-x", kinds.DAEMON_SET, "agent")
    for name in ("db-0", "db-1"):
        pod(world, name, kinds.STATEFUL_SET, "db")
    pod(world, "bare")
    pod(world, "orphan", kinds.REPLICA_SET, "gone")
    pod(world, "lookalike-0", "StatefulSet", "db", "apps.example.com/v1")
    pod(world, "launcher", "VirtualMachineInstance", "vm", "kubevirt.io/v1")
    pod(world, "step", kinds.JOB, "step")
    assert changes(world, CANCELED, evictWhenCanceled=False) == changes(world, SUSPENDED) == []
    assert changes(world, CANCELED, evictWhenCanceled=True) == ["evict Pod acme/agent-x", "evict Pod acme/db-0"]


def test_a_deployments_pods_are_evicted_only_once_it_has_been_started_again(world):
    web = world.add(kinds.DEPLOYMENT, "acme", "web", replicas=1)
    own(world, world.add(kinds.REPLICA_SET, "acme", "web-1", replicas=1), kinds.DEPLOYMENT, "web")
    pod(world, "web-1-x", kinds.REPLICA_SET, "web-1")
    assert "evict Pod acme/web-1-x" not in changes(world, CANCELED)
    world.deploy(CANCELED).put(web, spec={"replicas": 1})
    assert "evict Pod acme/web-1-x" in changes(world, CANCELED)


def test_what_still_runs_or_holds_an_address_is_named_with_the_reason(world):
    world.add(kinds.DAEMON_SET, "acme", "agent")
    pod(world, "agent-x", kinds.DAEMON_SET, "agent")
    world.add(kinds.DEPLOYMENT, "acme", "web", replicas=1)
    own(world, world.add(kinds.REPLICA_SET, "acme", "web-1", replicas=1), kinds.DEPLOYMENT, "web")
    pod(world, "web-1-x", kinds.REPLICA_SET, "web-1")
    pod(world, "launcher", "VirtualMachineInstance", "vm", "kubevirt.io/v1")
    pod(world, "ending", deletionTimestamp=(NOW + timedelta(seconds=30)).isoformat())
    pod(world, "lingering", deletionTimestamp=(NOW + timedelta(days=3650)).isoformat())
    pod(world, "odd", "Odd\x1b[2J", "one", "example.com/v1")
    world.add(kinds.SERVICE, "acme", "door", type="LoadBalancer")
    world.add(kinds.SERVICE, "acme", "inside", type="ClusterIP")
    world.add(kinds.EIP, "acme", "public", externalNetworkType="public")
    assert named(world, evictWhenCanceled=False) == [
        "DaemonSet acme/agent still runs: a DaemonSet cannot be scaled down. Set evictWhenCanceled to evict its pods.",
        "Odd\\x1b[2J acme/one still runs: it is not of a kind that can be stopped. It has the pod odd.",
        "VirtualMachineInstance acme/vm still runs: nothing would start it again. It has the pod launcher.",
        "Pod acme/lingering still runs: it was told to end, and has not.",
        "Service acme/door still has an address: only its owner can give that up.",
        "EIp acme/public still has an address: only its owner can give that up.",
    ]


def test_a_workload_that_keeps_being_started_is_stopped_twice_and_then_left(world):
    web = world.add(kinds.DEPLOYMENT, "acme", "web", replicas=3)
    for stopped in (0, 0, 2):
        assert world.deploy(CANCELED).at(web, "spec", "replicas") == stopped
        world.put(web, "argocd", spec={"replicas": 2})
    assert (world.deploy(PAYING).at(web, "spec", "replicas"), world.at(web, "metadata", "annotations")) == (3, {})


def test_a_count_that_a_rollback_brought_back_scales_nobody(world):
    saved = {"annotations": {names.SAVED_REPLICAS: "3"}}
    rolled_back, from_backup = (world.add(kinds.DEPLOYMENT, "acme", name, replicas=0) for name in ("a", "b"))
    world.put(rolled_back, "kubectl", metadata=saved)
    world.put(from_backup, "velero", metadata=saved)
    copied = own(
        world, world.add(kinds.REPLICA_SET, "acme", "a-1", saved["annotations"], replicas=0), kinds.DEPLOYMENT, "a"
    )
    world.deploy(PAYING)
    keys = rolled_back, from_backup, copied
    assert [(world.at(key, "spec", "replicas"), world.at(key, "metadata", "annotations")) for key in keys] == [
        (0, {}),
        (3, {}),
        (0, {}),
    ]


def test_only_a_raised_quota_wakes_only_a_controller_that_lacks_pods(world):
    for name, has in (("short", 1), ("whole", 2)):
        world.put(world.add(kinds.REPLICA_SET, "acme", name, replicas=2), status={"replicas": has})
    assert changes(world, PAYING) == changes(world, SUSPENDED) == []
    assert (
        changes(world, {"acme": "pro-pool"})
        == changes(world.deploy(SUSPENDED), PAYING)
        == ["wake ReplicaSet acme/short"]
    )


@pytest.mark.parametrize("config", [None, {}, {"maxSize": "5G"}, {"maxObjects": "9", "bucketPolicy": "{}"}])
def test_with_block_claims_uploads_are_blocked_and_what_it_had_is_put_back(world, config):
    claim = world.add(kinds.BUCKET_CLAIM, "acme", "bucket", **({} if config is None else {"additionalConfig": config}))
    began = copy.deepcopy(world.at(claim, "spec"))
    for lapsed in (SUSPENDED, CANCELED):
        assert world.deploy(lapsed, objectStore={"blockClaims": True}).at(claim, "spec", "additionalConfig") == {
            **(config or {}),
            "maxSize": "0",
            "maxObjects": "0",
        }
        world.put(claim, spec={"additionalConfig": {"maxSize": "1T"}})
    assert (world.deploy(PAYING).at(claim, "spec"), world.at(claim, "metadata", "annotations")) == (began, {})


def test_a_claim_with_a_bucket_owner_is_left_to_that_users_quota(world):
    world.add(kinds.BUCKET_CLAIM, "acme", "bucket", additionalConfig={"bucketOwner": "acme"})
    assert not world.plan(SUSPENDED).results["acme"].doing(Action.BLOCK)
