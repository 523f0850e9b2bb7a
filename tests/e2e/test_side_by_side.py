"""CI's `pulumi up` and `watch` run side by side, and neither undoes what the other has done."""

import json
import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path

import pytest

from kubedc_quota.cluster.subscriptions import annotate
from kubedc_quota.quota import kinds
from kubedc_quota.quota.kinds import dig
from kubedc_quota.quota.manifests import hnc_quota_key, hrq_key
from tests.e2e.faults import kill_session, obstructed, slow_hnc
from tests.e2e.harness import await_enforcement, billing, create_workload, eventually, extended, hard_of
from tests.e2e.watching import LEASE, Watch, cpu_becomes

PAUSE = """
import pathlib, time
while (gate := pathlib.Path({gate!r})).exists():
    gate.with_suffix(".reached").touch()
    time.sleep(0.1)
"""


@pytest.fixture
def acme(project, tenant):
    project.configure(organizations="cluster")
    return tenant("acme", annotations=billing("dev-pool"))


def subscribe(cluster, name, *subscription):
    annotate(cluster, name, lambda _: billing(*subscription))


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
    assert project.quotactl("drift").returncode == 0


def test_watch_needs_no_pulumi_and_follows_the_catalogue_that_up_publishes(project, cluster, acme, tmp_path):
    bare = {"PATH": str(Path(sys.executable).parent), "PULUMI_BACKEND_URL": "", "PULUMI_CONFIG_PASSPHRASE": "wrong"}
    watch = Watch(project, tmp_path / "watch.log", env=bare)
    try:
        eventually(lambda: any("Publish the catalogue" in each["message"] for each in watch.events("pass failed")))
        assert not hard_of(cluster, acme)
        project.up()
        project.write_plans({"plans.pro-pool.requests.cpu": "9"})
        subscribe(cluster, acme, "pro-pool")
        cpu_becomes(cluster, acme, "8300m")
        project.up()
        subscribe(cluster, acme, "dev-pool")
        cpu_becomes(cluster, acme, "4300m")
        subscribe(cluster, acme, "pro-pool")
        cpu_becomes(cluster, acme, "9300m")
        watch.stop()
    finally:
        kill_session(watch.process)
        cluster.delete(LEASE)


@contextmanager
def up_between_its_plan_and_its_writes(project, tmp_path):
    """Yields a list that afterwards has the run's exit code and output."""
    gate, main, ended = tmp_path / "gate", project.folder / "__main__.py", []
    plain = main.read_text()
    main.write_text(plain.replace("\nregister(", PAUSE.format(gate=str(gate)) + "register("))
    gate.touch()
    run = project.start("pulumi", "up", "--yes", "--skip-preview", "--non-interactive", "--stack", "test")
    try:
        eventually(gate.with_suffix(".reached").exists)
        yield ended
    finally:
        gate.unlink()
        output, _ = run.communicate()
        ended += [run.returncode, output]
        main.write_text(plain)


@contextmanager
def hrqs_seen(sandbox, tmp_path):
    """Yields a function that gives the CPU and pods of each HRQ in turn, as `kubectl get hrq -w` has shown them."""
    template = '{.metadata.namespace} {.spec.hard.requests\\.cpu} {.spec.hard.pods}{"\\n"}'
    with (log := tmp_path / "hrqs").open("w") as file:
        command = ["kubectl", f"--kubeconfig={sandbox.kubeconfig}", "get", "hrq", "-A", "-w", f"-o=jsonpath={template}"]
        kubectl = subprocess.Popen(command, stdout=file)

    def seen(name):
        limits = [tuple(line.split()[1:]) for line in log.read_text().split("\n")[:-1] if line.split()[0] == name]
        return [each for position, each in enumerate(limits) if limits[position - 1 : position] != [each]]

    try:
        yield seen
    finally:
        kubectl.kill()
        kubectl.wait()


DEV, PRO, SCALE, STOPPED = ("4300m", "100"), ("8300m", "200"), ("16300m", "500"), ("500m", "0")


@pytest.mark.parametrize("state", ["behind", extended("lost")])
def test_a_purchase_a_payment_and_a_cancellation_between_the_plan_and_the_writes_are_never_undone(
    project, sandbox, cluster, tenant, start_watch, tmp_path, state
):
    buyer, payer, leaver = fleet = [tenant(each, [], billing("dev-pool")) for each in ("buyer", "payer", "leaver")]
    webs = [create_workload(cluster, kinds.DEPLOYMENT, name, "web", replicas=2) for name in fleet]
    project.configure(organizations="cluster", history=True)
    project.up()
    watch = start_watch()

    def become(changes, replicas):
        for name, subscription, (cpu, _) in changes:
            subscribe(cluster, name, *subscription)
            cpu_becomes(cluster, name, cpu)
        eventually(lambda: [cluster.get(each)["spec"]["replicas"] for each in webs] == replicas)

    # The state now differs from what `up` will plan, so the provider would write each of these again.
    become(
        [(buyer, ["pro-pool"], PRO), (payer, ["dev-pool", "canceled"], STOPPED), (leaver, ["pro-pool"], PRO)], [2, 0, 2]
    )
    if state == "lost":
        project.lose_state()
        project.create_stack()
    with hrqs_seen(sandbox, tmp_path) as seen:
        eventually(lambda: all(map(seen, fleet)))
        with up_between_its_plan_and_its_writes(project, tmp_path) as ended:
            newer = [
                (buyer, ["scale-pool"], SCALE),
                (payer, ["dev-pool"], DEV),
                (leaver, ["pro-pool", "canceled"], STOPPED),
            ]
            become(newer, [2, 2, 0])
        assert ended[0] == 0, ended[1]
        assert f"{payer} keeps what it has, as it became active during the run." in ended[1]
        project.up()
        # Events come in order, so once this one is shown, all before it have been.
        become([(buyer, ["dev-pool"], DEV)], [2, 2, 0])
        eventually(lambda: seen(buyer)[-1] == DEV)
        assert [seen(name) for name in fleet] == [[PRO, SCALE, DEV], [STOPPED, DEV], [PRO, STOPPED]]
    watch.stop()
    entries = json.loads(project.quotactl("history", payer, "-o", "json").stdout)["entries"]
    assert [each["state"] for each in entries] == ["active", "canceled", "active"]


@pytest.mark.parametrize("writer", ["up", "watch"])
def test_a_change_that_hnc_has_lost_is_repaired_with_no_restart(project, cluster, acme, start_watch, writer):
    subscribe(cluster, acme, "dev-pool", "canceled")
    project.up()
    await_enforcement(cluster, acme)
    subscribe(cluster, acme, "dev-pool")
    rendered = json.loads(project.quotactl("render", "-o", "json").stdout)["items"]
    [paid] = [each for each in rendered if each["kind"] == kinds.HRQ.name]

    def carried():
        return dig(cluster.get(hnc_quota_key(acme)), "spec", "hard", "pods")

    with slow_hnc(cluster) as webhook:
        cluster.apply(hrq_key(acme), paid)
        with webhook.accept()[0]:
            # HNC's update of the status is under way, and now meets a conflict.
            cluster.patch(hrq_key(acme), {"metadata": {"labels": {"team": "red"}}})
    eventually(lambda: dig(cluster.get(hrq_key(acme)), "status", "hard", "pods") == "100")
    assert (project.quotactl("drift").returncode, carried()) == (1, "0")

    if writer == "up":
        project.up()
    else:
        start_watch()
    eventually(lambda: (carried(), hard_of(cluster, acme)) == ("100", paid["spec"]["hard"]))
