"""All of an organization's limits as one flat map, and whether a change to them is a gain or a loss."""

import math
from collections.abc import Mapping
from enum import StrEnum
from fractions import Fraction

from kubedc_quota.quota.entitlement import Entitlement
from kubedc_quota.quota.organization import State
from kubedc_quota.quota.overrides import LIMIT_RANGE as LIMIT_RANGE
from kubedc_quota.quota.overrides import MAX_BUCKETS as MAX_BUCKETS
from kubedc_quota.quota.overrides import OBJECT_STORAGE as OBJECT_STORAGE
from kubedc_quota.quota.overrides import PUBLIC_IPS as PUBLIC_IPS
from kubedc_quota.quota.overrides import RANGE_FIELDS
from kubedc_quota.quota.quantity import Quantity

PROJECTS = "projects."

Limits = Mapping[str, Quantity]
"""Limits by key.

A key is an HRQ key, `objectStorage`, `maxBuckets`, `publicIps`, `projects.<project>.<key>` or `limitRange.<field>`. A
missing key means no limit.
"""


LIMIT_RANGE_LAYOUT = {
    ("Container", "default"): {
        "cpu": "defaultCPU",
        "memory": "defaultMemory",
        "ephemeral-storage": "defaultEphemeralStorage",
    },
    ("Container", "defaultRequest"): {
        "cpu": "defaultRequestCPU",
        "memory": "defaultRequestMem",
        "ephemeral-storage": "defaultRequestEphemeralStorage",
    },
    ("Container", "max"): {"cpu": "maxCPU", "memory": "maxMemory"},
    ("Container", "min"): {"cpu": "minCPU", "memory": "minMemory"},
    ("Pod", "max"): {"cpu": "maxPodCPU", "memory": "maxPodMemory"},
    ("PersistentVolumeClaim", "max"): {"storage": "maxPVCStorage"},
    ("PersistentVolumeClaim", "min"): {"storage": "minPVCStorage"},
}
"""Maps a LimitRange object to the catalogue's field names: by item type and bound, and then by resource."""


class Effect(StrEnum):
    """What a change does to an organization, the most serious first."""

    REMOVED = "removed"
    UNREADABLE = "unreadable"
    STOPPED = "stopped"
    SUSPENDED = "suspended"
    UNLIMITED = "unlimited"
    LOSES = "loses"
    MIXED = "mixed"
    RESTORED = "restored"
    GAINS = "gains"
    NEW = "new"
    OTHER = "other"


def limits_of(entitlement: Entitlement) -> dict[str, Quantity]:
    limits = dict(entitlement.hard)
    if entitlement.object_storage is not None:
        limits[OBJECT_STORAGE] = entitlement.object_storage
    if entitlement.state.paying and entitlement.plan and entitlement.plan.max_buckets is not None:
        limits[MAX_BUCKETS] = Quantity.of(entitlement.plan.max_buckets)
    if entitlement.public_ips is not None:
        limits[PUBLIC_IPS] = Quantity.of(entitlement.public_ips)
    for project, hard in entitlement.organization.projects.items():
        limits |= {f"{PROJECTS}{project}.{key}": limit for key, limit in hard.items()}
    return limits | bounds_of(entitlement)


def bounds_of(entitlement: Entitlement) -> dict[str, Quantity]:
    """The values of the organization's LimitRange, except those that an override makes unlimited."""
    plan = entitlement.plan
    if plan is None:
        return {}
    bounds = {key: getattr(plan.limit_range, name) for key, name in RANGE_FIELDS.items()}
    overrides = entitlement.organization.overrides
    return {key: bound for key, bound in bounds.items() if overrides.get(key, bound) is not None}


def lowered(before: Limits, after: Limits) -> set[str]:
    """The keys of the limits that become tighter, or are new."""
    changed = (key for key in {*before, *after} if before.get(key) != after.get(key))
    return {key for key in changed if _generosity(after, key) < _generosity(before, key)}


def effect_of(was: State | None, before: Limits, state: State, after: Limits) -> Effect:
    """`was` is the state before the change, or None for a new organization."""
    if state is not was and state.lapsed:
        return Effect.STOPPED if state is State.CANCELED else Effect.SUSPENDED
    if was is None:
        return Effect.NEW
    if state is not was and state is State.NONE:
        return Effect.UNLIMITED
    if was.lapsed and state.paying:
        return Effect.RESTORED
    loses = lowered(before, after)
    gains = lowered(after, before)
    if loses:
        return Effect.MIXED if gains else Effect.LOSES
    return Effect.GAINS if gains else Effect.OTHER


def _generosity(limits: Limits, key: str) -> Fraction | float:
    """A number that is greater for a more generous limit.

    No limit at all is the most generous. A LimitRange's defaults always give 0, because changing a default is neither a
    gain nor a loss.
    """
    if key.startswith(f"{LIMIT_RANGE}default"):
        return 0
    if key not in limits:
        return math.inf
    return -limits[key].value if key.startswith(f"{LIMIT_RANGE}min") else limits[key].value
