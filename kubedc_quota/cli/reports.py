"""The commands that only read and report."""

import sys
from collections.abc import Callable
from contextlib import suppress
from enum import StrEnum
from fractions import Fraction
from typing import TYPE_CHECKING, Annotated

import typer

from kubedc_quota.cli.options import OUTPUT, Format, Inputs, Output, Selector, TableFormat, selected_labels
from kubedc_quota.cli.output import FINDINGS, print_json, warn
from kubedc_quota.errors import CannotRunError, InvalidInputError, Problem, quote

if TYPE_CHECKING:
    from kubedc_quota.quota.entitlement import Entitlement
    from kubedc_quota.run.fleet import Fleet

Org = Annotated[str, typer.Argument(metavar="ORG", help="The organization.")]


class ImpactFormat(StrEnum):
    TEXT = "text"
    JSON = "json"
    MARKDOWN = "markdown"


def explain(inputs: Inputs, organization: Org, output: Output = Format.TEXT) -> None:
    """Show how each of an organization's limits came about, its state, and when its grace period ends."""
    from kubedc_quota.reports import explain_text, terminal
    from kubedc_quota.reports.explain import explanation
    from kubedc_quota.reports.in_force import read_in_force
    from kubedc_quota.reports.subjects import unsharded
    from kubedc_quota.run.fleet import connect, load_fleet

    stack = unsharded(inputs.stack())
    cluster = connect(stack.settings) if stack.settings.reads_grants or stack.settings.reads_cluster else None
    fleet = load_fleet(stack, inputs.now(), cluster)
    entitlement = _readable(fleet, organization)
    if cluster:
        entitlement = read_in_force(entitlement, cluster, fleet.catalogue, fleet.settings, fleet.now)
    warn(f"{organization} {text}" for text in entitlement.warnings)
    if output is Format.JSON:
        print_json(explanation(entitlement, fleet))
    else:
        terminal.show(explain_text.render(entitlement, fleet))


def impact(
    inputs: Inputs,
    base: Annotated[str, typer.Option(metavar="REF", help="The git ref to compare the working tree with.")] = "HEAD",
    offline: Annotated[bool, typer.Option("--offline", help="Do not ask the cluster who would be over quota.")] = False,
    output: Annotated[ImpactFormat, OUTPUT] = ImpactFormat.TEXT,
) -> None:
    """Show who gains, who loses and who no longer fits, and the change in revenue."""
    from kubedc_quota.reports import terminal
    from kubedc_quota.reports.impact import markdown, text
    from kubedc_quota.reports.impact.baseline import load_baseline
    from kubedc_quota.reports.impact.compare import compare, with_cluster
    from kubedc_quota.run.fleet import connect, load_fleet

    stack = inputs.stack()
    now = inputs.now()
    cluster = connect(stack.settings) if stack.settings.reads_cluster else None
    fleet = load_fleet(stack, now, cluster)
    report = compare(stack.name, load_baseline(base, stack, inputs.stack, now, cluster), fleet)
    if report.needs_cluster and not (offline or stack.settings.render_to):
        try:
            report = with_cluster(report, cluster or connect(stack.settings))
        except CannotRunError as error:
            warn([f"Usage is not checked. {error}"])
    if output is ImpactFormat.JSON:
        print_json(report.as_json())
    elif output is ImpactFormat.MARKDOWN:
        print(markdown.render(report))
    else:
        terminal.show(text.render(report))
    if report.has_findings:
        raise typer.Exit(FINDINGS)


