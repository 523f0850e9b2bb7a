"""A statement follows what was agreed, whenever the runs come."""

import json
from datetime import UTC, datetime

import pytest

from kubedc_quota.history.store import Store
from kubedc_quota.quota import kinds, names
from kubedc_quota.quota.kinds import ObjectKey
from kubedc_quota.reports.statement import formats
from kubedc_quota.reports.statement.charges import Month, statement_of
from kubedc_quota.reports.statement.totals import totals_json
from tests.history.support import DEV, PRO, amounts, annotate, changes_of, edit_plans, histories, statement, up
from tests.memory.world import World
from tests.support import ROOT, settings_with

HEAD = ObjectKey(kinds.CONFIG_MAP, "kube-dc", "quota-history.acme")


def ending(at, **more):
    return {"acme": {**DEV, "subscription": "canceling", "endsAt": f"2026-{at}", **more}}


def customers(stack, month):
    return [(row["labels"], row["total"]) for row in totals_json(statement(stack, month))["customers"]]


@pytest.mark.parametrize(
    ("end", "run", "total"),
    [
        ("03-11T00:00:00Z", "03-11T00:00:30", "6.13 EUR"),
        ("03-11T00:00:00Z", "03-21", "6.13 EUR"),
        ("03-11T00:00:00Z", "04-09", "6.13 EUR"),
        ("03-26T00:00:00Z", "04-09", "15.32 EUR"),
    ],
)
def test_a_term_ends_on_its_date_however_late_the_run_comes(stack, end, run, total):
    up(stack, "03-01", ending(end))
    assert (amounts(stack, 3)[1], statement(stack, 3).is_complete) == ([total], False)
    assert "a dated change of acme is not recorded yet" in formats.findings(statement(stack, 3))[0]
    up(stack, run, ending(end))
    assert (amounts(stack, 3)[1], statement(stack, 3).is_complete, amounts(stack, 4)) == ([total], True, ([], []))


def test_a_run_after_midnight_bills_nothing_of_the_old_terms_in_the_new_month(stack):
    fleet = ending("03-31") | {"beta": {**PRO, "price": 2400, "next": {"at": "2026-04-01", "price": 3000}}}
    up(stack, "03-01", fleet)
    up(stack, "04-01T00:17", fleet)
    assert amounts(stack, 4) == (["3,000.00 EUR"], ["3,000.00 EUR"])


def test_one_late_run_records_each_date_in_order_and_a_new_list_price_from_the_run(stack, tmp_path):
    fleet = ending("03-21T00:00:00Z", next={"at": "2026-03-11", **PRO})
    up(stack, "03-01", fleet)
    edit_plans(tmp_path, "price: 49", "price: 59")
    up(stack, "04-09", fleet)
    assert amounts(stack, 3)[0] == ["6.13 EUR", "15.81 EUR"]
    assert changes_of(stack, "state")[1:] == [("03-21", "canceling", "suspended"), ("03-28", "suspended", "canceled")]
    assert changes_of(stack, "price")[1:] == [("03-11", "19.00 EUR", "49.00 EUR"), ("04-09", "49.00 EUR", "59.00 EUR")]


@pytest.mark.parametrize(
    ("edited", "total"),
    [({**DEV, "subscription": "canceled"}, "6.13 EUR"), (ending("04-30")["acme"], "19.00 EUR"), (DEV, "19.00 EUR")],
)
def test_an_end_counts_after_its_entry_has_lost_it_unless_it_was_called_off(stack, edited, total):
    up(stack, "03-01", ending("03-11T00:00:00Z"))
    up(stack, "03-21", {"acme": edited})
    assert (amounts(stack, 3)[1], statement(stack, 3).is_complete) == ([total], True)


@pytest.mark.parametrize(("run", "march"), [("03-21", "6.13 EUR"), ("04-09", "19.00 EUR")])
def test_a_date_that_is_written_afterwards_counts_but_never_in_a_complete_month(stack, run, march):
    up(stack, "03-01", {"acme": DEV})
    up(stack, run, ending("03-11T00:00:00Z"))
    assert (amounts(stack, 3)[1], amounts(stack, 4)[1]) == ([march], [])


