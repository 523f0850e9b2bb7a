"""Selects the organizations that a report is about: by shard, by label or by name."""

from collections.abc import Mapping
from dataclasses import replace

from kubedc_quota.errors import CannotRunError
from kubedc_quota.quota.entitlement import Entitlement
from kubedc_quota.quota.organization import Organization, State
from kubedc_quota.quota.settings import Shard
from kubedc_quota.quota.spelling import unknown
from kubedc_quota.run.fleet import Fleet
from kubedc_quota.sources.stack import Stack


def with_shard(stack: Stack, shard: Shard) -> Stack:
    return replace(stack, settings=stack.settings.model_copy(update={"shard": shard}))


def unsharded(stack: Stack) -> Stack:
    return with_shard(stack, Shard())


def everyone(fleet: Fleet) -> dict[str, Entitlement | None]:
    """Maps every organization of the shard to its entitlement, or to None if its subscription cannot be read."""
    unannotated = {
        name: Entitlement(Organization(name, None, State.NONE), State.NONE)
        for name in filter(fleet.settings.shard.includes, fleet.roster.unannotated)
    }
    found: dict[str, Entitlement | None] = {**fleet.entitlements, **unannotated, **dict.fromkeys(fleet.unreadable)}
    return dict(sorted(found.items()))


def labelled(fleet: Fleet, labels: Mapping[str, str]) -> Fleet:
    """Narrows the fleet to the organizations that have all these labels."""
    if not labels:
        return fleet
    chosen = {
        name: entitlement
        for name, entitlement in fleet.entitlements.items()
        if labels.items() <= entitlement.organization.labels.items()
    }
    return replace(fleet, entitlements=chosen, roster=replace(fleet.roster, unreadable={}, unannotated=set()))


def find(fleet: Fleet, name: str) -> Entitlement | None:
    """Returns None if the organization's subscription cannot be read, and raises if there is no such organization."""
    known = everyone(fleet)
    if name not in known:
        raise CannotRunError(unknown("organization", name, known))
    return known[name]
