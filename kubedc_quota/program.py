"""The Pulumi program's way in and way out: from the engine's config to a plan, and from an outcome to an exit code."""

import atexit
import os
import sys
from collections.abc import Sequence
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import pulumi

from kubedc_quota import collector, handover
from kubedc_quota.errors import NotEnforcedError, QuotaError, RefusedError
from kubedc_quota.quota import kinds
from kubedc_quota.run.applied import as_planned, outputs_of
from kubedc_quota.run.enforcement import reasons
from kubedc_quota.run.fleet import connect, load_fleet
from kubedc_quota.run.model import Rollout, StackOutputs
from kubedc_quota.run.plan import Plan, make_plan, plan_to_render
from kubedc_quota.run.rendering import stale_files, write_files
from kubedc_quota.run.run import SHARED, Run, reconcile_to_write
from kubedc_quota.run.summary import notices, summarize_run
from kubedc_quota.run.verify import Outcome
from kubedc_quota.run.work import work_of
from kubedc_quota.run.writes import KEEPING_ADDITIONS
from kubedc_quota.sources.stack import stack_from_engine

READ_ONLY_VARIABLE = "KUBEDC_QUOTA_READ_ONLY_PREVIEW"

_ERROR_ALREADY_SHOWN = 32
_MAX_WARNINGS = 200
_MAX_NOTICES = 50
_LARGE_FLEET = 100
_READ_ONLY = "This preview is read-only, so the API server checked nothing: no permission, admission policy or webhook."
_SLOW = (
    "Without PULUMI_SKIP_CHECKPOINTS=true, a file or bucket backend rewrites the whole state for each resource, "
    "and a fleet of this size takes many times as long. See docs/performance.md."
)
_OWN_COMPONENTS = (
    "This program does not use `register` from kubedc_quota.components. So Pulumi's flags, plans and policies do not "
    "govern its changes, and nothing verifies them. See docs/upgrading.md."
)


def load_rollout() -> Rollout:
    """Read the settings and the inputs, and plan. If a guard refuses, end the program with its message."""
    collector.for_one_run()
    try:
        given = handover.take_plan(pulumi.get_stack())
        rollout = rollout_of(given or _plan_stack())
    except QuotaError as error:
        pulumi.log.error(str(error))
        sys.exit(_ERROR_ALREADY_SHOWN)
    if not given:
        # This runs once the program's own code has ended.
        pulumi.Output.from_input(None).apply(lambda _: _report_unless_registered(rollout))
    return rollout


def _plan_stack() -> Plan:
    config = {**pulumi.runtime.get_config_env(), **pulumi.runtime.config.CONFIG.get()}
    stack = stack_from_engine(pulumi.get_stack(), Path(pulumi.get_root_directory()), config)
    if stack.settings.render_to:
        _warn((plan := plan_to_render(load_fleet(stack, datetime.now(UTC)))).warnings)
    else:
        plan = plan_run(reconcile_to_write(stack, None, connect(stack.settings)))
    _warn([_SLOW] if len(plan.results) > _LARGE_FLEET + 1 and not _is_set("PULUMI_SKIP_CHECKPOINTS") else [])
    return plan


def plan_run(run: Run, *, read_only: bool = False) -> Plan:
    """For plain `pulumi`, of the fleet or of one component. What would fail an update at its end refuses a preview."""
    preview = pulumi.runtime.is_dry_run()
    as_reader = preview and _is_set(READ_ONLY_VARIABLE)
    plan = make_plan(run, KEEPING_ADDITIONS, read_only=read_only or as_reader)
    if preview and plan.failures:
        raise RefusedError(
            [
                *plan.held_back,
                *plan.failures,
                "`pulumi up --skip-preview` does all else, and then fails on this.",
            ]
        )
    steady = (each for each in run.organizations if preview and not (each.changes or each.left_alone))
    doubts = [f"The quota of {each.name} is not enforced: {why}" for each in steady if (why := reasons(each))]
    _warn([*plan.warnings, *([_READ_ONLY] if as_reader else []), *doubts])
    return plan


def rollout_of(plan: Plan) -> Rollout:
    only = plan.only
    objects = {
        name: [each for key, each in plan.results[name].objects.items() if plan.registers(name, key)]
        for name in plan.results
        if only is None or name in only
    }
    shared, applied = objects.pop(SHARED, []), as_planned(plan)
    return Rollout(
        plan.destination,
        organizations={name: each for name, each in objects.items() if each},
        catalogue=[each for each in shared if each["kind"] == kinds.CONFIG_MAP.name],
        admission=[each for each in shared if each["kind"] != kinds.CONFIG_MAP.name],
        outputs=StackOutputs(outputs_of(plan.fleet, applied)),
        lifecycle=_lifecycle_inputs(plan) if plan.destination.on_cluster and only is None else None,
        notices=notices(applied),
        warnings=plan.warnings,
        partial=only is not None,
        unlimited=[name for name, each in objects.items() if not each and plan.destination.on_cluster],
        plan=plan,
    )


def _lifecycle_inputs(plan: Plan) -> dict[str, Any]:
    """`work` is for the components that release 0.1 copied into projects. Their provider makes what is wholly new."""
    at = datetime.now(UTC).isoformat()
    deployed = (each for each in plan.results.values() if each.changes and (each.live.objects or each.live.workloads))
    works = [work_of(plan, each.name, each.changes, at) for each in deployed]
    cluster = {"cluster_id": plan.destination.cluster_id, "cluster_pinned": bool(plan.fleet.settings.cluster_id)}
    return cluster | ({"work": {"at": at, "organizations": works}} if works else {})


def report(plan: Plan, outcome: Outcome, *, summary: bool = True) -> None:
    """Say what was made. A failure ends the program only once Pulumi has done and recorded everything."""
    if handover.give_outcome(plan, outcome):
        return
    lines = list(summarize_run(plan.fleet, outcome.applied, preview=pulumi.runtime.is_dry_run())) if summary else []
    if lines := [*lines, *plan.upcoming, *_at_most(_MAX_NOTICES, notices(outcome.applied), "steps")]:
        pulumi.log.info("\n".join(lines))
    _warn(outcome.warnings)
    if outcome.failures:
        pulumi.log.error(str(NotEnforcedError(outcome.failures)))
        atexit.register(os._exit, _ERROR_ALREADY_SHOWN)


def _report_unless_registered(rollout: Rollout) -> None:
    if (plan := rollout.plan) and isinstance(rollout.outputs, StackOutputs) and rollout.outputs.verified is None:
        if plan.destination.render_to and not pulumi.runtime.is_dry_run():
            write_files(stale_files(Path(plan.destination.render_to), plan.fleet.manifests()))
        failures = [] if pulumi.runtime.is_dry_run() else [*plan.held_back, *plan.failures]
        report(plan, Outcome(as_planned(plan), warnings=[_OWN_COMPONENTS], failures=failures))


def _is_set(variable: str) -> bool:
    return os.environ.get(variable, "").lower() in ("1", "true")


def _warn(warnings: Sequence[str]) -> None:
    for warning in _at_most(_MAX_WARNINGS, warnings, "warnings"):
        pulumi.log.warn(warning)


def _at_most(limit: int, lines: Sequence[str], noun: str) -> list[str]:
    return [*lines[:limit], *([f"... and {len(lines) - limit:,} more {noun}."] if len(lines) > limit else [])]
