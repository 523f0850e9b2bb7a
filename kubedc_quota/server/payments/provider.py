"""What the server needs from a payment provider. Plans and add-ons are named by their ids in the catalogue."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from datetime import datetime
from typing import NamedTuple, Protocol

from kubedc_quota.quota.entitlement import Money
from kubedc_quota.quota.organization import State


@dataclass(frozen=True)
class Subscription:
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
    owes: bool = False
    """Whether the invoice for this period is not paid."""
    unpayable: bool = False
    """Whether that invoice was voided, so that only a new subscription can be paid."""
    pay_url: str = ""
    """Where its open invoice can be paid."""
    on_credit: str = ""
    """Why a purchase would not be charged at once, if it would not."""
    oddities: tuple[str, ...] = ()
    """What an operator should look at, each as the end of a sentence that starts with its id."""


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


class CustomerDeletedError(Exception):
    pass


class Provider(Protocol):
    """Raises ApiError. Making any change twice costs no more than making it once."""

    name: str

    def sells_addon(self, addon: str) -> bool: ...

    def create_customer(self, organization: str) -> str: ...

    def organization_of(self, customer: str) -> str:
        """The name that the provider has for it. That is a hint, and proves nothing."""

    def subscription(self, subscription_id: str) -> Subscription | None: ...

    def subscriptions_of(self, customer: str) -> list[Subscription]: ...

    def all_subscriptions(self) -> list[Subscription]:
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

    def set_plan(self, subscription: Subscription, plan: str) -> str:
        """Returns where to pay, if the change waits for that."""

    def set_addon(self, subscription: Subscription, addon: str, quantity: int) -> str:
        """Returns where to pay, if the change waits for that."""

    def cancel(self, subscription: Subscription) -> None:
        """At the end of the paid period, or at once if there is none."""

    def resume(self, subscription: Subscription) -> None: ...

    def subject_of(self, event: bytes, headers: Mapping[str, str]) -> Subscription | None:
        """Verify a webhook's event, and fetch the subscription that it is about, if any."""
