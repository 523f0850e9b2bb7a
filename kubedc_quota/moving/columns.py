"""What each column of finance's spreadsheet is, by its heading and its cells."""

import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from enum import StrEnum

from kubedc_quota.moving.amounts import CURRENCY_CODES, CURRENCY_MARKS, is_amount, is_monthly
from kubedc_quota.moving.entries import FIELDS, STRUCTURED
from kubedc_quota.quota.organization import State
from kubedc_quota.quota.overrides import MAX_BUCKETS, OBJECT_STORAGE, PUBLIC_IPS, RANGE_FIELDS
from kubedc_quota.quota.quota_keys import PLAN_FIELDS

ORGANIZATION = ("organization", "organisation", "org", "namespace", "name", "tenant")
"""The headings of the column that names the organization, the likeliest first."""
DAY_AND_MONTH = re.compile(r"(\d\d?)[/.-](\d\d?)[/.-](\d{4})(?!\d)", re.ASCII)

_FIELDS = {field.lower(): field for field in FIELDS} | {"planid": "plan", "state": "subscription", "label": "labels"}
_LIMITS = {key.lower(): key for key in (*RANGE_FIELDS, OBJECT_STORAGE, PUBLIC_IPS, MAX_BUCKETS)}
_DATES = (("endsAt",), ("suspendedAt",), ("next", "at"))
_MONTHS = 12
_MONEY = {"price", "amount", "fee", "charge", "cost", "rate", "total", "mrr", "preis", "betrag"}
_TOTAL = {"total", "mrr"}
_OWN = {"plan", "base"}
_NEUTRAL = {"agreed", "net", "per", "in", "recurring", "subscription"}
_PERIODS = {"annual", "annually", "yearly", "year", "yr", "quarterly", "quarter", "weekly", "week"}


class Scope(StrEnum):
    """What a price is for."""

    UNSAID = "the price"
    PLAN = "the plan's price, without add-ons"
    TOTAL = "the price, with add-ons"


class Fact(StrEnum):
    """What a column can tell about the price in its row."""

    CURRENCY = "currency"
    PERIOD = "period"
    PLAN = "plan"
    DISCOUNT = "discount"
    TAX = "tax"
    QUANTITY = "quantity"


_FACTS = {
    Fact.CURRENCY: re.compile(r".*(currency|währung).*|ccy|curr?\.?"),
    Fact.PERIOD: re.compile(
        r"(bill|billing|payment|invoice|invoicing|price|renewal)?(frequency|freq\.?|interval|cycle|cadence|period)"
        r"|billingterm|recurrence|per"
    ),
    Fact.PLAN: re.compile(r"(plan|package|product|tier|tariff)(name|id)?"),
    Fact.DISCOUNT: re.compile(r".*(discount|rebate|rabatt).*"),
    Fact.TAX: re.compile(r"(vat|gst|mwst\.?|(sales)?tax)(rate|amount)?[\d.,()%]*"),
    Fact.QUANTITY: re.compile(r"quantity|qty\.?"),
}


@dataclass(frozen=True)
class Column:
    heading: str
    path: tuple[str, ...] = ()
    """Where in an entry its cells go."""
    is_key: bool = False
    scope: Scope = Scope.UNSAID
    currencies: tuple[str, ...] = ()
    periods: tuple[str, ...] = ()
    """Both as the heading of a price names them."""
    tells: Fact | None = None
    is_day_first: bool | None = None
    """Where some of its dates can be read only one way."""
    remark: str = ""

    @property
    def is_label(self) -> bool:
        return self.path[:1] == ("labels",) and len(self.path) > 1

    @property
    def reading(self) -> str:
        if self.is_key:
            return "the organization"
        if self.is_label:
            tells = f", and the price's {self.tells}" if self.tells else ""
            return f"the label {self.path[1]}{tells}{self.remark}"
        if self.path == ("price",):
            return ", ".join([self.scope, *(f"in {mark}" for mark in self.currencies), *self.periods])
        order = {True: ", with the day first", False: ", with the month first", None: ""}[self.is_day_first]
        return ".".join(self.path) + order


def squeezed(heading: str) -> str:
    return re.sub(r"[\s_-]", "", heading.lower())


def as_state(cell: str) -> str:
    return "_".join(cell.lower().replace("-", " ").split()).replace("cancell", "cancel")


