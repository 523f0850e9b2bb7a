"""What a change does to the organizations: who gains, who loses, who no longer fits, and what it earns."""

import json
from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from decimal import Decimal
from functools import cached_property
from typing import Any, NamedTuple

from kubedc_quota.cluster.client import Cluster
from kubedc_quota.cluster.footprints import read_footprints
from kubedc_quota.quota.brake import Brake
from kubedc_quota.quota.catalogue import Catalogue
from kubedc_quota.quota.entitlement import Entitlement, Money, under_hold
from kubedc_quota.quota.fields import format_time
from kubedc_quota.quota.fit import Shortfall
from kubedc_quota.quota.grants import Grant
from kubedc_quota.quota.limits import LIMIT_RANGE, Effect, Limits, effect_of, limits_of
from kubedc_quota.quota.quantity import Quantity
from kubedc_quota.quota.settings import LIVE
from kubedc_quota.quota.summary import RevenueChange, revenue
from kubedc_quota.reconcile.dates import depends_on_the_past
from kubedc_quota.reconcile.downgrades import check_downgrade, refusing_shortfalls
from kubedc_quota.reconcile.in_force import known_usage
from kubedc_quota.reconcile.live import Live
from kubedc_quota.reconcile.object_storage import lacks_object_storage
from kubedc_quota.reports.fields import FieldChange, changed_fields, flatten
from kubedc_quota.reports.impact.baseline import Baseline
from kubedc_quota.reports.in_force import read_fleet_in_force
from kubedc_quota.run.fleet import Fleet
from kubedc_quota.run.mode import Mode
from kubedc_quota.run.planner import plan


class Group(NamedTuple):
    """Organizations with the very same change."""

    effect: Effect
    changes: tuple[FieldChange, ...]
    organizations: list[str]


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
    refused: list[str] = field(default_factory=list)
    """Those of `over_quota` whose change a run would refuse. It only warns of the others."""
    used: Mapping[str, Limits] = field(default_factory=dict)
    """Of those whose usage was checked."""
    usage_unknown: list[str] = field(default_factory=list)
    by_quotas_alone: list[str] = field(default_factory=list)
    """Those whose pods this identity may not list."""
    tight: list[str] = field(default_factory=list)
    """Those who would exceed a limit, by a change that is never refused: an upgrade, a payment or a first quota."""

    @property
    def before(self) -> dict[str, Entitlement]:
        return self.baseline.fleet.entitlements if self.baseline.fleet else {}

    @property
    def changed(self) -> int:
        return sum(len(group.organizations) for group in self.groups)

    @property
    def changed_entitlements(self) -> list[Entitlement]:
        """Both sides of each organization that changes."""
        names = [name for group in self.groups for name in group.organizations]
        return [side[name] for side in (self.before, self.fleet.entitlements) for name in names if name in side]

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
        """Those for whom some limit goes down or appears, other than by a lapse alone."""
        moved = {
            name
            for name, old in self.before.items()
            if (new := self.fleet.entitlements.get(name)) and new.plan_id != old.plan_id
        }
        lowered = {
            name for each in (Effect.LOSES, Effect.MIXED, Effect.NEW, Effect.RESTORED) for name in self.those(each)
        }
        return sorted(
            name
            for name in lowered | (moved & {*self.those(Effect.SUSPENDED), *self.those(Effect.STOPPED)})
            if (new := self.fleet.entitlements[name]).state.paying or (new.plan and name in moved)
        )

    @property
    def needs_cluster(self) -> bool:
        return bool(self.tightened) or any(map(depends_on_the_past, self.changed_entitlements))

    @property
    def on_retired_plans(self) -> list[str]:
        joined = (each for each in self.fleet.entitlements.values() if each.plan and each.plan.disabled)
        return [
            each.name
            for each in joined
            if each.name not in self.before or self.before[each.name].plan_id != each.plan_id
        ]

    @property
    def abandoned(self) -> list[str]:
        """Those who leave the list while their quota stays in a cluster."""
        if self.fleet.settings.render_to:
            return []
        return [name for name in self.those(Effect.REMOVED) if name not in self.before or self.before[name].hard]

    @property
    def without_object_storage(self) -> list[str]:
        """Those who would lose S3 only because their plan lacks the field. A run refuses that, or keeps their limit."""
        if not self.fleet.settings.object_store.enabled:
            return []
        return [
            name
            for name, new in self.fleet.entitlements.items()
            if lacks_object_storage(new) and (old := self.before.get(name)) and old.plan and old.plan.object_storage
        ]

    @cached_property
    def brake(self) -> Brake:
        """As far as the files and the usage tell. A run goes by the cluster, so it counts what the clock brings."""
        settings = self.fleet.settings
        groups = [] if self.baseline.invalid or settings.render_to else self.groups
        changed = (name for group in groups for name in group.organizations)
        return Brake.foresee(self.before, self.fleet.entitlements, changed, self.used, settings)

    @property
    def has_findings(self) -> bool:
        found = (self.refused, self.brake.blocked, self.abandoned, self.without_object_storage)
        return any(found) or bool(self.those(Effect.UNREADABLE))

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
            "disruptions": {"organizations": sorted(self.brake.found), "held": self.brake.blocked},
            "revenue": None if money is None else {each.after.currency: _describe(each) for each in money},
            "unpriced": self.unpriced,
            "usageChecked": self.usage_checked,
            "overQuota": {name: [each.as_json() for each in found] for name, found in self.over_quota.items()},
            "usageUnknown": self.usage_unknown,
            "tight": self.tight,
            "catalogue": [each._asdict() for each in self.catalogue],
            "settings": [each._asdict() for each in self.settings],
            "notes": self.baseline.notes,
        }


