"""What a run adds to the histories: only what it has left in force."""

from collections.abc import Collection, Iterable, Mapping

from kubedc_quota.cluster.client import Cluster
from kubedc_quota.history.historian import Historian
from kubedc_quota.history.observation import GONE, Observation, observe
from kubedc_quota.quota.kinds import Manifest, ObjectKey
from kubedc_quota.reconcile.result import Action, Change, Reconciliation
from kubedc_quota.run.applied import Applied
from kubedc_quota.run.fleet import Fleet
from kubedc_quota.run.run import SHARED, Run


def record_run(historian: Historian, cluster: Cluster, fleet: Fleet, applied: Collection[Applied]) -> list[str]:
    """Returns warnings."""
    seen = [
        observed(fleet, each.planned, each.made, each.written)
        for each in applied
        if each.planned.name != SHARED and not each.price_left_out
    ]
    if SHARED in (present := {each.planned.name for each in applied}):  # A component knows only of itself.
        absent = filter(fleet.settings.shard.includes, historian.summaries.keys() - present)
        seen += [Observation(name, fleet.now, GONE) for name in absent if historian.is_paying(name)]
    return historian.record(cluster, seen).warnings


def record_missed(historian: Historian, cluster: Cluster, fleet: Fleet, results: Iterable[Reconciliation]) -> None:
    """Before a run overwrites what a killed one wrote, as it may be killed too. `record_run` tells of any failure."""
    changing = (each for each in results if each.changes and each.name in historian.summaries)
    seen = (observed(fleet, each, (), {}) for each in changing)
    opened = dict(historian.summaries)
    # What the run has read stays out of date, where another writer has recorded since.
    for name in historian.record(cluster, [each for each in seen if each.due is None]).overtaken:
        historian.summaries[name] = opened[name]


def catch_up(run: Run) -> list[str]:
    """For a writer that finds nothing to write."""
    return record_run(run.historian, run.cluster, run.fleet, list(map(Applied, run))) if run.historian else []


def observed(
    fleet: Fleet, result: Reconciliation, made: Collection[Change], written: Mapping[ObjectKey, Manifest]
) -> Observation:
    """An object in `written` that is not `made` was written otherwise than planned, as under a transform."""
    left: dict[ObjectKey, Manifest | None] = dict(written)
    for change in made:
        if change.action in (Action.REMOVE, Action.LIFT):
            left[change.key] = None
    due = (*result.changes, *result.blocked)
    missed = [
        each for each in due if each.action in (Action.WRITE, Action.REMOVE, Action.LIFT) and each.key not in left
    ]
    return observe(result, left, missed, fleet.roster, fleet.catalogue, fleet.settings, fleet.now)
