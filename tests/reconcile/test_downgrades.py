from datetime import timedelta
from unittest import mock

import pytest

from kubedc_quota.quota import kinds, names
from kubedc_quota.quota.grants import Grant
from kubedc_quota.quota.manifests import hrq_key, limit_range_key, project_quota_key
from kubedc_quota.reconcile.result import Cause
from tests.memory.world import World
from tests.reports.support import quantities
from tests.support import NOW

DEFAULTED = "LimitRanger plugin set: cpu, memory request for container app; cpu, memory limit for container app"
STAYS = ". What runs stays, and no more is admitted."
PROJECT_QUOTA = project_quota_key("acme-dev")


def world_on(entry, used=None, changes=None):
    world = World("acme", "acme-dev acme")
    world.used = dict.fromkeys(("acme", "acme-dev"), used or {})
    return world.deploy({"acme": entry}, changes) if entry else world


def containers(**resources):
    return [{"name": "app", "resources": resources}]


def add_pod(world, name="web", note="", **resources):
    world.add(kinds.POD, "acme-dev", name, {"kubernetes.io/limit-ranger": note}, containers=containers(**resources))


def with_project(**hard):
    return {"plan": "pro-pool", "projects": {"dev": quantities(hard)}}


def verdict(world, entry, changes=None, **settings):
    """Whether it is refused or warned, and why."""
    result = world.plan({"acme": entry}, changes, **settings).results["acme"]
    if result.obstacles:
        ((cause, subject),) = result.obstacles
        assert (cause, result.changes) == (Cause.BELOW_USAGE, [])
        return "refused: " + subject.removeprefix("acme would be below its usage: ")
    assert result.changes
    return "".join(
        warning.replace("acme would be below its usage", "warned").removesuffix(STAYS) for warning in result.warnings
    )


def test_a_downgrade_below_usage_is_refused_from_files_and_warns_when_live_or_allowed():
    world = world_on("pro-pool", {"requests.cpu": "6"})
    assert verdict(world, "dev-pool") == "refused: requests.cpu 4300m, but 6 is in use"
    assert verdict(world, "dev-pool", live=True) == "warned: requests.cpu 4300m, but 6 is in use"
    assert verdict(world, "dev-pool", allowBelowUsage=["acme"]) == "warned: requests.cpu 4300m, but 6 is in use"


def test_a_downgrade_that_just_fits_says_nothing():
    assert verdict(world_on("pro-pool", {"requests.cpu": "4300m"}), "dev-pool") == ""


def test_dropping_an_addon_or_shrinking_the_plan_is_a_downgrade_too():
    world = world_on({"plan": "pro-pool", "addons": {"turbo-x1": 1}}, {"requests.cpu": "9"})
    assert verdict(world, "pro-pool") == "refused: requests.cpu 8300m, but 9 is in use"
    world = world_on("pro-pool", {"pods": "51"})
    assert verdict(world, "pro-pool", {"plans.pro-pool.pods": 50}) == "refused: pods 50, but 51 is in use"


def test_an_upgrade_whose_defaults_cost_more_warns_and_is_never_refused():
    world = world_on("pro-pool", {"requests.cpu": "7500m", "limits.cpu": "15", "pods": "30"})
    amounts = {"requests": {"cpu": "250m", "memory": "256Mi"}, "limits": {"cpu": "500m", "memory": "512Mi"}}
    for number in range(30):
        add_pod(world, f"web-{number}", DEFAULTED, **amounts)
    assert verdict(world, "scale-pool") == "warned: limits.cpu 24450m, but 30 is needed once its pods are replaced"


def test_an_upgrade_with_a_stricter_minimum_is_not_refused():
    add_pod(world := world_on("pro-pool"), requests={"memory": "8Mi"})
    assert verdict(world, "scale-pool") == "warned: minMemory 16Mi, but container app of Pod acme-dev/web has 8Mi"


def test_whoever_is_over_quota_can_buy_more():
    world = world_on("dev-pool", {"requests.cpu": "20"})
    assert verdict(world, {"plan": "dev-pool", "addons": {"turbo-x1": 1}}) == ""


