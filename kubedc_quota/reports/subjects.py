"""Who a report is about."""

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
    """Every organization of the shard, with None for one whose subscription cannot be read."""
    unannotated = {
        name: Entitlement(Organization(name, None, State.NONE), State.NONE)
        for name in filter(fleet.settings.shard.includes, fleet.roster.unannotated)
    }
    found: dict[str, Entitlement | None] = {**fleet.entitlements, **unannotated, **dict.fromkeys(fleet.unreadable)}
    return dict(sorted(found.items()))


def labelled(fleet: Fleet, labels: Mapping[str, str]) -> Fleet:
    """Of those that have all these labels."""
    if not labels:
        return fleet
    chosen = {
        name: each for name, each in fleet.entitlements.items() if labels.items() <= each.organization.labels.items()
    }
    return replace(fleet, entitlements=chosen, roster=replace(fleet.roster, unreadable={}, unannotated=set()))


def find(fleet: Fleet, name: str) -> Entitlement | None:
    if name not in (known := everyone(fleet)):
        raise CannotRunError(unknown("organization", name, known))
    return known[name]
