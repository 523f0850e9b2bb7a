"""The public Python names, and the tests that the last release's `quotactl init` wrote."""

import inspect
import json
import pkgutil
import shutil
import subprocess
import sys

import pytest

from kubedc_quota.quota.entitlement import entitle
from kubedc_quota.quota.manifests import organization_manifests
from kubedc_quota.quota.organization import Organization
from kubedc_quota.quota.settings import Settings
from kubedc_quota.sources.catalogue import read_catalogue
from tests.support import ACME_HARD, NOW, ROOT

RELEASED_PROJECT = ROOT / "tests" / "e2e" / "recorded" / "0.3.0-init" / "project"

# Each callable's parameters, in order. A `?` marks a parameter that has a default.
CALLS = {
    "kubedc_quota:load_catalogue": "path",
    "kubedc_quota.ci:comment_marker": "stack",
    "kubedc_quota.ci:stack_names": "",
    "kubedc_quota.ci:stack_settings": "name",
    "kubedc_quota.components:register": "rollout",
    "kubedc_quota.program:load_rollout": "",
    "kubedc_quota.quota.entitlement:entitle": "organization catalogue policy now",
    "kubedc_quota.quota.manifests:organization_manifests": "entitlement settings",
    "kubedc_quota.quota.organization:Organization": (
        "name plan subscription? addons? projects? suspended_at? grants? ends_at? hold? price? overrides? next? labels?"
    ),
    "kubedc_quota.sources.catalogue:read_catalogue": "path settings",
    "kubedc_quota.testing:MockStack": "project name",
    "kubedc_quota.testing:MockStack.add_deployment": "self namespace name replicas",
    "kubedc_quota.testing:MockStack.add_tenant": "self name",
    "kubedc_quota.testing:MockStack.hard": "self organization",
    "kubedc_quota.testing:MockStack.preview": "self organizations?",
    "kubedc_quota.testing:MockStack.replicas": "self namespace name",
    "kubedc_quota.testing:MockStack.up": "self organizations?",
}
KEYWORDS = {
    "kubedc_quota:load_catalogue": "allow_zero_overhead",
    "kubedc_quota.components:OrganizationQuota": (
        "name opts catalogue plan addons subscription suspended_at ends_at grants hold projects"
        " price overrides next labels settings enforce now"
    ),
}

PRINT_ATTRIBUTES = """
import json, pulumi
from kubedc_quota import load_catalogue
from kubedc_quota.components import OrganizationQuota
class Mocks(pulumi.runtime.Mocks):
    new_resource = call = lambda self, args: (args.name, args.inputs)
pulumi.runtime.set_mocks(Mocks())
@pulumi.runtime.test
def program():
    catalogue = load_catalogue("plans")
    acme = OrganizationQuota("acme", catalogue=catalogue, plan="pro-pool", addons={"turbo-x1": 1}, enforce=False)
    print(json.dumps([acme.plan, acme.state, acme.hard, acme.status]))
program()
"""


def python(*arguments, cwd):
    result = subprocess.run([sys.executable, *arguments], cwd=cwd, capture_output=True, text=True)
    assert result.returncode == 0, result.stdout + result.stderr
    return result.stdout


@pytest.mark.parametrize(("name", "call"), CALLS.items(), ids=list(CALLS))
def test_a_call_that_worked_still_fits(name, call):
    signature = inspect.signature(pkgutil.resolve_name(name))
    parameters = call.replace("?", "").split()
    expected = {parameter: parameter for parameter in parameters}
    assert signature.bind(*parameters).arguments == signature.bind(**expected).arguments == expected
    signature.bind(*(parameter for parameter in call.split() if not parameter.endswith("?")))


@pytest.mark.parametrize("name", KEYWORDS)
def test_a_keyword_that_worked_still_fits(name):
    assert set(KEYWORDS[name].split()) <= inspect.signature(pkgutil.resolve_name(name)).parameters.keys()


def test_the_component_keeps_its_attributes():
    printed = python("-c", PRINT_ATTRIBUTES, cwd=ROOT)
    assert json.loads(printed.splitlines()[-1]) == ["pro-pool", "active", ACME_HARD, None]


@pytest.mark.parametrize("name", ["LifecycleProvider", "WorkloadsProvider"])
def test_a_class_that_stored_states_refer_to_is_still_defined_at_its_path(name):
    provider = pkgutil.resolve_name(f"kubedc_quota.lifecycle:{name}")
    assert (provider.__module__, provider.__qualname__) == ("kubedc_quota.lifecycle", name)


def test_the_scripts_get_settings_and_errors_of_the_types_that_they_import(monkeypatch):
    ci = pkgutil.resolve_name("kubedc_quota.ci")
    monkeypatch.chdir(RELEASED_PROJECT)
    assert ci.Settings is Settings
    assert isinstance(ci.stack_settings("prod"), Settings)
    with pytest.raises(ci.QuotaError):
        ci.stack_settings("nowhere")


def test_the_comment_on_an_open_pull_request_is_still_found():
    assert pkgutil.resolve_name("kubedc_quota.ci:comment_marker")("prod") == "<!-- kubedc-quota:impact:prod -->"


def test_the_pure_functions_give_the_guides_worked_example():
    settings = Settings(organizations="unused")
    catalogue = read_catalogue(ROOT / "plans", settings).catalogue
    entitlement = entitle(Organization("acme", "pro-pool", addons={"turbo-x1": 1}), catalogue, settings, NOW)
    [hrq] = [
        manifest
        for manifest in organization_manifests(entitlement, settings)
        if manifest["kind"] == "HierarchicalResourceQuota"
    ]
    assert hrq["spec"]["hard"] == ACME_HARD


def test_the_program_and_the_tests_that_init_wrote_pass_unchanged(tmp_path):
    shutil.copytree(RELEASED_PROJECT, tmp_path / "project")
    assert "1 passed" in python("-m", "pytest", "tests/test_plans.py", cwd=tmp_path / "project")
