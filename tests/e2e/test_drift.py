import json

import pytest

from kubedc_quota.quota import kinds, names
from kubedc_quota.quota.kinds import ObjectKey
from kubedc_quota.quota.manifests import eip_quota_key, hrq_key, limit_range_key
from tests.e2e.harness import (
    STACK,
    await_enforcement,
    create_pod,
    create_workload,
    eventually,
    extended,
    hard_of,
    used_of,
)
from tools.sandbox.control_plane import Sandbox


@pytest.fixture
def drift(project, reader):
    """The findings as (type, kind, namespace, field, manager), seen by the read-only identity."""

    def look(*flags, env=reader, **options):
        result = project.quotactl("drift", "-o", "json", *flags, env=env, **options)
        assert result.stdout, result.stderr
        findings = json.loads(result.stdout)["findings"]
        assert result.returncode == (1 if findings else 0)
        return {(each["type"], each["kind"], each["namespace"], each["field"], each["manager"]) for each in findings}

    return look


def tamper(sandbox, key, patch):
    style = "json" if isinstance(patch, list) else "merge"
    where = [key.kind.resource, key.name, "-n", key.namespace]
    sandbox.kubectl("patch", *where, f"--type={style}", "-p", json.dumps(patch), "--field-manager=intruder")


def test_every_kind_of_drift_is_found_named_and_mended(project, sandbox, cluster, tenant, drift):
    changed, added, emptied, gone = (tenant(name, ["dev"]) for name in ("changed", "added", "emptied", "gone"))
    running = create_workload(cluster, kinds.DEPLOYMENT, f"{gone}-dev", "web", replicas=3)
    project.write_organizations(
        {**dict.fromkeys([changed, added, emptied], "dev-pool"), gone: {"plan": "dev-pool", "subscription": "canceled"}}
    )
    project.up()
    await_enforcement(cluster, changed, f"{changed}-dev")
    pod = create_pod(cluster, f"{changed}-dev")
    assert drift() == set()
    cluster.delete(ObjectKey.of(pod, kinds.POD))
    tamper(
        sandbox,
        limit_range_key(added),
        [{"op": "replace", "path": "/spec/limits/1/max/memory", "value": "8589934592"}],
    )
    assert drift() == set()

    tamper(sandbox, hrq_key(changed), {"spec": {"hard": {"requests.cpu": "64", "pods": None}}})
    tamper(sandbox, eip_quota_key(changed), {"data": {"limit": "9"}})
    tamper(sandbox, ObjectKey(kinds.CONFIG_MAP, "kube-dc", "billing-plans"), {"data": {"plans.yaml": "plans: {}"}})
    tamper(sandbox, hrq_key(added), {"spec": {"hard": {"secrets": "5"}}})
    tamper(
        sandbox,
        limit_range_key(added),
        [{"op": "add", "path": "/spec/limits/-", "value": {"type": "example.com/Image", "max": {"storage": "1Gi"}}}],
    )
    tamper(sandbox, limit_range_key(added), {"metadata": {"annotations": {"propagate.hnc.x-k8s.io/none": "true"}}})
    tamper(sandbox, ObjectKey(kinds.S3_USER, "rook-ceph", added), {"spec": {"capabilities": {"user": "*"}}})
    cluster.delete(hrq_key(emptied))
    tamper(sandbox, running, {"spec": {"replicas": 2}})
    saved = {"annotations": {names.SAVED_REPLICAS: "2"}}
    stopped = create_workload(cluster, kinds.DEPLOYMENT, emptied, "web", saved, replicas=0)
    # With the raised limit in use, taking it back looks like a downgrade below usage.
    await_enforcement(cluster, changed, f"{changed}-dev")
    for _ in range(3):
        create_pod(cluster, f"{changed}-dev", "2", "1Gi")
    eventually(lambda: used_of(cluster, changed)["requests.cpu"] == "6")

    hrq = "HierarchicalResourceQuota"
    assert drift() == {
        ("changed", hrq, changed, "spec.hard.requests.cpu", "intruder"),
        ("missing", hrq, changed, "spec.hard.pods", None),
        ("changed", "ConfigMap", changed, "data.limit", "intruder"),
        ("changed", "ConfigMap", "kube-dc", "data.plans.yaml", "intruder"),
        ("added", hrq, added, "spec.hard.secrets", "intruder"),
        ("added", "LimitRange", added, "spec.limits[3]", "intruder"),
        ("added", "LimitRange", added, "metadata.annotations.propagate.hnc.x-k8s.io/none", "intruder"),
        ("added", "CephObjectStoreUser", "rook-ceph", "spec.capabilities", "intruder"),
        ("missing", hrq, emptied, None, None),
        ("running", "Deployment", f"{gone}-dev", "spec.replicas", "intruder"),
        ("added", "ReplicaSet", emptied, "metadata.annotations", None),
        ("stopped", "Deployment", emptied, "spec.replicas", "kubedc-quota"),
    }
    assert "spec.hard.requests.cpu is 64, should be 4300m (by intruder)" in project.quotactl("drift").stdout

    preview = project.preview()
    assert f"{changed}/eip-quota (by intruder)" in preview
    assert f"{emptied}/plan-quota (deleted)" in preview

    assert drift("--fix", env={}) == set()
    assert hard_of(cluster, changed) == hard_of(cluster, added) == hard_of(cluster, emptied)
    assert [cluster.get(key)["spec"]["replicas"] for key in (running, stopped)] == [0, 2]
    project.assert_settled()
    project.assert_settled("--refresh")


