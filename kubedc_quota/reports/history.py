"""`quotactl history`, for a terminal and for a spreadsheet."""

from collections.abc import Iterator, Sequence

from kubedc_quota.errors import printable
from kubedc_quota.history.entries import PRICE, SUBSCRIPTION, Changes, Entry
from kubedc_quota.history.store import END_OF_TIME
from kubedc_quota.reports.spreadsheet import Cell, as_csv
from kubedc_quota.reports.wording import UNKNOWN, UNLIMITED

NamedEntry = tuple[str, Entry]
"""An organization's name and one of its entries."""

_MARKS = ("repair", "foundLater", "appliedAt", "newCustomer", "cutShort", "gap")
_COLUMNS = ("at", "organization", "field", "old", "new", *SUBSCRIPTION, "who", "why", "source", *_MARKS)


def is_shown(entry: Entry) -> bool:
    """False for a placeholder, and for an entry that only serves statements, as for a plan's new display name."""
    is_stored = entry.at != END_OF_TIME and not entry.is_pending
    return is_stored and bool(entry.changes or entry.private_changes or entry.adjustment)


def history_lines(entries: Sequence[NamedEntry], *, in_full: bool) -> Iterator[str]:
    """Without `in_full`, an entry that changes the subscription shows only the number of limits that changed."""
    for name, entry in entries:
        if entry.gap:
            yield printable(f"Entries of {name} may be missing here: {entry.gap}") + "\n"
        marks = ", ".join(_marks(entry))
        remark = f"  ({marks})" if marks else ""
        yield printable(f"{entry.at:%Y-%m-%d %H:%M:%S} UTC  {name}  by {entry.author.who}{remark}")
        yield printable(f"  {entry.author.why}")
        terms = {key: pair for key, pair in entry.changes.items() if in_full or key in SUBSCRIPTION} or entry.changes
        shown = {**terms, **_other_changes(entry)}
        width = max(map(len, shown))
        for key, (old, new) in shown.items():
            absent = when_absent(key) if key in terms else "none"
            before = "" if entry.adjustment or (entry.changes and entry.is_first) else f"{old or absent} -> "
            yield printable(f"  {key:<{width}}  {before}{new or absent}")
        if rest := len(entry.changes) - len(terms):
            yield f"  and {rest} of its limits; `quotactl history {name}` shows them"
        yield ""


def _marks(entry: Entry) -> Iterator[str]:
    if entry.is_new_customer:
        yield "a new customer"
    if entry.is_repair:
        yield "repair"
    if entry.found_later:
        yield "found later"
    if entry.applied_at and (entry.applied_at - entry.at).total_seconds() >= 60:
        yield f"applied {entry.applied_at:%Y-%m-%d %H:%M:%S}"
    if entry.is_cut_short:
        yield "cut short, as it was too large"


def _other_changes(entry: Entry) -> Changes:
    adjustment = entry.adjustment
    if not adjustment:
        return entry.private_changes
    amount = f"{adjustment.amount.amount:f} {adjustment.amount.currency}"
    return {f"adjustment:{adjustment.applies_at:%Y-%m}": (None, amount)}


def when_absent(key: str) -> str:
    """What it means that an entry has no value for this term."""
    if key == PRICE:
        return UNKNOWN
    return "none" if key in SUBSCRIPTION else UNLIMITED


def history_csv(entries: Sequence[NamedEntry]) -> str:
    """A row for each value that changed."""

    def rows(name: str, entry: Entry) -> Iterator[dict[str, Cell]]:
        fields = {"organization": name, **entry.as_json()}
        for key, (old, new) in {**entry.changes, **_other_changes(entry)}.items():
            row = fields | {"field": key, "old": old, "new": new}
            yield {column: row[column] for column in _COLUMNS}

    return as_csv(_COLUMNS, (row for name, entry in entries for row in rows(name, entry)))
