"""What a run means to an operator, in a few lines for any fleet: who gains, who loses, and what that earns."""

from collections import defaultdict
from collections.abc import Collection, Iterator
from decimal import Decimal

from kubedc_quota.errors import InvalidInputError, counted, listing
from kubedc_quota.quota import names
from kubedc_quota.quota.catalogue import Catalogue
from kubedc_quota.quota.entitlement import Entitlement, Money
from kubedc_quota.quota.kinds import dig
from kubedc_quota.quota.limits import (
    LIMIT_RANGE,
    MAX_BUCKETS,
    OBJECT_STORAGE,
    PROJECTS,
    PUBLIC_IPS,
    Effect,
    Limits,
    effect_of,
    limits_of,
    lowered,
)
from kubedc_quota.quota.manifests import catalogue_key, project_quota_key
from kubedc_quota.quota.objects import is_ours, quantities_at
from kubedc_quota.quota.settings import Settings
from kubedc_quota.quota.summary import RevenueChange, revenue, trials_note
from kubedc_quota.reconcile.findings import Severity
from kubedc_quota.reconcile.in_force import limits_in_force, state_in_force, subscription_in_force
from kubedc_quota.reconcile.lapse import still_running
from kubedc_quota.reconcile.objects import is_managed
from kubedc_quota.reconcile.result import Action, Reconciliation
from kubedc_quota.reconcile.shared import SHARED
from kubedc_quota.reconcile.takeover import kept_limits
from kubedc_quota.run.change_set import ChangeSet
from kubedc_quota.run.fleet import Fleet
from kubedc_quota.run.guards import describe
from kubedc_quota.run.result import Part
from kubedc_quota.sources.catalogue import parse_catalogue

_NAMES_SHOWN = 5
_DRIFT_SHOWN = 100
_HEADINGS = {
    Effect.STOPPED: "Stopped",
    Effect.SUSPENDED: "Suspended",
    Effect.UNLIMITED: "Made unlimited",
    Effect.LOSES: "Loses",
    Effect.MIXED: "Gains some and loses some",
    Effect.RESTORED: "Restored",
    Effect.GAINS: "Gains",
    Effect.NEW: "New",
    Effect.OTHER: "Keeps its limits",
}


def warnings_of(change_set: ChangeSet) -> list[str]:
    """All that is known before anything is written."""
    return [
        *change_set.warnings,
        *map(str, change_set.fleet.warnings),
        *(text for result in change_set for text in (*result.warnings, *still_running(result))),
        *describe((obstacle for result in change_set for obstacle in result.obstacles), meanwhile=True),
        *(f"{result.name}: {each.text}" for result in change_set for each in result.status.having(Severity.NOTE)),
    ]


def summarize_run(fleet: Fleet, parts: Collection[Part], *, preview: bool) -> Iterator[str]:
    """Only what is made counts."""
    organizations = [(each, each.in_force(fleet)) for each in parts if each.name != SHARED]
    changed = [(each, in_force) for each, in_force in organizations if each.made]
    effects, losses = defaultdict(list), {}
    for each, in_force in changed:
        before, after = _limits(each, in_force, fleet) if in_force else ({}, {})
        effects[_effect(each, in_force, before, after) if in_force else Effect.OTHER].append(name := each.name)
        losses[name] = [f"{key} {before.get(key, 'unlimited')} -> {after[key]}" for key in lowered(before, after)]
    if changed:
        verb = "changes" if len(changed) == 1 else "change"
        yield f"{counted(len(changed), 'organization')} {verb}; {len(organizations) - len(changed):,} unchanged."
    for effect in sorted(effects, key=list(Effect).index):
        yield f"  {_HEADINGS[effect]} ({len(effects[effect]):,}): {listing(effects[effect], _NAMES_SHOWN)}"
        for name in sorted(effects[effect])[:_NAMES_SHOWN] if effect in (Effect.LOSES, Effect.MIXED) else ():
            yield f"    {name}: {listing(losses[name], _NAMES_SHOWN)}"
    if (replaced := _replaced_catalogue(fleet, parts)) or changed:
        trials = trials_note(in_force for _, in_force in organizations if in_force)
        totals = revenue(in_force for _, in_force in organizations if in_force)
        yield _revenue(fleet, organizations if replaced else changed, replaced or fleet.catalogue, totals) + trials
    yield from _objects(parts, fleet.settings, "To write" if preview else "Written")
    yield from filter(None, [left_out(parts)])


def left_out(parts: Collection[Part]) -> str:
    missed = [each.name or "shared objects" for each in parts if each.left_out or each.overridden]
    return (
        f"Left out or overridden by Pulumi, in whole or in part ({len(missed):,}): {listing(missed)}." if missed else ""
    )


def notices(parts: Collection[Part]) -> list[str]:
    """Each workload that is stopped or restored, and each quota that is lifted."""
    return [
        f"{each.name} ({entitlement.state}): {change}"
        for each in parts
        for change in each.made
        if (entitlement := each.planned.entitlement) and not change.action.is_the_providers
    ]


