"""drift, apply and watch."""

import signal
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from kubedc_quota import collector
from kubedc_quota.cli.options import Format, Inputs, Output, Yes
from kubedc_quota.cli.output import FINDINGS, confirm, print_json, tell, warn
from kubedc_quota.errors import CannotRunError, listing

if TYPE_CHECKING:
    from kubedc_quota.apply.request import ProgramReply
    from kubedc_quota.reports.drift import Drift


def drift(
    inputs: Inputs,
    fix: Annotated[bool, typer.Option("--fix", help="Repair it, as `apply --yes` does.")] = False,
    output: Output = Format.TEXT,
) -> None:
    """Compare the cluster with the plans, field by field."""
    from kubedc_quota.quota.settings import LIVE
    from kubedc_quota.reconcile.findings import Severity
    from kubedc_quota.reports.drift import find_drift, retained, storage_warnings
    from kubedc_quota.reports.drift_text import drift_lines
    from kubedc_quota.run.fleet import connect
    from kubedc_quota.run.guards import describe
    from kubedc_quota.run.mode import Mode
    from kubedc_quota.run.planner import plan_stack

    stack = inputs.stack()
    cluster = connect(stack.settings)

    def look() -> tuple[list["Drift"], list[str], int, list[str]]:
        run = plan_stack(stack, cluster, Mode.DRIFT, inputs.given_time())
        warnings = list(run.warnings)
        warnings += (
            str(each) for each in run.fleet.warnings if each.source == LIVE and not stack.settings.live_organizations
        )
        warnings += describe(each for result in run for each in result.obstacles)
        warnings += [text for result in run for text in result.warnings]
        warnings += [f"{result.name}: {each.text}" for result in run for each in result.status.having(Severity.NOTE)]
        return find_drift(run), [*warnings, *storage_warnings(run)], len(run.fleet.entitlements), retained(run)

    found, warnings, organizations, left = look()
    fixed: list[Drift] = []
    reply: ProgramReply = {}
    if fix:
        from kubedc_quota.cli.applying import Applier

        if found:
            tell("\n".join([*drift_lines(found, organizations), ""]))
        reply = Applier(stack, inputs.given_time()).carry_out()
        if before := found:
            found, warnings, organizations, left = look()
            remaining = {(each.key, each.field) for each in found}
            fixed = [each for each in before if (each.key, each.field) not in remaining]
            tell(f"Fixed {len(fixed):,} of {len(before):,}.")
        warnings += [each for each in reply.get("warnings", ()) if each not in warnings]
    warn(warnings)
    if output is Format.JSON:
        report = {"clean": not found, "organizations": organizations, "findings": [each.as_json() for each in found]}
        report["retained"] = left
        print_json({**report, "mended": [each.as_json() for each in fixed]} if fix else report)
    else:
        print("\n".join(drift_lines(found, organizations)))
        if left:
            print(f"Retained, and blocked, the S3 users of customers who have left: {listing(left, 20)}.")
    if reply:
        from kubedc_quota.cli.applying import require_success

        require_success(reply)
    raise typer.Exit(FINDINGS if found else 0)


def apply(inputs: Inputs, yes: Yes = False, output: Output = Format.TEXT) -> None:
    """Find what differs from the state or the cluster, and run Pulumi on only that."""
    from kubedc_quota.cli.applying import Applier, require_success, update_json, update_lines
    from kubedc_quota.run.summary import warnings_of

    applier = Applier(inputs.stack(), inputs.given_time())
    warn(warnings_of(applier.update.change_set))
    plan = "\n".join(update_lines(applier.update, len(applier.stale_files)))
    if output is Format.TEXT:
        print(plan, flush=True)
    if applier.has_work and not yes:
        confirm(plan if output is Format.JSON else "")
        # The program checks the changes too, but only those of the organizations that were named.
        shown, applier = applier.update, Applier(inputs.stack(), inputs.given_time())
        if (shown.change_set.checksum, shown.targets) != (
            applier.update.change_set.checksum,
            applier.update.targets,
        ) or (shown.change_set.connection is None and shown.steps != applier.update.steps):
            raise CannotRunError("Things changed while you were asked, so nothing was applied. Run it again.")
    reply = applier.carry_out()
    if output is Format.JSON:
        print_json({"applied": applier.has_work, **update_json(applier.update, reply)})
    warn(reply.get("warnings", ()))
    require_success(reply)


def watch(
    inputs: Inputs,
    host: Annotated[str, typer.Option(help="Where /healthz, /readyz and /metrics listen.")] = "127.0.0.1",
    port: Annotated[int, typer.Option(min=0, max=65535, help="Their port; 0 picks a free one.")] = 9464,
    metrics_token_file: Annotated[
        Path | None,
        typer.Option(help="The bearer token for /metrics. Only a loopback --host needs none."),
    ] = None,
    output: Annotated[Format, typer.Option("--output", "-o", help="The log's format.")] = Format.JSON,
) -> None:
    """Keep the quotas right as things change. It runs no Pulumi, so keep a scheduled `pulumi up` beside it."""
    from kubedc_quota.run.fleet import connect
    from kubedc_quota.watch.loop import Controller
    from kubedc_quota.watch.telemetry import Log, serve_telemetry
    from kubedc_quota.watch.view import as_watched

    collector.for_a_service()
    log = Log(as_json=output is Format.JSON)
    cluster = connect(as_watched(inputs.stack()).settings)
    controller = Controller(lambda: as_watched(inputs.stack()), cluster, inputs.clock(cluster.now), log)
    for ending in (signal.SIGTERM, signal.SIGINT):
        signal.signal(ending, lambda *_: controller.stop())
    with serve_telemetry(host, port, controller.metrics, controller.ready, metrics_token_file) as server:
        log("info", "listening", host=host, port=server.server_port)
        controller.run()
        server.shutdown()
