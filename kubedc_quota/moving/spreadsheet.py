"""Reads finance's spreadsheet into entries of the organizations file.

The file is a CSV as spreadsheets save it: with any common separator, titles above the header, and empty rows.
"""

import csv
import io
import re
from collections.abc import Collection, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from kubedc_quota.errors import InvalidInputError, Problem, quote
from kubedc_quota.moving.amounts import BARE_PERIOD, OTHER_PERIOD, currencies_named_in, parse_amount
from kubedc_quota.moving.columns import (
    DAY_AND_MONTH,
    ORGANIZATION_HEADINGS,
    Column,
    PriceFact,
    PriceScope,
    read_columns,
    squeezed,
)
from kubedc_quota.moving.entries import STRUCTURED, parse_structure
from kubedc_quota.quota.fields import parse_price
from kubedc_quota.sources.text import display_name, read_text

HEADER_WITHIN = 50
"""The header must be within this many lines of the top, as titles may stand above it."""

_MAX_SPELLINGS = 100
_SEPARATORS = ",;\t|"
_ABOUT_PRICES = re.compile(r"price|amount|fee", re.IGNORECASE)
# A length of time under such a heading is not the period that the price is for.
_ABOUT_CONTRACT = re.compile(r"notice|trial|grace|minimum|contract|commit", re.IGNORECASE)


class PriceContext(NamedTuple):
    """What the spreadsheet says about a price, other than its amount."""

    scope: PriceScope
    facts: Mapping[PriceFact, Sequence[str]]


class Row(NamedTuple):
    line: int
    organization: str
    entry: dict[str, Any]
    contexts: dict[str, PriceContext]
    """The context of each of the fields "price" and "next.price"."""
    notes: list[str]
    """Warnings about cells that are left out."""


class Sheet(NamedTuple):
    columns: list[Column]
    rows: list[Row]


def read_sheet(path: Path, tenants: Collection[str], currencies: Collection[str], problems: list[Problem]) -> Sheet:
    """Reads the columns and the rows. Each cell that cannot be read goes to `problems`."""
    source = display_name(path)
    # A workbook is not text. It is read as empty, which gives the advice to save it as CSV.
    text = "" if path.suffix.lower() in (".xlsx", ".xls", ".ods") else read_text(path)
    titles, ((header_line, header), *records) = _records(text, source)
    title_facts = _facts_in_titles(titles)
    width = max(len(cells) for _, cells in [(header_line, header), *records])
    header, *table = (cells + [""] * (width - len(cells)) for cells in [header, *(cells for _, cells in records)])
    # An export may repeat the header at the top of each printed page.
    body = [(line, cells) for (line, _), cells in zip(records, table, strict=True) if _lower(cells) != _lower(header)]
    filled = [[cells[position] for _, cells in body if cells[position]] for position in range(width)]
    columns = read_columns(header, filled, tenants, currencies)
    paths = set()
    for column in columns:
        if column.path and column.path in paths:
            problems.append(
                Problem(source, header_line, "", f"has the column {quote(column.heading)} twice. Keep one.")
            )
        paths.add(column.path)
    spellings = [sorted(set(cells)) if column.fact else [] for column, cells in zip(columns, filled, strict=True)]
    key = [column.is_key for column in columns].index(True)
    rows = []
    for line, cells in body:
        context = PriceContext(PriceScope.UNSTATED, _facts(columns, cells, spellings, title_facts))
        row = Row(line, cells[key].lower(), {}, dict.fromkeys(("price", "next.price"), context), [])
        rows.append(row)
        for column, cell in zip(columns, cells, strict=True):
            try:
                if cell and not column.is_key:
                    _fill(row, column, cell)
            except ValueError as error:
                problems.append(Problem(source, line, column.heading, str(error)))
    return Sheet([column for column in columns if column.heading], rows)


def _lower(cells: list[str]) -> list[str]:
    return [cell.lower() for cell in cells]


def _facts_in_titles(titles: list[str]) -> dict[PriceFact, list[str]]:
    """What a line above the header, such as `All amounts in USD`, says about every price."""
    about_prices = " ".join(title for title in titles if _ABOUT_PRICES.search(title))
    return {
        PriceFact.CURRENCY: currencies_named_in(" ".join(titles))[:_MAX_SPELLINGS],
        PriceFact.PERIOD: [match[0] for match in OTHER_PERIOD.finditer(about_prices)][:_MAX_SPELLINGS],
    }


def _facts(
    columns: list[Column], cells: list[str], spellings: list[list[str]], title_facts: Mapping[PriceFact, list[str]]
) -> dict[PriceFact, list[str]]:
    """What a row says about its price. `spellings` has the distinct cells of each column that tells a fact."""
    facts = {fact: list(title_facts.get(fact, ())) for fact in PriceFact}
    for column, cell, others in zip(columns, cells, spellings, strict=True):
        if column.fact and cell:
            facts[column.fact].append(cell)
        elif column.fact in (PriceFact.CURRENCY, PriceFact.PERIOD):
            # An empty cell may stand for any currency or period that the other rows have.
            facts[column.fact] += others[:_MAX_SPELLINGS]
        elif column.is_label:
            text = cell[:1000]
            facts[PriceFact.CURRENCY] += currencies_named_in(text)
            if period := OTHER_PERIOD.search(text):
                facts[PriceFact.PERIOD].append(period[0])
            elif BARE_PERIOD.fullmatch(text) and not _ABOUT_CONTRACT.search(column.heading):
                facts[PriceFact.PERIOD].append(text)
    return facts


