"""Plain `pulumi up` brings the cluster to the files, whatever its state says."""

import json
import shutil

import pytest

from kubedc_quota.quota import kinds
from kubedc_quota.quota.kinds import ObjectKey, labels_of
from kubedc_quota.quota.manifests import eip_quota_key, hnc_quota_key, hrq_key, limit_range_key
from kubedc_quota.run import field_managers
from tests.e2e.faults import slow_hnc
from tests.e2e.harness import await_enforcement, create_workload, extended, hard_of

CANCELED = {"plan": "dev-pool", "subscription": "canceled"}


def kubectl_patch(sandbox, key, patch):
    sandbox.kubectl("patch", key.kind.resource, key.name, "-n", key.namespace, "--type=merge", "-p", json.dumps(patch))


def test_a_state_from_before_a_killed_run_does_not_keep_a_payer_on_the_suspended_quota(
    project, cluster, tenant, tmp_path
):
    acme = tenant("acme")
    project.write_organizations({acme: "dev-pool"})
    project.up()
    full, web = hard_of(cluster, acme), create_workload(cluster, kinds.DEPLOYMENT, acme, "web", replicas=2)
    shutil.copytree(project.state, tmp_path / "before")
    project.write_organizations({acme: CANCELED})
    project.up()
    shutil.rmtree(project.state)
    shutil.copytree(tmp_path / "before", project.state)

    project.write_organizations({acme: "dev-pool"})
    preview = project.preview("--expect-no-changes", fails=True)
    assert f"Restored (1): {acme}" in preview
    assert f"HierarchicalResourceQuota {acme}/plan-quota" in preview
    project.up()
    assert (hard_of(cluster, acme), cluster.get(web)["spec"]["replicas"]) == (full, 2)
    assert cluster.get(ObjectKey(kinds.S3_USER, "rook-ceph", acme))["spec"]["quotas"] == {"maxSize": "20Gi"}
    project.assert_settled()
    project.assert_settled("--refresh")


@pytest.mark.parametrize(
    "plan", ["dev-pool", extended("pro-pool")], ids=["the files unchanged", "the plan changed too"]
)
def test_changed_values_and_deleted_objects_are_named_and_put_back(project, sandbox, cluster, tenant, plan):
    edited, emptied = tenant("edited"), tenant("emptied")
    project.write_organizations(dict.fromkeys([edited, emptied], "dev-pool"))
    project.up()
    kubectl_patch(sandbox, hrq_key(edited), {"spec": {"hard": {"requests.cpu": "64", "secrets": "5"}}})
    cluster.delete(eip_quota_key(edited))
    own = [
        hrq_key(emptied),
        limit_range_key(emptied),
        eip_quota_key(emptied),
        ObjectKey(kinds.S3_USER, "rook-ceph", emptied),
    ]
    for key in own:
        cluster.delete(key)

    project.write_organizations(dict.fromkeys([edited, emptied], plan))
    preview = project.preview("--expect-no-changes", fails=True)
    assert f"{edited}/plan-quota (by kubectl-patch)" in preview
    assert f"{edited}/eip-quota (deleted)" in preview
    assert all(str(key) in preview for key in own)
    assert "update of resource" not in preview
    output = project.pulumi("up", "--yes")
    assert f"Added outside Pulumi, and removed: spec.hard.secrets of {hrq_key(edited)} (by kubectl-patch)" in output
    cpu = {"dev-pool": "4300m", "pro-pool": "8300m"}[plan]
    assert [hard_of(cluster, name)["requests.cpu"] for name in (edited, emptied)] == [cpu, cpu]
    assert "secrets" not in hard_of(cluster, edited)
    assert all(map(cluster.get, [*own, eip_quota_key(edited)]))
    project.assert_settled()


@pytest.mark.extended
def test_a_slow_hnc_carries_the_repair_of_a_hand_edit(project, sandbox, cluster, tenant):
    """The label keeps kubectl a manager. Renaming it back must not make HNC's update of the status conflict."""
    acme = tenant("acme")
    project.write_organizations({acme: "dev-pool"})
    project.up()
    kubectl_patch(
        sandbox, hrq_key(acme), {"metadata": {"labels": {"team": "red"}}, "spec": {"hard": {"requests.cpu": "64"}}}
    )
    await_enforcement(cluster, acme)

    with slow_hnc(cluster):
        project.up()
    assert cluster.get(hnc_quota_key(acme))["spec"]["hard"]["requests.cpu"] == "4300m"