def test_suspension_is_no_downgrade_but_a_move_while_suspended_is():
    world = world_on("pro-pool", {"requests.cpu": "3"})
    world.add(kinds.CLAIM, "acme-dev", "data", resources={"requests": {"storage": "100Gi"}})
    suspended = {"plan": "pro-pool", "subscription": "canceled"}
    refusal = "refused: maxPVCStorage 60Gi, but PersistentVolumeClaim acme-dev/data is 100Gi"
    assert verdict(world, {**suspended, "plan": "dev-pool"}) == refusal
    world.carry_out(world.plan({"acme": suspended}))
    world.settle()
    assert verdict(world, {**suspended, "plan": "dev-pool"}) == refusal
    assert verdict(world, "dev-pool") == refusal
    assert verdict(world, "pro-pool") == ""


def test_a_return_to_the_same_plan_is_never_refused():
    world = world_on({"plan": "dev-pool", "subscription": "canceled"}, {"requests.cpu": "6"})
    assert verdict(world, "dev-pool") == "warned: requests.cpu 4300m, but 6 is in use"


def test_a_pod_above_the_new_maximum_is_refused():
    add_pod(world := world_on("pro-pool"), limits={"cpu": "3"})
    assert verdict(world, "dev-pool") == "refused: maxCPU 2, but container app of Pod acme-dev/web has 3"


def test_a_request_with_no_limit_must_fit_the_new_default():
    note = "LimitRanger plugin set: cpu limit for container app"
    add_pod(world := world_on("scale-pool"), note=note, requests={"cpu": "800m"}, limits={"cpu": "1"})
    assert verdict(world, "pro-pool") == (
        "refused: defaultCPU 500m, but container app of Pod acme-dev/web, which sets no limit, has 800m"
    )


@pytest.mark.parametrize(
    ("suspend", "expected"),
    [(False, "refused: maxCPU 2, but container app of CronJob acme-dev/report has 3"), (True, "")],
)
def test_a_cron_job_that_will_run_is_judged_by_its_template(suspend, expected):
    template = {"spec": {"template": {"spec": {"containers": containers(limits={"cpu": "3"})}}}}
    (world := world_on("pro-pool")).add(kinds.CRON_JOB, "acme-dev", "report", suspend=suspend, jobTemplate=template)
    assert verdict(world, "dev-pool") == expected


def test_a_project_quota_lowered_below_usage_is_refused_from_files():
    world = world_on(with_project(cpu="4"), {"cpu": "3"})
    assert verdict(world, with_project(cpu="1")) == "refused: projects.dev.cpu 1, but 3 is in use"


@pytest.mark.parametrize("before", ["pro-pool", with_project(secrets="9")])
def test_a_projects_first_limit_below_usage_warns(before):
    world = world_on(before, {"pods": "3"})
    assert verdict(world, with_project(pods="1", secrets="9")) == "warned: projects.dev.pods 1, but 3 is in use"


def test_a_limit_that_the_plan_gains_warns_where_it_is_below_usage():
    world = world_on("pro-pool", changes={"plans.pro-pool.pods": None})
    for number in range(3):
        add_pod(world, f"web-{number}")
    assert verdict(world, "pro-pool", {"plans.pro-pool.pods": 2}) == "warned: pods 2, but 3 is in use"


def test_a_first_quota_below_usage_warns_so_that_nobody_stays_unlimited():
    world = world_on(None)
    for number in range(3):
        add_pod(world, f"web-{number}", limits={"cpu": "2"})
    assert verdict(world, "dev-pool") == "warned: requests.cpu 4300m, but 6 is in use"


def test_unknown_usage_warns():
    del (world := world_on("pro-pool")).objects[hrq_key("acme")]["status"]
    assert verdict(world, "dev-pool") == (
        "acme may not fit its new limits: the usage is unknown for "
        "limits.cpu, limits.memory, pods, requests.cpu, requests.memory, requests.storage."
    )


@pytest.mark.parametrize("cpu", ["16", None])
@pytest.mark.parametrize(
    "metadata",
    [
        {},
        {"labels": {names.PLAN_ID: "scale-pool"}},
        {"labels": {names.PLAN_ID: "no-such-plan"}},
        {"labels": {names.PLAN_ID: None}},
        {"annotations": {names.ADDONS: '[{"addonId":"turbo-x2","quantity":9}]'}},
        {"annotations": {names.ADDONS: "[{"}},
    ],
)
def test_undoing_a_hand_edit_is_never_refused_or_a_tenant_could_block_every_run(metadata, cpu):
    world = world_on("dev-pool", {"requests.cpu": "9"})
    world.put(hrq_key("acme"), metadata=metadata, spec={"hard": {"requests.cpu": cpu}})
    assert verdict(world, "dev-pool") == "warned: requests.cpu 4300m, but 9 is in use"


