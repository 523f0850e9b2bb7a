"""No one mistake reaches the whole fleet: not from a file, an annotation, the catalogue, a clock or a second stack."""

import json
import re
import subprocess
from datetime import UTC, datetime, timedelta

import pytest

from kubedc_quota.cluster.client import Query, concurrently
from kubedc_quota.cluster.subscriptions import organization_key
from kubedc_quota.quota import kinds, names
from kubedc_quota.quota.fields import format_time
from kubedc_quota.quota.kinds import ObjectKey, annotations_of, labels_of
from kubedc_quota.quota.manifests import hrq_key
from tests.e2e.harness import billing, create_workload, eventually, extended, hard_of
from tests.e2e.watching import LEASE, cpu_becomes

TINY = {"plans.pro-pool.requests.cpu": "8m", "plans.pro-pool.requests.memory": "24Mi"}


@pytest.fixture(autouse=True)
def skips_checkpoints(project):
    """These fleets are large, and the cost of Pulumi's checkpoints grows with the square of a fleet."""
    project.env["PULUMI_SKIP_CHECKPOINTS"] = "true"


def states(cluster, prefix):
    quotas = cluster.list(Query(kinds.HRQ, name=names.PLAN_QUOTA))
    found = {each["metadata"]["namespace"]: labels_of(each)[names.SUBSCRIPTION] for each in quotas}
    return {name: state for name, state in found.items() if name.startswith(prefix)}


def token_in(text):
    return re.findall(r"confirm:\w+", text)[-1]


def annotate(cluster, name, annotations):
    cluster.patch(organization_key(name), {"metadata": {"annotations": annotations}})


@pytest.mark.parametrize("live", [False, extended(True)], ids=["files", "annotations"])
def test_a_mass_change_is_held_while_a_payment_lands(project, cluster, tenant, live):
    fleet = concurrently(lambda number: tenant(f"o{number}", [], billing("pro-pool")), range(24))
    payers = [tenant(f"payer{number}", [], billing("dev-pool", "canceled")) for number in range(3)]
    web = create_workload(cluster, kinds.DEPLOYMENT, fleet[0], "web", replicas=1)
    project.configure(awaitSeconds=0, **({"organizations": "cluster"} if live else {}))

    def state(subscription, paid):
        entries = dict.fromkeys(fleet, ("pro-pool", subscription))
        entries |= {name: ("dev-pool", "active" if name in payers[:paid] else "canceled") for name in payers}
        project.write_organizations({name: {"plan": p, "subscription": s} for name, (p, s) in entries.items()})
        for name, terms in entries.items() if live else ():
            annotate(cluster, name, billing(*terms))

    state("active", 0)
    project.up()
    for command in ("init -q", "add .", "-c user.name=test -c user.email=test@example.com commit -qm before"):
        subprocess.run(["git", *command.split()], cwd=project.folder, check=True)
    before = hard_of(cluster, fleet[0])

    state("canceled", 1)
    if not live:
        comment = project.quotactl("impact", "--offline", "-o", "markdown")
        assert comment.returncode == 1
        assert comment.stdout.index("The brake blocks these changes") < comment.stdout.index("organizations change")
    preview = project.preview().partition("Diagnostics:")[2]
    assert preview.index("The brake blocks these changes: 24 organizations") < preview.index("1 organization changes")
    assert "allowDisruptions" in project.pulumi("up", "--yes", fails=True)
    assert cluster.get(web)["spec"]["replicas"] == 1

    state("none", 2)
    applied = project.quotactl("apply", "--yes")
    assert (applied.returncode, "24 made unlimited" in applied.stderr) == (1, True)

    state("active", 3)
    project.write_plans(TINY)
    fixed = project.quotactl("drift", "--fix")
    assert (fixed.returncode, "24 cut" in fixed.stderr) == (1, True)
    assert [hard_of(cluster, name) for name in fleet] == [before] * 24
    assert [hard_of(cluster, name)["requests.cpu"] for name in payers] == ["4300m"] * 3

    project.configure(allowDisruptions=[token_in(fixed.stderr)])
    project.up()
    assert {hard_of(cluster, name)["requests.cpu"] for name in fleet} == {"308m"}
    state("canceled", 3)
    project.configure(allowDisruptions=[token_in(project.preview())])
    project.up()
    assert cluster.get(web)["spec"]["replicas"] == 0
    project.configure(allowDisruptions=["*"])
    state("none", 3)
    project.up()
    assert not any(cluster.get(hrq_key(name)) for name in fleet)


