"""The commands history, statement and adjust. They read only the histories, so they work with broken input files."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from datetime import datetime
from enum import StrEnum
from typing import TYPE_CHECKING, Annotated, Any

import typer

from kubedc_quota.cli.options import OUTPUT, Format, Inputs, Output, TableFormat, Yes, parsed
from kubedc_quota.cli.output import FINDINGS, confirm, print_json, tell, warn
from kubedc_quota.errors import CannotRunError, InvalidInputError, Problem

if TYPE_CHECKING:
    from kubedc_quota.cluster.client import Cluster
    from kubedc_quota.history.entries import Entry
    from kubedc_quota.quota.settings import Settings
    from kubedc_quota.reports.statement.months import Month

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
    from kubedc_quota.reports.history import history_csv, history_lines, is_shown

    start = None if since is None else parsed("--since", parse_time, since)
    gaps: list[str] = []
    events = [(name, entry) for name, entries in _read(inputs, organization, gaps.append) for entry in entries]
    events = [(name, entry) for name, entry in events if is_shown(entry) and (start is None or entry.at >= start)]
    if organization is None:
        events.sort(key=lambda event: event[1].at)
    if output is HistoryFormat.JSON:
        print_json({"entries": [{"organization": name, **entry.as_json()} for name, entry in events]})
    elif output is HistoryFormat.CSV:
        sys.stdout.write(history_csv(events))
    else:
        print("\n".join(history_lines(events, in_full=organization is not None)).rstrip() or "There is no entry.")
    _finish(gaps)


def statement(
    inputs: Inputs,
    month: Annotated[str, typer.Argument(metavar="YYYY-MM", help="A calendar month, in UTC.")],
    organization: Org = None,
    totals: Annotated[bool, typer.Option("--totals", help="One row for each customer and currency.")] = False,
    output: Annotated[TableFormat, OUTPUT] = TableFormat.TEXT,
) -> None:
    """Show what each customer had in a month, for how long, and what that comes to."""
    from kubedc_quota.reports.statement import formats
    from kubedc_quota.reports.statement.charges import Month, statement_of
    from kubedc_quota.reports.statement.totals import totals_csv, totals_json, totals_lines

    wanted = parsed("YYYY-MM", Month.parse, month)
    now = inputs.now()
    if totals and output is TableFormat.HTML:
        raise CannotRunError("--totals has no HTML form. Use -o csv, or leave --totals out.")
    _require_begun(wanted, now)
    histories = _read(inputs, organization)
    found = statement_of(wanted, histories, now, everyone=organization is not None)
    if output is TableFormat.JSON:
        print_json(totals_json(found) if totals else found.as_json())
    elif output is TableFormat.CSV:
        sys.stdout.write(totals_csv(found) if totals else formats.statement_csv(found))
    elif output is TableFormat.HTML:
        earlier = [statement_of(wanted.plus(back), histories, now) for back in range(1 - formats.CHARTED_MONTHS, 0)]
        print(formats.statement_page(inputs.stack().name, [*earlier, found]))
    else:
        print("\n".join(totals_lines(found) if totals else formats.statement_lines(found)))
    _finish(formats.findings(found))


def adjust(
    inputs: Inputs,
    organization: Annotated[str, typer.Argument(metavar="ORG", help="Whose bill to correct.")],
    month: Annotated[str, typer.Option(metavar="YYYY-MM", help="The month to correct.")],
    amount: Annotated[str, typer.Option("--amount", metavar="AMOUNT", help="A credit like -12.50, or a charge.")],
    reason: Annotated[str, typer.Option(metavar="TEXT", help="The reason, which the statement shows.")],
    customer: Annotated[
        int | None, typer.Option(metavar="N", help="Which bill, where the name has several in that month.")
    ] = None,
    yes: Yes = False,
    output: Output = Format.TEXT,
) -> None:
    """Correct a month's statement with a credit or a charge. To undo a mistake, add the opposite amount."""
    from kubedc_quota.history.adjustments import add_adjustment, adjustment_entry, operator
    from kubedc_quota.history.store import Store
    from kubedc_quota.quota.fields import parse_name
    from kubedc_quota.reports.statement import adjusting, formats
    from kubedc_quota.reports.statement.bills import by_currency
    from kubedc_quota.reports.statement.charges import Month, statement_of
    from kubedc_quota.run.fleet import connect

    name, wanted, written_amount, why = _all_parsed(
        ("ORG", parse_name, organization),
        ("--month", Month.parse, month),
        ("--amount", adjusting.parse_amount, amount),
        ("--reason", adjusting.parse_reason, reason),
    )
    stack = inputs.stack()
    given_time = inputs.given_time()
    cluster = connect(stack.settings)
    now = given_time or cluster.now()
    _require_begun(wanted, now)
    [(_, entries)] = _histories(cluster, stack.settings, name)
    bills = statement_of(wanted, [(name, entries)], now, everyone=True).bills
    bill = adjusting.chosen_bill(bills, customer)
    adjustment = adjusting.adjustment_for(bill, entries, written_amount)
    author = operator(cluster, stack.root, why)
    added = adjustment_entry(entries[-1], adjustment, author, now)
    adjusted = statement_of(wanted, [(name, [*entries, added])], now, everyone=True).bills[bills.index(bill)]

    before, after = (formats.total_text(version, version.totals) for version in (bill, adjusted))
    shown = "\n".join([*formats.bill_lines([adjusted]), f"\n{name}, {wanted.start:%B %Y}: {before} -> {after}"])
    if output is Format.TEXT:
        print(shown, flush=True)
    if any(entry.adjustment == adjustment for entry in entries):
        warn(["This month has an adjustment of that amount already."])
    if any(total.value < 0 for total in adjusted.totals):
        warn(["The credit is larger than the bill."])
    if not yes:
        confirm(shown if output is Format.JSON else "")
    with _explaining_missing_rights():
        add_adjustment(Store(cluster, stack.settings), name, adjustment, author, now)
    if output is Format.JSON:
        details = {"who": author.who, "why": author.why, "totals": by_currency(adjusted.totals)}
        print_json({"organization": name, **adjustment.as_json(), **details})
    else:
        tell(f"Added to the history of {name}.")


