from fractions import Fraction

import pytest

from kubedc_quota.quota.manifests import as_strings
from kubedc_quota.quota.quantity import Quantity
from kubedc_quota.reports.usage.gauges import Gauge, fullest_first
from kubedc_quota.reports.usage.text import render_fleet, render_organization
from kubedc_quota.reports.wording import amount
from tests.reports.support import fleet_of, hrq, shown, usage_under
from tests.support import NOW


def usage(name="acme", used=None, public_ips=0, **organization):
    entitlement = fleet_of({name: {"plan": "dev-pool", **organization}}).entitlements[name]
    return usage_under(name, entitlement, hrq(as_strings(entitlement.hard), used), public_ips)


def test_a_key_missing_from_the_status_is_unknown_and_not_zero(capsys):
    partly = usage(used={"pods": "0"}, public_ips=None)
    assert [partly.as_json()["resources"][key]["used"] for key in ("pods", "requests.cpu", "publicIps")] == [
        "0",
        None,
        None,
    ]
    assert {"pods ░░░░░░░░░░░░░░░░░░░░ 0% 0 / 100", "requests.cpu unknown / 4.3", "public IPs unknown / 1"} <= set(
        shown(render_organization(partly, NOW), capsys)
    )


def test_the_limits_are_the_clusters_and_a_difference_from_the_plan_is_flagged():
    entitlement = fleet_of({"acme": "dev-pool"}).entitlements["acme"]
    edited = usage_under("acme", entitlement, hrq({**as_strings(entitlement.hard), "pods": "500"}, {"pods": "250"}), 0)
    respelt = usage_under("acme", entitlement, hrq({**as_strings(entitlement.hard), "requests.cpu": "4.3"}, {}), 0)
    assert (edited.gauges["pods"].percent, edited.outdated, respelt.outdated) == (50, True, False)


@pytest.mark.parametrize(
    ("subscription", "quota", "expected"),
    [
        ("active", hrq({"pods": "1"}, {}), "partly-enforced"),
        ("active", hrq({"pods": "1"}), "not-enforced"),
        ("active", None, "missing"),
        ("none", None, "unlimited"),
    ],
)
def test_a_quota_is_enforced_only_once_hnc_gives_it_a_status(subscription, quota, expected):
    entitlement = fleet_of({"acme": {"plan": "dev-pool", "subscription": subscription}}).entitlements["acme"]
    assert usage_under("acme", entitlement, quota, 0).enforcement == expected


def test_an_unreadable_subscription_has_unknown_limits_and_not_unlimited_ones(capsys):
    assert "public IPs 2 / unknown" in shown(render_organization(usage_under("acme", None, None, 2), NOW), capsys)


def test_100_percent_means_full():
    assert Gauge(Quantity.of(999), Quantity.of(1000)).percent == 99


def test_over_quota_comes_first_then_the_fullest_and_the_unknown_last(capsys):
    usages = [
        usage("unmeasured"),
        usage("idle", {"pods": "0"}, public_ips=1),
        usage("busy", {"pods": "10", "requests.cpu": "3870m"}),
        usage("late", {"requests.storage": "5Gi"}, subscription="suspended"),
    ]
    assert shown(render_fleet(fullest_first(usages)), capsys)[1:] == [
        "late dev-pool suspended requests.storage ██████████ over 5Gi / 0 0 / 0 19.00 EUR",
        "busy dev-pool active requests.cpu █████████░ 90% 3.87 / 4.3 0 / 1 19.00 EUR",
        "idle dev-pool active pods ░░░░░░░░░░ 0% 0 / 100 1 / 1 19.00 EUR",
        "unmeasured dev-pool active unknown 0 / 1 19.00 EUR",
        "",
        "4 organizations, 1 over quota, 1 at 80% or more, 1 with unknown usage.",
        "Over quota: late.",
        "Nothing limits public IPs or bucket claims: busy, idle, unmeasured.",
        "Quota not enforced: unmeasured.",
    ]


def test_a_narrow_terminal_drops_the_plan_and_the_state_and_keeps_each_row_on_one_line(capsys):
    usages = [usage("a-rather-long-name", {"requests.memory": "4288Mi"})]
    assert shown(render_fleet(usages), capsys, columns=80)[1:3] == [
        "a-rather-long-name requests.memory █████░░░░░ 50% 4.2Gi / 8.4Gi 0 / 1",
        "",
    ]


@pytest.mark.parametrize(
    ("text", "expected"),
    [("10300m", "10.3"), ("1m", "0.001"), ("1k", "1,000"), ("29056Mi", "28.4Gi"), ("0Mi", "0"), ("100Gi", "100Gi")],
)
def test_amounts_read_in_their_largest_unit(text, expected):
    assert amount(Quantity.parse(text)) == expected


def test_use_of_a_limit_of_zero_is_over_and_no_use_of_it_is_not_full():
    zero = Quantity.of(0)
    assert (Gauge(Quantity.of(1), zero).pressure, Gauge(zero, zero).pressure) == (Fraction(1), Fraction(-1))


def test_a_lapsed_organization_is_not_over_quota_for_having_workloads():
    used = {"count/deployments.apps": "3", "requests.cpu": "250m"}
    lapsed = usage(used=used, subscription="suspended")
    assert (lapsed.over, lapsed.fullest) == ([], "requests.cpu")
