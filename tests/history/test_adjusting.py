import csv
import io
from datetime import UTC, datetime
from decimal import Decimal

import pytest

from kubedc_quota.cluster.client import ConflictError
from kubedc_quota.errors import InvalidInputError
from kubedc_quota.history.adjustments import add_adjustment
from kubedc_quota.history.entries import Author, Source
from kubedc_quota.history.historian import Historian
from kubedc_quota.history.store import Store
from kubedc_quota.reports.statement import formats
from kubedc_quota.reports.statement.adjusting import adjustment_for, chosen_bill, parse_amount, parse_reason
from kubedc_quota.reports.statement.totals import totals_csv
from tests.history.support import DEV, amounts, annotate, histories, statement, up
from tests.support import settings_with


def adjust(stack, amount, customer=None):
    bill = chosen_bill(statement(stack, 4).bills, customer)
    adjustment = adjustment_for(bill, histories(stack)["acme"], parse_amount(amount))
    author, now = Author(Source.OPERATOR, "finance", "=Goodwill"), datetime(2026, 5, 3, tzinfo=UTC)
    add_adjustment(Store(stack.cluster, settings_with()), "acme", adjustment, author, now)


@pytest.mark.parametrize(
    ("text", "value", "currency"),
    [("-12.50", "-12.50", None), ("+3", "3", None), (" \u22121.2\u00a0eur ", "-1.2", "EUR"), ("500JPY", "500", "JPY")],
)
def test_an_amount_is_read_with_its_sign_and_currency(text, value, currency):
    assert parse_amount(text) == (Decimal(value), currency)


@pytest.mark.parametrize("text", ["", "0", "-0.00", "12,50", "1,200", "1e3", "NaN", "$5", "--5", "5-", "1" * 20])
def test_what_is_no_amount_is_refused(text):
    with pytest.raises(ValueError, match=r"Write|Use"):
        parse_amount(text)


@pytest.mark.parametrize("text", [" \n", "x" * 301])
def test_a_reason_is_never_empty_or_cut_off(text):
    with pytest.raises(ValueError, match=r"is empty|Shorten"):
        parse_reason(text)


def test_an_adjustment_changes_its_own_month_and_overtakes_no_writer(stack):
    up(stack, "04-01", {"acme": DEV})
    opened = Historian.open(stack.cluster, settings_with()).summaries
    adjust(stack, "-25")
    assert (amounts(stack, 4), amounts(stack, 5)[1]) == ((["19.00 EUR", "-25.00 EUR"], ["-6.00 EUR"]), ["19.00 EUR"])
    assert Historian.open(stack.cluster, settings_with()).summaries == opened

    [total] = csv.DictReader(io.StringIO(totals_csv(statement(stack, 4))))
    *_, line = csv.DictReader(io.StringIO(formats.statement_csv(statement(stack, 4))))
    assert (total["total"], total["complete"], line["amount"]) == ("-6.00", "true", "-25.00")
    adjust(stack, "25 EUR")
    assert amounts(stack, 4)[1] == ["19.00 EUR"]


def test_an_adjustment_whose_reply_was_lost_is_added_once(stack, monkeypatch):
    up(stack, "04-01", {"acme": DEV})

    def repeated(*arguments, patch=stack.cluster.patch):
        patch(*arguments)
        raise ConflictError("It has been modified.", 409)

    monkeypatch.setattr(stack.cluster, "patch", repeated)
    adjust(stack, "-5")
    assert amounts(stack, 4)[1] == ["14.00 EUR"]


def test_an_adjustment_never_guesses_its_customer_currency_or_separator(stack):
    up(stack, "04-01", {"acme": {**DEV, "labels": {"id": "C-1"}}})
    up(stack, "04-28", {"acme": {**DEV, "labels": {"id": "C-2"}}})
    for amount, customer, fault in (
        ("-1", None, "1 from 2026-04-01 00:00 id=C-1; 2 from 2026-04-28 00:00 id=C-2"),
        ("-1 USD", 1, "that bill is in EUR"),
        ("1.200", 1, "EUR has 2"),
    ):
        with pytest.raises(InvalidInputError, match=fault):
            adjust(stack, amount, customer)
    adjust(stack, "-1", 2)
    assert [str(bill.totals[0]) for bill in statement(stack, 4).bills] == ["17.10 EUR", "0.90 EUR"]


def test_what_a_provider_bills_is_corrected_there(stack):
    annotate(stack, plan_id="dev-pool", subscription="active", whmcs_service_id="7")
    up(stack, "04-01")
    with pytest.raises(InvalidInputError, match="WHMCS bills acme"):
        adjust(stack, "-1")
