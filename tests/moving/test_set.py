"""`set`, and what it shares with `move`."""

import json
import random
from unittest import mock

import pytest
import yaml

from kubedc_quota.moving.editing import FileEdit
from kubedc_quota.moving.edits import Edits
from kubedc_quota.moving.entries import as_text
from kubedc_quota.sources.document import parse_documents
from kubedc_quota.sources.text import read_text
from tests.moving.support import YEN, Site

FILE = "# Head\nx-late: &late {{subscription: suspended, suspendedAt: 2026-03-01, hold: abuse}}\norganizations:\n{}  z: {{plan: dev-pool}}"  # noqa: E501
BLOCK = "  a:\n    plan: dev-pool  # why\n"
LABELS = BLOCK + "    labels:  # ours\n      wave: 'one'\n      # finance\n      customer: C-1  # c\n"
GRANTS = BLOCK + "    grants:\n    - cpu: 1\n      reason: x\n    - {cpu: 2}  # c\n"
ACTIVE = {"plan_id": "dev-pool", "subscription": "active"}


def site_with(tmp_path, entry, **options):
    return Site(tmp_path, FILE.format(entry), **options).add("a", "dev").add("z")


@pytest.mark.parametrize(
    ("before", "arguments", "after"),
    [
        (BLOCK, "price=39 plan=pro-pool", BLOCK.replace("dev", "pro") + "    price: 39\n"),
        (LABELS, "labels.wave=two", LABELS.replace("one", "two")),
        (LABELS, "labels.wave=", LABELS.replace("      wave: 'one'\n", "")),
        (LABELS, "labels.a.io/b=007 price=5", LABELS + "      a.io/b: '007'\n    price: 5\n"),
        (LABELS, "labels.wave= labels.customer=", BLOCK),
        (BLOCK, "overrides.limitRange.maxCPU=3", BLOCK + "    overrides: {limitRange: {maxCPU: 3}}\n"),
        (BLOCK, "projects.dev.requests.cpu=2", BLOCK + "    projects: {dev: {requests.cpu: 2}}\n"),
        (BLOCK, "next.at=2027-01-01 next.price=null", BLOCK + "    next: {at: 2027-01-01, price: null}\n"),
        (BLOCK, "grants.cpu=4 grants.until=2027-01-31", BLOCK + "    grants: [{cpu: 4, until: 2027-01-31}]\n"),
        (GRANTS, "grants.memory=1Gi", GRANTS + "    - {memory: 1Gi}\n"),
        (GRANTS, "grants.cpu=2", GRANTS),
        (GRANTS, "grants.0=", GRANTS.replace("    - cpu: 1\n      reason: x\n", "")),
        (GRANTS, "grants[1].cpu=3", GRANTS.replace("cpu: 2", "cpu: 3")),
        (GRANTS, "grants.0= grants.1=", BLOCK),
        (
            "  a: {subscription: suspended, suspendedAt: 2026-03-01, plan: dev-pool, endsAt: 2026-02-01}\n",
            "subscription=",
            "  a: {plan: dev-pool}\n",
        ),
        (
            "  a: {<<: *late, plan: dev-pool}\n",
            "subscription=active hold=",
            "  a: {<<: *late, plan: dev-pool, subscription: active, suspendedAt: null, hold: ''}\n",
        ),
        (
            "  a: {plan: dev-pool, next: {at: 2026-01-01, plan: pro-pool, price: 5}}\n",
            "plan=scale-pool",
            "  a: {plan: scale-pool, price: 5}\n",
        ),
    ],
)
def test_it_changes_what_is_named_and_keeps_every_other_byte(tmp_path, before, arguments, after):
    said = (site := site_with(tmp_path, before)).quotactl("set", "a", *arguments.split())
    assert (said.code, site.file.read_text()) == (0, FILE.format(after)), said.err


def test_any_change_to_any_layout_reads_back_as_it_was_meant(tmp_path):
    rng, file = random.Random(27), tmp_path / "o.yaml"
    texts = ["1", "007", "no", "a: b", "# x", "it's", "two\nlines", "Łódź 😀", "null", "[x", " y"]

    def value(depth):
        kind = rng.random() if depth else 1
        if kind < 0.4:
            return {key: value(depth - 1) for key in rng.sample("abcd", rng.randrange(4))}
        return [value(depth - 1) for _ in range(rng.randrange(4))] if kind < 0.6 else rng.choice(texts)

    for _ in range(300):
        entry = {"plan": "p", **{field: value(2) for field in rng.sample(["labels", "next", "grants"], 2)}}
        changes = {field: rng.choice([None, value(2)]) for field in rng.sample(["labels", "next", "grants"], 2)}
        layout = {"default_flow_style": rng.choice([True, False, None]), "line_break": rng.choice(["\n", "\r\n"])}
        text = yaml.safe_dump({"organizations": {"a": entry, "z": {"plan": "p"}}}, sort_keys=False, **layout)
        file.write_bytes(f"# ü\n{text}".encode(rng.choice(["utf-8", "utf-16", "windows-1252"])))
        (edit := FileEdit(file, read_text(file))).change("a", changes)
        meant = {field: found for field, found in (entry | changes).items() if found is not None}
        [document] = parse_documents(edit.checked_text(), "", [])
        assert as_text(document.root) == {"organizations": {"a": meant, "z": {"plan": "p"}}}