def compare(stack: str, baseline: Baseline, fleet: Fleet) -> Impact:
    then = baseline.fleet
    before, was_unreadable = (then.entitlements, then.unreadable) if then else ({}, {})
    states = {name: entitlement.state for name, entitlement in before.items()}
    after = {name: under_hold(entitlement, states.get(name)) for name, entitlement in fleet.entitlements.items()}
    fleet = replace(fleet, entitlements=after)
    unreadable = fleet.unreadable
    groups: defaultdict[tuple[Effect, tuple[FieldChange, ...]], list[str]] = defaultdict(list)
    everyone = sorted({*before, *was_unreadable, *fleet.entitlements, *unreadable})
    for name in everyone:
        old, new = before.get(name), fleet.entitlements.get(name)
        if name in unreadable:
            if name not in was_unreadable:
                groups[Effect.UNREADABLE, (FieldChange("error", None, unreadable[name].reason),)].append(name)
        elif old and new:
            was, now = limits_of(old), limits_of(new)
            if changes := changed_fields(_terms(old) | was, _terms(new) | now):
                groups[effect_of(old.state, was, new.state, now), changes].append(name)
        elif new:
            groups[effect_of(None, {}, new.state, {}), changed_fields({}, _terms(new) | _quota(new))].append(name)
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


def with_cluster(impact: Impact, cluster: Cluster) -> Impact:
    """Adds what only the cluster knows: whom a hold keeps canceled, and who no longer fits."""
    if any(map(depends_on_the_past, impact.changed_entitlements)):
        then = impact.baseline.fleet and read_fleet_in_force(impact.baseline.fleet, cluster)
        impact = compare(impact.stack, replace(impact.baseline, fleet=then), read_fleet_in_force(impact.fleet, cluster))
    return _with_usage(impact, cluster) if impact.tightened else impact


def _with_usage(impact: Impact, cluster: Cluster) -> Impact:
    """It asks what a run's guard asks, also where the quota is another writer's."""
    fleet = impact.fleet
    run = plan(fleet, cluster, Mode.STATUS, set(impact.tightened))
    namespaces = {name: run.inventory.namespaces.under(name) for name in impact.tightened}
    footprints = read_footprints(cluster, fleet.settings, namespaces)
    return with_shortfalls(
        impact, {name: replace(run.results[name].live, footprint=each) for name, each in footprints.items()}
    )


