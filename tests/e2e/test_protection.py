"""Tenants cannot raise their own quota, and the identities that we ship can do no more than they must."""

import itertools
import json
import re

import pytest

from kubedc_quota.quota import kinds, names
from kubedc_quota.quota.kinds import ObjectKey
from kubedc_quota.quota.manifests import hrq_key, project_quota_key
from tests.e2e.faults import refusal
from tests.e2e.harness import await_enforcement, create_pod, eventually, hard_of, used_of
from tools.sandbox.control_plane import KubectlError
from tools.toolchain.builds import HNC

DENIED = "only kubedc-quota may change it"
RAISE = ["patch", "hrq", "plan-quota", "--type=merge", "-p", '{"spec": {"hard": {"pods": "999"}}}']


def attempt(sandbox, kubeconfig, *arguments):
    try:
        sandbox.kubectl(*arguments, kubeconfig=kubeconfig)
    except KubectlError as error:
        return str(error)
    return "allowed"


def test_a_namespace_admin_cannot_touch_its_quota_while_the_cluster_carries_on(project, sandbox, cluster, tenant):
    acme = tenant("acme", ["dev"])
    sandbox.kubectl(
        "create", "rolebinding", "admin", "-n", acme, "--clusterrole=cluster-admin", f"--serviceaccount={acme}:default"
    )
    admin = sandbox.kubeconfig_of("default", acme)

    def as_admin(*arguments):
        return attempt(sandbox, admin, *arguments, "-n", acme)

    project.write_organizations({acme: "dev-pool"})
    project.up()
    assert as_admin(*RAISE, "--dry-run=server") == "allowed"
    project.configure(protectQuotas={"enabled": True})
    project.up()
    eventually(lambda: DENIED in as_admin(*RAISE, "--dry-run=server"))

    assert DENIED in as_admin("delete", "hrq", "plan-quota")
    assert DENIED in attempt(sandbox, admin, "delete", "--raw", f"/api/v1/namespaces/{acme}/limitranges")
    assert DENIED in as_admin("annotate", "limitrange", "default-resource-limits", "propagate.hnc.x-k8s.io/none=true")
    assert DENIED in as_admin("patch", "configmap", "eip-quota", "-p", '{"data": {"limit": "99"}}')
    assert DENIED in as_admin("delete", "resourcequota", "hrq.hnc.x-k8s.io")
    assert as_admin("create", "configmap", "settings") == "allowed"
    assert as_admin("create", "quota", "project-quota", "--hard=pods=50") == "allowed"

    # The deployer, HNC and the namespace controller are exempt.
    project.write_organizations({acme: "pro-pool"})
    project.up()
    await_enforcement(cluster, acme, f"{acme}-dev")
    create_pod(cluster, f"{acme}-dev")
    eventually(lambda: used_of(cluster, acme)["pods"] == "1")
    assert hard_of(cluster, acme)["pods"] == "200"

    # So is the garbage collector.
    parent = cluster.get(ObjectKey(kinds.CONFIG_MAP, acme, "settings"))["metadata"]
    owner = {"apiVersion": "v1", "kind": "ConfigMap", "name": "settings", "uid": parent["uid"]}
    cluster.patch(hrq_key(acme), {"metadata": {"ownerReferences": [owner]}})
    cluster.delete(ObjectKey(kinds.CONFIG_MAP, acme, "settings"))
    eventually(lambda: cluster.get(hrq_key(acme)) is None)
    cluster.delete(namespace := ObjectKey(kinds.NAMESPACE, "", f"{acme}-dev"))
    eventually(lambda: cluster.get(namespace) is None)


