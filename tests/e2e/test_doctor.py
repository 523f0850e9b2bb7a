"""Each test breaks the cluster in one way, and sees the check turn. The doctor is the read-only identity."""

import json
import os
from contextlib import contextmanager
from datetime import UTC, datetime
from unittest import mock

import pytest

from kubedc_quota.cluster.client import Cluster
from kubedc_quota.quota import kinds, names
from kubedc_quota.quota.kinds import BUCKET_CLAIM, PROJECT, ObjectKey, dig
from kubedc_quota.quota.manifests import hrq_key, limit_range_key
from kubedc_quota.reports.doctor.checks import diagnose
from kubedc_quota.reports.doctor.context import HNC_CONFIGURATION, Context
from kubedc_quota.run.fleet import load_fleet
from kubedc_quota.sources.stack import stack_from_project
from tests.e2e.harness import STACK, await_enforcement, billing, create_pod, create_workload, eventually, used_of
from tools.sandbox.control_plane import Sandbox
from tools.sandbox.tenants import create_namespace, create_tenant

NOW = datetime(2026, 3, 5, 12, tzinfo=UTC)
HNC_CONFIG = ObjectKey(HNC_CONFIGURATION, "", "config")


def examine(project, kubeconfig):
    """The results by check."""
    with mock.patch.dict(os.environ, KUBECONFIG=str(kubeconfig)):
        context = Context(Cluster.connect(), stack_from_project(STACK, project.folder), NOW)
    return {result.check.name: result for result in diagnose(context)}


def publish(sandbox, project):
    """The objects that `pulumi up` would write, without its seconds."""
    sandbox.apply(load_fleet(stack_from_project(STACK, project.folder), NOW).manifests())


@pytest.fixture
def acme(sandbox, cluster, project, tenant):
    name = tenant("acme", ["dev"])
    project.write_organizations({name: "dev-pool"})
    publish(sandbox, project)
    await_enforcement(cluster, name, name, f"{name}-dev")
    return name


@pytest.fixture
def doctor(project, reader):
    def run(check, kubeconfig=reader["KUBECONFIG"]):
        result = examine(project, kubeconfig)[check]
        return result.status, result.details

    return run


@contextmanager
def without(sandbox, *what):
    """Remove one cluster-wide object for a while."""
    saved = json.loads(sandbox.kubectl("get", *what, "-o", "json"))
    sandbox.kubectl("delete", *what)
    try:
        yield
    finally:
        kept = {key: saved["metadata"][key] for key in ("name", "annotations") if key in saved["metadata"]}
        saved.pop("status", None)
        sandbox.apply([{**saved, "metadata": kept}])
        if what[0] == "crd":
            sandbox.kubectl("wait", "--for=condition=Established", *what)


def create_eip(cluster, namespace, name, network="public"):
    cluster.create(
        kinds.EIP, {"metadata": {"name": name, "namespace": namespace}, "spec": {"externalNetworkType": network}}
    )


def test_a_sound_cluster_fails_no_check_and_exits_0(acme, project, reader):
    result = project.quotactl("doctor", "-o", "json", env=reader)
    assert result.returncode == 0, result.stdout
    report = json.loads(result.stdout)
    assert report["healthy"]
    assert {each["check"]: each["status"] for each in report["checks"] if each["status"] != "ok"} == {
        "s3-use": "skipped",
        "eip-enforced": "warning",
    }


def test_a_subscriber_without_a_quota_fails_with_its_fix_and_exits_1(acme, cluster, project, reader):
    cluster.delete(hrq_key(acme))
    result = project.quotactl("doctor", env=reader)
    assert result.returncode == 1
    assert f"failed   quotas-exist    {acme} has no HRQ, so it is unlimited." in result.stdout
    assert "Fix: Run `pulumi up`" in result.stdout


def test_missing_permissions_fail_and_the_checks_they_blind_are_skipped(acme, sandbox, project):
    sandbox.kubectl("create", "serviceaccount", "short-sighted", "-n", "kube-dc")
    sandbox.kubectl("create", "clusterrole", "short-sighted", "--verb=get,list", "--resource=namespaces")
    sandbox.kubectl(
        "create",
        "clusterrolebinding",
        "short-sighted",
        "--clusterrole=short-sighted",
        "--serviceaccount=kube-dc:short-sighted",
    )
    results = examine(project, sandbox.kubeconfig_of("short-sighted"))
    assert results["permissions"].status == "failed"
    assert results["permissions"].details[0].startswith("system:serviceaccount:kube-dc:short-sighted may not list ")
    assert results["hrq-enforced"].status == "skipped"


def test_a_deployer_that_lacks_some_writes_fails(acme, sandbox, doctor, deployer):
    assert doctor("permissions", deployer) == ("ok", [])
    with without(sandbox, "clusterrolebinding", "kubedc-quota-deployer"):
        eventually(lambda: doctor("permissions", deployer)[0] == "failed")
        assert "create hierarchicalresourcequotas.hnc.x-k8s.io/plan-quota" in doctor("permissions", deployer)[1][0]


