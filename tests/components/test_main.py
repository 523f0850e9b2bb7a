"""`__main__.py` itself, on Pulumi's mocks and against the cluster in memory."""

import shutil

import pytest
from pulumi.runtime import rpc

from kubedc_quota.cluster.client import ClusterError
from kubedc_quota.quota import kinds, names
from kubedc_quota.quota.kinds import ObjectKey
from kubedc_quota.quota.manifests import eip_quota_key, hrq_key, limit_range_key
from kubedc_quota.testing import MockStack
from tests.support import PARTLY, ROOT

FLEET = {"acme": {"plan": "dev-pool"}, "beta": {"plan": "dev-pool"}}
USER = ObjectKey(kinds.S3_USER, "rook-ceph", "acme")
CANCELED = {"plan": "dev-pool", "subscription": "canceled"}


@pytest.fixture
def project(tmp_path):
    shutil.copytree(ROOT / "plans", tmp_path / "plans")
    for name in ("__main__.py", "Pulumi.yaml", "Pulumi.prod.yaml"):
        shutil.copy(ROOT / name, tmp_path)
    return tmp_path


@pytest.fixture
def stack(project):
    stack = MockStack(project, "prod")
    for name in FLEET:
        stack.add_tenant(name, "dev")
        stack.add_deployment(f"{name}-dev", "web", replicas=3)
    return stack


def up(stack, fleet=FLEET, **options):
    result = stack.up(fleet, **options)
    assert result.succeeded, result.log
    return result


def has(stack, name):
    return stack.hard(name).get("requests.cpu"), stack.hard(name).get("pods"), stack.replicas(f"{name}-dev", "web")


def annotate(stack, name, **values):
    annotations = {names.BILLING + key.replace("_", "-"): value for key, value in values.items()}
    stack.cluster.add(kinds.ORGANIZATION, name, name, {names.PLAN_ID: "dev-pool", **annotations})


STATES = {
    **dict.fromkeys(("active", "trialing", "canceling", "past_due"), (("4300m", "100", 3), "20Gi")),
    "suspended": (("500m", "10", 3), "0"),
    "canceled": (("500m", "0", 0), "0"),
    "none": ((None, None, 3), None),
}


@pytest.mark.parametrize("live", [False, True], ids=["files", "annotations"])
@pytest.mark.parametrize("state", STATES)
def test_each_state_is_reached_and_left_and_then_there_is_nothing_to_do(stack, state, live):
    stack.settings |= {"organizations": "cluster"} if live else {}
    for subscription in ("active", state, "active"):
        annotate(stack, "acme", subscription=subscription)
        fleet = None if live else {"acme": {"plan": "dev-pool", "subscription": subscription}}
        outputs = up(stack, fleet).outputs
        assert (has(stack, "acme"), stack.cluster.at(USER, "spec", "quotas", "maxSize")) == STATES[subscription]
        assert outputs["organizations"]["acme"]["state"] == subscription
        enforcement = "enforced" if subscription in ("suspended", "canceled") else PARTLY
        assert outputs["status"] == {
            "acme": "unlimited" if subscription == "none" else f"{enforcement}, S3 user pending"
        }
        assert stack.preview(fleet).steps == {}


def test_a_preview_writes_nothing_and_shows_what_up_then_does(stack):
    up(stack)
    fleet, writes = {"acme": {"plan": "pro-pool"}, "beta": CANCELED}, len(stack.cluster.writes)
    preview = stack.preview(fleet)
    assert len(stack.cluster.writes) == writes
    assert "beta (canceled): stop Deployment beta-dev/web (replicas 3 -> 0)" in preview.log
    done = up(stack, fleet)
    assert (done.steps, done.log) == (preview.steps, preview.log.replace("To write:", "Written:"))


def test_the_same_drift_is_repaired_each_time_on_the_object_itself(stack):
    up(stack)
    for _ in range(2):
        stack.cluster.put(hrq_key("acme"), "tenant", spec={"hard": {"pods": "999"}})
        stack.cluster.delete(eip_quota_key("beta"), manager="tenant")
        result = up(stack)
        assert result.steps == {"acme-plan-quota": "update", "beta-eip-quota": "replace"}
        assert "beta/eip-quota (deleted), HierarchicalResourceQuota acme/plan-quota (by tenant)" in result.log
        assert (stack.hard("acme")["pods"], stack.cluster.at(eip_quota_key("beta"), "data")) == ("100", {"limit": "1"})