@pytest.mark.parametrize("size", [40, extended(200)])
def test_watch_stops_at_the_limit_also_after_a_restart(project, cluster, tenant, prefix, identity, start_watch, size):
    fleet = concurrently(lambda number: tenant(f"o{number}", [], billing("dev-pool")), range(size))
    limit = size // 5
    project.configure(organizations="cluster", objectStore={"enabled": False})
    watch = start_watch()
    eventually(lambda: len(states(cluster, prefix)) == size, 240)

    def canceled():
        return [name for name, state in states(cluster, prefix).items() if state == "canceled"]

    concurrently(lambda name: annotate(cluster, name, billing("dev-pool", "canceled")), fleet)
    eventually(lambda: watch.metric("braked_organizations") == size - limit, 240)
    watch.stop()
    stopped = canceled()
    assert len(stopped) == limit

    watch = start_watch()
    eventually(lambda: watch.metric("braked_organizations") == size - limit, 240)
    assert canceled() == stopped
    annotate(cluster, stopped[0], billing("dev-pool"))
    cpu_becomes(cluster, stopped[0], "4300m")
    held = sorted(set(fleet) - set(stopped))
    assert annotations_of(cluster.get(organization_key(held[0]))) == billing("dev-pool", "canceled")

    # An hour has passed, as far as the count knows.
    key = ObjectKey(kinds.CONFIG_MAP, "kube-dc", names.WRITERS)
    cluster.patch(key, {"data": {prefix: json.dumps(json.loads(cluster.get(key)["data"][prefix]) | {"recent": {}})}})
    project.configure(awaitSeconds=0)
    token = token_in(project.up(fails=True))
    assert canceled() == stopped[1:]

    project.configure(allowDisruptions=[token])
    eventually(lambda: len(canceled()) == size - 1, 240)
    again = held[: limit + 10]
    concurrently(lambda name: annotate(cluster, name, billing("dev-pool")), again)
    eventually(lambda: len(canceled()) == size - 1 - len(again), 240)
    concurrently(lambda name: annotate(cluster, name, billing("dev-pool", "canceled")), again)
    eventually(lambda: watch.metric("braked_organizations") == 10, 240)


def test_a_clock_that_is_a_year_ahead_leaves_nothing_in_an_organization(project, cluster, tenant, start_watch):
    now = datetime.now(UTC)
    acme = tenant("acme", [], stated := billing("dev-pool", "suspended", suspended_at=format_time(now)))
    project.configure(organizations="cluster")
    watch = start_watch("--now", format_time(now + timedelta(days=365)))
    eventually(lambda: states(cluster, acme) == {acme: "canceled"})
    watch.stop()
    assert annotations_of(cluster.get(organization_key(acme))) == stated
    project.up()
    assert states(cluster, acme) == {acme: "suspended"}
    assert abs(cluster.server_time() - datetime.now(UTC)) < timedelta(seconds=30)


def test_two_stacks_that_disagree_stop_fighting_and_say_so(project, cluster, tenant, start_watch):
    acme = tenant("acme", [], billing("pro-pool"))
    project.write_organizations({acme: "dev-pool"})
    project.configure("rival", organizations="cluster")
    watches = [start_watch(), start_watch("--stack", "rival")]
    try:
        eventually(lambda: any("another stack" in each["message"] for w in watches for each in w.events("finding")))
        for watch in watches:
            watch.await_idle()
        assert sum(len(watch.events("written", organization=acme)) for watch in watches) <= 12
    finally:
        cluster.delete(LEASE._replace(name="kubedc-quota-rival"))
