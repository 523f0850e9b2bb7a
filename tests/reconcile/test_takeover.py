"""Taking objects over from Kube-DC's controller lifts no limit."""

import pytest

from kubedc_quota.quota import kinds, names
from kubedc_quota.quota.kinds import ObjectKey
from kubedc_quota.quota.manifests import hrq_key
from tests.memory.world import World

HRQ, USER = hrq_key("acme"), ObjectKey(kinds.S3_USER, "rook-ceph", "acme")
GPU = "v100.deviceclass.resource.k8s.io/devices"


def fleet(state="active"):
    return {"acme": {"plan": "dev-pool", "subscription": state}}


def limits(world):
    return world.at(HRQ, "spec", "hard", GPU), world.at(USER, "spec", "quotas", "maxBuckets")


@pytest.fixture
def world():
    world, metadata = World("acme"), {"labels": {names.AUTO_MANAGED: "true"}}
    world.put(HRQ, "kube-dc", metadata=metadata, spec={"hard": {"pods": "100", GPU: "2"}})
    world.put(
        USER, "kube-dc", metadata=metadata, spec={"store": "my-store", "quotas": {"maxSize": "20Gi", "maxBuckets": 5}}
    )
    return world


@pytest.mark.parametrize("first", ["active", "suspended"])
def test_limits_that_the_plan_does_not_name_outlast_the_move_and_a_suspension(world, first):
    world.deploy(fleet(first), takeOver=["acme"])
    for state, expected in (("active", ("2", 5)), ("active", ("2", 5)), ("suspended", ("0", -1)), ("active", ("2", 5))):
        assert limits(world.deploy(fleet(state))) == expected
    result = world.plan(fleet()).results["acme"]
    assert (result.changes, f"keeps {GPU} 2, which it already had" in result.warnings[0]) == ([], True)


def test_what_was_taken_over_with_no_note_is_kept_too(world):
    for key in (HRQ, USER):
        world.apply(key, {"metadata": {"labels": {names.OWNER: "kubedc-quota"}}})
    assert limits(world.deploy(fleet())) == ("2", 5)


def test_the_plan_or_the_operator_can_say_otherwise_and_a_later_addition_is_removed_as_ever(world):
    world.deploy(fleet(), takeOver=["acme"])
    world.put(HRQ, spec={"hard": {GPU: None, "secrets": "1"}})
    assert limits(world.deploy(fleet(), {"plans.dev-pool.maxBuckets": 20})) == (None, 20)
    assert (world.at(HRQ, "spec", "hard", "secrets"), world.at(HRQ, "metadata", "annotations", names.KEPT_LIMITS)) == (
        None,
        None,
    )


@pytest.mark.parametrize("note", ["[", "7", '{"not a key": "1"}', f'{{"{GPU}": "1.5"}}', f'{{"{GPU}": []}}'])
def test_a_note_that_was_tampered_with_lifts_nothing_and_blocks_no_write(world, note):
    world.deploy(fleet(), takeOver=["acme"])
    world.put(HRQ, metadata={"annotations": {names.KEPT_LIMITS: note}})
    assert limits(world.deploy(fleet())) == ("2", 5)
    assert "not a key" not in world.at(HRQ, "spec", "hard")


def test_a_plan_with_no_buckets_does_not_get_the_gateways_unlimited_zero():
    assert limits(World("acme").deploy(fleet(), {"plans.dev-pool.maxBuckets": 0})) == (None, -1)
