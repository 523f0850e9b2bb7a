"""The reports, as the read-only identity, on one deployment that no test changes."""

import json
import os
from unittest import mock

import pytest

from kubedc_quota.cluster.client import Cluster
from kubedc_quota.cluster.inventory import read_live
from kubedc_quota.cluster.nodes import NODE
from kubedc_quota.quota import kinds, names
from kubedc_quota.reports.usage.gauges import organization_usage
from tests.e2e.harness import Project, await_enforcement, billing, create_claim, create_pod, eventually, used_of
from tests.reports.support import commit, git
from tests.support import NOW, settings_with
from tools.sandbox.tenants import create_tenant

ORGANIZATIONS = {
    "acme": {"plan": "pro-pool", "projects": {"dev": {"requests.cpu": "4"}}},
    "acme-corp": "scale-pool",
    "internal": {"subscription": "none"},
}
LIVE = ("--organizations", "cluster")


@pytest.fixture(scope="module")
def deployed(tmp_path_factory, cluster, deployer):
    project = Project(tmp_path_factory.mktemp("reports") / "project", deployer)
    create_tenant(cluster, "acme", ["dev", "prod"])
    create_tenant(cluster, "acme-corp", ["web"])
    create_tenant(cluster, "internal")
    project.write_organizations(ORGANIZATIONS)
    project.up()
    commit(project.folder)

    await_enforcement(cluster, "acme", "acme-dev", "acme-prod")
    await_enforcement(cluster, "acme-corp", "acme-corp-web")
    create_pod(cluster, "acme-dev", "3", "1Gi")
    create_pod(cluster, "acme-prod", "2", "1Gi")
    create_pod(cluster, "acme-corp-web", "1", "1Gi")
    create_claim(cluster, "acme-prod", "data", "80Gi")
    eips = [("acme", "public"), ("acme-dev", "cloud"), ("acme-prod", "public"), ("acme-corp-web", "public")]
    for namespace, network in eips:
        metadata = {"name": "address", "namespace": namespace}
        cluster.create(kinds.EIP, {"metadata": metadata, "spec": {"externalNetworkType": network}})
    for name, cordoned in (("one", False), ("two", False), ("three", True)):
        status = {"capacity": {"cpu": "24", "memory": "64Gi", "pods": "110"}}
        cluster.create(NODE, {"metadata": {"name": name}, "spec": {"unschedulable": cordoned}, "status": status})
    eventually(lambda: [used_of(cluster, "acme")[f"requests.{key}"] for key in ("cpu", "storage")] == ["5", "80Gi"])
    eventually(lambda: used_of(cluster, "acme-corp")["requests.cpu"] == "1")
    return project


@pytest.fixture
def report(deployed, reader):
    def run(*arguments, exits=0):
        result = deployed.quotactl(*arguments, "-o", "json", env=reader)
        assert result.returncode == exits, result.stderr
        return json.loads(result.stdout)

    yield run
    git(deployed.folder, "restore", ".")


def test_the_fleet_is_listed_fullest_first_with_only_its_own_public_ips(report):
    acme, corp, internal = report("usage")["organizations"]
    assert acme["resources"]["requests.cpu"] == {"used": "5", "allowed": "8300m", "percent": 60, "over": False}
    assert acme["resources"]["publicIps"] == {"used": "2", "allowed": "1", "percent": 200, "over": True}
    assert (corp["organization"], corp["resources"]["publicIps"]["used"]) == ("acme-corp", "1")
    assert (internal["organization"], internal["enforcement"]) == ("internal", "unlimited")


def test_one_organization_is_broken_down_by_project(report):
    projects = {each["namespace"]: each["resources"] for each in report("usage", "acme")["projects"]}
    assert list(projects) == ["acme", "acme-dev", "acme-prod"]
    assert projects["acme-dev"]["requests.cpu"] == {"used": "3", "allowed": "4", "percent": 75, "over": False}
    assert projects["acme-prod"]["requests.storage"]["used"] == "80Gi"
    assert [each["publicIps"]["used"] for each in projects.values()] == ["1", "0", "1"]


def test_reading_one_organization_never_lists_the_fleet(deployed, reader):
    with mock.patch.dict(os.environ, reader):
        cluster = Cluster.connect()
    with mock.patch.object(cluster.transport, "send", wraps=cluster.transport.send) as send:
        organization_usage(cluster, settings_with(), "acme", None, NOW)
        read_live(cluster, settings_with(), "acme", footprint=True)
    unscoped = {call.args[1] for call in send.call_args_list if "/namespaces/acme" not in call.args[1]}
    assert unscoped == {
        "/api/v1/namespaces?labelSelector=acme.tree.hnc.x-k8s.io%2Fdepth&limit=500",
        "/apis/ceph.rook.io/v1/namespaces/rook-ceph/cephobjectstoreusers/acme",
    }


