import time
from datetime import UTC, datetime, timedelta

import pytest

from kubedc_quota.cluster.client import ClusterError, Query
from kubedc_quota.cluster.subscriptions import annotate, organization_key
from kubedc_quota.quota import kinds, names
from kubedc_quota.quota.kinds import Kind, ObjectKey, annotations_of
from kubedc_quota.quota.manifests import hrq_key
from tests.e2e.faults import obstructed
from tests.e2e.harness import await_enforcement, billing, create_pod, create_workload, eventually, hard_of
from tests.e2e.watching import LEASE, cpu_becomes
from tests.support import PLANS, as_yaml, plans_data

CATALOGUE = ObjectKey(kinds.CONFIG_MAP, "kube-dc", "billing-plans")


def test_it_follows_annotations_the_catalogue_drift_and_the_clock(project, sandbox, cluster, tenant, start_watch):
    acme = tenant("acme", annotations=billing("dev-pool"))
    sandbox.kubectl("apply", "-f", str(PLANS))
    project.configure(organizations="cluster", plans="cluster")
    watch = start_watch()
    cpu_becomes(cluster, acme, "4300m")
    await_enforcement(cluster, acme)
    assert (watch.get("/healthz")[0], watch.get("/readyz")[0]) == (200, 200)

    web = create_workload(cluster, kinds.DEPLOYMENT, acme, "web", replicas=2)
    eventually(lambda: watch.metric(f'used{{organization="{acme}",resource="pods"}}') == 2)
    settled = watch.metric("last_success_timestamp_seconds")
    create_pod(cluster, acme)
    eventually(lambda: watch.metric(f'used{{organization="{acme}",resource="pods"}}') == 3)
    assert watch.metric("last_success_timestamp_seconds") == settled
    assert watch.metric(f'limit{{organization="{acme}",resource="requests.cpu"}}') == 4.3

    for plan in ["scale-pool", "dev-pool"] * 5 + ["pro-pool"]:
        annotate(cluster, acme, lambda _, plan=plan: billing(plan))
    cpu_becomes(cluster, acme, "8300m")

    cluster.patch(CATALOGUE, {"data": {"plans.yaml": "plans: ["}})
    eventually(lambda: watch.events("pass failed", reason="invalid"))
    cluster.patch(CATALOGUE, {"data": {"plans.yaml": as_yaml(plans_data({"plans.pro-pool.requests.cpu": "9"}))}})
    cpu_becomes(cluster, acme, "9300m")
    cluster.delete(hrq_key(acme))
    cpu_becomes(cluster, acme, "9300m")

    def annotations():
        return annotations_of(cluster.get(organization_key(acme)))

    annotate(cluster, acme, lambda _: billing("pro-pool", "suspended"))
    cpu_becomes(cluster, acme, "500m")
    assert names.SUSPENDED_AT in annotations()
    assert cluster.get(web)["spec"]["replicas"] == 2
    almost_over = datetime.now(UTC) - timedelta(days=7, seconds=-12)
    annotate(cluster, acme, lambda _: {names.SUSPENDED_AT: almost_over.isoformat()})
    eventually(lambda: cluster.get(web)["spec"]["replicas"] == 0)
    assert annotations()[names.SUBSCRIPTION] == "canceled"
    cluster.patch(web, {"spec": {"replicas": 1}})
    eventually(lambda: cluster.get(web)["spec"]["replicas"] == 0)

    annotate(cluster, acme, lambda _: billing("pro-pool"))
    eventually(lambda: cluster.get(web)["spec"]["replicas"] == 2)
    assert names.SUSPENDED_AT not in annotations()

    def story():
        return sandbox.kubectl("describe", "organization", acme, "-n", acme)

    eventually(lambda: "WorkloadsRestored" in story())
    assert "Now pro-pool, active: requests.cpu 8300m -> 9300m, limits.cpu 16600m -> 18600m." in story()
    assert f"Stopped Deployment {acme}/web." in story()
    assert watch.metric("event_to_write_seconds_count") == len(watch.events("written"))

    watch.stop()
    assert not cluster.get(LEASE)["spec"].get("holderIdentity")
    assert "organization changes" not in project.up()
    project.assert_settled()


def test_it_follows_files_and_outlasts_a_failed_update_and_an_api_server_restart(
    project, sandbox, cluster, tenant, start_watch
):
    acme = tenant("acme")
    project.write_organizations({acme: "dev-pool"})
    refused = project.quotactl("watch")
    assert (refused.returncode, "needs the setting clusterId" in refused.stderr) == (2, True)
    watch = start_watch()
    cpu_becomes(cluster, acme, "4300m")

    project.write_organizations({acme: "scale-pool", "absent": "dev-pool"})
    eventually(lambda: watch.events("pass failed", reason="refused"))
    assert hard_of(cluster, acme)["requests.cpu"] == "4300m"

    with obstructed(cluster, kinds.HRQ):
        project.write_organizations({acme: "pro-pool"})
        eventually(lambda: watch.events("pass failed", reason="update"))
        assert watch.metric("drift") > 0
    cpu_becomes(cluster, acme, "8300m")
    eventually(lambda: watch.metric("drift") == 0)

    sandbox.stop("kube-apiserver")
    eventually(lambda: watch.get("/readyz")[0] == 503)
    assert watch.get("/healthz")[0] == 200
    sandbox.start_api_server()
    cluster.delete(hrq_key(acme))
    cpu_becomes(cluster, acme, "8300m")
    eventually(lambda: watch.get("/readyz")[0] == 200)

    # The restart has emptied the server's history, so this is what an expired watch really looks like.
    with pytest.raises(ClusterError) as expired:
        list(cluster.watch(Query(kinds.NAMESPACE), "1", 5))
    assert expired.value.status == 410


