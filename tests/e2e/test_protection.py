"""Tenants cannot raise their own quota, and the identities that we ship can do no more than they must."""

import itertools
import json
import os
import re
import subprocess

import pytest

from kubedc_quota.quota import kinds, names
from kubedc_quota.quota.admission import POLICY_KEY, PROTECTION_KEYS
from kubedc_quota.quota.kinds import ObjectKey
from kubedc_quota.quota.manifests import hrq_key, limit_range_key, manifest, project_quota_key
from tests.e2e.faults import refusal
from tests.e2e.harness import Project, await_enforcement, create_pod, eventually, hard_of, used_of
from tests.support import ROOT
from tools.sandbox.control_plane import CONTEXT, KubectlError
from tools.toolchain.builds import HNC

DENIED = "only kubedc-quota may change it"
TENANTS_OWN = (
    "pods",
    "deployments",
    "statefulsets",
    "replicasets",
    "daemonsets",
    "cronjobs",
    "jobs",
    "virtualmachines",
)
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
    eventually(lambda: DENIED in as_admin(*RAISE, "--dry-run=server"))

    assert DENIED in as_admin("delete", "hrq", "plan-quota")
    assert DENIED in attempt(sandbox, admin, "delete", "--raw", f"/api/v1/namespaces/{acme}/limitranges")
    assert DENIED in as_admin("annotate", "limitrange", "default-resource-limits", "propagate.hnc.x-k8s.io/none=true")
    assert DENIED in as_admin("patch", "configmap", "eip-quota", "-p", '{"data": {"limit": "99"}}')
    eventually(lambda: DENIED in as_admin("delete", "resourcequota", "hrq.hnc.x-k8s.io", "--dry-run=server"))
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
    leave = ["delete", "hierarchyconfiguration", "hierarchy", "-n", dev]
    eventually(lambda: all(attempt(sandbox, each, *leave, "--dry-run=server") == "allowed" for each in admins))
    project.write_organizations({acme: "dev-pool"})
    project.up()
    eventually(lambda: "ties the project" in attempt(sandbox, admins[0], *leave, "--dry-run=server"))

    def patch(kind, name, changes):
        return ["patch", kind, name, "--type=merge", "-p", json.dumps(changes)]

    squeeze = project.folder / "squeeze.json"
    body = {"apiVersion": kinds.HRQ.api_version, "kind": kinds.HRQ.name, "metadata": {"name": "squeeze"}}
    squeeze.write_text(json.dumps({**body, "spec": {"hard": {"count/limitranges": "0"}}}))
    reanchor = patch("namespace", dev, {"metadata": {"annotations": {names.HNC_SUBNAMESPACE_OF: spare}}})
    in_the_project = [
        leave[:3],
        ["delete", "--raw", f"/apis/{kinds.HIERARCHY.api_version}/namespaces/{dev}/{kinds.HIERARCHY.plural}"],
        *(patch("hierarchyconfiguration", "hierarchy", {"spec": {"parent": each}}) for each in (None, spare)),
        reanchor,
        patch("namespace", dev, {"metadata": {"labels": {acme + names.HNC_TREE_SUFFIX: None}}}),
        ["delete", "resourcequota", names.HNC_QUOTA],
        ["delete", "limitrange", names.LIMIT_RANGE],
        ["create", "-f", str(squeeze)],
    ]
    in_the_organization = [
        RAISE,
        ["delete", "hrq", names.PLAN_QUOTA],
        patch("hrq", names.PLAN_QUOTA, {"status": None}),
        ["label", "hrq", names.PLAN_QUOTA, f"{names.OWNER}-"],
        ["label", "hrq", names.PLAN_QUOTA, f"{names.OWNER}=mine", "--overwrite"],
        ["label", "configmap", names.EIP_QUOTA, f"{names.OWNER}-"],
    ]
    for admin, (namespace, edits) in itertools.product(admins, ((dev, in_the_project), (acme, in_the_organization))):
        for edit in edits:
            assert re.search("denied|[Ff]orbidden", attempt(sandbox, admin, *edit, "-n", namespace)), edit
    assert "ties the project" in attempt(sandbox, admins[1], *reanchor)
    assert attempt(sandbox, admins[1], "annotate", "namespace", dev, "team=blue") == "allowed"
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


def account(sandbox, name, *rules):
    """The kubeconfig of a new service account in kube-dc, with these rights in every namespace."""
    sandbox.kubectl("create", "serviceaccount", name, "-n", "kube-dc")
    sandbox.kubectl("create", "clusterrole", name, *rules)
    sandbox.kubectl("create", "clusterrolebinding", name, f"--clusterrole={name}", f"--serviceaccount=kube-dc:{name}")
    return sandbox.kubeconfig_of(name)


