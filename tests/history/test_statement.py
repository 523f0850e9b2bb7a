import csv
import io
from datetime import UTC, datetime

import pytest

from kubedc_quota.history.entries import Author, Entry, Source
from kubedc_quota.reports.history import history_csv
from kubedc_quota.reports.statement import formats
from kubedc_quota.reports.statement.charges import Month, statement_of

MARCH, LATER = Month(2026, 3), datetime(2026, 6, 1, tzinfo=UTC)


def entry(day, state="active", price="31.00 EUR", who="ops", **labels):
    terms = {"plan": "dev-pool", "state": state} | ({"price": price} if price else {})
    author = Author(Source.COMMIT, who, who)
    return Entry(datetime.fromisoformat(f"2026-{day}Z"), author, terms, {"state": (None, state)}, labels)


def statement(*entries, now=LATER):
    return statement_of(MARCH, [("acme", entries)], now)


def amounts(*entries, **options):
    return [line["amount"] for line in statement(*entries, **options).as_json()["organizations"][0]["lines"]]


@pytest.mark.parametrize(
    ("state", "charged"),
    [("past_due", ["31.00"]), ("canceling", ["31.00"]), ("trialing", ["10.00", "0"]), ("suspended", ["10.00", "0"])],
)
def test_only_the_states_that_pay_are_charged_and_one_price_is_one_line(state, charged):
    assert amounts(entry("02-01T00:00"), entry("03-11T00:00", state)) == charged


@pytest.mark.parametrize(
    ("price", "half"),
    [
        ("0.01 EUR", "0.01"),
        ("101.00 JPY", "51"),
        ("1.001 KWD", "0.501"),
        ("1.0001 CLF", "0.5001"),
        ("1.01 QQQ", "0.51"),
        ("1.01 XAU", "0.51"),
    ],
)
def test_a_line_is_rounded_half_up_to_the_smallest_unit(price, half):
    assert amounts(entry("02-01T00:00", price=price), entry("03-16T12:00", "canceled")) == [half, "0"]


def test_time_with_no_history_or_no_price_is_unknown_and_not_free():
    entries = entry("03-11T00:00"), entry("03-21T00:00", price=None)
    assert amounts(*entries) == [None, "10.00", None]
    assert "at least 10.00 EUR" in "\n".join(formats.statement_lines(statement(*entries)))


def test_a_running_month_is_charged_until_now():
    assert amounts(entry("02-01T00:00"), now=datetime(2026, 3, 3, tzinfo=UTC)) == ["2.00"]


def test_currencies_never_mix():
    histories = [(name, [entry("02-01T00:00", price=f"5.00 {name[:3].upper()}")]) for name in ("eur1", "eur2", "sek")]
    assert statement_of(MARCH, histories, LATER).as_json()["totals"] == {"EUR": "10.00", "SEK": "5.00"}


@pytest.mark.parametrize("text", ["=1+1", "+1", "-1", "@SUM(A1)", " =1", "\t=1", 'a;=1,"\n=2'])
def test_text_stays_text_in_a_spreadsheet(text):
    only = entry("02-01T00:00", who=text, **{text: text})
    for written in (formats.statement_csv(statement(only)), history_csv([("acme", only)])):
        for separator in ",;":
            cells = [cell for row in csv.reader(io.StringIO(written, newline=""), delimiter=separator) for cell in row]
            assert [cell for cell in cells if cell.strip('" \t')[:1] in tuple("=+-@")] == []


def test_a_label_stays_text_in_the_page():
    page = formats.statement_page("prod", [statement(entry("02-01T00:00", note="<script>"))])
    assert "note=&lt;script&gt;" in page and "<script>" not in page


@pytest.mark.parametrize("text", ["2026-13", "03-2026", "March", "2026-03-01", ""])
def test_what_is_no_month_is_refused_with_an_example(text):
    with pytest.raises(ValueError, match="like 2026-03"):
        Month.parse(text)
