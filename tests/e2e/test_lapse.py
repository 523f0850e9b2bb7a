"""A canceled organization runs nothing that can come back, and a restored one is as it was."""

import json
import threading
from contextlib import contextmanager

import pytest

from kubedc_quota.cluster.client import Query
from kubedc_quota.cluster.subscriptions import annotate
from kubedc_quota.quota import kinds
from kubedc_quota.quota.kinds import Kind, ObjectKey, annotations_of, dig
from tests.e2e.faults import refusal
from tests.e2e.harness import CLAIM_TEMPLATE, await_enforcement, billing, eventually, workload_spec
from tests.e2e.watching import cpu_becomes
from tools.sandbox.tenants import pod_spec

HPA = Kind("autoscaling/v2", "HorizontalPodAutoscaler", "horizontalpodautoscalers")
NODE = Kind("v1", "Node", "nodes")
CLUSTER_ROLE = Kind("rbac.authorization.k8s.io/v1", "ClusterRole", "clusterroles")


class Tenant:
    """It applies server-side, under kubectl's field manager."""

    def __init__(self, sandbox, cluster, namespace):
        self.sandbox, self.cluster, self.namespace = sandbox, cluster, namespace

    def apply(self, kind, name, spec, owner=None):
        metadata = {"name": name, "namespace": self.namespace, **({"ownerReferences": [owner]} if owner else {})}
        manifest = {"apiVersion": kind.api_version, "kind": kind.name, "metadata": metadata, "spec": spec}
        self.sandbox.kubectl("apply", "--server-side", "-f", "-", stdin=json.dumps(manifest))
        return ObjectKey(kind, self.namespace, name)

    def run(self, kind, name, owner=None, **spec):
        return self.apply(kind, name, workload_spec(kind, name, **spec), owner)

    def operator(self):
        uid = self.cluster.apply(ObjectKey(kinds.CONFIG_MAP, self.namespace, "operator"), {})["metadata"]["uid"]
        return {"apiVersion": "v1", "kind": "ConfigMap", "name": "operator", "uid": uid, "controller": True}

    def pods(self):
        found = self.cluster.list(Query(kinds.POD, self.namespace))
        return sorted(dig(each, "metadata", "labels", "app") or each["metadata"]["name"] for each in found)

    def kubectl(self, *arguments):
        return self.sandbox.kubectl(*arguments, "-n", self.namespace)

    def traces_of_ours(self):
        kinds_ = "deployments,statefulsets,replicasets,replicationcontrollers,daemonsets,jobs,cronjobs,virtualmachines"
        found = json.loads(self.kubectl("get", kinds_, "-o", "json", "--show-managed-fields"))["items"]
        return [
            each["metadata"]["name"]
            for each in found
            if "kubedc-quota" in (text := json.dumps(each)) or "billing" in text
        ]


@contextmanager
def scaling_up(tenant, key, replicas):
    """A second writer. It yields a list with an entry for each time that it had to."""
    done, rounds = threading.Event(), []

    def keep_scaling():
        while not done.wait(0.1):
            if tenant.cluster.get(key)["spec"]["replicas"] != replicas:
                rounds.append(tenant.kubectl("scale", f"deployment/{key.name}", f"--replicas={replicas}"))

    (thread := threading.Thread(target=keep_scaling)).start()
    try:
        yield rounds
    finally:
        done.set()
        thread.join()


def add_node(sandbox, cluster):
    cluster.apply(ObjectKey(NODE, "", "node"), {})
    sandbox.kubectl("patch", "node", "node", "--type=merge", "-p", '{"spec": {"taints": null}}')


