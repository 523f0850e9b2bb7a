"""history and statement. They read only the histories, so they work whatever has become of the files."""

import sys
from enum import StrEnum
from typing import TYPE_CHECKING, Annotated

import typer

from kubedc_quota.cli.options import OUTPUT, Inputs, TableFormat, parsed
from kubedc_quota.cli.output import FINDINGS, print_json, warn
from kubedc_quota.errors import CannotRunError

if TYPE_CHECKING:
    from kubedc_quota.history.entries import Entry

Org = Annotated[str | None, typer.Argument(metavar="[ORG]", help="Just this organization.")]


class HistoryFormat(StrEnum):
    TEXT = "text"
    JSON = "json"
    CSV = "csv"


def history(
    inputs: Inputs,
    organization: Org = None,
    since: Annotated[str | None, typer.Option(metavar="DATE", help="Leave out what came before this.")] = None,
    output: Annotated[HistoryFormat, OUTPUT] = HistoryFormat.TEXT,
) -> None:
    """Show who changed a quota, when, from what to what, and why."""
    from kubedc_quota.quota.fields import parse_time
    from kubedc_quota.reports.history import history_csv, history_lines

    start = None if since is None else parsed("--since", parse_time, since)
    histories, faults = _read(inputs, organization)
    events = [(name, each) for name, entries in histories for each in entries if each.changes]
    events = [each for each in events if start is None or each[1].at >= start]
    if organization is None:
        events.sort(key=lambda each: each[1].at)
    if output is HistoryFormat.JSON:
        print_json({"entries": [{"organization": name, **entry.as_json()} for name, entry in events]})
    elif output is HistoryFormat.CSV:
        sys.stdout.write(history_csv(events))
    else:
        print("\n".join(history_lines(events, in_full=organization is not None)).rstrip() or "There is no entry.")
    _finish(faults)


def statement(
    inputs: Inputs,
    month: Annotated[str, typer.Argument(metavar="YYYY-MM", help="A calendar month, in UTC.")],
    organization: Org = None,
    output: Annotated[TableFormat, OUTPUT] = TableFormat.TEXT,
) -> None:
    """Show what each organization had in a month, for how long, and what that comes to."""
    from kubedc_quota.reports.statement import formats
    from kubedc_quota.reports.statement.charges import Month, statement_of

    wanted, now = parsed("YYYY-MM", Month.parse, month), inputs.now()
    if wanted.start >= now.replace(microsecond=0):
        raise CannotRunError(f"{wanted} has not begun. Name this month or an earlier one.")
    histories, faults = _read(inputs, organization)
    found = statement_of(wanted, histories, now, everyone=organization is not None)
    if output is TableFormat.JSON:
        print_json(found.as_json())
    elif output is TableFormat.CSV:
        sys.stdout.write(formats.statement_csv(found))
    elif output is TableFormat.HTML:
        earlier = [statement_of(wanted.plus(each), histories, now) for each in range(1 - formats.CHARTED_MONTHS, 0)]
        print(formats.statement_page(inputs.stack().name, [*earlier, found]))
    else:
        print("\n".join(formats.statement_lines(found)))
    _finish(faults)


def _read(inputs: Inputs, name: str | None) -> tuple[list[tuple[str, list["Entry"]]], list[str]]:
    """Also returns what is damaged."""
    from kubedc_quota.cluster.client import ClusterError
    from kubedc_quota.history.historian import explained
    from kubedc_quota.history.store import Store
    from kubedc_quota.quota.fields import parse_name
    from kubedc_quota.quota.spelling import unknown
    from kubedc_quota.run.fleet import connect

    settings, faults = inputs.stack().settings, list[str]()
    wanted = "" if name is None else parsed("ORG", parse_name, name)
    store = Store(connect(settings), settings)
    try:
        histories = list(store.histories(faults.append, wanted))
        if not (histories or faults or settings.history):
            raise CannotRunError("This stack keeps no history. Set history to true; it begins with the next run.")
        if wanted and not (histories or faults):
            raise CannotRunError(f"There is no such history: {unknown('organization', wanted, store.summaries())}")
    except ClusterError as error:
        raise CannotRunError(explained(error)) from None
    warn([] if settings.history else ["The setting history is off, so later changes are missing."])
    return histories, faults


def _finish(faults: list[str]) -> None:
    warn(faults)
    raise typer.Exit(FINDINGS if faults else 0)
