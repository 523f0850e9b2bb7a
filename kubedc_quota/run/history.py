"""The one way into the histories: a writer's part of a result, observed and then recorded."""

from collections.abc import Collection
from datetime import datetime

from kubedc_quota.history.observation import GONE, Observation, observe
from kubedc_quota.history.terms import subscription_terms
from kubedc_quota.quota.kinds import Manifest, ObjectKey
from kubedc_quota.reconcile.result import Action, Reconciliation
from kubedc_quota.reconcile.shared import SHARED
from kubedc_quota.run.change_set import ChangeSet
from kubedc_quota.run.fleet import Fleet
from kubedc_quota.run.result import Part


def record_run(change_set: ChangeSet, parts: Collection[Part]) -> list[str]:
    """Returns warnings. What was written for an older subscription is left out."""
    if (historian := change_set.historian) is None:
        return []
    late = (change_set.results[part.name].entitlement for part in parts if part.was_late)
    disowned = historian.disown(change_set.cluster, {older.name: subscription_terms(older) for older in late if older})
    current = (part for part in parts if part.name != SHARED and not (part.newer or part.price_left_out))
    seen = [observed(change_set.fleet, part) for part in current]
    seen += [Observation(name, change_set.fleet.now, GONE) for name in departed(change_set)]
    return [*disowned.warnings, *historian.record(change_set.cluster, seen, _now(change_set)).warnings]


def departed(change_set: ChangeSet) -> list[str]:
    """Those who pay by their history, and have neither an entry nor a quota. It takes the whole fleet to know that."""
    historian, fleet = change_set.historian, change_set.fleet
    # A component has no stack, and knows only its own organization.
    if historian is None or historian.stack is None or SHARED not in change_set.results:
        return []
    billed = filter(fleet.settings.shard.includes, historian.possibly_billed())
    return [name for name in billed if name not in change_set.results and name not in fleet.roster]


def record_missed(change_set: ChangeSet) -> None:
    """Before a run overwrites what a killed one wrote, as it may be killed too. `record_run` tells of any failure."""
    if (historian := change_set.historian) is None:
        return
    seen = [found for result in change_set.organizations if (found := before_writing(change_set.fleet, result))]
    opened = dict(historian.summaries)
    # What the run has read stays out of date, where another writer has recorded since.
    for name in historian.record(change_set.cluster, seen, _now(change_set)).superseded:
        if name in opened:
            historian.summaries[name] = opened[name]
        else:
            del historian.summaries[name]


def before_writing(fleet: Fleet, result: Reconciliation) -> Observation | None:
    """What the cluster has of an organization whose limits are about to be overwritten."""
    if not any(change.action.is_on_our_object for change in result.changes):
        return None
    seen = observed(fleet, Part(result))
    return None if seen.due else seen


def observed(fleet: Fleet, part: Part) -> Observation:
    """An object may have been written otherwise than planned, as under a transform. It counts as it was written."""
    left: dict[ObjectKey, Manifest | None] = dict(part.written)
    left |= {change.key: None for change in part.doing(Action.REMOVE, Action.LIFT)}
    due = (*part.planned.changes, *part.planned.blocked)
    missed = [
        each for each in due if each.action in (Action.WRITE, Action.REMOVE, Action.LIFT) and each.key not in left
    ]
    annotations = fleet.annotations.get(part.name, {})
    return observe(part.planned, left, missed, fleet.roster, fleet.catalogue, fleet.settings, fleet.now, annotations)


def _now(change_set: ChangeSet) -> datetime:
    """By the run's own clock, which someone may have set."""
    return change_set.fleet.now + (change_set.cluster.now() - change_set.planned_at)
