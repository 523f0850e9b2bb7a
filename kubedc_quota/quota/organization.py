"""Organizations, their subscriptions, and the format of the organizations file."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from datetime import datetime
from enum import StrEnum
from typing import Annotated, Any

from pydantic import Field, PlainValidator, WithJsonSchema

from kubedc_quota.errors import quote
from kubedc_quota.quota.fields import (
    Count,
    Id,
    Model,
    Name,
    Time,
    parse_bytes,
    parse_cpu,
    parse_quantity,
    parse_resource_name,
    text_of,
)
from kubedc_quota.quota.quantity import Quantity
from kubedc_quota.quota.spelling import unknown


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


@dataclass(frozen=True)
class Organization:
    name: str
    plan: str | None
    subscription: State = State.ACTIVE
    addons: Mapping[str, int] = field(default_factory=dict)
    projects: Mapping[str, Mapping[str, Quantity]] = field(default_factory=dict)
    suspended_at: datetime | None = None


def parse_state(value: object) -> State:
    text = text_of(value)
    try:
        return State(text)
    except ValueError:
        raise ValueError(unknown("subscription state", text, [state.value for state in State])) from None


_STANDARD_KEYS = (
    *(f"{prefix}{name}" for prefix in ("", "requests.", "limits.") for name in ("cpu", "memory", "ephemeral-storage")),
    "requests.storage",
    "pods",
    "services",
    "services.loadbalancers",
    "services.nodeports",
    "configmaps",
    "secrets",
    "persistentvolumeclaims",
    "replicationcontrollers",
    "resourcequotas",
)


HNC_NEEDS = {"resourcequotas": 2, "count/resourcequotas": 2, "count/limitranges": 1}
"""What a project's own quota must leave room for: itself, HNC's quota, and the copy of the LimitRange."""


def blocks_hnc(key: str, limit: Quantity) -> bool:
    return limit.value < HNC_NEEDS.get(key, 0)


def parse_limit(key: str, value: object) -> Quantity:
    """One entry of a ResourceQuota's `hard`, read in the unit that its key implies."""
    parse_resource_name(key)
    if "/" not in key and "hugepages-" not in key and key not in _STANDARD_KEYS:
        raise ValueError(unknown("quota key", key, _STANDARD_KEYS))
    if key.rpartition(".")[2] == "cpu":
        return parse_cpu(value)
    if key.endswith(("memory", "storage")) or "hugepages-" in key:
        return parse_bytes(value)
    if (count := parse_quantity(value)).value.denominator != 1:
        raise ValueError(f"{quote(value)} is not a whole number. This key counts objects; round it.")
    return count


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

    @classmethod
    def never_empty(cls) -> tuple[str, ...]:
        return ("subscription",)


class OrganizationsFile(Model):
    organizations: dict[Name, Subscription] = Field(min_length=1)
