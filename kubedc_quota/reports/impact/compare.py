"""Works out what a change does: who gains, who loses, who no longer fits, and how the revenue changes."""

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
    """Organizations that get exactly the same change."""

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
    """The organizations in `over_quota` whose change a run would refuse. For the others, a run only warns."""
    used: Mapping[str, Limits] = field(default_factory=dict)
    """What each organization uses, for those whose usage was checked."""
    usage_unknown: list[str] = field(default_factory=list)
    by_quotas_alone: list[str] = field(default_factory=list)
    """Organizations that are judged by their quotas' status alone, because this identity may not list their pods."""
    tight: list[str] = field(default_factory=list)
    """Organizations that would exceed a limit after a change that is never refused.

    Those changes are an upgrade, a payment and a first quota.
    """

    @property
    def before(self) -> dict[str, Entitlement]:
        return self.baseline.fleet.entitlements if self.baseline.fleet else {}

    @property
    def changed(self) -> int:
        return sum(len(group.organizations) for group in self.groups)

    @property
    def changed_entitlements(self) -> list[Entitlement]:
        """The old and the new entitlement of each organization that changes."""
        names = [name for group in self.groups for name in group.organizations]
        return [side[name] for side in (self.before, self.fleet.entitlements) for name in names if name in side]

    def with_effect(self, effect: Effect) -> list[str]:
        return sorted(name for group in self.groups if group.effect is effect for name in group.organizations)

    @property
    def revenue(self) -> list[RevenueChange] | None:
        """The change in each currency. None if the base is invalid, because its revenue is then unknown."""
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
        """Paying organizations whose price is unknown on either side. The revenue leaves an unknown price out."""
        sides = (*self.before.values(), *self.fleet.entitlements.values())
        return sorted(
            {entitlement.name for entitlement in sides if entitlement.state.paying and entitlement.price is None}
        )

    @property
    def tightened(self) -> list[str]:
        """Organizations for which a limit goes down or appears. A lapse counts only together with a change of plan."""
        after = self.fleet.entitlements
        moved = {name for name, old in self.before.items() if name in after and after[name].plan_id != old.plan_id}
        lowering = (Effect.LOSES, Effect.MIXED, Effect.NEW, Effect.RESTORED)
        lowered = {name for effect in lowering for name in self.with_effect(effect)}
        lapsed = {*self.with_effect(Effect.SUSPENDED), *self.with_effect(Effect.STOPPED)}
        return sorted(
            name
            for name in lowered | (moved & lapsed)
            if after[name].state.paying or (after[name].plan and name in moved)
        )

    @property
    def needs_cluster(self) -> bool:
        return bool(self.tightened) or any(map(depends_on_the_past, self.changed_entitlements))

    @property
    def on_retired_plans(self) -> list[str]:
        """Organizations that the change puts on a disabled plan."""
        return [
            name
            for name, new in self.fleet.entitlements.items()
            if new.plan and new.plan.disabled and (name not in self.before or self.before[name].plan_id != new.plan_id)
        ]

    @property
    def abandoned(self) -> list[str]:
        """Organizations that are no longer listed, and whose quota would stay behind in the cluster."""
        if self.fleet.settings.render_to:
            return []
        return [name for name in self.with_effect(Effect.REMOVED) if name not in self.before or self.before[name].hard]

    @property
    def without_object_storage(self) -> list[str]:
        """Organizations that would lose S3 only because their plan lacks objectStorage.

        A run refuses that change, or keeps their limit.
        """
        if not self.fleet.settings.object_store.enabled:
            return []
        return [
            name
            for name, new in self.fleet.entitlements.items()
            if lacks_object_storage(new) and _has_object_storage(self.before.get(name))
        ]

    @cached_property
    def brake(self) -> Brake:
        """What the brake would block, judging by the files and the usage.

        A run compares with the cluster instead, so it also counts the changes that the passing of time brings.
        """
        settings = self.fleet.settings
        groups = [] if self.baseline.invalid or settings.render_to else self.groups
        changed = (name for group in groups for name in group.organizations)
        return Brake.foresee(self.before, self.fleet.entitlements, changed, self.used, settings)

    @property
    def has_findings(self) -> bool:
        found = (self.refused, self.brake.blocked, self.abandoned, self.without_object_storage)
        return any(found) or bool(self.with_effect(Effect.UNREADABLE))

    def as_json(self) -> dict[str, Any]:
        money = self.revenue
        return {
            "stack": self.stack,
            "base": {"ref": self.baseline.ref, "commit": self.baseline.commit, "valid": not self.baseline.invalid},
            "changed": self.changed,
            "unchanged": self.unchanged,
            "groups": [
                {"effect": effect.value, "organizations": names, "changes": [change._asdict() for change in changes]}
                for effect, changes, names in self.groups
            ],
            "suspended": self.with_effect(Effect.SUSPENDED),
            "stopped": self.with_effect(Effect.STOPPED),
            "disruptions": {"organizations": sorted(self.brake.found), "held": self.brake.blocked},
            "revenue": None if money is None else {change.after.currency: _describe(change) for change in money},
            "unpriced": self.unpriced,
            "usageChecked": self.usage_checked,
            "overQuota": {
                name: [shortfall.as_json() for shortfall in found] for name, found in self.over_quota.items()
            },
            "usageUnknown": self.usage_unknown,
            "tight": self.tight,
            "catalogue": [change._asdict() for change in self.catalogue],
            "settings": [change._asdict() for change in self.settings],
            "notes": self.baseline.notes,
        }