def test_a_state_that_is_behind_the_cluster_does_not_keep_a_payer_stopped(stack):
    up(stack)
    before = stack.state
    up(stack, {**FLEET, "acme": CANCELED})
    stack.state = before
    up(stack)
    assert has(stack, "acme") == ("4300m", "100", 3)


def test_anothers_quota_is_refused_until_it_is_taken_over(stack):
    stack.cluster.put(hrq_key("acme"), "kube-dc", spec={"hard": {"pods": "7", "requests.nvidia.com/gpu": "1"}})
    refused = stack.up(FLEET)
    assert (refused.succeeded, refused.steps, stack.cluster.writes) == (False, {}, [])
    assert "An object of that name is someone else's: acme" in refused.log
    stack.settings["takeOver"] = ["acme"]
    up(stack)
    assert (stack.hard("acme")["pods"], stack.hard("acme")["requests.nvidia.com/gpu"]) == ("100", "1")


def test_a_downgrade_below_usage_refuses_the_whole_run(stack):
    stack.cluster.used["acme"] = {"requests.cpu": "6"}
    up(stack, {**FLEET, "acme": {"plan": "pro-pool"}})
    refused = stack.up({**FLEET, "beta": CANCELED})
    assert (refused.succeeded, has(stack, "beta")) == (False, ("4300m", "100", 3))
    assert "acme would be below its usage: requests.cpu 4300m, but 6 is in use" in refused.log


def test_a_write_that_would_be_denied_fails_the_run_last_and_is_not_in_the_outputs(stack):
    up(stack)
    stack.cluster.refuses = lambda key: key == hrq_key("acme")
    result = stack.up({name: {"plan": "pro-pool"} for name in FLEET})
    assert (result.succeeded, has(stack, "acme")[0], has(stack, "beta")[0]) == (False, "4300m", "8300m")
    assert result.outputs["summary"]["byPlan"] == {"dev-pool": 1, "pro-pool": 1}


@pytest.mark.parametrize(
    ("before", "after"),
    [
        (FLEET["acme"], {"plan": "pro-pool"}),
        (FLEET["acme"], CANCELED),
        (CANCELED, FLEET["acme"]),
        (CANCELED, {"subscription": "none"}),
    ],
    ids=["plan", "cancel", "restore", "lift"],
)
def test_what_is_excluded_is_neither_changed_nor_reported(stack, before, after):
    outputs, had = up(stack, dict.fromkeys(FLEET, before)).outputs, has(stack, "beta")
    for run in (stack.preview, stack.up):
        result = run(dict.fromkeys(FLEET, after), exclude={"beta"})
        assert result.succeeded
        assert "1 organization changes; 1 unchanged." in result.log
        assert [line for line in result.log.splitlines() if "beta" in line and "not enforced" not in line] == [
            "Left out or overridden by Pulumi, in whole or in part (1): beta."
        ]
    assert has(stack, "beta") == had != has(stack, "acme")
    assert result.outputs["organizations"]["beta"] == outputs["organizations"]["beta"]


def test_a_workload_that_cannot_be_stopped_fails_the_run_and_is_not_reported_as_stopped(stack):
    up(stack)
    stack.settings["evictWhenCanceled"] = False
    stack.cluster.refuses = lambda key: key.namespace == "acme-dev"
    result = stack.up(dict.fromkeys(FLEET, CANCELED))
    assert (result.succeeded, has(stack, "acme")[2], has(stack, "beta")[2]) == (False, 3, 0)
    assert "acme: could not stop Deployment acme-dev/web: a policy denied" in result.log
    assert "acme (canceled): stop" not in result.log


@pytest.fixture
def canceled_by_annotation(stack):
    stack.settings["organizations"] = "cluster"
    annotate(stack, "acme", subscription="active")
    up(stack, None)
    annotate(stack, "acme", subscription="canceled")
    return stack


def pay_once(stack, monkeypatch, when):
    """As the provider, or the guards' dry run, comes to the HRQ."""
    apply = stack.cluster.apply

    def paying(key, body, *, dry_run=False):
        if key == hrq_key("acme") and dry_run == (when == "planning"):
            annotate(stack, "acme", subscription="active")
        return apply(key, body, dry_run=dry_run)

    monkeypatch.setattr(stack.cluster, "apply", paying)


