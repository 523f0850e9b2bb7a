"""The commands that keep the cluster in step with the plans: `drift`, `apply` and `watch`."""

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
    from kubedc_quota.apply.update import Update
    from kubedc_quota.reports.drift import Drift


def drift(
    inputs: Inputs,
    fix: Annotated[bool, typer.Option("--fix", help="Repair the drift, as `apply --yes` does.")] = False,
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

    def inspect_cluster() -> tuple[list["Drift"], list[str], int, list[str]]:
        """Returns the drift, the warnings, the number of organizations, and the customers who have left."""
        run = plan_stack(stack, cluster, Mode.DRIFT, inputs.given_time())
        warnings = list(run.warnings)
        if not stack.settings.live_organizations:
            warnings += (str(warning) for warning in run.fleet.warnings if warning.source == LIVE)
        warnings += describe(obstacle for result in run for obstacle in result.obstacles)
        warnings += [text for result in run for text in result.warnings]
        warnings += [f"{result.name}: {note.text}" for result in run for note in result.status.having(Severity.NOTE)]
        return find_drift(run), [*warnings, *storage_warnings(run)], len(run.fleet.entitlements), retained(run)

    found, warnings, organizations, departed = inspect_cluster()
    fixed: list[Drift] = []
    reply: ProgramReply = {}
    if fix:
        from kubedc_quota.cli.applying import Applier

        if found:
            tell("\n".join([*drift_lines(found, organizations), ""]))
        reply = Applier(stack, inputs.given_time()).carry_out()
        if found:
            before = found
            found, warnings, organizations, departed = inspect_cluster()
            remaining = {(finding.key, finding.field) for finding in found}
            fixed = [finding for finding in before if (finding.key, finding.field) not in remaining]
            tell(f"Fixed {len(fixed):,} of {len(before):,}.")
        warnings += [warning for warning in reply.get("warnings", ()) if warning not in warnings]
    warn(warnings)
    if output is Format.JSON:
        report = {
            "clean": not found,
            "organizations": organizations,
            "findings": [finding.as_json() for finding in found],
        }
        report["retained"] = departed
        print_json({**report, "mended": [finding.as_json() for finding in fixed]} if fix else report)
    else:
        print("\n".join(drift_lines(found, organizations)))
        if departed:
            print(f"S3 users are kept, with uploads blocked, for customers who have left: {listing(departed, 20)}.")
    if reply:
        from kubedc_quota.cli.applying import require_success

        require_success(reply)
    raise typer.Exit(FINDINGS if found else 0)


def apply(inputs: Inputs, yes: Yes = False, output: Output = Format.TEXT) -> None:
    """Find the objects that differ from Pulumi's state or from the cluster, and run Pulumi on only those."""
    from kubedc_quota.cli.applying import Applier, require_success, update_json, update_lines
    from kubedc_quota.run.summary import warnings_of

    applier = Applier(inputs.stack(), inputs.given_time())
    warn(warnings_of(applier.update.change_set))
    plan = "\n".join(update_lines(applier.update, len(applier.stale_files)))
    if output is Format.TEXT:
        print(plan, flush=True)
    if applier.has_work and not yes:
        confirm(plan if output is Format.JSON else "")
        # The program compares its plan with this one too, but only for the organizations that it is told to update.
        # So the whole fleet is planned again here, in case anything changed while the user was deciding.
        shown = applier.update
        applier = Applier(inputs.stack(), inputs.given_time())
        if not _is_same_plan(shown, applier.update):
            raise CannotRunError("Things changed while you were asked, so nothing was applied. Run it again.")
    reply = applier.carry_out()
    if output is Format.JSON:
        print_json({"applied": applier.has_work, **update_json(applier.update, reply)})
    warn(reply.get("warnings", ()))
    require_success(reply)


def _is_same_plan(shown: "Update", current: "Update") -> bool:
    if shown.change_set.checksum != current.change_set.checksum or shown.targets != current.targets:
        return False
    renders_to_files = shown.change_set.connection is None
    return not renders_to_files or shown.steps == current.steps


def watch(
    inputs: Inputs,
    host: Annotated[str, typer.Option(help="The address for /healthz, /readyz and /metrics.")] = "127.0.0.1",
    port: Annotated[int, typer.Option(min=0, max=65535, help="The port for those paths; 0 picks a free one.")] = 9464,
    metrics_token_file: Annotated[
        Path | None,
        typer.Option(help="A file with the bearer token for /metrics. Required unless --host is a loopback address."),
    ] = None,
    output: Annotated[Format, typer.Option("--output", "-o", help="The log's format.")] = Format.JSON,
) -> None:
    """Update the quotas as soon as anything changes. This runs no Pulumi, so keep a scheduled `pulumi up` beside it."""
    from kubedc_quota.run.fleet import connect
    from kubedc_quota.watch.loop import Controller
    from kubedc_quota.watch.telemetry import Log, serve_telemetry
    from kubedc_quota.watch.view import as_watched

    collector.for_a_service()
    log = Log(as_json=output is Format.JSON)
    cluster = connect(as_watched(inputs.stack()).settings)
    controller = Controller(lambda: as_watched(inputs.stack()), cluster, inputs.clock(cluster.now), log)
    for stop_signal in (signal.SIGTERM, signal.SIGINT):
        signal.signal(stop_signal, lambda *_: controller.stop())
    with serve_telemetry(host, port, controller.metrics, controller.ready, metrics_token_file) as server:
        log("info", "listening", host=host, port=server.server_port)
        controller.run()
        server.shutdown()
