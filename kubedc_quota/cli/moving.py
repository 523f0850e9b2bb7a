"""The commands `import` and `move`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from kubedc_quota.cli.editing import next_step, open_edits, propose
from kubedc_quota.cli.options import Format, Inputs, Output, Selector, Yes, parsed, selected_labels
from kubedc_quota.cli.output import FINDINGS, print_json, tell, warn
from kubedc_quota.errors import CannotRunError, InvalidInputError, Problem, counted, printable

if TYPE_CHECKING:
    from kubedc_quota.moving.moves import Move, MoveRequest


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
    finance = Finance(csv, importer) if csv else None
    organizations = []
    for tenant in importer.tenants.values():
        if finance:
            finance.suggest_plan(tenant)
        described = importer.describe(tenant)
        organizations.append(finance.complete(described, tenant.notes) if finance else described)
    notes = [f"{name}: {note}" for name, tenant in importer.tenants.items() for note in tenant.notes]
    if finance:
        tell("\n".join(map(printable, finance.reading())))
    warn(map(printable, [*notes, *importer.notes]))
    if not organizations:
        raise CannotRunError("The cluster has no Organization. Check that this is the right one.")
    print(file_of(organizations), end="")
    with_overrides = sum(bool(organization.overrides) for organization in organizations)
    tell(f"{counted(len(organizations), 'organization')}, {with_overrides:,} with overrides.")


def move(
    inputs: Inputs,
    old: Annotated[str, typer.Option("--from", metavar="PLAN", help="The plan whose subscribers move.")],
    new: Annotated[str, typer.Option("--to", metavar="PLAN", help="The plan that they get.")],
    at: Annotated[str | None, typer.Option(metavar="DATE", help="Schedule the move for this date.")] = None,
    limit: Annotated[int | None, typer.Option(min=1, metavar="N", help="Move at most N organizations.")] = None,
    selector: Selector = None,
    yes: Yes = False,
    output: Output = Format.TEXT,
) -> None:
    """Move a plan's subscribers to another plan, and name the organizations that cannot move."""
    from kubedc_quota.moving.foretelling import foretell_brake, foretell_brake_at
    from kubedc_quota.moving.moves import Move

    request = _request(old, new, at, limit, selector)
    edits = open_edits(inputs, needs_cluster=True)
    planned = Move(edits, request)
    warnings = []
    if edits.cluster is None:
        warnings.append("This stack has no cluster, so it is not known who fits.")
    if edits.fleet.catalogue.plans[new].disabled:
        warnings.append(f"{new} is disabled.")
    if edits.changes:
        after = edits.edited_fleet(edits.fleet.now)
        warnings.append(foretell_brake_at(edits, request.at) if request.at else foretell_brake(edits, after))
    propose(
        [*edits.diff(), *_summary(planned, list(edits.changes))], warnings, output, ask=bool(edits.changes) and not yes
    )
    failures = edits.carry_out(f"quotactl move from {old} to {new}")
    warn(f"{name} was not moved: {failure}" for name, failure in failures.items())
    moved = [name for name in edits.changes if name not in failures]
    if output is Format.JSON:
        print_json(
            {"moved": moved, "staying": planned.staying, "waiting": planned.waiting, "arriving": planned.arriving}
        )
    elif moved:
        tell(next_step(edits))
    if failures:
        raise typer.Exit(FINDINGS)


def _request(old: str, new: str, at: str | None, limit: int | None, selectors: list[str] | None) -> "MoveRequest":
    """Parses the options, and raises with the errors of all of them at once."""
    from kubedc_quota.moving.moves import MoveRequest
    from kubedc_quota.quota.fields import parse_time

    labels: dict[str, str] = {}
    moment = None
    problems: list[Problem] = []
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
    return MoveRequest(old, new, moment, limit, labels)


def _summary(planned: "Move", moving: list[str]) -> list[str]:
    from kubedc_quota.errors import listing
    from kubedc_quota.quota.fields import format_start

    request = planned.request
    lines = [f"{name} stays: {reason}." for name, reason in planned.staying.items()]
    lines += [
        f"{name} is due to move onto {request.old} on {day}. "
        f"To change that: quotactl set {name} next.plan={request.new}"
        for name, day in planned.arriving.items()
    ]
    if planned.waiting:
        lines.append(f"{len(planned.waiting):,} more fit, and wait for a later wave.")
    when = f"on {format_start(request.at)}" if request.at else "now"
    verb = "moves" if len(moving) == 1 else "move"
    named = f": {listing(moving, 20)}" if moving else ""
    lines.append(f"{counted(len(moving), 'organization')} {verb} from {request.old} to {request.new} {when}{named}.")
    return lines