def test_a_payment_after_the_plan_calls_the_lapse_off(canceled_by_annotation, monkeypatch):
    stack = canceled_by_annotation
    pay_once(stack, monkeypatch, "planning")
    result = up(stack, None)
    assert (has(stack, "acme"), result.steps) == (("4300m", "100", 3), {"acme-workloads": "create"})
    assert stack.preview().steps == {}
    assert "acme keeps what it has, as it became active during the run." in result.log
    assert result.outputs["organizations"]["acme"]["state"] == "active"


def test_a_payment_later_still_stops_nothing_and_fails_the_run(canceled_by_annotation, monkeypatch):
    stack = canceled_by_annotation
    pay_once(stack, monkeypatch, "writing")
    result = stack.up()
    assert (result.succeeded, has(stack, "acme")) == (False, ("500m", "0", 3))
    assert "acme may have been given an older subscription, as it became active during the run." in result.log
    up(stack, None)
    assert has(stack, "acme") == ("4300m", "100", 3)


def test_a_quota_that_hnc_does_not_carry_is_not_green(stack, monkeypatch):
    stack.settings["awaitSeconds"] = 1
    monkeypatch.setattr(stack.cluster, "settle", lambda: None)
    result = stack.up(FLEET)
    assert not result.succeeded
    assert result.outputs["status"]["acme"] == "not enforced: its HRQ has no status, so it limits nothing. " + (
        f'acme-dev lacks {limit_range_key("").name}, so pods are rejected with "must specify limits".'
    )


def test_from_live_annotations_a_denied_quota_fails_the_run_once_all_else_is_done(stack):
    stack.settings["organizations"] = "cluster"
    for name in FLEET:
        annotate(stack, name, subscription="active")
    stack.cluster.refuses = lambda key: key == hrq_key("acme")
    assert stack.preview().succeeded
    result = stack.up()
    assert (result.succeeded, stack.hard("acme"), has(stack, "beta")[0]) == (False, {}, "4300m")
    assert result.outputs["status"]["acme"] == "not enforced: it has no HRQ, so it is unlimited."


def test_an_unreadable_annotation_only_warns_while_its_organization_keeps_its_quota(canceled_by_annotation):
    stack = canceled_by_annotation
    annotate(stack, "acme", subscription="active", addons="[{")
    assert "Until this is fixed, acme keeps what it has." in up(stack, None).log


@pytest.mark.parametrize("manager", ["kubectl-patch", "someone"])
def test_plain_up_removes_added_keys_and_leaves_an_administrators_own(stack, manager):
    up(stack)
    theirs = {"opMask": ["read"], "keys": [{"accessKeyRef": {"name": "keys"}}]}
    stack.cluster.put(USER, manager, spec={"capabilities": {"user": "*"}, **theirs})
    stack.cluster.put(hrq_key("acme"), manager, spec={"hard": {"count/deployments.apps": "0"}})
    assert "Added outside Pulumi, and removed: spec.capabilities of" in up(stack).log
    assert "count/deployments.apps" not in stack.hard("acme")
    assert stack.cluster.at(USER, "spec") == {"store": "my-store", "quotas": {"maxSize": "20Gi"}, **theirs}
    assert stack.preview(FLEET).steps == {}


def test_the_first_run_after_the_upgrade_keeps_and_names_the_keys_that_were_added_before_it(stack):
    up(stack)
    cluster, limit_range = stack.cluster, limit_range_key("acme")
    for key in (hrq_key("acme"), USER):
        cluster.put(key, metadata={"annotations": {names.ADDED_KEYS: None}})
    cluster.put(hrq_key("acme"), spec={"hard": {"count/deployments.apps": "0"}})
    cluster.put(USER, spec={"capabilities": {"user": "read"}, "quotas": {"maxObjects": 9}})
    container, *others = cluster.at(limit_range, "spec", "limits")
    cluster.put(limit_range, spec={"limits": [container | {"maxLimitRequestRatio": {"cpu": "8"}}, *others]})

    def added():
        spec, container = cluster.at(USER, "spec"), cluster.at(limit_range, "spec", "limits")[0]
        found = (spec.get("capabilities"), spec["quotas"].get("maxObjects"), container.get("maxLimitRequestRatio"))
        return (stack.hard("acme").get("count/deployments.apps"), *found)

    log = up(stack).log
    assert all(f"keeps {kept}" in log for kept in ("count/deployments.apps 0", "capabilities", "Container.maxLimit"))
    cluster.put(hrq_key("acme"), spec={"hard": {"secrets": "1"}})
    for entry in (CANCELED, {"plan": "pro-pool"}):
        up(stack, {**FLEET, "acme": entry})
    assert added() == ("0", {"user": "read"}, 9, {"cpu": "8"})
    assert "secrets" not in stack.hard("acme")