def test_a_downgrade_names_each_shortfall(report):
    found = report("simulate-downgrade", "acme", "dev-pool", exits=1)["shortfalls"]
    assert [(each["limit"], each["allowed"], each["used"]) for each in found] == [
        ("requests.cpu", "4300m", "5"),
        ("requests.storage", "60Gi", "80Gi"),
        ("publicIps", "1", "2"),
        ("maxPVCStorage", "60Gi", "80Gi"),
        ("maxCPU", "2", "3"),
    ]
    assert found[3]["subject"] == "PersistentVolumeClaim acme-prod/data"


def test_a_downgrade_that_fits_exits_0_and_says_what_it_cannot_see(deployed, reader):
    result = deployed.quotactl("simulate-downgrade", "acme-corp", "dev-pool", env=reader)
    assert (result.returncode, result.stdout) == (0, "acme-corp fits dev-pool.\n")
    assert "Object storage would go down to 20Gi" in result.stderr


def test_an_unknown_plan_is_not_a_verdict(deployed, reader):
    result = deployed.quotactl("simulate-downgrade", "acme", "dev-pol", env=reader)
    assert (result.returncode, result.stderr) == (2, 'unknown plan "dev-pol". Did you mean "dev-pool"?\n')


def test_impact_names_who_would_be_over_quota(deployed, report):
    deployed.write_plans({"plans.pro-pool.requests.cpu": "4", "plans.scale-pool.requests.cpu": "8"})
    impact = report("impact", exits=1)
    assert impact["changed"] == 2
    assert {name: [each["message"] for each in found] for name, found in impact["overQuota"].items()} == {
        "acme": ["requests.cpu: 4300m allowed, 5 in use"]
    }


def test_capacity_counts_every_shard_against_the_nodes_that_take_pods(report):
    capacity = report("capacity", "--set", "shard=2/3")
    assert capacity["resources"]["requests.cpu"] == {"sold": "24600m", "allocatable": "48", "overcommit": 0.5125}
    assert capacity["nodesLeftOut"] == {"three": "cordoned"}
    assert capacity["room"]["pro-pool"] == {"more": 1, "limitedBy": "requests.memory"}


def test_the_page_of_a_real_cluster_carries_its_figures(deployed, reader):
    page = deployed.quotactl("usage", "-o", "html", env=reader).stdout
    assert all(text in page for text in ("148.00 EUR", "5 / 8.3", "On 2 nodes"))


def test_the_reports_read_the_quota_of_kube_dcs_own_controller(cluster, report):
    create_tenant(cluster, "theirs", ["dev"], billing("dev-pool"))
    create_tenant(cluster, "typo", annotations=billing("dev-pol"))
    metadata = {"name": "plan-quota", "namespace": "theirs", "labels": {names.AUTO_MANAGED: "true"}}
    cluster.create(kinds.HRQ, {"metadata": metadata, "spec": {"hard": {"pods": "4"}}})
    eventually(lambda: used_of(cluster, "theirs"))
    create_pod(cluster, "theirs-dev")
    eventually(lambda: used_of(cluster, "theirs") == {"pods": "1"})

    theirs, typo = report("usage", *LIVE)["organizations"]
    assert theirs["resources"]["pods"] == {"used": "1", "allowed": "4", "percent": 25, "over": False}
    assert (theirs["outdated"], typo["organization"], typo["state"]) == (True, "typo", None)
    assert report("explain", "theirs", *LIVE)["hard"]["requests.cpu"] == "4300m"
    unknown = report("simulate-downgrade", "theirs", "pro-pool", *LIVE, exits=1)["shortfalls"]
    assert "requests.cpu" in [each["limit"] for each in unknown if each["used"] is None]


def test_dropping_a_plan_that_a_live_organization_is_on_is_a_finding(deployed, cluster, report):
    create_tenant(cluster, "theirs", annotations=billing("dev-pool"))
    deployed.write_plans({"plans.dev-pool": None, "eipQuota.dev-pool": None})
    [group] = report("impact", *LIVE, exits=1)["groups"]
    assert (group["effect"], group["organizations"]) == ("unreadable", ["theirs"])
