import re

import pytest
from hypothesis import given
from hypothesis import strategies as st

from kubedc_quota.errors import InvalidInputError
from kubedc_quota.sources.catalogue import parse_catalogue, read_catalogue
from tests.support import PLANS, catalogue_with, plans_text, settings_with

PRO = "plans.pro-pool"


def parse(text):
    return parse_catalogue(text, "plans.yaml", settings_with())


def errors(changes):
    with pytest.raises(InvalidInputError) as raised:
        catalogue_with(changes)
    return [f"{each.field}: {each.message}" for each in raised.value.problems]


def test_the_configmap_and_the_bare_file_are_the_same_catalogue():
    assert read_catalogue(PLANS.parent, settings_with()) == parse(plans_text())
    assert parse(plans_text()).warnings == ()


def test_numbers_mean_the_same_quoted_or_not():
    quoted = re.sub(r": ([\d.]+)$", r': "\1"', plans_text(), flags=re.MULTILINE)
    assert parse(quoted).catalogue == parse(re.sub(r'"(\d\w*)"', r"\1", plans_text())).catalogue


@pytest.mark.parametrize(
    ("field", "value", "message"),
    [
        (f"{PRO}.requests.memory", "24GB", '"24GB" is not a Kubernetes quantity. Did you mean "24Gi"?'),
        (f"{PRO}.requests.memory", "512m", '"512m" counts fractions of a byte. Did you mean "512Mi"?'),
        (f"{PRO}.requests.memory", 24, "is 24 bytes"),
        (f"{PRO}.requests.cpu", "500M", 'Did you mean "500m"?'),
        (f"{PRO}.requests.cpu", "-1", "is negative"),
        (f"{PRO}.requests.cpu", "0.0005", "finer than a millicore"),
        (f"{PRO}.requests.cpu", None, "is required"),
        (f"{PRO}.requests.storage", ["160Gi"], "must be a single value"),
        (f"{PRO}.requests", "8", "must be a mapping"),
        (f"{PRO}.burstRatio", 0, "must be above 0"),
        (f"{PRO}.burstRatio", "1,5", "is not a number"),
        (f"{PRO}.burstRatio", float("inf"), "is not a number"),
        (f"{PRO}.pods", -1, "is negative"),
        (f"{PRO}.pods", 2.5, "is not a whole number"),
        (f"{PRO}.pods", 10**20, "is too large"),
        (f"{PRO}.pods", True, "is not a number"),
        (f"{PRO}.price", "1e99", "out of range"),
        (f"{PRO}.currency", "€", "three-letter code"),
        (f"{PRO}.limitRange.maxPodCPU", None, "is required"),
        (f"{PRO}.limitRange.defaultCPU", "5", "5 is above maxCPU (4)"),
        (f"{PRO}.limitRange.minMemory", "300Mi", "300Mi is above defaultRequestMem (256Mi)"),
        (f"{PRO}.limitRange.minPVCStorage", "1Ti", "is above maxPVCStorage"),
        (f"{PRO}.selfservice", False, 'Did you mean "selfService"?'),
        ("plans", {}, "is empty"),
        ("eipQuota", None, "is required"),
        ("eipQuota.pro-pool", None, "Give every plan its number of public IPs"),
        ("suspendedPlan.cpu", None, "is required"),
        ("systemOverhead.memPerProject", 0, "set allowZeroOverhead to true"),
        ("addons.turbo-x1.memroy", "1Gi", None),
    ],
)
def test_each_fault_is_one_error_at_its_field(field, value, message):
    changes = {field: value} if message else {field: value, "addons.turbo-x1.memory": None}
    [error] = errors(changes)
    assert error.startswith(f"{field}: ")
    assert (message or 'Did you mean "memory"?') in error


def test_a_misspelt_required_key_is_one_error_and_not_two():
    assert errors({f"{PRO}.burstRatio": None, f"{PRO}.burstratio": 2}) == [
        'plans.pro-pool.burstratio: unknown key. Did you mean "burstRatio"?'
    ]


def test_all_errors_come_at_once_with_their_lines_in_the_configmap():
    text = PLANS.read_text().replace('memory: "24Gi"', 'memory: "24GB"').replace('minCPU: "10m"', 'minCPU: "1"', 1)
    text = text.replace("      scale-pool: 3\n", "      dev-pool: 2\n")
    with pytest.raises(InvalidInputError) as raised:
        parse(text)
    lines = text.splitlines()
    assert [lines[each.line - 1].strip() for each in raised.value.problems] == [
        'minCPU: "1"',
        'memory: "24GB"',
        "eipQuota:",
        "dev-pool: 2",
    ]


@pytest.mark.parametrize(
    ("field", "value", "message"),
    [
        ("promoCodes", {"SPRING": 10}, "published untouched"),
        (f"{PRO}.priceId", "x", "published untouched"),
        (f"{PRO}.ipv4", 2, "advertises 2 but eipQuota allows 1"),
        (f"{PRO}.burstRatio", 0.5, "is below 1"),
        (f"{PRO}.pods", None, "uncapped"),
        (f"{PRO}.servicesLB", None, "uncapped"),
        (f"{PRO}.objectStorage", None, "uploads are blocked"),
        (f"{PRO}.limitRange.maxPodMemory", "64Gi", "more than the whole plan (49920Mi)"),
    ],
)
def test_what_is_doubtful_is_a_warning(field, value, message):
    [warning] = catalogue_with({field: value}).warnings
    assert warning.field == field
    assert message in warning.message


def test_zero_overhead_is_accepted_when_allowed():
    source = catalogue_with({"systemOverhead.cpuPerProject": 0}, allowZeroOverhead=True)
    assert source.catalogue.system_overhead.cpu_per_project == 0


def test_the_authors_text_is_published_as_one_document():
    text = "# Spring prices\npromoCodes: {SPRING: 010}\n" + plans_text()
    assert parse(f"---\n---\n{text}---\n").text == text


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "has no catalogue"),
        ("just words", "must be a mapping"),
        ("kind: Secret", "has no ConfigMap"),
        ("plans: {}\n---\nplans: {}", "plans.yaml:3: is a second catalogue"),
        pytest.param("#" * 1_000_001, "that fit in a ConfigMap", id="large"),
    ],
)
def test_a_file_that_is_no_catalogue_says_so(text, message):
    with pytest.raises(InvalidInputError, match=message):
        parse(text)


@given(
    st.sampled_from(
        ["plans", PRO, f"{PRO}.limitRange", f"{PRO}.features", f"{PRO}.gpu", "addons", "eipQuota", "systemOverhead"]
    ),
    st.recursive(
        st.text("1a", max_size=2),
        lambda each: st.lists(each, min_size=1) | st.dictionaries(st.just("k!"), each, min_size=1),
        max_leaves=3,
    ),
)
def test_a_value_of_the_wrong_shape_is_an_error_and_never_a_crash(field, value):
    try:
        features = catalogue_with({field: value}).catalogue.plans["pro-pool"].features
    except InvalidInputError as error:
        assert all(each.line for each in error.problems)
    else:
        assert features == value
