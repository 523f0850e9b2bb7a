"""Values that are valid, and surely not what was meant."""

import json
import textwrap

import pytest
import yaml

from kubedc_quota.errors import InvalidInputError
from kubedc_quota.quota.settings import Settings
from kubedc_quota.run.fleet import entitle_fleet
from kubedc_quota.sources import document
from kubedc_quota.sources.annotations import live_roster
from kubedc_quota.sources.catalogue import parse_catalogue
from kubedc_quota.sources.document import Document, parse_documents
from kubedc_quota.sources.organizations import read_organizations
from kubedc_quota.sources.validation import validate
from tests.sources.test_organizations import manifest
from tests.support import NOW, catalogue_with, plans_data, plans_text, settings_with

PRO, RANGE, TURBO = "plans.pro-pool", "plans.pro-pool.limitRange", "addons.turbo-x1"
GUIDE = catalogue_with()


def said(problems, field):
    return " ".join(each.message for each in problems if each.field.startswith(field))


@pytest.mark.parametrize(
    ("field", "value", "message"),
    [
        *((f"{RANGE}.{key}", "8", 'Add a unit, as in "8Gi"') for key in ("maxPodMemory", "maxMemory", "maxPVCStorage")),
        (f"{RANGE}.defaultMemory", "512", 'Add a unit, as in "512Mi"'),
        (f"{PRO}.requests.memory", "24,576Mi", 'did you mean "24576Mi"?'),
        (f"{PRO}.requests.cpu", "1,5", 'did you mean "1.5"?'),
        (f"{PRO}.requests.cpu", "1.500m", 'did you mean "1500m"?'),
        *((f"{PRO}.pods", each, 'did you mean "1500"?') for each in ("1,500", "1.500", "1 500", "1'500", "1_500")),
        (f"{PRO}.price", "49,90", 'did you mean "49.90"?'),
        *((f"{PRO}.objectStorage", each, "Write 20.") for each in ("20Gi", "20 GB", "20480Mi", "21474836480")),
        (
            f"{PRO}.objectStorage",
            "1Ti",
            'counts Gi, as a whole number with no unit, so "1Ti" cannot be read. Write 1024.',
        ),
        *(("systemOverhead.cpuPerProject", each, "millicores, as a whole") for each in ("0.1", "100m")),
        *(("systemOverhead.cpuPerProject", each, "Write 100.") for each in ("0.1", "100m")),
        *(("systemOverhead.memPerProject", each, "Write 512.") for each in ("0.5", "512Mi", "0.5Gi")),
        (f"{TURBO}.gpu", {"v100": {"memoryMiB": "8Gi"}}, "Write 8192."),
        *((f"{TURBO}.gpu", {"v100": {"corePercent": each}}, "Write 25.") for each in ("25%", "0.25")),
        (f"{PRO}.burstRatio", {"cpu": 4}, "is required"),
        (f"{PRO}.burstRatio", {"cpu": 4, "memory": 1, "storage": 2}, 'unknown key "storage"'),
        (f"{PRO}.extraQuota", {"pods": 5}, "set by a plan's own field pods"),
        (f"{TURBO}.extraQuota", {"cpu": 5}, "set by a plan's own field requests.cpu"),
        (f"{PRO}.extraQuota", {"count/limitranges": 5}, "keep the plan's own objects out"),
        (f"{PRO}.extraQuota", {"count/ingresses.extensions": 5}, '"count/ingresses.networking.k8s.io"'),
        (f"{PRO}.extraQuota", {"services.nodeports": "5Gi"}, "counts objects"),
        (f"{PRO}.extraQuota", {"services.nodeports": None}, "has no value"),
        (f"{PRO}.extraQuota", {"a.storageclass.storage.k8s.io/requests.storage": 50}, '"50Gi"'),
        (f"{PRO}.extraQuota", ["services.nodeports"], "must map quota keys to limits"),
        (f"{PRO}.extraQuotas", {}, 'Did you mean "extraQuota"?'),
    ],
)
def test_a_catalogue_value_that_cannot_be_meant_is_an_error_with_the_fix(field, value, message):
    with pytest.raises(InvalidInputError) as raised:
        catalogue_with({field: value})
    assert message in said(raised.value.problems, field)


