"""A statement for a terminal, a spreadsheet and a printer."""

from collections.abc import Iterator, Mapping, Sequence
from datetime import datetime
from decimal import Decimal
from itertools import dropwhile

from kubedc_quota.errors import counted, listing, printable
from kubedc_quota.history.store import describe_gap
from kubedc_quota.reports.spreadsheet import Cell, as_csv, label_cells
from kubedc_quota.reports.statement.amounts import Amount
from kubedc_quota.reports.statement.bills import Bill, LineKind, Statement, StatementLine
from kubedc_quota.reports.wording import UNKNOWN
from kubedc_quota.web.templates import render_template

CHARTED_MONTHS = 12
HEADINGS = ("from (UTC)", "to", "item", "state", "a month", "amount")

_COLUMNS = ("organization", "from", "to", "seconds", "plan", "addons", "state", "monthlyPrice", "currency", "amount")
_LATER_COLUMNS = ("total", "kind", "description", "billedBy", "complete")


def statement_lines(statement: Statement) -> Iterator[str]:
    yield f"{title(statement)}\n"
    yield from bill_lines(statement.bills)
    yield from closing_lines(statement)


def bill_lines(bills: Sequence[Bill]) -> Iterator[str]:
    rows: list[tuple[str, ...]] = [("organization", *HEADINGS, "")] if bills else []
    for bill in bills:
        # The name stands on a bill's first line only, and labels only where they change.
        name = bill.organization
        shown = None
        for line in bill.lines:
            rows.append((name, *_cells(line), "" if line.labels == shown else labels_text(line.labels)))
            name = ""
            shown = line.labels
        rows.append(("", "", "", "", "", "total", total_text(bill, bill.totals), ""))
    return table(rows, figures=2)


def table(rows: Sequence[Sequence[str]], *, figures: int) -> Iterator[str]:
    """Aligns rows whose last cell has the labels. The `figures` cells before the labels are aligned right.

    Rich's tables would take seconds for a fleet.
    """
    rows = [list(map(printable, row)) for row in rows]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)][:-1]
    for *cells, labels in rows:
        aligned = (
            cell.ljust(widths[position]) if position < len(cells) - figures else cell.rjust(widths[position])
            for position, cell in enumerate(cells)
        )
        yield "  ".join([*aligned, labels]).rstrip()


def closing_lines(statement: Statement) -> Iterator[str]:
    yield f"\nTotal for {counted(len(statement.bills), 'customer')}: {_sums(statement.totals)}."
    yield from caveats(statement)


def caveats(statement: Statement) -> Iterator[str]:
    def named(bills: Iterator[Bill]) -> str:
        return listing({bill.organization for bill in bills})

    bills = statement.bills
    month = f"{statement.month.start:%B %Y}"
    if statement.is_complete:
        yield f"{month} is complete. It changes only by `quotactl adjust`."
    else:
        yield f"{month} is not complete{'' if statement.is_final else ', as it is not over'}."
    if not bills:
        yield "No history has a subscription in this month. Time before the first entry is unknown, not free."
    if waiting := named(bill for bill in bills if bill.unrecorded_since):
        yield f"A dated change is shown as it was scheduled, and no run has recorded it yet: {waiting}."
    if damaged := named(bill for bill in bills if bill.gaps):
        yield f"A part of the history is lost: {damaged}."
    if unknown := named(bill for bill in bills if bill.has_unknown_amounts):
        yield f"Time with no history or no price is unknown, not free, and in no total: {unknown}."
    if provided := named(bill for bill in bills if bill.billed_by):
        yield f"What a payment provider bills is in no total: {provided}."
    yield "This is no invoice: it has no tax or discount."


def findings(statement: Statement) -> list[str]:
    """The reasons why nobody should invoice from this statement yet. Any of them makes the command exit with 1."""
    found = [describe_gap(bill.organization, gap) for bill in statement.bills for gap in bill.gaps]
    waiting = {bill.organization for bill in statement.bills if bill.unrecorded_since}
    if waiting and statement.is_final:
        found.append(
            f"{statement.month} is not complete, as a dated change of {listing(waiting)} is not recorded yet. "
            "Run `pulumi up`, which records it or says what prevents it."
        )
    return list(dict.fromkeys(found))