def test_with_hncs_shipped_roles_no_admin_gets_a_pod_past_the_plan(project, sandbox, cluster, tenant):
    acme, spare = tenant("acme", ["dev"]), tenant("spare")
    dev = f"{acme}-dev"
    sandbox.kubectl("apply", "-f", str(HNC.folder() / "config/rbac/hnc_admin.yaml"))
    # The organization's admin also has a namespace outside it, and may edit the project's Namespace object.
    sandbox.kubectl("create", "role", "namespace", "-n", dev, "--verb=patch", "--resource=namespaces")
    sandbox.kubectl(
        "create", "rolebinding", "namespace", "-n", dev, "--role=namespace", f"--serviceaccount={acme}:default"
    )
    for account, namespace in ((acme, acme), (acme, spare), (dev, dev)):
        sandbox.kubectl(
            "create",
            "rolebinding",
            f"{account}-admin",
            "-n",
            namespace,
            "--clusterrole=admin",
            f"--serviceaccount={account}:default",
        )
    admins = [sandbox.kubeconfig_of("default", each) for each in (dev, acme)]
    project.write_organizations({acme: "dev-pool"})
    project.up()
    leave = ["delete", "hierarchyconfiguration", "hierarchy", "-n", dev]
    eventually(lambda: all(attempt(sandbox, each, *leave, "--dry-run=server") == "allowed" for each in admins))
    project.configure(protectQuotas={"enabled": True})
    project.up()
    eventually(lambda: "ties the project" in attempt(sandbox, admins[0], *leave, "--dry-run=server"))

    def patch(kind, name, changes):
        return ["patch", kind, name, "--type=merge", "-p", json.dumps(changes)]

    squeeze = project.folder / "squeeze.json"
    body = {"apiVersion": kinds.HRQ.api_version, "kind": kinds.HRQ.name, "metadata": {"name": "squeeze"}}
    squeeze.write_text(json.dumps({**body, "spec": {"hard": {"count/limitranges": "0"}}}))
    in_the_project = [
        leave[:3],
        ["delete", "--raw", f"/apis/{kinds.HIERARCHY.api_version}/namespaces/{dev}/{kinds.HIERARCHY.plural}"],
        *(patch("hierarchyconfiguration", "hierarchy", {"spec": {"parent": each}}) for each in (None, spare)),
        patch("namespace", dev, {"metadata": {"annotations": {names.HNC_SUBNAMESPACE_OF: spare}}}),
        patch("namespace", dev, {"metadata": {"labels": {acme + names.HNC_TREE_SUFFIX: None}}}),
        ["delete", "resourcequota", names.HNC_QUOTA],
        ["delete", "limitrange", names.LIMIT_RANGE],
        ["create", "-f", str(squeeze)],
    ]
    in_the_organization = [RAISE, ["delete", "hrq", names.PLAN_QUOTA], patch("hrq", names.PLAN_QUOTA, {"status": None})]
    for admin, (namespace, edits) in itertools.product(admins, ((dev, in_the_project), (acme, in_the_organization))):
        for edit in edits:
            assert re.search("denied|[Ff]orbidden", attempt(sandbox, admin, *edit, "-n", namespace)), edit
    cascade = patch("hierarchyconfiguration", "hierarchy", {"spec": {"allowCascadingDeletion": True}})
    assert attempt(sandbox, admins[1], *cascade, "-n", dev) == "allowed"
    assert "maximum cpu usage" in refusal(lambda: create_pod(cluster, dev, "64"))
    create_pod(cluster, acme, "2"), create_pod(cluster, dev, "2")
    assert "exceeded" in refusal(lambda: create_pod(cluster, dev, "2"))
    assert project.quotactl("drift").returncode == 0


def test_the_status_names_each_namespace_that_the_quota_does_not_reach(project, sandbox, cluster, tenant):
    acme, corp = tenant("acme", ["gone", "walled"]), tenant("acme-corp")
    for name in ("gone", "corp"):
        spec = {"cidrBlock": "10.0.0.0/24", "egressNetworkType": "cloud"}
        cluster.create(kinds.PROJECT, {"metadata": {"name": name, "namespace": acme}, "spec": spec})
    cluster.delete(ObjectKey(kinds.HIERARCHY, f"{acme}-gone", "hierarchy"))
    cluster.apply(wall := project_quota_key(f"{acme}-walled"), {"spec": {"hard": {"resourcequotas": "1"}}})
    eventually(lambda: cluster.get(wall)["status"].get("used"))
    project.write_organizations({acme: "dev-pool", corp: "dev-pool"})
    said = project.up(fails=True)
    assert f"{acme}-gone is one of its projects, but not under it in HNC's tree" in said
    assert f"The project quota of {acme}-walled keeps HNC's out, so nothing limits it. Remove resourcequotas" in said
    assert f"{corp} is one of" not in said
    assert json.loads(project.quotactl("usage", acme, "-o", "json").stdout)["enforcement"] == "not-enforced"


