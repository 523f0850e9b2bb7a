"""Works out what each column of finance's spreadsheet means, from its heading and its cells.

Finance names its columns freely, so every reading is also put into words, which `import` prints for checking.
"""

import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from enum import StrEnum

from kubedc_quota.moving.amounts import CURRENCY_CODES, CURRENCY_MARKS, is_amount, is_monthly
from kubedc_quota.moving.entries import FIELDS, STRUCTURED
from kubedc_quota.quota.organization import State
from kubedc_quota.quota.overrides import MAX_BUCKETS, OBJECT_STORAGE, PUBLIC_IPS, RANGE_FIELDS
from kubedc_quota.quota.quota_keys import PLAN_FIELDS

ORGANIZATION_HEADINGS = ("organization", "organisation", "org", "namespace", "name", "tenant")
"""The headings of the column that names the organization, the likeliest first."""
DAY_AND_MONTH = re.compile(r"(\d\d?)[/.-](\d\d?)[/.-](\d{4})(?!\d)", re.ASCII)

_FIELDS = {field.lower(): field for field in FIELDS} | {"planid": "plan", "state": "subscription", "label": "labels"}
_LIMITS = {key.lower(): key for key in (*RANGE_FIELDS, OBJECT_STORAGE, PUBLIC_IPS, MAX_BUCKETS)}
_DATE_PATHS = (("endsAt",), ("suspendedAt",), ("next", "at"))
_MONTHS = 12

# The words that the heading of a price may consist of, beside a currency.
_MONEY_WORDS = {"price", "amount", "fee", "charge", "cost", "rate", "total", "mrr", "preis", "betrag"}
_TOTAL_WORDS = {"total", "mrr"}
_PLAN_WORDS = {"plan", "base"}
_NEUTRAL_WORDS = {"agreed", "net", "per", "in", "recurring", "subscription"}
_PERIOD_WORDS = {"annual", "annually", "yearly", "year", "yr", "quarterly", "quarter", "weekly", "week"}


class PriceScope(StrEnum):
    """Whether a price includes add-ons. Each value is the wording that `import` prints."""

    UNSTATED = "the price"
    PLAN = "the plan's price, without add-ons"
    TOTAL = "the price, with add-ons"


class PriceFact(StrEnum):
    """What a column can tell about the price in its row."""

    PLAN = "plan"
    CURRENCY = "currency"
    PERIOD = "period"
    DISCOUNT = "discount"
    TAX = "tax"
    QUANTITY = "quantity"


_FACT_HEADINGS = {
    PriceFact.CURRENCY: re.compile(r".*(currency|währung).*|ccy|curr?\.?"),
    PriceFact.PERIOD: re.compile(
        r"(bill|billing|payment|invoice|invoicing|price|renewal)?(frequency|freq\.?|interval|cycle|cadence|period)"
        r"|billingterm|recurrence|per"
    ),
    PriceFact.PLAN: re.compile(r"(plan|package|product|tier|tariff)(name|id)?"),
    PriceFact.DISCOUNT: re.compile(r".*(discount|rebate|rabatt).*"),
    PriceFact.TAX: re.compile(r"(vat|gst|mwst\.?|(sales)?tax)(rate|amount)?[\d.,()%]*"),
    PriceFact.QUANTITY: re.compile(r"quantity|qty\.?"),
}


@dataclass(frozen=True)
class Column:
    heading: str
    path: tuple[str, ...] = ()
    """The keys under which the column's cells go in an entry."""
    is_key: bool = False
    """Whether the column names the organization."""
    scope: PriceScope = PriceScope.UNSTATED
    currencies: tuple[str, ...] = ()
    """The currencies that the heading of a price names."""
    periods: tuple[str, ...] = ()
    """The periods that the heading of a price names."""
    fact: PriceFact | None = None
    """For a label, what its cells also tell about the price."""
    is_day_first: bool | None = None
    """For dates, the order of day and month. None unless some of the dates can be read only one way."""
    remark: str = ""
    """For a label, why the column is not the field that its heading suggests."""

    @property
    def is_label(self) -> bool:
        return self.path[:1] == ("labels",) and len(self.path) > 1

    @property
    def reading(self) -> str:
        """How the column is read, in words."""
        if self.is_key:
            return "the organization"
        if self.is_label:
            fact = f", and the price's {self.fact}" if self.fact else ""
            return f"the label {self.path[1]}{fact}{self.remark}"
        if self.path == ("price",):
            return ", ".join([self.scope, *(f"in {mark}" for mark in self.currencies), *self.periods])
        order = {True: ", with the day first", False: ", with the month first", None: ""}[self.is_day_first]
        return ".".join(self.path) + order


def squeezed(heading: str) -> str:
    """The heading in lower case and without separators, so that `Ends at` and `ends_at` compare equal."""
    return re.sub(r"[\s_-]", "", heading.lower())


def as_state(cell: str) -> str:
    """Spells a cell such as `Past due` or `Cancelled` as a subscription's state is spelt."""
    return "_".join(cell.lower().replace("-", " ").split()).replace("cancell", "cancel")