def test_a_past_next_that_stays_in_the_entry_dates_no_later_change(stack, tmp_path):
    moved = {**DEV, "next": {"at": "2026-03-11", **PRO}}
    up(stack, "03-01", {"acme": moved})
    up(stack, "03-11", {"acme": moved})
    edit_plans(tmp_path, "price: 49", "price: 59")
    up(stack, "03-21", {"acme": moved})
    assert [day for day, *_ in changes_of(stack, "price")] == ["03-01", "03-11", "03-21"]


def test_an_addon_is_a_line_of_its_own_and_does_not_split_the_plans(stack):
    up(stack, "04-01", {"acme": PRO})
    up(stack, "04-16", {"acme": {**PRO, "addons": {"turbo-x1": 2}}})
    [bill] = statement(stack, 4).bills
    lines = [(line.description, str(line.price), str(line.amount)) for line in bill.lines]
    assert lines == [("Pro Pool", "49.00 EUR", "49.00 EUR"), ("2 x Turbo x1", "18.00 EUR", "9.00 EUR")]


def test_what_a_provider_bills_is_marked_and_has_no_amount_of_ours(stack, tmp_path):
    annotate(stack, plan_id="dev-pool", subscription="active")
    up(stack, "04-01")
    annotate(stack, stripe_subscription_id="sub_1")
    up(stack, "04-16")
    edit_plans(tmp_path, "price: 19", "price: 25")
    up(stack, "04-20")
    lines = statement(stack, 4).as_json()["organizations"][0]["lines"]
    assert [(line["billedBy"], line["monthlyPrice"], line["amount"]) for line in lines] == [
        (None, "19.00", "9.50"),
        ("Stripe", None, None),
    ]
    [row] = totals_json(statement(stack, 5))["customers"]
    assert (row["total"], row["billedBy"], row["complete"]) == (None, "Stripe", True)


def test_a_label_that_gets_another_value_starts_another_bill_and_changes_no_total(stack):
    up(stack, "04-01", {"acme": {**DEV, "labels": {"id": "C-1"}}})
    up(stack, "04-11", {"acme": {**DEV, "labels": {"id": "C-1", "wave": "1"}}})
    up(stack, "04-28", {"acme": {**DEV, "labels": {"id": "C-2"}}})
    assert customers(stack, 4) == [({"id": "C-1", "wave": "1"}, "17.10"), ({"id": "C-2"}, "1.90")]
    assert histories(stack)["acme"][-1].private_changes == {"label:id": ("C-1", "C-2"), "label:wave": ("1", None)}


@pytest.mark.parametrize(("created", "totals"), [("04-27", ["66.00", "1.90"]), ("01-01", ["67.90"])])
def test_whoever_takes_a_name_after_its_namespace_went_is_billed_apart(stack, created, totals):
    def create_namespace(day):
        key = ObjectKey(kinds.NAMESPACE, "", "acme")
        stack.cluster.put(key, metadata={"creationTimestamp": f"2026-{day}T00:00:00Z"})

    stack.settings["takeOver"] = ["acme"]
    create_namespace("01-01")
    up(stack, "04-01", {"acme": {"plan": "scale-pool"}})
    up(stack, "04-21", {"acme": {"plan": "scale-pool", "subscription": "canceled"}})
    create_namespace(created)
    up(stack, "04-28", {"acme": DEV})
    assert [total for _, total in customers(stack, 4)] == totals


def test_a_customer_whose_namespace_went_before_the_run_that_canceled_it_is_billed_no_longer(stack):
    up(stack, "03-01", {"acme": DEV, "beta": DEV})
    inside = [key for key in stack.cluster.objects if key.namespace == "acme"]
    for key in (*inside, ObjectKey(kinds.NAMESPACE, "", "acme")):
        stack.cluster.delete(key, manager="kubectl")
    del stack.cluster.lineages["acme"]
    up(stack, "03-11", {"acme": {**DEV, "subscription": "canceled"}, "beta": DEV})
    assert amounts(stack, 3)[0] == ["6.13 EUR", "19.00 EUR"]


