"""What a run means to an operator, in a few lines for any fleet: who gains, who loses, and what that earns."""

from collections import defaultdict
from collections.abc import Iterator
from decimal import Decimal

from kubedc_quota.errors import InvalidInputError, counted, listing
from kubedc_quota.quota import names
from kubedc_quota.quota.catalogue import Catalogue
from kubedc_quota.quota.entitlement import Entitlement, Money
from kubedc_quota.quota.kinds import dig
from kubedc_quota.quota.limits import LIMIT_RANGE, MAX_BUCKETS, OBJECT_STORAGE, Effect, effect_of, limits_of
from kubedc_quota.quota.manifests import catalogue_key
from kubedc_quota.quota.objects import manager_of
from kubedc_quota.quota.summary import RevenueChange, revenue
from kubedc_quota.reconcile.in_force import limits_in_force, state_in_force, subscription_in_force
from kubedc_quota.reconcile.result import Action, Change, Reconciliation
from kubedc_quota.reconcile.takeover import kept_limits
from kubedc_quota.rollout.run import Run
from kubedc_quota.rollout.upcoming import summarize_upcoming, usage_of_those_due
from kubedc_quota.rollout.writes import KEEPING_ADDITIONS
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


def summarize_run(run: Run) -> Iterator[str]:
    changed = [result for result in run.organizations if result.doing(*KEEPING_ADDITIONS)]
    effects = defaultdict(list)
    for result in changed:
        if result.entitlement:
            effects[_effect(result, result.entitlement, run)].append(result.name)
    deployed = _deployed_catalogue(run)
    if changed:
        verb = "changes" if len(changed) == 1 else "change"
        yield f"{counted(len(changed), 'organization')} {verb}; {len(run.organizations) - len(changed):,} unchanged."
    for effect in sorted(effects, key=list(Effect).index):
        yield f"  {_HEADINGS[effect]} ({len(effects[effect]):,}): {listing(effects[effect], _NAMES_SHOWN)}"
    if changed or deployed:
        yield _revenue(run, run.organizations if deployed else changed, deployed or run.fleet.catalogue)
    yield from _objects(run)
    yield from summarize_upcoming(run.fleet, usage_of_those_due(run))


def additions(run: Run) -> Iterator[str]:
    """Keys that someone added, which plain `pulumi up` leaves."""
    found = [
        f"{each.field} of {change.key}{_by(change, each.keys)}"
        for result in run
        for change in result.doing(Action.PRUNE)
        for each in change.differences
    ]
    if found:
        yield f"Added outside Pulumi, and left: {listing(found, _DRIFT_SHOWN)}. `quotactl drift --fix` removes them."


def _effect(result: Reconciliation, entitlement: Entitlement, run: Run) -> Effect:
    if result.doing(Action.STOP, Action.EVICT):
        return Effect.STOPPED
    if result.doing(Action.RESTORE) and entitlement.state.paying:
        return Effect.RESTORED
    after, before = limits_of(entitlement), limits_in_force(result.name, result.live, run.fleet.settings)
    if (was := state_in_force(result.name, result.live)) is None:
        return effect_of(None, {}, entitlement.state, {}) if entitlement.hard else Effect.OTHER
    # What is not written, such as a key that someone added or an S3 limit without Rook, does not change.
    added = {each.path[-1] for change in result.doing(Action.PRUNE) for each in change.differences}
    added |= {key for each in result.objects.values() for key in kept_limits(each)}
    before = {key: limit for key, limit in before.items() if key not in added}
    if not run.fleet.settings.object_store.enabled:
        after = {key: limit for key, limit in after.items() if key not in (OBJECT_STORAGE, MAX_BUCKETS)}
    # A larger plan may raise the smallest container too. The LimitRange decides only where no quota changes.
    quotas = [{key: each[key] for key in each if not key.startswith(LIMIT_RANGE)} for each in (before, after)]
    effect = effect_of(was, quotas[0], entitlement.state, quotas[1])
    return effect_of(was, before, entitlement.state, after) if effect is Effect.OTHER else effect


def _deployed_catalogue(run: Run) -> Catalogue | None:
    """The one in the cluster, where this run replaces it."""
    key, fleet = catalogue_key(run.fleet.settings), run.fleet
    text = dig(run.inventory.get(key), "data", names.CATALOGUE_KEY)
    if fleet.settings.live_plans or text in (None, fleet.source.text):
        return None
    try:
        return parse_catalogue(text, str(key), fleet.settings).catalogue
    except InvalidInputError:
        return None


def _revenue(run: Run, results: list[Reconciliation], deployed: Catalogue) -> str:
    fleet, unpriced = run.fleet, 0
    change: defaultdict[str, Decimal] = defaultdict(Decimal)
    for result in results:
        if result.held or not (entitlement := result.entitlement):
            continue
        prices = [(1, entitlement.price)] if entitlement.state.paying else []
        if (was := state_in_force(result.name, result.live)) and was.paying:
            paid = subscription_in_force(entitlement.organization, result.live, deployed, fleet.settings, fleet.now)
            prices.append((-1, paid.price if paid else None))
        if any(price is None for _, price in prices):
            unpriced += 1
            continue
        for sign, price in prices:
            if price:
                change[price.currency] += sign * price.amount
    totals = {
        money.currency: money.amount
        for money in revenue(each.entitlement for each in run.organizations if each.entitlement and not each.held)
    }
    figures = [
        str(RevenueChange(Money(total - change[currency], currency), Money(total, currency)))
        for currency in sorted({*totals, *change})
        for total in [totals.get(currency, Decimal(0))]
    ]
    unknown = f", leaving out {unpriced:,} with an unknown price" if unpriced else ""
    return f"Monthly revenue: {'; '.join(figures) or 'none'}{unknown}."


def _objects(run: Run) -> Iterator[str]:
    """Pulumi compares with its state, so its own list leaves out whatever only the cluster has wrong."""
    drifted, planned = [], []
    for result in run:
        writes = result.doing(Action.WRITE)
        is_new = len(writes) == len(result.objects) and not any(change.existing for change in writes)
        for change in writes:
            editors = {_by(change, each.keys) for each in change.differences} - {""}
            if editors or not (change.existing or is_new):
                drifted.append(f"{change.key}{min(editors, default=' (deleted)')}")
            else:
                planned.append(str(change.key))
    if drifted:
        yield f"Changed outside Pulumi, and put back: {listing(drifted, _DRIFT_SHOWN)}."
    if planned:
        yield f"To write: {listing(planned, 2 * _NAMES_SHOWN)}."


def _by(change: Change, path: tuple[str, ...]) -> str:
    manager = manager_of(change.existing, *path) if change.existing else None
    return "" if manager in (None, names.FIELD_MANAGER) else f" (by {manager})"
