"""The components under Pulumi's mocks."""

from dataclasses import replace

import pulumi
import pytest
from pulumi.runtime import rpc

from components import register, stack
from kubedc_quota.engine.state import StackState
from kubedc_quota.rollout.fleet import load_fleet
from kubedc_quota.rollout.model import Destination
from kubedc_quota.rollout.planning import rendered_rollout
from kubedc_quota.sources.stack import stack_from_project
from tests.components.mocks import PREFIX, record
from tests.support import NOW, ROOT

ORGANIZATION = "kubedc-quota:index:OrganizationQuota"
AS_THE_SDK_HAS_THEM = {
    (module, name): getattr(module, name)
    for module, name in [(pulumi.log, "debug"), (rpc, "transfer_properties"), (rpc, "resolve_outputs")]
}


def run(rollout):
    return record(lambda: register(rollout))


@pytest.fixture(scope="module")
def rendered():
    stack = stack_from_project("dev", ROOT, ["protectQuotas.enabled=true", "eipWebhook.enabled=true"])
    rollout = rendered_rollout(load_fleet(stack, NOW))
    return replace(rollout, organizations={"acme-corp": rollout.organizations["acme-corp"]})


@pytest.fixture(scope="module")
def deployed(rendered):
    return replace(rendered, destination=Destination(cluster_id="uid"), lifecycle={"owner": "us"})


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
        f"{admission}:ValidatingWebhookConfiguration::kubedc-quota-eip",
        f"{ORGANIZATION}::acme-corp",
        f"{ORGANIZATION}$kubernetes:core/v1:LimitRange::acme-corp-default-resource-limits",
        f"{ORGANIZATION}$kubernetes:hnc.x-k8s.io/v1alpha2:HierarchicalResourceQuota::acme-corp-plan-quota",
        f"{ORGANIZATION}$kubernetes:ceph.rook.io/v1:CephObjectStoreUser::acme-corp-s3-user",
        f"{ORGANIZATION}$kubernetes:core/v1:ConfigMap::acme-corp-eip-quota",
        f"{ORGANIZATION}$kubernetes:core/v1:ResourceQuota::acme-corp-dev-project-quota",
    }


def test_apply_computes_the_same_urns_as_the_program(deployed):
    ours = {PREFIX + urn for urn in run(deployed).requests if urn.startswith("kubedc-quota:index")}
    assert StackState.after(deployed, stack_from_project("dev", ROOT, [])).resources.keys() == ours


def retained(rollout):
    return {each.name for each in run(rollout).requests.values() if each.retainOnDelete}


def test_on_a_cluster_everything_is_retained_and_an_s3_user_always_is(rendered, deployed):
    assert len(retained(deployed)) == 8
    assert retained(replace(deployed, destination=Destination(retain=False))) == {"acme-corp-s3-user"}
    assert retained(rendered) == set()


def test_the_limit_range_comes_before_the_quota_and_the_lifecycle_before_the_provider(deployed):
    recorder = run(deployed)

    def after(name):
        return {urn.rpartition("::")[2] for urn in recorder.named(name).dependencies}

    assert after("acme-corp-plan-quota") == {"acme-corp-default-resource-limits"}
    order = [each.name for each in recorder.requests.values()]
    assert order.index("lifecycle") < order.index("cluster") < order.index("acme-corp-default-resource-limits")
    # A run that targets a resource deletes its unregistered dependents, so the order is no dependency.
    assert after("lifecycle") == after("cluster") == set()


def test_the_provider_holds_no_kubeconfig_and_serves_every_object(deployed, monkeypatch):
    monkeypatch.setenv("KUBECONFIG", "/home/someone/.kube/config")
    recorder = run(deployed)
    provider = recorder.named("cluster").object
    assert (provider["kubeconfig"], provider["clusterIdentifier"], provider["enableConfigMapMutable"]) == (
        "",
        "uid",
        "true",
    )
    providers = {each.provider for each in recorder.requests.values() if each.type.startswith("kubernetes:")}
    assert providers == {f"{PREFIX}pulumi:providers:kubernetes::cluster::cluster"}


def test_the_shortcuts_change_nothing_that_the_engine_is_told(deployed, monkeypatch):
    def told():
        recorder = run(deployed)
        for request in recorder.requests.values():
            request.ClearField("stackTrace")
            request.dependencies.sort()
        return recorder.requests, recorder.outputs

    with_shortcuts = told()
    monkeypatch.setattr(stack, "take_shortcuts", lambda: None)
    for (module, name), original in AS_THE_SDK_HAS_THEM.items():
        assert getattr(module, name) is not original
        monkeypatch.setattr(module, name, original)
    assert told() == with_shortcuts


def test_the_component_registers_its_outputs(rendered):
    outputs = run(rendered).outputs[f"{ORGANIZATION}::acme-corp"]
    assert (outputs["plan"], outputs["state"], outputs["hard"]["requests.cpu"]) == ("pro-pool", "active", "10300m")
