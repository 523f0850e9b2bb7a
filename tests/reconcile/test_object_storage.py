import pytest

from kubedc_quota.quota import names
from kubedc_quota.quota.grants import Grant
from kubedc_quota.quota.manifests import hrq_key, s3_user_key
from kubedc_quota.quota.organization import Next
from kubedc_quota.run.guards import refusals
from tests.memory.world import World
from tests.reports.support import fleet_of, impact_of
from tests.support import ENTERPRISE_POOL, settings_with

HRQ, USER = hrq_key("acme"), s3_user_key("acme", settings_with())
BIG = {"plans.big": ENTERPRISE_POOL, "eipQuota.big": 10}
PRO, SUSPENDED = {"acme": "pro-pool"}, {"acme": {"plan": "pro-pool", "subscription": "suspended"}}


def s3_limit(world):
    return world.at(USER, "spec", "quotas", "maxSize")


@pytest.mark.parametrize("before", [PRO, SUSPENDED])
def test_a_move_to_a_plan_with_no_object_storage_is_refused_from_files(before):
    run = World("acme").deploy(before).plan({"acme": "big"}, BIG)
    assert refusals(run) == [
        "The plan has no objectStorage, which would take S3 away: acme (100Gi to 0 on big). "
        "Set objectStorage in that plan, to 0 if that is meant."
    ]
    assert run.results["acme"].changes == []


def test_deleting_the_field_from_a_plan_is_refused_too_and_a_written_zero_passes():
    world = World("acme").deploy(PRO)
    assert "acme (100Gi to 0 on pro-pool)" in refusals(world.plan(PRO, {"plans.pro-pool.objectStorage": None}))[0]
    assert s3_limit(world.deploy(PRO, {"plans.pro-pool.objectStorage": 0})) == "0"


def test_a_grant_on_a_plan_with_no_object_storage_can_be_taken_back():
    lent = {"acme": {"plan": "big", "grants": (Grant.model_validate({"objectStorage": 50}),)}}
    world = World("acme").deploy(lent, BIG)
    assert (s3_limit(world), s3_limit(world.deploy({"acme": "big"}, BIG))) == ("50Gi", "0")


def test_with_live_annotations_the_move_is_made_and_s3_is_kept_also_across_a_lapse():
    world, big = World("acme").deploy(PRO, live=True), {"acme": "big"}
    result = world.deploy(big, BIG, live=True).plan(big, BIG, live=True).results["acme"]
    assert (world.at(HRQ, "spec", "hard", "pods"), s3_limit(world), result.changes) == ("1k", "100Gi", [])
    assert result.warnings == [
        "acme keeps its S3 limit of 100Gi, as plans.big has no objectStorage. Set that, to 0 if it is to have no S3."
    ]
    assert s3_limit(world.deploy({"acme": {"plan": "big", "subscription": "suspended"}}, BIG, live=True)) == "0"
    assert s3_limit(world.deploy(big, BIG, live=True)) == "100Gi"
    world.deploy(big, BIG | {"plans.big": {**ENTERPRISE_POOL, "objectStorage": 200}}, live=True)
    assert (s3_limit(world), world.at(HRQ, "metadata", "annotations", names.KEPT_S3)) == ("200Gi", None)


def test_a_scheduled_move_keeps_s3_and_refuses_no_run():
    moved = {"acme": {"plan": "pro-pool", "next": Next.model_validate({"at": "2026-03-01", "plan": "big"})}}
    world = World("acme").deploy(PRO).deploy(moved, BIG)
    assert (world.at(HRQ, "spec", "hard", "pods"), s3_limit(world)) == ("1k", "100Gi")
    assert refusals(world.plan(moved, BIG)) == []


def test_impact_names_those_who_would_lose_s3_by_a_missing_field():
    impact = impact_of(fleet_of(PRO), fleet_of({"acme": "big", "new": "big"}, BIG))
    assert (impact.without_object_storage, impact.has_findings) == (["acme"], True)
