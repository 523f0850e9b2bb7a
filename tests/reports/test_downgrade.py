from dataclasses import replace

import pytest

from kubedc_quota.quota import kinds
from kubedc_quota.quota.entitlement import on_plan
from kubedc_quota.quota.fit import Footprint, shortfalls
from kubedc_quota.quota.kinds import ObjectKey
from kubedc_quota.quota.pods import pod_of
from kubedc_quota.quota.quantity import Quantity
from kubedc_quota.reconcile.downgrades import Downgrade
from kubedc_quota.reports.usage.text import render_downgrade
from tests.reports.support import fleet_of, quantities, shown
from tests.support import NOW

DEV_POOL = fleet_of({"acme": "dev-pool"}).entitlements["acme"]
AT_EVERY_LIMIT = Footprint({**DEV_POOL.hard, **quantities({"publicIps": "1"})})


def from_unlimited(footprint):
    return Downgrade(DEV_POOL, shortfalls(DEV_POOL, {}, footprint, moves=True))


def blocking(**usage):
    """The shortfalls that block a move to dev-pool, for a footprint that differs from a full one by `usage`."""
    return [str(shortfall) for shortfall in from_unlimited(replace(AT_EVERY_LIMIT, **usage)).blocking]


def container(cpu, name="app", **more):
    return {"name": name, "resources": {"limits": {"cpu": cpu, "memory": "1Gi"}}, **more}


def pod(*containers, **spec):
    return pod_of(ObjectKey(kinds.POD, "acme-dev", "web"), {"spec": {"containers": containers, **spec}})


def test_usage_that_equals_the_limit_fits_and_one_millicore_more_does_not():
    assert blocking() == []
    assert blocking(used={**AT_EVERY_LIMIT.used, **quantities({"requests.cpu": "4301m"})}) == [
        "requests.cpu: 4300m allowed, 4301m in use"
    ]


@pytest.mark.parametrize(
    ("unknown", "limit"),
    [
        ({"used": {}}, "requests.cpu"),
        ({"used": DEV_POOL.hard}, "publicIps"),
        ({"claims": None}, "maxPVCStorage"),
        ({"pods": None}, "maxCPU"),
    ],
)
def test_unknown_usage_never_counts_as_fitting(unknown, limit):
    first = blocking(**unknown)[0]
    assert first.startswith(limit) and first.endswith("the usage is unknown")


def test_claims_outside_the_limit_range_are_named():
    claims = {ObjectKey(kinds.CLAIM, "acme", size.lower()): Quantity.parse(size) for size in ("60Gi", "61Gi", "512Mi")}
    assert blocking(claims=claims) == [
        "maxPVCStorage: 60Gi, but PersistentVolumeClaim acme/61gi has 61Gi",
        "minPVCStorage: 1Gi, but PersistentVolumeClaim acme/512mi has 512Mi",
    ]


def test_an_init_container_above_the_maximum_is_named():
    assert blocking(pods=[pod(container("2"), initContainers=[container("3", "migrate")])]) == [
        "maxCPU: 2, but container migrate of Pod acme-dev/web has 3"
    ]


def test_a_sidecar_adds_to_the_pods_total_and_an_init_container_does_not():
    pair = container("2"), container("2", "worker")
    assert blocking(pods=[pod(*pair, initContainers=[container("1")])]) == []
    assert blocking(pods=[pod(*pair, initContainers=[container("1", restartPolicy="Always")])]) == [
        "maxPodCPU: 4, but Pod acme-dev/web has 5"
    ]


def test_a_suspended_organization_is_tried_as_a_paying_one_with_its_addons():
    fleet = fleet_of({"acme": {"plan": "pro-pool", "subscription": "suspended", "addons": {"turbo-x1": 1}}})
    target = on_plan(fleet.entitlements["acme"].organization, "dev-pool", fleet.catalogue, fleet.settings, NOW)
    assert str(target.hard["requests.cpu"]) == "6300m"


def test_the_report_says_how_much_must_go(capsys):
    footprint = Footprint({**DEV_POOL.hard, **quantities({"requests.memory": "10Gi"})})
    assert shown(render_downgrade(from_unlimited(footprint)), capsys) == [
        "acme does not fit dev-pool: 1 shortfall.",
        "",
        "limit allowed in use off by",
        "requests.memory 8576Mi 10Gi 1664Mi",
        "public IPs 1 unknown",
    ]
