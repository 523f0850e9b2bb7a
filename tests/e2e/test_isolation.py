"""No organization holds up another."""

import json
import re
from contextlib import contextmanager

import pytest

from kubedc_quota.cluster.subscriptions import annotate
from kubedc_quota.quota import kinds
from kubedc_quota.quota.kinds import ObjectKey
from kubedc_quota.quota.manifests import eip_quota_key, hrq_key, limit_range_key, project_quota_key
from tests.e2e.faults import obstructed, refusal
from tests.e2e.harness import billing, create_workload, eventually, extended, hard_of
from tools.sandbox.tenants import create_namespace

CANCELED = {"plan": "dev-pool", "subscription": "canceled"}


def cpu_of(cluster, *organizations):
    return [(hard_of(cluster, name) or {}).get("requests.cpu") for name in organizations]


@contextmanager
def denying(cluster, kind, namespace):
    policy, binding = (ObjectKey(each, "", "denial") for each in (kinds.POLICY, kinds.POLICY_BINDING))
    rule = {
        "apiGroups": [kind.group],
        "apiVersions": ["*"],
        "resources": [kind.plural],
        "operations": ["CREATE", "UPDATE"],
    }
    allowed = f"request.namespace != '{namespace}' || request.userInfo.username.contains('hnc')"
    cluster.apply(
        policy, {"spec": {"matchConstraints": {"resourceRules": [rule]}, "validations": [{"expression": allowed}]}}
    )
    cluster.apply(binding, {"spec": {"policyName": "denial", "validationActions": ["Deny"]}})

    def probe():
        return refusal(lambda: cluster.apply(ObjectKey(kind, namespace, "probe"), {}, dry_run=True))

    eventually(probe)
    yield
    cluster.delete(binding)
    eventually(lambda: not probe())


def stopped_payer(project, cluster, tenant):
    """Deploys a canceled organization with a stopped Deployment, and then has it pay."""
    payer = tenant("payer", annotations=billing("dev-pool", "canceled"))
    web = create_workload(cluster, kinds.DEPLOYMENT, payer, "web", replicas=2)
    project.configure(organizations="cluster")
    project.up()
    assert cluster.get(web)["spec"]["replicas"] == 0
    annotate(cluster, payer, lambda _: billing("dev-pool"))
    return lambda: (*cpu_of(cluster, payer), cluster.get(web)["spec"]["replicas"]) == ("4300m", 2)


def test_a_projects_own_limit_range_costs_its_organization_only_the_limit_range(project, cluster, tenant):
    is_restored = stopped_payer(project, cluster, tenant)
    acme = tenant("acme", ["dev"], billing("dev-pool"))
    cluster.apply(limit_range_key(f"{acme}-dev"), {"spec": {"limits": [{"type": "Pod", "max": {"cpu": "9"}}]}})
    output = project.pulumi("up", "--yes", fails=True)
    assert f"a project has its own of that name (skipped): {acme} (LimitRange {acme}-dev/" in output
    assert (cpu_of(cluster, acme), is_restored()) == (["4300m"], True)
    assert cluster.get(eip_quota_key(acme))
    assert project.outputs()["status"][acme].startswith("not enforced: ")
    project.assert_settled()
    assert project.quotactl("apply", "--yes").returncode == 1

    cluster.delete(limit_range_key(f"{acme}-dev"))
    project.up()
    assert project.outputs()["status"][acme].startswith("partly enforced")


def test_a_policy_or_a_namespace_that_is_being_deleted_holds_up_only_what_it_must(project, cluster, tenant):
    denied, leaving, lost = (tenant(name, annotations=billing("dev-pool")) for name in ("denied", "leaving", "lost"))
    is_restored = stopped_payer(project, cluster, tenant)
    anchors = [ObjectKey(kinds.ORGANIZATION, name, name) for name in (leaving, lost)]
    for anchor in anchors:
        cluster.patch(anchor, {"metadata": {"finalizers": ["example.com/slow"]}})
        cluster.delete(ObjectKey(kinds.NAMESPACE, "", anchor.name))
    # Kubernetes empties them meanwhile, which would make the later preview differ from the run.
    ours = [key_of(name) for name in (leaving, lost) for key_of in (hrq_key, limit_range_key, eip_quota_key)]
    eventually(lambda: not any(map(cluster.get, ours)))
    annotate(cluster, leaving, lambda _: billing("dev-pool", "canceled"))
    annotate(cluster, denied, lambda _: billing("scale-pool"))
    cluster.patch(eip_quota_key(denied), {"data": {"limit": "2"}})
    with denying(cluster, kinds.CONFIG_MAP, denied):
        output = project.up(fails=True)
        # Pulumi drops nothing from its state in a run that fails.
        steps = re.findall(r"^ *[-+~]+ +\w+:\S+ \S+ (\S+)", project.preview(), re.MULTILINE)
        assert set(steps) == {"delete[retain]"}
    for anchor in anchors:
        cluster.patch(anchor, {"metadata": {"finalizers": None}})
    assert f"{denied} (Cannot patch ConfigMap {denied}/eip-quota" in output
    assert f"being deleted (skipped): {lost}." in output, "one that was canceled first is only leaving"
    assert (cpu_of(cluster, denied), is_restored()) == (["16300m"], True)
    assert cluster.get(ObjectKey(kinds.S3_USER, "rook-ceph", leaving))["spec"]["quotas"]["maxSize"] == "0"