def read_columns(
    header: Sequence[str], cells: Sequence[Sequence[str]], tenants: Collection[str], currencies: Collection[str]
) -> list[Column]:
    """The meaning of each column. At most one heading is taken for the price, and the other candidates become labels.

    `cells` has each column's cells that are not empty. `currencies` are those of the catalogue's plans.
    """
    key = _organization_column(header, cells, tenants)
    marks = CURRENCY_MARKS | set(currencies)
    columns = [
        Column(heading, is_key=True) if position == key else _column(heading, cells[position], marks)
        for position, heading in enumerate(header)
    ]
    prices = [column for column in columns if column.path == ("price",)]
    best_rank = min(map(_rank, prices), default=0)
    chosen = [column for column in prices if _rank(column) == best_rank]
    remark = ", as another column is the price"
    if len({squeezed(column.heading) for column in chosen}) > 1:
        chosen = []
        remark = ", as several columns may be the price. Head the right one `Price`"
    return [
        _label(column.heading, remark) if column in prices and column not in chosen else column for column in columns
    ]


def _organization_column(header: Sequence[str], cells: Sequence[Sequence[str]], tenants: Collection[str]) -> int:
    """The position of the column that names the most tenants.

    A column with another heading counts only if no column with one of `ORGANIZATION_HEADINGS` names a tenant.
    """

    def merit(position: int) -> tuple[bool, int, int]:
        heading = squeezed(header[position])
        tenants_named = sum(name in tenants for name in set(map(str.lower, cells[position])))
        heading_rank = (*ORGANIZATION_HEADINGS, heading).index(heading)
        return heading in ORGANIZATION_HEADINGS and tenants_named > 0, tenants_named, -heading_rank

    return max(range(len(header)), key=merit)


def _rank(price: Column) -> int:
    """Of several columns that may be the price, the column with the lowest rank is taken."""
    if price.scope is PriceScope.PLAN:
        return 0
    if squeezed(price.heading) == "price":
        return 1
    return 2 if "price" in price.heading.lower() else 3


def _column(heading: str, cells: Sequence[str], marks: Collection[str]) -> Column:
    column = Column(heading, _path_of(heading))
    if squeezed(heading) == "state" and not _has_subscription_states(cells):
        return _label(heading, ", as it has no state of a subscription")
    if column.path in _DATE_PATHS:
        return replace(column, is_day_first=_is_day_first(cells))
    if not column.is_label:
        return column
    if 2 * sum(cell.upper() in marks or cell in CURRENCY_CODES for cell in cells) > len(cells):
        return replace(column, fact=PriceFact.CURRENCY)
    for fact, pattern in _FACT_HEADINGS.items():
        if pattern.fullmatch(squeezed(column.path[1])):
            return replace(column, fact=fact)
    if heading.lower().startswith(("labels.", "label.")) or (cells and not any(map(is_amount, cells))):
        return column
    return _as_price(heading, marks) or column


def _has_subscription_states(cells: Sequence[str]) -> bool:
    """Tells a subscription's `State` from an address's, in which an export may write `None` for an empty value."""
    states = {as_state(cell) for cell in cells}
    return states == {State.NONE} or not states.isdisjoint(set(State) - {State.NONE})


def _as_price(heading: str, marks: Collection[str]) -> Column | None:
    """Reads a heading that speaks of money. Returns None for any other heading.

    A heading with a word that we do not know, such as `List price` or `Setup fee`, is a label and not the price.
    """
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", heading)
    words = re.findall(r"[^\s()\[\],/_:-]+", spaced.lower())
    if _MONEY_WORDS.isdisjoint(words):
        return None
    currencies = tuple(word.upper() for word in words if word.upper() in marks)
    periods = tuple(word for word in words if word in _PERIOD_WORDS or is_monthly(word))
    known_words = _MONEY_WORDS | _PLAN_WORDS | _NEUTRAL_WORDS | set(periods)
    if any(word not in known_words and word.upper() not in currencies for word in words):
        return _label(heading, ". If it is what the plan costs a month, head it `Price`")
    if _PLAN_WORDS.intersection(words):
        scope = PriceScope.PLAN
    elif _TOTAL_WORDS.intersection(words):
        scope = PriceScope.TOTAL
    else:
        scope = PriceScope.UNSTATED
    return Column(heading, ("price",), scope=scope, currencies=currencies, periods=periods)


def _is_day_first(cells: Sequence[str]) -> bool | None:
    """The order that dates such as `15.01.2027` show. None if no date shows an order, or the dates show both."""
    dates = [(int(match[1]), int(match[2])) for match in map(DAY_AND_MONTH.match, cells) if match]
    orders = {first > _MONTHS for first, second in dates if max(first, second) > _MONTHS}
    return orders.pop() if len(orders) == 1 else None


def _label(heading: str, remark: str) -> Column:
    return Column(heading, ("labels", " ".join(heading.lower().split())), remark=remark)


def _path_of(heading: str) -> tuple[str, ...]:
    """The keys under which a column's cells go in an entry. A heading that names no field gives a label."""
    text = " ".join(heading.lower().split())
    first, _, rest = text.partition(".")
    if text in _LIMITS or (rest and text in PLAN_FIELDS):
        return _path_of(f"overrides.{text}")
    field = _FIELDS.get(squeezed(first))
    if field is None or (rest and field not in STRUCTURED):
        return ("labels", text) if text else ()
    if field == "overrides" and rest in _LIMITS:
        return (field, *_LIMITS[rest].split("."))
    if field == "next" and rest:
        return (field, "at") if rest == "at" else (field, *_path_of(rest))
    if not rest:
        return (field,)
    # Labels and quota keys have dots of their own. Only a project's name is split off.
    return (field, *rest.split(".", 1)) if field == "projects" else (field, rest)
