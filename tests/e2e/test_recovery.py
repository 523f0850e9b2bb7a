"""Killed runs and lost state, repaired by the runbook's own commands."""

import random

import pytest

from kubedc_quota.quota import kinds, names
from kubedc_quota.quota.kinds import ObjectKey, annotations_of
from kubedc_quota.quota.manifests import hrq_key
from tests.e2e.faults import kill_session, obstructed
from tests.e2e.harness import STACK, create_workload, eventually, extended, hard_of
from tests.support import ROOT


def follow_runbook(project, heading):
    section = (ROOT / "docs" / "runbook.md").read_text().split(f"## {heading}\n")[1]
    process = project.start("bash", "-ec", section.split("```")[1].removeprefix("sh"), env={"STACK": STACK})
    output, _ = process.communicate()
    assert process.returncode == 0, output


def kill_up(project, cluster, kind, condition="true", once=lambda: True, env=None):
    """Kill `pulumi up` while it is writing an object of this kind."""
    project.create_stack()
    with obstructed(cluster, kind, condition) as webhook:
        webhook.listen()
        process = project.start("pulumi", "up", "--yes", "--skip-preview", "-s", STACK, env=env, start_new_session=True)
        with webhook.accept()[0]:
            eventually(once)
            kill_session(process)
    follow_runbook(project, 'Pulumi says "failed to load checkpoint: EOF"')


def replicas(cluster, keys):
    return [cluster.get(key)["spec"]["replicas"] for key in keys]


@pytest.mark.parametrize(
    "kind", [extended(kinds.LIMIT_RANGE), kinds.HRQ, extended(kinds.S3_USER)], ids=lambda kind: kind.name
)
def test_a_first_up_killed_midway_converges(project, cluster, tenant, kind):
    first, second = tenant("a"), tenant("b")
    project.write_organizations({first: "dev-pool", second: "pro-pool"})
    kill_up(project, cluster, kind)
    assert "currently locked" in project.up(fails=True)
    follow_runbook(project, "A run was killed")
    assert [hard_of(cluster, name)["requests.cpu"] for name in (first, second)] == ["4300m", "8300m"]
    project.assert_settled()


@pytest.mark.parametrize("seed", [0, extended(1), extended(2), extended(3)])
def test_an_up_killed_at_any_point_ends_right_after_the_files_have_changed_again(project, cluster, tenant, seed):
    rng, organizations = random.Random(seed), [tenant(name, ["dev"]) for name in "abc"]
    workloads = [create_workload(cluster, kinds.DEPLOYMENT, f"{name}-dev", "web", replicas=2) for name in organizations]
    outcomes = {
        ("dev-pool", "active"): ("4300m", 2),
        ("pro-pool", "active"): ("8300m", 2),
        ("pro-pool", "canceled"): ("500m", 0),
        ("dev-pool", "none"): (None, 2),
    }

    def declare(entries):
        named = zip(organizations, entries, strict=True)
        project.write_organizations({name: {"plan": plan, "subscription": state} for name, (plan, state) in named})

    began = [("dev-pool", "active")] * 3
    declare(began)
    project.up()
    declare(rng.sample(list(outcomes)[1:], 3))
    # An odd seed kills it while the provider writes, and an even one while `Workloads` stops what runs.
    kind = rng.choice([kinds.HRQ, kinds.S3_USER, kinds.CONFIG_MAP]) if seed % 2 else kinds.DEPLOYMENT
    kill_up(project, cluster, kind, env={"PULUMI_SKIP_CHECKPOINTS": str(seed < 2).lower()})

    declare(ended := [began[0], *rng.choices(list(outcomes), k=2)])
    follow_runbook(project, "A run was killed")
    cpus = [(hard_of(cluster, name) or {}).get("requests.cpu") for name in organizations]
    assert list(zip(cpus, replicas(cluster, workloads), strict=True)) == [outcomes[each] for each in ended]
    project.assert_settled()
    assert project.quotactl("drift").returncode == 0


@pytest.mark.parametrize("then", [extended("canceled"), "active"])
def test_an_up_killed_halfway_through_stopping_loses_no_count(project, cluster, tenant, then):
    acme = tenant("acme")
    project.write_organizations({acme: "pro-pool"})
    project.up()
    full = hard_of(cluster, acme)
    keys = [create_workload(cluster, kinds.DEPLOYMENT, acme, f"app-{count}", replicas=count) for count in (1, 2, 3, 4)]

    project.write_organizations({acme: {"plan": "pro-pool", "subscription": "canceled"}})
    # Without checkpoints the state does not even know that the quota was lowered.
    unrecorded = {"PULUMI_SKIP_CHECKPOINTS": "true"}
    halfway = "oldObject.spec.replicas > 2"
    kill_up(project, cluster, kinds.DEPLOYMENT, halfway, lambda: replicas(cluster, keys) == [0, 0, 3, 4], unrecorded)

    project.write_organizations({acme: {"plan": "pro-pool", "subscription": then}})
    follow_runbook(project, "A run was killed")
    if then == "active":
        assert (replicas(cluster, keys), hard_of(cluster, acme)) == ([1, 2, 3, 4], full)
    else:
        assert replicas(cluster, keys) == [0, 0, 0, 0]
        assert [annotations_of(cluster.get(key))[names.SAVED_REPLICAS] for key in keys] == ["1", "2", "3", "4"]


def test_after_lost_state_everything_is_adopted_and_who_paid_meanwhile_is_restored(project, cluster, tenant):
    paid, unpaid = tenant("paid"), tenant("unpaid")
    keys = [create_workload(cluster, kinds.DEPLOYMENT, name, "web", replicas=3) for name in (paid, unpaid)]
    canceled = {"plan": "dev-pool", "subscription": "canceled"}
    project.write_organizations({paid: canceled, unpaid: canceled})
    project.up()
    objects = [hrq_key(paid), hrq_key(unpaid), ObjectKey(kinds.S3_USER, "rook-ceph", paid)]
    uids = [cluster.get(key)["metadata"]["uid"] for key in objects]

    project.lose_state()
    project.write_organizations({paid: "dev-pool", unpaid: canceled})
    follow_runbook(project, "The state is lost")
    assert [cluster.get(key)["metadata"]["uid"] for key in objects] == uids
    assert replicas(cluster, keys) == [3, 0]
    assert "count/deployments.apps" not in hard_of(cluster, paid)
