"""What a change does to the organizations: who gains, who loses, who no longer fits, and what it earns."""

import math
from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from decimal import Decimal
from enum import StrEnum
from fractions import Fraction
from typing import Any, NamedTuple

from kubedc_quota.cluster.client import Cluster
from kubedc_quota.quota.catalogue import Catalogue
from kubedc_quota.quota.entitlement import Entitlement, Money
from kubedc_quota.quota.fields import format_time
from kubedc_quota.quota.organization import State
from kubedc_quota.quota.quantity import Quantity
from kubedc_quota.quota.settings import LIVE
from kubedc_quota.quota.summary import revenue
from kubedc_quota.review.downgrade import Footprint, Shortfall, read_footprints, shortfalls
from kubedc_quota.review.fields import FieldChange, changed_fields, flatten
from kubedc_quota.review.impact.baseline import Baseline
from kubedc_quota.review.readings import OBJECT_STORAGE, PUBLIC_IPS, count_or_none
from kubedc_quota.rollout.fleet import Fleet


class Effect(StrEnum):
    """What happens to an organization, gravest first."""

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


class Group(NamedTuple):
    """Organizations with the very same change."""

    effect: Effect
    changes: tuple[FieldChange, ...]
    organizations: list[str]


class RevenueChange(NamedTuple):
    before: Money
    after: Money

    @property
    def difference(self) -> Money:
        return Money(self.after.amount - self.before.amount, self.after.currency)


@dataclass(frozen=True)
class Impact:
    stack: str
    baseline: Baseline
    fleet: Fleet
    groups: list[Group]
    unchanged: int
    catalogue: tuple[FieldChange, ...]
    settings: tuple[FieldChange, ...]
    usage_checked: bool = False
    over_quota: Mapping[str, list[Shortfall]] = field(default_factory=dict)
    usage_unknown: list[str] = field(default_factory=list)

    @property
    def before(self) -> dict[str, Entitlement]:
        return self.baseline.fleet.entitlements if self.baseline.fleet else {}

    @property
    def changed(self) -> int:
        return sum(len(group.organizations) for group in self.groups)

    def those(self, effect: Effect) -> list[str]:
        return sorted(name for group in self.groups if group.effect is effect for name in group.organizations)

    @property
    def revenue(self) -> list[RevenueChange] | None:
        """None where the base was invalid, and so its revenue is unknown."""
        if self.baseline.invalid:
            return None
        before, after = (
            {money.currency: money for money in revenue(side.values())}
            for side in (self.before, self.fleet.entitlements)
        )
        return [
            RevenueChange(*(side.get(currency, Money(Decimal(0), currency)) for side in (before, after)))
            for currency in sorted(before | after)
        ]

    @property
    def unpriced(self) -> list[str]:
        """Those who pay an unknown price on either side, which the revenue leaves out."""
        sides = (*self.before.values(), *self.fleet.entitlements.values())
        return sorted({each.name for each in sides if each.state.paying and each.price is None})

    @property
    def tightened(self) -> list[str]:
        """Those who pay, and for whom some limit goes down or appears."""
        effects = (Effect.LOSES, Effect.MIXED, Effect.NEW, Effect.RESTORED)
        return sorted(
            name for each in effects for name in self.those(each) if self.fleet.entitlements[name].state.paying
        )

    @property
    def abandoned(self) -> list[str]:
        """Those who leave the list while their quota stays in a cluster."""
        if self.fleet.settings.render_to:
            return []
        return [name for name in self.those(Effect.REMOVED) if name not in self.before or self.before[name].hard]

    @property
    def has_findings(self) -> bool:
        unfit = [name for name in self.over_quota if not self.fleet.settings.allows_below_usage(name)]
        return bool(unfit or self.abandoned or self.those(Effect.UNREADABLE))

    def as_json(self) -> dict[str, Any]:
        money = self.revenue
        return {
            "stack": self.stack,
            "base": {"ref": self.baseline.ref, "commit": self.baseline.commit, "valid": not self.baseline.invalid},
            "changed": self.changed,
            "unchanged": self.unchanged,
            "groups": [
                {"effect": effect.value, "organizations": names, "changes": [each._asdict() for each in changes]}
                for effect, changes, names in self.groups
            ],
            "suspended": self.those(Effect.SUSPENDED),
            "stopped": self.those(Effect.STOPPED),
            "revenue": None if money is None else {each.after.currency: _describe(each) for each in money},
            "unpriced": self.unpriced,
            "usageChecked": self.usage_checked,
            "overQuota": {name: [each.as_json() for each in found] for name, found in self.over_quota.items()},
            "usageUnknown": self.usage_unknown,
            "catalogue": [each._asdict() for each in self.catalogue],
            "settings": [each._asdict() for each in self.settings],
            "notes": self.baseline.notes,
        }


