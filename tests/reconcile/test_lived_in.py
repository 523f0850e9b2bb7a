"""Accidents and neighbours in a cluster where things run."""

from dataclasses import replace

import pytest

from kubedc_quota.cluster.eips import is_public
from kubedc_quota.cluster.subscriptions import organization_key
from kubedc_quota.quota import kinds, names
from kubedc_quota.quota.kinds import ObjectKey
from kubedc_quota.quota.manifests import hrq_key, limit_range_key, project_quota_key
from kubedc_quota.reconcile.result import Action
from kubedc_quota.run import planner
from kubedc_quota.run.fleet import entitle_fleet
from kubedc_quota.run.mode import Mode
from kubedc_quota.sources.annotations import live_roster
from kubedc_quota.sources.live_grants import lend
from tests.memory.world import World
from tests.reconcile.test_lapse import CANCELED, PAYING, SUSPENDED, own, pod
from tests.reports.support import fleet_of, quantities
from tests.support import NOW


@pytest.fixture
def world():
    return World("acme", "acme-dev acme").deploy(PAYING)


def acme(world, fleet=PAYING, changes=None, **settings):
    return world.plan(fleet, changes, **settings).results["acme"]


def texts(result):
    return " ".join(
        [*result.warnings, *(finding.text for finding in result.status.findings if finding.key.kind != kinds.S3_USER)]
    )


def test_only_the_workloads_of_those_with_a_decision_to_make_are_read_in_full():
    names_ = [f"org-{number}" for number in range(20)]
    fleet = {name: {"plan": "dev-pool"} for name in names_}
    world = World(*names_).deploy(fleet)
    for name in names_:
        world.add(kinds.STATEFUL_SET, name, "web", {names.SAVED_REPLICAS: "3"} if name == "org-1" else {}, replicas=1)
    read, listing = set(), world.list
    world.list = lambda query: (query.metadata_only or read.add((query.kind, query.namespace)), listing(query))[1]

    run = world.plan(fleet | {"org-2": CANCELED["acme"]}, {"plans.dev-pool.pods": 999})
    assert {namespace for kind, namespace in read if kind in (kinds.STATEFUL_SET, kinds.POD)} == {"org-1", "org-2"}
    assert [result.name for result in run if result.doing(Action.RESTORE, Action.STOP)] == ["org-1", "org-2"]


def test_a_stopped_set_is_found_among_any_number_of_revisions(world):
    for number in range(120):
        world.put(
            world.add(kinds.REPLICA_SET, "acme", f"old-{number}", replicas=0),
            metadata={"labels": {"pod-template-hash": "a"}},
        )
    world.put(
        orphan := world.add(kinds.REPLICA_SET, "acme", "orphan", replicas=2),
        metadata={"labels": {"pod-template-hash": "a"}},
    )
    world.deploy(CANCELED).carry_out(world.plan(PAYING), {Action.WRITE})  # The run is killed here.
    assert world.deploy(PAYING).at(orphan, "spec", "replicas") == 2
    assert world.at(orphan, "metadata", "labels") == {"pod-template-hash": "a"}


@pytest.mark.parametrize(("added_keys", "is_found"), [(None, True), ("removed", False)])
def test_unlabelled_replica_sets_are_listed_only_while_an_hrq_lacks_added_keys(world, added_keys, is_found):
    for number in range(120):
        world.add(kinds.REPLICA_SET, "acme", f"bare-{number}", replicas=0)
    world.add(kinds.REPLICA_SET, "acme-dev", "stopped", {names.SAVED_REPLICAS: "2"}, replicas=0)
    world.put(hrq_key("acme"), metadata={"annotations": {names.ADDED_KEYS: added_keys}})
    assert bool(acme(world).doing(Action.RESTORE)) == is_found


def in_rollout(world):
    web = world.add(kinds.DEPLOYMENT, "acme", "web", replicas=3)
    world.put(web, "controller", status={"replicas": 4, "updatedReplicas": 1})
    for name, replicas in (("web-good", 3), ("web-broken", 1)):
        own(world, world.add(kinds.REPLICA_SET, "acme", name, replicas=replicas), kinds.DEPLOYMENT, "web")
        pod(world, f"{name}-1", kinds.REPLICA_SET, name)
    return web


def test_a_deployment_in_mid_rollout_is_evicted_and_not_scaled(world):
    web = in_rollout(world)
    for _ in range(2):
        world.deploy(CANCELED, evictWhenCanceled=True)
    assert (world.at(web, "spec", "replicas"), [key for key in world.objects if key.kind == kinds.POD]) == (3, [])


