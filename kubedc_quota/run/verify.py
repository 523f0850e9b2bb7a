"""The end of a run. This alone decides whether it is green, for `pulumi up`, `quotactl apply` and the component."""

import time
from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass, field, replace

from kubedc_quota.cluster.client import concurrently
from kubedc_quota.quota import kinds
from kubedc_quota.quota.manifests import hrq_key
from kubedc_quota.reconcile.comparison import differences
from kubedc_quota.reconcile.in_force import state_in_force
from kubedc_quota.reconcile.lapse import still_running
from kubedc_quota.reconcile.live import Live
from kubedc_quota.reconcile.result import Action, Change, Reconciliation
from kubedc_quota.reconcile.status import Enforcement
from kubedc_quota.run.applied import Applied
from kubedc_quota.run.enforcement import (
    CATCH_UP_SECONDS,
    HNC_IS_DOWN,
    await_enforcement,
    hnc_is_down,
    reasons,
    status_text,
)
from kubedc_quota.run.guards import leave_out_forbidden
from kubedc_quota.run.history import record_run
from kubedc_quota.run.plan import Plan
from kubedc_quota.run.rereading import overtaken
from kubedc_quota.run.run import SHARED, reconcile_fleet


@dataclass
class Outcome:
    applied: list[Applied]
    status: dict[str, str] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
    failures: list[str] = field(default_factory=list)
    """With any of these the run is not green."""
    unrecorded: list[str] = field(default_factory=list)
    """Those of the warnings that are about the histories."""


def verify(plan: Plan, applied: list[Applied], say: Callable[[str], object]) -> Outcome:
    """It waits for HNC, and gives up after `awaitSeconds` with no progress. With 0 it does not look."""
    settings, outcome, faults = plan.fleet.settings, Outcome(applied), list[str]()
    if plan.historian:
        outcome.unrecorded = record_run(plan.historian, plan.cluster, plan.fleet, applied)
        outcome.warnings += outcome.unrecorded
    changed = {each.planned.name for each in applied if each.written or each.made} - {SHARED}
    seen = _look_again(plan, applied, changed, say) if settings.await_seconds else {}
    enforced = []
    for each in applied:
        name, result = each.planned.name, seen.get(each.planned.name, each.planned)
        # What the operator had Pulumi leave out is theirs to answer for. Where Pulumi failed, it has said so.
        blamed = outcome.warnings if each.left_out else faults
        for step in each.unmade or ():
            (blamed if step["failed"] else outcome.warnings).append(f"{name}: {step['text']}")
        if name == SHARED:
            continue
        new_user = any(key.kind == kinds.S3_USER for key in each.written)
        if name in changed and name not in seen:
            outcome.status[name] = "not checked"
            continue
        outcome.status[name] = status_text(result, just_written=new_user)
        if result.left_alone:
            continue
        overridden = {change.key for change in each.overridden if _cluster_would_take(plan, change)}
        rest = replace(result, changes=[change for change in result.changes if change.key not in overridden])
        if not (why := reasons(result, just_written=new_user)):
            enforced += [name] if result.status.enforcement is Enforcement.ENFORCED else []
        elif not settings.await_seconds:
            outcome.warnings.append(f"{name} is {outcome.status[name]}")
        else:
            blamed = blamed if reasons(rest, just_written=new_user) else outcome.warnings
            blamed.append(f"The quota of {name} is not enforced: {why}")
    if settings.await_seconds and enforced and hnc_is_down(plan.cluster, enforced[0]):
        outcome.status |= dict.fromkeys(enforced, f"not enforced: {HNC_IS_DOWN}")
        faults.insert(0, f"The quotas are not enforced: {HNC_IS_DOWN}")
    # With live annotations, no organization's trouble fails the run. Lapsing one that has paid is the run's own.
    (outcome.warnings if settings.live_organizations else outcome.failures).extend([*plan.failures, *faults])
    outcome.failures += [*plan.held_back, *_paid_meanwhile(plan, applied)]
    outcome.warnings += _not_ended(plan, applied) if settings.await_seconds else ()
    return outcome


def _look_again(
    plan: Plan, applied: list[Applied], changed: Collection[str], say: Callable[[str], object]
) -> dict[str, Reconciliation]:
    untouched = (each.planned for each in applied if not (each.planned.changes or each.planned.left_alone))
    seconds = plan.fleet.settings.await_seconds
    patience = seconds if changed else min(seconds, CATCH_UP_SECONDS)
    names = {*changed, *(result.name for result in untouched if reasons(result))}
    return await_enforcement(plan.fleet, plan.cluster, names, patience, say)


def _cluster_would_take(plan: Plan, change: Change) -> bool:
    """If not, it was a mutating webhook that changed the write, and not the program's own options."""
    desired = change.desired or {}
    written = plan.cluster.apply(change.key, desired, dry_run=True)
    return all(each.desired is None for each in differences(change.key.kind, desired, written))


def _paid_meanwhile(plan: Plan, applied: list[Applied]) -> Iterator[str]:
    fleet = plan.fleet

    def fault(name: str) -> str:
        reason = overtaken(plan.cluster, name, fleet.stated(name), fleet.settings, fleet.now)
        hrq = plan.cluster.get(hrq_key(name)) if reason else None
        state = state_in_force(name, Live(objects={hrq_key(name): hrq} if hrq else {}))
        return (
            f"{name} has the quota of a {state} organization, but {reason}. Run this again."
            if state and state.lapsed
            else ""
        )

    lapsed = [each.planned.name for each in applied if not (each.planned.left_alone or each.left_out)]
    return filter(None, concurrently(fault, filter(plan.is_lapsed_by_annotation, lapsed)))


def _not_ended(plan: Plan, applied: list[Applied]) -> list[str]:
    """A stop is only a request. An ordered StatefulSet, for one, keeps its pods while any of them is unready."""
    stopped = {each.planned.name for each in applied if each.doing(Action.STOP, Action.EVICT)}
    deadline = time.monotonic() + CATCH_UP_SECONDS
    while stopped:
        run = reconcile_fleet(plan.fleet, plan.cluster, stopped, lenient=True)
        leave_out_forbidden(run)  # Or pods that it may not evict would count as about to end.
        if time.monotonic() > deadline:
            return [text for result in run for text in still_running(result, ending=True)]
        if stopped := {result.name for result in run if still_running(result, ending=True)}:
            time.sleep(0.5)
    return []