@pytest.mark.parametrize(("key", "value"), [("maxPodCPU", "100m"), ("maxPodCPU", "0"), ("maxPodMemory", "8Mi")])
def test_a_pod_maximum_that_refuses_a_plain_pod_is_an_error(key, value):
    with pytest.raises(InvalidInputError, match=f"is above {key}"):
        catalogue_with({f"{RANGE}.{key}": value})


@pytest.mark.parametrize(
    ("field", "value", "message"),
    [
        *((each, "1.000", "write 1000.") for each in (f"{PRO}.pods", f"{PRO}.price", "eipQuota.pro-pool")),
        (f"{TURBO}.memory", "4.096Mi", "write 4096Mi."),
        (f"{PRO}.pods", "010", "as 8 by tools that take it for octal"),
        *(
            (each, "500", 'Did you mean "500m"?')
            for each in ("suspendedPlan.cpu", f"{TURBO}.cpu", f"{RANGE}.maxPodCPU")
        ),
        ("suspendedPlan.memory", "128Gi", "more than dev-pool gives those who pay"),
        (f"{TURBO}.cpu", "2m", 'Did you mean "2"?'),
        (f"{TURBO}.storage", "20Mi", 'Did you mean "20Gi"?'),
        (f"{TURBO}.memory", "4096Gi", 'Did you mean "4096Mi"?'),
        *((f"{RANGE}.{key}", "16", "has no unit") for key in ("minMemory", "minPVCStorage")),
        ("systemOverhead.cpuPerProject", "1", "1 millicores, which is unusual"),
        ("systemOverhead.memPerProject", "134217728", "Mi, which is unusual"),
        (f"{PRO}.burstRatio", "150", "Did you mean 1.5?"),
        (f"{TURBO}.extraQuota", {"services.nodeports": 1}, "is unlimited on dev-pool, pro-pool, scale-pool"),
        ("addons.big", {"requests": {"cpu": 1}}, "adds nothing to a quota"),
    ],
)
def test_a_doubtful_catalogue_value_stays_valid_and_warns(field, value, message):
    assert message in said(catalogue_with({field: value}).warnings, field)


@pytest.mark.parametrize(
    ("field", "value"), [(f"{PRO}.requests.cpu", "128"), (f"{TURBO}.cpu", "500000m"), (f"{RANGE}.minMemory", "0")]
)
def test_what_the_warning_says_to_write_draws_none(field, value):
    assert catalogue_with({field: value}).warnings == ()


@pytest.fixture
def problems_of(tmp_path):
    """The errors of one entry, or else its warnings."""

    def read(entry):
        (tmp_path / "orgs.yaml").write_text(f"organizations:\n  a: {{{entry}}}")
        try:
            roster = read_organizations(tmp_path / "orgs.yaml", GUIDE.offers, settings_with())
        except InvalidInputError as error:
            return f"error: {error}"
        return f"warning: {' '.join(map(str, entitle_fleet(settings_with(), GUIDE, roster, NOW).warnings))}"

    return read


