from datetime import timedelta
from decimal import Decimal

import pytest
from hypothesis import given
from hypothesis import strategies as st

from kubedc_quota.quota.catalogue import Catalogue
from kubedc_quota.quota.entitlement import UnworkableError, entitle
from kubedc_quota.quota.organization import Organization, State
from kubedc_quota.quota.settings import Policy
from kubedc_quota.quota.summary import describe, summarize
from tests.support import ACME_HARD, ENTERPRISE_POOL, NOW, plans_data

HAMI = {
    "gpuProfiles": {
        "v100": {
            "shares": "requests.nvidia.com/gpu",
            "memoryMiB": "requests.nvidia.com/gpumem",
            "corePercent": "requests.nvidia.com/gpucores",
        }
    }
}
GPU_ADDON = {"addons.gpu": {"price": 100, "gpu": {"v100": {"shares": 1, "memoryMiB": 8000, "corePercent": 25}}}}


def entitled(plan="pro-pool", state="active", changes=None, policy=None, now=NOW, **fields):
    catalogue = Catalogue.model_validate(plans_data(changes))
    return entitle(
        Organization("acme", plan, State(state), **fields), catalogue, Policy.model_validate(policy or {}), now
    )


def hard(*arguments, **options):
    return describe(entitled(*arguments, **options))["hard"]


def test_the_guides_worked_example():
    assert describe(entitled(addons={"turbo-x1": 1})) == {
        "plan": "pro-pool",
        "state": "active",
        "hard": ACME_HARD,
        "objectStorage": "100Gi",
        "publicIps": 1,
        "monthlyPrice": {"amount": "58.00", "currency": "EUR"},
        "graceEnds": None,
    }


def test_limits_round_down_and_counts_are_canonical():
    result = hard("big", changes={"plans.big": ENTERPRISE_POOL, "eipQuota.big": 10})
    assert (result["requests.memory"], result["limits.memory"], result["pods"]) == ("131456Mi", "157747Mi", "1k")


def test_burst_is_exact_where_floating_point_is_not():
    assert hard(addons={"turbo-x1": 1}, changes={"plans.pro-pool.burstRatio": "1.15"})["limits.cpu"] == "11845m"


def test_overhead_follows_the_project_limit_and_not_the_projects():
    result = hard(policy={"organizationProjectsLimit": 10}, projects={"dev": {}})
    assert (result["requests.cpu"], result["requests.memory"], result["requests.storage"]) == ("9", "25856Mi", "160Gi")


