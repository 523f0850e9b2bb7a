"""Changes to a subscription. Each is made at the provider first; the annotations then record what it has."""

import logging
from collections.abc import Iterator, Mapping
from contextlib import contextmanager

from kubedc_quota.cluster.subscriptions import Changes, annotate
from kubedc_quota.quota.catalogue import Product
from kubedc_quota.quota.organization import State
from kubedc_quota.server.accounts import Account, Accounts
from kubedc_quota.server.errors import ApiError, Code
from kubedc_quota.server.locks import OrganizationLocks
from kubedc_quota.server.payments.annotations import CUSTOMER_ID, SUBSCRIPTION_ID, changes_for, in_force, is_paid
from kubedc_quota.server.payments.fit import entitlement_on, require_fit, with_addon
from kubedc_quota.server.payments.offers import offer
from kubedc_quota.server.payments.provider import Checkout, Provider, Subscription

log = logging.getLogger(__name__)


class Billing:
    def __init__(self, accounts: Accounts, provider: Provider) -> None:
        self._accounts, self._provider = accounts, provider
        self._locks = OrganizationLocks(timeout_seconds=20)

    def check_out(self, name: str, plan: str) -> Checkout:
        with self._locked_account(name) as account:
            offer("plan", self._accounts.catalogue.plans, plan)
            # A lapsed organization may always pay again, and one with no quota has no measured usage.
            if account.entitlement and account.entitlement.state.paying and SUBSCRIPTION_ID not in account.annotations:
                require_fit(self._accounts, account, entitlement_on(self._accounts, account.organization, plan))
            if not (customer := account.annotations.get(CUSTOMER_ID)):
                customer = self._provider.create_customer(name)
                annotate(self._accounts.cluster, name, lambda _: {CUSTOMER_ID: customer})
            return self._provider.open_checkout(name, customer, plan)

    def verify_checkout(self, name: str, checkout_id: str) -> None:
        with self._locked_account(name) as account:
            checkout = self._provider.find_checkout(checkout_id)
            # Another organization's checkout looks just like one that does not exist.
            if checkout is None or checkout.customer != account.annotations.get(CUSTOMER_ID):
                raise ApiError(Code.NOT_FOUND, f"{name} has no such checkout. Send the session_id that came back.")
            if not (checkout.complete and (subscription := self._record(name)) and is_paid(subscription)):
                raise ApiError(Code.CHECKOUT_INCOMPLETE, "This checkout is not paid. Finish it, or start another.")

    def portal_url(self, name: str) -> str:
        self._require_live()
        if customer := self._accounts.get(name).annotations.get(CUSTOMER_ID):
            return self._provider.portal_url(customer)
        raise ApiError(Code.NOT_SUBSCRIBED, f"{name} has never checked out. Subscribe to a plan first.")

    def change_plan(self, name: str, plan: str) -> None:
        with self._locked_account(name):
            wanted = offer("plan", self._accounts.catalogue.plans, plan)
            subscription, account = self._changeable(name)
            if subscription.plan != plan:
                self._require_one_currency(subscription, wanted)
                require_fit(self._accounts, account, entitlement_on(self._accounts, account.organization, plan))
                self._provider.set_plan(subscription.id, plan)
                self._record(name)

    def set_addon(self, name: str, addon: str, quantity: int) -> None:
        """The quantity is the total, so that a request which is sent twice buys once."""
        with self._locked_account(name):
            wanted = offer("add-on", self._accounts.catalogue.addons, addon)
            subscription, account = self._changeable(name)
            held = subscription.addons.get(addon, 0)
            if quantity == held:
                return
            changed = with_addon(account.organization, addon, quantity)
            target = entitlement_on(self._accounts, changed, str(subscription.plan))
            if quantity > held:
                self._require_one_currency(subscription, wanted)
            else:
                require_fit(self._accounts, account, target)
            self._provider.set_addon(subscription.id, addon, quantity)
            self._record(name)

    def cancel(self, name: str) -> None:
        with self._locked_account(name):
            subscription = self._paid(name)
            if subscription.state is not State.CANCELING:
                self._provider.cancel_at_period_end(subscription.id)
                self._record(name)

    def receive(self, event: bytes, headers: Mapping[str, str]) -> None:
        """An event about anything that is not an organization's is dropped: sending it again would not help."""
        subject = self._provider.subject_of(event, headers)
        if subject is None:
            return
        self._require_live()
        account = self._accounts.find(subject.organization) if subject.organization else None
        # The name alone is not enough: a later organization may bear that of one that was deleted.
        if account is None or account.annotations.get(CUSTOMER_ID) != subject.customer:
            log.info("Ignored an event about %s, which is no organization's.", subject.id)
            return
        with self._locks.hold(account.name):
            self._record(account.name)

    @contextmanager
    def _locked_account(self, name: str) -> Iterator[Account]:
        self._require_live()
        with self._locks.hold(name):
            yield self._accounts.get(name)

    def _require_live(self) -> None:
        if not self._accounts.settings.live_organizations:
            message = "Subscriptions are declared in a file here, so the API cannot change them. Ask the operator."
            raise ApiError(Code.DECLARED_IN_FILE, message)

    def _paid(self, name: str) -> Subscription:
        if (subscription := self._record(name)) and is_paid(subscription):
            return subscription
        raise ApiError(Code.NOT_SUBSCRIBED, f"{name} has no paid subscription to change. Check out a plan first.")

    def _changeable(self, name: str) -> tuple[Subscription, Account]:
        subscription, account = self._paid(name), self._accounts.get(name)
        if subscription.plan is None or account.entitlement is None:
            raise _unreadable(name)
        return subscription, account

    def _require_one_currency(self, subscription: Subscription, wanted: Product) -> None:
        current = self._accounts.catalogue.plans[str(subscription.plan)].currency
        if current and wanted.currency and current != wanted.currency:
            message = f"The subscription is in {current}, and that is in {wanted.currency}. Choose one in {current}."
            raise ApiError(Code.CURRENCY_MISMATCH, message)

    def _record(self, name: str) -> Subscription | None:
        """Write what the provider has now into the annotations, and return the subscription in force."""
        subscription = None

        # The provider is asked after each read of the annotations, so an older answer never overwrites a newer one.
        def decide(annotations: Mapping[str, str]) -> Changes:
            nonlocal subscription
            customer = annotations.get(CUSTOMER_ID)
            subscription = in_force(name, annotations, self._provider.subscriptions_of(customer) if customer else [])
            if subscription is None:
                return {}
            if subscription.plan is None and annotations.get(SUBSCRIPTION_ID) != subscription.id:
                raise _unreadable(name)
            catalogue, now = self._accounts.catalogue, self._accounts.now()
            changes = changes_for(subscription, annotations, catalogue, self._provider.sells_addon, now)
            if news := {key.partition("/")[2]: new for key, new in changes.items() if annotations.get(key) != new}:
                log.info("Annotating %s: %s", name, " ".join(f"{key}={new or '-'}" for key, new in news.items()))
            return changes

        annotate(self._accounts.cluster, name, decide)
        return subscription


def _unreadable(name: str) -> ApiError:
    message = f"The subscription of {name} holds something that is not in the catalogue. Ask the operator."
    return ApiError(Code.SUBSCRIPTION_UNREADABLE, message)
