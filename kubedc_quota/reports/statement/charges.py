"""A month's lines and totals, from histories alone. So no later catalogue can change them."""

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
    start: datetime
    end: datetime
    entry: Entry
    """The one in force or, where the time is unknown, the nearest."""
    customer: int
    unknown: LineKind | None = None


class _Item(NamedTuple):
    """One thing that is charged at one price. While it stays the same, its stretch goes on."""

    kind: LineKind
    plan: str | None = None
    addons: str | None = None
    price: Money | None = None
    free_state: State | None = None
    billed_by: str = ""


def statement_of(
    month: Month, histories: Iterable[tuple[str, Sequence[Entry]]], now: datetime, *, everyone: bool = False
) -> Statement:
    """Without `everyone`, it leaves out those who had no subscription in that month, or had left."""
    end = min(month.end, now.replace(microsecond=0))
    bills = (bill for name, entries in histories for bill in bills_of(name, entries, month, end))
    return Statement(month, end, [bill for bill in bills if everyone or not bill.is_idle])


def bills_of(name: str, entries: Sequence[Entry], month: Month, end: datetime) -> list[Bill]:
    """They cover the month until `end` between them."""
    if not (spans := _spans([entry for entry in entries if not entry.adjustment], month.start, end)):
        return []
    gaps = list(dict.fromkeys(entry.gap for entry in entries if entry.gap and entry.at > month.start))
    unrecorded_since = min((entry.at for entry in entries if entry.is_pending and entry.at < end), default=None)
    bills, bill_of = list[tuple[int, Bill]](), dict[datetime, Bill]()
    for span in spans:
        own = (bill for customer, bill in reversed(bills) if customer == span.customer)
        if (bill := next((bill for bill in own if _agree(bill.labels, span.entry.labels)), None)) is None:
            bill = Bill(name, {}, [], gaps, unrecorded_since)
            bills.append((span.customer, bill))
        bill.labels |= span.entry.labels
        bill_of[span.start] = bill
    for line in sorted(_lines(spans, month), key=lambda line: (line.start, line.kind is LineKind.ADDON)):
        bill_of[line.start].lines.append(line)
    for entry in entries:
        if (adjustment := entry.adjustment) and month.start <= adjustment.applies_at < month.end:
            bill = bill_of[max(start for start in bill_of if start <= adjustment.applies_at)]
            amount, text = share_of(adjustment.amount, Fraction(1)), f"Adjustment: {entry.author.why}"
            bill.lines.append(StatementLine(entry.at, entry.at, LineKind.ADJUSTMENT, text, bill.labels, amount=amount))
    return [bill for _, bill in bills]


def _agree(one: Mapping[str, str], other: Mapping[str, str]) -> bool:
    """Any label may be the one that names the payer, so two values of it never share a bill."""
    return all(one.get(key, value) == value for key, value in other.items())


def _spans(entries: Sequence[Entry], start: datetime, end: datetime) -> list[_Span]:
    """An entry lasts until any later one begins, so one that a wrong clock dated too late never counts."""
    customers = accumulate(entry.is_new_customer for entry in entries)
    spans, is_lost = [], False
    for entry, customer in reversed(list(zip(entries, customers, strict=True))):
        if start < end and entry.at < end:
            spans.append(_Span(max(entry.at, start), end, entry, customer, LineKind.UNRECORDED if is_lost else None))
            end = entry.at
        is_lost = bool(entry.gap)
    if entries and start < end:
        is_start = entries[0].changes.get(STATE, (None,))[0] == State.NONE and not is_lost
        nearest = spans[-1] if spans else _Span(start, end, entries[0], 0)
        spans.append(
            nearest._replace(start=start, end=end, unknown=LineKind.BEFORE_START if is_start else LineKind.UNRECORDED)
        )
    return spans[::-1]


def _items(span: _Span) -> Iterator[tuple[_Item, str]]:
    """Each with its description."""
    if span.unknown:
        yield _Item(span.unknown), "before it subscribed" if span.unknown is LineKind.BEFORE_START else "no history"
        return
    entry, billing = span.entry, span.entry.billing
    plan, addons, price = entry.subscription.get(PLAN), entry.subscription.get(ADDONS), entry.price
    free_state, plan_name = None if entry.state.is_billed else entry.state, billing.plan_name or plan or ""
    if billing.provider or free_state or not (price and billing.addons):
        shown = ", ".join(f"{part.quantity} x {part.name}" for part in billing.addons) or addons
        item = _Item(LineKind.PLAN, plan, addons, None if billing.provider else price, free_state, billing.provider)
        yield item, " + ".join(filter(None, [plan_name, shown]))
        return
    alone = Money(price.amount - sum(part.price for part in billing.addons), price.currency)
    yield _Item(LineKind.PLAN, plan, None, alone), plan_name
    for part in billing.addons:
        item = _Item(
            LineKind.ADDON, None, describe_addons({part.addon: part.quantity}), Money(part.price, price.currency)
        )
        yield item, f"{part.quantity} x {part.name}"


def _lines(spans: Sequence[_Span], month: Month) -> Iterator[StatementLine]:
    stretches, running = list[tuple[_Item, list[tuple[_Span, str]]]](), dict[object, list[tuple[_Span, str]]]()
    for span in spans:
        earlier, running = running, {}
        for item, description in _items(span):
            if (stretch := earlier.get((item, span.customer))) is None:
                stretch = []
                stretches.append((item, stretch))
            stretch.append((span, description))
            running[item, span.customer] = stretch
    for item, stretch in stretches:
        yield from _by_labels(item, stretch, month)


def _by_labels(item: _Item, stretch: Sequence[tuple[_Span, str]], month: Month) -> Iterator[StatementLine]:
    """The stretch is rounded as a whole, so a new label never changes a total."""
    began, seconds = stretch[0][0].start, int((month.end - month.start).total_seconds())

    def charged(price: Money, until: datetime) -> Amount:
        return share_of(price, Fraction(int((until - began).total_seconds()), seconds))

    for labels, alike in groupby(stretch, key=lambda part: part[0].entry.labels):
        spans, descriptions = zip(*alike, strict=True)
        start, end, amount = spans[0].start, spans[-1].end, None
        if item.price and not item.free_state:
            amount = Amount(charged(item.price, end).value - charged(item.price, start).value, item.price.currency)
        states = tuple(dict.fromkeys(span.entry.state for span in spans if not span.unknown))
        terms = item.plan, item.addons, states, item.price, amount, item.billed_by
        yield StatementLine(start, end, item.kind, descriptions[-1], labels, *terms)
