"""Checks the input of `quotactl adjust`, and finds the bill that a credit or a charge belongs to."""

import re
from collections.abc import Sequence
from decimal import Decimal
from typing import NamedTuple

from kubedc_quota.errors import InvalidInputError, Problem, quote
from kubedc_quota.history.authors import MAX_TEXT
from kubedc_quota.history.entries import Adjustment, Entry
from kubedc_quota.quota.entitlement import Money
from kubedc_quota.quota.fields import parse_price
from kubedc_quota.reports.statement.amounts import decimals_of
from kubedc_quota.reports.statement.bills import Bill, LineKind
from kubedc_quota.reports.statement.formats import labels_text

_AMOUNT = re.compile(r"([-+\u2212]?)\s*([\d.][\d.,'_\s]*?)\s*([A-Za-z]{3})?", re.ASCII)


class WrittenAmount(NamedTuple):
    value: Decimal
    currency: str | None


def parse_amount(text: str) -> WrittenAmount:
    match = _AMOUNT.fullmatch(" ".join(text.split()))
    if not match:
        raise ValueError(f'{quote(text)} is not an amount. Write a credit like -12.50, and a charge like "12.50 EUR".')
    sign, number, currency = match.groups()
    value = parse_price(number)
    if not value:
        raise ValueError("is 0, which changes nothing. Write a credit like -12.50, and a charge like 12.50.")
    return WrittenAmount(value if sign in ("", "+") else -value, currency and currency.upper())


def parse_reason(text: str) -> str:
    reason = " ".join(text.encode(errors="replace").decode().split())
    if not reason:
        raise ValueError("is empty. Give a reason, which the customer's statement will show.")
    if len(reason) > MAX_TEXT:
        raise ValueError(f"has {len(reason):,} characters. Shorten it to {MAX_TEXT}.")
    return reason


def chosen_bill(bills: Sequence[Bill], number: int | None) -> Bill:
    """`number` is the value of `--customer`. It counts from 1, in the order of the fleet's statement."""
    bills = [bill for bill in bills if not bill.is_idle] or bills
    if number is None and len(bills) == 1:
        return bills[0]
    if number is not None and 1 <= number <= len(bills):
        return bills[number - 1]
    choices = "; ".join(
        f"{position} from {bill.lines[0].start:%Y-%m-%d %H:%M} {labels_text(bill.labels)}".rstrip()
        for position, bill in enumerate(bills, 1)
    )
    raise _invalid("--customer", f"must say whose bill of {bills[0].organization} is meant: {choices}.")


def adjustment_for(bill: Bill, entries: Sequence[Entry], amount: WrittenAmount) -> Adjustment:
    charged = (line for line in bill.lines if line.kind is not LineKind.BEFORE_START)
    if bill.billed_by and all(line.billed_by for line in charged):
        raise _invalid("ORG", f"{bill.billed_by} bills {bill.organization} for that month. Correct the invoice there.")
    known = bill.currencies or sorted({entry.price.currency for entry in entries if entry.price})
    if amount.currency is None and len(known) != 1:
        example = f"{amount.value:f} {known[0] if known else 'EUR'}"
        raise _invalid(
            "--amount",
            f'needs a currency, as the bill has {"several" if known else "none"}. Write it like "{example}".',
        )
    currency = amount.currency or known[0]
    if bill.currencies and currency not in known:
        raise _invalid("--amount", f"is in {currency}, and that bill is in {' and '.join(known)}. Use its currency.")
    decimals = decimals_of(currency)
    # Extra zeros are refused too, because 1.200 may be meant as twelve hundred.
    if -int(amount.value.as_tuple().exponent) > decimals:
        raise _invalid("--amount", f"has too many decimal places. {currency} has {decimals}.")
    return Adjustment(bill.lines[0].start, Money(round(amount.value, decimals), currency))


def _invalid(place: str, message: str) -> InvalidInputError:
    return InvalidInputError([Problem(place, 0, "", message)])
