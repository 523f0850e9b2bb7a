"""What a deployed quota does to tenants, and what Pulumi may and may not do to it."""

import json
import shutil

import pytest

from kubedc_quota.quota import kinds, names
from kubedc_quota.quota.kinds import ObjectKey, labels_of
from kubedc_quota.quota.manifests import eip_quota_key, hrq_key, limit_range_key, project_quota_key
from tests.e2e.faults import refusal
from tests.e2e.harness import await_enforcement, create_pod, create_workload, hard_of
from tests.support import ENTERPRISE_POOL
from tools.sandbox.certificates import self_signed


def s3_user(name):
    return ObjectKey(kinds.S3_USER, "rook-ceph", name)


def test_two_projects_together_cannot_exceed_the_plan_and_a_bare_pod_gets_its_defaults(project, cluster, tenant):
    acme = tenant("acme", ["dev", "prod"])
    project.write_organizations({acme: "dev-pool"})
    project.up()
    await_enforcement(cluster, acme, f"{acme}-dev", f"{acme}-prod")

    assert create_pod(cluster, f"{acme}-dev")["spec"]["containers"][0]["resources"] == {
        "requests": {"cpu": "100m", "memory": "128Mi"},
        "limits": {"cpu": "500m", "memory": "512Mi"},
    }
    create_pod(cluster, f"{acme}-dev", "2", "1Gi")
    create_pod(cluster, f"{acme}-prod", "2", "1Gi")
    assert "exceeded hierarchical quota" in refusal(lambda: create_pod(cluster, f"{acme}-prod", "1", "1Gi"))


def test_a_refreshed_preview_is_empty_with_hnc_running(project, cluster, tenant):
    big, late = tenant("big", ["dev"]), tenant("late")
    odd = {"plans.dev-pool.limitRange.maxMemory": "4G", "plans.dev-pool.limitRange.maxCPU": "2000m"}
    project.write_plans({"plans.enterprise-pool": ENTERPRISE_POOL, "eipQuota.enterprise-pool": 10, **odd})
    project.write_organizations(
        {
            big: {"plan": "enterprise-pool", "projects": {"dev": {"pods": 1000, "requests.memory": "1024Mi"}}},
            late: {"plan": "dev-pool", "subscription": "suspended"},
        }
    )
    project.configure(protectQuotas={"enabled": True}, eipWebhook={"enabled": True})
    project.up()
    await_enforcement(cluster, big)
    await_enforcement(cluster, late)
    assert hard_of(cluster, big)["pods"] == "1k"
    project.assert_settled("--refresh")
    assert project.quotactl("drift").returncode == 0


def test_destroy_lifts_nothing_and_no_subscription_lifts_all_but_the_s3_user(project, cluster, tenant):
    acme = tenant("acme", ["dev"])
    web = create_workload(cluster, kinds.DEPLOYMENT, f"{acme}-dev", "web", replicas=3)
    project.write_organizations({acme: {"plan": "dev-pool", "subscription": "canceled"}})
    project.up()
    keys = [hrq_key(acme), limit_range_key(acme), eip_quota_key(acme), s3_user(acme)]
    uids = [cluster.get(key)["metadata"]["uid"] for key in keys]

    project.pulumi("destroy", "--yes", "--skip-preview")
    assert [cluster.get(key)["metadata"]["uid"] for key in keys] == uids
    assert cluster.get(web)["spec"]["replicas"] == 0

    project.write_organizations({acme: {"subscription": "none"}})
    assert f"remove HierarchicalResourceQuota {acme}/plan-quota" in project.preview()
    assert cluster.get(hrq_key(acme))
    project.up()
    assert [cluster.get(key) for key in keys[:3]] == [None, None, None]
    assert cluster.get(web)["spec"]["replicas"] == 3
    user = cluster.get(s3_user(acme))
    assert (user["metadata"]["uid"], user["spec"]["quotas"]) == (uids[3], {})
    project.assert_settled()

    project.write_organizations({acme: "pro-pool"})
    project.up()
    user = cluster.get(s3_user(acme))
    assert (user["metadata"]["uid"], user["spec"]["quotas"]) == (uids[3], {"maxSize": "100Gi"})