def read_columns(
    header: Sequence[str], cells: Sequence[Sequence[str]], tenants: Collection[str], currencies: Collection[str]
) -> list[Column]:
    """`cells` has those of each column that are not empty. `currencies` are the catalogue's."""
    key, marks = _key_of(header, cells, tenants), CURRENCY_MARKS | set(currencies)
    columns = [
        Column(heading, is_key=True) if position == key else _column(heading, cells[position], marks)
        for position, heading in enumerate(header)
    ]
    prices = [column for column in columns if column.path == ("price",)]
    best = min(map(_rank, prices), default=0)
    chosen = [column for column in prices if _rank(column) == best]
    if len({squeezed(column.heading) for column in chosen}) > 1:
        remark, chosen = ", as several columns may be the price. Head the right one `Price`", []
    else:
        remark = ", as another column is the price"
    return [
        _label(column.heading, remark) if column in prices and column not in chosen else column for column in columns
    ]


def _key_of(header: Sequence[str], cells: Sequence[Sequence[str]], tenants: Collection[str]) -> int:
    """The column that names the most tenants. One with another heading counts only if no likely one names any."""

    def merit(position: int) -> tuple[bool, int, int]:
        heading, found = (
            squeezed(header[position]),
            sum(name in tenants for name in set(map(str.lower, cells[position]))),
        )
        return heading in ORGANIZATION and found > 0, found, -(*ORGANIZATION, heading).index(heading)

    return max(range(len(header)), key=merit)


def _rank(price: Column) -> int:
    if price.scope is Scope.PLAN:
        return 0
    return 1 if squeezed(price.heading) == "price" else 2 if "price" in price.heading.lower() else 3


def _column(heading: str, cells: Sequence[str], marks: Collection[str]) -> Column:
    column = Column(heading, _path_of(heading))
    if squeezed(heading) == "state" and not _has_subscription_states(cells):
        return _label(heading, ", as it has no state of a subscription")
    if column.path in _DATES:
        return replace(column, is_day_first=_is_day_first(cells))
    if not column.is_label:
        return column
    if 2 * sum(cell.upper() in marks or cell in CURRENCY_CODES for cell in cells) > len(cells):
        return replace(column, tells=Fact.CURRENCY)
    for fact, pattern in _FACTS.items():
        if pattern.fullmatch(squeezed(column.path[1])):
            return replace(column, tells=fact)
    if heading.lower().startswith(("labels.", "label.")) or (cells and not any(map(is_amount, cells))):
        return column
    return _as_price(heading, marks) or column


def _has_subscription_states(cells: Sequence[str]) -> bool:
    """Tells a subscription's `State` from an address's, in which an export may write `None` for an empty value."""
    states = {as_state(cell) for cell in cells}
    return states == {State.NONE} or not states.isdisjoint(set(State) - {State.NONE})


def _as_price(heading: str, marks: Collection[str]) -> Column | None:
    """A heading with a word that is not known here, such as `List price` or `Setup fee`, is not what a plan costs."""
    words = re.findall(r"[^\s()\[\],/_:-]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", heading).lower())
    if not _MONEY.intersection(words):
        return None
    currencies = tuple(word.upper() for word in words if word.upper() in marks)
    periods = tuple(word for word in words if word in _PERIODS or is_monthly(word))
    if {word for word in words if word.upper() not in currencies} - _MONEY - _OWN - _NEUTRAL - set(periods):
        return _label(heading, ". If it is what the plan costs a month, head it `Price`")
    scope = Scope.PLAN if _OWN.intersection(words) else Scope.TOTAL if _TOTAL.intersection(words) else Scope.UNSAID
    return Column(heading, ("price",), scope=scope, currencies=currencies, periods=periods)


def _is_day_first(cells: Sequence[str]) -> bool | None:
    dates = [(int(found[1]), int(found[2])) for found in map(DAY_AND_MONTH.match, cells) if found]
    orders = {first > _MONTHS for first, second in dates if max(first, second) > _MONTHS}
    return orders.pop() if len(orders) == 1 else None


def _label(heading: str, remark: str) -> Column:
    return Column(heading, ("labels", " ".join(heading.lower().split())), remark=remark)


def _path_of(heading: str) -> tuple[str, ...]:
    """A column that is no field is a label."""
    text = " ".join(heading.lower().split())
    first, _, rest = text.partition(".")
    if text in _LIMITS or (rest and text in PLAN_FIELDS):
        return _path_of(f"overrides.{text}")
    if (field := _FIELDS.get(squeezed(first))) is None or (rest and field not in STRUCTURED):
        return ("labels", text) if text else ()
    if field == "overrides" and rest in _LIMITS:
        return (field, *_LIMITS[rest].split("."))
    if field == "next" and rest:
        return (field, *(("at",) if rest == "at" else _path_of(rest)))
    return (field, *rest.split(".", 1 if field == "projects" else 0)) if rest else (field,)
