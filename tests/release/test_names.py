"""The Python names that docs/architecture.md lists, and those that a project from `quotactl init` imports."""

import inspect
import pkgutil
from datetime import UTC, datetime
from typing import Any

import pytest

from tests.support import ACME_HARD, ROOT

# Parameters in order. A `?` marks one that has a default.
CALLS = {
    "components:Admission": "name args opts?",
    "components:OrganizationQuota": "name args opts?",
    "components:OrganizationQuotaArgs": "manifests destination?",
    "components:PlanCatalogue": "name args opts?",
    "components:SharedObjectsArgs": "manifests destination?",
    "components:kubernetes_provider": "destination",
    "components:register": "rollout",
    "kubedc_quota.lifecycle:LifecycleProvider": "",
    "kubedc_quota.program:load_rollout": "",
    "kubedc_quota.quota.entitlement:entitle": "organization catalogue policy now",
    "kubedc_quota.quota.kinds:ObjectKey.of": "manifest",
    "kubedc_quota.quota.kinds:labels_of": "manifest",
    "kubedc_quota.quota.manifests:organization_manifests": "entitlement settings",
    "kubedc_quota.quota.organization:Organization": "name plan subscription? addons? projects? suspended_at?",
    "kubedc_quota.quota.settings:Shard": "number? total?",
    "kubedc_quota.reports.impact.markdown:marker": "stack",
    "kubedc_quota.run.model:Destination": "render_to? context? cluster_id? retain?",
    "kubedc_quota.run.model:Rollout": (
        "destination organizations catalogue admission outputs lifecycle? awaited? notices? warnings? partial?"
    ),
    "kubedc_quota.run.resources:is_retained": "key destination",
    "kubedc_quota.run.resources:resource_inputs": "manifest destination",
    "kubedc_quota.run.resources:resource_name": "key",
    "kubedc_quota.run.resources:resource_type": "key",
    "kubedc_quota.sources.catalogue:read_catalogue": "path settings",
    "kubedc_quota.sources.stack:stack_from_project": "name start overrides?",
}

# Release 0.2.0 added these.
CALLS_SINCE = {
    "kubedc_quota:load_catalogue": "path",
    "kubedc_quota.ci:comment_marker": "stack",
    "kubedc_quota.ci:stack_names": "",
    "kubedc_quota.ci:stack_settings": "name",
    "kubedc_quota.components:OrganizationQuota": "name args? opts?",
    "kubedc_quota.components:OrganizationQuotaArgs": "manifests destination? options?",
    "kubedc_quota.components:SharedObjectsArgs": "manifests destination? options?",
    "kubedc_quota.components:kubernetes_provider": "destination opts?",
    "kubedc_quota.quota.organization:Organization": (
        "name plan subscription? addons? projects? suspended_at? grants? ends_at? hold?"
    ),
}
KEYWORDS = {
    "kubedc_quota:load_catalogue": "allow_zero_overhead",
    "kubedc_quota.components:OrganizationQuota": (
        "catalogue plan addons subscription suspended_at ends_at grants hold projects settings"
    ),
}

VALUES = {
    "kubedc_quota.quota.kinds:Manifest": dict[str, Any],
    "kubedc_quota.quota.kinds:HRQ.name": "HierarchicalResourceQuota",
    "kubedc_quota.quota.kinds:LIMIT_RANGE.name": "LimitRange",
    "kubedc_quota.quota.kinds:RESOURCE_QUOTA.name": "ResourceQuota",
    "kubedc_quota.quota.names:PLAN_ID": "billing.kube-dc.com/plan-id",
    "kubedc_quota.quota.names:SUBSCRIPTION": "billing.kube-dc.com/subscription",
    "kubedc_quota.run.resources:ADMISSION_NAME": "admission",
    "kubedc_quota.run.resources:ADMISSION_TYPE": "kubedc-quota:index:Admission",
    "kubedc_quota.run.resources:CATALOGUE_NAME": "catalogue",
    "kubedc_quota.run.resources:CATALOGUE_TYPE": "kubedc-quota:index:PlanCatalogue",
    "kubedc_quota.run.resources:LIFECYCLE_NAME": "lifecycle",
    "kubedc_quota.run.resources:ORGANIZATION_TYPE": "kubedc-quota:index:OrganizationQuota",
    "kubedc_quota.run.resources:PROVIDER_NAME": "cluster",
    # Stack states hold this path, so an import from elsewhere will not do.
    "kubedc_quota.lifecycle:LifecycleProvider.__module__": "kubedc_quota.lifecycle",
}


