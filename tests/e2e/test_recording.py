"""`watch` writes first. Whatever happens to it or to Pulumi afterwards, the cluster and the state end right."""

import json
import socket
from datetime import UTC, datetime

import pytest

from kubedc_quota.cluster.subscriptions import annotate
from kubedc_quota.quota import kinds
from kubedc_quota.quota.manifests import hrq_key
from tests.e2e.faults import kill_session, obstructed
from tests.e2e.harness import billing, create_workload, eventually, hard_of
from tests.e2e.watching import LEASE, cpu_becomes


@pytest.fixture
def acme(project, tenant):
    project.configure(organizations="cluster")
    return tenant("acme", annotations=billing("dev-pool"))


def subscribe(cluster, name, *subscription):
    annotate(cluster, name, lambda _: billing(*subscription))


def locks(project):
    return list(project.state.glob(".pulumi/locks/**/*.json"))


@pytest.mark.parametrize(
    ("kind", "condition"),
    [(kinds.HRQ, "true"), (kinds.DEPLOYMENT, "object.metadata.name == 'b'")],
    ids=["write", "stop"],
)
def test_killed_in_the_middle_its_successor_finishes_and_loses_nothing(
    project, cluster, acme, start_watch, kind, condition
):
    first = start_watch()
    cpu_becomes(cluster, acme, "4300m")
    workloads = [create_workload(cluster, kinds.DEPLOYMENT, acme, name, replicas=n) for n, name in enumerate("ab", 2)]

    def replicas():
        return [cluster.get(each)["spec"]["replicas"] for each in workloads]

    first.await_recording()
    with obstructed(cluster, kind, condition) as webhook:
        webhook.listen()
        subscribe(cluster, acme, "dev-pool", "canceled")
        with webhook.accept()[0]:
            kill_session(first.process)
    assert replicas()[1] == 3
    cluster.delete(LEASE)  # Saves waiting for it to expire.
    second = start_watch()
    eventually(lambda: replicas() == [0, 0])
    cpu_becomes(cluster, acme, "500m")
    subscribe(cluster, acme, "pro-pool")
    eventually(lambda: replicas() == [2, 3])
    second.stop()
    project.assert_settled()


def test_a_change_made_while_its_organization_is_being_recorded_stands(project, cluster, acme, start_watch, tmp_path):
    # The program stops once Pulumi has been handed what to record.
    gate, main = tmp_path / "gate", project.folder / "__main__.py"
    pause = f"""
import pathlib, time
while (gate := pathlib.Path({str(gate)!r})).exists():
    gate.with_suffix(".reached").touch()
    time.sleep(0.1)
"""
    main.write_text(pause + main.read_text())
    watch = start_watch()
    watch.await_recording()
    web = create_workload(cluster, kinds.DEPLOYMENT, acme, "web", replicas=2)

    gate.touch()
    subscribe(cluster, acme, "dev-pool", "canceled")
    eventually(gate.with_suffix(".reached").exists)
    assert cluster.get(web)["spec"]["replicas"] == 0
    subscribe(cluster, acme, "pro-pool")
    eventually(lambda: cluster.get(web)["spec"]["replicas"] == 2)
    generation, runs = cluster.get(web)["metadata"]["generation"], len(watch.events("applied"))
    gate.unlink()
    eventually(lambda: len(watch.events("applied")) > runs)
    cpu_becomes(cluster, acme, "8300m")
    watch.await_recording()
    assert cluster.get(web)["metadata"]["generation"] == generation
    assert project.outputs()["organizations"][acme]["plan"] == "pro-pool"
    project.assert_settled()


def test_a_backend_that_is_down_or_locked_delays_no_quota(project, cluster, acme, start_watch):
    watch = start_watch()
    watch.await_recording()
    away = (project.state / ".pulumi").rename(project.state / "away")
    (project.state / ".pulumi").touch()
    subscribe(cluster, acme, "pro-pool")
    eventually(lambda: watch.events("pass failed", work="recording"))
    assert hard_of(cluster, acme)["requests.cpu"] == "8300m"
    assert watch.metric("recording_lag_seconds") > 0

    holder = {"pid": 2**22 + 1, "username": "ci", "hostname": "ci-runner", "timestamp": datetime.now(UTC).isoformat()}
    (lock := away / "locks/organization/kubedc-quota/test/ci.json").parent.mkdir(parents=True, exist_ok=True)
    lock.write_text(json.dumps(holder))
    (project.state / ".pulumi").unlink()
    away.rename(project.state / ".pulumi")
    eventually(
        lambda: any("created by ci@" in each["message"] for each in watch.events("pass failed", reason="locked"))
    )
    subscribe(cluster, acme, "scale-pool")
    cpu_becomes(cluster, acme, "16300m")
    [lock] = locks(project)
    lock.unlink()
    watch.await_recording()
    project.assert_settled()


def test_a_backend_that_never_answers_delays_no_quota(project, cluster, acme, start_watch):
    with socket.create_server(("127.0.0.1", 0)) as silent:
        backend = {"PULUMI_BACKEND_URL": f"http://127.0.0.1:{silent.getsockname()[1]}", "PULUMI_ACCESS_TOKEN": "pul-0"}
        watch = start_watch(env=backend)
        cpu_becomes(cluster, acme, "4300m")
        eventually(lambda: watch.metric("recording_lag_seconds") > 4)
        subscribe(cluster, acme, "pro-pool")
        cpu_becomes(cluster, acme, "8300m")
        assert not watch.events("applied")


def test_a_successor_clears_the_lock_of_a_recording_run_that_was_killed(project, cluster, acme, start_watch):
    first = start_watch()
    first.await_recording()
    second = start_watch()
    eventually(lambda: second.get("/readyz")[0] == 200)
    assert (first.metric("leader"), second.metric("leader")) == (1, 0)

    # Only Pulumi's provider writes an HRQ that is right already.
    with obstructed(cluster, kinds.HRQ, "object.spec == oldObject.spec") as webhook:
        webhook.listen()
        subscribe(cluster, acme, "pro-pool")
        with webhook.accept()[0]:
            kill_session(first.process)
    assert locks(project)
    subscribe(cluster, acme, "scale-pool")
    cpu_becomes(cluster, acme, "16300m")
    second.await_recording()
    assert second.events("cleared the lock of a killed run")
    project.assert_settled()


def test_it_writes_nothing_to_another_cluster_than_the_stack_was_deployed_to(project, cluster, acme, start_watch):
    project.up()
    state = project.state / ".pulumi/stacks/kubedc-quota/test.json"
    state.write_text(state.read_text().replace(cluster.uid, "another-cluster"))
    cluster.delete(hrq_key(acme))
    watch = start_watch()
    eventually(lambda: any("another cluster" in each["message"] for each in watch.events("pass failed")))
    assert not hard_of(cluster, acme)
