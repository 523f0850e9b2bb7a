"""What `register` tells the engine."""

import gc
from dataclasses import replace
from unittest import mock

import pulumi
import pytest
from pulumi.runtime import resource, rpc, rpc_manager

from components import register, shortcuts
from kubedc_quota.apply.state import StackState, urns_of
from kubedc_quota.apply.update import plan_update
from kubedc_quota.quota import kinds
from kubedc_quota.quota.admission import BINDING_KEY, POLICY_KEY
from kubedc_quota.run.fleet import load_fleet
from kubedc_quota.run.mode import Mode
from kubedc_quota.run.planner import plan_to_render
from kubedc_quota.run.with_workloads import note_with_workloads
from kubedc_quota.sources.stack import stack_from_project
from tests.components.mocks import PREFIX, record
from tests.memory.world import World
from tests.reports.support import quantities
from tests.support import NOW, ROOT

ORGANIZATION = "kubedc-quota:index:OrganizationQuota"
AS_THE_SDK_HAS_THEM = {
    (module, name): getattr(getattr(module, name), "args", [getattr(module, name)])[0]
    for module, name in [
        (resource, "_get_stack_trace"),
        (resource, "create_urn"),
        (rpc, "serialize_property"),
        (rpc, "transfer_properties"),
        (rpc, "resolve_outputs"),
    ]
} | {(module, "log"): pulumi.log for module in (resource, rpc, rpc_manager)}


def run(change_set):
    return record(lambda: register(replace(change_set, outputs={})), preview=True)


@pytest.fixture(scope="module")
def rendered():
    return plan_to_render(load_fleet(stack_from_project("dev", ROOT), NOW))


def planned(**settings):
    acme = {"plan": "pro-pool", "addons": {"turbo-x1": 1}, "projects": {"dev": quantities({"pods": "5"})}}
    settings |= {"protectQuotas": {"enabled": True, "deployers": ["deployer"]}, "eipWebhook": {"enabled": True}}
    world = World("acme-corp", "acme-corp-dev acme-corp")
    note_with_workloads(world.plan({"acme-corp": acme}), ["acme-corp"])
    return world.plan({"acme-corp": acme}, mode=Mode.UP, **settings)


@pytest.fixture(scope="module")
def deployed():
    return planned()


def test_every_urn_is_pinned(deployed):
    """A new URN deletes the object under the old one. Changing this list needs aliases and a migration."""
    admission = "kubedc-quota:index:Admission$kubernetes:admissionregistration.k8s.io/v1"
    assert set(run(deployed).requests) - {"pulumi:pulumi:Stack::kubedc-quota-dev"} == {
        "pulumi:providers:kubernetes::cluster",
        "pulumi-python:dynamic/kubedc-quota:Lifecycle::lifecycle",
        "kubedc-quota:index:PlanCatalogue::catalogue",
        "kubedc-quota:index:PlanCatalogue$kubernetes:core/v1:ConfigMap::billing-plans",
        "kubedc-quota:index:Admission::admission",
        f"{admission}:ValidatingAdmissionPolicy::kubedc-quota-protection",
        f"{admission}:ValidatingAdmissionPolicyBinding::kubedc-quota-protection",
        f"{admission}:ValidatingAdmissionPolicyBinding::kubedc-quota-trees",
        f"{admission}:ValidatingWebhookConfiguration::kubedc-quota-eip",
        f"{ORGANIZATION}::acme-corp",
        f"{ORGANIZATION}$kubernetes:core/v1:LimitRange::acme-corp-default-resource-limits",
        f"{ORGANIZATION}$kubernetes:hnc.x-k8s.io/v1alpha2:HierarchicalResourceQuota::acme-corp-plan-quota",
        f"{ORGANIZATION}$kubernetes:ceph.rook.io/v1:CephObjectStoreUser::acme-corp-s3-user",
        f"{ORGANIZATION}$kubernetes:core/v1:ConfigMap::acme-corp-eip-quota",
        f"{ORGANIZATION}$kubernetes:core/v1:ResourceQuota::acme-corp-dev-project-quota",
        f"{ORGANIZATION}$pulumi-python:dynamic/kubedc-quota:Workloads::acme-corp-workloads",
    }


def test_apply_computes_the_same_urns_as_the_program(deployed):
    ours = {PREFIX + urn for urn in run(deployed).requests if urn.startswith("kubedc-quota:index")}
    keys = [(name, key) for name, result in deployed.results.items() for key in result.objects]
    dev = stack_from_project("dev", ROOT)
    assert {urn for name, key in [*keys, ("acme-corp", None)] for urn in urns_of(dev, name, key)} == ours


def retained(rollout):
    return {request.name for request in run(rollout).requests.values() if request.retainOnDelete}


def test_on_a_cluster_everything_is_retained_and_an_s3_user_always_is(rendered, deployed):
    assert len(retained(deployed)) == 9
    assert retained(planned(retain=False)) == {"acme-corp-s3-user", "kubedc-quota-protection", "kubedc-quota-trees"}
    assert retained(rendered) == set()