def test_without_eviction_both_runs_warn_of_the_rollout(world):
    web, off = in_rollout(world), {"evictWhenCanceled": False}
    assert "Deployment acme/web is stopped in mid-rollout" in texts(acme(world, CANCELED, **off))
    assert "kubectl rollout undo" in texts(acme(world.deploy(CANCELED, **off), **off))
    assert world.deploy(PAYING, **off).at(web, "metadata", "annotations") == {}


def test_a_stop_that_a_policy_refuses_is_a_warning_where_the_pods_are_evicted(world):
    db = world.add(kinds.STATEFUL_SET, "acme", "db", replicas=3)
    pod(world, "db-0", kinds.STATEFUL_SET, "db")
    world.refuses = lambda key: key == db
    run = world.plan(CANCELED, mode=Mode.DRIFT, evictWhenCanceled=True)
    assert "StatefulSet acme/db keeps its replicas" in texts(run.results["acme"])
    assert world.carry_out(run) == []
    assert not any(key.kind == kinds.POD for key in world.objects)


def test_a_machine_that_lost_its_pod_is_woken_with_its_instance(world):
    machine = world.add(kinds.VIRTUAL_MACHINE, "acme", "vm", runStrategy="Always")
    world.put(machine, "kubevirt", status={"printableStatus": "Starting", "created": True})
    instance = world.add(kinds.MACHINE_INSTANCE, "acme", "vm")
    world.deploy(SUSPENDED).writes.clear()
    world.deploy(PAYING)
    assert {machine, instance} <= set(world.writes)
    assert [world.at(key, "metadata", "annotations") for key in (machine, instance)] == [{}, {}]


@pytest.mark.parametrize("name", names.PLATFORM_CLAIMS)
def test_the_platforms_claims_are_left_alone_and_a_tenants_is_only_named(world, name):
    for claim in (name, "site"):
        world.add(kinds.BUCKET_CLAIM, "acme-dev", claim, bucketName=claim)
    result = acme(world, SUSPENDED)
    assert (result.doing(Action.BLOCK), "still take uploads: acme-dev/site. " in texts(result)) == ([], True)
    patched = acme(world, SUSPENDED, objectStore={"blockClaims": True}).doing(Action.BLOCK)
    assert [change.key.name for change in patched] == ["site"]


def annotated(world, fault="", **annotations):
    stated = {names.BILLING + key: value for key, value in {"plan-id": "dev-pool", **annotations}.items()}
    world.put(organization_key("acme"), metadata={"annotations": stated})
    fleet = fleet_of(PAYING)
    live = fleet.settings.model_copy(update={"organizations": "cluster"})
    roster = live_roster([world.get(organization_key("acme"))], fleet.source.offers, live)
    return planner.plan(
        replace(entitle_fleet(live, fleet.source, roster, NOW), catalogue_fault=fault), world, Mode.REPORT
    )


def test_a_payer_whose_add_on_has_left_the_catalogue_gets_its_plan(world):
    web = world.add(kinds.DEPLOYMENT, "acme", "web", replicas=3)
    world.deploy(CANCELED)
    assert annotated(world, subscription="actve", addons='[{"addonId":"gone"}]').results["acme"].left_alone
    world.carry_out(run := annotated(world, subscription="active"), {Action.WRITE})
    assert "acme gets its plan, without add-ons or grants" in texts(run.results["acme"])
    world.carry_out(annotated(world))
    assert (world.at(hrq_key("acme"), "spec", "hard", "requests.cpu"), world.at(web, "spec", "replicas")) == (
        "4300m",
        3,
    )


def test_the_last_valid_catalogue_serves_a_payment_and_nothing_else(world):
    assert not any(result.changes for result in annotated(world, "invalid", subscription="canceled"))
    paid = annotated(world.deploy(CANCELED), "invalid", subscription="active").results["acme"]
    assert (bool(paid.doing(Action.WRITE)), "last valid catalogue" in texts(paid)) == (True, True)


@pytest.mark.parametrize(
    ("grants", "cpu", "words"),
    [
        ('[{"cpu":4,"until":"2099-01-01"}]', "8300m", "lends cpu 4 until 2099-01-02"),
        ('[{"cpu":4,"until":"2001-01-01"}]', "4300m", ""),
        ('[{"cpu":4}]', "4300m", "has no until"),
        ("[{", "4300m", "It is ignored"),
    ],
)
def test_a_live_grant_counts_until_its_end(grants, cpu, words):
    fleet = fleet_of(PAYING)
    organization = {"metadata": {"name": "acme", "namespace": "acme", "annotations": {names.GRANTS: grants}}}
    lend(fleet.roster, [organization], fleet.catalogue, fleet.settings, NOW)
    fleet = entitle_fleet(fleet.settings, fleet.source, fleet.roster, NOW)
    said = " ".join(map(str, fleet.roster.warnings))
    assert (str(fleet.entitlements["acme"].hard["requests.cpu"]), words in said, bool(said)) == (cpu, True, bool(words))