def test_all_that_can_come_back_goes_the_rest_is_named_and_payment_brings_it_back_as_it_was(
    project, sandbox, cluster, tenant
):
    acme = tenant("acme", ["dev"])
    dev = Tenant(sandbox, cluster, f"{acme}-dev")
    project.configure(evictWhenCanceled=True)

    def move_to(state):
        project.write_organizations({acme: {"plan": "pro-pool", "subscription": state}})
        return project.up()

    move_to("active")
    add_node(sandbox, cluster)
    operator, volumes = dev.operator(), {"volumeClaimTemplates": [CLAIM_TEMPLATE]}
    objects = [
        web := dev.run(kinds.DEPLOYMENT, "web", replicas=2),
        dev.run(kinds.DEPLOYMENT, "operated", operator, replicas=1),
        dev.run(kinds.STATEFUL_SET, "db", replicas=1, **volumes),
        dev.run(
            kinds.STATEFUL_SET, "fragile", persistentVolumeClaimRetentionPolicy={"whenScaled": "Delete"}, **volumes
        ),
        dev.run(kinds.REPLICA_SET, "bare-set", replicas=1),
        dev.run(kinds.REPLICATION_CONTROLLER, "old", replicas=1),
        dev.run(kinds.DAEMON_SET, "agent"),
        dev.run(kinds.JOB, "batch", backoffLimit=0),
        dev.run(kinds.CRON_JOB, "nightly"),
        dev.run(kinds.VIRTUAL_MACHINE, "vm", runStrategy="Always"),
        dev.apply(kinds.POD, "bare", pod_spec("20m", "32Mi")),
        dev.apply(kinds.POD, "operators-own", pod_spec("20m", "32Mi"), operator),
        dev.apply(kinds.SERVICE, "door", {"type": "LoadBalancer", "ports": [{"port": 80}]}),
        dev.apply(
            HPA,
            "web",
            {"scaleTargetRef": {"apiVersion": "apps/v1", "kind": "Deployment", "name": "web"}, "maxReplicas": 2},
        ),
        dev.apply(kinds.DISRUPTION_BUDGET, "all", {"minAvailable": 50, "selector": {}}),
    ]
    running = ["agent", "bare", "bare-set", "batch", "db", "fragile", "old", "operated", "operators-own", "web", "web"]
    eventually(lambda: dev.pods() == running)
    # A budget guards only pods that run.
    dev.kubectl("patch", "pod", "fragile-0", "--subresource=status", "-p", '{"status": {"phase": "Running"}}')

    def copies():
        claims = [
            (each["metadata"]["uid"], each["metadata"].get("deletionTimestamp"))
            for each in cluster.list(Query(kinds.CLAIM, dev.namespace))
        ]
        return claims, [
            (each["spec"], each["metadata"]["uid"], annotations_of(each)) for each in map(cluster.get, objects)
        ]

    began = copies()
    named = [
        f"Pod {dev.namespace}/bare still runs: nothing would start it again.",
        f"ConfigMap {dev.namespace}/operator still runs: it is not of a kind that can be stopped. "
        "It has the pod operators-own.",
        f"Service {dev.namespace}/door still has an address: only its owner can give that up.",
    ]
    with scaling_up(dev, web, 2) as rounds:
        said = move_to("canceled")
        eventually(lambda: dev.pods() == ["bare", "operators-own"])
        assert project.quotactl("apply", "--yes").returncode == 0
        eventually(lambda: len(rounds) == 2)
        project.assert_settled()
        reports = [
            project.quotactl(*each)
            for each in (["apply"], ["drift"], ["doctor", "-o", "json"], ["usage", acme, "-o", "json"])
        ]
        for output in (said, *(each.stdout + each.stderr for each in reports)):
            assert [text for text in named if text in output] == named, output
            assert output.rpartition("Diagnostics:")[2].count(" still ") == len(named), output
        assert [each.returncode for each in reports] == [0, 1, 1, 0]
        assert (dev.pods(), len(rounds)) == (["bare", "operators-own"], 2)

    move_to("active")
    eventually(lambda: dev.pods() == running, seconds=15)
    assert (copies(), dev.traces_of_ours()) == (began, [])
    project.assert_settled()
    assert project.quotactl("drift").returncode == 0


@pytest.mark.extended
def test_after_a_restore_the_tenants_own_tools_work_as_before(project, sandbox, cluster, tenant, start_watch):
    acme = tenant("acme", annotations=billing("dev-pool"))
    home = Tenant(sandbox, cluster, acme)
    project.configure(organizations="cluster", evictWhenCanceled=True)
    watch = start_watch()
    cpu_becomes(cluster, acme, "4300m")
    await_enforcement(cluster, acme)
    web, contested = (home.run(kinds.DEPLOYMENT, name, replicas=3) for name in ("web", "contested"))
    home.run(kinds.DEPLOYMENT, "operated", home.operator(), replicas=1)
    home.apply(kinds.POD, "bare", pod_spec("20m", "32Mi"))
    eventually(lambda: len(home.pods()) == 8)

    with scaling_up(home, contested, 3) as rounds:
        annotate(cluster, acme, lambda _: billing("dev-pool", "canceled"))
        eventually(lambda: home.pods() == ["bare"] and len(rounds) == 2)
        watch.await_idle()
        assert len(rounds) == 2
    [finding] = [each["message"] for each in watch.events("finding") if " still " in each["message"]]
    assert finding == f"{acme} is canceled, but Pod {acme}/bare still runs: nothing would start it again."
    annotate(cluster, acme, lambda _: billing("dev-pool"))
    eventually(lambda: len(home.pods()) == 8 and not home.traces_of_ours(), seconds=20)

    home.run(kinds.DEPLOYMENT, "web", replicas=4)
    home.kubectl("set", "image", "deployment/web", "app=next")
    eventually(lambda: "2" in home.kubectl("rollout", "history", "deployment/web"))
    home.kubectl("rollout", "undo", "deployment/web")
    home.kubectl("scale", "deployment/web", "--replicas=0")
    watch.stop()
    project.up()
    assert (cluster.get(web)["spec"]["replicas"], watch.events("pass failed")) == (0, [])


