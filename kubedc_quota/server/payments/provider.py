"""What the server needs from a payment provider. Plans and add-ons are named by their ids in the catalogue."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from datetime import datetime
from typing import NamedTuple, Protocol

from kubedc_quota.quota.entitlement import Money
from kubedc_quota.quota.organization import State


@dataclass(frozen=True)
class ProviderSubscription:
    """A subscription as the provider has it now."""

    id: str
    customer: str
    organization: str
    state: State | None
    """None until the first payment has cleared. Such a subscription grants nothing and changes no annotation."""
    ended: bool
    """Whether the subscription can never be billed again. An unpaid subscription still can."""
    plan: str | None
    """None unless exactly one of its items is a plan."""
    addons: Mapping[str, int]
    created: int
    period_end: datetime | None
    price: Money | None = None
    """The monthly price, before discounts and tax."""
    currency: str = ""
    plan_price: Money | None = None
    addon_prices: Mapping[str, Money | None] = field(default_factory=dict)
    """The monthly price of one unit of each add-on."""
    owes: bool = False
    """Whether the invoice for this period is not paid."""
    is_overdue: bool = False
    """Whether a payment has failed or is late. `state` hides that while the subscription is canceling."""
    cancel_at: datetime | None = None
    """When the subscription ends, if the provider has a date for that."""
    unpayable: bool = False
    """Whether the invoice for this period was voided, so that only a new subscription can be paid."""
    pay_url: str = ""
    """The page on which the open invoice can be paid."""
    due: Money | None = None
    """The amount of the open invoice."""
    pay_by: datetime | None = None
    """When the open invoice is due, or the card is tried again."""
    has_pending_change: bool = False
    """Whether the open invoice is for a change, which takes effect only once the invoice is paid."""
    awaits_resuming: bool = False
    """Whether a pending change is now paid, and the cancellation that it was to take back still stands."""
    on_credit: str = ""
    """Why a purchase would not be charged at once, if it would not."""
    warnings: tuple[str, ...] = ()
    """What an operator should look at. Each completes a sentence that starts with the subscription's id."""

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
    """What a tenant asks for: a plan, or the total quantity of one add-on."""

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
    """Today's invoice, with discounts and tax. A negative amount is a credit, which later invoices use up."""
    due: Money
    """What is charged today, once the customer's balance is counted in."""
    monthly: Money
    """The monthly price from then on, before discounts and tax."""
    next_bill: datetime | None
    """None if the subscription ends before another bill."""
    next_total: Money
    """The amount of the next bill, with discounts and tax."""
    tax_to_come: bool = False
    """Whether the checkout adds tax, once it has an address."""
    balance: Money | None = None
    """What the customer owes from earlier invoices. A negative amount is a credit."""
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
    """Any method may raise ApiError. Making a change twice must cost no more than making it once."""

    name: str

    def sells_addon(self, addon: str) -> bool: ...

    def prices_on_sale(self, currency: str) -> Mapping[tuple[str, str], Money]:
        """What a buyer would pay a month, by the catalogue's section and id. Unknown prices are left out.

        With no `currency`, each price is in its own currency.
        """

    def create_customer(self, organization: str) -> str: ...

    def organization_of(self, customer: str) -> str:
        """The name that the provider has for the customer. The name is only a hint, and proves nothing."""

    def subscription(self, subscription_id: str) -> ProviderSubscription | None: ...

    def subscriptions_of(self, customer: str) -> list[ProviderSubscription]: ...

    def all_subscriptions(self) -> list[ProviderSubscription]:
        """Makes a request for each page, and not for each subscription."""

    def price_faults(self) -> Iterator[tuple[str, str]]:
        """Each price that does not charge what the catalogue says, and how."""

    def close_checkouts(self, customer: str, cart: Cart) -> Checkout | None:
        """Closes open checkouts, but keeps and returns one for the same cart. Raises CustomerDeletedError."""

    def open_checkout(self, customer: str, cart: Cart) -> Checkout:
        """Raises CustomerDeletedError."""

    def find_checkout(self, checkout_id: str) -> Checkout | None: ...

    def portal_url(self, customer: str, return_url: str = "") -> str:
        """Raises CustomerDeletedError."""

    def lost_disputes(self) -> list[Dispute]:
        """The lost disputes that no operator has marked as settled."""

    def quote_checkout(self, customer: str, cart: Cart) -> Quote:
        """`customer` is empty for an organization that is not a customer yet."""

    def quote(self, subscription: ProviderSubscription, wish: Wish, at: datetime) -> Quote: ...

    def change(self, subscription: ProviderSubscription, wish: Wish, at: datetime | None) -> str:
        """Prorates as of `at`, or of now. If the change waits for a payment, returns the page on which to pay."""

    def cancel(self, subscription: ProviderSubscription) -> None:
        """Cancels at the end of the paid period, or at once if no period is paid."""

    def resume(self, subscription: ProviderSubscription) -> None: ...

    def subject_of(self, event: bytes, headers: Mapping[str, str]) -> ProviderSubscription | None:
        """Verify a webhook's event, and fetch the subscription that it is about, if any."""
