"""The one way into the histories: a writer's part of a result, observed and then recorded."""

from collections.abc import Collection

from kubedc_quota.history.observation import GONE, Observation, observe
from kubedc_quota.quota.kinds import Manifest, ObjectKey
from kubedc_quota.reconcile.result import Action
from kubedc_quota.reconcile.shared import SHARED
from kubedc_quota.run.change_set import ChangeSet
from kubedc_quota.run.fleet import Fleet
from kubedc_quota.run.result import Part


def record_run(change_set: ChangeSet, parts: Collection[Part]) -> list[str]:
    """Returns warnings. What was written for an older subscription is left out."""
    if (historian := change_set.historian) is None:
        return []
    current = (part for part in parts if part.name != SHARED and not (part.newer or part.price_left_out))
    seen = [observed(change_set.fleet, part) for part in current]
    seen += [Observation(name, change_set.fleet.now, GONE) for name in departed(change_set)]
    return historian.record(change_set.cluster, seen).warnings


def departed(change_set: ChangeSet) -> list[str]:
    """Those who pay by their history, and have neither an entry nor a quota. It takes the whole fleet to know that."""
    historian, shard = change_set.historian, change_set.fleet.settings.shard
    if historian is None or SHARED not in change_set.results:
        return []
    absent = (
        name for name in historian.summaries if name not in change_set.results and name not in change_set.fleet.roster
    )
    return [name for name in absent if shard.includes(name) and historian.is_paying(name)]


def record_missed(change_set: ChangeSet) -> None:
    """Before a run overwrites what a killed one wrote, as it may be killed too. `record_run` tells of any failure."""
    if (historian := change_set.historian) is None:
        return
    changing = (result for result in change_set if result.changes and result.name in historian.summaries)
    seen = (observed(change_set.fleet, Part(result)) for result in changing)
    opened = dict(historian.summaries)
    # What the run has read stays out of date, where another writer has recorded since.
    for name in historian.record(change_set.cluster, [each for each in seen if each.due is None]).overtaken:
        historian.summaries[name] = opened[name]


def observed(fleet: Fleet, part: Part) -> Observation:
    """An object may have been written otherwise than planned, as under a transform. It counts as it was written."""
    left: dict[ObjectKey, Manifest | None] = dict(part.written)
    left |= {change.key: None for change in part.doing(Action.REMOVE, Action.LIFT)}
    due = (*part.planned.changes, *part.planned.blocked)
    missed = [
        each for each in due if each.action in (Action.WRITE, Action.REMOVE, Action.LIFT) and each.key not in left
    ]
    return observe(part.planned, left, missed, fleet.roster, fleet.catalogue, fleet.settings, fleet.now)
