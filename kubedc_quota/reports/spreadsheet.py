"""Writes CSV in which a spreadsheet cannot take a user's text for a formula."""

import csv
import io
import re
from collections.abc import Iterable, Mapping, Sequence
from decimal import Decimal

Cell = str | int | Decimal | None

# A formula can also start after a semicolon or a tab, because some spreadsheets split a cell there.
_FORMULA = re.compile(r"(^|[;\t\r\n])(?=[\s\"]*[=+\-@\uff1d\uff0b\uff0d\uff20])|^(?=[\t\r])")


def as_csv(columns: Sequence[str], rows: Iterable[Mapping[str, Cell]]) -> str:
    """Any other keys of the rows become columns after `columns`. Text that looks like a formula gets an apostrophe."""
    rows = list(rows)
    text = io.StringIO()
    headings = list(dict.fromkeys([*columns, *(key for row in rows for key in row)]))
    writer = csv.writer(text)
    writer.writerow(map(_safe, headings))
    writer.writerows([_safe(row.get(heading)) for heading in headings] for row in rows)
    return text.getvalue()


def label_cells(labels: Mapping[str, str]) -> dict[str, Cell]:
    return {f"label:{key}": value for key, value in sorted(labels.items())}


def _safe(cell: Cell) -> Cell:
    if isinstance(cell, Decimal):
        return f"{cell:f}"
    return _FORMULA.sub(r"\1'", cell) if isinstance(cell, str) else cell
