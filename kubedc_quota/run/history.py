"""Turns what a run or `watch` did into observations, and records those in the organizations' histories."""

from collections.abc import Collection
from dataclasses import replace
from datetime import datetime

from kubedc_quota.history.observation import GONE, Observation, observe
from kubedc_quota.history.terms import subscription_terms
from kubedc_quota.quota import kinds
from kubedc_quota.quota.kinds import Manifest, ObjectKey
from kubedc_quota.reconcile.result import Action, Reconciliation
from kubedc_quota.reconcile.shared import SHARED
from kubedc_quota.run.change_set import ChangeSet
from kubedc_quota.run.fleet import Fleet
from kubedc_quota.run.result import Part


def record_run(change_set: ChangeSet, parts: Collection[Part]) -> list[str]:
    """Records the run, and returns warnings. A write for a subscription that was already outdated is not recorded."""
    if (historian := change_set.historian) is None:
        return []
    late = [change_set.results[part.name] for part in parts if part.was_late]
    # A subscription that the run found in force was real, even though the run's write of it came too late.
    in_force = [observed(change_set.fleet, Part(result)) for result in late if not result.changes]
    historian.record(change_set.cluster, in_force, _now(change_set))
    outdated = {result.name: subscription_terms(result.entitlement) for result in late if result.entitlement}
    disowned = historian.disown(change_set.cluster, outdated)
    current = (part for part in parts if part.name != SHARED and not (part.newer or part.price_left_out))
    seen = [observed(change_set.fleet, part) for part in current]
    seen += [Observation(name, change_set.fleet.now, GONE) for name in departed(change_set)]
    return [*disowned.warnings, *historian.record(change_set.cluster, seen, _now(change_set)).warnings]


def departed(change_set: ChangeSet) -> list[str]:
    """The organizations that their history still bills, but that have neither an entry nor a quota.

    Only a run of the whole fleet can know that.
    """
    historian, fleet = change_set.historian, change_set.fleet
    # The component `OrganizationQuota` has no stack, and knows only its own organization.
    if historian is None or historian.stack is None or SHARED not in change_set.results:
        return []
    billed = filter(fleet.settings.shard.includes, historian.possibly_billed())
    return [name for name in billed if name not in change_set.results and name not in fleet.roster]


def record_missed(change_set: ChangeSet) -> None:
    """Records what a killed run wrote, before this run overwrites it, because this run may be killed too.

    A failure is not reported here. `record_run` reports it later.
    """
    if (historian := change_set.historian) is None:
        return
    observations = (before_writing(change_set.fleet, result) for result in change_set.organizations)
    seen = [observation for observation in observations if observation]
    opened = dict(historian.summaries)
    # If another writer has recorded since this run opened the histories, what this run read is out of date. Put back
    # the summary that the run began with, so that `record_run` notices that too.
    for name in historian.record(change_set.cluster, seen, _now(change_set)).superseded:
        if name in opened:
            historian.summaries[name] = opened[name]
        else:
            del historian.summaries[name]


def before_writing(fleet: Fleet, result: Reconciliation) -> Observation | None:
    """An observation of the organization's current limits, if the run is about to overwrite them."""
    if not any(change.action.is_on_our_object for change in result.changes):
        return None
    seen = observed(fleet, Part(result))
    will_remove_quota = any(change.key.kind == kinds.HRQ for change in result.doing(Action.REMOVE))
    return None if seen.due else replace(seen, will_remove_quota=will_remove_quota)


def observed(fleet: Fleet, part: Part) -> Observation:
    """An observation of the organization after the run.

    A transform may have changed an object, so each object counts as it was written and not as it was planned.
    """
    outcomes: dict[ObjectKey, Manifest | None] = dict(part.written)
    outcomes |= {change.key: None for change in part.doing(Action.REMOVE, Action.LIFT)}
    missed = [
        change
        for change in (*part.planned.changes, *part.planned.blocked)
        if change.action in (Action.WRITE, Action.REMOVE, Action.LIFT) and change.key not in outcomes
    ]
    annotations = fleet.annotations.get(part.name, {})
    return observe(
        part.planned, outcomes, missed, fleet.roster, fleet.catalogue, fleet.settings, fleet.now, annotations
    )


def _now(change_set: ChangeSet) -> datetime:
    """The current time by the run's clock, which someone may have set with `--now`."""
    return change_set.fleet.now + (change_set.cluster.now() - change_set.planned_at)