def test_it_shows_the_effect_on_limits_and_price_and_asks(tmp_path):
    site = site_with(tmp_path, BLOCK)
    said = site.quotactl("set", "a", "addons.turbo-x1=1", "next.at=2026-06-01", "next.price=10", answer="n\n")
    lines = [" ".join(line.split()) for line in said.out.splitlines()]
    assert (said.code, site.file.read_text()) == (1, FILE.format(BLOCK))
    assert {"+ addons: {turbo-x1: 1}", "a (raised)", "requests.cpu 4300m → 6300m"} <= set(lines)
    assert "From 2026-06-01, a (with the same limits)" in lines
    assert [line for line in lines if line.startswith("price")] == [
        "price 19.00 EUR → 28.00 EUR",
        "price 28.00 EUR → 19.00 EUR",
    ]


@pytest.mark.parametrize("is_live", [False, True], ids=["files", "annotations"])
def test_every_error_comes_at_once_and_nothing_changes(tmp_path, is_live):
    site = site_with(tmp_path, BLOCK).annotate("a", **ACTIVE)
    if is_live:
        site.go_live()
    wrong = "plan=pro price=1,5 pirce=3 hold addons=turbo-x1 requests.cpu=2 grants.3.cpu=1 next.plan=pro-pool price=2"
    said = site.quotactl("set", "a", *wrong.split(), "--yes")
    assert [line.split(": ")[1] for line in said.err.splitlines()] == [
        *("addons", "grants.3.cpu", "hold", "next.at", "pirce", "plan", "price", "price", "requests.cpu")
    ]
    assert (said.code, site.file.read_text(), site.cluster.writes) == (1, FILE.format(BLOCK), [])
    assert "would be above" in site.quotactl("set", "a", "overrides.limitRange.maxCPU=1m").err
    assert site.quotactl("set", "aa", "price=1")[::2] == (2, 'unknown organization "aa". Use one of: a, z.')


def test_on_annotations_it_keeps_the_other_keys_and_the_history_names_its_author(tmp_path):
    late = {"plan_id": "dev-pool", "subscription": "suspended", "suspended_at": "2026-03-01", "plan_name": "Dev"}
    site = Site(tmp_path, "").go_live().add("a", labels={"tier": "gold"}, overrides='{"pods":9}', **late).add("new")
    site.up()
    for day, arguments in (("03-06", "subscription=active addons.turbo-x1=2"), ("03-07", "price=5 labels.wave=1")):
        with mock.patch.object(site.cluster, "username", "maria"):
            assert site.quotactl("set", "a", *arguments.split()).code == 0
        site.up(day)
    site.annotate("a", price="6").up("03-08")
    assert site.annotations("a") == {
        "plan-id": "dev-pool",
        "plan-name": "Dev",
        "subscription": "active",
        "overrides": '{"pods":9}',
        "addons": '[{"addonId":"turbo-x1","quantity":2}]',
        "price": "6",
        "labels": '{"tier":"gold","wave":"1"}',
    }
    assert [entry.author.who == "maria" for entry in site.histories()["a"]] == [False, True, True, False]
    assert "Give it a plan too" in site.quotactl("set", "new", "price=5").err
    assert "Its admins do" in site.quotactl("set", "a", "projects.dev.pods=1").err
    assert site.quotactl("set", "new", "hold=abuse").code == 0
    assert "or subscription=none" in site.quotactl("set", "new", "hold=").err
    site.quotactl("set", "new", "plan=pro-pool", "hold=")
    assert site.annotations("new") == {"plan-id": "pro-pool", "subscription": "active"}


def test_it_repairs_an_unreadable_annotation_and_leaves_a_providers_plan_alone(tmp_path):
    site = Site(tmp_path, "").go_live().add("a", addons="[oops", stripe_subscription_id="sub_1", **ACTIVE)
    assert "a payment provider sets it" in site.quotactl("set", "a", "plan=pro-pool").err
    assert site.quotactl("set", "a", "addons.turbo-x1=1").code == 1
    assert site.quotactl("set", "a", "addons=", "hold=abuse").code == 0
    assert site.annotations("a").keys() == {"plan-id", "subscription", "stripe-subscription-id", "hold"}


