"""A reused name inherits nothing, and a stack on another's cluster writes nothing."""

from datetime import UTC, datetime, timedelta

from kubedc_quota.quota import kinds
from kubedc_quota.quota.fields import format_time
from kubedc_quota.quota.kinds import ObjectKey
from tests.e2e.faults import fingerprint
from tests.e2e.harness import create_workload, eventually, hard_of


def test_a_newcomer_does_not_get_the_last_customers_s3_user(project, cluster, tenant):
    acme = tenant("acme")
    project.write_organizations({acme: {"plan": "dev-pool", "subscription": "canceled"}})
    project.up()
    user, namespace = ObjectKey(kinds.S3_USER, "rook-ceph", acme), ObjectKey(kinds.NAMESPACE, "", acme)
    cluster.delete(namespace)
    eventually(lambda: cluster.get(namespace) is None)

    tenant("acme")
    project.write_organizations({acme: "dev-pool"})
    for _ in range(2):
        assert "earlier customer" in project.up(fails=True)
        assert (cluster.get(user)["spec"]["quotas"]["maxSize"], hard_of(cluster, acme)["pods"]) == ("0", "100")
    project.configure(takeOver=[acme])
    project.up()
    assert cluster.get(user)["spec"]["quotas"]["maxSize"] == "20Gi"


def test_a_stack_on_another_stacks_cluster_writes_nothing(project, sandbox, cluster, tenant, start_watch):
    acme = tenant("acme")
    web = create_workload(cluster, kinds.DEPLOYMENT, acme, "web", replicas=1)
    project.write_organizations({acme: "dev-pool"})
    project.up()
    before = fingerprint(sandbox)

    project.write_organizations({acme: {"plan": "dev-pool", "subscription": "canceled"}})
    project.configure("staging")
    assert "The stack test deployed this cluster's quotas" in project.up(stack="staging", fails=True)
    project.configure("staging", clusterId=cluster.uid)
    watch = start_watch("--stack", "staging")
    try:
        eventually(lambda: any("The stack test deployed" in each["message"] for each in watch.events("pass failed")))
        watch.stop()
    finally:
        cluster.delete(ObjectKey(kinds.LEASE, "kube-dc", "kubedc-quota-staging"))
    assert (fingerprint(sandbox), cluster.get(web)["spec"]["replicas"]) == (before, 1)

    project.configure("staging", takeOver=["test"])
    project.up(stack="staging")
    assert cluster.get(web)["spec"]["replicas"] == 0


def test_a_suspension_with_no_date_ends_with_no_watch(project, cluster, tenant):
    acme = tenant(
        "acme", [], {"billing.kube-dc.com/plan-id": "dev-pool", "billing.kube-dc.com/subscription": "suspended"}
    )
    project.configure(organizations="cluster")
    project.preview("--save-plan", "plan.json", env={"PULUMI_EXPERIMENTAL": "true"})
    assert "its grace starts now" in project.up("--plan", "plan.json", env={"PULUMI_EXPERIMENTAL": "true"})
    project.assert_settled()
    for days, pods in ((6, "10"), (8, "0")):
        then = format_time(datetime.now(UTC) + timedelta(days=days))
        assert project.quotactl("apply", "--yes", "--now", then).returncode == 0
        assert hard_of(cluster, acme)["pods"] == pods
