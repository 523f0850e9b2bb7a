"""Reads finance's spreadsheet, as spreadsheets save it, into entries of the organizations file."""

import csv
import io
import re
from collections.abc import Collection, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from kubedc_quota.errors import InvalidInputError, Problem, quote
from kubedc_quota.moving.amounts import BARE_PERIOD, OTHER_PERIOD, currencies_named_in, parse_amount
from kubedc_quota.moving.columns import DAY_AND_MONTH, ORGANIZATION, Column, Fact, Scope, read_columns, squeezed
from kubedc_quota.moving.entries import STRUCTURED, parse_structure
from kubedc_quota.quota.fields import parse_price
from kubedc_quota.sources.text import display_name, read_text

HEADER_WITHIN = 50
"""How many lines of titles may stand above it."""

_MAX_SPELLINGS = 100
_SEPARATORS = ",;\t|"
_ABOUT_PRICES = re.compile(r"price|amount|fee", re.IGNORECASE)
# A length of time under such a heading is not the period that the price is for.
_ABOUT_CONTRACT = re.compile(r"notice|trial|grace|minimum|contract|commit", re.IGNORECASE)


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
    notes: list[str]


class Sheet(NamedTuple):
    columns: list[Column]
    rows: list[Row]


def read_sheet(path: Path, tenants: Collection[str], currencies: Collection[str], problems: list[Problem]) -> Sheet:
    """A cell that cannot be read goes to `problems`."""
    source, text = display_name(path), read_text(path) if path.suffix.lower() not in (".xlsx", ".xls", ".ods") else ""
    titles, ((header_line, header), *records) = _records(text, source)
    title_facts = _facts_in_titles(titles)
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
        context = PriceContext(Scope.UNSAID, _facts(columns, cells, spellings, title_facts))
        rows.append(row := Row(line, cells[key].lower(), {}, dict.fromkeys(("price", "next.price"), context), []))
        for column, cell in zip(columns, cells, strict=True):
            try:
                if cell and not column.is_key:
                    _fill(row, column, cell)
            except ValueError as error:
                problems.append(Problem(source, line, column.heading, str(error)))
    return Sheet([column for column in columns if column.heading], rows)


def _lower(cells: list[str]) -> list[str]:
    return [cell.lower() for cell in cells]


def _facts_in_titles(titles: list[str]) -> dict[Fact, list[str]]:
    """What a line above the header, such as `All amounts in USD`, says about every price."""
    about_prices = " ".join(title for title in titles if _ABOUT_PRICES.search(title))
    return {
        Fact.CURRENCY: currencies_named_in(" ".join(titles))[:_MAX_SPELLINGS],
        Fact.PERIOD: [match[0] for match in OTHER_PERIOD.finditer(about_prices)][:_MAX_SPELLINGS],
    }


def _facts(
    columns: list[Column], cells: list[str], spellings: list[list[str]], title_facts: Mapping[Fact, list[str]]
) -> dict[Fact, list[str]]:
    """What a row says about its price. `spellings` has the distinct cells of each column that tells a fact."""
    facts = {fact: list(title_facts.get(fact, ())) for fact in Fact}
    for column, cell, others in zip(columns, cells, spellings, strict=True):
        if column.tells and cell:
            facts[column.tells].append(cell)
        elif column.tells in (Fact.CURRENCY, Fact.PERIOD):
            # An empty cell may stand for any currency or period that the other rows have.
            facts[column.tells] += others[:_MAX_SPELLINGS]
        elif column.is_label:
            text = cell[:1000]
            facts[Fact.CURRENCY] += currencies_named_in(text)
            if period := OTHER_PERIOD.search(text):
                facts[Fact.PERIOD].append(period[0])
            elif BARE_PERIOD.fullmatch(text) and not _ABOUT_CONTRACT.search(column.heading):
                facts[Fact.PERIOD].append(text)
    return facts


def _records(text: str, source: str) -> tuple[list[str], list[tuple[int, list[str]]]]:
    """The titles, and the rows from the header on. The separator is the one that gives the header the most columns."""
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
    records = list(_parsed(text, best[1], source, strict=True))
    titles = [" ".join(cells) for line, cells in records if line < best[2]]
    return titles, [(line, cells) for line, cells in records if line >= best[2]]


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
    if path == ("price",) and squeezed(column.heading) != "price" and (fault := _fault_in_amount(cell)):
        # The column is the price only by our reading of its heading, so a cell such as `n/a` does not refuse the sheet.
        row.notes.append(f"its {quote(column.heading)} on line {row.line} is left out: {fault}")
        return
    if path[-1] == "price" and not column.is_label and cell != "null":
        value: Any = _price(row, column, cell)
    else:
        value = cell if column.is_label else _value(column, cell)
    node = row.entry
    for step in path[:-1]:
        if not isinstance(node := node.setdefault(step, {}), dict):
            raise ValueError(f"is also given by the column {step}. Keep one of them.")
    node[path[-1]] = {**value, **node[path[-1]]} if isinstance(value, dict) and path[-1] in node else value


def _fault_in_amount(cell: str) -> str:
    try:
        parse_price(parse_amount(cell).number)
    except ValueError as error:
        return str(error)
    return ""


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