def test_what_is_not_ours_stays_open_to_those_who_wrote_it(project, sandbox, cluster, tenant, identity):
    acme, theirs = tenant("acme", ["dev", "lab", "old"]), tenant("theirs", ["dev"])
    labels = {"labels": {names.AUTO_MANAGED: "true"}}
    cluster.apply(hrq_key(theirs), {"metadata": labels, "spec": {"hard": {"pods": "5"}}})
    cluster.apply(limit_range_key(theirs), {"metadata": labels, "spec": {"limits": []}})
    resources = "--resource=hierarchicalresourcequotas,hierarchyconfigurations,limitranges,namespaces"
    controller = account(sandbox, "kube-dc-manager", "--verb=*", resources)
    for namespace in (f"{acme}-dev", f"{theirs}-dev"):
        binding = ["--clusterrole=cluster-admin", f"--serviceaccount={acme}:default"]
        sandbox.kubectl("create", "rolebinding", "admin", "-n", namespace, *binding)
    admin = sandbox.kubeconfig_of("default", acme)
    project.write_organizations({acme: {"plan": "dev-pool", "projects": {"dev": {"pods": 5}}}})
    project.up()

    leave = ["delete", "hierarchyconfiguration", "hierarchy", "-n"]
    eventually(lambda: "ties the project" in attempt(sandbox, admin, *leave, f"{acme}-dev", "--dry-run=server"))
    assert attempt(sandbox, admin, *leave, f"{theirs}-dev", "--dry-run=server") == "allowed"
    assert DENIED in attempt(sandbox, admin, "delete", "quota", names.PROJECT_QUOTA, "-n", f"{acme}-dev")

    eventually(lambda: DENIED in attempt(sandbox, controller, *RAISE, "-n", acme, "--dry-run=server"))
    assert attempt(sandbox, controller, *RAISE, "-n", theirs) == "allowed"
    assert attempt(sandbox, controller, "delete", "limitrange", names.LIMIT_RANGE, "-n", theirs) == "allowed"
    assert attempt(sandbox, controller, *leave, f"{acme}-old") == "allowed"

    (file := project.folder / "quota.json").write_text(
        json.dumps(manifest(project_quota_key(f"{acme}-lab"), {}, spec={"hard": {"pods": "3"}}))
    )
    for action in (["apply", "--server-side", "--validate=false"], ["delete", "--wait=false"]):
        assert attempt(sandbox, identity, *action, "-f", str(file)) == "allowed"


def test_two_owners_share_the_policy_and_no_deployer_locks_itself_out(project, sandbox, cluster, tenant, tmp_path):
    acme, bolt = tenant("acme"), tenant("bolt")
    project.write_organizations({acme: "dev-pool"})
    project.up()
    first = [cluster.get(key)["metadata"]["generation"] for key in PROTECTION_KEYS]

    ci = account(sandbox, "ci", "--verb=*", "--resource=*.*")
    other = Project(tmp_path / "other", ci, owner="other", plans="cluster")
    other.write_organizations({bolt: "dev-pool"})
    other.up()
    assert [cluster.get(key)["metadata"]["generation"] for key in PROTECTION_KEYS] == first
    project.assert_settled()

    other.configure(protectQuotas={"deployers": ["ann"]})
    other.write_organizations({bolt: "pro-pool"})
    other.up()
    assert hard_of(cluster, bolt)["pods"] == "200"
    shared = cluster.get(POLICY_KEY)["spec"]
    project.up()
    assert '"ann"' in json.dumps(shared).replace("\\", "")
    assert cluster.get(POLICY_KEY)["spec"] == shared
    assert (project.quotactl("drift").returncode, other.quotactl("drift").returncode) == (0, 0)


def test_a_deployer_that_may_not_write_the_policy_does_all_else_and_then_fails(project, sandbox, cluster, tenant):
    acme, bolt = tenant("acme"), tenant("bolt")
    project.write_organizations({acme: "dev-pool"})
    project.up()
    role = json.loads(sandbox.kubectl("get", "clusterrole", "kubedc-quota-deployer", "-o", "json"))
    fewer = [rule for rule in role["rules"] if rule["apiGroups"] != [kinds.POLICY.group]]
    sandbox.kubectl("patch", "clusterrole", "kubedc-quota-deployer", "-p", json.dumps({"rules": fewer}))
    try:
        project.configure(protectQuotas={"deployers": ["ann"]})
        project.write_organizations({acme: "pro-pool", bolt: "dev-pool"})
        said = project.pulumi("up", "--yes", "--suppress-outputs", fails=True)
    finally:
        sandbox.kubectl("patch", "clusterrole", "kubedc-quota-deployer", "-p", json.dumps({"rules": role["rules"]}))
    assert "patch validatingadmissionpolicies.admissionregistration.k8s.io/kubedc-quota-protection" in said
    assert [hard_of(cluster, name)["pods"] for name in (acme, bolt)] == ["200", "100"]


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
        *(("preview", f"{verb} {kind} -A") for verb in ("get", "list") for kind in TENANTS_OWN),
        ("preview", "list configmaps -n kube-dc"),
        ("preview", "get configmaps/quota-history.acme -n kube-dc"),
        ("preview", "patch configmaps/kubedc-quota-writers -n kube-dc"),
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


def test_the_manuals_commands_make_each_identitys_kubeconfig(sandbox, tmp_path):
    section = (ROOT / "docs" / "cluster.md").read_text().partition("### Make the kubeconfigs")[2]
    commands = re.search(r"```sh\n(.*?)```", section, re.DOTALL)[1]
    path = f"{sandbox.binaries}{os.pathsep}{os.environ['PATH']}"
    environment = {"PATH": path, "HOME": str(tmp_path), "KUBECONFIG": str(sandbox.kubeconfig)}
    subprocess.run(["sh", "-ec", commands], cwd=tmp_path, env=environment, check=True)
    for identity in ("preview", "reader", "deployer"):
        file = tmp_path / f"{identity}.kubeconfig"
        assert file.stat().st_mode & 0o077 == 0
        user = sandbox.kubectl("auth", "whoami", f"--context={CONTEXT}", "-o", "json", kubeconfig=file)
        assert json.loads(user)["status"]["userInfo"]["username"].endswith(f":kube-dc:kubedc-quota-{identity}")
        for verb in ("get", "list", "watch"):
            assert attempt(sandbox, file, "auth", "can-i", verb, f"cm/{names.WRITERS}", "-n", "kube-dc") == "allowed"