@pytest.mark.parametrize("command", ["up", extended("apply")])
def test_an_s3_users_keys_and_op_mask_survive_a_change_of_plan_and_its_capabilities_go(
    project, sandbox, cluster, tenant, command
):
    acme = tenant("acme")
    user = ObjectKey(kinds.S3_USER, "rook-ceph", acme)
    project.write_organizations({acme: "dev-pool"})
    project.up()
    keys = [{side: {"name": "keys", "key": side} for side in ("accessKeyRef", "secretKeyRef")}]
    kubectl_patch(sandbox, user, {"spec": {"keys": keys, "opMask": ["read"], "capabilities": {"user": "*"}}})
    sandbox.kubectl("label", "hrq", "plan-quota", "-n", acme, "team=red")

    project.write_organizations({acme: "pro-pool"})
    if command == "up":
        project.up()
    else:
        assert project.quotactl("apply", "--yes").returncode == 0
    found = cluster.get(user)
    assert found["spec"] == {"store": "my-store", "keys": keys, "opMask": ["read"], "quotas": {"maxSize": "100Gi"}}
    assert "kubectl-patch" in [each["manager"] for each in found["metadata"]["managedFields"]]
    assert labels_of(cluster.get(hrq_key(acme)))["team"] == "red"
    project.assert_settled()
    project.pulumi("destroy", "--yes", "--skip-preview")


@pytest.mark.extended
def test_the_preview_says_who_gains_who_loses_who_is_stopped_and_what_it_earns(project, cluster, tenant):
    up, down, gone, same = (tenant(name) for name in ("up", "down", "gone", "same"))
    two_small = {"plan": "pro-pool", "addons": {"turbo-x1": 2}}
    project.write_organizations({up: "pro-pool", down: two_small, gone: "dev-pool", same: "dev-pool"})
    project.up()
    assert "Monthly revenue" not in project.preview()

    project.write_organizations({up: "scale-pool", down: two_small, gone: "dev-pool", same: "dev-pool"})
    assert "Monthly revenue: +50.00 EUR (154.00 → 204.00)." in project.preview()
    project.write_organizations({up: "scale-pool", down: "pro-pool", gone: CANCELED, same: "dev-pool"})
    project.write_plans({"plans.dev-pool.price": 21})
    lines = [line.strip() for line in project.preview().partition("Diagnostics:")[2].splitlines()]
    assert "requests.cpu 12300m -> 8300m" in lines.pop(5)
    assert lines[2:7] == [
        "3 organizations change; 1 unchanged.",
        f"Stopped (1): {gone}",
        f"Loses (1): {down}",
        f"Gains (1): {up}",
        "Monthly revenue: +15.00 EUR (154.00 → 169.00).",
    ]


def test_a_targeted_run_writes_only_its_target(project, cluster, tenant):
    first, second = tenant("a"), tenant("b")
    project.write_organizations(dict.fromkeys([first, second], "dev-pool"))
    project.up()
    project.write_organizations(dict.fromkeys([first, second], "pro-pool"))
    project.up(f"--target=**::{first}-plan-quota")
    assert [hard_of(cluster, name)["requests.cpu"] for name in (first, second)] == ["8300m", "4300m"]


@pytest.mark.extended
def test_a_context_that_only_the_state_remembers_stops_nothing(project, cluster, tenant, deployer, tmp_path):
    acme = tenant("acme")
    project.write_organizations({acme: "dev-pool"})
    project.configure(context="kubedc-sandbox")
    project.up()
    renamed = tmp_path / "kubeconfig"
    renamed.write_text(deployer.read_text().replace('kubedc-sandbox"', 'in-a-pod"'))
    cluster.patch(hrq_key(acme), {"spec": {"hard": {"pods": "999"}}})
    applied = project.quotactl("apply", "--yes", "--set=context=", env={"KUBECONFIG": str(renamed)})
    assert (applied.returncode, hard_of(cluster, acme)["pods"]) == (0, "100"), applied.stderr


def test_managers_that_a_killed_run_left_renamed_are_renamed_back(project, sandbox, cluster, tenant):
    acme = tenant("acme")
    project.write_organizations({acme: "dev-pool"})
    project.up()
    sandbox.kubectl("label", "hrq", "plan-quota", "-n", acme, "team=red")

    def managers():
        return [each["manager"] for each in cluster.get(hrq_key(acme))["metadata"]["managedFields"]]

    for run in (project.up, lambda: project.quotactl("apply", "--yes")):
        field_managers.before_write(cluster, hrq_key(acme), ())
        assert "kept-for-kubectl-label" in managers()
        run()
        assert ("kubectl-label" in managers(), labels_of(cluster.get(hrq_key(acme)))["team"]) == (True, "red")
    project.assert_settled()
