"""Renders `impact` as a pull-request comment. Each part has a size limit, so that GitHub accepts it for any fleet."""

import re
from collections.abc import Callable, Sequence
from typing import TypeVar
from urllib.parse import quote

from kubedc_quota.errors import printable
from kubedc_quota.quota.brake import Brake
from kubedc_quota.quota.limits import Effect
from kubedc_quota.reports.fields import FieldChange
from kubedc_quota.reports.impact.compare import Group, Impact
from kubedc_quota.reports.impact.wording import EFFECTS, alerts, revenue_line, sides, verdict

T = TypeVar("T")

# These budgets are in bytes. Together with the alerts and the notes, they stay below GitHub's 65,536 characters.
_GROUPS_BUDGET = 30_000
_OTHER_TABLE_BUDGET = 6_000

_MAX_TEXT = 200
_MAX_STACK_NAME = 200
_HARMLESS = re.compile(r"[\w./:,+ -]+", re.ASCII)


def marker(stack: str) -> str:
    """The comment's first line. The next run finds the comment by this line, and updates it."""
    return f"<!-- kubedc-quota:impact:{quote(stack[:_MAX_STACK_NAME], safe='')} -->"


def render(impact: Impact) -> str:
    def over_quota_row(name: str) -> list[str]:
        return [_code(name), _first_few(impact.over_quota[name], lambda shortfall: _code(str(shortfall)), 5, "<br>")]

    stack = f" on {_code(impact.stack)}" if impact.stack else ""
    warnings = [f"- {text}: {_first_few(names, _code, 15)}." for text, names in alerts(impact)]
    warnings += [f"- {_code(note)}" for note in impact.baseline.notes]
    blocks = [
        f"{marker(impact.stack)}\n### Quota impact{stack}",
        _brake(impact.brake),
        f"**{verdict(impact)}**",
        revenue_line(impact),
        "\n".join(warnings),
        _table(["Over quota", "Shortfall"], list(impact.over_quota), over_quota_row, _OTHER_TABLE_BUDGET),
        _table(["Organizations", "Effect", "Change"], impact.groups, _group_row, _GROUPS_BUDGET),
        _table(["Catalogue", "Before", "After"], impact.catalogue, _field_row, _OTHER_TABLE_BUDGET),
        _table(["Setting", "Before", "After"], impact.settings, _field_row, _OTHER_TABLE_BUDGET),
        f"<sub>Compared with {impact.baseline.commit[:12]}.</sub>",
    ]
    return "\n\n".join(filter(None, blocks))


def _brake(brake: Brake) -> str:
    if not brake.blocked:
        return ""
    return (
        f"> [!CAUTION]\n> **{brake.headline}** They are {_first_few(brake.blocked, _code, 15)}.\n"
        f"> If that is a mistake, revert it. If it is meant, confirm just these changes: `{brake.confirmation}`"
    )


def _code(text: str) -> str:
    """Formats a user's text as code, so that it cannot make a link, a mention, a tag or a table cell."""
    text = printable(text)
    text = text if len(text) <= _MAX_TEXT else f"{text[:_MAX_TEXT]}..."
    if _HARMLESS.fullmatch(text):
        return f"`{text}`"
    escaped = "".join(
        f"&#{ord(character)};" if character.isascii() and not character.isalnum() and character != " " else character
        for character in text
    )
    return f"<code>{escaped}</code>"


def _first_few(items: Sequence[T], spell: Callable[[T], str], limit: int, separator: str = ", ") -> str:
    more = [f"and {len(items) - limit:,} more"] if len(items) > limit else []
    return separator.join([*map(spell, items[:limit]), *more])


def _group_row(group: Group) -> list[str]:
    changes = _first_few(group.changes, lambda change: _change(change, group.effect), 30, "<br>")
    return [_first_few(group.organizations, _code, 10), EFFECTS[group.effect], changes]


def _change(change: FieldChange, effect: Effect) -> str:
    return f"{_code(change.field)}: {' → '.join(map(_code, sides(change, effect)))}"


def _field_row(change: FieldChange) -> list[str]:
    return [_code(cell) for cell in (change.field, *sides(change))]


def _table(headings: list[str], items: Sequence[T], row: Callable[[T], list[str]], budget: int) -> str:
    if not items:
        return ""
    rows = [f"| {' | '.join(headings)} |", "|---" * len(headings) + "|"]
    for shown, item in enumerate(items):
        line = f"| {' | '.join(row(item))} |"
        budget -= len(line.encode()) + 1
        if budget < 0:
            rows.append(f"\n... and {len(items) - shown:,} more rows. `quotactl impact -o json` has them all.")
            break
        rows.append(line)
    return "\n".join(rows)
