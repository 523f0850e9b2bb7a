"""An organization's own price and overrides, and terms that start on a date."""

import json
from datetime import timedelta
from pathlib import Path

import pytest

from kubedc_quota.errors import InvalidInputError
from kubedc_quota.quota import names
from kubedc_quota.quota.fields import parse_end
from kubedc_quota.quota.forecast import upcoming
from kubedc_quota.quota.limits import limits_of
from kubedc_quota.quota.manifests import as_strings, eip_quota_key, hrq_key, limit_range_key, s3_user_key
from kubedc_quota.quota.summary import summarize
from kubedc_quota.reconcile.result import Cause
from kubedc_quota.run import planner
from kubedc_quota.run.fleet import entitle_fleet
from kubedc_quota.run.mode import Mode
from kubedc_quota.sources.annotations import read_annotations
from kubedc_quota.sources.organizations import read_organizations
from kubedc_quota.watch.stamps import due_stamps
from tests.memory.world import World
from tests.reports.support import quantities
from tests.support import NOW, catalogue_with, settings_with

GUIDE, SETTINGS = catalogue_with(), settings_with()
SOON = NOW + timedelta(days=5)


def fleet(entry, now=NOW):
    text = f"organizations:\n  acme: {{plan: pro-pool, {entry}}}"
    roster = read_organizations(Path("organizations.yaml"), GUIDE.offers, SETTINGS, read=lambda _: text)
    return entitle_fleet(SETTINGS, GUIDE, roster, now)


def limits(entry, now=NOW):
    return as_strings(limits_of(fleet(entry, now).entitlements["acme"]))


@pytest.mark.parametrize(
    ("entry", "expected"),
    [
        ("overrides: {requests.cpu: 20}", {"requests.cpu": "20", "limits.cpu": "40"}),
        ("overrides: {requests.cpu: 20}, addons: {turbo-x1: 1}", {"requests.cpu": "22", "limits.cpu": "44"}),
        ("overrides: {limits.cpu: 30}, addons: {turbo-x1: 1}", {"requests.cpu": "10300m", "limits.cpu": "34"}),
        ("overrides: {requests.storage: unlimited, pods: Unlimited}", {"requests.storage": None, "pods": None}),
        (
            "overrides: {publicIps: 0, objectStorage: 7}, grants: [{publicIps: 2}]",
            {"publicIps": "2", "objectStorage": "7Gi"},
        ),
        (
            "overrides: {limitRange: {maxCPU: 16, minCPU: unlimited}}",
            {"limitRange.maxCPU": "16", "limitRange.minCPU": None},
        ),
        (
            "overrides: {secrets: 9, requests.cpu: 20}, subscription: suspended",
            {"secrets": "0", "requests.cpu": "500m"},
        ),
        ("overrides: {objectStorage: unlimited}, subscription: canceled", {"objectStorage": "0"}),
    ],
)
def test_an_override_takes_the_place_of_the_plans_figure(entry, expected):
    found = limits(entry)
    assert {key: found.get(key) for key in expected} == expected


@pytest.mark.parametrize(
    ("entry", "message"),
    [
        ("overrides: {cpu: 4}", 'overrides.cpu: .*"requests.cpu"'),
        ("overrides: {publicIPs: 4}", '"publicIps"'),
        ("overrides: {requests.memory: 8GB}", '"8Gi"'),
        ("overrides: {limitRange: {maxCpu: 4}}", '"maxCPU"'),
        ("overrides: {limitRange: {maxCPU: 100m}}", "would be above maxCPU"),
        ("overrides: {resourcequotas: 1}", "keep the plan's own objects out"),
        ("next: {at: 2027-01-01, overrides: {limitRange: {maxCPU: 100m}}}", "would be above maxCPU"),
        ("next: {at: 2027-01-01}", "changes nothing"),
        ("next: {plan: dev-pool}", "next.at: is required"),
        ("next: {at: 2027-01-01, plan: dev-pol}", 'next.plan: .*"dev-pool"'),
        ("next: {at: 2027-01-01, plan: null}", "next.plan: has no value"),
        ("price: -1", "negative"),
    ],
)
def test_a_slip_is_named_with_its_place(entry, message):
    with pytest.raises(InvalidInputError, match=f"2: .*{message}"):
        fleet(entry)


def test_revenue_has_the_agreed_price_and_shows_trials_apart():
    assert summarize(fleet("price: 39, addons: {turbo-x1: 1}").entitlements.values())["revenue"] == {"EUR": "48.00"}
    trial = summarize(fleet("subscription: trialing").entitlements.values())
    assert (trial["revenue"], trial["trials"]) == ({}, {"EUR": "49.00"})


