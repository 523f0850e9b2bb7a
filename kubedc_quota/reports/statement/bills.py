"""What a statement is made of: a bill for each customer, and its lines."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from datetime import datetime
from enum import StrEnum
from typing import Any

from kubedc_quota.quota.entitlement import Money
from kubedc_quota.quota.fields import format_time
from kubedc_quota.quota.organization import State
from kubedc_quota.reports.statement.amounts import Amount, totals_of
from kubedc_quota.reports.statement.months import Month
from kubedc_quota.reports.wording import UNKNOWN


class LineKind(StrEnum):
    PLAN = "plan"
    ADDON = "addon"
    ADJUSTMENT = "adjustment"
    BEFORE_START = "beforeStart"
    """The time before a new subscriber's first entry, which found the organization with no quota."""
    UNRECORDED = "unrecorded"
    """The time before any other first entry, or across a gap."""


@dataclass(frozen=True, slots=True)
class StatementLine:
    start: datetime
    end: datetime
    kind: LineKind
    description: str
    labels: Mapping[str, str]
    plan: str | None = None
    addons: str | None = None
    states: tuple[State, ...] = ()
    price: Money | None = None
    amount: Amount | None = None
    billed_by: str = ""
    """The payment provider that bills this line. Its price and amount are then not known to us."""

    @property
    def seconds(self) -> int:
        return int((self.end - self.start).total_seconds())

    @property
    def state(self) -> str:
        return "" if self.kind is LineKind.ADJUSTMENT else ", ".join(self.states) or UNKNOWN

    @property
    def is_free(self) -> bool:
        return bool(self.states) and not self.states[0].is_billed

    @property
    def is_known(self) -> bool:
        """Whether we know what we charge for this line."""
        return bool(self.amount or self.is_free or self.billed_by)

    def as_json(self) -> dict[str, Any]:
        money = self.price or self.amount
        amount = None
        if self.amount:
            amount = self.amount.figure
        elif self.is_free and not self.billed_by:
            amount = "0"
        return {
            "from": format_time(self.start),
            "to": format_time(self.end),
            "seconds": self.seconds,
            "plan": self.plan,
            "addons": self.addons,
            "state": self.state or None,
            "monthlyPrice": self.price.figure if self.price else None,
            "currency": money.currency if money else None,
            "amount": amount,
            "kind": self.kind.value,
            "description": self.description,
            "billedBy": self.billed_by or None,
            "labels": dict(self.labels),
        }


@dataclass
class Bill:
    """One customer's month.

    An organization has several bills if its name passed to another customer, or a label got another value.
    """

    organization: str
    labels: dict[str, str]
    """The labels of all its lines, which never contradict each other."""
    lines: list[StatementLine] = field(default_factory=list)
    gaps: Sequence[str] = ()
    """Why the history may lack something of this month. A later gap counts too, as it may hide an adjustment."""
    unrecorded_since: datetime | None = None
    """When a dated change fell due that no run has recorded."""

    @property
    def totals(self) -> list[Amount]:
        return totals_of(line.amount for line in self.lines)

    @property
    def is_idle(self) -> bool:
        """Whether the customer had no subscription in this month, or had left, and owes nothing."""
        subscribed = (set(line.states) - {State.NONE, State.CANCELED} or line.amount for line in self.lines)
        return not (self.gaps or any(subscribed))

    @property
    def is_recorded(self) -> bool:
        """Whether the history covers all of this bill's time."""
        has_hole = any(line.kind is LineKind.UNRECORDED for line in self.lines)
        return not (has_hole or self.gaps or self.unrecorded_since)

    @property
    def has_unknown_amounts(self) -> bool:
        return not all(line.is_known or line.kind is LineKind.BEFORE_START for line in self.lines)

    @property
    def is_complete(self) -> bool:
        return self.is_recorded and not self.has_unknown_amounts

    @property
    def billed_by(self) -> str:
        return ", ".join(dict.fromkeys(line.billed_by for line in self.lines if line.billed_by))

    @property
    def currencies(self) -> list[str]:
        """The currencies of the bill's totals or, if nothing is charged, of its prices."""
        priced = {line.price.currency for line in self.lines if line.price}
        return [total.currency for total in self.totals] or sorted(priced)

    def as_json(self) -> dict[str, Any]:
        named = {"organization": self.organization, "labels": self.labels, "complete": self.is_complete}
        return {**named, "lines": [line.as_json() for line in self.lines], "totals": by_currency(self.totals)}


@dataclass(frozen=True)
class Statement:
    month: Month
    end: datetime
    """The end of the month, or the present time while the month is running."""
    bills: Sequence[Bill]

    @property
    def is_final(self) -> bool:
        """Whether the month is over."""
        return self.end == self.month.end

    @property
    def is_complete(self) -> bool:
        """A complete month changes only by an adjustment."""
        return self.is_final and bool(self.bills) and all(bill.is_recorded for bill in self.bills)

    @property
    def totals(self) -> list[Amount]:
        return totals_of(total for bill in self.bills for total in bill.totals)

    def heading_json(self) -> dict[str, Any]:
        span = {"month": str(self.month), "from": format_time(self.month.start), "to": format_time(self.end)}
        return {**span, "final": self.is_final, "complete": self.is_complete}

    def as_json(self) -> dict[str, Any]:
        bills = [bill.as_json() for bill in self.bills]
        return {**self.heading_json(), "organizations": bills, "totals": by_currency(self.totals)}


def by_currency(totals: Iterable[Amount]) -> dict[str, str]:
    return {total.currency: total.figure for total in totals}
