"""Reads subscriptions from Stripe. Their status alone does not say that they are paid, so their invoices count too."""

from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from datetime import UTC, datetime
from decimal import Decimal
from functools import partial

import stripe

from kubedc_quota.quota.entitlement import Money
from kubedc_quota.quota.kinds import dig
from kubedc_quota.quota.organization import State
from kubedc_quota.server.payments.provider import ProviderSubscription
from kubedc_quota.server.payments.stripe_api import BRIEF_BACKOFF, LONG_BACKOFF, Fields, StripeApi, fetched, listed
from kubedc_quota.server.payments.stripe_prices import Prices, money_of, monthly_amount

_STATES = {
    "active": State.ACTIVE,
    "trialing": State.TRIALING,
    "past_due": State.PAST_DUE,
    "canceled": State.SUSPENDED,
    "unpaid": State.SUSPENDED,
    "paused": State.SUSPENDED,
}
_ENDED = ("canceled", "incomplete_expired")
_FIRST = "subscription_create"
_FOR_A_PERIOD = (_FIRST, "subscription_cycle")
"""The `billing_reason` of a period's invoice. An abandoned upgrade's void invoice says nothing about the period."""
_UNPAID = ("open", "void", "uncollectible")
_DAY = 86_400
_AT_ONCE_SECONDS = 60

RESUMES = "kubedc_takes_back"
"""A metadata key on a pending change's invoice. Its value is the time of the cancellation that paying takes back."""


class SubscriptionReader:
    def __init__(self, api: StripeApi, prices: Callable[[], Prices]) -> None:
        self._v1, self._prices = api.v1, prices
        self._in_all_currencies: dict[str, Fields] = {}

    def fields(self, subscription_id: str) -> Fields | None:
        return fetched(lambda: self._v1.subscriptions.retrieve(subscription_id, {"expand": ["latest_invoice"]}))

    def one(self, subscription_id: str) -> ProviderSubscription | None:
        found = self.fields(subscription_id)
        return self._read(found, self._period_invoice(found), self._prices()) if found else None

    def of_customer(self, customer: str) -> list[ProviderSubscription]:
        prices = self._prices()
        found = self._list({"customer": customer})
        return [self._read(fields, self._period_invoice(fields), prices) for fields in found]

    def all(self) -> list[ProviderSubscription]:
        found, prices = self._list({}, LONG_BACKOFF), self._prices()
        unpaid = self._unpaid_in_this_period([fields for fields in found if _hides_period_invoice(fields)])
        return [
            self._read(fields, unpaid.get(fields["id"]) if _hides_period_invoice(fields) else _latest(fields), prices)
            for fields in found
        ]

    def _read(self, fields: Fields, period_invoice: Fields | None, prices: Prices) -> ProviderSubscription:
        """Stripe sends a price's other currencies only on request, so this fetches them if an item needs them."""
        for item in fields["items"]["data"]:
            if fields.get("currency") not in (None, item["price"].get("currency")) and fields["status"] not in _ENDED:
                id_ = item["price"]["id"]
                if id_ not in self._in_all_currencies:
                    with suppress(stripe.PermissionError):
                        found = fetched(partial(self._v1.prices.retrieve, id_, {"expand": ["currency_options"]}))
                        self._in_all_currencies[id_] = found or item["price"]
                item["price"] = self._in_all_currencies.get(id_, item["price"])
        return _read(fields, period_invoice, prices)

    def _list(self, filters: Fields, backoff: tuple[float, ...] = BRIEF_BACKOFF) -> list[Fields]:
        wanted = {**filters, "status": "all", "expand": ["data.latest_invoice"]}
        return list(listed(self._v1.subscriptions.list, wanted, backoff))

    def _period_invoice(self, subscription: Fields) -> Fields | None:
        if not _hides_period_invoice(subscription):
            return _latest(subscription)
        newest_first = listed(self._v1.invoices.list, {"subscription": subscription["id"]})
        return next((invoice for invoice in newest_first if invoice.get("billing_reason") in _FOR_A_PERIOD), None)

    def _unpaid_in_this_period(self, subscriptions: Sequence[Fields]) -> dict[str, Fields | None]:
        """Lists the unpaid invoices of all subscriptions at once. Only a subscription that has one costs a request."""
        since = {fields["id"]: earliest(fields, "current_period_start") - _DAY for fields in subscriptions}
        if not since:
            return {}
        invoices = partial(listed, self._v1.invoices.list, backoff=LONG_BACKOFF)
        doubted = {
            subscription_named(invoice)
            for status in _UNPAID
            for invoice in invoices({"status": status, "created": {"gte": max(min(since.values()), 0)}})
            if invoice.get("billing_reason") in _FOR_A_PERIOD and subscription_named(invoice) in since
            if invoice["created"] >= since[subscription_named(invoice)]
        }
        return {fields["id"]: self._period_invoice(fields) for fields in subscriptions if fields["id"] in doubted}


def subscription_named(subject: object) -> str:
    """The subscription's id is at the top of a checkout, and of an invoice in API versions before 2025-03-31."""
    found = dig(subject, "subscription") or dig(subject, "parent", "subscription_details", "subscription")
    return found if isinstance(found, str) else ""


def pay_url(subscription: Fields) -> str:
    invoice = _latest(subscription) or {}
    return (invoice.get("status") == "open" and invoice.get("hosted_invoice_url")) or ""


def _latest(subscription: Fields) -> Fields | None:
    invoice = subscription.get("latest_invoice")
    return invoice if isinstance(invoice, dict) else None


