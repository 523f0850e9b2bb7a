"""A statement for a terminal, a spreadsheet and a printer."""

from collections.abc import Iterator, Mapping, Sequence
from datetime import datetime
from decimal import Decimal

from kubedc_quota.errors import counted, listing, printable
from kubedc_quota.reports.spreadsheet import Cell, as_csv, label_cells
from kubedc_quota.reports.statement.charges import Amount, Bill, Statement, StatementLine
from kubedc_quota.reports.wording import UNKNOWN
from kubedc_quota.web.templates import render_template

CHARTED_MONTHS = 12
HEADINGS = ("from (UTC)", "to", "plan", "state", "a month", "amount")

_COLUMNS = ("organization", "from", "to", "seconds", "plan", "addons", "state", "monthlyPrice", "currency", "amount")


def statement_lines(statement: Statement) -> Iterator[str]:
    """Laid out here, as Rich takes seconds for the rows of a large fleet."""
    rows: list[tuple[str, ...]] = [("organization", *HEADINGS)]
    for account in statement.accounts:
        rows += [(account.organization if not n else "", *_cells(each)) for n, each in enumerate(account.lines)]
        rows.append(("", "", "", "", "", "total", _total(account)))
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    labels = {each.organization: _labels(each.labels) for each in statement.accounts}
    yield f"{_title(statement)}\n"
    for row in rows if statement.accounts else ():
        cells = (cell.rjust(widths[n]) if n > len(row) - 3 else cell.ljust(widths[n]) for n, cell in enumerate(row))
        yield printable("  ".join([*cells, labels.get(row[0], "") if row is not rows[0] else ""]).rstrip())
    yield f"\nTotal for {counted(len(statement.accounts), 'organization')}: {_sums(statement.totals)}."
    yield from caveats(statement)


def caveats(statement: Statement) -> Iterator[str]:
    if not statement.accounts:
        yield "No history has a subscription in this month. Time before the first entry is unknown, not free."
    if incomplete := [each.organization for each in statement.accounts if not each.is_complete]:
        yield f"Time with no history or no price is unknown, not free, and in no total: {listing(incomplete)}."
    yield "This is no invoice: it has no tax or discount."


def statement_csv(statement: Statement) -> str:
    """A total stands on its organization's last line, so that either column adds up to the fleet's."""
    rows: list[dict[str, Cell]] = []
    for account in statement.accounts:
        last = {each.amount.currency: each for each in account.lines if each.amount}
        totals = {last[each.currency].start: each.value for each in account.totals}
        for line in account.lines:
            cells = {"organization": account.organization, **line.as_json(), "total": totals.get(line.start)}
            rows.append(cells | label_cells(account.labels))
    return as_csv([*_COLUMNS, "total"], rows)


def statement_page(stack: str, months: Sequence[Statement]) -> str:
    """Of the last of these. The others are for the chart."""
    statement = months[-1]
    return render_template(
        __package__,
        "statement.html",
        title=_title(statement),
        stack=stack,
        total=_sums(statement.totals),
        count=counted(len(statement.accounts), "organization"),
        caveats=list(caveats(statement)),
        charts=_charts(months),
        headings=["Organization", *(each[0].upper() + each[1:] for each in HEADINGS)],
        accounts=[
            (each.organization, _labels(each.labels), list(map(_cells, each.lines)), _total(each))
            for each in statement.accounts
        ],
    )


def _charts(months: Sequence[Statement]) -> dict[str, list[tuple[str, str, float, bool]]]:
    """By currency: each month's name, its figure, its share of the highest, and whether it is only a part."""
    months = months[next((n for n, each in enumerate(months) if each.accounts), len(months)) :]
    totals = [{amount.currency: amount.value for amount in each.totals} for each in months]
    partial = [not each.is_final or not all(account.is_complete for account in each.accounts) for each in months]
    charts = {}
    for currency in sorted({currency for each in totals for currency in each}):
        values = [each.get(currency, Decimal(0)) for each in totals]
        charts[currency] = [
            (f"{each.month.start:%b %Y}", f"{value:,.0f}", float(value / (max(values) or 1)), is_partial)
            for each, value, is_partial in zip(months, values, partial, strict=True)
        ]
    return charts


def _title(statement: Statement) -> str:
    so_far = "" if statement.is_final else f", so far (until {_time(statement.end)} UTC)"
    return f"Statement for {statement.month.start:%B %Y}{so_far}"


def _cells(line: StatementLine) -> tuple[str, ...]:
    plan = " + ".join(filter(None, [line.plan, line.addons]))
    amount = str(line.amount or ("not charged" if line.is_known else UNKNOWN))
    return _time(line.start), _time(line.end), plan, line.state, str(line.price or ""), amount


def _time(moment: datetime) -> str:
    return f"{moment:%Y-%m-%d %H:%M}"


def _labels(labels: Mapping[str, str]) -> str:
    return " ".join(f"{key}={value}" for key, value in sorted(labels.items()))


def _total(account: Bill) -> str:
    if account.is_complete:
        return _sums(account.totals)
    return f"at least {_sums(account.totals)}" if account.totals else UNKNOWN


def _sums(amounts: Sequence[Amount]) -> str:
    return " + ".join(map(str, amounts)) or "nothing"
