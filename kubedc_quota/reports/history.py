"""`quotactl history`, for a terminal and for a spreadsheet."""

from collections.abc import Iterator, Sequence

from kubedc_quota.errors import printable
from kubedc_quota.history.entries import PRICE, SUBSCRIPTION, Entry
from kubedc_quota.reports.spreadsheet import as_csv
from kubedc_quota.reports.wording import UNKNOWN, UNLIMITED

Event = tuple[str, Entry]
"""An organization and one of its entries."""

_COLUMNS = ("at", "organization", "field", "old", "new", *SUBSCRIPTION, "who", "why", "source", "repair", "foundLater")


def history_lines(events: Sequence[Event], *, in_full: bool) -> Iterator[str]:
    """Unless `in_full`, an entry that changes the subscription only counts its limits."""
    for name, entry in events:
        marks = [text for text, holds in (("repair", entry.is_repair), ("found later", entry.found_later)) if holds]
        remark = f"  ({', '.join(marks)})" if marks else ""
        yield printable(f"{entry.at:%Y-%m-%d %H:%M:%S} UTC  {name}  by {entry.author.who}{remark}")
        yield printable(f"  {entry.author.why}")
        shown = {key: each for key, each in entry.changes.items() if in_full or key in SUBSCRIPTION} or entry.changes
        width = max(map(len, shown))
        for key, (old, new) in shown.items():
            absent = when_absent(key)
            before = "" if entry.is_first else f"{old or absent} -> "
            yield printable(f"  {key:<{width}}  {before}{new or absent}")
        if rest := len(entry.changes) - len(shown):
            yield f"  and {rest} of its limits; `quotactl history {name}` shows them"
        yield ""


def when_absent(key: str) -> str:
    """What it means that an entry has no value for this term."""
    return UNKNOWN if key == PRICE else "none" if key in SUBSCRIPTION else UNLIMITED


def history_csv(events: Sequence[Event]) -> str:
    """A row for each value that changed."""
    entries = ({"organization": name, **entry.as_json()} for name, entry in events)
    rows = ({**entry, **change} for entry in entries for change in entry["changes"])
    return as_csv(_COLUMNS, ({key: row[key] for key in _COLUMNS} for row in rows))