def test_a_term_ends_at_the_start_of_its_day_and_is_announced_with_who_will_not_fit():
    entry = "price: 39, overrides: {requests.cpu: 20}, next: {at: 2026-03-10, price: null, overrides: null}"
    start = parse_end("2026-03-09")
    assert [limits(entry, now)["requests.cpu"] for now in (start - timedelta(seconds=1), start)] == ["20", "8300m"]
    acme = fleet(entry).entitlements["acme"]
    [change] = upcoming(acme, quantities({"requests.cpu": "12", "limits.cpu": "1"}), GUIDE.catalogue, SETTINGS, NOW)
    assert (
        str(change) == "its agreed price ends and its overrides end on 2026-03-10; will be over quota on requests.cpu"
    )
    assert acme.changes_at == (start,)


def test_a_scheduled_move_never_blocks_a_run_and_the_same_move_by_hand_does():
    world = World("acme").deploy({"acme": "pro-pool"})
    world.used = {"acme": {"requests.cpu": "8"}}
    world.settle()
    scheduled = planner.plan(fleet("next: {at: 2026-03-06, plan: dev-pool}", SOON), world, Mode.REPORT).results["acme"]
    assert (scheduled.obstacles, "below its usage" in scheduled.warnings[0]) == ([], True)
    assert world.plan({"acme": "dev-pool"}).results["acme"].obstacles[0].cause is Cause.BELOW_USAGE


def test_what_is_unlimited_is_lifted_also_after_a_lapse_and_no_object_has_the_price():
    deal = "price: 39.5, labels: {customer: C-1}, overrides: {objectStorage: unlimited, publicIps: unlimited, "
    deal += "limitRange: {maxPodCPU: unlimited, maxPodMemory: unlimited}}"
    world = World("acme").deploy({"acme": "pro-pool"})
    for entry in (deal, f"{deal}, subscription: suspended", deal):
        assert world.carry_out(planner.plan(fleet(entry), world, Mode.REPORT)) == []
        world.settle()
    assert not any(result.changes for result in planner.plan(fleet(deal), world, Mode.REPORT))
    assert (world.at(s3_user_key("acme", SETTINGS), "spec", "quotas"), world.get(eip_quota_key("acme"))) == ({}, None)
    assert [item["type"] for item in world.at(limit_range_key("acme"), "spec", "limits")] == [
        "Container",
        "PersistentVolumeClaim",
    ]
    assert world.get(hrq_key("acme")) and not any(word in str(world.objects) for word in ("39.5", "C-1"))


def test_annotations_say_the_same_and_watch_folds_a_next_that_is_due():
    move = {"at": "2026-03-06", "plan": "dev-pool", "price": None, "addons": {"turbo-x1": 2}}
    annotations = {names.SUBSCRIPTION: "active", names.PLAN_ID: "pro-pool", names.PRICE: "39"}
    annotations |= {names.OVERRIDES: '{"requests.cpu":20}', names.NEXT: json.dumps(move)}
    stated, faults = read_annotations("acme", annotations, GUIDE.offers)
    listed = fleet(f"price: 39, overrides: {{requests.cpu: 20}}, next: {json.dumps(move)}").roster.organizations["acme"]
    assert (stated, faults, due_stamps(annotations, None, SETTINGS, NOW)) == (listed, [], {})
    stamped = {
        key: value for key, value in {**annotations, **due_stamps(annotations, None, SETTINGS, SOON)}.items() if value
    }
    assert read_annotations("acme", stamped, GUIDE.offers) == (stated.as_of(SOON), [])


@pytest.mark.parametrize("text", ["15/01/2027", "01/15/2027", "15.1.2027"])
def test_a_date_that_can_be_read_only_one_way_is_read(text):
    assert parse_end(text) == parse_end("2027-01-15")
    with pytest.raises(ValueError, match="day or the month"):
        parse_end("01/02/2027")


def test_doubtful_terms_draw_a_warning_and_a_maximum_within_the_burst_does_not():
    assert "empty date" in str(fleet("subscription: suspended, suspendedAt: 1970-01-01").warnings[0])
    assert "can run nothing" in str(catalogue_with({"plans.dev-pool.pods": 0}).warnings[0])
    assert catalogue_with({"plans.dev-pool.limitRange.maxPodCPU": "6"}).warnings == ()
    [warning] = World("acme").plan({"acme": "dev-pool"}, {"plans.dev-pool.disabled": True}).results["acme"].warnings
    assert "joins dev-pool, which is disabled" in warning
