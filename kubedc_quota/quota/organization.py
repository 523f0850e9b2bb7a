"""Organizations, their subscriptions, and the format of the organizations file."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from datetime import datetime
from enum import StrEnum
from typing import Annotated, Any

from pydantic import Field, PlainValidator, WithJsonSchema

from kubedc_quota.errors import quote
from kubedc_quota.quota.fields import Count, End, Id, Model, Name, Time, text_of
from kubedc_quota.quota.grants import MAX_GRANTS, Grant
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
    """Why an operator keeps it suspended, whatever it pays."""


def parse_state(value: object) -> State:
    text = text_of(value)
    try:
        return State(text)
    except ValueError:
        raise ValueError(f"unknown subscription state {quote(text)}. {_state_fix(text)}") from None


def _state_fix(text: str) -> str:
    if text.lower() in ("inactive", "deactivated", "disabled", "unpaid", "paused", "expired", "blocked"):
        return 'Use "suspended" to block new workloads, or "canceled" to stop them too.'
    # A wrong guess at `none` would lift every limit.
    if guess := near_miss(text, [state.value for state in State if state is not State.NONE], cutoff=0.75):
        return f"Did you mean {quote(guess)}?"
    return f"Use one of: {', '.join(sorted(State))}."


def parse_hold(value: object) -> str:
    if (reason := text_of(value)).lower() in ("false", "no", "off", "none", "null", "0"):
        raise ValueError(f"takes a reason, so {quote(reason)} would suspend too. To lift a hold, remove it.")
    return reason


# Each value is read by parse_limit, which needs its key.
Hard = Annotated[dict[str, Any], Field(min_length=1)]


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
    """Capacity on top of the plan, for no price."""
    hold: Annotated[str, PlainValidator(parse_hold), WithJsonSchema({"type": "string"})] = ""
    """A reason to keep it suspended, whatever its subscription says. A hold alone never stops its workloads."""

    @classmethod
    def never_empty(cls) -> tuple[str, ...]:
        return ("subscription", "hold")


class OrganizationsFile(Model):
    organizations: dict[Name, Subscription] = Field(min_length=1)
