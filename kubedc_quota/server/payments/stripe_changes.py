"""A change to a subscription at Stripe. The preview and the change itself send the same parameters."""

import re
from collections.abc import Callable
from datetime import datetime
from functools import partial
from typing import Any

import stripe

from kubedc_quota.quota.kinds import dig
from kubedc_quota.quota.organization import State
from kubedc_quota.server.payments.provider import ProviderSubscription, Quote, Wish
from kubedc_quota.server.payments.stripe_api import Fields, StripeApi, listed
from kubedc_quota.server.payments.stripe_prices import Article, Prices, money_of, months_of, per_month
from kubedc_quota.server.payments.stripe_subscriptions import RESUMES, earliest, pay_url, time_of


class StripeChange:
    def __init__(
        self,
        api: StripeApi,
        subscription: ProviderSubscription,
        fields: Fields,
        wish: Wish,
        prices: Prices,
        price_of: Callable[[Article], str],
    ) -> None:
        self._v1, self._subscription, self._fields = api.v1, subscription, fields
        self._items = _item_changes(fields, wish, prices, price_of) if not wish.is_met_by(subscription) else []
        self._is_ending, self._resumes = subscription.state is State.CANCELING, not wish.addon

    def quote(self, at: datetime) -> Quote:
        # Stripe cannot preview the next invoice of a subscription that is ending.
        going_on = undoing_cancellation(self._fields) if self._is_ending else {}
        renewal = self._preview(
            {**({"items": self._items} if self._items else {}), "proration_behavior": "none", **going_on}
        )
        parameters = self._parameters(at)
        today = self._preview(parameters | self._undo) if "proration_date" in parameters else None
        # A new interval restarts the period.
        ends = (period_end_of(today) if today else None) or self._subscription.period_end
        keeps_interval = ends == self._subscription.period_end
        months = months_of(self._fields["items"]["data"][0]["price"]) if keeps_interval else 1
        return quote_of(today, renewal, months)._replace(
            next_bill=None if self._subscription.ends_with_this_period and not self._resumes else ends
        )

    def make(self, at: datetime | None) -> Fields | None:
        """Returns the subscription if the change waits for a payment. Stripe applies no change that is not paid."""
        drop_pending_change(self._v1, self._fields)
        change: Any = self._parameters(at)
        try:
            whole: Any = change | self._undo | {"payment_behavior": "error_if_incomplete"}
            self._v1.subscriptions.update(self._subscription.id, whole)
            return None
        except stripe.CardError as error:
            # Stripe cannot leave the removal of an item pending.
            if not _needs_the_customer(error) or any("deleted" in item for item in self._items):
                raise
        change |= {"payment_behavior": "pending_if_incomplete", "expand": ["latest_invoice"]}
        updated: Fields = self._v1.subscriptions.update(self._subscription.id, change).to_dict()
        if not updated.get("pending_update"):
            return None
        if self._is_ending and self._resumes:
            # Stripe cannot leave a resumption pending either, so the invoice's metadata notes it for the recorder.
            metadata = {RESUMES: str(self._fields.get("canceled_at"))}
            self._v1.invoices.update(updated["latest_invoice"]["id"], {"metadata": metadata})
        return updated

    @property
    def _undo(self) -> Fields:
        """The parameters that take a cancellation back as part of the change, so that a declined card undoes both.

        Stripe refuses them while a schedule manages the subscription.
        """
        is_due = self._is_ending and self._resumes and not self._fields.get("schedule")
        return undoing_cancellation(self._fields) if is_due else {}

    def _parameters(self, at: datetime | None) -> Fields:
        if self._subscription.on_credit or not self._items:  # Time that was not paid for earns no credit.
            return {"items": self._items, "proration_behavior": "none"}
        start, end = (earliest(self._fields, f"current_period_{side}") for side in ("start", "end"))
        dated = {"proration_date": min(max(int(at.timestamp()), start), end)} if at else {}
        return {"items": self._items, "proration_behavior": "always_invoice", **dated}

    def _preview(self, details: Fields) -> Fields:
        return preview_invoice(self._v1, {"subscription": self._subscription.id, "subscription_details": details})


