import pytest

from kubedc_quota.quota import kinds, names
from kubedc_quota.quota.kinds import ObjectKey
from kubedc_quota.quota.manifests import hnc_quota_key, hrq_key, limit_range_key, project_quota_key
from tests.memory.world import World

HRQ, COPY, RANGE = hrq_key("acme"), hnc_quota_key("acme-dev"), limit_range_key("acme-dev")
USER = ObjectKey(kinds.S3_USER, "rook-ceph", "acme")
NOT_CARRIED = "lagging: HNC has not carried the HRQ's limits into acme-dev."
NO_RANGE = 'lacks default-resource-limits, so pods are rejected with "must specify limits".'
PENDING = "pending: Rook has not answered for its S3 user yet."


@pytest.fixture
def world():
    world = World("acme", "acme-dev acme").deploy({"acme": "dev-pool"})
    world.put(USER, metadata={"generation": 2}, status={"phase": "Ready", "observedGeneration": 2})
    return world


def status(world, entry="dev-pool"):
    found = world.plan({"acme": entry}).results["acme"].status
    return [found.enforcement, *(f"{finding.severity}: {finding.text}" for finding in found.findings)]


def test_limits_that_hold_in_every_namespace_are_enforced_however_they_are_spelt(world):
    assert status(world) == ["partly-enforced"]
    world.put(COPY, spec={"hard": {"requests.cpu": "4.3"}})
    assert status(world) == ["partly-enforced"]


def test_no_hrq_is_missing_for_a_subscriber_and_unlimited_for_anyone_else():
    assert status(World("acme")) == ["missing"]
    assert status(World("acme"), {"plan": None, "subscription": "none"}) == ["unlimited"]


@pytest.mark.parametrize(
    ("key", "edit", "finding"),
    [
        (HRQ, {"status": None}, "lagging: its HRQ has no status, so it limits nothing."),
        (HRQ, {"status": {"hard": {"pods": "10"}}}, "lagging: HNC has not taken up the last change to its HRQ."),
        (COPY, None, "lagging: acme-dev has no ResourceQuota hrq.hnc.x-k8s.io, so nothing limits it."),
        (COPY, {"spec": {"hard": {"pods": "200"}}}, NOT_CARRIED),
        (COPY, {"spec": {"hard": {"pods": "10"}}}, NOT_CARRIED),
        (COPY, {"spec": {"hard": {"count/deployments.apps": "0"}}}, NOT_CARRIED),
        (
            COPY,
            {"status": None},
            "lagging: The quota in acme-dev has no current status. Check that kube-controller-manager runs.",
        ),
        (RANGE, None, f"lagging: acme-dev {NO_RANGE}"),
        (RANGE, {"spec": {"limits": []}}, "lagging: HNC has not carried the plan's LimitRange into acme-dev."),
        (limit_range_key("acme"), None, f"fault: acme {NO_RANGE}"),
        (
            RANGE,
            {"metadata": {"labels": {names.HNC_INHERITED_FROM: None}}},
            "fault: acme-dev has a default-resource-limits of its own, not the plan's.",
        ),
        (
            USER,
            {"status": {"phase": "ReconcileFailed"}},
            "fault: Rook reports ReconcileFailed for its S3 user, so its S3 limit is not enforced. "
            "Check objectStore.store.",
        ),
    ],
)
def test_each_limit_that_does_not_hold_is_named(world, key, edit, finding):
    world.put(key, **edit) if edit else world.delete(key)
    assert status(world) == ["not-enforced", finding]


@pytest.mark.parametrize(("pods", "expected"), [("10", ["partly-enforced"]), ("101", ["not-enforced", NOT_CARRIED])])
def test_under_a_further_hrq_a_projects_quota_may_be_tighter_but_never_looser(world, pods, expected):
    world.put(ObjectKey(kinds.HRQ, "acme-dev", "team"), spec={"hard": {"pods": "10"}})
    world.put(COPY, spec={"hard": {"pods": pods}}, status={"hard": {"pods": pods}})
    assert status(world) == expected


@pytest.mark.parametrize("edit", [{"status": None}, {"metadata": {"generation": 3}}])
def test_an_s3_user_that_rook_has_not_answered_is_pending_and_no_fault(world, edit):
    world.put(USER, **edit)
    assert status(world) == ["partly-enforced", PENDING]


def test_a_project_quota_that_is_full_or_counts_nothing_is_a_note(world):
    hard = {"pods": "2", "secrets": "0", "services": "2", "count/ingresses.extensions": "10"}
    used = {"pods": "2", "secrets": "0", "services": "1"}
    world.put(project_quota_key("acme-dev"), spec={"hard": hard}, status={"hard": hard, "used": used})
    assert status(world) == [
        "partly-enforced",
        "note: The project quota of acme-dev limits nothing by count/ingresses.extensions: "
        "the cluster counts no such kind.",
        "note: The project quota of acme-dev is full: pods 2 of 2.",
    ]
