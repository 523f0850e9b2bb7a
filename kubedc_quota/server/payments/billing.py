"""Changes to a subscription. Each is made at the provider first, and then recorded in the annotations."""

import logging
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from datetime import datetime
from functools import partial
from typing import NamedTuple

from kubedc_quota.cluster.subscriptions import annotate
from kubedc_quota.errors import CannotRunError
from kubedc_quota.quota.organization import State
from kubedc_quota.server import patience
from kubedc_quota.server.accounts import Account
from kubedc_quota.server.errors import MADE, ApiError, ErrorCode
from kubedc_quota.server.payments.annotations import CUSTOMER_ID, own_subscriptions, require_live
from kubedc_quota.server.payments.provider import (
    Cart,
    Checkout,
    CustomerDeletedError,
    ProviderSubscription,
    Quote,
    Wish,
)
from kubedc_quota.server.payments.purchases import Purchase, Purchases, not_subscribed
from kubedc_quota.server.payments.recorder import Recorder
from kubedc_quota.server.payments.terms import Facts, Terms, differences, subscription_facts, terms_changed
from kubedc_quota.server.tokens import Caller

log = logging.getLogger(__name__)


class Preview(NamedTuple):
    purchase: Purchase
    quote: Quote
    terms: str
    """A signed record of this preview. A purchase that sends it back is made at these amounts, or not at all."""


