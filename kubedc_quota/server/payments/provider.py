"""What the server needs from a payment provider. Plans and add-ons are named by their ids in the catalogue."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from datetime import datetime
from typing import NamedTuple, Protocol

from kubedc_quota.quota.entitlement import Money
from kubedc_quota.quota.organization import State


@dataclass(frozen=True)
class ProviderSubscription:
    """As the provider has it now."""

    id: str
    customer: str
    organization: str
    state: State | None
    """None grants nothing and changes nothing."""
    ended: bool
    """Whether it can never be billed again. One that is merely unpaid can."""
    plan: str | None
    """None unless exactly one of its items is a plan."""
    addons: Mapping[str, int]
    created: int
    period_end: datetime | None
    price: Money | None = None
    """What it pays a month, before discounts and tax."""
    currency: str = ""
    plan_price: Money | None = None
    addon_prices: Mapping[str, Money | None] = field(default_factory=dict)
    """For one unit."""
    owes: bool = False
    """Whether the invoice for this period is not paid."""
    is_overdue: bool = False
    """Whether its payment has failed or is late. `state` does not tell that of one that is ending."""
    cancel_at: datetime | None = None
    """When it ends, if it has a date of its own for that."""
    unpayable: bool = False
    """Whether that invoice was voided, so that only a new subscription can be paid."""
    pay_url: str = ""
    """Where its open invoice can be paid."""
    due: Money | None = None
    """What that invoice asks."""
    pay_by: datetime | None = None
    """When it is due, or the card is tried again."""
    has_pending_change: bool = False
    """Whether that invoice is for a change, which waits until it is paid."""
    awaits_resuming: bool = False
    """Whether such a change is paid now, and was to take the cancellation back too."""
    on_credit: str = ""
    """Why a purchase would not be charged at once, if it would not."""
    oddities: tuple[str, ...] = ()
    """What an operator should look at, each as the end of a sentence that starts with its id."""

    @property
    def is_paid(self) -> bool:
        return self.state is not None and self.state.paying

    @property
    def ends_with_this_period(self) -> bool:
        """An operator can also set a later end at the provider, before which the subscription is billed again."""
        ends_later = self.cancel_at and self.period_end and self.cancel_at > self.period_end
        return self.state is State.CANCELING and not ends_later

    @property
    def awaits_payment(self) -> bool:
        """Whether there is something that the customer can pay now."""
        return not (self.ended or self.unpayable) and (self.owes or bool(self.pay_url) or not self.is_paid)


class Checkout(NamedTuple):
    id: str
    customer: str
    url: str
    complete: bool


class Cart(NamedTuple):
    organization: str
    plan: str
    addons: Mapping[str, int]
    return_url: str = ""
    """Where the browser goes afterwards, if not to CONSOLE_URL."""


class Wish(NamedTuple):
    """A plan, or how many of one add-on to hold in all."""

    plan: str = ""
    addon: str = ""
    quantity: int = 0
    keep_addons: bool = True
    """Whether a lapsed organization that buys its previous plan buys its add-ons back too."""

    def is_met_by(self, subscription: ProviderSubscription) -> bool:
        if self.addon:
            return subscription.addons.get(self.addon, 0) == self.quantity
        return subscription.plan == self.plan and subscription.is_paid

    def __str__(self) -> str:
        return f"{self.quantity} x {self.addon}" if self.addon else self.plan


class Quote(NamedTuple):
    """What the provider would invoice."""

    today: Money
    """With discounts and tax. Below 0 it is a credit, which later invoices use up."""
    due: Money
    """What is left to pay of that, after any earlier credit."""
    monthly: Money
    """As `ProviderSubscription.price`."""
    next_bill: datetime | None
    """None where it ends before then."""
    next_total: Money
    """With discounts and tax."""
    tax_to_come: bool = False
    """Whether the checkout adds tax, once it has an address."""
    balance: Money | None = None
    """What the customer owes from earlier invoices. Below 0 it is a credit."""
    other_items: Money | None = None
    """The part of `today` that was waiting for the next invoice anyway, and is no part of this purchase."""

    @property
    def deferred(self) -> Money | None:
        """What is too small to charge, and so stays owed."""
        left = self.today.amount + (self.balance.amount if self.balance else 0) - self.due.amount
        return Money(left, self.today.currency) if left > 0 else None


class Dispute(NamedTuple):
    id: str
    customer: str


class CustomerDeletedError(Exception):
    pass


class Provider(Protocol):
    """Raises ApiError. Making any change twice costs no more than making it once."""

    name: str

    def sells_addon(self, addon: str) -> bool: ...

    def prices_on_sale(self, currency: str) -> Mapping[tuple[str, str], Money]:
        """What a buyer would pay a month, by the catalogue's section and id. It has only those that are known.

        With no `currency`, each price is in its own.
        """

    def create_customer(self, organization: str) -> str: ...

    def organization_of(self, customer: str) -> str:
        """The name that the provider has for it. That is a hint, and proves nothing."""

    def subscription(self, subscription_id: str) -> ProviderSubscription | None: ...

    def subscriptions_of(self, customer: str) -> list[ProviderSubscription]: ...

    def all_subscriptions(self) -> list[ProviderSubscription]:
        """Its requests grow with pages, and not with subscriptions."""

    def price_faults(self) -> Iterator[tuple[str, str]]:
        """Each price that does not charge what the catalogue says, and how."""

    def close_checkouts(self, customer: str, cart: Cart) -> Checkout | None:
        """All but one for this very cart, which is returned. Raises CustomerDeletedError."""

    def open_checkout(self, customer: str, cart: Cart) -> Checkout:
        """Raises CustomerDeletedError."""

    def find_checkout(self, checkout_id: str) -> Checkout | None: ...

    def portal_url(self, customer: str, return_url: str = "") -> str:
        """Raises CustomerDeletedError."""

    def lost_disputes(self) -> list[Dispute]:
        """Those that no operator has marked as settled."""

    def quote_checkout(self, customer: str, cart: Cart) -> Quote:
        """`customer` is empty for one that has none yet."""

    def quote(self, subscription: ProviderSubscription, wish: Wish, at: datetime) -> Quote: ...

    def change(self, subscription: ProviderSubscription, wish: Wish, at: datetime | None) -> str:
        """Prorated as of `at`, or of now. Returns where to pay, if the change waits for that."""

    def cancel(self, subscription: ProviderSubscription) -> None:
        """At the end of the paid period, or at once if there is none."""

    def resume(self, subscription: ProviderSubscription) -> None: ...

    def subject_of(self, event: bytes, headers: Mapping[str, str]) -> ProviderSubscription | None:
        """Verify a webhook's event, and fetch the subscription that it is about, if any."""