def _records(text: str, source: str) -> tuple[list[str], list[tuple[int, list[str]]]]:
    """The titles, and the rows from the header on, each with its line number."""
    separator, header_line = _find_header(text, source)
    records = list(_parsed(text, separator, source, strict=True))
    titles = [" ".join(cells) for line, cells in records if line < header_line]
    return titles, [(line, cells) for line, cells in records if line >= header_line]


def _find_header(text: str, source: str) -> tuple[str, int]:
    """The separator that splits the header into the most columns, and the header's line number."""
    top = "\n".join(text.split("\n", HEADER_WITHIN)[:HEADER_WITHIN])
    best = None
    most_columns = 0
    for separator in _SEPARATORS:
        for line, cells in _parsed(top, separator, source, strict=False):
            if not any(squeezed(cell) in ORGANIZATION_HEADINGS for cell in cells):
                continue
            width = sum(map(bool, cells))
            if width > most_columns:
                best = separator, line
                most_columns = width
            if width > 1:  # A row with a single cell may be a title, so the search goes on below it.
                break
    if best is None:
        message = "has no header with a column named organization. Add one, and save the sheet as CSV."
        raise InvalidInputError([Problem(source, 1, "", message)])
    return best


def _parsed(text: str, separator: str, source: str, *, strict: bool) -> Iterator[tuple[int, list[str]]]:
    """The line number and the cells of each row that is not empty."""
    reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True, strict=strict)
    line = 1
    try:
        for cells in reader:
            cleaned = list(map(_cleaned, cells))
            if any(cleaned):
                yield line, cleaned
            line = reader.line_num + 1
    except csv.Error as error:
        if strict:
            raise InvalidInputError(
                [Problem(source, line, "", f"cannot be read: {error}. Check its quotes.")]
            ) from None


def _cleaned(cell: str) -> str:
    """The cell's text. An export may write `="007"`, so that a spreadsheet keeps the leading zeros."""
    text = cell.strip()
    formula = re.fullmatch(r'="(.*)"', text)
    return formula[1] if formula else text


def _fill(row: Row, column: Column, cell: str) -> None:
    """Puts a cell into the row's entry. Raises ValueError if the cell cannot be read."""
    path = column.path
    if not path:
        raise ValueError(
            f"{quote(cell)} stands in a column with no heading. Name it, or put quotes around a separator."
        )
    if path == ("price",) and squeezed(column.heading) != "price":
        # The column is the price only by our reading of its heading, so a cell such as `n/a` does not refuse the sheet.
        fault = _fault_in_amount(cell)
        if fault:
            row.notes.append(f"its {quote(column.heading)} on line {row.line} is left out: {fault}")
            return
    if path[-1] == "price" and not column.is_label and cell != "null":
        value: Any = _price(row, column, cell)
    else:
        value = cell if column.is_label else _value(column, cell)
    node = row.entry
    for step in path[:-1]:
        node = node.setdefault(step, {})
        if not isinstance(node, dict):
            raise ValueError(f"is also given by the column {step}. Keep one of them.")
    node[path[-1]] = {**value, **node[path[-1]]} if isinstance(value, dict) and path[-1] in node else value


def _fault_in_amount(cell: str) -> str:
    try:
        parse_price(parse_amount(cell).number)
    except ValueError as error:
        return str(error)
    return ""


def _price(row: Row, column: Column, cell: str) -> str:
    """The amount in a cell. The currency and the period of the cell and its heading go to the row's context."""
    amount = parse_amount(cell)
    field = ".".join(column.path)
    if field not in row.contexts:
        return cell  # Validating the entry reports the unknown field.
    facts = dict(row.contexts[field].facts)
    facts[PriceFact.CURRENCY] = [*amount.currencies, *column.currencies, *facts[PriceFact.CURRENCY]]
    facts[PriceFact.PERIOD] = [*filter(None, [amount.period]), *column.periods, *facts[PriceFact.PERIOD]]
    row.contexts[field] = PriceContext(column.scope, facts)
    return amount.number


def _value(column: Column, cell: str) -> Any:
    """The cell as an organizations file would spell it: with an ISO date, and a decimal point for a comma."""
    if column.path[-1] in STRUCTURED or cell == "null":
        return _structure(cell, column.path[-1])
    date = DAY_AND_MONTH.match(cell)
    if date and column.is_day_first is not None:
        day, month = (date[1], date[2]) if column.is_day_first else (date[2], date[1])
        return f"{date[3]}-{month:0>2}-{day:0>2}{cell[date.end() :]}"
    return cell.replace(",", ".") if re.fullmatch(r"\d+,\d{1,2}[A-Za-z]{0,2}", cell) else cell


def _structure(cell: str, field: str) -> Any:
    """Reads a mapping or a list, written in YAML or like `turbo-x1=2; turbo-x2`."""
    if cell.startswith(("{", "[")) or cell == "null":
        return parse_structure(cell)
    pairs = [re.split(r"\s*[=:]\s*", part.strip(), maxsplit=1) for part in re.split("[,;\n]", cell) if part.strip()]
    if field != "addons" and any(len(pair) == 1 for pair in pairs):
        raise ValueError(f"{quote(cell)} cannot be read. Write it like key=value; key=value.")
    return {pair[0]: pair[1] if len(pair) > 1 else "1" for pair in pairs}
