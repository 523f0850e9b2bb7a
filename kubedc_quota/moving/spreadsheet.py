"""Reads finance's spreadsheet, as spreadsheets save it, into entries of the organizations file."""

import csv
import io
import re
from collections.abc import Collection, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from kubedc_quota.errors import InvalidInputError, Problem, quote
from kubedc_quota.moving.amounts import OTHER_PERIOD, parse_amount
from kubedc_quota.moving.columns import DAY_AND_MONTH, ORGANIZATION, Column, Fact, Scope, read_columns, squeezed
from kubedc_quota.moving.entries import STRUCTURED, parse_structure
from kubedc_quota.sources.text import display_name, read_text

HEADER_WITHIN = 50
"""How many lines of titles may stand above it."""

_MAX_SPELLINGS = 100
_SEPARATORS = ",;\t|"


class PriceContext(NamedTuple):
    """What a row says around one of its prices."""

    scope: Scope
    facts: Mapping[Fact, Sequence[str]]


class Row(NamedTuple):
    line: int
    organization: str
    entry: dict[str, Any]
    contexts: dict[str, PriceContext]
    """For "price" and "next.price"."""


class Sheet(NamedTuple):
    columns: list[Column]
    rows: list[Row]


def read_sheet(path: Path, tenants: Collection[str], currencies: Collection[str], problems: list[Problem]) -> Sheet:
    """A cell that cannot be read goes to `problems`."""
    source, text = display_name(path), read_text(path) if path.suffix.lower() not in (".xlsx", ".xls", ".ods") else ""
    (header_line, header), *records = _records(text, source)
    width = max(len(cells) for _, cells in [(header_line, header), *records])
    header, *table = (cells + [""] * (width - len(cells)) for cells in [header, *(cells for _, cells in records)])
    # A header comes again at the top of each printed page.
    body = [(line, cells) for (line, _), cells in zip(records, table, strict=True) if _lower(cells) != _lower(header)]
    filled = [[cells[position] for _, cells in body if cells[position]] for position in range(width)]
    columns, paths = read_columns(header, filled, tenants, currencies), set()
    for column in columns:
        if column.path and column.path in paths:
            problems.append(
                Problem(source, header_line, "", f"has the column {quote(column.heading)} twice. Keep one.")
            )
        paths.add(column.path)
    spellings = [sorted(set(cells)) if column.tells else [] for column, cells in zip(columns, filled, strict=True)]
    key, rows = [column.is_key for column in columns].index(True), []
    for line, cells in body:
        context = PriceContext(Scope.UNSAID, _facts(columns, cells, spellings))
        rows.append(row := Row(line, cells[key].lower(), {}, dict.fromkeys(("price", "next.price"), context)))
        for column, cell in zip(columns, cells, strict=True):
            try:
                if cell and not column.is_key:
                    _fill(row, column, cell)
            except ValueError as error:
                problems.append(Problem(source, line, column.heading, str(error)))
    return Sheet([column for column in columns if column.heading], rows)


def _lower(cells: list[str]) -> list[str]:
    return [cell.lower() for cell in cells]


def _facts(columns: list[Column], cells: list[str], spellings: list[list[str]]) -> dict[Fact, list[str]]:
    """An empty cell may mean any currency or period that its column has. Any label may mention a period."""
    facts: dict[Fact, list[str]] = {fact: [] for fact in Fact}
    for column, cell, others in zip(columns, cells, spellings, strict=True):
        if column.tells and cell:
            facts[column.tells].append(cell)
        elif column.tells in (Fact.CURRENCY, Fact.PERIOD):
            facts[column.tells] += others[:_MAX_SPELLINGS]
        elif column.is_label and (found := OTHER_PERIOD.search(cell[:1000])):
            facts[Fact.PERIOD].append(found[0])
    return facts


