"""import and move."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from kubedc_quota.cli.options import Format, Inputs, Output, Selector, Yes, parsed, selected_labels
from kubedc_quota.cli.output import FINDINGS, confirm, print_json, tell, warn
from kubedc_quota.errors import CannotRunError, InvalidInputError, Problem, counted, printable

if TYPE_CHECKING:
    from kubedc_quota.moving.moves import Move, Request


def import_(
    inputs: Inputs,
    csv: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Finance's spreadsheet, for prices and labels.")
    ] = None,
) -> None:
    """Print an organizations file that describes the cluster as it is. It only reads."""
    from kubedc_quota.moving.entries import file_of
    from kubedc_quota.moving.finance import Finance
    from kubedc_quota.moving.importing import Importer
    from kubedc_quota.run.fleet import connect, load_catalogue

    stack = inputs.stack()
    cluster = connect(stack.settings)
    importer = Importer(load_catalogue(stack, cluster), stack.settings, inputs.now())
    importer.read(cluster)
    finance, organizations = Finance(csv, importer) if csv else None, []
    for tenant in importer.tenants.values():
        if finance:
            finance.suggest_plan(tenant)
        found = importer.describe(tenant)
        organizations.append(finance.complete(found, tenant.notes) if finance else found)
    notes = [f"{name}: {note}" for name, tenant in importer.tenants.items() for note in tenant.notes]
    warn(map(printable, [*notes, *importer.notes]))
    if not organizations:
        raise CannotRunError("The cluster has no Organization. Check that this is the right one.")
    print(file_of(organizations), end="")
    special = sum(bool(each.overrides) for each in organizations)
    tell(f"{counted(len(organizations), 'organization')}, {special:,} with overrides.")


def move(
    inputs: Inputs,
    old: Annotated[str, typer.Option("--from", metavar="PLAN", help="The plan whose subscribers move.")],
    new: Annotated[str, typer.Option("--to", metavar="PLAN", help="The plan that they get.")],
    at: Annotated[str | None, typer.Option(metavar="DATE", help="Move them then, and not now.")] = None,
    limit: Annotated[int | None, typer.Option(min=1, metavar="N", help="Move at most this many.")] = None,
    selector: Selector = None,
    yes: Yes = False,
    output: Output = Format.TEXT,
) -> None:
    """Move those who fit from one plan to another, and name the others."""
    from kubedc_quota.moving.moves import Move
    from kubedc_quota.reports.subjects import unsharded
    from kubedc_quota.run.fleet import connect, load_fleet

    request, stack = _request(old, new, at, limit, selector), unsharded(inputs.stack())
    cluster = None if stack.settings.render_to else connect(stack.settings)
    planned = Move(fleet := load_fleet(stack, inputs.now(), cluster), cluster, request)
    warn(["This stack has no cluster, so it is not known who fits."] * (cluster is None))
    warn([f"{new} is disabled."] * fleet.catalogue.plans[new].disabled)
    shown = "\n".join(map(printable, _lines(planned)))
    if output is Format.TEXT:
        print(shown, flush=True)
    if planned.moving and not yes:
        confirm(shown if output is Format.JSON else "")
    warn(failures := planned.carry_out())
    if output is Format.JSON:
        print_json({"moved": list(planned.moving), "staying": planned.staying, "waiting": planned.waiting})
    elif planned.moving:
        tell(
            "Annotated. The next run, or `watch`, follows."
            if stack.settings.live_organizations
            else "Edited. Review it with `quotactl impact`, and commit it."
        )
    if failures:
        raise typer.Exit(FINDINGS)


def _request(old: str, new: str, at: str | None, limit: int | None, selectors: list[str] | None) -> "Request":
    from kubedc_quota.moving.moves import Request
    from kubedc_quota.quota.fields import parse_time

    labels, moment, problems = dict[str, str](), None, list[Problem]()
    try:
        labels = selected_labels(selectors)
    except InvalidInputError as error:
        problems += error.problems
    try:
        moment = None if at is None else parsed("--at", parse_time, at)
    except InvalidInputError as error:
        problems += error.problems
    if problems:
        raise InvalidInputError(problems)
    return Request(old, new, moment, limit, labels)


def _lines(planned: "Move") -> list[str]:
    from kubedc_quota.errors import listing
    from kubedc_quota.quota.fields import format_start

    request, count = planned.request, len(planned.moving)
    when = f"on {format_start(request.at)}" if request.at else "now"
    named = f": {listing(planned.moving, 20)}" if count else ""
    return [
        *planned.diff(),
        *(f"{name} stays: {reason}." for name, reason in planned.staying.items()),
        *([f"{len(planned.waiting):,} more fit, and wait for a later wave."] if planned.waiting else []),
        f"{counted(count, 'organization')} move{'s' * (count == 1)} from {request.old} to {request.new} {when}{named}.",
    ]