@pytest.mark.parametrize(
    ("entry", "kind", "message"),
    [
        ("projects: {p: {requests.memory: 4}}", "error", 'requests.memory: "4" is 4 bytes'),
        ("projects: {p: {nvidia.com/gpu: 1}}", "error", 'Did you mean "requests.nvidia.com/gpu"?'),
        ("projects: {p: {count/ingresses.extensions: 1}}", "warning", "count/ingresses.networking.k8s.io"),
        ("projects: {p: {limits.cpu: 500m}}", "warning", "so a pod that sets no resources is refused"),
        ("projects: {p: {requests.storage: 50Mi}}", "warning", "so every volume claim is refused"),
        ("projects: {p: {cpu: 64}}", "warning", "more than its whole quota (16300m)"),
        ("projects: {p: {pods: 1.000}}", "warning", "write 1000."),
        ("projects: {p: {pods: 1,000}}", "error", 'p.pods: a comma cut off "000"'),
        ("addons: {turbo-x1: 1.000}", "warning", "write 1000."),
        ("grants: {cpu: 4}", "error", "must be a list. Start each entry with a dash"),
        ("grants: [{cpus: 4}]", "error", 'grants[0].cpus: unknown key "cpus". Did you mean "cpu"?'),
        ("grants: [{cpu: 4, untill: 2027-01-01}]", "error", 'Did you mean "until"?'),
        ("grants: [{cpu: 4, until: }]", "warning", "until: has no value"),
        ("grants: [{cpu: 4, until: 01/02/2027}]", "error", "may have the day or the month first"),
        ("grants: [{memory: 8}]", "error", '"8Gi"'),
        ("grants: [{objectStorage: 50Gi}]", "error", "Write 50."),
        ("grants: [{cpu: 4000}]", "warning", 'Did you mean "4000m"?'),
        (f"grants: [{'{cpu: 1},' * 101}]", "error", "more than 100 entries"),
        ("subscription: trialing, endsAt: ", "warning", "endsAt: has no value"),
        ("endsAt: 2027-01-01", "warning", "its end date does nothing"),
        ("suspendedAt: 2026-01-01", "warning", "so its suspendedAt does nothing"),
        ("hold: false", "error", "To lift a hold, remove it."),
    ],
)
def test_a_slip_in_an_entry_is_named(problems_of, entry, kind, message):
    found = problems_of(f"plan: scale-pool, {entry}")
    assert found.startswith(kind) and message in found


@pytest.mark.parametrize("state", ["inactive", "deactive", "not-active", "unsuspended", "uncanceled", "gone", "done"])
def test_a_guess_at_a_state_is_never_its_opposite_nor_none(problems_of, state):
    found = problems_of(f"plan: dev-pool, subscription: {state}")
    assert found.startswith("error") and "Did you mean" not in found


def live(**annotations):
    organization = manifest("a", **{"plan_id": "dev-pool", "subscription": "trialing", **annotations})
    return live_roster([organization], GUIDE.offers, settings_with())


def test_annotations_carry_grants_an_end_and_a_hold():
    found = live(grants='[{"cpu":0.5,"until":"2026-03-06"}]', ends_at="2026-04-01", hold="abuse").organizations["a"]
    assert [each.terms() for each in found.grants] == [{"cpu": "500m", "until": "2026-03-07T00:00:00Z"}]
    assert (found.ends_at.isoformat(), found.hold) == ("2026-04-02T00:00:00+00:00", "abuse")


@pytest.mark.parametrize(
    ("annotations", "message"),
    [
        *(({"addons": json.dumps([{"addonId": "turbo-x1", key: 3}])}, '"quantity"?') for key in ("qty", "Quantity")),
        ({"addons": '[{"addonId":"turbo-x1","quantity":1,"quantity":3}]'}, '"quantity" twice'),
        ({"grants": '{"cpu":4}'}, "is not a list of grants"),
        ({"grants": '[{"cpu":4,"untl":"2027-01-01"}]'}, '[0].untl: unknown key "untl". Did you mean "until"?'),
        ({"grants": '[{"memory":8}]'}, '"8Gi"'),
        ({"ends_at": "soon"}, "ISO 8601"),
    ],
)
def test_an_annotation_that_cannot_be_meant_is_a_fault(annotations, message):
    assert message in live(**annotations).unreadable["a"].reason


def test_a_field_of_kube_dcs_own_in_an_addon_and_a_stale_date_hold_nobody_up():
    found = live(addons='[{"addonId":"turbo-x1","addedAt":"2026-01-01"}]', subscription="active", ends_at="soon")
    assert found.organizations["a"].addons == {"turbo-x1": 1}


