"""Works out a month's lines from the histories alone, so that no later catalogue can change them."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from datetime import datetime
from fractions import Fraction
from itertools import accumulate, groupby
from typing import NamedTuple

from kubedc_quota.history.entries import ADDONS, PLAN, STATE, Entry, describe_addons
from kubedc_quota.quota.entitlement import Money
from kubedc_quota.quota.organization import State
from kubedc_quota.reports.statement.amounts import Amount, share_of
from kubedc_quota.reports.statement.bills import Bill, LineKind, Statement, StatementLine
from kubedc_quota.reports.statement.months import Month

__all__ = ["Month", "bills_of", "statement_of"]


class _Span(NamedTuple):
    """A part of the month in which one entry is in force."""

    start: datetime
    end: datetime
    entry: Entry
    """The entry in force or, where the time is unknown, the nearest entry."""
    customer: int
    """Counts the customers who had this name before."""
    unknown: LineKind | None = None
    """The kind of line to show, if the history does not cover this time."""


class _Item(NamedTuple):
    """A plan or an add-on at one price. It makes one line for as long as it and the labels stay the same."""

    kind: LineKind
    plan: str | None = None
    addons: str | None = None
    price: Money | None = None
    free_state: State | None = None
    billed_by: str = ""


_Stretch = list[tuple[_Span, str]]
"""Consecutive spans in which one customer has the same item, each with the item's description."""


def statement_of(
    month: Month, histories: Iterable[tuple[str, Sequence[Entry]]], now: datetime, *, everyone: bool = False
) -> Statement:
    """Without `everyone`, customers who had no subscription in the month, or had left, are left out."""
    end = min(month.end, now.replace(microsecond=0))
    bills = (bill for name, entries in histories for bill in bills_of(name, entries, month, end))
    return Statement(month, end, [bill for bill in bills if everyone or not bill.is_idle])


def bills_of(name: str, entries: Sequence[Entry], month: Month, end: datetime) -> list[Bill]:
    """One organization's bills. Together they cover the month until `end`."""
    spans = _spans([entry for entry in entries if not entry.adjustment], month.start, end)
    if not spans:
        return []
    gaps = list(dict.fromkeys(entry.gap for entry in entries if entry.gap and entry.at > month.start))
    unrecorded_since = min((entry.at for entry in entries if entry.is_pending and entry.at < end), default=None)
    bills: list[tuple[int, Bill]] = []
    bill_from: dict[datetime, Bill] = {}
    for span in spans:
        customers_bills = (bill for customer, bill in reversed(bills) if customer == span.customer)
        bill = next((bill for bill in customers_bills if _agree(bill.labels, span.entry.labels)), None)
        if bill is None:
            bill = Bill(name, {}, [], gaps, unrecorded_since)
            bills.append((span.customer, bill))
        bill.labels |= span.entry.labels
        bill_from[span.start] = bill
    for line in sorted(_lines(spans, month), key=lambda line: (line.start, line.kind is LineKind.ADDON)):
        bill_from[line.start].lines.append(line)
    for entry in entries:
        adjustment = entry.adjustment
        if adjustment and month.start <= adjustment.applies_at < month.end:
            bill = bill_from[max(start for start in bill_from if start <= adjustment.applies_at)]
            amount = share_of(adjustment.amount, Fraction(1))
            text = f"Adjustment: {entry.author.why}"
            bill.lines.append(StatementLine(entry.at, entry.at, LineKind.ADJUSTMENT, text, bill.labels, amount=amount))
    return [bill for _, bill in bills]


def _agree(one: Mapping[str, str], other: Mapping[str, str]) -> bool:
    """Any label may be the one that names the payer, so two values of a label never share a bill."""
    return all(one.get(key, value) == value for key, value in other.items())


