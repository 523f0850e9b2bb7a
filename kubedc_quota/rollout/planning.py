"""Turns a run into what the Pulumi program registers."""

from collections.abc import Collection
from dataclasses import replace
from datetime import datetime
from typing import Any

from kubedc_quota.errors import RefusedError
from kubedc_quota.quota import kinds, names
from kubedc_quota.quota.kinds import Manifest, dig, labels_of
from kubedc_quota.quota.manifests import hrq_key, organization_manifests
from kubedc_quota.quota.summary import describe, summarize
from kubedc_quota.reconcile.findings import Severity
from kubedc_quota.reconcile.result import Action, Reconciliation
from kubedc_quota.rollout.enforcement import not_enforced, reasons, status_text
from kubedc_quota.rollout.fleet import Fleet, connect, load_fleet
from kubedc_quota.rollout.guards import Verdict, identity_faults, judge, missing_rights, try_writes
from kubedc_quota.rollout.model import Check, Destination, Rollout
from kubedc_quota.rollout.resources import resource_name
from kubedc_quota.rollout.run import SHARED, Run, reconcile_fleet
from kubedc_quota.rollout.sheltering import needs_shelter
from kubedc_quota.rollout.source import source_of
from kubedc_quota.rollout.summary import additions, summarize_run
from kubedc_quota.rollout.upcoming import summarize_upcoming
from kubedc_quota.rollout.writes import KEEPING_ADDITIONS
from kubedc_quota.sources.stack import Stack

READ_ONLY = (
    "This preview is read-only, so the API server checked nothing: no permission, admission policy or webhook. "
    "Where the provider says that a creation is forbidden, that is the reason."
)
_DOES_THE_REST = "`pulumi up --skip-preview` does all else, and then fails on this."


def plan_rollout(stack: Stack, now: datetime, *, preview: bool, read_only: bool = False) -> Rollout:
    """For plain `pulumi`, on a cluster. With `read_only`, nothing is asked that takes the right to write."""
    cluster = connect(stack.settings)
    run = reconcile_fleet(load_fleet(stack, now, cluster), cluster)
    faults = [] if read_only else identity_faults(cluster, stack.settings)
    if not (read_only or faults):
        try_writes(run, KEEPING_ADDITIONS)
    verdict = judge(run)
    if refusals := verdict.refusals + faults:
        raise RefusedError(refusals)
    if preview and verdict.failures:
        raise RefusedError([*verdict.failures, _DOES_THE_REST])
    verdict.warnings += [*additions(run), *([READ_ONLY] if read_only else missing_rights(cluster, stack.settings))]
    if preview:
        verdict.warnings += not_enforced(result for result in run if not result.doing(*KEEPING_ADDITIONS))
    rollout = cluster_rollout(run, verdict, KEEPING_ADDITIONS)
    # The lifecycle resource puts a deleted object back before the provider comes to it, but not in a preview.
    deleted = [resource_name(each.key) for result in run for each in result.changes if preview and not each.existing]
    return replace(rollout, summary=list(summarize_run(run)), frozen=rollout.frozen + deleted)


def rendered_rollout(fleet: Fleet) -> Rollout:
    organizations = {name: organization_manifests(each, fleet.settings) for name, each in fleet.entitlements.items()}
    described = {name: describe(each) for name, each in fleet.entitlements.items()}
    return Rollout(
        Destination(render_to=fleet.settings.render_to),
        {name: objects for name, objects in organizations.items() if objects},
        *_split_shared(fleet.shared_manifests()),
        outputs={"organizations": described, "summary": {**summarize(fleet.entitlements.values()), "held": 0}},
        warnings=[str(each) for each in fleet.warnings],
        summary=list(summarize_upcoming(fleet, {})),
    )


def cluster_rollout(run: Run, verdict: Verdict, actions: Collection[Action], now: datetime | None = None) -> Rollout:
    """With `now`, the run keeps to that time and not to the clock."""
    settings, source = run.fleet.settings, source_of(run.fleet.settings, run.cluster, now)
    changed = [result for result in run if result.doing(*actions)]
    # On a new stack the provider writes every object anyway. With live annotations, one failure would stop it.
    urgent = [each for each in changed if settings.live_organizations or any(c.existing for c in each.doing(*actions))]
    check = Check(
        source,
        {result.name: status_text(result) for result in run.organizations},
        [result.name for result in changed if result.name != SHARED],
        [each.name for each in run.organizations if not each.held and reasons(each) and not each.doing(*actions)],
        [each.name for each in changed if any(c.key.kind == kinds.S3_USER for c in each.doing(*actions))],
        verdict.failures,
        settings.await_seconds,
        stopped=[
            each.name for each in changed if {Action.STOP, Action.EVICT} & {c.action for c in each.doing(*actions)}
        ],
    )
    notes = [f"{result.name}: {each.text}" for result in run for each in result.status.having(Severity.NOTE)]
    return Rollout(
        Destination(context=settings.context, cluster_id=run.cluster.uid, retain=settings.retain),
        {result.name: list(result.objects.values()) for result in run.organizations if result.objects},
        *_split_shared(list(run.results[SHARED].objects.values())),
        outputs=_outputs(run),
        lifecycle={
            "cluster_id": run.cluster.uid,
            "cluster_pinned": bool(settings.cluster_id),
            "source": source,
            "actions": sorted(each.name for each in actions),
            "organizations": [result.name for result in changed],
            "on_create": [result.name for result in urgent],
        },
        notices=[
            f"{result.name} ({result.entitlement.state}): {change}"
            for result in changed
            for change in result.doing(*actions)
            if result.entitlement and change.action not in (Action.WRITE, Action.PRUNE)
        ],
        warnings=verdict.warnings + notes,
        frozen=[resource_name(key) for result in run for key in sorted(result.kept)],
        sheltered=[
            resource_name(key)
            for result in run
            for key in result.objects
            if (existing := result.live.objects.get(key)) and needs_shelter(existing)
        ],
        check=check,
    )


def _split_shared(shared: list[Manifest]) -> tuple[list[Manifest], list[Manifest]]:
    catalogue = [each for each in shared if each["kind"] == kinds.CONFIG_MAP.name]
    return catalogue, [each for each in shared if each not in catalogue]


def _outputs(run: Run) -> dict[str, Any]:
    in_force = [each.entitlement for each in run.organizations if each.entitlement and not each.held]
    held = {each.name: _describe_held(each) for each in run.organizations if each.held}
    organizations = {each.name: describe(each) for each in in_force} | held
    return {"organizations": dict(sorted(organizations.items())), "summary": {**summarize(in_force), "held": len(held)}}


def _describe_held(result: Reconciliation) -> dict[str, Any]:
    hrq = result.live.original(hrq_key(result.name))
    labels, hard = labels_of(hrq) if hrq else {}, dig(hrq, "spec", "hard") or {}
    return {
        "plan": labels.get(names.PLAN_ID),
        "state": labels.get(names.SUBSCRIPTION),
        "hard": hard,
        "held": result.held,
    }
