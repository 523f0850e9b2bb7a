"""Writes what the provider has into an Organization's annotations. Webhooks, routes and the sync all come here."""

import logging
import time
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

from kubedc_quota.cluster.subscriptions import Changes, annotate
from kubedc_quota.errors import printable
from kubedc_quota.server.accounts import Account, Accounts
from kubedc_quota.server.errors import ApiError, ErrorCode
from kubedc_quota.server.locks import OrganizationLocks
from kubedc_quota.server.payments.annotations import (
    CUSTOMER_ID,
    SUBSCRIPTION_ID,
    changes_for,
    in_force,
    own_subscriptions,
)
from kubedc_quota.server.payments.provider import Provider, ProviderSubscription
from kubedc_quota.sources.notes import Note

log = logging.getLogger(__name__)

REMEMBERED_SECONDS = 3600
FAILURE_REMEMBERED_SECONDS = 60


class Listing(NamedTuple):
    """What a sync has read of one organization: its annotations first, and then its subscriptions."""

    annotations: Mapping[str, str]
    subscriptions: Sequence[ProviderSubscription]


class RecordedSubscription(NamedTuple):
    subscription: ProviderSubscription | None
    """The subscription that decides the annotations."""
    billable: list[ProviderSubscription]
    """All of the organization's subscriptions that have not ended."""
    changes: Changes


class Recorder:
    def __init__(self, accounts: Accounts, provider: Provider) -> None:
        self.accounts, self.provider = accounts, provider
        self.locks = OrganizationLocks(timeout_seconds=20)
        self._known: dict[str, tuple[float, Sequence[ProviderSubscription] | None]] = {}
        self._orders: dict[str, tuple[Note, Callable[[ProviderSubscription], bool]]] = {}

    def expect(self, name: str, user: str, why: str, is_fulfilled: Callable[[ProviderSubscription], bool]) -> None:
        """Notes who ordered a change, so that the history names them even if a webhook reports it much later."""
        self._orders[name] = Note("console", user or "an admin", why), is_fulfilled

    def record(self, name: str, listing: Listing | None = None) -> RecordedSubscription:
        """The caller must have the organization's lock.

        A `listing` saves a request to the provider, unless the annotations have changed since it was read.
        """
        recorded, found = RecordedSubscription(None, [], {}), list[ProviderSubscription]()

        # The provider is asked after each read of the annotations, so an older answer never overwrites a newer one.
        def decide(annotations: Mapping[str, str]) -> Changes:
            nonlocal recorded, found
            found = (
                [*listing.subscriptions] if listing and listing.annotations == annotations else self._ask(annotations)
            )
            own = own_subscriptions(name, annotations, found)
            if to_resume := [subscription for subscription in own if subscription.awaits_resuming]:
                self.provider.resume(to_resume[0])
                found = self._ask(annotations)
            recorded = self.compare(name, annotations, found)
            return self.accounts.with_note(annotations, recorded.changes, self._author(name, recorded.subscription))

        annotate(self.accounts.cluster, name, decide)
        if self._author(name, recorded.subscription).source == "console":
            del self._orders[name]
        self.remember(name, found)
        if recorded.changes:
            log.info("Annotated %s: %s", name, describe(recorded.changes))
        return recorded

    def compare(
        self, name: str, annotations: Mapping[str, str], found: Sequence[ProviderSubscription]
    ) -> RecordedSubscription:
        """Works out which annotations differ from the subscriptions. It makes no request."""
        own = own_subscriptions(name, annotations, found)
        billable = [subscription for subscription in own if not subscription.ended]
        if (subscription := in_force(name, annotations, found)) is None:
            return RecordedSubscription(None, billable, {})
        if subscription.plan is None and annotations.get(SUBSCRIPTION_ID) != subscription.id:
            raise unreadable(name)
        catalogue, now = self.accounts.catalogue, self.accounts.now()
        wanted = changes_for(subscription, annotations, catalogue, self.provider.sells_addon, now)
        return RecordedSubscription(
            subscription, billable, {key: new for key, new in wanted.items() if annotations.get(key) != new}
        )

    def remember(
        self, name: str, found: Sequence[ProviderSubscription] | None, seconds: float = REMEMBERED_SECONDS
    ) -> None:
        self._known[name] = (time.monotonic() + seconds, found)

    def remembered(self, account: Account) -> Sequence[ProviderSubscription]:
        """The customer's subscriptions. They are cached, because Stripe limits the reads of each account.

        Raises ApiError if the provider does not answer, and has not answered before.
        """
        until, known = self._known.get(account.name, (0, None))
        if time.monotonic() > until:
            try:
                known = self._ask(account.annotations)
                self.remember(account.name, known)
            except ApiError:
                self.remember(account.name, known, FAILURE_REMEMBERED_SECONDS)
        if known is None:
            raise ApiError(ErrorCode.PROVIDER_UNAVAILABLE, "The payment provider does not answer. Try again.")
        customer = account.annotations.get(CUSTOMER_ID)
        return [subscription for subscription in known if subscription.customer == customer]

    def last_seen(self, account: Account) -> ProviderSubscription | None:
        """The subscription whose first payment is on its way, if there is one, and otherwise the recorded one."""
        own = own_subscriptions(account.name, account.annotations, self.remembered(account))
        pending = (subscription for subscription in own if subscription.state is None and not subscription.ended)
        recorded = (subscription for subscription in own if subscription.id == account.annotations.get(SUBSCRIPTION_ID))
        return next(pending, None) or next(recorded, None)

    def _author(self, name: str, subscription: ProviderSubscription | None) -> Note:
        if subscription and name in self._orders:
            note, is_fulfilled = self._orders[name]
            if is_fulfilled(subscription):
                return note
        why = f"Its subscription {subscription.id} is {subscription.state}" if subscription else ""
        return Note("provider", self.provider.name.title(), why)

    def _ask(self, annotations: Mapping[str, str]) -> list[ProviderSubscription]:
        if not (customer := annotations.get(CUSTOMER_ID)):
            return []
        if found := self.provider.subscriptions_of(customer):
            return found
        # The subscriptions of a customer that was deleted can no longer be listed.
        recorded = annotations.get(SUBSCRIPTION_ID)
        last = self.provider.subscription(recorded) if recorded else None
        return [last] if last and last.customer == customer else []


def describe(changes: Changes) -> str:
    return printable(" ".join(f"{key.partition('/')[2]}={new or '-'}" for key, new in changes.items()))


def unreadable(name: str) -> ApiError:
    message = f"The subscription of {name} holds something that is not in the catalogue. Ask the operator."
    return ApiError(ErrorCode.SUBSCRIPTION_UNREADABLE, message)
