"""What the server needs from a payment provider. Plans and add-ons are named by their ids in the catalogue."""

from collections.abc import Mapping
from dataclasses import dataclass
from datetime import datetime
from typing import NamedTuple, Protocol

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


class Checkout(NamedTuple):
    id: str
    customer: str
    url: str
    complete: bool


class Provider(Protocol):
    """Raises ApiError. Making any change twice costs no more than making it once."""

    name: str

    def sells_addon(self, addon: str) -> bool: ...

    def create_customer(self, organization: str) -> str: ...

    def subscriptions_of(self, customer: str) -> list[Subscription]: ...

    def open_checkout(self, organization: str, customer: str, plan: str) -> Checkout:
        """Afterwards this is the only checkout that the customer can pay."""

    def find_checkout(self, checkout_id: str) -> Checkout | None: ...

    def portal_url(self, customer: str) -> str: ...

    def set_plan(self, subscription_id: str, plan: str) -> None: ...

    def set_addon(self, subscription_id: str, addon: str, quantity: int) -> None: ...

    def cancel_at_period_end(self, subscription_id: str) -> None: ...

    def subject_of(self, event: bytes, headers: Mapping[str, str]) -> Subscription | None:
        """Verify a webhook's event, and fetch the subscription that it is about, if any."""
