"""drift, apply and watch."""

import signal
from typing import TYPE_CHECKING, Annotated

import typer

from kubedc_quota import collector
from kubedc_quota.cli.options import Format, Inputs, Output, Yes
from kubedc_quota.cli.output import FINDINGS, confirm, print_json, tell, warn
from kubedc_quota.errors import CannotRunError, NotEnforcedError, listing

if TYPE_CHECKING:
    from kubedc_quota.reports.drift import Drift


def drift(
    inputs: Inputs,
    fix: Annotated[bool, typer.Option("--fix", help="Repair it, through Pulumi. Lifts no quota.")] = False,
    output: Output = Format.TEXT,
) -> None:
    """Compare the cluster with the plans, field by field."""
    from kubedc_quota.quota.settings import LIVE
    from kubedc_quota.reconcile.findings import Severity
    from kubedc_quota.reports.drift import find_drift, retained, storage_warnings
    from kubedc_quota.reports.drift_text import drift_lines
    from kubedc_quota.run.brake import apply_brake
    from kubedc_quota.run.fleet import connect
    from kubedc_quota.run.guards import describe, try_stops
    from kubedc_quota.run.run import reconcile_stack, reconcile_to_write
    from kubedc_quota.run.writes import EVERYTHING, LIFTING_NOTHING

    stack = inputs.stack()
    cluster = connect(stack.settings)

    def look() -> tuple[list["Drift"], list[str], int, list[str]]:
        run = reconcile_stack(stack, inputs.given_time(), cluster)
        try_stops(run)
        warnings = list(
            filter(None, [str(apply_brake(run, LIFTING_NOTHING if fix else EVERYTHING)), cluster.clock_warning()])
        )
        warnings += filter(None, [run.fleet.catalogue_fault])
        warnings += (
            str(each) for each in run.fleet.warnings if each.source == LIVE and not stack.settings.live_organizations
        )
        warnings += describe(each for result in run for each in result.obstacles)
        warnings += [text for result in run for text in result.warnings]
        warnings += [f"{result.name}: {each.text}" for result in run for each in result.status.having(Severity.NOTE)]
        return find_drift(run), [*warnings, *storage_warnings(run)], len(run.fleet.entitlements), retained(run)

    found, warnings, organizations, left = look()
    fixed: list[Drift] = []
    if fix and any(not each.advice for each in found):
        from kubedc_quota.cli.applying import Applier

        tell("\n".join([*drift_lines(found, organizations), ""]))
        outcome = Applier(stack, inputs.given_time(), fixing=True).carry_out()
        warn(f"{each.planned.name}: {step['text']}" for each in outcome.applied for step in each.unmade or ())
        before, (found, warnings, organizations, left) = found, look()
        remaining = {(each.key, each.field) for each in found}
        fixed = [each for each in before if (each.key, each.field) not in remaining]
        tell(f"Fixed {len(fixed):,} of {len(before):,}.")
        warnings += outcome.unrecorded
    elif fix and stack.settings.history:
        from kubedc_quota.run.history import catch_up

        warnings += catch_up(reconcile_to_write(stack, inputs.given_time(), cluster))
    warn(warnings)
    if output is Format.JSON:
        report = {"clean": not found, "organizations": organizations, "findings": [each.as_json() for each in found]}
        report["retained"] = left
        print_json({**report, "mended": [each.as_json() for each in fixed]} if fix else report)
    else:
        print("\n".join(drift_lines(found, organizations)))
        if left:
            print(f"Retained, and blocked, the S3 users of customers who have left: {listing(left, 20)}.")
    raise typer.Exit(FINDINGS if found else 0)


def apply(inputs: Inputs, yes: Yes = False, output: Output = Format.TEXT) -> None:
    """Find what differs from the state or the cluster, and run Pulumi on only that."""
    from kubedc_quota.cli.applying import Applier, update_json, update_lines
    from kubedc_quota.run.applied import as_planned
    from kubedc_quota.run.summary import left_out

    def shown(applier: Applier) -> object:
        return update_json(applier.update, as_planned(applier.update.plan))

    applier = Applier(inputs.stack(), inputs.given_time())
    warn(applier.update.plan.warnings)
    plan = "\n".join(update_lines(applier.update, len(applier.stale_files)))
    if output is Format.TEXT:
        print(plan, flush=True)
    if applier.has_work and not yes:
        confirm(plan if output is Format.JSON else "")
        if shown(applier) != shown(applier := Applier(inputs.stack(), inputs.given_time())):
            raise CannotRunError("Things changed while you were asked, so nothing was applied. Run it again.")
    outcome = applier.carry_out()
    if output is Format.JSON:
        print_json({"applied": applier.has_work, **update_json(applier.update, outcome.applied)})
    warn([*filter(None, [left_out(outcome.applied)]), *outcome.warnings])
    if outcome.failures:
        raise NotEnforcedError(outcome.failures)


def watch(
    inputs: Inputs,
    host: Annotated[str, typer.Option(help="Where /healthz, /readyz and /metrics listen.")] = "127.0.0.1",
    port: Annotated[int, typer.Option(min=0, max=65535, help="Their port; 0 picks a free one.")] = 9464,
    output: Annotated[Format, typer.Option("--output", "-o", help="The log's format.")] = Format.JSON,
    no_record: Annotated[
        bool, typer.Option("--no-record", help="Run no Pulumi, and so need no backend. Both sources must be `cluster`.")
    ] = False,
) -> None:
    """Keep the quotas right as things change, and have Pulumi record them afterwards."""
    from kubedc_quota.run.fleet import connect
    from kubedc_quota.watch.loop import Controller
    from kubedc_quota.watch.recording import require_live_sources
    from kubedc_quota.watch.telemetry import Log, serve_telemetry

    collector.for_a_service()
    log = Log(as_json=output is Format.JSON)
    if no_record:
        require_live_sources(inputs.stack())
    cluster = connect(inputs.stack().settings)
    controller = Controller(inputs.stack, cluster, inputs.clock(cluster.now), log, record=not no_record)
    for ending in (signal.SIGTERM, signal.SIGINT):
        signal.signal(ending, lambda *_: controller.stop())
    with serve_telemetry(host, port, controller.metrics, controller.ready) as server:
        log("info", "listening", host=host, port=server.server_port)
        controller.run()
        server.shutdown()
