from dataclasses import replace

import pytest

from kubedc_quota.errors import InvalidInputError
from kubedc_quota.quota import names
from kubedc_quota.quota.manifests import hrq_key
from kubedc_quota.quota.organization import Next
from kubedc_quota.run.enforcement import is_lagging, reasons, status_text
from tests.memory.world import World
from tests.reports.support import fleet_of, quantities
from tests.support import catalogue_with

HRQ = hrq_key("acme")
CLAIMS = "count/objectbucketclaims.objectbucket.io"
WEBHOOK = {"eipWebhook": {"enabled": True}}
NO_CLAIMS = {"plans.pro-pool.extraQuota": {CLAIMS: 0}}
GPUS = {"plans.pro-pool.gpu": {"v100": {"shares": 1, "memoryMiB": 8000}}}
PRO, SUSPENDED = {"acme": "pro-pool"}, {"acme": {"plan": "pro-pool", "subscription": "suspended"}}


def acme(world, organizations, changes=None, **settings):
    return world.plan(organizations, changes, **settings).results["acme"]


@pytest.mark.parametrize("state", ["suspended", "canceled"])
def test_a_lapse_admits_no_address_or_claim_until_payment(state):
    world = World("acme").deploy({"acme": {"plan": "pro-pool", "subscription": state}})
    assert [world.at(HRQ, "spec", "hard", key) for key in ("count/eips.kube-dc.com", CLAIMS)] == ["0", "0"]
    assert "count/eips.kube-dc.com" not in world.deploy(PRO).at(HRQ, "spec", "hard")


@pytest.mark.parametrize(
    ("organizations", "changes", "settings", "expected"),
    [
        (PRO, None, {}, "partly enforced (not public IPs or bucket claims)"),
        (PRO, None, WEBHOOK, "partly enforced (not bucket claims)"),
        (PRO, NO_CLAIMS, {}, "partly enforced (not public IPs)"),
        (PRO, NO_CLAIMS, WEBHOOK, "enforced"),
        (PRO, None, {**WEBHOOK, "objectStore": {"enabled": False}}, "enforced"),
        ({"acme": {"plan": "pro-pool", "overrides": {"publicIps": None}}}, NO_CLAIMS, {}, "enforced"),
        (SUSPENDED, None, {}, "enforced"),
        (
            PRO,
            NO_CLAIMS | GPUS,
            {**WEBHOOK, "gpuProfiles": {"v100": {"shares": "requests.nvidia.com/gpu"}}},
            "partly enforced (not gpu.v100.memoryMiB)",
        ),
    ],
)
def test_what_is_only_published_is_named_and_is_no_fault(organizations, changes, settings, expected):
    result = acme(World("acme").deploy(organizations, changes, **settings), organizations, changes, **settings)
    assert status_text(result).removesuffix(", S3 user pending") == expected
    assert (reasons(result), is_lagging(result)) == ("", False)


def test_the_claims_that_a_lapse_cannot_block_are_named():
    world = World("acme").deploy(SUSPENDED)
    world.put(HRQ, status={"used": {CLAIMS: "1"}})
    assert acme(world, SUSPENDED).status.only_published == ("bucketClaims",)
    assert acme(world, SUSPENDED, objectStore={"blockClaims": True}).status.only_published == ()


@pytest.mark.parametrize(
    ("entry", "changes", "message"),
    [
        ({}, GPUS, "plans.pro-pool.gpu.v100 sells GPUs that nothing limits. Add v100 to the setting gpuProfiles."),
        ({"addons": {"turbo-x1": 1}}, {"addons.turbo-x1.gpu": {"a100": {"shares": 1}}}, "addons.turbo-x1.gpu.a100"),
        ({}, {"plans.pro-pool.extraQuota": {"limits.ephemeral-storage": "5Gi"}}, ".defaultEphemeralStorage is not"),
        ({"overrides": quantities({"ephemeral-storage": "5Gi"})}, None, ".defaultRequestEphemeralStorage is not"),
        ({"plan": "dev-pool", "next": Next.model_validate({"at": "2030-01-01", "plan": "pro-pool"})}, GPUS, "v100"),
    ],
)
def test_a_subscribed_quota_that_would_limit_nothing_is_one_error_in_files(entry, changes, message):
    with pytest.raises(InvalidInputError) as caught:
        fleet_of({name: {"plan": "pro-pool", **entry} for name in ("acme", "beta")}, changes)
    [problem] = map(str, caught.value.problems)
    assert problem.startswith("organizations.yaml")
    assert message in problem
    assert problem.endswith("The same goes for beta.")


def test_gpus_that_nobody_has_bought_are_no_error():
    assert fleet_of({"acme": "dev-pool"}, GPUS).warnings == []


def test_with_live_annotations_a_payer_gets_its_plan_and_is_not_called_enforced():
    world, fleet = World("acme", "beta").deploy(SUSPENDED, live=True), {**PRO, "beta": "dev-pool"}
    run = world.deploy(fleet, GPUS, live=True).plan(fleet, GPUS, live=True)
    assert world.at(HRQ, "spec", "hard", "pods") == "200"
    assert status_text(run.results["acme"]).startswith("not enforced: plans.pro-pool.gpu.v100 sells GPUs")
    assert (is_lagging(run.results["acme"]), reasons(run.results["beta"])) == (False, "")


def test_a_public_ip_limit_above_the_annotated_plans_is_named():
    fleet = fleet_of({"acme": "scale-pool", "beta": "scale-pool", "free": "scale-pool"})
    annotations = {"acme": {names.PLAN_ID: "dev-pool"}, "beta": {names.PLAN_ID: "scale-pool"}}
    [warning] = map(str, replace(fleet, annotations=annotations).warnings)
    assert "acme: has a public-IP limit of 3, but Kube-DC gives no address beyond 1 while" in warning


def test_with_no_cluster_a_public_ip_limit_above_its_own_plans_is_named():
    fleet = fleet_of({"acme": {"plan": "dev-pool", "overrides": quantities({"publicIps": "4"})}, "beta": "dev-pool"})
    [warning] = map(str, fleet.withheld_addresses(assume_annotated=True))
    assert "acme: has a public-IP limit of 4, but Kube-DC gives no address beyond 1 if" in warning


@pytest.mark.parametrize(("field", "value"), [("servicesLB", None), ("burstRatio", {"cpu": 4, "memory": 1})])
def test_what_makes_kube_dc_refuse_the_catalogue_is_named(field, value):
    [warning] = map(str, catalogue_with({f"plans.pro-pool.{field}": value}).warnings)
    assert f"plans.pro-pool.{field}" in warning
    assert "Kube-DC's controller refuses the whole catalogue" in warning