@pytest.mark.parametrize(
    ("first", "then"),
    [
        ("lifecycle", "cluster"),
        ("billing-plans", "acme-corp-default-resource-limits"),
        ("acme-corp-default-resource-limits", "acme-corp-plan-quota"),
        ("acme-corp-plan-quota", "acme-corp-s3-user"),
        ("acme-corp-plan-quota", "acme-corp-eip-quota"),
        *((f"acme-corp-{suffix}", "acme-corp-workloads") for suffix in ("s3-user", "eip-quota", "dev-project-quota")),
    ],
)
def test_a_resource_is_not_registered_until_the_one_before_it_is_done(deployed, first, then):
    """The first takes its time, so a resource that did not wait for it would come before it."""
    order = [request.name for request in record(lambda: register(deployed), preview=True, slow=first).requests.values()]
    assert order.index(first) < order.index(then)


def test_with_no_work_only_the_quotas_depend_on_anything(deployed):
    """A run that targets a resource deletes its unregistered dependents, so any other order is no dependency."""
    requests = run(deployed).requests.values()
    after = {request.name: {urn.rpartition("::acme-corp-")[2] for urn in request.dependencies} for request in requests}
    assert {name: found for name, found in after.items() if found} == {
        "acme-corp-plan-quota": {"default-resource-limits"},
        "acme-corp-dev-project-quota": {"default-resource-limits"},
    }


def test_the_provider_has_no_kubeconfig_and_serves_every_object(deployed, monkeypatch):
    monkeypatch.setenv("KUBECONFIG", "/home/someone/.kube/config")
    recorder = run(deployed)
    provider = recorder.named("cluster").object
    assert (provider["kubeconfig"], provider["clusterIdentifier"], provider["enableConfigMapMutable"]) == (
        "",
        "memory",
        "true",
    )
    providers = {request.provider for request in recorder.requests.values() if request.type.startswith("kubernetes:")}
    assert providers == {f"{PREFIX}pulumi:providers:kubernetes::cluster::cluster"}


def told(change_set):
    recorder = run(change_set)
    for request in recorder.requests.values():
        request.ClearField("stackTrace")
        request.ClearField("sourcePosition")
        request.dependencies.sort()
    return recorder.requests, recorder.outputs


def test_the_shortcuts_change_nothing_that_the_engine_is_told_and_an_untested_sdk_gets_none(deployed, monkeypatch):
    with_shortcuts = told(deployed)
    if int(shortcuts.version("pulumi").split(".")[1]) in shortcuts.TESTED_SDKS:
        assert not any(getattr(*place) is original for place, original in AS_THE_SDK_HAS_THEM.items())
    for (module, name), original in AS_THE_SDK_HAS_THEM.items():
        monkeypatch.setattr(module, name, original)
    monkeypatch.setattr(shortcuts, "version", lambda _: "3.999.0")
    assert told(deployed) == with_shortcuts
    assert all(getattr(*place) is original for place, original in AS_THE_SDK_HAS_THEM.items())


def test_the_callers_own_resources_keep_their_debug_lines_and_stack_traces_and_the_collector_runs(deployed):
    class Thing(pulumi.CustomResource):
        def __init__(self, name):
            super().__init__("mine:index:Thing", name)

    def program():
        register(replace(deployed, outputs={}))
        assert gc.isenabled()
        Thing("theirs")

    with mock.patch.object(pulumi.log, "debug") as debug:
        recorder = record(program, preview=True)
    assert any("theirs" in call.args[0] for call in debug.call_args_list)
    assert recorder.named("theirs").stackTrace.frames
    assert gc.isenabled()


def test_the_component_registers_its_outputs(rendered):
    outputs = run(rendered).outputs[f"{ORGANIZATION}::acme-corp"]
    assert (outputs["plan"], outputs["state"], outputs["hard"]["requests.cpu"]) == ("pro-pool", "active", "10300m")


def test_an_object_that_is_kept_as_it_is_does_not_freeze_another_of_its_name():
    world = World()
    world.deploy({}, protectQuotas={"enabled": True})
    world.put(BINDING_KEY, spec={"validationActions": ["Warn"]})
    world.refuses = lambda key: key == POLICY_KEY
    changed = world.plan({}, protectQuotas={"enabled": True, "deployers": ["deployer"]}, mode=Mode.WATCH_AGAIN)
    requests = run(changed).requests.values()
    assert [request.type.rpartition(":")[2] for request in requests if "spec" in request.ignoreChanges] == [
        POLICY_KEY.kind.name
    ]


@pytest.mark.parametrize(("own", "in_all"), [(0, 0), (1, 2)])
def test_the_transform_for_ignored_work_is_added_only_if_the_program_has_its_own(deployed, own, in_all):
    def program():
        for _ in range(own):
            pulumi.runtime.register_resource_transform(lambda _: None)
        register(replace(deployed, outputs={}))

    assert len(record(program, preview=True).transforms) == in_all


def test_a_new_workloads_that_apply_targets_is_registered_even_if_its_work_has_gone(monkeypatch):
    """Pulumi fails a run with a target that is neither in its state nor registered."""
    canceled = {"acme": {"plan": "dev-pool", "subscription": "canceled"}, "beta": "dev-pool"}
    world = World("acme", "beta").deploy(canceled)
    web = world.add(kinds.DEPLOYMENT, "acme", "web", replicas=1)
    stack = stack_from_project("prod", ROOT)
    state = StackState(provider=("", stack.settings.context, world.uid), has_lean_lifecycle=True)
    request = plan_update(world.plan(canceled), stack, state).request(stack, None)
    monkeypatch.setattr("components.stack.take_request", lambda _: request)
    world.delete(web)
    registered = [resource.name for resource in run(world.plan(canceled)).requests.values()]
    assert [name for name in registered if name.endswith("-workloads")] == ["acme-workloads"]