def compare(stack: str, baseline: Baseline, fleet: Fleet) -> Impact:
    base_fleet = baseline.fleet
    before, was_unreadable = (base_fleet.entitlements, base_fleet.unreadable) if base_fleet else ({}, {})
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
            old_limits, new_limits = limits_of(old), limits_of(new)
            if changes := changed_fields(_terms(old) | old_limits, _terms(new) | new_limits):
                groups[effect_of(old.state, old_limits, new.state, new_limits), changes].append(name)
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
        catalogue=tuple(_catalogue_changes(base_fleet.catalogue, fleet.catalogue)) if base_fleet else (),
        settings=_settings_changes(baseline, fleet),
    )


def with_cluster(impact: Impact, cluster: Cluster) -> Impact:
    """Adds what only the cluster knows: which organizations a `hold` keeps canceled, and which no longer fit."""
    if any(map(depends_on_the_past, impact.changed_entitlements)):
        base_fleet = impact.baseline.fleet and read_fleet_in_force(impact.baseline.fleet, cluster)
        baseline = replace(impact.baseline, fleet=base_fleet)
        impact = compare(impact.stack, baseline, read_fleet_in_force(impact.fleet, cluster))
    return _with_usage(impact, cluster) if impact.tightened else impact


def _with_usage(impact: Impact, cluster: Cluster) -> Impact:
    """Makes the check that a run's downgrade guard makes, even for a quota that another writer manages."""
    fleet = impact.fleet
    run = plan(fleet, cluster, Mode.STATUS, set(impact.tightened))
    namespaces = {name: run.inventory.namespaces.under(name) for name in impact.tightened}
    footprints = read_footprints(cluster, fleet.settings, namespaces)
    return with_shortfalls(
        impact, {name: replace(run.results[name].live, footprint=footprint) for name, footprint in footprints.items()}
    )


def with_shortfalls(impact: Impact, lives: Mapping[str, Live]) -> Impact:
    fleet = impact.fleet
    over_quota = {}
    unknown: list[str] = []
    tight: list[str] = []
    refused: list[str] = []
    for name in impact.tightened:
        entitlement, live = fleet.entitlements[name], lives[name]
        found = check_downgrade(entitlement, live, fleet.catalogue, fleet.settings, fleet.now) or []
        if refusing_shortfalls(found, entitlement, live, fleet.settings):
            refused.append(name)
        known = [shortfall for shortfall in found if shortfall.used is not None]
        if blocking := [shortfall for shortfall in known if shortfall.blocking]:
            over_quota[name] = blocking
        elif known:
            tight.append(name)
        elif found:
            unknown.append(name)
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


def _has_object_storage(entitlement: Entitlement | None) -> bool:
    return bool(entitlement and entitlement.plan and entitlement.plan.object_storage)


def _terms(entitlement: Entitlement) -> dict[str, object]:
    addons = entitlement.organization.addons if entitlement.plan else {}
    move = entitlement.organization.next
    return {
        "plan": entitlement.plan_id,
        "state": entitlement.state,
        **{f"addons.{addon}": count or None for addon, count in sorted(addons.items())},
        "grants": "; ".join(map(_grant_text, entitlement.grants)) or None,
        "hold": entitlement.organization.hold or None,
        "endsAt": entitlement.ends_at and format_time(entitlement.ends_at),
        "price": entitlement.price,
        "next": move and json.dumps(move.terms()),
        "graceEnds": entitlement.grace_ends and format_time(entitlement.grace_ends),
    }


def _grant_text(grant: Grant) -> str:
    return f"{grant} until {format_time(grant.until)}" if grant.until else str(grant)


def _quota(entitlement: Entitlement) -> dict[str, Quantity]:
    return {key: limit for key, limit in limits_of(entitlement).items() if not key.startswith(LIMIT_RANGE)}


def _catalogue_changes(before: Catalogue, after: Catalogue) -> Iterator[FieldChange]:
    """A removed plan or add-on is shown as one change. An added one is also shown with its price and its limits."""
    old, new = (
        {
            f"{section}.{product_id}": " - ".join(
                filter(None, [product.display_name or product_id, product.description])
            )
            for section, products in (("plans", side.plans), ("addons", side.addons))
            for product_id, product in products.items()
        }
        for side in (before, after)
    )
    added_or_removed = sorted(old.keys() ^ new.keys())
    for name in added_or_removed:
        yield FieldChange(name, old.get(name), new.get(name))
        if name in new:
            yield from changed_fields({}, flatten(_offer(after, *name.split(".", 1)), name))
    already_shown = tuple(f"{name}." for name in added_or_removed)
    changes = changed_fields(flatten(before), flatten(after))
    yield from (change for change in changes if not change.field.startswith(already_shown))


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
    fields = {key: value for key, value in flatten(product, known_only=True).items() if not key.startswith(unshown)}
    addresses = catalogue.eip_quota[product_id] if section == "plans" else None
    return {"onSale": product.on_sale, **fields, "publicIps": addresses}


def _settings_changes(baseline: Baseline, fleet: Fleet) -> tuple[FieldChange, ...]:
    """A changed path is left out, because the files' contents are compared. A switch to or from `cluster` is kept."""
    if baseline.settings is None:
        return ()
    changes = changed_fields(flatten(baseline.settings), flatten(fleet.settings))
    return tuple(
        change for change in changes if change.field not in ("plans", "organizations", "overlays") or LIVE in change
    )


def _describe(change: RevenueChange) -> dict[str, str]:
    return {"before": change.before.figure, "after": change.after.figure, "change": change.difference.figure}
