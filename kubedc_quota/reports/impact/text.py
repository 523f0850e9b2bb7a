"""Renders `impact` for a terminal."""

from collections.abc import Iterator

from rich.console import RenderableType
from rich.text import Text

from kubedc_quota.errors import listing
from kubedc_quota.quota.limits import Effect
from kubedc_quota.reports.fields import FieldChange
from kubedc_quota.reports.impact.compare import Impact
from kubedc_quota.reports.impact.wording import EFFECTS, alerts, revenue_line, sides, verdict
from kubedc_quota.reports.terminal import lines, plain, table

_NAMES_SHOWN = 5
_SHORTFALLS_SHOWN = 10
_STYLES = {Effect.GAINS: "green", Effect.RESTORED: "green", Effect.NEW: "green", Effect.OTHER: "dim"}


def render(impact: Impact) -> Iterator[RenderableType]:
    if impact.brake.blocked:
        yield plain(impact.brake, "bold red")
    yield lines([plain(verdict(impact), "bold red" if impact.has_findings else "bold"), plain(revenue_line(impact))])
    warnings = [f"{text}: {listing(names)}." for text, names in alerts(impact)] + impact.baseline.notes
    if warnings:
        yield lines(plain(warning, "yellow") for warning in warnings)
    if impact.over_quota:
        over = table("over quota", "")
        for name, found in impact.over_quota.items():
            more = [f"and {len(found) - _SHORTFALLS_SHOWN} more"] if len(found) > _SHORTFALLS_SHOWN else []
            over.add_row(plain(name, "red"), lines(map(plain, [*found[:_SHORTFALLS_SHOWN], *more])))
        yield over
    for effect, changes, names in impact.groups:
        mark = plain(f" ({EFFECTS[effect]})", _STYLES.get(effect, "red"))
        yield _section(Text.assemble(plain(listing(names, _NAMES_SHOWN), "bold"), mark), changes, effect)
    for title, changes in (("Catalogue", impact.catalogue), ("Settings", impact.settings)):
        if changes:
            yield _section(plain(title, "bold"), changes)


def _section(title: Text, changes: tuple[FieldChange, ...], effect: Effect | None = None) -> Text:
    width = max((len(change.field) for change in changes), default=0)
    rows = [plain(f"  {change.field:{width}}  {' → '.join(sides(change, effect))}") for change in changes]
    return lines([title, *rows])