@pytest.mark.parametrize("damage", [None, {"entries.jsonl": "{"}, {"latest.json": "[]"}])
def test_a_lost_part_is_named_in_its_months_and_delays_no_later_entry(stack, damage):
    up(stack, "03-01", {"acme": DEV})
    if damage:
        stack.cluster.put(HEAD, data=damage)
    else:
        stack.cluster.delete(HEAD, manager="kubectl")
    assert "The history of acme is incomplete" in formats.findings(statement(stack, 3))[0]
    up(stack, "04-09", {"acme": DEV})
    up(stack, "05-01", {"acme": PRO})
    for month in (3, 4):
        assert "The history of acme is incomplete" in formats.findings(statement(stack, month))[0]
        assert not statement(stack, month).is_complete
    assert (amounts(stack, 5)[1], statement(stack, 5).is_complete) == (["49.00 EUR"], True)


def test_too_many_labels_cut_only_their_own_entry_short(stack):
    key = annotate(stack, plan_id="dev-pool", subscription="active")
    stack.cluster.put(key, metadata={"labels": {"id": "C-1"}})
    up(stack, "03-01")
    flood = {f"{number:063}": "x" * 63 for number in range(9000)}
    stack.cluster.put(key, metadata={"labels": flood})
    up(stack, "03-02")
    stack.cluster.put(key, metadata={"labels": dict.fromkeys(flood)})
    annotate(stack, plan_id="pro-pool")
    up(stack, "03-11")
    assert [entry.is_cut_short for entry in histories(stack)["acme"]] == [False, True, False]
    assert len(json.dumps(stack.cluster.get(HEAD))) < 100_000
    assert [(labels["id"], total) for labels, total in customers(stack, 3)] == [("C-1", "39.32")]


@pytest.mark.parametrize(("month", "total"), [(3, "165.32"), (4, "171.00")])
def test_the_finished_months_of_a_recorded_release_keep_their_totals(month, total):
    recorded, world = ROOT / "tests" / "e2e" / "recorded" / "0.3.0-init", World()
    for manifest in json.loads((recorded / "cluster.json").read_text()):
        if names.BILLING + "history" in manifest["metadata"].get("labels", {}):
            world.put(ObjectKey.of(manifest), **manifest)
    found = Store(world, settings_with(owner="recorded")).histories(pytest.fail, pending=True)
    today = statement_of(Month(2026, month), found, datetime(2027, 1, 1, tzinfo=UTC)).as_json()
    printed = json.loads((recorded / "printed" / f"statement-2026-0{month}.json").read_text())
    assert (today["totals"], today["complete"]) == ({"EUR": total}, True)
    assert [bill["totals"] for bill in today["organizations"]] == [bill["totals"] for bill in printed["organizations"]]


@pytest.mark.parametrize(
    "annotations",
    [
        {"labels": '{"note": "\\ud800"}'},
        {"labels": json.dumps({"note": "\N{PILE OF POO}" * 20_000})},
        {"labels": json.dumps({f"{number:x}": "" for number in range(20_000)})},
        {"grants": '[{"cpu": "1", "until": "2026-06-01", "reason": "\\ud800"}]'},
        {"grants": json.dumps([{"cpu": "1", "until": "2026-06-01", "reason": "x" * 200_000}])},
    ],
    ids=["half a character", "a long label", "short labels", "half a character in a reason", "a long reason"],
)
def test_no_text_in_an_annotation_blocks_a_later_entry(stack, annotations):
    annotate(stack, plan_id="dev-pool", subscription="active")
    up(stack, "03-01")
    annotate(stack, **annotations)
    up(stack, "03-02")
    assert len(json.dumps(stack.cluster.get(HEAD))) < 1_000_000
    annotate(stack, plan_id="pro-pool", **dict.fromkeys(annotations))
    up(stack, "03-11")
    assert amounts(stack, 3)[1] == ["39.32 EUR"]


def test_a_canceled_customer_whose_namespace_and_entry_go_gets_no_further_entry(stack):
    up(stack, "03-01", {"acme": DEV, "beta": DEV})
    up(stack, "03-11", {"acme": {**DEV, "subscription": "canceled"}, "beta": DEV})
    inside = [key for key in stack.cluster.objects if key.namespace == "acme"]
    for key in (*inside, ObjectKey(kinds.NAMESPACE, "", "acme")):
        stack.cluster.delete(key, manager="kubectl")
    del stack.cluster.lineages["acme"]
    up(stack, "03-21", {"beta": DEV})
    assert [entry.state for entry in histories(stack)["acme"] if entry.changes] == ["active", "canceled"]