def test_a_deployment_that_is_replaced_while_canceled_comes_back(project, sandbox, cluster, tenant):
    acme = tenant("acme")
    home = Tenant(sandbox, cluster, acme)

    def move_to(state):
        project.write_organizations({acme: {"plan": "dev-pool", "subscription": state}})
        project.up()

    move_to("active")
    web = home.run(kinds.DEPLOYMENT, "web", replicas=2)
    move_to("canceled")
    replaced = {key: cluster.get(web)[key] for key in ("apiVersion", "kind", "spec")}
    replaced["metadata"] = {"name": "web", "namespace": acme}
    sandbox.kubectl("replace", "-f", "-", stdin=json.dumps(replaced))
    assert "saved-replicas" not in str(annotations_of(cluster.get(web)))

    move_to("active")
    eventually(lambda: home.pods() == ["web", "web"] and not home.traces_of_ours())
    assert "saved.billing" not in home.kubectl("get", "hrq", "-o", "json")
    project.assert_settled()


@pytest.mark.extended
def test_a_suspension_admits_nothing_new_and_payment_ends_a_controllers_back_off(project, sandbox, cluster, tenant):
    acme = tenant("acme")
    home = Tenant(sandbox, cluster, acme)
    project.write_plans({"suspendedPlan.pods": 1})
    project.write_organizations({acme: "dev-pool"})
    project.up()
    home.run(kinds.DEPLOYMENT, "web", replicas=2)
    home.apply(kinds.DISRUPTION_BUDGET, "web", {"minAvailable": 1, "selector": {}})
    eventually(lambda: len(home.pods()) == 2)
    project.write_organizations({acme: {"plan": "dev-pool", "subscription": "suspended"}})
    project.up()
    await_enforcement(cluster, acme)

    def creating(kind, **spec):
        return refusal(
            lambda: cluster.create(kind, {"metadata": {"generateName": "new-", "namespace": acme}, "spec": spec})
        )

    job = workload_spec(kinds.JOB, "job")
    assert creating(kinds.JOB, **job) is None
    for refused in (creating(kinds.JOB, **job), creating(kinds.VIRTUAL_MACHINE), creating(kinds.BUCKET_CLAIM)):
        assert "exceeded quota" in refused
    assert "exceeded quota" in creating(kinds.EIP, externalNetworkType="public")
    assert f"PodDisruptionBudget {acme}/web then blocks a drain" in project.quotactl("doctor", "-o", "json").stdout

    home.kubectl("delete", "job", "--all")
    [replica_set] = cluster.list(Query(kinds.REPLICA_SET, acme))
    key = ObjectKey.of(replica_set, kinds.REPLICA_SET)
    cluster.delete(ObjectKey.of(next(cluster.list(Query(kinds.POD, acme))), kinds.POD))
    # Each failure doubles its back-off, so these stand for minutes of waiting.
    for attempt in range(25):
        home.kubectl("annotate", "--overwrite", f"replicaset/{key.name}", f"example.com/attempt={attempt}")
    project.write_organizations({acme: "dev-pool"})
    assert f"wake {key}" in project.up()
    eventually(lambda: len(home.pods()) == 2, seconds=10)
    assert home.traces_of_ours() == []


def test_it_is_judged_by_pods_and_a_deployer_that_lacks_rights_does_all_else(project, sandbox, cluster, tenant):
    acme = tenant("acme")
    home = Tenant(sandbox, cluster, acme)
    project.configure(evictWhenCanceled=True)
    project.write_organizations({acme: "dev-pool"})
    project.up()
    web = home.run(kinds.DEPLOYMENT, "web", replicas=1)
    home.run(kinds.REPLICA_SET, "bare-set", replicas=1)
    home.run(kinds.STATEFUL_SET, "ordered", replicas=2)
    home.apply(kinds.BUCKET_CLAIM, "bucket", {"storageClassName": "bucket"})
    eventually(lambda: "ordered" in home.pods())
    for phase, ready in (("Running", "True"), ("Running", "False")):
        status = {"status": {"phase": phase, "conditions": [{"type": "Ready", "status": ready}]}}
        home.kubectl("patch", "pod", "ordered-0", "--subresource=status", "-p", json.dumps(status))
        eventually(lambda: home.pods().count("ordered") == 2)

    added = {
        "replicasets",
        "replicationcontrollers",
        "daemonsets",
        "jobs",
        "services",
        "pods/eviction",
        "poddisruptionbudgets",
    }
    roles = {
        key: cluster.get(key)["rules"]
        for name in ("reader", "deployer")
        for key in [ObjectKey(CLUSTER_ROLE, "", f"kubedc-quota-{name}")]
    }
    for key, rules in roles.items():
        gone = added | ({"pods", "objectbucketclaims"} if "deployer" in key.name else set())
        kept = [{**rule, "resources": sorted(set(rule["resources"]) - gone)} for rule in rules]
        cluster.patch(key, {"rules": [rule for rule in kept if rule["resources"]]})
    try:
        project.write_organizations({acme: {"plan": "dev-pool", "subscription": "canceled"}})
        said = project.up(fails=True)
    finally:
        for key, rules in roles.items():
            cluster.patch(key, {"rules": rules})
    for text in ("create pods/eviction", "patch replicasets.apps", "patch objectbucketclaims.objectbucket.io"):
        assert text in said
    assert cluster.get(web)["spec"]["replicas"] == 0
    project.up()
    eventually(lambda: home.pods() == [])