def statement_csv(statement: Statement) -> str:
    """A bill's total is on its last charged line, so amounts and totals each add up to the fleet's total."""
    rows: list[dict[str, Cell]] = []
    for bill in statement.bills:
        last = {line.amount.currency: position for position, line in enumerate(bill.lines) if line.amount}
        totals = {last[total.currency]: total.value for total in bill.totals}
        is_complete = statement.is_final and bill.is_complete
        for position, line in enumerate(bill.lines):
            cells = {"organization": bill.organization, **line.as_json(), "total": totals.get(position)}
            del cells["labels"]
            if line.amount:
                # Text that begins with a minus gets an apostrophe against formulas, so a credit must be a number.
                cells["amount"] = line.amount.value
            rows.append(cells | {"complete": str(is_complete).lower()} | label_cells(line.labels))
    return as_csv([*_COLUMNS, *_LATER_COLUMNS], rows)


def statement_page(stack: str, months: Sequence[Statement]) -> str:
    """The page for the last of these months. The earlier months appear only in the chart."""
    statement = months[-1]
    return render_template(
        __package__,
        "statement.html",
        title=title(statement),
        stack=stack,
        total=_sums(statement.totals),
        count=counted(len(statement.bills), "customer"),
        caveats=list(caveats(statement)),
        charts=_charts(months),
        headings=["Organization", *(heading[0].upper() + heading[1:] for heading in HEADINGS)],
        bills=[
            (bill.organization, labels_text(bill.labels), list(map(_cells, bill.lines)), total_text(bill, bill.totals))
            for bill in statement.bills
        ],
    )


def _charts(months: Sequence[Statement]) -> dict[str, list[tuple[str, str, float, bool]]]:
    """By currency, a bar for each month: name, total, share of the highest total, and whether it is partial."""
    months = list(dropwhile(lambda statement: not statement.bills, months))
    totals = [{amount.currency: amount.value for amount in statement.totals} for statement in months]
    partial = [not statement.is_final or not all(bill.is_complete for bill in statement.bills) for statement in months]
    charts = {}
    for currency in sorted({currency for sums in totals for currency in sums}):
        values = [sums.get(currency, Decimal(0)) for sums in totals]
        highest = max(*values, Decimal(1))
        charts[currency] = [
            (f"{statement.month.start:%b %Y}", f"{value:,.0f}", max(float(value / highest), 0), is_partial)
            for statement, value, is_partial in zip(months, values, partial, strict=True)
        ]
    return charts


def title(statement: Statement) -> str:
    so_far = "" if statement.is_final else f", so far (until {_time(statement.end)} UTC)"
    return f"Statement for {statement.month.start:%B %Y}{so_far}"


def _cells(line: StatementLine) -> tuple[str, ...]:
    if line.billed_by:
        amount = f"billed by {line.billed_by}"
    else:
        amount = str(line.amount or ("not charged" if line.is_free else UNKNOWN))
    end = "" if line.kind is LineKind.ADJUSTMENT else _time(line.end)
    return _time(line.start), end, line.description, line.state, str(line.price or ""), amount


def _time(moment: datetime) -> str:
    return f"{moment:%Y-%m-%d %H:%M}"


def labels_text(labels: Mapping[str, str]) -> str:
    return printable(" ".join(f"{key}={value}" for key, value in sorted(labels.items())))


def total_text(bill: Bill, totals: Sequence[Amount]) -> str:
    if not totals and bill.billed_by and not bill.has_unknown_amounts:
        return f"billed by {bill.billed_by}"
    if bill.has_unknown_amounts:
        return f"at least {_sums(totals)}" if totals else UNKNOWN
    return _sums(totals) if bill.is_recorded else f"{_sums(totals)}, not complete"


def _sums(amounts: Sequence[Amount]) -> str:
    return " + ".join(map(str, amounts)) or "nothing"