@pytest.mark.parametrize(("key", "meant"), [("endsAt", "ends-at"), ("grant", "grants"), ("addon", "addons")])
def test_an_annotation_that_is_nearly_ours_warns(key, meant):
    assert f'Did you mean "billing.kube-dc.com/{meant}"?' in str(live(**{key: "x"}).warnings[0])


def test_a_hold_counts_where_the_other_annotations_are_missing_or_unreadable():
    assert live_roster([manifest("a", hold="abuse")], GUIDE.offers, settings_with()).organizations["a"].hold == "abuse"
    assert live(hold="abuse", plan_id="gone").unreadable["a"].organization.hold == "abuse"


@pytest.mark.parametrize(
    ("profiles", "message"),
    [
        ({"a": {"shares": "requests.nvidia.com/gpu"}}, None),
        ({"a": dict.fromkeys(("shares", "memoryMiB", "corePercent"), "requests.nvidia.com/gpu")}, "added up"),
        ({"a": {"shares": "requests.x.io/gpu"}, "b": {"memoryMiB": "requests.x.io/gpu"}}, "added up"),
        ({"a": {"shares": "nvidia.com/gpu"}}, 'Did you mean "requests.nvidia.com/gpu"?'),
        ({"a": {}}, "has no key"),
    ],
)
def test_each_field_of_a_gpu_profile_has_a_key_of_its_own_or_none(profiles, message):
    problems = []
    validate(Settings, {"organizations": "o", "gpuProfiles": profiles}, Document("stack", None), problems)
    assert message in said(problems, "gpuProfiles") if message else not problems


def parse(text):
    return parse_catalogue(text, "plans.yaml", settings_with())


def test_an_emoji_as_json_writes_it_is_read_and_published_as_yaml_can_read_it():
    found = parse(json.dumps(plans_data({f"{PRO}.description": "Fast 🚀 \\ud83d\\ude80"})))
    assert found.catalogue.plans["pro-pool"].description == "Fast 🚀 \\ud83d\\ude80"
    assert yaml.load(found.text, yaml.CSafeLoader)["plans"]["pro-pool"]["description"].startswith("Fast 🚀")


@pytest.mark.parametrize("style", ["", " |"])
def test_helm_values_give_the_same_catalogue_and_only_that_is_published(style):
    values = f"password: hunter2\nbilling:\n  plans:\n    config:{style}\n{textwrap.indent(plans_text(), ' ' * 6)}"
    found = parse(values)
    assert found.catalogue == GUIDE.catalogue
    assert yaml.safe_load(found.text) == yaml.safe_load(plans_text())
    with pytest.raises(InvalidInputError, match=r"plans\.yaml:24: plans\.dev-pool\.requests\.memory"):
        parse(values.replace('memory: "8Gi"', 'memory: "8GB"', 1))


@pytest.mark.parametrize(
    "text", ['"name","plan"\n"acme","dev-pool"', "name;plan\nacme;dev", "name\tplan\na\tb", "sep=;\na"]
)
def test_a_table_is_said_to_be_csv(text):
    with pytest.raises(InvalidInputError, match=r"looks like CSV\. Only YAML and JSON are read"):
        parse_documents(text, "orgs.csv", [])


@pytest.mark.parametrize("entry", ["o{}: {{plan: a}}\n", "o{}:\n  plan: a\n"])
def test_too_many_values_are_refused_before_any_is_built(monkeypatch, entry):
    monkeypatch.setattr(document, "MAX_VALUES", 1001)
    assert len(parse_documents("".join(map(entry.format, range(250))), "f", [])[0].root) == 250
    monkeypatch.delattr(document._Builder, "documents")
    with pytest.raises(InvalidInputError, match="has more than"):
        parse_documents("".join(map(entry.format, range(260))), "f", [])


@pytest.mark.parametrize("day", ["2026-03-06", "20260306", "2026/03/06", "2026-3-6", "6 Mar 2026", "March 6, 2026"])
def test_each_plain_spelling_of_a_day_ends_at_its_midnight(day):
    assert live(ends_at=day).organizations["a"].ends_at.isoformat() == "2026-03-07T00:00:00+00:00"
