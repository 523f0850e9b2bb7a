"""What a lapse stopped or blocked comes back, whatever happened meanwhile, and no write costs an S3 key."""

import json
from urllib.parse import parse_qsl

import pytest

from kubedc_quota.cluster import gateway
from kubedc_quota.cluster.client import ClusterError, Refusal
from kubedc_quota.quota import kinds, names
from kubedc_quota.quota.kinds import ObjectKey
from kubedc_quota.quota.manifests import hrq_key
from kubedc_quota.reconcile.result import Action, Cause, Change
from kubedc_quota.reconcile.saved_copies import copies_on
from kubedc_quota.reports.drift import find_drift
from tests.memory.world import World
from tests.reconcile.test_lapse import CANCELED, FRAGILE, PAYING, SUSPENDED, own, pod

NONE = {"acme": {"plan": None, "subscription": "none"}}
USER = ObjectKey(kinds.S3_USER, "rook-ceph", "acme")
MEASURED = {"objectStore": {"adminUrl": "http://gateway.example"}}


@pytest.fixture
def world():
    return World("acme").deploy(PAYING)


def replace(world, key):
    """As `kubectl replace` does with a manifest that has the live count."""
    world.put(key, "argocd", metadata={"annotations": None, "labels": None})


def copies(world):
    return copies_on(world.get(hrq_key("acme")))


def test_by_default_no_pod_runs_and_no_set_loses_its_count(world):
    db = world.add(kinds.STATEFUL_SET, "acme", "db", replicas=1, **FRAGILE)
    web = world.add(kinds.DEPLOYMENT, "acme", "web", replicas=3)
    world.add(kinds.DAEMON_SET, "acme", "agent")
    pod(world, "agent-x", kinds.DAEMON_SET, "agent")
    pod(world, "db-0", kinds.STATEFUL_SET, "db")
    good, broken = (world.add(kinds.REPLICA_SET, "acme", name, replicas=n) for name, n in (("good", 3), ("broken", 1)))
    for revision in (good, broken):
        pod(world, f"{own(world, revision, kinds.DEPLOYMENT, 'web').name}-x", kinds.REPLICA_SET, revision.name)
    for fleet in (CANCELED, PAYING):
        world.deploy(fleet)
        assert [key for key in world.objects if key.kind == kinds.POD] == []
        assert [world.at(key, "spec", "replicas") for key in (db, web, good, broken)] == [1, 3, 3, 1]


@pytest.mark.parametrize("then", [PAYING, NONE])
@pytest.mark.parametrize(
    ("kind", "spec"),
    [
        (kinds.DEPLOYMENT, {"replicas": 3}),
        (kinds.STATEFUL_SET, {"replicas": 2}),
        (kinds.REPLICA_SET, {"replicas": 2}),
        (kinds.CRON_JOB, {"suspend": False}),
        (kinds.VIRTUAL_MACHINE, {"runStrategy": "RerunOnFailure"}),
    ],
)
def test_a_workload_that_is_replaced_while_canceled_comes_back(world, kind, spec, then):
    key = world.add(kind, "acme", "secret-name", **spec)
    ran = world.get(key)["spec"]
    replace(world.deploy(CANCELED), key)
    assert world.at(key, "spec") != ran
    assert "secret-name" not in str(copies(world))
    world.deploy(CANCELED).deploy(then)
    assert (world.at(key, "spec"), world.at(key, "metadata", "annotations"), copies(world)) == (ran, {}, {})


def test_the_run_after_a_killed_one_finds_the_replaced_workload(world):
    web = world.add(kinds.DEPLOYMENT, "acme", "web", replicas=3)
    replace(world.deploy(CANCELED), web)
    world.patch(web, {"metadata": {"managedFields": [{}]}}, manager="argocd")
    world.carry_out(world.plan(PAYING), {Action.WRITE})
    assert world.deploy(PAYING).at(web, "spec", "replicas") == 3


def test_a_stopped_workload_without_a_copy_gets_one(world):
    web = world.deploy(CANCELED).add(kinds.DEPLOYMENT, "acme", "web", replicas=4)
    world.patch(web, {"metadata": {"annotations": {names.SAVED_REPLICAS: "4"}}, "spec": {"replicas": 0}})
    run = world.plan(CANCELED)
    [step] = run.results["acme"].changes
    run.results["acme"].changes = [Change.from_json(json.loads(json.dumps(step.as_json())))]
    assert (world.carry_out(run), world.plan(CANCELED).results["acme"].changes) == ([], [])
    replace(world, web)
    assert world.deploy(PAYING).at(web, "spec", "replicas") == 4


def test_a_restored_workload_that_its_tenant_turns_off_stays_off(world):
    web = world.add(kinds.DEPLOYMENT, "acme", "web", replicas=3)
    world.deploy(CANCELED).deploy(PAYING).put(web, spec={"replicas": 0})
    assert world.deploy(CANCELED).deploy(PAYING).at(web, "spec", "replicas") == 0


def test_a_refused_restore_keeps_its_copy(world):
    web = world.add(kinds.DEPLOYMENT, "acme", "web", replicas=3)
    world.deploy(CANCELED).refuses = lambda key: key == web
    for _ in range(2):
        assert len(world.carry_out(world.plan(PAYING))) == len(copies(world)) == 1
        replace(world, web)