def test_a_manifest_in_a_file_gets_annotations(tmp_path):
    site = Site(tmp_path, "kind: Organization\nmetadata:\n  name: a  # c\n").add("a")
    site.quotactl("set", "a", "plan=dev-pool")
    site.quotactl("set", "a", "labels.wave=1")
    assert json.loads(site.quotactl("explain", "a", "-o", "json").out)["labels"] == {"wave": "1"}


@pytest.mark.parametrize("command", ["set a plan=pro-pool", "move --from dev-pool --to pro-pool"])
@pytest.mark.parametrize("moment", ["__init__", "carry_out"])
@pytest.mark.parametrize("is_live", [False, True], ids=["files", "annotations"])
def test_a_colleagues_change_at_any_moment_stands(tmp_path, command, moment, is_live):
    site, original = site_with(tmp_path, BLOCK).annotate("a", **ACTIVE), getattr(Edits, moment)
    theirs = FILE.format(BLOCK.replace("dev", "scale"))

    def after_the_colleague(*arguments):
        site.annotate("a", plan_id="scale-pool").file.write_text(theirs)
        return original(*arguments)

    with mock.patch.object(Edits, moment, after_the_colleague):
        said = (site.go_live() if is_live else site).quotactl(*command.split(), "--yes")
    assert (said.code > 0, "changed meanwhile" in said.err) == (True, True)
    assert (site.file.read_text(), site.annotations("a")["plan-id"]) == (theirs, "scale-pool")
    assert list(tmp_path.glob(".*")) == []


def test_no_file_of_a_folder_is_changed_if_one_has_changed_or_is_being_edited(tmp_path):
    site = Site(tmp_path, "", organizations="orgs").add("a").add("b")
    (folder := tmp_path / "orgs").mkdir()
    for name in "ab":
        (folder / f"{name}.yaml").write_text(f"organizations: {{{name}: {{plan: dev-pool}}}}")
    (folder / ".b.yaml.lock").touch()
    said = site.quotactl("move", "--from=dev-pool", "--to=pro-pool")
    assert "Another command is editing orgs/b.yaml" in said.err
    assert {file.name: "pro" in file.read_text() for file in folder.iterdir()} == dict.fromkeys(
        ("a.yaml", "b.yaml", ".b.yaml.lock"), False
    )


def test_no_price_passes_into_another_currency_and_a_move_onto_the_old_plan_is_named(tmp_path):
    later = {"at": "2027-01-01"}
    fleet = {
        "deal": {"plan": "dev-pool", "price": 15},
        "later": {"plan": "dev-pool", "next": {**later, "price": 45}},
        "coming": {"plan": "pro-pool", "next": {**later, "plan": "dev-pool"}},
        "plain": {"plan": "dev-pool"},
    }
    site = Site(tmp_path, fleet, YEN)
    for name in fleet:
        site.add(name)
    assert site.quotactl("move", "--from=dev-pool", "--to=scale-pool").out.splitlines()[-4:] == [
        "deal stays: its price of 15 EUR would become 15 JPY.",
        "later stays: its next.price of 45 EUR would become 45 JPY.",
        "coming is due to move onto dev-pool on 2027-01-01. To change that: quotactl set coming next.plan=scale-pool",
        "1 organization moves from dev-pool to scale-pool now: plain.",
    ]
    for arguments in ("deal plan=scale-pool", "deal next.at=2027-01-01 next.plan=scale-pool", "later plan=scale-pool"):
        assert "Give that price in the new currency too" in site.quotactl("set", *arguments.split()).err
    assert site.quotactl("set", "deal", "plan=scale-pool", "price=2400").code == 0


def test_both_foretell_the_brake_with_the_token_that_the_run_takes(tmp_path):
    site = Site(tmp_path, {name: {"plan": "scale-pool"} for name in "abcdefg"})
    for name in "abcdefg":
        site.add(name)
    site.up()
    move = ("move", "--from=scale-pool", "--to=dev-pool")
    assert "The brake blocks these changes: 7 organizations" in site.quotactl(*move, answer="n\n").err
    assert (
        "On 2026-04-01: The brake blocks these changes: 7" in site.quotactl(*move, "--at=2026-04-01", answer="n\n").err
    )
    assert "brake" not in site.quotactl(*move, "--limit=5").err
    site.up()
    said = site.quotactl("set", "g", "hold=abuse").err
    assert "allows 5 in an hour, of which 5 are used" in said
    site.stack.settings["allowDisruptions"] = [said.split("'")[-2]]
    site.up()
    assert site.stack.hard("g")["requests.cpu"] == "500m"