@pytest.mark.extended
def test_a_webhook_that_passes_a_dry_run_and_then_fails_holds_up_nobody_else(project, cluster, tenant):
    acme = tenant("acme", annotations=billing("dev-pool"))
    is_restored = stopped_payer(project, cluster, tenant)
    annotate(cluster, acme, lambda _: billing("pro-pool"))
    with obstructed(cluster, kinds.LIMIT_RANGE, f"request.namespace == '{acme}'"):
        project.up("--continue-on-error", fails=True)
    assert project.outputs()["organizations"][acme]["hard"]["requests.cpu"] == "8300m"
    assert (cpu_of(cluster, acme), is_restored()) == (["8300m"], True)


def test_under_apply_one_failed_write_loses_no_other_result(project, cluster, tenant):
    acme, gone = tenant("acme"), tenant("gone")
    create_workload(cluster, kinds.DEPLOYMENT, gone, "web", replicas=2)
    project.write_organizations({acme: "dev-pool", gone: "dev-pool"})
    project.up()
    project.write_organizations({acme: "pro-pool", gone: CANCELED})
    with obstructed(cluster, kinds.LIMIT_RANGE, f"request.namespace == '{acme}'"):
        applied = project.quotactl("apply", "--yes", "-o", "json")
    told = json.loads(applied.stdout)
    assert (applied.returncode, "failed calling webhook" in applied.stderr) == (2, True)
    assert told["lifecycle"] == [f"{gone} (canceled): stop Deployment {gone}/web (replicas 2 -> 0)"]
    written = {(each["kind"], each["namespace"]) for each in told["changes"]}
    assert (kinds.HRQ.name, gone) in written and (kinds.LIMIT_RANGE.name, acme) not in written


@pytest.mark.extended
def test_from_files_a_deleted_project_fails_the_run_last_and_a_restored_copy_only_warns(project, cluster, tenant):
    acme, payer = tenant("acme", ["dev"]), tenant("payer")
    web = create_workload(cluster, kinds.DEPLOYMENT, payer, "web", replicas=2)
    with_project = {"plan": "dev-pool", "projects": {"dev": {"pods": 5}}}
    project.write_organizations({acme: with_project, payer: CANCELED})
    project.up()

    create_namespace(cluster, backup := f"{acme}-backup")
    original = cluster.get(hrq_key(acme))
    cluster.apply(hrq_key(backup), {"metadata": {"labels": original["metadata"]["labels"]}, "spec": original["spec"]})
    assert f"{hrq_key(backup)} is a copy of the quota of {acme}" in project.preview("--expect-no-changes")

    cluster.delete(ObjectKey(kinds.NAMESPACE, "", f"{acme}-dev"))
    eventually(lambda: cluster.get(project_quota_key(f"{acme}-dev")) is None)
    project.write_organizations({acme: with_project, payer: "dev-pool"})
    missing = f"The namespace is missing, or being deleted: {acme}-dev"
    assert missing in project.preview(fails=True)
    assert cpu_of(cluster, payer) == ["500m"]
    assert missing in project.up(fails=True)
    assert (cpu_of(cluster, payer), cluster.get(web)["spec"]["replicas"]) == (["4300m"], 2)
    assert project.outputs()["organizations"][payer]["state"] == "active"
    applied = project.quotactl("apply", "--yes")
    assert (applied.returncode, missing in applied.stderr) == (1, True)
    assert applied.stdout == f"1 to forget.\n  forget {project_quota_key(f'{acme}-dev')}\n"


@pytest.mark.parametrize("depth", [extended(0), extended(60), 1100], ids=["no manager", "deep", "very deep"])
def test_a_tenants_managed_fields_put_only_that_object_in_doubt(project, sandbox, cluster, tenant, start_watch, depth):
    odd, payer = (tenant(name, annotations=billing("dev-pool")) for name in ("odd", "payer"))
    web = create_workload(cluster, kinds.DEPLOYMENT, odd, "web", replicas=2)
    project.configure(organizations="cluster")
    project.up()
    for key in (web, hrq_key(odd)):
        entry = {"operation": "Update", "apiVersion": key.kind.api_version, "fieldsType": "FieldsV1", "fieldsV1": "@"}
        entries = [*cluster.get(key)["metadata"]["managedFields"], entry | ({"manager": "odd"} if depth else {})]
        fields = '{"f:metadata":{"f:x":' + '{"f:a":' * depth + "{}" + "}" * (depth + 2)
        patch = json.dumps({"metadata": {"managedFields": entries}}).replace('"@"', fields)
        sandbox.kubectl("patch", key.kind.resource, key.name, "-n", odd, "--type=merge", "-p", patch)

    annotate(cluster, odd, lambda _: billing("dev-pool", "canceled"))
    assert f"Deployment {odd}/web is malformed" in project.quotactl("drift").stderr
    assert f"Deployment {odd}/web is malformed" in project.up()
    assert (cpu_of(cluster, odd), cluster.get(web)["spec"]["replicas"]) == (["500m"], 0)
    start_watch()
    for name in (odd, payer):
        annotate(cluster, name, lambda _: billing("pro-pool"))
    eventually(lambda: (cpu_of(cluster, odd, payer), cluster.get(web)["spec"]["replicas"]) == (["8300m"] * 2, 2))