def test_without_retain_destroy_removes_everything_but_the_s3_user(project, cluster, tenant, sandbox):
    acme = tenant("acme")
    project.env["KUBECONFIG"] = str(sandbox.kubeconfig)
    project.configure(retain=False)
    project.write_organizations({acme: "dev-pool"})
    project.up()
    project.pulumi("destroy", "--yes", "--skip-preview")
    assert cluster.get(hrq_key(acme)) is None
    assert cluster.get(s3_user(acme))


def test_a_project_quota_goes_when_the_file_drops_it_and_a_tenants_own_stays(project, cluster, tenant):
    acme = tenant("acme", ["dev", "own"])
    own = project_quota_key(f"{acme}-own")
    cluster.apply(own, {"spec": {"hard": {"pods": "3"}}})
    project.write_organizations({acme: {"plan": "dev-pool", "projects": {"dev": {"pods": 2}}}})
    project.up()
    assert cluster.get(project_quota_key(f"{acme}-dev"))["spec"]["hard"] == {"pods": "2"}
    project.write_organizations({acme: "dev-pool"})
    project.up()
    assert cluster.get(project_quota_key(f"{acme}-dev")) is None
    assert cluster.get(own)


def test_taking_over_from_kube_dcs_controller_keeps_the_uids(project, cluster, tenant):
    acme = tenant("acme")
    theirs = {
        hrq_key(acme): {"spec": {"hard": {"requests.cpu": "4300m", "pods": "100"}}},
        limit_range_key(acme): {"spec": {"limits": [{"type": "Pod", "max": {"cpu": "4"}}]}},
        s3_user(acme): {"spec": {"store": "my-store", "displayName": "Acme", "quotas": {"maxSize": "20Gi"}}},
    }
    for key, body in theirs.items():
        metadata = {"name": key.name, "namespace": key.namespace, "labels": {names.AUTO_MANAGED: "true"}}
        cluster.create(key.kind, {"metadata": metadata, **body})
    uids = [cluster.get(key)["metadata"]["uid"] for key in theirs]
    project.write_organizations({acme: "pro-pool"})

    refused = project.preview(fails=True)
    assert "made by Kube-DC's controller" in refused
    assert "takeOver" in refused
    project.configure(takeOver=[acme])
    project.up()
    assert [cluster.get(key)["metadata"]["uid"] for key in theirs] == uids
    assert hard_of(cluster, acme)["requests.cpu"] == "8300m"
    assert labels_of(cluster.get(hrq_key(acme)))[names.OWNER] == project.settings["owner"]
    project.configure(takeOver=[])
    project.assert_settled("--refresh")


@pytest.mark.extended
def test_a_new_kubeconfig_address_and_ca_replace_nothing_and_no_credential_is_in_the_state(
    project, sandbox, tenant, deployer, tmp_path
):
    acme = tenant("acme")
    project.write_organizations({acme: "dev-pool"})
    project.up()

    config = json.loads(deployer.read_text())
    bundle = tmp_path / "bundle.crt"
    shutil.copy(self_signed(tmp_path / "next-ca").certificate, bundle)
    bundle.write_text(bundle.read_text() + sandbox.serving.certificate.read_text())
    config["clusters"][0]["cluster"] = {
        "server": f"https://localhost:{sandbox.port}",
        "certificate-authority": str(bundle),
    }
    config["contexts"][0]["name"] = "renamed"
    (tmp_path / "moved").write_text(json.dumps({**config, "current-context": "renamed"}))
    project.env["KUBECONFIG"] = str(tmp_path / "moved")
    assert project.steps() == {}
    project.configure(context="renamed")
    assert project.steps() == {"cluster": "update"}

    project.up()
    state = project.pulumi("stack", "export", "--show-secrets")
    for private in (config["users"][0]["user"]["token"], str(tmp_path), str(deployer), "BEGIN CERTIFICATE"):
        assert private not in state
