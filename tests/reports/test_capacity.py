from fractions import Fraction

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from kubedc_quota.cluster.nodes import Node, node_of
from kubedc_quota.reports.capacity import assess_capacity
from kubedc_quota.reports.capacity_text import render
from tests.reports.support import fleet_of, quantities, shown

FLEET = fleet_of(
    {
        "acme": "pro-pool",
        "late": {"plan": "scale-pool", "subscription": "suspended"},
        "internal": {"plan": None, "subscription": "none"},
    }
)


def node(unavailable=None, **allocatable):
    return Node("node", quantities(allocatable), unavailable)


def test_only_paying_organizations_and_usable_nodes_count(capsys):
    lines = shown(render(assess_capacity(FLEET, [node(cpu="32", memory="48Gi"), node("cordoned", cpu="99")])), capsys)
    assert {
        "requests.cpu 8.3 32 0.26x",
        "requests.storage 160Gi unknown",
        "dev-pool 2 requests.memory",
        "pro-pool 0 requests.memory",
        "Nodes left out: node (cordoned).",
        "Not counted, as their quota is unlimited or unreadable: internal.",
    } <= set(lines)


def test_with_no_nodes_the_room_is_unknown_and_not_zero():
    assert assess_capacity(FLEET, []).as_json()["room"]["dev-pool"] == {"more": None, "limitedBy": None}


def test_with_every_node_cordoned_nothing_fits():
    assert assess_capacity(FLEET, [node("cordoned", cpu="32")]).room["dev-pool"] == (0, "requests.cpu")


def test_gpus_limit_only_the_plans_that_grant_them():
    keys = {
        "shares": "requests.nvidia.com/gpu",
        "memoryMiB": "requests.nvidia.com/gpumem",
        "corePercent": "requests.nvidia.com/gpucores",
    }
    fleet = fleet_of({"acme": "pro-pool"}, {"plans.pro-pool.gpu": {"a100": {"shares": 2}}}, gpuProfiles={"a100": keys})
    room = assess_capacity(fleet, [node(cpu="100", **{"nvidia.com/gpu": "5"})]).room
    assert (room["pro-pool"], room["dev-pool"]) == ((1, "requests.nvidia.com/gpu"), (21, "requests.cpu"))


@settings(max_examples=50)
@given(millicores=st.integers(1, 10**7), tenths=st.integers(1, 50))
def test_the_reported_number_of_subscribers_fits_and_one_more_does_not(millicores, tenths):
    more = assess_capacity(FLEET, [node(cpu=f"{millicores}m")], Fraction(tenths, 10)).room["dev-pool"].more
    assert more == 0 or (8300 + more * 4300) * 10 <= millicores * tenths
    assert (8300 + (more + 1) * 4300) * 10 > millicores * tenths


@pytest.mark.parametrize(
    ("manifest", "reason"),
    [
        ({"spec": {"unschedulable": True}}, "cordoned"),
        ({"status": {"conditions": [{"type": "Ready", "status": "Unknown"}]}}, "not ready"),
        ({"spec": {"taints": [{"key": "control-plane", "effect": "NoSchedule"}]}}, "tainted control-plane"),
        ({"spec": {"taints": [{"key": "spot", "effect": "PreferNoSchedule"}]}}, None),
        ({"spec": {"taints": [{"key": "node.kubernetes.io/disk-pressure", "effect": "NoSchedule"}]}}, None),
    ],
)
def test_a_node_that_takes_no_tenants_pods_says_why(manifest, reason):
    assert node_of({"metadata": {"name": "one"}, **manifest}).unavailable == reason