def test_a_limit_range_that_does_not_propagate_fails(acme, cluster, doctor):
    def set_mode(mode):
        cluster.patch(HNC_CONFIG, {"spec": {"resources": [{"resource": "limitranges", "mode": mode}]}})

    set_mode("Remove")
    try:
        eventually(lambda: cluster.get(limit_range_key(f"{acme}-dev")) is None)
        assert doctor("propagation") == ("failed", ["HNCConfiguration/config has limitranges in the mode Remove."])
        status, details = doctor("limit-ranges")
        assert status == "failed"
        assert f'{acme}-dev lacks default-resource-limits, so pods are rejected with "must specify limits".' in details
    finally:
        set_mode("Propagate")


def test_a_project_outside_its_tree_fails_and_a_namespace_that_only_shares_the_prefix_does_not(acme, cluster, doctor):
    create_namespace(cluster, f"{acme}-corp")
    create_namespace(cluster, f"{acme}-stray")
    spec = {"cidrBlock": "10.0.0.0/16", "egressNetworkType": "cloud"}
    for name in ("dev", "stray"):
        cluster.create(PROJECT, {"metadata": {"name": name, "namespace": acme}, "spec": spec})
    assert doctor("hierarchy") == ("failed", [f"{acme}-stray is not under {acme}, so it escapes the quota."])


def test_an_organization_without_a_namespace_fails(project, doctor):
    project.write_organizations({"nowhere": "dev-pool"})
    assert doctor("hierarchy") == ("failed", ["nowhere has no namespace."])


def test_a_missing_rook_fails_unless_the_object_store_is_off(acme, sandbox, project, doctor):
    with without(sandbox, "crd", kinds.S3_USER.resource):
        eventually(lambda: doctor("rook") == ("failed", ["The cluster has no CRD cephobjectstoreusers.ceph.rook.io."]))
        project.configure(objectStore={"enabled": False})
        assert doctor("rook") == ("skipped", ["objectStore.enabled is false."])


def test_a_bucket_claim_in_a_project_fails(acme, cluster, doctor):
    for namespace in (f"{acme}-dev", "default"):
        cluster.create(BUCKET_CLAIM, {"metadata": {"name": "logs", "namespace": namespace}})
    assert doctor("bucket-claims") == (
        "failed",
        [f"ObjectBucketClaim {acme}-dev/logs has an S3 user of its own, so it does not count against {acme}."],
    )


def test_a_public_ip_limit_is_enforced_only_once_its_webhook_exists(acme, sandbox, project, doctor):
    assert doctor("eip-enforced") == ("warning", [f"No webhook checks EIps, so these can exceed eipQuota: {acme}."])
    project.configure(eipWebhook={"enabled": True, "url": "https://127.0.0.1:1/admission/eips"})
    assert doctor("eip-enforced")[0] == "failed"
    publish(sandbox, project)
    assert doctor("eip-enforced") == ("ok", [])


def test_a_quota_of_kube_dcs_own_controller_only_warns_and_its_ip_limit_counts_as_enforced(acme, cluster, doctor):
    cluster.patch(hrq_key(acme), {"metadata": {"labels": {names.OWNER: None, names.AUTO_MANAGED: "true"}}})
    assert doctor("one-writer") == ("warning", [f"{acme}: its HRQ was made by Kube-DC's controller."])
    assert doctor("eip-enforced") == ("ok", [])


def test_an_unknown_plan_in_a_live_annotation_fails(acme, project, tenant, doctor):
    typo = tenant("typo", annotations=billing("dev-pol"))
    project.configure(organizations="cluster")
    assert doctor("inputs") == (
        "failed",
        [f'{typo}: billing.kube-dc.com/plan-id: unknown plan "dev-pol". Did you mean "dev-pool"?'],
    )


def test_live_subscriptions_without_kube_dcs_crd_fail(sandbox, project, doctor):
    project.configure(organizations="cluster")
    missing = "The cluster has no CRD organizations.kube-dc.com. Install Kube-DC's CRDs."
    with without(sandbox, "crd", kinds.ORGANIZATION.resource):
        eventually(lambda: doctor("inputs") == ("failed", [missing]))


def test_an_invalid_or_missing_catalogue_fails_even_when_it_is_the_source(acme, cluster, project, doctor):
    key = ObjectKey(kinds.CONFIG_MAP, "kube-dc", "billing-plans")
    project.configure(plans="cluster")
    cluster.patch(key, {"data": {"plans.yaml": cluster.get(key)["data"]["plans.yaml"].replace("24Gi", "24GB", 1)}})
    status, [detail] = doctor("catalogue")
    assert (status, detail[-20:]) == ("failed", 'Did you mean "24Gi"?')
    cluster.delete(key)
    assert doctor("catalogue") == (
        "failed",
        ["ConfigMap kube-dc/billing-plans does not exist, or has no key plans.yaml."],
    )
    assert doctor("quotas-exist")[0] == "skipped"