def test_one_organization_holds_up_no_other_and_its_trouble_is_told(project, sandbox, cluster, tenant, start_watch):
    stuck, typo, payer = (tenant(name, annotations=billing("dev-pool")) for name in ("stuck", "typo", "payer"))
    sandbox.kubectl("apply", "-f", str(PLANS))
    project.configure(organizations="cluster", plans="cluster")
    watch = start_watch()
    eventually(lambda: {event["organization"] for event in watch.events("written")} >= {stuck, typo, payer})
    eventually(lambda: watch.metric("unenforced_organizations") == 0)

    with obstructed(cluster, kinds.HRQ, f"object.metadata.namespace == '{stuck}'") as webhook:
        webhook.listen()
        annotate(cluster, stuck, lambda _: billing("pro-pool"))
        with webhook.accept()[0]:
            annotate(cluster, typo, lambda _: billing("next-pool"))
            annotate(cluster, payer, lambda _: billing("pro-pool"))
            cpu_becomes(cluster, payer, "8300m")
            assert not watch.events("pass failed")
    cpu_becomes(cluster, stuck, "8300m")
    eventually(lambda: "HeldBack" in sandbox.kubectl("describe", "organization", typo, "-n", typo))
    assert (watch.metric("held_organizations"), hard_of(cluster, typo)["requests.cpu"]) == (1, "4300m")

    plans = plans_data({"plans.next-pool": plans_data()["plans"]["scale-pool"], "eipQuota.next-pool": 3})
    cluster.patch(CATALOGUE, {"data": {"plans.yaml": as_yaml(plans)}})
    cpu_becomes(cluster, typo, "16300m")
    eventually(lambda: (watch.metric("held_organizations"), watch.metric("unenforced_organizations")) == (0, 0))

    with sandbox.paused("kube-controller-manager"):
        late = tenant("late", annotations=billing("dev-pool"))
        cpu_becomes(cluster, late, "4300m")
        eventually(lambda: watch.metric("unenforced_organizations") == 1)
    eventually(lambda: watch.metric("unenforced_organizations") == 0)


def test_without_the_right_to_emit_events_it_goes_on(project, sandbox, cluster, tenant, start_watch):
    acme = tenant("acme", annotations=billing("dev-pool"))
    project.configure(organizations="cluster")
    role = ObjectKey(Kind("rbac.authorization.k8s.io/v1", "ClusterRole", "clusterroles"), "", "kubedc-quota-watch")
    rules = cluster.get(role)["rules"]
    cluster.patch(role, {"rules": [rule for rule in rules if rule["resources"] != ["events"]]})
    try:
        watch = start_watch()
        eventually(lambda: watch.events("cannot emit events"))
        annotate(cluster, acme, lambda _: billing("pro-pool"))
        cpu_becomes(cluster, acme, "8300m")
        watch.stop()
    finally:
        cluster.patch(role, {"rules": rules})
    assert (len(watch.events("cannot emit events")), watch.events("pass failed")) == (1, [])


def test_it_writes_nothing_once_its_lease_is_lost(project, cluster, tenant, start_watch):
    acme = tenant("acme", annotations=billing("dev-pool"))
    project.configure(organizations="cluster")
    watch = start_watch()
    cpu_becomes(cluster, acme, "4300m")
    cluster.patch(LEASE, {"spec": {"holderIdentity": "another", "leaseDurationSeconds": 3600}})
    eventually(lambda: watch.metric("leader") == 0)
    annotate(cluster, acme, lambda _: billing("pro-pool"))
    time.sleep(3)
    assert hard_of(cluster, acme)["requests.cpu"] == "4300m"
    cluster.patch(LEASE, {"spec": {"holderIdentity": None}})
    cpu_becomes(cluster, acme, "8300m")


@pytest.mark.extended
def test_watch_and_up_in_turns_leave_each_other_nothing_to_do(project, cluster, tenant, start_watch):
    acme = tenant("acme", annotations=billing("dev-pool"))
    web = create_workload(cluster, kinds.DEPLOYMENT, acme, "web", replicas=2)
    project.configure(organizations="cluster")
    for by_up, by_watch, replicas in [("canceled", "active", 2), ("suspended", "canceled", 0)]:
        # `watch` would give a suspension that has no start time one, which is a write that `up` cannot make.
        since = {"suspended_at": datetime.now(UTC).isoformat()} if by_up == "suspended" else {}
        annotate(cluster, acme, lambda _, state=by_up, since=since: billing("dev-pool", state, **since))
        project.up()
        watch = start_watch()
        eventually(lambda watch=watch: watch.metric("last_success_timestamp_seconds"))
        assert not watch.events("written")
        annotate(cluster, acme, lambda _, state=by_watch: billing("pro-pool", state))
        eventually(lambda replicas=replicas: cluster.get(web)["spec"]["replicas"] == replicas)
        watch.stop()
        assert project.quotactl("drift").returncode == 0