def _limits(part: Part, entitlement: Entitlement, fleet: Fleet) -> tuple[Limits, Limits]:
    """Before and after. What is not written, such as a kept limit or an S3 limit without Rook, stays."""
    result, settings = part.planned, fleet.settings
    before, after = limits_in_force(result.name, result.live, settings), limits_of(entitlement)
    for project in entitlement.organization.projects:  # Also one that is only now taken over.
        quota = result.live.original(project_quota_key(names.project_namespace(result.name, project)))
        before |= {f"{PROJECTS}{project}.{key}": each for key, each in quantities_at(quota, "spec", "hard").items()}
    same = {each.path[-1] for change in result.blocked if change.action is Action.PRUNE for each in change.differences}
    same |= {key for each in result.objects.values() for key in kept_limits(each)}
    same |= set() if settings.object_store.enabled else {OBJECT_STORAGE, MAX_BUCKETS}
    if not _was_deployed(result, settings):
        # Kube-DC limits public IPs with no object, and makes an S3 user only when it is first needed.
        same |= {PUBLIC_IPS, OBJECT_STORAGE, MAX_BUCKETS} - before.keys()
    before, after = ({key: limit for key, limit in each.items() if key not in same} for each in (before, after))
    # A larger plan may raise the smallest container too. The LimitRange decides only where no quota changes.
    quotas = [{key: each[key] for key in each if not key.startswith(LIMIT_RANGE)} for each in (before, after)]
    return (before, after) if quotas[0] == quotas[1] else (quotas[0], quotas[1])


def _was_deployed(result: Reconciliation, settings: Settings) -> bool:
    return any(is_ours(each, settings.owner) for each in map(result.live.original, result.objects) if each)


def _effect(part: Part, entitlement: Entitlement, before: Limits, after: Limits) -> Effect:
    result = part.planned
    if part.doing(Action.STOP, Action.EVICT):
        return Effect.STOPPED
    if part.doing(Action.RESTORE) and entitlement.state.paying:
        return Effect.RESTORED
    if (was := state_in_force(result.name, result.live)) is None:
        return effect_of(None, {}, entitlement.state, {}) if entitlement.hard else Effect.OTHER
    return effect_of(was, before, entitlement.state, after)


def _replaced_catalogue(fleet: Fleet, parts: Collection[Part]) -> Catalogue | None:
    """The one that the cluster had, where this run replaces it."""
    key = catalogue_key(fleet.settings)
    existing = next((change.existing for each in parts for change in each.made if change.key == key), None)
    if (text := dig(existing, "data", names.CATALOGUE_KEY)) in (None, fleet.source.text):
        return None
    try:
        return parse_catalogue(text, str(key), fleet.settings).catalogue
    except InvalidInputError:
        return None


def _revenue(
    fleet: Fleet, changed: list[tuple[Part, Entitlement | None]], deployed: Catalogue, now: list[Money]
) -> str:
    unpriced, change = 0, defaultdict[str, Decimal](Decimal)
    for result, entitlement in ((each.planned, in_force) for each, in_force in changed if in_force):
        prices = [(1, entitlement.price)] if entitlement.state.is_billed else []
        if (was := state_in_force(result.name, result.live)) and was.is_billed:
            paid = subscription_in_force(entitlement.organization, result.live, deployed, fleet.settings, fleet.now)
            prices.append((-1, paid.price if paid else None))
        if any(price is None for _, price in prices):
            unpriced += 1
            continue
        for sign, price in prices:
            if price:
                change[price.currency] += sign * price.amount
    totals = {money.currency: money.amount for money in now}
    figures = [
        str(RevenueChange(Money(total - change[currency], currency), Money(total, currency)))
        for currency in sorted({*totals, *change})
        for total in [totals.get(currency, Decimal(0))]
    ]
    unknown = f", leaving out {unpriced:,} with an unknown price" if unpriced else ""
    return f"Monthly revenue: {'; '.join(figures) or 'none'}{unknown}."


def _objects(parts: Collection[Part], settings: Settings, heading: str) -> Iterator[str]:
    """Pulumi lists these too, but cannot tell a repair from a new plan."""
    drifted, planned, taken, removed = [], [], [], []
    for each in parts:
        is_new = not _was_deployed(each.planned, settings)
        for change in each.doing(Action.PRUNE):
            removed += [f"{added.field} of {change.key}{change.by(added)}" for added in change.differences]
        for change in each.doing(Action.WRITE):
            editors = set(map(change.by, change.differences)) - {""}
            if change.existing and not is_managed(change.key, change.existing, settings):
                taken.append(str(change.key))
            elif editors or not (change.existing or is_new):
                drifted.append(f"{change.key}{min(editors, default=' (deleted)')}")
            else:
                planned.append(str(change.key))
    if drifted:
        yield f"Changed outside Pulumi, and put back: {listing(drifted, _DRIFT_SHOWN)}."
    if removed:
        yield f"Added outside Pulumi, and removed: {listing(removed, _DRIFT_SHOWN)}."
    if taken:
        yield f"Taken over, which Pulumi shows as created ({len(taken):,}): {listing(taken, _NAMES_SHOWN)}."
    if planned:
        yield f"{heading}: {listing(planned, 2 * _NAMES_SHOWN)}."
