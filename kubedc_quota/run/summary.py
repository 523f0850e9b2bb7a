"""Summarizes a run in a few lines, whatever the fleet's size: who gains, who loses, and how the revenue changes."""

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
    """Every warning that is known before anything is written."""
    return [
        *change_set.warnings,
        *map(str, change_set.fleet.warnings),
        *(text for result in change_set for text in (*result.warnings, *still_running(result))),
        *describe((obstacle for result in change_set for obstacle in result.obstacles), meanwhile=True),
        *(f"{result.name}: {note.text}" for result in change_set for note in result.status.having(Severity.NOTE)),
    ]


def summarize_run(fleet: Fleet, parts: Collection[Part], *, preview: bool) -> Iterator[str]:
    """The lines of the summary. A change that was planned but not made is not counted."""
    organizations = [(part, part.in_force(fleet)) for part in parts if part.name != SHARED]
    changed = [(part, in_force) for part, in_force in organizations if part.made]
    effects = defaultdict(list)
    losses = {}
    for part, in_force in changed:
        if not in_force:
            effects[Effect.OTHER].append(part.name)
            continue
        before, after = _limits(part, in_force, fleet)
        effects[_effect(part, in_force, before, after)].append(part.name)
        losses[part.name] = [f"{key} {before.get(key, 'unlimited')} -> {after[key]}" for key in lowered(before, after)]
    if changed:
        verb = "changes" if len(changed) == 1 else "change"
        yield f"{counted(len(changed), 'organization')} {verb}; {len(organizations) - len(changed):,} unchanged."
    for effect in sorted(effects, key=list(Effect).index):
        yield f"  {_HEADINGS[effect]} ({len(effects[effect]):,}): {listing(effects[effect], _NAMES_SHOWN)}"
        if effect in (Effect.LOSES, Effect.MIXED):
            for name in sorted(effects[effect])[:_NAMES_SHOWN]:
                yield f"    {name}: {listing(losses[name], _NAMES_SHOWN)}"
    replaced = _replaced_catalogue(fleet, parts)
    if replaced or changed:
        trials = trials_note(in_force for _, in_force in organizations if in_force)
        totals = revenue(in_force for _, in_force in organizations if in_force)
        yield _revenue(fleet, organizations if replaced else changed, replaced or fleet.catalogue, totals) + trials
    yield from _objects(parts, fleet.settings, "To write" if preview else "Written")
    if line := left_out(parts):
        yield line


def left_out(parts: Collection[Part]) -> str:
    missed = [part.name or "shared objects" for part in parts if part.left_out or part.overridden]
    return (
        f"Left out or overridden by Pulumi, in whole or in part ({len(missed):,}): {listing(missed)}." if missed else ""
    )


def notices(parts: Collection[Part]) -> list[str]:
    """One line for each step that is not a write of the provider, such as a stop, a restore or a lifted quota."""
    return [
        f"{part.name} ({entitlement.state}): {change}"
        for part in parts
        for change in part.made
        if (entitlement := part.planned.entitlement) and not change.action.is_the_providers
    ]


def _limits(part: Part, entitlement: Entitlement, fleet: Fleet) -> tuple[Limits, Limits]:
    """The organization's limits before and after the run.

    Both leave out the limits that the run does not write, such as a kept limit, or an S3 limit without Rook.
    """
    result, settings = part.planned, fleet.settings
    before = limits_in_force(result.name, result.live, settings)
    after = limits_of(entitlement)
    for project in entitlement.organization.projects:  # This includes a project quota that the run takes over.
        quota = result.live.original(project_quota_key(names.project_namespace(result.name, project)))
        before |= {f"{PROJECTS}{project}.{key}": limit for key, limit in quantities_at(quota, "spec", "hard").items()}
    blocked_prunes = (change for change in result.blocked if change.action is Action.PRUNE)
    unwritten = {difference.path[-1] for change in blocked_prunes for difference in change.differences}
    unwritten |= {key for manifest in result.objects.values() for key in kept_limits(manifest)}
    if not settings.object_store.enabled:
        unwritten |= {OBJECT_STORAGE, MAX_BUCKETS}
    if not _was_deployed(result, settings):
        # Kube-DC limits public IPs without an object, and makes an S3 user only when it is first needed.
        unwritten |= {PUBLIC_IPS, OBJECT_STORAGE, MAX_BUCKETS} - before.keys()
    before = {key: limit for key, limit in before.items() if key not in unwritten}
    after = {key: limit for key, limit in after.items() if key not in unwritten}
    # A larger plan may also raise the minimum size of a container, which would count as a loss. So the LimitRange is
    # compared only if no quota changes.
    quotas_before = {key: limit for key, limit in before.items() if not key.startswith(LIMIT_RANGE)}
    quotas_after = {key: limit for key, limit in after.items() if not key.startswith(LIMIT_RANGE)}
    return (before, after) if quotas_before == quotas_after else (quotas_before, quotas_after)


def _was_deployed(result: Reconciliation, settings: Settings) -> bool:
    return any(is_ours(existing, settings.owner) for existing in map(result.live.original, result.objects) if existing)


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
    """The catalogue that the cluster had, if this run replaces it and it is valid."""
    key = catalogue_key(fleet.settings)
    existing = next((change.existing for part in parts for change in part.made if change.key == key), None)
    text = dig(existing, "data", names.CATALOGUE_KEY)
    if text in (None, fleet.source.text):
        return None
    try:
        return parse_catalogue(text, str(key), fleet.settings).catalogue
    except InvalidInputError:
        return None


def _revenue(
    fleet: Fleet, changed: list[tuple[Part, Entitlement | None]], deployed: Catalogue, now: list[Money]
) -> str:
    """The line on revenue. `now` has the totals after the run, and `deployed` has the prices before it."""
    unpriced = 0
    change = defaultdict[str, Decimal](Decimal)
    for result, entitlement in ((part.planned, in_force) for part, in_force in changed if in_force):
        prices = [(1, entitlement.price)] if entitlement.state.is_billed else []
        was = state_in_force(result.name, result.live)
        if was and was.is_billed:
            paid = subscription_in_force(entitlement.organization, result.live, deployed, fleet.settings, fleet.now)
            prices.append((-1, paid.price if paid else None))
        if any(price is None for _, price in prices):
            unpriced += 1
            continue
        for sign, price in prices:
            if price:
                change[price.currency] += sign * price.amount
    totals = {money.currency: money.amount for money in now}
    figures = []
    for currency in sorted({*totals, *change}):
        total = totals.get(currency, Decimal(0))
        figures.append(str(RevenueChange(Money(total - change[currency], currency), Money(total, currency))))
    unknown = f", leaving out {unpriced:,} with an unknown price" if unpriced else ""
    return f"Monthly revenue: {'; '.join(figures) or 'none'}{unknown}."


def _objects(parts: Collection[Part], settings: Settings, heading: str) -> Iterator[str]:
    """Lists the written objects by the reason for the write. Pulumi's own list cannot tell a repair from a new plan."""
    drifted, planned, taken, removed = [], [], [], []
    for part in parts:
        is_new = not _was_deployed(part.planned, settings)
        for change in part.doing(Action.PRUNE):
            removed += [f"{added.field} of {change.key}{change.by(added)}" for added in change.differences]
        for change in part.doing(Action.WRITE):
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