def _hides_period_invoice(subscription: Fields) -> bool:
    """Whether the latest invoice is for a change, so that the period's invoice has to be looked up."""
    invoice = _latest(subscription)
    return bool(invoice and invoice.get("billing_reason") not in _FOR_A_PERIOD and subscription["status"] == "active")


def earliest(subscription: Fields, field: str) -> int:
    return min(filter(None, (item.get(field) for item in subscription["items"]["data"])), default=0)


def _read(fields: Fields, period_invoice: Fields | None, prices: Prices) -> ProviderSubscription:
    plans, addons, addon_prices, costs = list[tuple[str, Money | None]](), Counter[str](), {}, []
    for item in fields["items"]["data"]:
        unit = monthly_amount(item["price"], fields.get("currency") or "")
        costs.append((unit, item.get("quantity") or 0))
        if (article := prices.article_of(item["price"]["id"])) and article.section == "plans":
            plans.append((article.id, unit))
        elif article:
            addons[article.id] += item.get("quantity") or 0
            addon_prices[article.id] = unit
    plan, plan_price = plans[0] if len(plans) == 1 else (None, None)
    invoice = period_invoice if period_invoice and _decides_state(period_invoice, fields) else {}
    state = _state(fields, invoice)
    latest = _latest(fields) or {}
    is_open, is_pending = bool(pay_url(fields)), bool(fields.get("pending_update"))
    resumes = dig(latest, "metadata", RESUMES) if latest.get("status") == "paid" else None
    return ProviderSubscription(
        id=fields["id"],
        customer=fields["customer"],
        organization=dig(fields, "metadata", "organization") or "",
        state=state,
        ended=fields["status"] in _ENDED,
        plan=plan,
        addons=+addons,
        created=fields["created"],
        period_end=time_of(earliest(fields, "current_period_end")),
        price=_total(costs),
        currency=(fields.get("currency") or "").upper(),
        plan_price=plan_price,
        addon_prices=addon_prices,
        # The last case is a change that was applied before its bank debit cleared.
        owes=fields["status"] in ("past_due", "unpaid")
        or invoice.get("status") in _UNPAID
        or (is_open and not is_pending),
        is_overdue=fields["status"] in ("past_due", "unpaid"),
        cancel_at=time_of(fields.get("cancel_at")),
        unpayable=invoice.get("status") == "void",
        pay_url=pay_url(fields),
        due=money_of(latest["amount_due"], latest["currency"]) if is_open else None,
        pay_by=time_of(latest.get("next_payment_attempt") or latest.get("due_date")) if is_open else None,
        has_pending_change=is_open and is_pending,
        awaits_resuming=state is State.CANCELING and resumes == str(fields.get("canceled_at")),
        on_credit=_on_credit(fields),
        warnings=tuple(_warnings(fields, invoice, prices)),
    )


def time_of(seconds: int | None) -> datetime | None:
    return datetime.fromtimestamp(seconds, UTC) if seconds else None


def _decides_state(invoice: Fields, subscription: Fields) -> bool:
    """Only this period's invoice counts. An invoice from a pause does not: Stripe gives it up as soon as it is made."""
    if subscription.get("pause_collection") or subscription["status"] != "active":
        return False
    times = invoice.get("status_transitions") or {}
    given_up = times.get("voided_at") or times.get("marked_uncollectible_at")
    at_once = given_up and given_up - (times.get("finalized_at") or given_up) <= _AT_ONCE_SECONDS
    is_current = invoice["created"] >= earliest(subscription, "current_period_start") - _DAY
    return bool(is_current and not (at_once and not invoice.get("attempt_count")))


def _state(fields: Fields, invoice: Fields) -> State | None:
    """With a bank debit, a subscription is active before it is paid, and stays so when the debit fails."""
    if invoice.get("status") == "void":
        return State.SUSPENDED
    awaits_first_payment = invoice.get("billing_reason") == _FIRST and invoice.get("status") in ("open", "draft")
    if awaits_first_payment and fields.get("collection_method") != "send_invoice":
        return None
    state = _STATES.get(fields["status"])
    is_canceling = fields.get("cancel_at") or fields.get("cancel_at_period_end")
    return State.CANCELING if state and state.paying and is_canceling else state


def _on_credit(fields: Fields) -> str:
    if fields.get("pause_collection"):
        return "its payments are paused"
    if fields["status"] == "trialing":
        return "it is in a free trial"
    return "it pays by invoice" if fields.get("collection_method") == "send_invoice" else ""


def _warnings(fields: Fields, invoice: Fields, prices: Prices) -> Iterator[str]:
    if behaviour := dig(fields, "pause_collection", "behavior"):
        yield f"has pause_collection: {behaviour}, so it keeps its quota and pays nothing. Resume or cancel it."
    if invoice.get("status") == "uncollectible":
        yield f"keeps its quota, although its invoice {invoice['id']} is uncollectible. Cancel it, or collect that."
    for item in fields["items"]["data"]:
        price, article = item["price"]["id"], prices.article_of(item["price"]["id"])
        if article is None:
            yield f"has the price {price}, which is no plan's or add-on's. Add it to a STRIPE_PRICE_ variable."
        elif article.section == "addons" and prices.products[article].disabled:
            yield f"pays for {article.id}, which is disabled and gives nothing. Remove that item."
        elif article.section == "plans" and (item.get("quantity") or 1) > 1:
            yield f"pays for {article.id} {item['quantity']} times, and gets it once. Set the quantity to 1."


def _total(costs: Sequence[tuple[Money | None, int]]) -> Money | None:
    if not costs or (first := costs[0][0]) is None or any(money is None for money, _ in costs):
        return None
    return Money(sum((money.amount * count for money, count in costs if money), Decimal(0)), first.currency)