def _records(text: str, source: str) -> list[tuple[int, list[str]]]:
    """From the header on, without empty rows. The separator is the one that makes the most columns of it."""
    best: tuple[int, str, int] | None = None
    for separator in _SEPARATORS:
        top = _parsed("\n".join(text.split("\n", HEADER_WITHIN)[:HEADER_WITHIN]), separator, source, strict=False)
        for line, cells in (each for each in top if any(squeezed(cell) in ORGANIZATION for cell in each[1])):
            width = sum(map(bool, cells))
            best = (width, separator, line) if best is None or width > best[0] else best
            if width > 1:
                break
    if best is None:
        message = "has no header with a column named organization. Add one, and save the sheet as CSV."
        raise InvalidInputError([Problem(source, 1, "", message)])
    return [each for each in _parsed(text, best[1], source, strict=True) if each[0] >= best[2]]


def _parsed(text: str, separator: str, source: str, *, strict: bool) -> Iterator[tuple[int, list[str]]]:
    reader, line = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True, strict=strict), 1
    try:
        for cells in reader:
            if any(cleaned := list(map(_cleaned, cells))):
                yield line, cleaned
            line = reader.line_num + 1
    except csv.Error as error:
        if strict:
            raise InvalidInputError(
                [Problem(source, line, "", f"cannot be read: {error}. Check its quotes.")]
            ) from None


def _cleaned(cell: str) -> str:
    """A spreadsheet keeps a leading zero with ="007"."""
    return found[1] if (found := re.fullmatch(r'="(.*)"', cell.strip())) else cell.strip()


def _fill(row: Row, column: Column, cell: str) -> None:
    if not (path := column.path):
        raise ValueError(
            f"{quote(cell)} stands in a column with no heading. Name it, or put quotes around a separator."
        )
    if path[-1] == "price" and not column.is_label and cell != "null":
        value: Any = _price(row, column, cell)
    else:
        value = cell if column.is_label else _value(column, cell)
    node = row.entry
    for step in path[:-1]:
        if not isinstance(node := node.setdefault(step, {}), dict):
            raise ValueError(f"is also given by the column {step}. Keep one of them.")
    node[path[-1]] = {**value, **node[path[-1]]} if isinstance(value, dict) and path[-1] in node else value


def _price(row: Row, column: Column, cell: str) -> str:
    amount, field = parse_amount(cell), ".".join(column.path)
    if field not in row.contexts:
        return cell  # The model reports it.
    facts = dict(row.contexts[field].facts)
    facts[Fact.CURRENCY] = [*amount.currencies, *column.currencies, *facts[Fact.CURRENCY]]
    facts[Fact.PERIOD] = [*filter(None, [amount.period]), *column.periods, *facts[Fact.PERIOD]]
    row.contexts[field] = PriceContext(column.scope, facts)
    return amount.number


def _value(column: Column, cell: str) -> Any:
    if column.path[-1] in STRUCTURED or cell == "null":
        return _structure(cell, column.path[-1])
    if column.is_day_first is not None and (date := DAY_AND_MONTH.match(cell)):
        day, month = (date[1], date[2]) if column.is_day_first else (date[2], date[1])
        return f"{date[3]}-{month:0>2}-{day:0>2}{cell[date.end() :]}"
    return cell.replace(",", ".") if re.fullmatch(r"\d+,\d{1,2}[A-Za-z]{0,2}", cell) else cell


def _structure(cell: str, field: str) -> Any:
    """As in a file, or a list such as `turbo-x1=2; turbo-x2`."""
    if cell.startswith(("{", "[")) or cell == "null":
        return parse_structure(cell)
    pairs = [re.split(r"\s*[=:]\s*", part.strip(), maxsplit=1) for part in re.split("[,;\n]", cell) if part.strip()]
    if field != "addons" and any(len(pair) == 1 for pair in pairs):
        raise ValueError(f"{quote(cell)} cannot be read. Write it like key=value; key=value.")
    return {pair[0]: pair[1] if len(pair) > 1 else "1" for pair in pairs}