def usage(
    inputs: Inputs,
    organization: Annotated[
        str | None, typer.Argument(metavar="[ORG]", help="Show only this organization, project by project.")
    ] = None,
    selector: Selector = None,
    output: Annotated[TableFormat, OUTPUT] = TableFormat.TEXT,
) -> None:
    """Show what is used against what is allowed, fullest first, and what ends in the next 14 days."""
    from kubedc_quota.cluster.nodes import read_nodes
    from kubedc_quota.cluster.queries import unless_hidden
    from kubedc_quota.reports import terminal
    from kubedc_quota.reports.capacity import assess_capacity
    from kubedc_quota.reports.in_force import read_fleet_in_force
    from kubedc_quota.reports.subjects import everyone, find, labelled, unsharded
    from kubedc_quota.reports.usage import page, rows, text
    from kubedc_quota.reports.usage.gauges import fleet_usage, organization_usage, with_forecast
    from kubedc_quota.run.fleet import connect, load_fleet

    if organization is not None and output is TableFormat.HTML:
        raise CannotRunError("The HTML page shows the whole fleet. Leave out ORG, or use -o text or -o json.")
    if organization is not None and selector:
        raise CannotRunError("--selector chooses among the whole fleet. Leave out either --selector or ORG.")
    labels = selected_labels(selector)
    stack = unsharded(inputs.stack())
    cluster = connect(stack.settings)
    whole_fleet = read_fleet_in_force(load_fleet(stack, inputs.now(), cluster), cluster)
    fleet = labelled(whole_fleet, labels)
    warn(f"{name}: {entry.reason}" for name, entry in fleet.unreadable.items() if organization in (None, name))
    if organization is not None:
        report = organization_usage(cluster, stack.settings, organization, find(fleet, organization), fleet.now)
        report = with_forecast(report, fleet.catalogue, fleet.settings, fleet.now)
        warn(filter(None, [report.storage_warning]))
        if output is TableFormat.JSON:
            print_json(report.as_json())
        elif output is TableFormat.CSV:
            sys.stdout.write(rows.render([report]))
        else:
            terminal.show(text.render_organization(report, fleet.now))
        return
    usages = fleet_usage(cluster, stack.settings, everyone(fleet), fleet.now)
    usages = [with_forecast(report, fleet.catalogue, fleet.settings, fleet.now) for report in usages]
    warn({report.storage_warning for report in usages} - {""})
    if output is TableFormat.JSON:
        print_json({"organizations": [report.as_json() for report in usages]})
    elif output is TableFormat.CSV:
        sys.stdout.write(rows.render(usages))
    elif output is TableFormat.HTML:
        nodes = unless_hidden(lambda: read_nodes(cluster)) or []
        print(page.render(stack.name, fleet, usages, assess_capacity(whole_fleet, nodes)))
    else:
        terminal.show(text.render_fleet(usages))


def simulate_downgrade(
    inputs: Inputs,
    organization: Org,
    plan: Annotated[str, typer.Argument(metavar="PLAN", help="The plan to try. The organization keeps its add-ons.")],
    output: Output = Format.TEXT,
) -> None:
    """Check whether what an organization uses would fit another plan."""
    from kubedc_quota.quota.entitlement import UnworkableError, on_plan
    from kubedc_quota.quota.spelling import unknown
    from kubedc_quota.reports import downgrade, terminal
    from kubedc_quota.reports.in_force import read_in_force
    from kubedc_quota.reports.subjects import unsharded
    from kubedc_quota.reports.usage import text
    from kubedc_quota.run.fleet import connect, load_fleet

    stack = unsharded(inputs.stack())
    cluster = connect(stack.settings)
    fleet = load_fleet(stack, inputs.now(), cluster)
    current = read_in_force(_readable(fleet, organization), cluster, fleet.catalogue, fleet.settings, fleet.now)
    if plan not in fleet.catalogue.plans:
        raise CannotRunError(unknown("plan", plan, fleet.catalogue.plans))
    try:
        target = on_plan(current.organization, plan, fleet.catalogue, fleet.settings, fleet.now)
    except UnworkableError as error:
        raise InvalidInputError([fleet.roster.problem(organization, str(error))]) from None
    warn(downgrade.unchecked_risks(current, target, fleet.settings))
    result = downgrade.simulate_downgrade(cluster, fleet, target)
    warn(filter(None, [result.unknown_usage_warning]))
    warn(f"The move is allowed, but {organization} would exceed {shortfall}." for shortfall in result.warnings)
    if output is Format.JSON:
        print_json(result.as_json())
    else:
        terminal.show(text.render_downgrade(result))
    if not result.fits:
        raise typer.Exit(FINDINGS)


