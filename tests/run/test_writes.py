import pytest

from kubedc_quota.cluster.queries import ORGANIZATIONS
from kubedc_quota.quota import kinds, names
from kubedc_quota.quota.manifests import hrq_key, limit_range_key, s3_user_key
from kubedc_quota.reconcile.result import Action
from kubedc_quota.run import planner
from kubedc_quota.run.fleet import Sources
from kubedc_quota.run.mode import Mode
from kubedc_quota.sources.stack import Stack
from tests.memory.world import World
from tests.support import NOW, ROOT, catalogue_with, settings_with

CANCELED = {"plan": "dev-pool", "subscription": "canceled"}
LIVE = settings_with(organizations="cluster")
NONE = {"plan": None, "subscription": "none"}


def test_only_the_tree_says_whose_a_namespace_is():
    tree = ["acme", "anything acme", "deep anything acme", "acme-corp", "nested acme", "n-dev nested acme"]
    world = World(*tree).deploy({"nested": "dev-pool"})
    for lineage in tree:
        world.add(kinds.DEPLOYMENT, lineage.split()[0], "web", replicas=3)
    stops = [change for result in world.plan({"acme": CANCELED}) for change in result.doing(Action.STOP)]
    assert [change.key.namespace for change in stops] == ["acme", "anything", "deep"]


def test_no_subscription_removes_only_our_quota_or_one_we_were_told_to_take_over():
    world = World("ours", "theirs", "taken", "paying").deploy({"ours": "dev-pool", "paying": "dev-pool"})
    for name in ("theirs", "taken"):
        world.put(hrq_key(name), metadata={"labels": {names.OWNER: "them"}}, spec={"hard": {"pods": "1"}})
    world.deploy({"ours": NONE, "theirs": NONE, "taken": NONE, "paying": "dev-pool"}, takeOver=["taken"])
    assert {key.namespace for key in world.objects if key.kind == kinds.HRQ} == {"theirs", "paying"}
    assert world.at(s3_user_key("ours", settings_with()), "spec") == {"store": "my-store", "quotas": {}}


def test_a_workload_scaled_during_the_run_has_its_latest_count_saved():
    world = World("acme")
    web = world.add(kinds.DEPLOYMENT, "acme", "web", replicas=3)
    run = world.plan({"acme": CANCELED})
    world.put(web, spec={"replicas": 5})
    assert world.carry_out(run) == []
    assert world.at(web, "metadata", "annotations") == {names.SAVED_REPLICAS: "5"}
    assert world.at(web, "spec", "replicas") == 0


def annotate(world, plan="dev-pool", **values):
    annotations = {f"billing.kube-dc.com/{key.replace('_', '-')}": value for key, value in values.items()}
    world.add(kinds.ORGANIZATION, "acme", "acme", {names.PLAN_ID: plan, **annotations})


def live_run(world, **settings):
    live = LIVE.model_validate({"organizations": "cluster", **settings}) if settings else LIVE
    sources = Sources(Stack("test", ROOT, live), catalogue_with(), None)
    return planner.plan(sources.fleet(world.list(ORGANIZATIONS), NOW), world, Mode.REPORT)


@pytest.mark.parametrize("plan", ["dev-pool", "retired"])
@pytest.mark.parametrize(
    "lapse",
    [
        {"subscription": "trialing", "ends_at": "2026-02-05"},
        {"subscription": "canceling", "ends_at": "2026-02-05"},
        {"subscription": "suspended", "suspended_at": "2026-02-05"},
        {"subscription": " canceled "},
    ],
)
def test_whatever_cancels_a_live_organization_stops_it(lapse, plan):
    world = World("acme")
    web = world.add(kinds.DEPLOYMENT, "acme", "web", replicas=3)
    annotate(world, plan, **lapse)
    assert world.carry_out(live_run(world)) == []
    assert (world.at(web, "spec", "replicas"), world.at(hrq_key("acme"), "spec", "hard", "pods")) == (0, "0")


def test_a_live_hold_blocks_bucket_claims():
    world = World("acme")
    claim = world.add(kinds.BUCKET_CLAIM, "acme", "files", bucketName="files")
    annotate(world, subscription="active", hold="abuse")
    assert world.carry_out(live_run(world, objectStore={"blockClaims": True})) == []
    assert world.at(claim, "spec", "additionalConfig", "maxSize") == "0"


def test_an_organization_that_pays_during_the_run_is_not_stopped_and_the_run_says_so():
    world = World("acme")
    web = world.add(kinds.DEPLOYMENT, "acme", "web", replicas=3)
    annotate(world, subscription="canceled")
    run = live_run(world)
    annotate(world, subscription="active")
    assert (
        "acme: did not stop Deployment acme/web (replicas 3 -> 0): it became active during the run."
        in world.carry_out(run)
    )
    assert (world.at(web, "spec", "replicas"), world.at(hrq_key("acme"))) == (3, None)


@pytest.mark.parametrize("then", ["active", "suspended", "none"])
def test_under_a_hold_a_canceled_organization_stays_canceled_until_the_hold_is_lifted(then):
    world = World("acme")
    web = world.add(kinds.DEPLOYMENT, "acme", "web", replicas=3)

    def deploy(**values):
        annotate(world, **values)
        assert world.carry_out(live_run(world)) == []
        return world.at(hrq_key("acme"), "spec", "hard", "pods"), world.at(web, "spec", "replicas")

    assert deploy(subscription="canceled", hold="abuse") == deploy(subscription=then) == ("0", 0)
    assert deploy(subscription="active", hold=None) == ("100", 3)


def test_the_quota_is_raised_and_awaited_before_a_workload_comes_back():
    world, seen = World("acme"), []
    web = world.add(kinds.DEPLOYMENT, "acme", "web", replicas=3)
    run = world.deploy({"acme": CANCELED}).plan({"acme": "dev-pool"})

    def look():
        seen.append((world.at(hrq_key("acme"), "spec", "hard", "pods"), world.at(web, "spec", "replicas")))

    world.carry_out(run, await_quota=look)
    assert (seen, world.at(web, "spec", "replicas")) == ([("100", 0)], 3)


def test_the_limit_range_stays_while_its_hrq_cannot_be_removed():
    world = World("acme").deploy({"acme": "dev-pool"})
    world.refuses = lambda key: key.kind == kinds.HRQ
    failure, *called_off = world.carry_out(world.plan({"acme": NONE}))
    assert "acme: did not remove LimitRange acme/default-resource-limits: its HRQ stays." in called_off
    assert failure.startswith("acme: could not remove HierarchicalResourceQuota acme/plan-quota")
    assert limit_range_key("acme") in world.objects
