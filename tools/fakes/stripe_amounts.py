"""What Stripe invoices, by its pages on prorations, discounts, invoices, the customer's balance and currencies.

A change credits the unused time on each old item and charges the remaining time on each new one, to the second. Each
of those is a line of its own, rounded by itself. A proration is net of discounts and is not discounted again. Any other
line has its gross amount, with its discounts beside it. It shares no code with the product.
"""

from collections.abc import Iterator, Sequence
from decimal import ROUND_HALF_UP, Decimal
from typing import Any

Fields = dict[str, Any]

LEAST_CHARGE = 50
"""A smaller amount is not charged, and goes to the customer's balance."""


def full_lines(items: Sequence[Fields], currency: str, start: int, end: int) -> list[Fields]:
    return [_line(item, _cost(item, currency), start, end, proration=False) for item in items]


def pending_line(item: Fields) -> Fields:
    """The line of an invoice item that waits for the customer's next invoice."""
    parent = {"type": "invoice_item_details", "invoice_item_details": {"invoice_item": item["id"], "proration": False}}
    period = {"start": item["created"], "end": item["created"]}
    line = {"object": "line_item", "amount": item["amount"], "period": period, "parent": parent}
    return line | {"discountable": item["amount"] > 0, "discounts": []}


def proration_lines(subscription: Fields, new: Sequence[Fields], at: int) -> Iterator[Fields]:
    def terms(item: Fields) -> tuple[str, str, int]:
        return item["id"], item["price"]["id"], item["quantity"]

    old = subscription["items"]["data"]
    start, end = old[0]["current_period_start"], old[0]["current_period_end"]
    for sign, items, others in ((-1, old, new), (1, new, old)):
        for item in (item for item in items if terms(item) not in map(terms, others)):
            cost = _cost(item, subscription["currency"])
            cost -= sum(_discounts(cost, [*item["discounts"], *subscription["discounts"]]))
            yield _line(item, sign * _rounded(Decimal(cost * (end - at)) / (end - start)), at, end, proration=True)


def totals(lines: Sequence[Fields], subscription: Fields, balance: int) -> Fields:
    """A balance below 0 is a credit. The subtotal has the items' own discounts in it, and not the subscription's."""
    subtotal, total, priced = 0, 0, []
    for line in lines:
        own = line["discounts"] if line["discountable"] else []
        discounts = _discounts(line["amount"], [*own, *subscription["discounts"]]) if line["discountable"] else []
        net = line["amount"] - sum(discounts)
        taxes = [_rounded(net * Decimal(str(rate["percentage"])) / 100) for rate in subscription["default_tax_rates"]]
        subtotal += line["amount"] - sum(discounts[: len(own)])
        total += net + sum(taxes)
        amounts = {"discount_amounts": [{"amount": amount} for amount in discounts]}
        priced.append(line | amounts | {"taxes": [{"amount": tax, "tax_behavior": "exclusive"} for tax in taxes]})
    due = total + balance if total + balance >= LEAST_CHARGE else 0
    return {
        "currency": subscription["currency"],
        "lines": priced,
        "subtotal": subtotal,
        "total": total,
        "amount_due": due,
        "starting_balance": balance,
        "ending_balance": total + balance - due,
    }


def _cost(item: Fields, currency: str) -> int:
    price = item["price"]
    terms = price if price["currency"] == currency else price["currency_options"][currency]
    return int(terms["unit_amount"] * item["quantity"])


def _discounts(amount: int, coupons: Sequence[Fields]) -> list[int]:
    """Each coupon takes its percentage of what the coupons before it have left."""
    found: list[int] = []
    for coupon in coupons:
        found.append(_rounded(Decimal((amount - sum(found)) * coupon["percent_off"]) / 100))
    return found


def _rounded(amount: Decimal) -> int:
    return int(amount.quantize(Decimal(1), ROUND_HALF_UP))


def _line(item: Fields, amount: int, start: int, end: int, *, proration: bool) -> Fields:
    details = {"subscription_item": item["id"], "proration": proration}
    parent = {"type": "subscription_item_details", "subscription_item_details": details}
    line = {"object": "line_item", "amount": amount, "period": {"start": start, "end": end}, "parent": parent}
    return line | {"discountable": not proration, "discounts": item["discounts"]}