def preview_invoice(v1: Any, parameters: Fields) -> Fields:
    """Returns the invoice with all its `lines`. Stripe sends only the first few, and pending items come first."""
    invoice: Fields = v1.invoices.create_preview(parameters).to_dict()
    lines = invoice["lines"]["data"]
    if invoice["lines"].get("has_more"):
        lines = list(listed(partial(v1.invoices.line_items.list, invoice["id"]), {}))
    return invoice | {"lines": lines}


def quote_of(today: Fields | None, renewal: Fields, months: int = 1) -> Quote:
    """The monthly price is a sum of lines, since an invoice's subtotal has pending items and some discounts in it."""
    money = partial(money_of, currency=renewal["currency"])
    billed_today = {_pending_item(line) for line in today["lines"]} - {None} if today else set()
    # Both previews include a pending item, but only today's invoice will charge it.
    other_items = sum(_charged(line) for line in renewal["lines"] if _pending_item(line) in billed_today)
    return Quote(
        today=money(today["total"] if today else 0),
        due=money(today["amount_due"] if today else 0),
        monthly=per_month(money(sum(line["amount"] for line in renewal["lines"] if _recurs(line))), months),
        next_bill=period_end_of(renewal),
        next_total=money(renewal["total"] - other_items),
        balance=money(today["starting_balance"]) if today and today.get("starting_balance") else None,
        other_items=money(other_items) if other_items else None,
    )


def period_end_of(invoice: Fields) -> datetime | None:
    """A one-off item may be for any period, so only the subscription's lines count."""
    own = (line for line in invoice["lines"] if dig(line, "parent", "subscription_item_details"))
    return time_of(max((line["period"]["end"] for line in own), default=0))


def undoing_cancellation(fields: Fields) -> Fields:
    return {"cancel_at_period_end": False} if fields.get("cancel_at_period_end") else {"cancel_at": ""}


def drop_pending_change(v1: Any, fields: Fields) -> None:
    """Voids the pending change's invoice. Otherwise the customer could still pay it, and so undo a later change."""
    if fields.get("pending_update") and pay_url(fields):
        v1.invoices.void_invoice(fields["latest_invoice"]["id"])


def _recurs(line: Fields) -> bool:
    details = dig(line, "parent", "subscription_item_details")
    return bool(details) and not details.get("proration")


def _pending_item(line: Fields) -> str | None:
    details = dig(line, "parent", "invoice_item_details") or dig(line, "parent", "subscription_item_details")
    return None if _recurs(line) else dig(details, "invoice_item")


def _charged(line: Fields) -> int:
    discounts = sum(discount["amount"] for discount in line.get("discount_amounts") or ())
    taxes = sum(tax["amount"] for tax in line.get("taxes") or () if tax["tax_behavior"] == "exclusive")
    return int(line["amount"] - discounts + taxes)


def _item_changes(fields: Fields, wish: Wish, prices: Prices, price_of: Callable[[Article], str]) -> list[Fields]:
    articles = {item["id"]: prices.article_of(item["price"]["id"]) for item in fields["items"]["data"]}
    if not wish.addon:
        # Without the id of the existing item, Stripe would bill both plans.
        item = next(id_ for id_, article in articles.items() if article and article.section == "plans")
        return [{"id": item, "price": price_of(Article("plans", wish.plan)), "quantity": 1}]
    wanted, changes = Article("addons", wish.addon), list[Fields]()
    items = [id_ for id_, article in articles.items() if article == wanted]
    if wish.quantity:
        changes.append({**({"id": items.pop(0)} if items else {"price": price_of(wanted)}), "quantity": wish.quantity})
    return changes + [{"id": item, "deleted": True} for item in items]


def _needs_the_customer(error: stripe.CardError) -> bool:
    """Whether the bank wants a confirmation, as with 3-D Secure. A card that is simply declined is not tried again."""
    said = f"{error.code} {dig(error.json_body, 'error', 'decline_code')} {error.user_message}"
    return bool(re.search(r"authenticat|requires.{1,20}action", said))
