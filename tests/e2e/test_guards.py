"""Each guard fails the preview and the update, names its cause, and changes nothing."""

import json
import socket

import pytest

from kubedc_quota.quota import kinds
from kubedc_quota.quota.kinds import Kind, ObjectKey
from kubedc_quota.quota.manifests import hrq_key
from tests.e2e.faults import fingerprint
from tests.e2e.harness import await_enforcement, create_claim, create_pod, create_workload, eventually, hard_of, used_of
from tests.reports.support import commit
from tools.sandbox.control_plane import Sandbox
from tools.sandbox.tenants import create_namespace

CRD = Kind("apiextensions.k8s.io/v1", "CustomResourceDefinition", "customresourcedefinitions")


@pytest.fixture
def refused(project, sandbox):
    def check(*phrases, **options):
        before = fingerprint(sandbox)
        for output in (project.preview(fails=True, **options), project.up(fails=True, **options)):
            for phrase in phrases:
                assert phrase in output
        assert fingerprint(sandbox) == before

    return check


def test_a_truncated_file_is_refused(project, tenant, refused):
    first, second = tenant("a"), tenant("b")
    project.write_organizations({first: "dev-pool", second: "dev-pool"})
    project.up()
    project.write_organizations({first: "pro-pool"})
    refused(f"no longer listed or has lost its annotations: {second}", "`subscription: none`")
    (project.folder / "organizations.yaml").write_text("organizations:\n")
    refused("lists no organizations")
    assert project.outputs()["summary"]["organizations"] == 2


def test_a_downgrade_below_usage_is_refused_unless_allowed(project, cluster, tenant, refused):
    acme = tenant("acme", ["dev"])
    project.write_organizations({acme: "pro-pool"})
    project.up()
    await_enforcement(cluster, acme, f"{acme}-dev")
    for _ in range(2):
        create_pod(cluster, f"{acme}-dev", "3", "1Gi")
    create_claim(cluster, f"{acme}-dev", "data", "100Gi")
    eventually(lambda: {"requests.cpu": "6", "requests.storage": "100Gi"}.items() <= used_of(cluster, acme).items())

    project.write_organizations({acme: "dev-pool"})
    refused(
        "requests.cpu 4300m, but 6 is in use", f"maxPVCStorage 60Gi, but PersistentVolumeClaim {acme}-dev/data is 100Gi"
    )

    project.write_organizations({acme: {"plan": "pro-pool", "subscription": "suspended"}})
    project.preview()

    project.write_organizations({acme: "dev-pool"})
    project.configure(allowBelowUsage=[acme])
    project.up()
    assert hard_of(cluster, acme)["requests.cpu"] == "4300m"
    project.configure(allowBelowUsage=[])
    project.assert_settled()


def test_a_missing_namespace_and_a_project_outside_the_tree_are_refused(project, cluster, tenant, refused):
    acme = tenant("acme")
    create_namespace(cluster, f"{acme}-stray")
    project.write_organizations(
        {acme: {"plan": "dev-pool", "projects": {"stray": {"pods": 1}, "gone": {"pods": 1}}}, "nowhere": "dev-pool"}
    )
    refused(f"The namespace is missing, or being deleted: nowhere, {acme}-gone", f"HNC's tree: {acme}-stray")


def test_another_cluster_is_refused_whether_or_not_it_is_pinned(project, cluster, tenant, refused):
    acme = tenant("acme")
    project.write_organizations({acme: "dev-pool"})
    project.up()
    with Sandbox() as other:
        other.kubectl("create", "namespace", acme)
        elsewhere = {"KUBECONFIG": str(other.kubeconfig)}
        assert "This is another cluster" in project.pulumi("up", "--yes", env=elsewhere, fails=True)
        assert "This is another cluster" in project.quotactl("apply", "--yes", env=elsewhere).stderr
        project.configure(clusterId=cluster.uid)
        refused("is another cluster", f"clusterId is {cluster.uid}", env=elsewhere)
        assert fingerprint(other) == ""


