"""`statement --totals`: one row for each customer and currency, for an invoicing tool."""

from collections.abc import Iterator
from decimal import Decimal
from fractions import Fraction
from typing import Any, NamedTuple

from kubedc_quota.quota.entitlement import Money
from kubedc_quota.reports.spreadsheet import Cell, as_csv, label_cells
from kubedc_quota.reports.statement.amounts import Amount, share_of
from kubedc_quota.reports.statement.bills import Bill, Statement, by_currency
from kubedc_quota.reports.statement.formats import closing_lines, labels_text, table, title, total_text

_COLUMNS = ("month", "organization", "currency", "total", "complete", "billedBy")


class _TotalRow(NamedTuple):
    bill: Bill
    total: Amount | None
    """None if no amount of the bill is known, or a payment provider bills all of it."""


def _rows(statement: Statement) -> Iterator[_TotalRow]:
    for bill in statement.bills:
        totals = bill.totals
        if not (totals or bill.has_unknown_amounts or bill.billed_by):
            totals = [share_of(Money(Decimal(0), currency), Fraction(0)) for currency in bill.currencies]
        yield from [_TotalRow(bill, total) for total in totals] or [_TotalRow(bill, None)]


def _fields(statement: Statement, row: _TotalRow) -> dict[str, Any]:
    return {
        "organization": row.bill.organization,
        "currency": row.total.currency if row.total else None,
        "total": row.total.figure if row.total else None,
        "complete": statement.is_final and row.bill.is_complete,
        "billedBy": row.bill.billed_by or None,
    }


def totals_json(statement: Statement) -> dict[str, Any]:
    customers = [_fields(statement, row) | {"labels": row.bill.labels} for row in _rows(statement)]
    return {**statement.heading_json(), "customers": customers, "totals": by_currency(statement.totals)}


def totals_csv(statement: Statement) -> str:
    def cells(row: _TotalRow) -> dict[str, Cell]:
        fields = _fields(statement, row)
        # Text that begins with a minus gets an apostrophe against formulas, so a credit must be a number.
        fields |= {"total": row.total.value if row.total else None, "complete": str(fields["complete"]).lower()}
        return {"month": str(statement.month), **fields, **label_cells(row.bill.labels)}

    return as_csv(_COLUMNS, map(cells, _rows(statement)))


def totals_lines(statement: Statement) -> Iterator[str]:
    rows = [
        (row.bill.organization, total_text(row.bill, [row.total] if row.total else []), labels_text(row.bill.labels))
        for row in _rows(statement)
    ]
    yield f"{title(statement)}\n"
    yield from table([("organization", "total", ""), *rows] if rows else [], figures=1)
    yield from closing_lines(statement)