def test_a_project_whose_organization_is_gone_is_named(world):
    for key in [key for key in world.objects if key.namespace in ("acme", "acme-dev") or key.name == "acme"]:
        if key.kind != kinds.S3_USER:
            world.delete(key)
    world.add_namespace("other")
    [warning] = world.plan({"other": PAYING["acme"]}).results[""].warnings
    assert warning.startswith("acme-dev is unlimited: it was a project of acme")


def test_pods_that_got_in_before_the_quota_are_a_fault_only_in_a_namespace_that_is_younger(world):
    world.used = {"acme-dev": {"requests.cpu": "56"}}
    world.settle()
    assert texts(acme(world)) == ""
    world.put(hrq_key("acme"), metadata={"creationTimestamp": "2026-01-01T00:00:00Z"})
    world.put(ObjectKey(kinds.NAMESPACE, "", "acme-dev"), metadata={"creationTimestamp": "2026-02-01T00:00:00Z"})
    [fault] = acme(world).status.faults
    assert fault.text.startswith("It uses requests.cpu 56 of 4300m: pods got into acme-dev before")


def test_what_else_limits_a_namespace_is_named_only_where_it_gets_in_the_way(world):
    world.put(ObjectKey(kinds.LIMIT_RANGE, "acme-dev", "same"), spec=world.at(limit_range_key("acme"), "spec"))
    world.put(ObjectKey(kinds.RESOURCE_QUOTA, "acme-dev", "team"), spec={"hard": {"pods": "2"}})
    assert texts(acme(world)) == ""
    world.put(
        ObjectKey(kinds.LIMIT_RANGE, "acme-dev", "own"),
        spec={"limits": [{"type": "Container", "default": {"cpu": "50m"}}]},
    )
    world.used = {"acme-dev": {"pods": "2"}}
    world.settle()
    said = texts(result := acme(world))
    assert "LimitRange acme-dev/own is not the plan's, and has another Container default cpu. So defaults vary" in said
    assert ("ResourceQuota acme-dev/team is not the plan's, and is full" in said, result.status.faults) == (True, [])


def test_a_project_quota_with_scopes_is_not_enforced_and_no_repair_is_promised(world):
    fleet = {"acme": {"plan": "dev-pool", "projects": {"dev": quantities({"pods": "5"})}}}
    world.put(project_quota_key("acme-dev"), spec={"hard": {"pods": "5"}, "scopes": ["BestEffort"]})
    result = acme(world.deploy(fleet, takeOver=["acme"]), fleet)
    assert (result.changes, "has scopes" in result.status.faults[0].text) == ([], True)


def test_a_plan_can_set_a_default_for_ephemeral_storage_and_with_no_subscriber_is_only_warned_without(world):
    capped = {"plans.dev-pool.extraQuota": {"limits.ephemeral-storage": "5Gi"}}
    assert "defaultEphemeralStorage: is not set" in str(fleet_of({}, capped).warnings[0])
    capped["plans.dev-pool.limitRange.defaultEphemeralStorage"] = "1Gi"
    assert fleet_of(PAYING, capped).warnings == []
    container = world.deploy(PAYING, capped).at(limit_range_key("acme"), "spec", "limits")[0]
    assert [container[bound]["ephemeral-storage"] for bound in ("default", "defaultRequest")] == ["1Gi", "1Gi"]


def test_a_pod_whose_own_resources_are_below_the_container_defaults_does_not_fit():
    world = World("acme").deploy({"acme": {"plan": "pro-pool"}}, {"plans.pro-pool.limitRange.defaultCPU": "250m"})
    world.put(pod(world, "whole"), spec={"resources": {"limits": {"cpu": "300m"}}})
    [short] = [shortfall for shortfall in acme(world).shortfalls if shortfall.blocking]
    assert (short.limit, str(short.used)) == ("defaultCPU", "300m")


@pytest.mark.parametrize(
    ("spec", "counts"),
    [
        ({}, True),
        ({"externalNetworkType": ""}, True),
        ({"externalNetworkType": "cloud"}, False),
        ({"childRef": "a"}, False),
    ],
)
def test_an_address_with_no_type_counts(spec, counts):
    assert is_public({"metadata": {}, "spec": spec}) is counts
