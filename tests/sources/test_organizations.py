import json
from datetime import UTC, datetime

import pytest
import yaml

from kubedc_quota.errors import InvalidInputError
from kubedc_quota.quota.organization import Organization, State
from kubedc_quota.sources.annotations import live_roster
from kubedc_quota.sources.catalogue import Offers
from kubedc_quota.sources.organizations import read_organizations
from tests.support import settings_with

OFFERS = Offers(frozenset({"dev-pool", "pro-pool", "1.10"}), frozenset({"turbo-x1"}))


@pytest.fixture
def read(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def read(text):
        (tmp_path / "orgs.yaml").write_text(text)
        return read_organizations(tmp_path / "orgs.yaml", OFFERS, settings_with()).organizations

    return read


def manifest(name, namespace=None, **annotations):
    billing = {f"billing.kube-dc.com/{key.replace('_', '-')}": value for key, value in annotations.items()}
    metadata = {"name": name, "namespace": namespace or name, "annotations": billing}
    return {"apiVersion": "kube-dc.com/v1", "kind": "Organization", "metadata": metadata}


def test_names_and_ids_that_yaml_would_guess_at_stay_as_written(read):
    found = read("x-base: &base {plan: 1.10}\norganizations: {no: *base, 007: *base, 1e3: {<<: *base}, null: *base}")
    assert found == {name: Organization(name, "1.10") for name in ("no", "007", "1e3", "null")}


@pytest.mark.parametrize(
    "spelling",
    [
        *["2026-03-01T09:00:00Z", "'2026-03-01t09:00:00z'", "2026-03-01 09:00", "2026-03-01T09:00:00.000000000Z"],
        *["2026-03-01T10:00:00+01:00", "2026-03-01 04:00:00 -05:00", "2026-03-01T10:00:00+0100", "20260301T090000Z"],
        *["2026-03-01 09:00:00 UTC", "2026-03-01 09:00:00 +0000 UTC"],
    ],
)
def test_the_usual_spellings_of_a_time_are_one_moment(read, spelling):
    found = read(f"organizations:\n  a:\n    plan: dev-pool\n    subscription: suspended\n    suspendedAt: {spelling}")
    assert found["a"].suspended_at == datetime(2026, 3, 1, 9, tzinfo=UTC)


@pytest.mark.parametrize(
    ("entry", "message"),
    [
        ("a: {plan: pro-pol}", 'organizations.a.plan: unknown plan "pro-pol". Did you mean "pro-pool"?'),
        ("a:", "organizations.a.plan: is required"),
        ("a: dev-pool", "organizations.a: must be a mapping"),
        ("a: plan:\xa0dev-pool", "organizations.a: has a non-breaking space"),
        ("a: {plan: dev-pool, subscription: cancelled}", 'Did you mean "canceled"?'),
        ("a: {plan: dev-pool, subscription: }", "organizations.a.subscription: has no value"),
        ("a: {plan: dev-pool, addon: {}}", 'unknown key "addon". Did you mean "addons"?'),
        ("a: {plan: dev-pool, addons: {nitro: 1}}", 'unknown add-on "nitro". Use one of: turbo-x1.'),
        ("a: {plan: dev-pool, addons: {turbo-x1: -1}}", "is negative"),
        ("a: {plan: dev-pool, suspendedAt: 01/03/2026}", "Write it in ISO 8601"),
        ("a: {plan: dev-pool, suspendedAt: 9999-12-31}", "out of range"),
        ("a: {plan: dev-pool, projects: {dev: {requests.memory: 4GB}}}", 'Did you mean "4Gi"?'),
        ("a: {plan: dev-pool, projects: {dev: {request.cpu: 1}}}", 'Did you mean "requests.cpu"?'),
        ("a: {plan: dev-pool, projects: {dev: {pods: 1.5}}}", "not a whole number"),
        ("a: {plan: dev-pool, projects: {b: {pods: 1}}}\n  a-b: {plan: dev-pool}", "belongs to the organization a-b"),
        ("kube: {plan: dev-pool, projects: {system: {pods: 1}}}", "kube-system is reserved"),
        ("Acme: {plan: dev-pool}", '"Acme" is not a valid name'),
        ("rgw-admin-ops-user: {plan: dev-pool}", "is reserved"),
        ("kube-system: {plan: dev-pool}", "is reserved"),
        ('"a\\e[2J": {plan: dev-pool}', r'organizations.a\x1b[2J: "a\u001b[2J" is not a valid name'),
    ],
)
def test_each_fault_is_one_error_on_its_line(read, entry, message):
    with pytest.raises(InvalidInputError) as raised:
        read(f"organizations:\n  {entry}\n")
    [problem] = map(str, raised.value.problems)
    assert problem.startswith("orgs.yaml:2: ")
    assert message in problem


@pytest.mark.parametrize("text", ["", "# soon\n", "organizations:\n", "organizations: {}", "kind: List\nitems: []"])
def test_a_file_with_no_organizations_is_an_error(read, text):
    with pytest.raises(InvalidInputError, match="lists no organizations"):
        read(text)


def test_manifests_are_read_as_documents_or_as_kubectls_list(read):
    addons = '[{"addonId":"turbo-x1","quantity":1},{"addonId":"turbo-x1","quantity":2}]'
    items = [
        manifest("a", plan_id="pro-pool", subscription="active", addons=addons),
        manifest("b", subscription="none"),
    ]
    expected = {"a": Organization("a", "pro-pool", addons={"turbo-x1": 3}), "b": Organization("b", None, State.NONE)}
    listed = {"apiVersion": "v1", "kind": "List", "items": [*items, manifest("unannotated")]}
    for text in (yaml.safe_dump_all(items), yaml.safe_dump(listed), json.dumps(listed, indent="\t")):
        assert read(text) == expected


def test_a_manifest_with_a_plan_but_no_state_is_not_left_unlimited(read):
    with pytest.raises(InvalidInputError, match=r"has a plan but no billing\.kube-dc\.com/subscription"):
        read(yaml.safe_dump(manifest("a", plan_id="pro-pool")))


def test_a_folder_is_read_whole_and_a_name_may_stand_in_it_once(tmp_path):
    (tmp_path / "eu").mkdir()
    for name, file in (("a", "a.yaml"), ("b", "eu/b.yml"), ("a", ".a.yaml"), ("a", "notes.txt")):
        (tmp_path / file).write_text(f"organizations:\n  {name}: {{plan: dev-pool}}")
    assert list(read_organizations(tmp_path, OFFERS, settings_with()).organizations) == ["a", "b"]
    (tmp_path / "c.json").write_text('{"organizations": {"a": {"plan": "dev-pool"}}}')
    with pytest.raises(InvalidInputError, match=r"a is already listed at .*a\.yaml:2"):
        read_organizations(tmp_path, OFFERS, settings_with())


@pytest.mark.parametrize(
    ("annotations", "lapsed", "plan"),
    [
        ({"plan_id": "gone", "subscription": "active"}, False, None),
        ({"subscription": "active"}, False, None),
        ({"plan_id": "dev-pool", "subscription": "paused"}, False, "dev-pool"),
        ({"plan_id": "dev-pool", "subscription": ""}, False, "dev-pool"),
        ({"plan_id": "dev-pool", "subscription": "active", "addons": '{"turbo-x1": 1}'}, False, "dev-pool"),
        ({"plan_id": "dev-pool", "subscription": "active", "addons": "[" * 9000}, False, "dev-pool"),
        ({"plan_id": "dev-pool", "subscription": "suspended", "suspended_at": "yesterday"}, True, "dev-pool"),
        ({"plan_id": "gone", "subscription": "canceled"}, True, None),
    ],
)
def test_a_bad_live_annotation_sets_one_organization_aside(annotations, lapsed, plan):
    objects = [
        manifest("bad", **annotations),
        manifest("good", plan_id="dev-pool", subscription="active", suspended_at="?"),
    ]
    roster = live_roster(objects, OFFERS, settings_with())
    assert list(roster.organizations) == ["good"]
    bad = roster.unreadable["bad"].organization
    assert (bad.subscription.lapsed, bad.plan, bad.addons) == (lapsed, plan, {})


def test_a_live_organization_cannot_speak_for_another_namespace():
    roster = live_roster(
        [manifest("victim", "attacker", subscription="canceled", plan_id="dev-pool")], OFFERS, settings_with()
    )
    assert not roster.places
    assert "It is ignored" in roster.warnings[0].message


@pytest.mark.parametrize(
    ("lines", "place"),
    [
        ("next:\n      at: 2027-01-01\n      price: # 45", "6: organizations.a.next.price"),
        ("next:\n      at: 2027-01-01\n      overrides:\n        # pods: 5", "6: organizations.a.next.overrides"),
        ("next: {at: 2027-01-01, plan: pro-pool, addons}", "4: organizations.a.next.addons"),
        ("next: {at: 2027-01-01, overrides: {pods: }}", "4: organizations.a.next.overrides.pods"),
        ("overrides:\n      limitRange:\n        # maxCPU: 16", "5: organizations.a.overrides.limitRange"),
    ],
)
def test_a_key_with_nothing_after_it_in_next_or_overrides_is_an_error_that_names_its_line(read, lines, place):
    with pytest.raises(InvalidInputError) as raised:
        read(f"organizations:\n  a:\n    plan: dev-pool\n    {lines}\n")
    assert [str(each).partition(". ")[0] for each in raised.value.problems] == [
        f"orgs.yaml:{place}: has nothing after it"
    ]


def test_a_written_null_in_next_removes_the_field(read):
    found = read("organizations: {a: {plan: dev-pool, price: 5, next: {at: 2027-01-01, price: null, addons: ~}}}")
    assert found["a"].next.changes == {"addons": {}, "price": None}