class Billing:
    def __init__(self, recorder: Recorder) -> None:
        self.recorder, self._accounts, self._provider = recorder, recorder.accounts, recorder.provider
        self._purchases, self._terms = Purchases(recorder), Terms(lambda: self._accounts.catalogue)

    def preview(self, name: str, wish: Wish) -> Preview:
        """Raises ApiError wherever the purchase itself would be refused."""
        with self._locked_account(name) as account:
            purchase = self._purchases.examine(account, wish)
            at = self._accounts.now().replace(microsecond=0)
            quote = self._quote(purchase, at)
            return Preview(purchase, quote, self._terms.issue(purchase, quote, at))

    def foresee(self, account: Account, wish: Wish) -> Purchase:
        """Raises ApiError if the purchase would be refused. It asks for no price, so a page can try several wishes."""
        return self._purchases.foresee(account, wish)

    def buy(
        self, buyer: Caller, wish: Wish, terms: str | None, *, by_checkout: bool | None = None, return_url: str = ""
    ) -> Checkout | None:
        """Returns the checkout, if the purchase needs one. Raises ApiError if a preview's `terms` no longer apply."""
        name = buyer.organization
        with self._locked_account(name) as account:
            purchase = self._purchases.examine(account, wish, by_checkout=by_checkout)
            if purchase.is_unchanged:
                return None
            at = None
            if terms is not None:
                at = self._terms.honour(terms, purchase, partial(self._quote, purchase), self._accounts.now())
            self.recorder.expect(name, buyer.user, f"Chose {wish}", wish.is_met_by)
            if isinstance(purchase.subject, Cart):
                return self._check_out(purchase.account, purchase.subject._replace(return_url=return_url))
            self._change(purchase, purchase.subject, at)
            return None

    def verify_checkout(self, name: str, checkout_id: str) -> None:
        with self._locked_account(name) as account:
            checkout = self._provider.find_checkout(checkout_id)
            # Another organization's checkout looks just like one that does not exist.
            if checkout is None or checkout.customer != account.annotations.get(CUSTOMER_ID):
                raise ApiError(ErrorCode.NOT_FOUND, f"{name} has no such checkout. Send the session_id that came back.")
            if not checkout.complete:
                raise ApiError(ErrorCode.CHECKOUT_INCOMPLETE, "This checkout is not paid. Finish it, or start another.")
            subscription = self.recorder.record(name).subscription
            if not (subscription and subscription.is_paid):
                message = "The payment has not cleared. The plan starts as soon as it has."
                raise ApiError(ErrorCode.CHECKOUT_INCOMPLETE, message)

    def portal_url(self, name: str, return_url: str = "") -> str:
        require_live(self._accounts.settings)
        if customer := self._accounts.get(name).annotations.get(CUSTOMER_ID):
            with suppress(CustomerDeletedError):
                return self._provider.portal_url(customer, return_url)
        raise ApiError(ErrorCode.NOT_SUBSCRIBED, f"{name} has never checked out. Subscribe to a plan first.")

    def pay_url(self, name: str, return_url: str = "", shown: Facts | None = None) -> str:
        """The page on which the organization can pay what it owes. Empty if it owes nothing."""
        with self._locked_account(name):
            billable = self.recorder.record(name).billable
            owing = [subscription for subscription in billable if subscription.awaits_payment]
            if not owing:
                return ""
            self._require_as_shown(name, shown)
        return owing[0].pay_url or self.portal_url(name, return_url)

    def billable(self, name: str) -> list[ProviderSubscription]:
        with self._locked_account(name):
            return self.recorder.record(name).billable

    def resume(self, buyer: Caller, shown: Facts | None = None) -> None:
        name = buyer.organization
        with self._locked_account(name):
            subscription = self._purchases.changeable(name, self.recorder.record(name))
            if subscription.state is State.CANCELING:
                self._require_as_shown(name, shown)
                self.recorder.expect(name, buyer.user, "Took the cancellation back", _goes_on)
                self._make(name, partial(self._provider.resume, subscription), _goes_on)

    def cancel(self, buyer: Caller, shown: Facts | None = None) -> None:
        name = buyer.organization
        with self._locked_account(name):
            if not (billable := self.recorder.record(name).billable):
                raise not_subscribed(name)
            if any(map(_goes_on, billable)):
                self._require_as_shown(name, shown)
            self.recorder.expect(name, buyer.user, "Canceled", _is_canceled)
            for subscription in billable:
                self._make(name, partial(self._provider.cancel, subscription), _is_canceled)

    def _require_as_shown(self, name: str, shown: Facts | None) -> None:
        """`shown` is the `subscription_facts` of the tenant's page. Call `record` first, so that ours are current."""
        if shown is None:
            return
        account = self._accounts.get(name)
        found = subscription_facts(account.organization, self._accounts.catalogue, self.recorder.last_seen(account))
        if changes := list(differences(shown, found)):
            raise terms_changed(changes)

    @contextmanager
    def _locked_account(self, name: str) -> Iterator[Account]:
        require_live(self._accounts.settings)
        with self.recorder.locks.locked(name):
            yield self._accounts.get(name)

    def _quote(self, purchase: Purchase, at: datetime) -> Quote:
        if isinstance(purchase.subject, Cart):
            return self._provider.quote_checkout(purchase.account.annotations.get(CUSTOMER_ID, ""), purchase.subject)
        return self._provider.quote(purchase.subject, purchase.wish, at)

    def _change(self, purchase: Purchase, subscription: ProviderSubscription, at: datetime | None) -> None:
        name, wish = purchase.account.name, purchase.wish

        def change() -> None:
            if pay_url := self._provider.change(subscription, wish, at):
                message = f"The bank asks you to confirm this payment. The change follows once you have: {pay_url}"
                raise ApiError(ErrorCode.PAYMENT_FAILED, message, {"url": pay_url})
            self._terms.spend(name)

        found = subscription if wish.is_met_by(subscription) else self._make(name, change, wish.is_met_by)
        if purchase.resumes and found and found.state is State.CANCELING:
            self._make(name, partial(self._provider.resume, found), _goes_on)

    def _make(
        self, name: str, change: Callable[[], None], is_made: Callable[[ProviderSubscription], bool]
    ) -> ProviderSubscription | None:
        """Returns the subscription after the change. If the change was or may have been made, an ApiError says so."""
        self.recorder.remember(name, None, 0)
        try:
            change()
        except ApiError as error:
            if error.code is not ErrorCode.PROVIDER_UNAVAILABLE:
                raise
            # The request may have arrived, and only its answer be lost.
            with suppress(ApiError, CannotRunError), patience.patience_of(patience.RECHECK_SECONDS):
                found = self.recorder.record(name).subscription
                if found and is_made(found):
                    return found
            message = (
                "The payment provider did not confirm the change, so it may or may not have been made and charged. "
                "Look at your subscription in a few minutes. Asking for the same again never charges twice."
            )
            raise ApiError(ErrorCode.PROVIDER_UNAVAILABLE, message, {MADE: None}) from None
        with after_the_change():
            return self.recorder.record(name).subscription

    def _check_out(self, account: Account, cart: Cart) -> Checkout:
        if customer := account.annotations.get(CUSTOMER_ID):
            with suppress(CustomerDeletedError):
                return self._only_checkout(account, customer, cart)
        customer = self._provider.create_customer(account.name)
        annotate(self._accounts.cluster, account.name, lambda _: {CUSTOMER_ID: customer})
        return self._provider.open_checkout(customer, cart)

    def _only_checkout(self, account: Account, customer: str, cart: Cart) -> Checkout:
        """Leaves the organization with one open checkout, so that it cannot pay for two subscriptions."""
        kept = self._provider.close_checkouts(customer, cart)
        # Now that no other checkout can be paid, check again. A plan that names no organization counts too.
        billable = [
            subscription for subscription in self._provider.subscriptions_of(customer) if not subscription.ended
        ]
        own = own_subscriptions(account.name, account.annotations, billable)
        with_a_plan = [subscription for subscription in billable if subscription.plan]
        self._purchases.require_no_subscription(account.name, own + with_a_plan)
        for unpayable in own:
            self._provider.cancel(unpayable)
        return kept or self._provider.open_checkout(customer, cart)


@contextmanager
def after_the_change() -> Iterator[None]:
    """Rewords errors once the provider has made a change. Its webhook or the sync will record the change anyway."""
    try:
        yield
    except (ApiError, CannotRunError) as error:
        log.error("A change that was made could not be recorded or shown yet: %s", error)
        message = "Your change is made, and any charge for it stands. Your limits and this page follow shortly."
        code = error.code if isinstance(error, ApiError) else ErrorCode.CLUSTER_UNAVAILABLE
        raise ApiError(code, message, {MADE: True}) from None


def _is_canceled(subscription: ProviderSubscription) -> bool:
    return not _goes_on(subscription)


def _goes_on(subscription: ProviderSubscription) -> bool:
    return not subscription.ended and subscription.state is not State.CANCELING