def test_putting_back_a_deleted_limit_range_or_a_project_limit_is_never_refused():
    world = world_on(with_project(pods="1", secrets="9"), {"pods": "3"})
    add_pod(world, limits={"cpu": "5"})
    world.delete(limit_range_key("acme"))
    world.put(PROJECT_QUOTA, spec={"hard": {"pods": None}})
    assert verdict(world, with_project(pods="1", secrets="9")) == (
        "warned: projects.dev.pods 1, but 3 is in use; maxCPU 4, but container app of Pod acme-dev/web has 5"
    )


def test_a_limit_that_a_backup_tool_holds_with_us_is_still_ours_to_lower():
    world = world_on("pro-pool", {"pods": "51"})
    world.apply(hrq_key("acme"), world.objects[hrq_key("acme")], manager="velero")
    assert verdict(world, "pro-pool", {"plans.pro-pool.pods": 50}) == "refused: pods 50, but 51 is in use"


def test_a_hand_edit_or_a_restored_backup_does_not_hide_a_real_downgrade():
    world = world_on("pro-pool", {"requests.cpu": "6"})
    backup = dict(world.objects[hrq_key("acme")])
    world.put(hrq_key("acme"), spec={"hard": {"requests.cpu": "1"}})
    assert verdict(world, "dev-pool") == "refused: requests.cpu 4300m, but 6 is in use"
    world.delete(hrq_key("acme"))
    world.put(hrq_key("acme"), "velero", **backup)
    assert verdict(world, "dev-pool") == "refused: requests.cpu 4300m, but 6 is in use"


def lent(until, cpu=4, plan="pro-pool"):
    return {"plan": plan, "grants": (Grant.model_validate({"cpu": cpu, "until": until}),)}


def verdict_next_week(world, entry, changes=None):
    with mock.patch("tests.reports.support.NOW", NOW + timedelta(days=7)):
        return verdict(world, entry, changes)


@pytest.mark.parametrize("entry", [lent("2026-03-06"), "pro-pool"], ids=["kept", "deleted"])
def test_the_end_of_a_grant_only_warns(entry):
    world = world_on(lent("2026-03-06"), {"requests.cpu": "11"})
    assert verdict_next_week(world, entry) == "warned: requests.cpu 8300m, but 11 is in use"
    larger = {"plans.pro-pool.requests.cpu": "9"}
    assert verdict_next_week(world, entry, larger) == "warned: requests.cpu 9300m, but 11 is in use"


def test_a_tenant_cannot_keep_a_grant_by_removing_its_note():
    world = world_on(lent("2026-03-06"), {"requests.cpu": "11"})
    del world.objects[hrq_key("acme")]["metadata"]["annotations"]
    assert verdict_next_week(world, lent("2026-03-06")).startswith("warned")


def test_a_grant_is_ended_early_by_its_date_and_not_by_deleting_it():
    world = world_on(lent("2026-12-31"), {"requests.cpu": "11"})
    assert verdict(world, lent("2026-03-01")).startswith("warned")
    assert verdict(world, "pro-pool").startswith("refused")


def test_an_ended_grant_excuses_no_downgrade():
    world = world_on(lent("2026-03-06"), {"requests.cpu": "7"})
    assert verdict_next_week(world, lent("2026-03-06", plan="dev-pool")).startswith("refused")
    world = world_on(lent("2026-03-01"), {"requests.cpu": "8"})
    assert verdict(world, lent("2026-03-01"), {"plans.pro-pool.requests.cpu": "7"}).startswith("refused")


def test_an_extra_key_is_guarded_once_it_is_counted():
    def ports(count):
        return {"plans.pro-pool.extraQuota": {"services.nodeports": count}}

    world = world_on("pro-pool", {"services.nodeports": "3"}, ports(5))
    assert verdict(world, "pro-pool", ports(2)) == "refused: services.nodeports 2, but 3 is in use"
    assert not verdict(world_on("dev-pool"), "pro-pool", ports(2)).startswith("refused")
