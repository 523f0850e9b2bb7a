"""Organizations, their subscriptions, and the format of the organizations file."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from datetime import datetime
from decimal import Decimal
from enum import StrEnum
from typing import Annotated, Any, Self

from pydantic import Field, PlainValidator, WithJsonSchema, model_validator

from kubedc_quota.errors import quote
from kubedc_quota.quota.fields import (
    Count,
    End,
    Id,
    Model,
    Name,
    Price,
    Text,
    Time,
    format_number,
    format_start,
    text_of,
)
from kubedc_quota.quota.grants import MAX_GRANTS, Grant
from kubedc_quota.quota.overrides import Overrides, OverridesField, as_written
from kubedc_quota.quota.quantity import Quantity
from kubedc_quota.quota.spelling import near_miss


class State(StrEnum):
    ACTIVE = "active"
    TRIALING = "trialing"
    CANCELING = "canceling"
    PAST_DUE = "past_due"
    SUSPENDED = "suspended"
    CANCELED = "canceled"
    NONE = "none"

    @property
    def paying(self) -> bool:
        return self in (State.ACTIVE, State.TRIALING, State.CANCELING, State.PAST_DUE)

    @property
    def is_billed(self) -> bool:
        return self.paying and self is not State.TRIALING

    @property
    def lapsed(self) -> bool:
        return self in (State.SUSPENDED, State.CANCELED)

    @property
    def can_end(self) -> bool:
        """Whether an end date applies."""
        return self in (State.TRIALING, State.CANCELING)


@dataclass(frozen=True)
class Organization:
    name: str
    plan: str | None
    subscription: State = State.ACTIVE
    addons: Mapping[str, int] = field(default_factory=dict)
    projects: Mapping[str, Mapping[str, Quantity]] = field(default_factory=dict)
    suspended_at: datetime | None = None
    grants: tuple[Grant, ...] = ()
    ends_at: datetime | None = None
    hold: str = ""
    """An operator's reason to keep the organization suspended, even if it pays."""
    price: Decimal | None = None
    """An agreed price, which replaces the plan's price."""
    overrides: Overrides = field(default_factory=dict)
    next: "Next | None" = None
    labels: Mapping[str, str] = field(default_factory=dict)
    idle_dates: Mapping[str, datetime] = field(default_factory=dict, repr=False)
    """The dates in the annotations that have no effect in the current state, by field name."""

    @property
    def has_deal(self) -> bool:
        return self.price is not None or bool(self.overrides)

    def as_of(self, now: datetime) -> "Organization":
        """The organization with the changes of `next` applied, if their time has come."""
        if self.next is None or now < self.next.at:
            return self
        return replace(self, **self.next.changes, next=None)


def parse_state(value: object) -> State:
    text = text_of(value)
    try:
        return State(text)
    except ValueError:
        raise ValueError(f"unknown subscription state {quote(text)}. {_state_fix(text)}") from None


def _state_fix(text: str) -> str:
    if text.lower() in ("inactive", "deactivated", "disabled", "unpaid", "paused", "expired", "blocked"):
        return 'Use "suspended" to block new workloads, or "canceled" to stop them too.'
    # Never suggest `none`: if that guess were wrong, following it would remove every limit.
    if guess := near_miss(text, [state.value for state in State if state is not State.NONE], cutoff=0.75):
        return f"Did you mean {quote(guess)}?"
    return f"Use one of: {', '.join(sorted(State))}."


def parse_hold(value: object) -> str:
    reason = text_of(value)
    if reason.lower() in ("false", "no", "off", "none", "null", "0"):
        raise ValueError(f"takes a reason, so {quote(reason)} would suspend too. To lift a hold, remove it.")
    return reason


# Each value is read by parse_limit, which needs its key.
Hard = Annotated[dict[str, Any], Field(min_length=1)]


class Next(Model):
    """A scheduled change. From its date, the fields that it names replace those of the entry. null removes a field."""

    at: Time
    """A date alone means the start of that day, in UTC."""
    plan: Id = ""
    addons: dict[Id, Count] | None = None
    price: Price | None = None
    overrides: OverridesField | None = None

    @classmethod
    def never_empty(cls) -> tuple[str, ...]:
        return ("plan", "addons", "price", "overrides")

    @model_validator(mode="after")
    def _require_a_change(self) -> Self:
        if not self.changes:
            raise ValueError("changes nothing. Give it a plan, addons, price or overrides.")
        return self

    @property
    def changes(self) -> dict[str, Any]:
        """The new values, by the name of their field in `Organization`."""
        values = {
            "plan": self.plan,
            "addons": self.addons or {},
            "price": self.price,
            "overrides": self.overrides or {},
        }
        return {name: value for name, value in values.items() if name in self.model_fields_set}

    def terms(self) -> dict[str, Any]:
        """The scheduled change as a file would state it."""
        price = None if self.price is None else format_number(self.price)
        values = {"plan": self.plan, "addons": self.addons or None, "price": price}
        values["overrides"] = as_written(self.overrides or {}) or None
        return {"at": format_start(self.at), **{name: values[name] for name in self.changes}}


class Subscription(Model):
    plan: Id | None = None
    """A plan of the catalogue. Required unless the subscription is none."""
    subscription: Annotated[
        State, PlainValidator(parse_state), WithJsonSchema({"enum": [state.value for state in State]})
    ] = State.ACTIVE
    addons: dict[Id, Count] = Field(default_factory=dict)
    """How many of each add-on."""
    projects: dict[Name, Hard] = Field(default_factory=dict)
    """A project-quota for the namespace <organization>-<project>."""
    suspended_at: Time | None = None
    """When the suspension began; the grace period runs from here. UTC unless it names a zone."""
    ends_at: End | None = None
    """When a trialing or canceling subscription is suspended. A date alone means the end of that day, in UTC."""
    grants: list[Grant] = Field(default_factory=list, max_length=MAX_GRANTS)
    """Capacity on top of the plan, free of charge."""
    hold: Annotated[str, PlainValidator(parse_hold), WithJsonSchema({"type": "string"})] = ""
    """A reason to keep the organization suspended, whatever its subscription. A hold alone never stops workloads."""
    price: Price | None = None
    """An agreed price that replaces the plan's price, in the plan's currency. Add-ons are charged on top."""
    overrides: OverridesField = Field(default_factory=dict)
    """Limits that replace the plan's: any HRQ key, objectStorage, publicIps, maxBuckets and limitRange."""
    next: Next | None = None
    labels: dict[Text, Text] = Field(default_factory=dict, max_length=100)
    """The operator's own labels, for --selector and reports. No tenant can read them."""

    @classmethod
    def never_empty(cls) -> tuple[str, ...]:
        return ("subscription", "hold")


class OrganizationsFile(Model):
    organizations: dict[Name, Subscription] = Field(min_length=1)
