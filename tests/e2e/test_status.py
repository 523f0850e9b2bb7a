"""A green run means that the limits hold, and every command gives the same verdict."""

import json

import pytest

from kubedc_quota.quota import kinds
from kubedc_quota.quota.kinds import ObjectKey
from kubedc_quota.quota.manifests import hnc_quota_key
from tests.e2e.faults import refusal
from tests.e2e.harness import billing, create_pod, eventually, extended
from tests.support import PARTLY
from tools.sandbox.control_plane import Sandbox


def verdicts(project, name):
    """The exit codes of apply, drift and doctor, and what usage says."""
    codes = [project.quotactl(*command).returncode for command in (["apply", "--yes"], ["drift"], ["doctor"])]
    return *codes, json.loads(project.quotactl("usage", name, "-o", "json").stdout)["enforcement"]


def answer_as_rook(sandbox, cluster, name, phase):
    status = {
        "phase": phase,
        "observedGeneration": cluster.get(ObjectKey(kinds.S3_USER, "rook-ceph", name))["metadata"]["generation"],
    }
    sandbox.kubectl(
        "patch",
        kinds.S3_USER.resource,
        name,
        "-n",
        "rook-ceph",
        "--subresource=status",
        "--type=merge",
        "-p",
        json.dumps({"status": status}),
    )


def test_when_up_ends_the_limits_hold_in_every_project(project, cluster, tenant):
    acme, free = tenant("acme", ["dev", "prod"]), tenant("free")
    project.write_organizations({acme: "dev-pool", free: {"subscription": "none"}})
    project.up()
    for namespace in (acme, f"{acme}-dev", f"{acme}-prod"):
        assert cluster.get(hnc_quota_key(namespace))["status"]["hard"]["requests.cpu"] == "4300m"
    assert "maximum cpu usage per Container is 2" in refusal(lambda: create_pod(cluster, f"{acme}-prod", "3", "1Gi"))
    assert project.outputs()["status"] == {acme: f"{PARTLY}, S3 user pending", free: "unlimited"}


@pytest.mark.extended
def test_with_the_quota_controller_paused_nothing_is_called_enforced(project, sandbox, cluster, tenant):
    acme = tenant("acme", ["dev"], billing("dev-pool"))
    project.write_organizations({acme: "dev-pool"})
    project.configure(awaitSeconds=3)
    with sandbox.paused("kube-controller-manager"):
        output = project.up(fails=True)
        assert "Waiting for HNC: 0 of 1 quota enforced." in output
        assert f"The quota of {acme} is not enforced" in output
        assert f"The quota in {acme}-dev has no current status" in output
        assert project.outputs()["status"][acme].startswith("not enforced: ")
        assert verdicts(project, acme) == (1, 1, 1, "not-enforced")

        project.configure(awaitSeconds=0)
        assert f"{acme} is not enforced" in project.up()
        project.configure(awaitSeconds=3, organizations="cluster")
        assert f"- The quota of {acme} is not enforced" in project.up(fails=True)
    project.configure(awaitSeconds=60, organizations="organizations.yaml")
    eventually(lambda: cluster.get(hnc_quota_key(f"{acme}-dev")).get("status"))
    project.up()
    assert verdicts(project, acme) == (0, 0, 0, "partly-enforced")


def test_an_s3_user_that_rook_refuses_is_not_enforced(project, sandbox, cluster, tenant):
    acme = tenant("acme")
    project.write_organizations({acme: "dev-pool"})
    project.up()
    answer_as_rook(sandbox, cluster, acme, "ReconcileFailed")
    assert "Rook reports ReconcileFailed" in project.up(fails=True)
    assert verdicts(project, acme) == (1, 1, 1, "not-enforced")

    # That answer was to the user as it stood before.
    project.configure(objectStore={"store": "corrected"})
    project.up()
    answer_as_rook(sandbox, cluster, acme, "Ready")
    project.up()
    assert project.outputs()["status"] == {acme: PARTLY}


@pytest.mark.extended
def test_a_project_quota_that_is_full_or_counts_nothing_is_named(project, cluster, tenant):
    acme = tenant("acme", ["dev"])
    hard = {"pods": 1, "count/ingresses.extensions": 10}
    project.write_organizations({acme: {"plan": "dev-pool", "projects": {"dev": hard}}})
    project.up()
    eventually(lambda: not refusal(lambda: create_pod(cluster, f"{acme}-dev")))
    reports = [
        project.quotactl(*command) for command in (["drift"], ["doctor", "-o", "json"], ["usage", acme, "-o", "json"])
    ]
    for output in (project.up(), *(each.stdout + each.stderr for each in reports)):
        assert f"The project quota of {acme}-dev is full: pods 1 of 1." in output
        assert "limits nothing by count/ingresses.extensions" in output


@pytest.mark.parametrize("keep_webhooks", [extended(True), False], ids=["its webhooks stay", "its webhooks are gone"])
def test_with_hnc_stopped_up_fails_and_says_that_the_quota_is_not_enforced(project, keep_webhooks):
    project.write_organizations({"acme": "dev-pool"})
    with Sandbox() as other:
        other.kubectl("create", "namespace", "acme")
        project.env["KUBECONFIG"] = str(other.kubeconfig)
        project.up()
        project.configure(awaitSeconds=2)
        other.stop_hnc(keep_webhooks=keep_webhooks)
        if keep_webhooks:
            assert "The quotas are not enforced: HNC does not answer" in project.up(fails=True)
        project.write_organizations({"acme": "pro-pool"})
        assert "The quota of acme is not enforced" in project.up(fails=True)
        assert '"maxSize":"100Gi"' in other.kubectl("get", "--raw", "/apis/ceph.rook.io/v1/cephobjectstoreusers")

        other.start_hnc()
        project.configure(awaitSeconds=60)
        project.up()
