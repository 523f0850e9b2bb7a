"""drift, apply and watch."""

import gc
import signal
import sys
from datetime import UTC, datetime
from typing import TYPE_CHECKING, Annotated

import typer

from kubedc_quota.cli.options import Format, Inputs, Output, Yes
from kubedc_quota.cli.output import FINDINGS, print_json, tell, warn
from kubedc_quota.errors import CannotRunError

if TYPE_CHECKING:
    from kubedc_quota.review.drift import Drift


def drift(
    inputs: Inputs,
    fix: Annotated[bool, typer.Option("--fix", help="Repair it, through Pulumi. Lifts no quota.")] = False,
    output: Output = Format.TEXT,
) -> None:
    """Compare the cluster with the plans, field by field."""
    from kubedc_quota.reconcile.findings import Severity
    from kubedc_quota.reconcile.lapse import still_running
    from kubedc_quota.review.drift import find_drift, storage_warnings
    from kubedc_quota.review.drift_text import drift_lines
    from kubedc_quota.rollout.fleet import connect
    from kubedc_quota.rollout.guards import describe
    from kubedc_quota.rollout.run import reconcile_stack

    stack = inputs.stack()
    cluster = connect(stack.settings)

    def look() -> tuple[list["Drift"], list[str], int]:
        _keep_until_exit(run := reconcile_stack(stack, inputs.now(), cluster))
        warnings = list(describe(each for result in run for each in result.obstacles))
        warnings += [text for result in run for text in result.warnings if text not in still_running(result)]
        warnings += [f"{result.name}: {each.text}" for result in run for each in result.status.having(Severity.NOTE)]
        return find_drift(run), [*warnings, *storage_warnings(run)], len(run.fleet.entitlements)

    found, warnings, organizations = look()
    fixed: list[Drift] = []
    if fix and any(not each.advice for each in found):
        from kubedc_quota.cli.applying import Applier

        tell("\n".join([*drift_lines(found, organizations), ""]))
        applier = Applier(stack)
        applier.carry_out(applier.prepare(inputs.now(), fixing=True))
        before, (found, warnings, organizations) = found, look()
        remaining = {(each.key, each.field) for each in found}
        fixed = [each for each in before if (each.key, each.field) not in remaining]
        tell(f"Fixed {len(fixed):,} of {len(before):,}.")
    warn(warnings)
    if output is Format.JSON:
        report = {"clean": not found, "organizations": organizations, "findings": [each.as_json() for each in found]}
        print_json({**report, "mended": [each.as_json() for each in fixed]} if fix else report)
    else:
        print("\n".join(drift_lines(found, organizations)))
    raise typer.Exit(FINDINGS if found else 0)


def _keep_until_exit(value: object) -> None:
    """Freeing a fleet object by object is slow. Only the collector frees a cycle, and `main` holds that off."""
    cycle = [value]
    cycle.append(cycle)


def apply(inputs: Inputs, yes: Yes = False, output: Output = Format.TEXT) -> None:
    """Find what differs from the state or the cluster, and run Pulumi on only that."""
    from kubedc_quota.cli.applying import Applier, update_json, update_lines

    applier = Applier(inputs.stack())
    update = applier.prepare(inputs.now())
    warn(update.rollout.warnings)
    plan = "\n".join(update_lines(update, len(applier.stale_files)))
    if output is Format.TEXT:
        print(plan, flush=True)
    if has_work := update.needs_pulumi or bool(applier.stale_files):
        if not yes:
            _confirm(plan if output is Format.JSON else "")
            shown, update = update, (applier := Applier(inputs.stack())).prepare(inputs.now())
            if update_json(update) != update_json(shown):
                raise CannotRunError("Things changed while you were asked, so nothing was applied. Run it again.")
        applier.carry_out(update)
    if output is Format.JSON:
        print_json({"applied": has_work, **update_json(update)})
    applier.check_work(update)


def _confirm(plan: str) -> None:
    if plan:
        tell(plan)
    print("Apply this? [y/N] ", end="", file=sys.stderr, flush=True)
    if sys.stdin.readline().strip().lower() not in ("y", "yes"):
        tell("\nNothing was applied. To apply without being asked, pass --yes.")
        raise typer.Exit(FINDINGS)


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
    from kubedc_quota.controller.loop import Controller
    from kubedc_quota.controller.recording import require_live_sources
    from kubedc_quota.controller.telemetry import Log, serve_telemetry
    from kubedc_quota.rollout.fleet import connect

    gc.set_threshold(10_000)  # This one lives long enough for garbage to matter.
    offset = inputs.now() - datetime.now(UTC)
    log = Log(as_json=output is Format.JSON)
    if no_record:
        require_live_sources(inputs.stack())
    cluster = connect(inputs.stack().settings)
    controller = Controller(inputs.stack, cluster, lambda: datetime.now(UTC) + offset, log, record=not no_record)
    for ending in (signal.SIGTERM, signal.SIGINT):
        signal.signal(ending, lambda *_: controller.stop())
    with serve_telemetry(host, port, controller.metrics, controller.ready) as server:
        log("info", "listening", host=host, port=server.server_port)
        controller.run()
        server.shutdown()
