import json
import socket
import urllib.error
import urllib.request
from datetime import UTC, datetime, timedelta

import pytest

from kubedc_quota.cluster.client import ClusterError, Query
from kubedc_quota.cluster.subscriptions import annotate, organization_key
from kubedc_quota.quota import kinds, names
from kubedc_quota.quota.kinds import ObjectKey, annotations_of
from kubedc_quota.quota.manifests import hrq_key
from tests.e2e.faults import kill_session, obstructed
from tests.e2e.harness import await_enforcement, billing, create_pod, create_workload, eventually, hard_of
from tests.support import PLANS, as_yaml, plans_data

CATALOGUE = ObjectKey(kinds.CONFIG_MAP, "kube-dc", "billing-plans")
LEASE = ObjectKey(kinds.LEASE, "kube-dc", "kubedc-quota-test")


class Watch:
    def __init__(self, project, log):
        project.create_stack()
        self.log = log
        with log.open("w") as file:
            command = ["quotactl", "watch", "--stack", "test", "--port", "0"]
            self.process = project.start(*command, stdout=file, start_new_session=True)
        self.port = eventually(lambda: self.events("listening"))[0]["port"]

    def events(self, event, **fields):
        entries = [json.loads(line) for line in self.log.read_text().split("\n")[:-1]]
        return [each for each in entries if {"event": event, **fields}.items() <= each.items()]

    def get(self, path):
        try:
            with urllib.request.urlopen(f"http://127.0.0.1:{self.port}{path}") as reply:
                return reply.status, reply.read().decode()
        except urllib.error.HTTPError as error:
            return error.code, ""

    def metric(self, name):
        lines = self.get("/metrics")[1].splitlines()
        return next((float(line.split()[-1]) for line in lines if line.startswith(f"kubedc_quota_{name} ")), None)


@pytest.fixture
def start_watch(project, cluster, tmp_path):
    started = []

    def start():
        started.append(Watch(project, tmp_path / f"watch-{len(started)}.log"))
        return started[-1]

    yield start
    for watch in started:
        kill_session(watch.process)
        print(watch.log.read_text())
    cluster.delete(LEASE)


def cpu_becomes(cluster, name, value):
    eventually(lambda: (hard_of(cluster, name) or {}).get("requests.cpu") == value)


def test_it_follows_annotations_the_catalogue_drift_and_the_clock(project, sandbox, cluster, tenant, start_watch):
    acme = tenant("acme", annotations=billing("dev-pool"))
    sandbox.kubectl("apply", "-f", str(PLANS))
    project.configure(organizations="cluster", plans="cluster")
    watch = start_watch()
    eventually(lambda: watch.events("applied"))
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
    assert len(watch.events("applied")) <= 4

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

    watch.process.terminate()
    assert watch.process.wait(120) == 0
    assert not cluster.get(LEASE)["spec"].get("holderIdentity")
    project.assert_settled()


def test_it_follows_files_and_outlasts_a_failed_update_and_an_api_server_restart(
    project, sandbox, cluster, tenant, start_watch
):
    acme = tenant("acme")
    project.write_organizations({acme: "dev-pool"})
    watch = start_watch()
    eventually(lambda: watch.events("applied"))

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


def test_a_successor_clears_the_lock_of_a_killed_holder_and_waits_for_any_other(project, cluster, tenant, start_watch):
    acme = tenant("acme", annotations=billing("dev-pool"))
    project.configure(organizations="cluster")
    first = start_watch()
    eventually(lambda: first.events("applied"))
    second = start_watch()
    eventually(lambda: second.get("/readyz")[0] == 200)
    assert (first.metric("leader"), second.metric("leader")) == (1, 0)

    with obstructed(cluster, kinds.HRQ) as webhook:
        webhook.listen()
        annotate(cluster, acme, lambda _: billing("pro-pool"))
        with webhook.accept()[0]:
            kill_session(first.process)
    [lock] = project.state.glob(".pulumi/locks/**/*.json")
    cpu_becomes(cluster, acme, "8300m")
    assert second.events("cleared the lock of a killed run")
    eventually(lambda: second.events("applied"))

    holder = {"pid": 2**22 + 1, "username": "ci", "hostname": socket.gethostname()}
    lock.write_text(json.dumps({**holder, "timestamp": datetime.now(UTC).isoformat()}))
    annotate(cluster, acme, lambda _: billing("scale-pool"))
    eventually(
        lambda: sum("created by ci@" in each["message"] for each in second.events("pass failed", reason="locked")) > 1
    )
    assert lock.exists()
    assert hard_of(cluster, acme)["requests.cpu"] == "8300m"
    lock.unlink()
    cpu_becomes(cluster, acme, "16300m")