def with_shortfalls(impact: Impact, lives: Mapping[str, Live]) -> Impact:
    fleet, over_quota = impact.fleet, {}
    unknown: list[str] = []
    tight: list[str] = []
    refused: list[str] = []
    for name in impact.tightened:
        entitlement, live = fleet.entitlements[name], lives[name]
        found = check_downgrade(entitlement, live, fleet.catalogue, fleet.settings, fleet.now) or []
        if refusing_shortfalls(found, entitlement, live, fleet.settings):
            refused.append(name)
        known = [each for each in found if each.used is not None]
        if blocking := [each for each in known if each.blocking]:
            over_quota[name] = blocking
        elif found:
            (tight if known else unknown).append(name)
    used = {name: known_usage(name, live) for name, live in lives.items()}
    return replace(
        impact,
        usage_checked=True,
        over_quota=over_quota,
        refused=refused,
        used=used,
        usage_unknown=unknown,
        by_quotas_alone=[name for name, live in lives.items() if live.footprint and live.footprint.pods is None],
        tight=tight,
    )


def _terms(entitlement: Entitlement) -> dict[str, object]:
    addons = entitlement.organization.addons if entitlement.plan else {}
    return {
        "plan": entitlement.plan_id,
        "state": entitlement.state,
        **{f"addons.{addon}": count or None for addon, count in sorted(addons.items())},
        "grants": "; ".join(map(_lent, entitlement.grants)) or None,
        "hold": entitlement.organization.hold or None,
        "endsAt": entitlement.ends_at and format_time(entitlement.ends_at),
        "price": entitlement.price,
        "next": (move := entitlement.organization.next) and json.dumps(move.terms()),
        "graceEnds": entitlement.grace_ends and format_time(entitlement.grace_ends),
    }


def _lent(grant: Grant) -> str:
    return f"{grant} until {format_time(grant.until)}" if grant.until else str(grant)


def _quota(entitlement: Entitlement) -> dict[str, Quantity]:
    return {key: limit for key, limit in limits_of(entitlement).items() if not key.startswith(LIMIT_RANGE)}


def _catalogue_changes(before: Catalogue, after: Catalogue) -> Iterator[FieldChange]:
    """A plan or add-on that goes is one change. Of one that comes, what it costs and gives is shown too."""
    old, new = (
        {
            f"{section}.{product_id}": " - ".join(filter(None, [each.display_name or product_id, each.description]))
            for section, products in (("plans", side.plans), ("addons", side.addons))
            for product_id, each in products.items()
        }
        for side in (before, after)
    )
    whole = sorted(old.keys() ^ new.keys())
    for name in whole:
        yield FieldChange(name, old.get(name), new.get(name))
        yield from changed_fields({}, flatten(_offer(after, *name.split(".", 1)), name)) if name in new else ()
    inside = tuple(f"{name}." for name in whole)
    yield from (each for each in changed_fields(flatten(before), flatten(after)) if not each.field.startswith(inside))


def _offer(catalogue: Catalogue, section: str, product_id: str) -> dict[str, object]:
    product = catalogue.plans[product_id] if section == "plans" else catalogue.addons[product_id]
    unshown = (
        "displayName",
        "description",
        "features",
        "recommended",
        "selfService",
        "disabled",
        "providers",
        "limitRange",
    )
    fields = {key: each for key, each in flatten(product, known_only=True).items() if not key.startswith(unshown)}
    addresses = catalogue.eip_quota[product_id] if section == "plans" else None
    return {"onSale": product.on_sale, **fields, "publicIps": addresses}


def _settings_changes(baseline: Baseline, fleet: Fleet) -> tuple[FieldChange, ...]:
    """Where the files lie is left out: what is in them is compared."""
    if baseline.settings is None:
        return ()
    changes = changed_fields(flatten(baseline.settings), flatten(fleet.settings))
    return tuple(each for each in changes if each.field not in ("plans", "organizations", "overlays") or LIVE in each)


def _describe(change: RevenueChange) -> dict[str, str]:
    return {"before": change.before.figure, "after": change.after.figure, "change": change.difference.figure}