def test_one_error_of_the_api_server_during_verify_loses_no_result(stack, monkeypatch):
    listing, errors = stack.cluster.list, [ClusterError("Cannot list (500).", 500)]

    def failing_once(query):
        if errors and stack.hard("beta"):
            raise errors.pop()
        return listing(query)

    monkeypatch.setattr(stack.cluster, "list", failing_once)
    assert (up(stack).outputs["status"], errors) == (dict.fromkeys(FLEET, f"{PARTLY}, S3 user pending"), [])


def test_a_lasting_error_during_verify_fails_the_run_and_still_tells_what_was_made(stack, monkeypatch):
    listing = stack.cluster.list

    def failing(query):
        if stack.hard("beta") and stack.hard("acme"):
            raise ClusterError("Cannot list (500).", 500)
        return listing(query)

    monkeypatch.setattr(stack.cluster, "list", failing)
    result = stack.up(FLEET)
    assert (result.succeeded, result.outputs["summary"]["byPlan"]) == (False, {"dev-pool": 2})
    assert "New (2): acme, beta" in result.log


OWN_PROGRAM = """
import pathlib, pulumi
from kubedc_quota import load_catalogue
from kubedc_quota.components import OrganizationQuota

catalogue = load_catalogue(pathlib.Path(__file__).with_name("plans"))
acme = OrganizationQuota("acme", catalogue=catalogue, {})
pulumi.export("status", acme.status)
"""


def test_the_component_is_the_whole_unit_in_another_program(stack, project):
    def deploy(arguments):
        (project / "__main__.py").write_text(OWN_PROGRAM.format(arguments))
        result = stack.up()
        return has(stack, "acme"), result.outputs.get("status") or result.log

    trial = 'plan="pro-pool", subscription="trialing", ends_at="2030-01-31", now="{}"'
    assert deploy(trial.format("2030-01-01")) == (("8300m", "200", 3), f"{PARTLY}, S3 user pending")
    assert deploy(trial.format("2030-03-01"))[0] == ("500m", "0", 0)
    assert deploy('plan="pro-pool"')[0] == ("8300m", "200", 3)
    stack.cluster.used["acme"] = {"requests.cpu": "6"}
    found, said = deploy('plan="dev-pool"')
    assert (found[0], said.splitlines()[0]) == ("8300m", "OrganizationQuota acme is refused, and stays as it is.")
    assert deploy('subscription="none"') == ((None, None, 3), "unlimited")


def test_with_only_a_plan_the_component_keeps_s3_keys_and_overwrites_nobodys_quota(stack, project):
    def deploy(arguments):
        (project / "__main__.py").write_text(OWN_PROGRAM.format(arguments))
        return stack.up()

    deploy('plan="dev-pool"')
    stack.cluster.put(USER, "kubectl-patch", spec={"keys": [{"accessKeyRef": {"name": "keys"}}]})
    assert deploy('plan="pro-pool"').succeeded
    assert stack.cluster.at(USER, "spec", "keys") == [{"accessKeyRef": {"name": "keys"}}]
    stack.cluster.put(hrq_key("acme"), metadata={"labels": {names.OWNER: "another"}})
    assert (deploy('plan="scale-pool"').succeeded, has(stack, "acme")[0]) == (False, "8300m")


def test_without_the_shortcuts_an_excluded_step_is_not_reported_as_made(stack, project, monkeypatch):
    for name in ("transfer_properties", "resolve_outputs"):
        if shortcut_arguments := getattr(getattr(rpc, name), "args", None):
            monkeypatch.setattr(rpc, name, shortcut_arguments[0])
    (project / "__main__.py").write_text(OWN_PROGRAM.format('plan="dev-pool"'))
    up(stack, None)
    (project / "__main__.py").write_text(OWN_PROGRAM.format('subscription="none"'))
    assert "acme (none): remove" not in up(stack, None, exclude={"acme"}).log
    assert "acme (none): remove" in up(stack, None).log