def capacity(
    inputs: Inputs,
    overcommit: Annotated[
        str, typer.Option(metavar="RATIO", help="How many times over the nodes' resources may be sold.")
    ] = "1",
    output: Output = Format.TEXT,
) -> None:
    """Show what was sold against what the nodes can allocate, and how many more of each plan fit."""
    from kubedc_quota.cluster.nodes import read_nodes
    from kubedc_quota.reports import capacity_text, terminal
    from kubedc_quota.reports.capacity import assess_capacity
    from kubedc_quota.reports.subjects import unsharded
    from kubedc_quota.run.fleet import connect, load_fleet

    ratio = _overcommit(overcommit)
    stack = unsharded(inputs.stack())
    cluster = connect(stack.settings)
    report = assess_capacity(load_fleet(stack, inputs.now(), cluster), read_nodes(cluster), ratio)
    if output is Format.JSON:
        print_json(report.as_json())
    else:
        terminal.show(capacity_text.render(report))


def doctor(
    inputs: Inputs,
    organization: Annotated[
        str | None, typer.Argument(metavar="[ORG]", help="Say why this organization's pods or volumes are refused.")
    ] = None,
    output: Output = Format.TEXT,
) -> None:
    """Check the cluster's prerequisites and the problems that tenants run into, and give the fix for each."""
    is_healthy = _check_fleet(inputs, output) if organization is None else _check_one(inputs, organization, output)
    if not is_healthy:
        raise typer.Exit(FINDINGS)


def _check_one(inputs: Inputs, name: str, output: Format) -> bool:
    from kubedc_quota.reports import terminal
    from kubedc_quota.reports.doctor.organization import diagnose_organization, render
    from kubedc_quota.reports.subjects import everyone, find, unsharded
    from kubedc_quota.run.fleet import connect, load_fleet

    stack = unsharded(inputs.stack())
    cluster = connect(stack.settings)
    fleet = load_fleet(stack, inputs.now(), cluster, only=name)
    if name not in everyone(fleet):
        # `find` raises. It is given the whole fleet, so that its error can suggest the name that was meant.
        find(load_fleet(stack, fleet.now, cluster), name)
    diagnosis = diagnose_organization(fleet, cluster, name)
    if output is Format.JSON:
        print_json(diagnosis.as_json())
    else:
        terminal.show(render(diagnosis))
    return diagnosis.is_healthy


def _check_fleet(inputs: Inputs, output: Format) -> bool:
    from kubedc_quota.reports import terminal
    from kubedc_quota.reports.doctor import text
    from kubedc_quota.reports.doctor.checks import CheckStatus, diagnose
    from kubedc_quota.reports.doctor.context import Context
    from kubedc_quota.run.fleet import connect

    stack = inputs.stack()
    results = diagnose(Context(connect(stack.settings), stack, inputs.now()))
    healthy = all(result.status is not CheckStatus.FAILED for result in results)
    if output is Format.JSON:
        print_json({"healthy": healthy, "checks": [result.as_json() for result in results]})
    else:
        terminal.show(text.render(results))
    return healthy


def _readable(fleet: "Fleet", name: str) -> "Entitlement":
    from kubedc_quota.reports.subjects import find

    if entitlement := find(fleet, name):
        return entitlement
    raise InvalidInputError([fleet.roster.problem(name, fleet.unreadable[name].reason)])


def _overcommit(text: str) -> Fraction:
    from kubedc_quota.quota.fields import parse_number

    with suppress(ValueError):
        if ratio := Fraction(parse_number(text)):
            return ratio
    raise InvalidInputError(
        [Problem("--overcommit", 0, "", f"{quote(text)} is not a ratio above 0. Write it like 1.5.")]
    )


COMMANDS: tuple[Callable[..., None], ...] = (explain, impact, usage, simulate_downgrade, capacity, doctor)