def compare(stack: str, baseline: Baseline, fleet: Fleet) -> Impact:
    then = baseline.fleet
    before, was_unreadable = (then.entitlements, then.unreadable) if then else ({}, {})
    unreadable = fleet.unreadable
    groups: defaultdict[tuple[Effect, tuple[FieldChange, ...]], list[str]] = defaultdict(list)
    everyone = sorted({*before, *was_unreadable, *fleet.entitlements, *unreadable})
    for name in everyone:
        old, new = before.get(name), fleet.entitlements.get(name)
        if name in unreadable:
            if name not in was_unreadable:
                groups[Effect.UNREADABLE, (FieldChange("error", None, unreadable[name].reason),)].append(name)
        elif old and new:
            was, now = _limits(old), _limits(new)
            if changes := changed_fields(_terms(old) | was, _terms(new) | now):
                groups[_transition(old, new) or _direction(was, now), changes].append(name)
        elif new:
            groups[_lapse(None, new) or Effect.NEW, changed_fields({}, _terms(new) | _quota(new))].append(name)
        else:
            groups[Effect.REMOVED, changed_fields(_terms(old) if old else {}, {})].append(name)
    ordered = sorted(
        (Group(*key, names) for key, names in groups.items()),
        key=lambda group: (list(Effect).index(group.effect), -len(group.organizations), group.organizations),
    )
    return Impact(
        stack,
        baseline,
        fleet,
        ordered,
        unchanged=len(everyone) - sum(map(len, groups.values())),
        catalogue=tuple(_catalogue_changes(then.catalogue, fleet.catalogue)) if then else (),
        settings=_settings_changes(baseline, fleet),
    )


def with_usage(impact: Impact, cluster: Cluster) -> Impact:
    return judge_fit(impact, read_footprints(cluster, impact.tightened))


def judge_fit(impact: Impact, footprints: Mapping[str, Footprint]) -> Impact:
    """Only what this change brings about counts: a shortfall that is the same under the old limits is no news."""
    over_quota, unknown = {}, []
    for name in impact.tightened:
        old, new = impact.before.get(name), impact.fleet.entitlements[name]
        found = shortfalls(new, footprints[name])
        if old and old.state.paying:
            lowered = _lowered(_limits(old), _limits(new))
            found = [each for each in found if each.limit in lowered]
        if known := [each for each in found if each.used is not None]:
            over_quota[name] = known
        elif found:
            unknown.append(name)
    return replace(impact, usage_checked=True, over_quota=over_quota, usage_unknown=unknown)


def _terms(entitlement: Entitlement) -> dict[str, object]:
    addons = entitlement.organization.addons if entitlement.plan else {}
    return {
        "plan": entitlement.plan_id,
        "state": entitlement.state,
        **{f"addons.{addon}": count or None for addon, count in sorted(addons.items())},
        "price": entitlement.price,
        "graceEnds": entitlement.grace_ends and format_time(entitlement.grace_ends),
    }


def _quota(entitlement: Entitlement) -> dict[str, Quantity]:
    others = {OBJECT_STORAGE: entitlement.object_storage, PUBLIC_IPS: count_or_none(entitlement.public_ips)}
    return {**entitlement.hard, **flatten(others), **flatten(entitlement.organization.projects, "projects")}


def _limits(entitlement: Entitlement) -> dict[str, Quantity]:
    return _quota(entitlement) | flatten(
        entitlement.plan and entitlement.plan.limit_range, "limitRange", known_only=True
    )


def _room(limits: Mapping[str, Quantity], key: str) -> Fraction | float:
    """Greater is more generous. No limit is the most, and a LimitRange's defaults are neither."""
    if key.startswith("limitRange.default"):
        return 0
    if key not in limits:
        return math.inf
    return -limits[key].value if key.startswith("limitRange.min") else limits[key].value


def _lowered(before: Mapping[str, Quantity], after: Mapping[str, Quantity]) -> set[str]:
    changed = (key for key in {*before, *after} if before.get(key) != after.get(key))
    return {key.removeprefix("limitRange.") for key in changed if _room(after, key) < _room(before, key)}


def _lapse(old: Entitlement | None, new: Entitlement) -> Effect | None:
    if old and old.state is new.state:
        return None
    return {State.CANCELED: Effect.STOPPED, State.SUSPENDED: Effect.SUSPENDED}.get(new.state)


def _transition(old: Entitlement, new: Entitlement) -> Effect | None:
    if old.hard and not new.hard:
        return Effect.UNLIMITED
    return Effect.RESTORED if old.state.lapsed and new.state.paying else _lapse(old, new)


def _direction(before: Mapping[str, Quantity], after: Mapping[str, Quantity]) -> Effect:
    loses, gains = _lowered(before, after), _lowered(after, before)
    if loses:
        return Effect.MIXED if gains else Effect.LOSES
    return Effect.GAINS if gains else Effect.OTHER


def _catalogue_changes(before: Catalogue, after: Catalogue) -> Iterator[FieldChange]:
    """A plan or add-on that comes or goes is one change, not one for each of its fields."""
    old, new = (
        {
            f"{section}.{product_id}": " - ".join(filter(None, [each.display_name or product_id, each.description]))
            for section, products in (("plans", side.plans), ("addons", side.addons))
            for product_id, each in products.items()
        }
        for side in (before, after)
    )
    whole = sorted(old.keys() ^ new.keys())
    yield from (FieldChange(name, old.get(name), new.get(name)) for name in whole)
    inside = tuple(f"{name}." for name in whole)
    yield from (each for each in changed_fields(flatten(before), flatten(after)) if not each.field.startswith(inside))


def _settings_changes(baseline: Baseline, fleet: Fleet) -> tuple[FieldChange, ...]:
    """Where the files lie is left out: what is in them is compared."""
    if baseline.settings is None:
        return ()
    changes = changed_fields(flatten(baseline.settings), flatten(fleet.settings))
    return tuple(each for each in changes if each.field not in ("plans", "organizations") or LIVE in each)


def _describe(change: RevenueChange) -> dict[str, str]:
    return {"before": change.before.figure, "after": change.after.figure, "change": change.difference.figure}