def public(name):
    """Looked up late, so that a lost name fails its own test and no other."""
    return pkgutil.resolve_name(f"kubedc_quota.{name}")


@pytest.mark.parametrize(("name", "call"), [*CALLS.items(), *CALLS_SINCE.items()])
def test_a_call_that_worked_still_fits(name, call):
    signature = inspect.signature(pkgutil.resolve_name(name))
    parameters = call.replace("?", "").split()
    expected = {each: each for each in parameters}
    assert signature.bind(*parameters).arguments == signature.bind(**expected).arguments == expected
    signature.bind(*(each for each in call.split() if not each.endswith("?")))


@pytest.mark.parametrize("name", KEYWORDS)
def test_a_keyword_that_worked_still_fits(name):
    assert set(KEYWORDS[name].split()) <= inspect.signature(pkgutil.resolve_name(name)).parameters.keys()


def test_the_scripts_find_the_settings_and_the_error_where_they_were():
    assert (public("ci:Settings"), public("ci:QuotaError")) == (
        public("quota.settings:Settings"),
        public("errors:QuotaError"),
    )


@pytest.mark.parametrize("name", VALUES)
def test_a_constant_keeps_its_value(name):
    assert pkgutil.resolve_name(name) == VALUES[name]


def test_a_rollout_has_the_fields_that_a_copied_program_reads():
    destination = public("run.model:Destination")()
    rollout = public("run.model:Rollout")(destination, {"acme": []}, ["plans"], ["policy"], {"summary": 1})
    assert (rollout.organizations, rollout.catalogue, rollout.admission) == ({"acme": []}, ["plans"], ["policy"])
    assert (rollout.outputs, rollout.lifecycle, rollout.partial) == ({"summary": 1}, None, False)
    assert list(rollout.awaited) == list(rollout.notices) == list(rollout.warnings) == []
    place = rollout.destination
    assert (place.render_to, place.context, place.cluster_id, place.retain, place.on_cluster) == (
        "",
        "",
        "",
        True,
        True,
    )


def test_the_documented_example_gives_what_a_copied_component_registers():
    settings = public("quota.settings:Settings")(organizations="unused")
    catalogue = public("sources.catalogue:read_catalogue")(ROOT / "plans", settings).catalogue
    acme = public("quota.organization:Organization")("acme", "pro-pool", addons={"turbo-x1": 1})
    entitlement = public("quota.entitlement:entitle")(acme, catalogue, settings, datetime.now(UTC))
    manifests = public("quota.manifests:organization_manifests")(entitlement, settings)
    hrq = next(each for each in manifests if each["kind"] == "HierarchicalResourceQuota")
    assert hrq["spec"]["hard"] == ACME_HARD
    assert public("quota.kinds:labels_of")(hrq)["billing.kube-dc.com/plan-id"] == "pro-pool"

    key, resources = public("quota.kinds:ObjectKey").of(hrq), public("run.resources")
    destination = public("run.model:Destination")()
    assert str(key) == "HierarchicalResourceQuota acme/plan-quota"
    assert resources.resource_type(key) == "kubernetes:hnc.x-k8s.io/v1alpha2:HierarchicalResourceQuota"
    assert (resources.resource_name(key), resources.is_retained(key, destination)) == ("acme-plan-quota", True)
    assert resources.resource_inputs(hrq, destination)["spec"] == hrq["spec"]


def test_a_stack_has_the_settings_that_a_copied_script_reads():
    read = public("sources.stack:stack_from_project")
    settings = read("dev", ROOT).settings
    assert (settings.plans, settings.organizations) == ("plans", "organizations/dev.yaml")
    assert (settings.owner, settings.reads_cluster) == ("kubedc-quota", False)
    assert sorted([public("quota.settings:Shard")(2, 2), settings.shard]) == [(1, 1), (2, 2)]
    with pytest.raises(public("errors:QuotaError")):
        read("nowhere", ROOT)


def test_the_comment_on_an_open_pull_request_is_still_found():
    assert public("reports.impact.markdown:marker")("prod") == "<!-- kubedc-quota:impact:prod -->"
