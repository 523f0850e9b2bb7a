"""CSV that a spreadsheet opens safely."""

import csv
import io
import re
from collections.abc import Iterable, Mapping, Sequence
from decimal import Decimal

Cell = str | int | Decimal | None

# Also after a semicolon or tab, at which some spreadsheets split a cell.
_FORMULA = re.compile(r"(^|[;\t\r\n])(?=[\s\"]*[=+\-@\uff1d\uff0b\uff0d\uff20])|^(?=[\t\r])")


def as_csv(columns: Sequence[str], rows: Iterable[Mapping[str, Cell]]) -> str:
    """Further keys of the rows follow `columns`. Text that would be taken for a formula gets an apostrophe."""
    rows, text = list(rows), io.StringIO()
    headings = list(dict.fromkeys([*columns, *(key for row in rows for key in row)]))
    writer = csv.writer(text)
    writer.writerow(map(_safe, headings))
    writer.writerows([_safe(row.get(each)) for each in headings] for row in rows)
    return text.getvalue()


def label_cells(labels: Mapping[str, str]) -> dict[str, Cell]:
    return {f"label:{key}": value for key, value in sorted(labels.items())}


def _safe(cell: Cell) -> Cell:
    if isinstance(cell, Decimal):
        return f"{cell:f}"
    return _FORMULA.sub(r"\1'", cell) if isinstance(cell, str) else cell
