"""`organizations: cluster` and `plans: cluster`."""

import pytest

from kubedc_quota.cluster.subscriptions import annotate, organization_key
from kubedc_quota.quota import kinds, names
from kubedc_quota.quota.kinds import ObjectKey, labels_of
from kubedc_quota.quota.manifests import hrq_key, limit_range_key
from tests.e2e.faults import fingerprint
from tests.e2e.harness import await_enforcement, billing, create_pod, create_workload, eventually, hard_of, used_of
from tests.support import PLANS, as_yaml, plans_data

CATALOGUE = ObjectKey(kinds.CONFIG_MAP, "kube-dc", "billing-plans")


def test_the_guides_commands_assign_a_plan_from_a_catalogue_that_is_read_and_not_managed(
    project, sandbox, cluster, tenant
):
    acme = tenant("acme", annotations={})
    project.configure(organizations="cluster", plans="cluster")
    assert "ConfigMap kube-dc/billing-plans: does not exist" in project.up(fails=True)

    sandbox.kubectl("apply", "-f", str(PLANS))
    project.up()
    assert cluster.get(hrq_key(acme)) is None
    assignment = ["billing.kube-dc.com/plan-id=dev-pool", "billing.kube-dc.com/subscription=active", "--overwrite"]
    sandbox.kubectl("annotate", f"organization/{acme}", "-n", acme, *assignment)
    project.up()
    assert hard_of(cluster, acme)["requests.cpu"] == "4300m"
    assert labels_of(cluster.get(CATALOGUE)) == {}

    before = fingerprint(sandbox)
    cluster.patch(CATALOGUE, {"data": {"plans.yaml": as_yaml(plans_data({"plans.dev-pool.burstRatio": 0}))}})
    annotate(cluster, acme, lambda _: billing("pro-pool"))
    assert "plans.dev-pool.burstRatio: must be above 0" in project.up(fails=True)
    assert fingerprint(sandbox) == before


def test_a_bad_annotation_holds_up_only_its_own_organization(project, cluster, tenant):
    organizations = [tenant(name, annotations=billing("dev-pool")) for name in ("typo", "bare", "gone", "late", "good")]
    typo, bare, gone, late, good = organizations
    web = create_workload(cluster, kinds.DEPLOYMENT, late, "web", replicas=1)
    # Without retain, an object that was merely left out of the program would really be deleted.
    project.configure(organizations="cluster", retain=False)
    project.up()
    kept = {name: hard_of(cluster, name) for name in (typo, bare, gone)}

    annotate(cluster, typo, lambda _: billing("pro-pool", addons="[{oops"))
    annotate(cluster, bare, dict.fromkeys)
    cluster.delete(organization_key(gone))
    annotate(cluster, late, lambda _: billing("retired-pool", "canceled"))
    annotate(cluster, good, lambda _: billing("pro-pool"))
    new = tenant("new", annotations=billing("pro-pol"))
    assert not [name for name in project.steps() if name.startswith((typo, bare, gone))]
    output = project.up()

    assert f'{typo}: billing.kube-dc.com/addons: "[{{oops" is not JSON' in output
    assert f"(it keeps what it has): {bare}, {gone}" in output
    assert {name: hard_of(cluster, name) for name in kept} == kept
    assert [hard_of(cluster, name)["requests.cpu"] for name in (late, new, good)] == ["500m", "500m", "8300m"]
    assert cluster.get(limit_range_key(late))
    assert cluster.get(web)["spec"]["replicas"] == 0
    assert project.outputs()["organizations"][typo]["hard"] == kept[typo]
    project.assert_settled("--refresh")


def test_a_downgrade_goes_ahead_with_a_warning_and_anothers_quota_is_skipped_and_fails_the_run(
    project, cluster, tenant
):
    acme, theirs = (tenant(name, annotations=billing("pro-pool")) for name in ("acme", "theirs"))
    cluster.apply(
        hrq_key(theirs), {"metadata": {"labels": {names.AUTO_MANAGED: "true"}}, "spec": {"hard": {"pods": "7"}}}
    )
    project.configure(organizations="cluster")
    assert "someone else's (skipped)" in project.up(fails=True)
    assert hard_of(cluster, theirs) == {"pods": "7"}
    await_enforcement(cluster, acme)
    for _ in range(2):
        create_pod(cluster, acme, "3", "1Gi")
    eventually(lambda: used_of(cluster, acme)["requests.cpu"] == "6")

    annotate(cluster, acme, lambda _: billing("dev-pool"))
    project.configure(takeOver=[theirs])
    assert f"{acme} would be below its usage" in project.up()
    assert [hard_of(cluster, name)["requests.cpu"] for name in (acme, theirs)] == ["4300m", "8300m"]


def test_an_ended_trial_is_stopped_and_a_hold_keeps_it_so_after_a_payment(project, cluster, tenant):
    acme = tenant("acme", annotations=billing("dev-pool", "trialing", ends_at="2026-01-01"))
    web = create_workload(cluster, kinds.DEPLOYMENT, acme, "web", replicas=2)
    project.configure(organizations="cluster")
    for change, pods, replicas in [
        ({}, "0", 0),
        (billing("dev-pool", hold="abuse"), "0", 0),
        ({names.HOLD: None}, "100", 2),
    ]:
        annotate(cluster, acme, lambda _, change=change: change)
        project.up()
        assert (hard_of(cluster, acme)["pods"], cluster.get(web)["spec"]["replicas"]) == (pods, replicas)
        assert project.quotactl("drift").returncode == 0


PAY = """
from kubedc_quota.cluster.client import Cluster
from kubedc_quota.cluster.subscriptions import annotate
from unittest import mock

def pay(*_):
    with mock.patch.dict("os.environ", KUBECONFIG={admin!r}):
        admin = Cluster.connect()
    annotate(admin, {name!r}, lambda _: {{"billing.kube-dc.com/subscription": "active"}})
"""
AS_THE_HRQ_IS_REGISTERED = """
pulumi.runtime.register_stack_transformation(lambda args: pay() if args.name.endswith("-plan-quota") else None)
"""


@pytest.mark.parametrize("late", [False, True], ids=["after the plan", "later still"])
def test_a_payment_during_the_run_is_not_lapsed_or_else_fails_it(project, sandbox, cluster, tenant, late):
    acme = tenant("acme", annotations=billing("dev-pool"))
    web = create_workload(cluster, kinds.DEPLOYMENT, acme, "web", replicas=2)
    project.configure(organizations="cluster")
    project.up()
    annotate(cluster, acme, lambda _: billing("dev-pool", "canceled"))
    paying = PAY.format(admin=str(sandbox.kubeconfig), name=acme) + (AS_THE_HRQ_IS_REGISTERED if late else "pay()\n")
    main = project.folder / "__main__.py"
    main.write_text(main.read_text().replace("register(rollout)", f"{paying}register(rollout)"))
    assert "it became active during the run" in project.up(fails=late)
    assert (hard_of(cluster, acme)["pods"], cluster.get(web)["spec"]["replicas"]) == ("0" if late else "100", 2)
