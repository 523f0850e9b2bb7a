"""The `Provider` for Stripe, through its SDK."""

import json
import logging
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from datetime import datetime
from functools import partial
from typing import Any

import stripe

from kubedc_quota.errors import InvalidInputError
from kubedc_quota.quota.catalogue import Catalogue
from kubedc_quota.quota.entitlement import Money
from kubedc_quota.quota.kinds import dig
from kubedc_quota.server.environment import StripeAccount
from kubedc_quota.server.errors import ApiError, ErrorCode
from kubedc_quota.server.payments.provider import (
    Cart,
    Checkout,
    CustomerDeletedError,
    Dispute,
    ProviderSubscription,
    Quote,
    Wish,
)
from kubedc_quota.server.payments.stripe_api import LONG_BACKOFF, Fields, StripeApi, asking, fetched, listed
from kubedc_quota.server.payments.stripe_changes import (
    StripeChange,
    drop_pending_change,
    preview_invoice,
    quote_of,
    undoing_cancellation,
)
from kubedc_quota.server.payments.stripe_prices import Article, Prices, monthly_amount
from kubedc_quota.server.payments.stripe_subscriptions import SubscriptionReader, pay_url, subscription_named

log = logging.getLogger(__name__)

SIGNATURE_SECONDS = 300
CHECKOUT_SECONDS = 32 * 60
"""Usage is checked when a checkout opens, so a checkout should expire soon. Stripe's minimum is 30 minutes."""

PRICES_SECONDS = 120
"""How long the prices on sale are remembered, and also a failure to read them."""

DISPUTE_DAYS = 180
SETTLED = "kubedc_settled"
"""The key that an operator adds to a dispute's metadata after dealing with the dispute."""

_IGNORED_EVENTS = ("invoice.created", "invoice.upcoming")
"""Stripe delays an invoice while `invoice.created` fails, so these are acknowledged even during an outage."""
_TAX = {
    "automatic_tax": {"enabled": True},
    "billing_address_collection": "required",
    "tax_id_collection": {"enabled": True},
    "customer_update": {"address": "auto", "name": "auto"},
}


