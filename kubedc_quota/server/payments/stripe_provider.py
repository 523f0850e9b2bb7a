"""Stripe, through its SDK."""

import json
import logging
from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from datetime import UTC, datetime
from http import HTTPStatus
from typing import TYPE_CHECKING, Any

import stripe

from kubedc_quota.errors import InvalidInputError
from kubedc_quota.quota.catalogue import Catalogue
from kubedc_quota.quota.kinds import dig
from kubedc_quota.quota.organization import State
from kubedc_quota.server.environment import StripeAccount
from kubedc_quota.server.errors import ApiError, Code
from kubedc_quota.server.payments.provider import Checkout, Subscription
from kubedc_quota.server.payments.stripe_prices import Article, Prices

if TYPE_CHECKING:
    from stripe.params import SubscriptionUpdateParamsItem

log = logging.getLogger(__name__)

SIGNATURE_SECONDS = 300
TIMEOUT_SECONDS = 15
RETRIES = 2

_STATES = {
    "active": State.ACTIVE,
    "trialing": State.TRIALING,
    "past_due": State.PAST_DUE,
    "canceled": State.SUSPENDED,
    "unpaid": State.SUSPENDED,
    "paused": State.SUSPENDED,
}


class StripeProvider:
    name = "stripe"

    def __init__(self, account: StripeAccount, return_url: str, catalogue: Callable[[], Catalogue]) -> None:
        self._account, self._return_url, self._catalogue = account, return_url, catalogue
        if problems := list(self._prices().problems()):
            raise InvalidInputError(problems)
        stripe.enable_telemetry = False
        self._api = stripe.StripeClient(
            account.secret_key,
            base_addresses={"api": account.api_base} if account.api_base else None,
            # The SDK gives each write an idempotency key, which its retries repeat.
            max_network_retries=RETRIES,
            http_client=stripe.RequestsClient(timeout=TIMEOUT_SECONDS),
        ).v1

    def sells_addon(self, addon: str) -> bool:
        return self._prices().price_of(Article("addons", addon)) is not None

    def create_customer(self, organization: str) -> str:
        with self._asking("create a customer"):
            return self._api.customers.create({"name": organization, "metadata": {"organization": organization}}).id

    def subscriptions_of(self, customer: str) -> list[Subscription]:
        with self._asking("list subscriptions"):
            page = self._api.subscriptions.list({"customer": customer, "status": "all", "limit": 100})
            return [self._read(each) for each in page.auto_paging_iter()]

    def open_checkout(self, organization: str, customer: str, plan: str) -> Checkout:
        price, sessions, reused = self._price_of(Article("plans", plan)), self._api.checkout.sessions, None
        with self._asking("open a checkout"):
            for session in sessions.list({"customer": customer, "status": "open", "limit": 100}):
                metadata = session.to_dict().get("metadata") or {}
                if metadata.get("organization") != organization:
                    continue
                if metadata.get("price") == price and not reused:
                    reused = session
                else:
                    sessions.expire(session.id)
            # Asked only now, when no other checkout can be paid any more.
            billable = [each for each in self.subscriptions_of(customer) if each.state and not each.ended]
            if any(each.plan or each.organization == organization for each in billable):
                message = f"{organization} has a subscription. Change its plan, or settle it in the customer portal."
                raise ApiError(Code.ALREADY_SUBSCRIBED, message)
            return _checkout(reused or self._create_session(organization, customer, price))

    def find_checkout(self, checkout_id: str) -> Checkout | None:
        with self._asking("read a checkout"), _unless_missing():
            return _checkout(self._api.checkout.sessions.retrieve(checkout_id))
        return None

    def portal_url(self, customer: str) -> str:
        with self._asking("open the portal"):
            return self._api.billing_portal.sessions.create({"customer": customer, "return_url": self._return_url}).url

    def set_plan(self, subscription_id: str, plan: str) -> None:
        price = self._price_of(Article("plans", plan))
        with self._asking("change a plan"):
            # Without the id of the existing item, Stripe would bill both plans.
            item = self._items(subscription_id, lambda article: article.section == "plans")[0]
            self._change_items(subscription_id, [{"id": item, "price": price, "quantity": 1}])

    def set_addon(self, subscription_id: str, addon: str, quantity: int) -> None:
        wanted = Article("addons", addon)
        with self._asking("change an add-on"):
            items = self._items(subscription_id, lambda article: article == wanted)
            changes: list[SubscriptionUpdateParamsItem] = []
            if quantity and items:
                changes.append({"id": items.pop(0), "quantity": quantity})
            elif quantity:
                changes.append({"price": self._price_of(wanted), "quantity": quantity})
            changes += [{"id": item, "deleted": True} for item in items]
            self._change_items(subscription_id, changes)

    def cancel_at_period_end(self, subscription_id: str) -> None:
        with self._asking("cancel a subscription"):
            self._api.subscriptions.update(subscription_id, {"cancel_at_period_end": True})

    def subject_of(self, event: bytes, headers: Mapping[str, str]) -> Subscription | None:
        signature, secret = headers.get("stripe-signature"), self._account.webhook_secret
        try:
            stripe.WebhookSignature.verify_header(event, signature, secret, SIGNATURE_SECONDS)
        except (stripe.SignatureVerificationError, ValueError, TypeError):
            message = (
                f"Stripe-Signature is missing, wrong or over {SIGNATURE_SECONDS} s old. Check STRIPE_WEBHOOK_SECRET."
            )
            raise ApiError(Code.BAD_SIGNATURE, message) from None
        try:
            subscription_id = _subscription_in(json.loads(event))
        except (ValueError, RecursionError):
            raise ApiError(Code.BAD_REQUEST, "The event is not JSON. Send it as Stripe did.") from None
        if subscription_id and isinstance(subscription_id, str):
            with self._asking("read a subscription"), _unless_missing():
                return self._read(self._api.subscriptions.retrieve(subscription_id))
        return None

    def _create_session(self, organization: str, customer: str, price: str) -> stripe.checkout.Session:
        return self._api.checkout.sessions.create(
            {
                "mode": "subscription",
                "customer": customer,
                "line_items": [{"price": price, "quantity": 1}],
                "metadata": {"organization": organization, "price": price},
                "subscription_data": {"metadata": {"organization": organization}},
                "success_url": f"{self._return_url}?session_id={{CHECKOUT_SESSION_ID}}",
                "cancel_url": self._return_url,
            }
        )

    def _items(self, subscription_id: str, wanted: Callable[[Article], bool]) -> list[str]:
        prices, items = self._prices(), self._api.subscriptions.retrieve(subscription_id)["items"].data
        return [item.id for item in items if (article := prices.article_of(item.price.id)) and wanted(article)]

    def _change_items(self, subscription_id: str, items: "list[SubscriptionUpdateParamsItem]") -> None:
        # The difference is charged now, and a declined card changes nothing: no quota is given on credit.
        self._api.subscriptions.update(
            subscription_id,
            {"items": items, "proration_behavior": "always_invoice", "payment_behavior": "error_if_incomplete"},
        )

    def _read(self, subscription: stripe.Subscription) -> Subscription:
        fields, prices = subscription.to_dict(), self._prices()
        items = fields["items"]["data"]
        plans, addons = [], Counter[str]()
        for item in items:
            if (article := prices.article_of(item["price"]["id"])) is None:
                log.warning("%s has the price %s, which is no plan's or add-on's.", fields["id"], item["price"]["id"])
            elif article.section == "plans":
                plans.append(article.id)
            else:
                addons[article.id] += item.get("quantity") or 0
        state = _STATES.get(fields["status"])
        if state and state.paying and (fields.get("cancel_at") or fields.get("cancel_at_period_end")):
            state = State.CANCELING
        period_end = min(filter(None, (item.get("current_period_end") for item in items)), default=None)
        return Subscription(
            id=fields["id"],
            customer=fields["customer"],
            organization=dig(fields, "metadata", "organization") or "",
            state=state,
            ended=fields["status"] in ("canceled", "incomplete_expired"),
            plan=plans[0] if len(plans) == 1 else None,
            addons=+addons,
            created=fields["created"],
            period_end=datetime.fromtimestamp(period_end, UTC) if period_end else None,
        )

    def _prices(self) -> Prices:
        return Prices(self._catalogue(), self._account.price_variables)

    def _price_of(self, article: Article) -> str:
        """Start-up checked them all, but the catalogue may have grown since."""
        if price := self._prices().price_of(article):
            return price
        log.error("%s has no Stripe price of its own. Set %s and restart.", article, article.variable)
        raise ApiError(Code.NOT_ON_SALE, f"{article.id} cannot be bought yet. Ask the operator to give it a price.")

    @contextmanager
    def _asking(self, purpose: str) -> Iterator[None]:
        try:
            yield
        except stripe.CardError:
            message = "The payment did not go through, and nothing was changed. Check the card in the customer portal."
            raise ApiError(Code.PAYMENT_FAILED, message) from None
        except stripe.StripeError as error:
            # Stripe's own text may quote the key. Its dashboard has that text, under the request's id.
            facts = (type(error).__name__, error.http_status, error.code, error.request_id)
            log.error("Stripe could not %s: %s.", purpose, " ".join(str(fact) for fact in facts if fact))
            raise ApiError(Code.PROVIDER_UNAVAILABLE, f"Stripe could not {purpose}. Try again.") from None


@contextmanager
def _unless_missing() -> Iterator[None]:
    try:
        yield
    except stripe.InvalidRequestError as error:
        if error.http_status != HTTPStatus.NOT_FOUND:
            raise


def _checkout(session: stripe.checkout.Session) -> Checkout:
    return Checkout(session.id, str(session.customer), session.url or "", session.status == "complete")


def _subscription_in(event: object) -> Any:
    """Events repeat and arrive out of order, so only this id is taken from one."""
    subject = dig(event, "data", "object")
    if str(dig(event, "type")).startswith("customer.subscription."):
        return dig(subject, "id")
    # A checkout names it directly, as invoices did before the API version 2025-03-31.
    return dig(subject, "subscription") or dig(subject, "parent", "subscription_details", "subscription")