@given(
    millicores=st.integers(1, 10**6),
    mebibytes=st.integers(1, 10**7),
    percent=st.integers(1, 1000),
    addons=st.integers(0, 50),
    projects=st.integers(0, 20),
)
def test_the_arithmetic_agrees_with_plain_integers(millicores, mebibytes, percent, addons, projects):
    changes = {
        "plans.pro-pool.requests.cpu": f"{millicores}m",
        "plans.pro-pool.requests.memory": f"{mebibytes}Mi",
        "plans.pro-pool.burstRatio": f"{percent // 100}.{percent % 100:02}",
    }
    result = entitled(addons={"turbo-x1": addons}, changes=changes, policy={"organizationProjectsLimit": projects})
    cpu, memory = millicores + 2000 * addons + 100 * projects, mebibytes + 4096 * addons + 128 * projects
    assert [result.hard[f"{side}.cpu"].value * 1000 for side in ("requests", "limits")] == [cpu, cpu * percent // 100]
    assert [result.hard[f"{side}.memory"].value / 2**20 for side in ("requests", "limits")] == [
        memory,
        memory * percent // 100,
    ]
    assert result.price.amount == 49 + 9 * addons


@pytest.mark.parametrize("state", ["trialing", "canceling", "past_due"])
def test_every_paying_state_gets_the_full_plan(state):
    assert describe(entitled(state=state)) == {**describe(entitled()), "state": state}


@pytest.mark.parametrize(("state", "pods"), [("suspended", "10"), ("canceled", "0")])
def test_a_lapsed_subscription_gets_the_suspended_plan_and_no_new_workloads(state, pods):
    result = describe(entitled(state=state, addons={"turbo-x2": 3}))
    assert (result["objectStorage"], result["publicIps"]) == ("0", 0)
    assert result["hard"] == {
        "requests.cpu": "500m",
        "limits.cpu": "500m",
        "requests.memory": "1Gi",
        "limits.memory": "1Gi",
        "requests.storage": "0",
        "pods": pods,
        "services.loadbalancers": "0",
        "count/jobs.batch": "10",
        "count/virtualmachines.kubevirt.io": "0",
        "count/objectbucketclaims.objectbucket.io": "0",
        "count/eips.kube-dc.com": "0",
        "count/cronjobs.batch": "0",
        "count/deployments.apps": "0",
        "count/statefulsets.apps": "0",
        "count/daemonsets.apps": "0",
    }


def test_suspension_keeps_every_key_of_the_full_quota():
    options = {"changes": {**GPU_ADDON, "suspendedPlan": {"cpu": "100m"}}, "policy": HAMI, "addons": {"gpu": 1}}
    suspended = hard(state="suspended", **options)
    assert suspended.keys() > hard(**options).keys()
    assert [suspended[key] for key in ("limits.memory", "pods", "requests.nvidia.com/gpumem")] == ["128Mi", "0", "0"]


@pytest.mark.parametrize(
    ("elapsed", "days", "state"),
    [
        (timedelta(days=7, seconds=-1), 7, "suspended"),
        (timedelta(days=7), 7, "canceled"),
        (timedelta(days=7), 30, "suspended"),
    ],
)
def test_suspended_turns_canceled_when_grace_ends(elapsed, days, state):
    result = entitled(state="suspended", suspended_at=NOW, now=NOW + elapsed, policy={"gracePeriodDays": days})
    assert (result.state, result.grace_ends) == (state, NOW + timedelta(days=days))


def test_with_no_start_time_grace_has_yet_to_begin_and_an_old_one_does_not_touch_a_payer():
    undated = entitled(state="suspended")
    assert (undated.state, undated.grace_ends) == ("suspended", None)
    assert entitled(suspended_at=NOW - timedelta(days=99)).state == "active"


def test_no_subscription_has_no_limits():
    result = entitled(state="none")
    assert (result.hard, result.object_storage, result.public_ips, result.plan) == ({}, None, None, None)


def test_a_disabled_addon_grants_nothing_and_costs_nothing():
    result = entitled(addons={"turbo-x1": 2}, changes={"addons.turbo-x1.disabled": True})
    assert describe(result) == describe(entitled())
    assert "turbo-x1, which is disabled" in result.warnings[0]


def test_what_a_plan_leaves_out_is_uncapped_except_object_storage():
    result = describe(entitled(changes={"plans.pro-pool.pods": None, "plans.pro-pool.objectStorage": None}))
    assert "pods" not in result["hard"]
    assert result["objectStorage"] == "0"


def test_gpu_grants_add_up_and_everyone_else_gets_zero():
    changes = {**GPU_ADDON, "plans.pro-pool.gpu": {"v100": {"shares": 1}}}
    keys = HAMI["gpuProfiles"]["v100"].values()
    assert [hard(changes=changes, policy=HAMI, addons={"gpu": 2})[key] for key in keys] == ["3", "16k", "50"]
    assert [hard("dev-pool", changes=changes, policy=HAMI)[key] for key in keys] == ["0", "0", "0"]
    assert "sells GPUs that nothing limits" in entitled(changes=changes).loopholes[0]


def test_prices_are_decimal():
    changes = {"plans.pro-pool.price": "0.10", "addons.turbo-x1.price": "0.20"}
    assert entitled(addons={"turbo-x1": 1}, changes=changes).price == (Decimal("0.3"), "EUR")


@pytest.mark.parametrize(
    "change", [{"plans.pro-pool.price": None}, {"addons.turbo-x1.price": None}, {"addons.turbo-x1.currency": "USD"}]
)
def test_a_missing_price_or_a_second_currency_makes_the_price_unknown(change):
    assert entitled(addons={"turbo-x1": 1}, changes=change).price is None


def test_a_quota_beyond_what_kubernetes_holds_is_an_error():
    with pytest.raises(UnworkableError, match=r"requests\.memory"):
        entitled(addons={"turbo-x2": 2**31 - 1})


def test_the_summary_counts_what_is_paid_for_by_currency():
    changes = {"plans.dev-pool.currency": "USD", "plans.scale-pool.price": None}
    subscriptions = [("pro-pool", "active"), ("pro-pool", "past_due"), ("pro-pool", "suspended")]
    subscriptions += [("dev-pool", "active"), ("scale-pool", "active"), (None, "none")]
    summary = summarize([entitled(plan, state, changes) for plan, state in subscriptions])
    assert summary["byPlan"] == {"dev-pool": 1, "pro-pool": 3, "scale-pool": 1}
    assert summary["byState"] == {"active": 3, "none": 1, "past_due": 1, "suspended": 1}
    assert (summary["revenue"], summary["unpriced"]) == ({"EUR": "98.00", "USD": "19.00"}, 1)
    assert [summary["sold"][key] for key in ("requests.cpu", "pods", "objectStorage", "publicIps")] == [
        "37200m",
        "1k",
        "720Gi",
        "6",
    ]