def test_a_quota_that_has_not_followed_the_catalogue_fails(acme, project, doctor):
    project.write_plans({"plans.dev-pool.requests.cpu": "6"})
    assert doctor("quotas-current") == ("failed", [f"{acme}: limits.cpu is 12900m, not 18900m, and 1 more differ."])


def test_a_quota_that_is_used_up_warns(acme, cluster, doctor):
    for cpu in ("2", "2", "300m"):
        create_pod(cluster, f"{acme}-dev", cpu, "64Mi")
    eventually(lambda: used_of(cluster, acme).get("requests.cpu") == "4300m")
    status, details = doctor("headroom")
    assert status == "warning"
    assert f'{acme} uses requests.cpu 4300m of 4300m, so more is rejected with "exceeded quota".' in details


def test_public_ips_warn_at_the_limit_and_fail_above_it(acme, cluster, doctor):
    create_eip(cluster, f"{acme}-dev", "gateway", "cloud")
    assert doctor("public-ips") == ("ok", [])
    create_eip(cluster, f"{acme}-dev", "web")
    assert doctor("public-ips") == ("warning", [f"{acme} has 1 public IP, and its limit is 1."])
    create_eip(cluster, acme, "mail")
    assert doctor("public-ips") == ("failed", [f"{acme} has 2 public IPs, and its limit is 1."])


def test_stopped_workloads_warn_while_canceled_and_fail_while_paying(acme, cluster, project, doctor):
    saved = {"annotations": {names.SAVED_REPLICAS: "2"}}
    create_workload(cluster, kinds.DEPLOYMENT, f"{acme}-dev", "web", saved, replicas=0)
    assert doctor("workloads") == ("failed", [f"{acme} is active, with 1 workload stopped."])
    project.write_organizations({acme: {"plan": "dev-pool", "subscription": "canceled"}})
    assert doctor("workloads") == ("warning", [f"{acme} is canceled, with 1 workload stopped."])


def test_blocked_uploads_warn_while_suspended_and_fail_once_it_pays_again(acme, sandbox, project, doctor):
    project.write_organizations({acme: {"plan": "dev-pool", "subscription": "suspended"}})
    publish(sandbox, project)
    assert doctor("s3-uploads") == ("warning", [f"{acme} is suspended and its maxSize is 0, so uploads get a 403."])
    project.write_organizations({acme: "dev-pool"})
    assert doctor("s3-uploads") == ("failed", [f"{acme} is active and its maxSize is 0, so uploads get a 403."])


def test_a_suspension_warns_with_the_end_of_its_grace(project, tenant, doctor):
    late = tenant("late", annotations=billing("dev-pool", "suspended", suspended_at="2026-03-01T09:00:00Z"))
    stuck = tenant("stuck", annotations=billing("dev-pool", "suspended"))
    project.configure(organizations="cluster")
    assert doctor("suspensions") == (
        "warning",
        [
            f"{late} is suspended; grace ends 2026-03-08T09:00:00Z, in 2 days.",
            f"{stuck} is suspended; grace ends 2026-03-12T12:00:00Z, in 7 days.",
        ],
    )


def test_hnc_without_enable_hrq_fails_and_leaves_usage_unknown_and_no_hnc_fails_too(project):
    project.write_organizations({"acme": "pro-pool"})
    with Sandbox(enable_hrq=False) as lax:
        reader = {"KUBECONFIG": str(lax.kubeconfig_of("kubedc-quota-reader"))}
        with mock.patch.dict(os.environ, KUBECONFIG=str(lax.kubeconfig)):
            create_tenant(Cluster.connect(), "acme")
        assert examine(project, reader["KUBECONFIG"])["hrq-enforced"].status == "skipped"
        publish(lax, project)

        result = examine(project, reader["KUBECONFIG"])["hrq-enforced"]
        assert (result.status, result.details) == ("failed", ["acme: its HRQ has no status, so it limits nothing."])
        assert "--enable-hrq" in result.fix
        usage = json.loads(project.quotactl("usage", "acme", "-o", "json", env=reader).stdout)
        assert (usage["enforcement"], dig(usage, "resources", "pods", "used")) == ("not-enforced", None)
        downgrade = project.quotactl("simulate-downgrade", "acme", "dev-pool", env=reader)
        assert (downgrade.returncode, downgrade.stdout.splitlines()[0]) == (1, "acme is not known to fit dev-pool.")

        lax.kubectl("delete", "crd", kinds.HRQ.resource)
        missing = ["The cluster has no CRD hierarchicalresourcequotas.hnc.x-k8s.io."]
        eventually(lambda: examine(project, reader["KUBECONFIG"])["hnc"].details == missing)
        assert project.quotactl("usage", env=reader).returncode == 2