class StripeProvider:
    name = "stripe"

    def __init__(self, account: StripeAccount, return_url: str, catalogue: Callable[[], Catalogue]) -> None:
        self._account, self._return_url, self._catalogue = account, return_url, catalogue
        if problems := list(self._prices().problems()):
            raise InvalidInputError(problems)
        self._api = StripeApi(account)
        self._v1, self._read = self._api.v1, SubscriptionReader(self._api, self._prices)
        self._on_sale: dict[str, Fields | None] = {}
        self._on_sale_until = 0.0

    def sells_addon(self, addon: str) -> bool:
        return self._prices().price_of(Article("addons", addon)) is not None

    def prices_on_sale(self, currency: str) -> dict[tuple[str, str], Money]:
        sold = self._prices().sold
        is_stale = time.monotonic() >= self._on_sale_until
        if wanted := [price_id for price_id in sold if is_stale or price_id not in self._on_sale]:
            self._on_sale_until = time.monotonic() + PRICES_SECONDS
            self._on_sale = dict.fromkeys(wanted) | self._on_sale
            with suppress(ApiError), asking("read a price"):
                for price_id in wanted:
                    retrieve = partial(self._v1.prices.retrieve, price_id, {"expand": ["currency_options"]})
                    self._on_sale[price_id] = fetched(retrieve)
        found = {article: self._on_sale.get(price_id) or {} for price_id, article in sold.items()}
        amounts = {key: monthly_amount(price, currency.lower()) for key, price in found.items() if price.get("active")}
        return {article: money for article, money in amounts.items() if money}

    def create_customer(self, organization: str) -> str:
        with asking("create a customer"):
            return self._v1.customers.create({"name": organization, "metadata": {"organization": organization}}).id

    def organization_of(self, customer: str) -> str:
        with asking("read a customer"):
            found = fetched(lambda: self._v1.customers.retrieve(customer))
        return dig(found, "metadata", "organization") or dig(found, "name") or ""

    def subscription(self, subscription_id: str) -> ProviderSubscription | None:
        with asking("read a subscription"):
            return self._read.one(subscription_id)

    def subscriptions_of(self, customer: str) -> list[ProviderSubscription]:
        with suppress(CustomerDeletedError), asking("list subscriptions"), self._api.about_customer(customer):
            return self._read.of_customer(customer)
        return []

    def all_subscriptions(self) -> list[ProviderSubscription]:
        with asking("list subscriptions"):
            return self._read.all()

    def price_faults(self) -> Iterator[tuple[str, str]]:
        prices = self._prices()
        wanted, found = prices.sold, {}
        with asking("list prices"):
            for price in listed(self._v1.prices.list, {}, LONG_BACKOFF):
                found[price["id"]] = price
                if wanted.keys() <= found.keys():
                    break
            for price_id, article in wanted.items():
                stored = found.get(price_id) or fetched(partial(self._v1.prices.retrieve, price_id), LONG_BACKOFF)
                yield from ((price_id, fault) for fault in prices.differences(article, stored))

    def close_checkouts(self, customer: str, cart: Cart) -> Checkout | None:
        order = (_order(self._line_items(cart)), cart.return_url or self._return_url)
        kept = None
        with asking("open a checkout"), self._api.about_customer(customer):
            for session in list(listed(self._v1.checkout.sessions.list, {"customer": customer, "status": "open"})):
                if dig(session, "metadata", "organization") != cart.organization:
                    continue
                seconds_left = int(session.get("expires_at") or 0) - time.time()
                is_same = (dig(session, "metadata", "price"), session.get("cancel_url")) == order
                if not kept and is_same and 60 < seconds_left <= CHECKOUT_SECONDS:
                    kept = _checkout(session)
                else:
                    self._v1.checkout.sessions.expire(session["id"])
        return kept

    def open_checkout(self, customer: str, cart: Cart) -> Checkout:
        items, organization, return_url = self._line_items(cart), cart.organization, cart.return_url or self._return_url
        session: Any = {
            "mode": "subscription",
            "customer": customer,
            "line_items": items,
            "metadata": {"organization": organization, "price": _order(items)},
            "subscription_data": {"metadata": {"organization": organization}},
            "success_url": f"{return_url}?session_id={{CHECKOUT_SESSION_ID}}",
            "cancel_url": return_url,
            "expires_at": int(time.time()) + CHECKOUT_SECONDS,
            **(_TAX if self._account.automatic_tax else {}),
        }
        with asking("open a checkout"), self._api.about_customer(customer):
            return _checkout(self._v1.checkout.sessions.create(session).to_dict())

    def find_checkout(self, checkout_id: str) -> Checkout | None:
        with asking("read a checkout"):
            session = fetched(lambda: self._v1.checkout.sessions.retrieve(checkout_id))
        return _checkout(session) if session else None

    def portal_url(self, customer: str, return_url: str = "") -> str:
        with asking("open the portal"), self._api.about_customer(customer):
            return self._v1.billing_portal.sessions.create(
                {"customer": customer, "return_url": return_url or self._return_url}
            ).url

    def lost_disputes(self) -> list[Dispute]:
        wanted = {"created": {"gte": int(time.time()) - DISPUTE_DAYS * 86_400}, "expand": ["data.charge"]}
        with asking("list disputes"), suppress(stripe.PermissionError):  # This right is optional.
            return [
                Dispute(dispute["id"], dig(dispute, "charge", "customer") or "")
                for dispute in listed(self._v1.disputes.list, wanted, LONG_BACKOFF)
                if dispute["status"] == "lost" and not dig(dispute, "metadata", SETTLED)
            ]
        return []

    def quote_checkout(self, customer: str, cart: Cart) -> Quote:
        wanted: Any = {"subscription_details": {"items": self._line_items(cart)}}
        wanted |= {"customer": customer} if customer else {}
        with suppress(CustomerDeletedError), asking("work out the price"), self._api.about_customer(customer):
            first = preview_invoice(self._v1, wanted)
            return quote_of(first, first)._replace(tax_to_come=self._account.automatic_tax)
        return self.quote_checkout("", cart)

    def quote(self, subscription: ProviderSubscription, wish: Wish, at: datetime) -> Quote:
        with asking("work out the price"):
            return self._change(subscription, wish).quote(at)

    def change(self, subscription: ProviderSubscription, wish: Wish, at: datetime | None) -> str:
        with asking("change the subscription"):
            pending = self._change(subscription, wish).make(at)
        return (pay_url(pending) or self.portal_url(subscription.customer)) if pending else ""

    def cancel(self, subscription: ProviderSubscription) -> None:
        with asking("cancel a subscription"):
            fields = self._fields(subscription)
            drop_pending_change(self._v1, fields)
            period_end = subscription.period_end.timestamp() if subscription.period_end else 0
            if not subscription.is_paid:
                self._v1.subscriptions.cancel(subscription.id)
            elif not (fields.get("cancel_at_period_end") or 0 < (fields.get("cancel_at") or 0) <= period_end):
                self._release_schedule(fields)
                self._v1.subscriptions.update(subscription.id, {"cancel_at_period_end": True})

    def resume(self, subscription: ProviderSubscription) -> None:
        with asking("resume a subscription"):
            fields = self._fields(subscription)
            self._release_schedule(fields)
            undo: Any = undoing_cancellation(fields)
            self._v1.subscriptions.update(subscription.id, undo)

    def subject_of(self, event: bytes, headers: Mapping[str, str]) -> ProviderSubscription | None:
        signature, secret = headers.get("stripe-signature"), self._account.webhook_secret
        try:
            stripe.WebhookSignature.verify_header(event, signature, secret, SIGNATURE_SECONDS)
        except (stripe.SignatureVerificationError, ValueError, TypeError):
            message = (
                f"Stripe-Signature is missing, wrong or over {SIGNATURE_SECONDS} s old. Check STRIPE_WEBHOOK_SECRET."
            )
            raise ApiError(ErrorCode.BAD_SIGNATURE, message) from None
        try:
            subscription_id = _subscription_in(json.loads(event))
        except (ValueError, RecursionError):
            raise ApiError(ErrorCode.BAD_REQUEST, "The event is not JSON. Send it as Stripe did.") from None
        return self.subscription(subscription_id) if subscription_id and isinstance(subscription_id, str) else None

    def _fields(self, subscription: ProviderSubscription) -> Fields:
        if fields := self._read.fields(subscription.id):
            return fields
        raise ApiError(ErrorCode.PROVIDER_REFUSED, f"Stripe no longer knows {subscription.id}. Ask the operator.")

    def _release_schedule(self, fields: Fields) -> None:
        """Stripe refuses to change how a subscription ends while a schedule manages it."""
        if schedule := fields.get("schedule"):
            self._v1.subscription_schedules.release(schedule)

    def _change(self, subscription: ProviderSubscription, wish: Wish) -> StripeChange:
        return StripeChange(self._api, subscription, self._fields(subscription), wish, self._prices(), self._price_of)

    def _line_items(self, cart: Cart) -> list[Fields]:
        counts = {Article("plans", cart.plan): 1}
        counts |= {Article("addons", addon): count for addon, count in sorted(cart.addons.items())}
        return [{"price": self._price_of(article), "quantity": count} for article, count in counts.items()]

    def _prices(self) -> Prices:
        return Prices(self._catalogue(), self._account.price_variables)

    def _price_of(self, article: Article) -> str:
        """Every article had a price at start-up, but the catalogue may have grown since."""
        if price := self._prices().price_of(article):
            return price
        log.error("%s has no Stripe price of its own. Set %s and restart.", article, article.variable)
        raise ApiError(
            ErrorCode.NOT_ON_SALE, f"{article.id} cannot be bought yet. Ask the operator to give it a price."
        )


def _order(items: list[Fields]) -> str:
    """Identifies a cart in a checkout's metadata, where Stripe allows 500 characters."""
    return ",".join([items[0]["price"], *(f"{item['price']}x{item['quantity']}" for item in items[1:])])[:500]


def _checkout(session: Fields) -> Checkout:
    return Checkout(session["id"], str(session["customer"]), session.get("url") or "", session["status"] == "complete")


def _subscription_in(event: object) -> object:
    """Events repeat and arrive out of order, so only the subscription's id is taken from an event."""
    subject = None if dig(event, "type") in _IGNORED_EVENTS else dig(event, "data", "object")
    is_subscription = str(dig(event, "type")).startswith("customer.subscription.")
    return dig(subject, "id") if is_subscription else subscription_named(subject)