def test_a_deployer_that_the_policy_would_lock_out_is_told_first(project, sandbox, tenant):
    sandbox.kubectl("create", "serviceaccount", "ci", "-n", "kube-dc")
    sandbox.kubectl("create", "clusterrolebinding", "ci", "--clusterrole=cluster-admin", "--serviceaccount=kube-dc:ci")
    project.env["KUBECONFIG"] = str(sandbox.kubeconfig_of("ci"))
    project.write_organizations({tenant("acme"): "dev-pool"})
    project.configure(protectQuotas={"enabled": True})
    assert "would lock out system:serviceaccount:kube-dc:ci" in project.preview(fails=True)
    project.configure(protectQuotas={"enabled": True, "deployers": ["system:serviceaccount:kube-dc:ci"]})
    project.up()


def test_kube_dcs_project_quota_policy_shows_in_preview_until_the_deployer_is_exempt(
    project, sandbox, cluster, tenant, deployer
):
    acme = tenant("acme", ["dev"])
    name = "only-the-backend-writes-project-quota"

    def allow(*users):
        rule = {"apiGroups": [""], "apiVersions": ["v1"], "resources": ["resourcequotas"], "operations": ["*"]}
        spec = {
            "matchConstraints": {"resourceRules": [{**rule, "resourceNames": [names.PROJECT_QUOTA]}]},
            "validations": [{"expression": f"request.userInfo.username in {list(users)}"}],
        }
        cluster.apply(ObjectKey(kinds.POLICY, "", name), {"spec": spec})

    def trial():
        return refusal(lambda: cluster.apply(project_quota_key(acme), {}, dry_run=True))

    allow("system:serviceaccount:kube-dc:kube-dc-backend")
    cluster.apply(
        ObjectKey(kinds.POLICY_BINDING, "", name), {"spec": {"policyName": name, "validationActions": ["Deny"]}}
    )
    eventually(trial)
    project.write_organizations({acme: {"plan": "dev-pool", "projects": {"dev": {"pods": 5}}}})
    assert "lets only its backend write project-quota: exempt the deployer" in project.preview(fails=True)

    allow("sandbox-admin", "system:serviceaccount:kube-dc:kubedc-quota-deployer")
    eventually(lambda: not trial())
    project.up()
    assert cluster.get(project_quota_key(f"{acme}-dev"))
    cluster.delete(ObjectKey(kinds.POLICY_BINDING, "", name))


@pytest.mark.parametrize(
    ("identity", "action"),
    [
        ("reader", "patch hierarchicalresourcequotas.hnc.x-k8s.io/plan-quota -A"),
        ("reader", "patch deployments -A"),
        ("reader", "list configmaps -A"),
        ("deployer", "get secrets -A"),
        ("deployer", "delete cephobjectstoreusers.ceph.rook.io -n rook-ceph"),
        ("deployer", "delete persistentvolumeclaims -A"),
        ("deployer", "delete namespaces -A"),
        ("deployer", "patch configmaps/coredns -n kube-system"),
    ],
)
def test_the_identities_can_do_no_more_than_they_must(sandbox, identity, action):
    user = f"--as=system:serviceaccount:kube-dc:kubedc-quota-{identity}"
    assert sandbox.kubectl("auth", "can-i", "list", "limitranges", "-A", user).strip() == "yes"
    with pytest.raises(KubectlError, match=r"^$"):
        sandbox.kubectl("auth", "can-i", *action.split(), user)