def test_a_copy_goes_with_its_workload_but_stays_while_its_kind_cannot_be_listed(world, monkeypatch):
    gone, hidden = (world.add(kind, "acme", "app", replicas=2) for kind in (kinds.DEPLOYMENT, kinds.STATEFUL_SET))
    world.deploy(CANCELED).delete(gone)
    replace(world, hidden)
    listing = world.list

    def without_stateful_sets(query):
        if query.kind == kinds.STATEFUL_SET:
            raise ClusterError("forbidden", 403, Refusal.NO_RIGHT)
        return listing(query)

    with monkeypatch.context() as patched:
        patched.setattr(world, "list", without_stateful_sets)
        assert list(copies(world.deploy(PAYING)).values()) == ['{"saved-replicas":"2"}']
    assert (world.deploy(PAYING).at(hidden, "spec", "replicas"), copies(world)) == (2, {})


def test_a_manual_machine_is_started_once_its_old_instance_has_ended(world):
    machine = world.add(kinds.VIRTUAL_MACHINE, "acme", "vm", runStrategy="Manual")
    world.put(machine, status={"printableStatus": "Running"})
    world.deploy(CANCELED).put(machine, status={"printableStatus": "Stopping"})
    [failure] = world.carry_out(world.plan(PAYING))
    assert "could not restore VirtualMachine acme/vm" in failure
    world.put(machine, status={"printableStatus": "Stopped"})
    found = world.deploy(PAYING).get(machine)
    assert (found["spec"], found["status"]["printableStatus"]) == ({"runStrategy": "Manual"}, "Running")
    assert found["metadata"]["annotations"] == {}


class SlowGateway:
    """It has one claim's bucket, and never lists every bucket in time."""

    def __init__(self):
        self.is_blocked, self.is_down, self.keys = False, False, 1

    def send(self, method, url, query, seconds, path="/admin/bucket"):
        asked = dict(parse_qsl(query))
        if self.is_down or (method == "GET" and "uid" not in asked):
            raise gateway.GatewayError("the gateway did not answer.")
        if path == "/admin/user":
            return (200, json.dumps({"keys": [{}] * self.keys})) if self.keys else (403, b"")
        if method == "PUT":
            self.is_blocked = asked["enabled"] == "true" if asked else self.is_blocked
            return 200 if asked else 400, b""
        quota = {"enabled": self.is_blocked, "max_size": 1024, "max_objects": 0}
        return 200, json.dumps([{"bucket": "files", "owner": asked["uid"], "bucket_quota": quota}])


@pytest.fixture
def ceph(monkeypatch):
    monkeypatch.setattr(gateway, "_send", (found := SlowGateway()).send)
    for cache in ("_answers", "_writable", "_timed_out"):
        monkeypatch.setattr(gateway, cache, {})
    return found


@pytest.mark.parametrize("then", [PAYING, NONE])
def test_a_payers_bucket_is_unblocked_by_the_first_run_that_the_gateway_answers(world, ceph, then):
    world.add(kinds.BUCKET_CLAIM, "acme", "files", bucketName="files")
    world.deploy(SUSPENDED, **MEASURED)
    ceph.is_down = True
    for _ in range(2):
        [failure] = world.carry_out(world.plan(then, **MEASURED))
        assert (ceph.is_blocked, "could not end the block" in failure) == (True, True)
    ceph.is_down = False
    assert "stopped" in {finding.type for finding in find_drift(world.plan(then, **MEASURED))}
    world.deploy(then, **MEASURED)
    assert (ceph.is_blocked, world.plan(then, **MEASURED).results["acme"].changes) == (False, [])


@pytest.mark.parametrize("fleet", [{"acme": "pro-pool"}, SUSPENDED, NONE])
def test_a_user_is_not_changed_until_all_its_keys_are_listed(world, ceph, fleet):
    ceph.keys, before = 2, (world.at(USER, "spec", "quotas"), world.at(hrq_key("acme"), "spec"))
    [obstacle] = world.plan(fleet, **MEASURED).results["acme"].obstacles
    assert obstacle == (Cause.REVOKES_KEYS, "acme (2 keys, of which Rook would keep 1)")
    world.deploy(fleet, **MEASURED)
    assert (world.at(USER, "spec", "quotas") == before[0], world.at(hrq_key("acme"), "spec") == before[1]) == (
        True,
        False,
    )
    world.put(USER, spec={"keys": [{"accessKeyRef": {"name": name}} for name in ("first", "second")]})
    assert world.deploy(fleet, **MEASURED).at(USER, "spec", "quotas") != before[0]


@pytest.mark.parametrize(("keys", "warns", "is_blocked"), [(0, True, False), (1, False, False), (2, False, True)])
def test_spare_keys_block_a_takeover_and_keys_that_cannot_be_counted_warn(ceph, keys, warns, is_blocked):
    world = World("acme")
    world.put(USER, spec={"store": "my-store", "capabilities": {"user": "*"}})
    ceph.keys = keys
    result = world.plan(PAYING, takeOver=["acme"], **MEASURED).results["acme"]
    assert ("revoke all its keys but one" in str(result.warnings), bool(result.obstacles)) == (warns, is_blocked)