@pytest.mark.parametrize("retain", [True, extended(False)])
def test_fix_lifts_only_a_quota_that_is_listed_with_no_subscription(project, sandbox, cluster, tenant, drift, retain):
    kept, dropped, freed = (tenant(name) for name in ("kept", "dropped", "freed"))
    project.configure(retain=retain)
    project.write_organizations(dict.fromkeys([kept, dropped, freed], "dev-pool"))
    project.up()
    project.write_organizations({kept: "dev-pool", freed: {"subscription": "none"}})
    tamper(sandbox, hrq_key(kept), {"spec": {"hard": {"pods": "999"}}})

    findings = json.loads(project.quotactl("drift", "-o", "json").stdout)["findings"]
    fixable = {(each["organization"], each["type"], each["fixable"]) for each in findings}
    assert fixable == {(kept, "changed", True), (dropped, "unwanted", False), (freed, "unwanted", True)}
    refused = project.quotactl("drift", "--fix")
    assert refused.returncode
    assert f"no longer listed or has lost its annotations: {dropped}" in refused.stderr
    assert [hard_of(cluster, name)["pods"] for name in (kept, dropped, freed)] == ["999", "100", "100"]

    project.write_organizations({kept: "dev-pool", dropped: "dev-pool", freed: {"subscription": "none"}})
    assert drift("--fix", env={}) == set()
    assert [(hard_of(cluster, name) or {}).get("pods") for name in (kept, dropped, freed)] == ["100", "100", None]
    assert "maxSize" not in (cluster.get(ObjectKey(kinds.S3_USER, "rook-ceph", freed))["spec"].get("quotas") or {})


def test_beside_kube_dcs_controller_only_the_limits_are_compared(project, cluster, tenant, drift):
    acme = tenant("acme")
    project.write_organizations({acme: "dev-pool"})
    for manifest in json.loads(project.quotactl("render", "-o", "json").stdout)["items"]:
        if "namespace" in manifest["metadata"]:  # Kube-DC's controller makes no admission policy of ours.
            manifest["metadata"]["labels"] = {names.AUTO_MANAGED: "true"}
        cluster.apply(ObjectKey.of(manifest), manifest)
    assert drift() == set()
    project.write_organizations({acme: {"plan": "dev-pool", "addons": {"turbo-x1": 1}}})
    assert {each[1] for each in drift()} == {"HierarchicalResourceQuota"}
    project.create_stack(STACK)
    assert project.quotactl("drift", "--fix").returncode
    assert hard_of(cluster, acme)["requests.cpu"] == "4300m"


def test_a_quota_that_hnc_ignores_is_drift_and_a_cluster_that_is_down_is_not(project, drift):
    project.write_organizations({"acme": "dev-pool"})
    with Sandbox(enable_hrq=False) as other:
        other.kubectl("create", "namespace", "acme")
        project.env["KUBECONFIG"] = str(other.kubeconfig)
        project.configure(awaitSeconds=1)
        assert "The quota of acme is not enforced: its HRQ has no status" in project.up(fails=True)
        assert drift(env={}) == {("unenforced", "HierarchicalResourceQuota", "acme", None, None)}
        other.stop("kube-apiserver")
        down = project.quotactl("drift", "-o", "json")
    assert (down.returncode, down.stdout) == (2, "")
    assert "is unreachable" in down.stderr