def _spans(entries: Sequence[Entry], start: datetime, end: datetime) -> list[_Span]:
    """Divides the time from `start` to `end` among the entries, working backwards.

    An entry lasts until any entry that was added later begins. So an entry that a wrong clock dated too late never
    counts.
    """
    customers = accumulate(entry.is_new_customer for entry in entries)
    spans = []
    is_before_gap = False
    for entry, customer in reversed(list(zip(entries, customers, strict=True))):
        if start < end and entry.at < end:
            spans.append(
                _Span(max(entry.at, start), end, entry, customer, LineKind.UNRECORDED if is_before_gap else None)
            )
            end = entry.at
        is_before_gap = bool(entry.gap)
    if entries and start < end:
        is_start = entries[0].changes.get(STATE, (None,))[0] == State.NONE and not is_before_gap
        nearest = spans[-1] if spans else _Span(start, end, entries[0], 0)
        spans.append(
            nearest._replace(start=start, end=end, unknown=LineKind.BEFORE_START if is_start else LineKind.UNRECORDED)
        )
    return spans[::-1]


def _items(span: _Span) -> Iterator[tuple[_Item, str]]:
    """What the customer has during a span, each item with its description."""
    if span.unknown:
        yield _Item(span.unknown), "before it subscribed" if span.unknown is LineKind.BEFORE_START else "no history"
        return
    entry = span.entry
    billing = entry.billing
    price = entry.price
    plan = entry.subscription.get(PLAN)
    addons = entry.subscription.get(ADDONS)
    plan_name = billing.plan_name or plan or ""
    free_state = None if entry.state.is_billed else entry.state
    if billing.provider or free_state or not (price and billing.addons):
        shown = ", ".join(f"{part.quantity} x {part.name}" for part in billing.addons) or addons
        item = _Item(LineKind.PLAN, plan, addons, None if billing.provider else price, free_state, billing.provider)
        yield item, " + ".join(filter(None, [plan_name, shown]))
        return
    plan_price = Money(price.amount - sum(part.price for part in billing.addons), price.currency)
    yield _Item(LineKind.PLAN, plan, None, plan_price), plan_name
    for part in billing.addons:
        item = _Item(
            LineKind.ADDON, None, describe_addons({part.addon: part.quantity}), Money(part.price, price.currency)
        )
        yield item, f"{part.quantity} x {part.name}"


def _lines(spans: Sequence[_Span], month: Month) -> Iterator[StatementLine]:
    stretches: list[tuple[_Item, _Stretch]] = []
    running: dict[tuple[_Item, int], _Stretch] = {}
    for span in spans:
        earlier = running
        running = {}
        for item, description in _items(span):
            stretch = earlier.get((item, span.customer))
            if stretch is None:
                stretch = []
                stretches.append((item, stretch))
            stretch.append((span, description))
            running[item, span.customer] = stretch
    for item, stretch in stretches:
        yield from _by_labels(item, stretch, month)


def _by_labels(item: _Item, stretch: _Stretch, month: Month) -> Iterator[StatementLine]:
    """Splits a stretch into lines where the labels change. It is rounded as a whole, so a label changes no total."""
    began = stretch[0][0].start
    month_seconds = int((month.end - month.start).total_seconds())

    def charged(price: Money, until: datetime) -> Amount:
        return share_of(price, Fraction(int((until - began).total_seconds()), month_seconds))

    for labels, same_labels in groupby(stretch, key=lambda part: part[0].entry.labels):
        spans, descriptions = zip(*same_labels, strict=True)
        start, end = spans[0].start, spans[-1].end
        amount = None
        if item.price and not item.free_state:
            amount = Amount(charged(item.price, end).value - charged(item.price, start).value, item.price.currency)
        states = tuple(dict.fromkeys(span.entry.state for span in spans if not span.unknown))
        yield StatementLine(
            start,
            end,
            item.kind,
            descriptions[-1],
            labels,
            plan=item.plan,
            addons=item.addons,
            states=states,
            price=item.price,
            amount=amount,
            billed_by=item.billed_by,
        )