@pytest.mark.parametrize("listening", [False, True], ids=["closed", "silent"])
def test_an_unreachable_cluster_is_refused(project, tenant, deployer, tmp_path, listening):
    project.write_organizations({tenant("acme"): "dev-pool"})
    with socket.socket() as server:
        server.bind(("127.0.0.1", 0))
        if listening:
            server.listen()
        config = json.loads(deployer.read_text())
        config["clusters"][0]["cluster"]["server"] = address = f"https://127.0.0.1:{server.getsockname()[1]}"
        (tmp_path / "down").write_text(json.dumps(config))
        output = project.preview(env={"KUBECONFIG": str(tmp_path / "down")}, fails=True)
    assert f"The cluster at {address} is unreachable" in output


def test_a_403_is_refused_but_a_reader_may_ask_for_a_read_only_preview(project, sandbox, tenant, reader, refused):
    project.write_organizations({tenant("acme"): "dev-pool"})
    refused("kubedc-quota-reader is forbidden (403) to create", "deploy/rbac.yaml", env=reader)
    refused("(403)", "cannot get resource", env={"KUBECONFIG": str(sandbox.kubeconfig_of("default", "default"))})

    read_only = {**reader, "KUBEDC_QUOTA_READ_ONLY_PREVIEW": "true"}
    preview = project.preview(env=read_only)
    assert "to create" in preview
    assert "the API server checked nothing" in preview
    assert "is forbidden (403)" in project.up(env=read_only, fails=True)


def test_a_pull_requests_identity_judges_a_downgrade_by_the_quotas_and_says_so(project, sandbox, cluster, tenant):
    acme, gone = tenant("acme"), tenant("gone")
    project.write_organizations({acme: "scale-pool", gone: "dev-pool"})
    project.up()
    commit(project.folder)
    for _ in range(2):
        create_pod(cluster, acme, "3", "1Gi")
    create_workload(cluster, kinds.DEPLOYMENT, gone, "private-name")
    eventually(lambda: used_of(cluster, acme)["requests.cpu"] == "6")
    env = {"KUBECONFIG": str(sandbox.kubeconfig_of("kubedc-quota-preview")), "KUBEDC_QUOTA_READ_ONLY_PREVIEW": "true"}

    project.write_organizations({acme: "pro-pool", gone: {"plan": "dev-pool", "subscription": "canceled"}})
    said = project.preview("--diff", env=env)
    assert f"{acme}: This identity may not list pods, so whether a plan fits is judged by the quotas alone" in said
    assert "so it does not show which of those `pulumi up` would stop or restore" in said
    assert "private-name" not in said
    impact = project.quotactl("impact", "-o", "markdown", env=env)
    assert (impact.returncode, impact.stderr) == (0, "")
    assert f"judged by their quotas alone: `{acme}`" in impact.stdout

    project.write_organizations({acme: "dev-pool", gone: "dev-pool"})
    assert "requests.cpu 4300m, but 6 is in use" in project.preview(env=env, fails=True)
    impact = project.quotactl("impact", "-o", "json", env=env)
    assert (impact.returncode, list(json.loads(impact.stdout)["overQuota"])) == (1, [acme])


@pytest.mark.extended
def test_a_missing_crd_is_refused_and_rook_is_optional(project, cluster, tenant):
    """Last in this module, since it leaves the cluster without Rook and KubeVirt."""
    acme = tenant("acme")
    project.write_organizations({acme: {"plan": "dev-pool", "subscription": "canceled"}})
    for kind in (kinds.S3_USER, kinds.VIRTUAL_MACHINE):
        cluster.delete(definition := ObjectKey(CRD, "", kind.resource))
        eventually(lambda definition=definition: cluster.get(definition) is None)

    output = project.preview(fails=True)
    assert "no CRD cephobjectstoreusers.ceph.rook.io. Install Rook, or set objectStore.enabled to false" in output
    assert cluster.get(hrq_key(acme)) is None
    project.configure(objectStore={"enabled": False})
    project.up()
    assert cluster.get(hrq_key(acme))
