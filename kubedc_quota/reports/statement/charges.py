"""A month's lines and totals, from histories alone. So no later catalogue can change them."""

import math
import re
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from datetime import UTC, datetime
from decimal import Decimal
from fractions import Fraction
from itertools import groupby
from typing import Any, NamedTuple, Self

from kubedc_quota.errors import quote
from kubedc_quota.history.entries import ADDONS, PLAN, PRICE, Entry
from kubedc_quota.quota.entitlement import Money
from kubedc_quota.quota.fields import format_time
from kubedc_quota.quota.organization import State
from kubedc_quota.reports.wording import UNKNOWN

# ISO 4217's minor units, where they are not 2.
_DECIMALS = {
    **dict.fromkeys("BIF CLP DJF GNF ISK JPY KMF KRW PYG RWF UGX UYI VND VUV XAF XOF XPF".split(), 0),  # noqa: SIM905
    **dict.fromkeys(("BHD", "IQD", "JOD", "KWD", "LYD", "OMR", "TND"), 3),
}


class Month(NamedTuple):
    year: int
    month: int

    @classmethod
    def parse(cls, text: str) -> Self:
        match = re.fullmatch(r"(2\d{3})[-/.](0?[1-9]|1[0-2])", text.strip(), re.ASCII)
        if not match:
            raise ValueError(f"{quote(text)} is not a month. Write it like 2026-03.")
        return cls(int(match[1]), int(match[2]))

    def plus(self, months: int) -> "Month":
        year, month = divmod(self.year * 12 + self.month - 1 + months, 12)
        return Month(year, month + 1)

    @property
    def start(self) -> datetime:
        return datetime(self.year, self.month, 1, tzinfo=UTC)

    @property
    def end(self) -> datetime:
        return self.plus(1).start

    def __str__(self) -> str:
        return f"{self.year}-{self.month:02}"


class Amount(NamedTuple):
    """Unlike a price, it is in whole units of its currency's smallest."""

    value: Decimal
    currency: str

    def __str__(self) -> str:
        return f"{self.value:,f} {self.currency}"


@dataclass(frozen=True, slots=True)
class StatementLine:
    start: datetime
    end: datetime
    plan: str | None = None
    addons: str | None = None
    states: tuple[State, ...] = ()
    """Empty for the time before the first entry."""
    price: Money | None = None
    amount: Amount | None = None

    @property
    def seconds(self) -> int:
        return int((self.end - self.start).total_seconds())

    @property
    def state(self) -> str:
        return ", ".join(self.states) or UNKNOWN

    @property
    def is_known(self) -> bool:
        """Whether its amount is. An amount of None is otherwise nothing to pay."""
        return bool(self.states) and (self.amount is not None or not self.states[0].is_billed)

    def as_json(self) -> dict[str, Any]:
        return {
            "from": format_time(self.start),
            "to": format_time(self.end),
            "seconds": self.seconds,
            "plan": self.plan,
            "addons": self.addons,
            "state": self.state,
            "monthlyPrice": self.price.figure if self.price else None,
            "currency": self.price.currency if self.price else None,
            "amount": f"{self.amount.value:f}" if self.amount else "0" if self.is_known else None,
        }


@dataclass(frozen=True)
class Bill:
    organization: str
    labels: Mapping[str, str]
    lines: Sequence[StatementLine]

    @property
    def totals(self) -> list[Amount]:
        return totals_of(each.amount for each in self.lines)

    @property
    def is_complete(self) -> bool:
        return all(each.is_known for each in self.lines)

    def as_json(self) -> dict[str, Any]:
        named = {"organization": self.organization, "labels": dict(self.labels), "complete": self.is_complete}
        return {**named, "lines": [each.as_json() for each in self.lines], "totals": _as_json(self.totals)}


@dataclass(frozen=True)
class Statement:
    month: Month
    end: datetime
    """Before the month's, while that is running."""
    accounts: Sequence[Bill]

    @property
    def is_final(self) -> bool:
        return self.end == self.month.end

    @property
    def totals(self) -> list[Amount]:
        return totals_of(each for account in self.accounts for each in account.totals)

    def as_json(self) -> dict[str, Any]:
        span = {"month": str(self.month), "from": format_time(self.month.start), "to": format_time(self.end)}
        accounts = [each.as_json() for each in self.accounts]
        return {**span, "final": self.is_final, "organizations": accounts, "totals": _as_json(self.totals)}


def statement_of(
    month: Month, histories: Iterable[tuple[str, Sequence[Entry]]], now: datetime, *, everyone: bool = False
) -> Statement:
    """Without `everyone`, it leaves out those who had no subscription in that month, or had left."""
    end = min(month.end, now.replace(microsecond=0))
    accounts = [_account(name, entries, month, end) for name, entries in histories]
    idle = {State.NONE, State.CANCELED}
    listed = (each for each in accounts if everyone or any(set(line.states) - idle for line in each.lines))
    return Statement(month, end, list(listed))


def totals_of(amounts: Iterable[Amount | None]) -> list[Amount]:
    sums: defaultdict[str, Decimal] = defaultdict(Decimal)
    for each in filter(None, amounts):
        sums[each.currency] += each.value
    return [Amount(value, currency) for currency, value in sorted(sums.items())]


def _account(name: str, entries: Sequence[Entry], month: Month, end: datetime) -> Bill:
    stretches = list(_stretches(entries, month.start, end))[::-1]
    known_from = stretches[0][0] if stretches else end
    lines = [StatementLine(month.start, known_from)] if known_from > month.start else []
    for _, alike in groupby(stretches, key=lambda each: _charged_as(each[2])):
        (start, _, first), *_ = run = list(alike)
        plan, addons, until = first.subscription.get(PLAN), first.subscription.get(ADDONS), run[-1][1]
        states = tuple(dict.fromkeys(entry.state for *_, entry in run))
        share = Fraction(int((until - start).total_seconds()), int((month.end - month.start).total_seconds()))
        amount = _share_of(first.price, share) if first.price and first.state.is_billed else None
        lines.append(StatementLine(start, until, plan, addons, states, first.price, amount))
    return Bill(name, stretches[-1][2].labels if stretches else {}, lines)


def _stretches(entries: Sequence[Entry], start: datetime, end: datetime) -> Iterator[tuple[datetime, datetime, Entry]]:
    """Latest first. An entry holds until any later one does, so one that a wrong clock dated too late never does."""
    for entry in reversed(entries):
        if end <= start:
            return
        if entry.at < end:
            yield max(entry.at, start), end, entry
            end = entry.at


def _charged_as(entry: Entry) -> tuple[object, ...]:
    return *map(entry.subscription.get, (PLAN, ADDONS, PRICE)), entry.state.is_billed or entry.state


def _share_of(price: Money, share: Fraction) -> Amount:
    decimals = _DECIMALS.get(price.currency, 2)
    units = math.floor(Fraction(price.amount) * share * 10**decimals + Fraction(1, 2))
    return Amount(Decimal(f"{units}E-{decimals}"), price.currency)


def _as_json(totals: Iterable[Amount]) -> dict[str, str]:
    return {each.currency: f"{each.value:f}" for each in totals}