def _all_parsed(*arguments: tuple[str, Callable[[str], Any], str]) -> list[Any]:
    """Parses each (place, parser, text), and reports all errors at once."""
    values = []
    problems: list[Problem] = []
    for place, parse, text in arguments:
        try:
            values.append(parsed(place, parse, text))
        except InvalidInputError as error:
            problems += error.problems
    if problems:
        raise InvalidInputError(problems)
    return values


def _require_begun(month: "Month", now: datetime) -> None:
    if month.start >= now.replace(microsecond=0):
        raise CannotRunError(f"{month} has not begun. Name this month or an earlier one.")


def _read(
    inputs: Inputs, name: str | None, on_gap: Callable[[str], object] = lambda _: None
) -> list[tuple[str, list["Entry"]]]:
    from kubedc_quota.quota.fields import parse_name
    from kubedc_quota.run.fleet import connect

    settings = inputs.stack().settings
    wanted = "" if name is None else parsed("ORG", parse_name, name)
    return _histories(connect(settings), settings, wanted, on_gap)


def _histories(
    cluster: "Cluster", settings: "Settings", name: str, on_gap: Callable[[str], object] = lambda _: None
) -> list[tuple[str, list["Entry"]]]:
    from kubedc_quota.history.store import Store
    from kubedc_quota.quota.spelling import unknown

    store = Store(cluster, settings)
    with _explaining_missing_rights():
        histories = list(store.histories(on_gap, name, pending=True))
        if not (histories or settings.history):
            raise CannotRunError("This stack keeps no history. Set history to true; it begins with the next run.")
        if name and not histories:
            raise CannotRunError(f"There is no such history: {unknown('organization', name, store.summaries())}")
    if not settings.history:
        warn(["The setting history is off, so later changes are missing."])
    return histories


@contextmanager
def _explaining_missing_rights() -> Iterator[None]:
    from kubedc_quota.cluster.client import ClusterError, Refusal

    try:
        yield
    except ClusterError as error:
        if error.refusal is not Refusal.NO_RIGHT:
            raise
        raise CannotRunError(
            "This identity has no right to the histories. With deploy/rbac.yaml applied, the reader can read them, "
            "and the deployer can also adjust them."
        ) from None


def _finish(faults: list[str]) -> None:
    warn(faults)
    raise typer.Exit(FINDINGS if faults else 0)
