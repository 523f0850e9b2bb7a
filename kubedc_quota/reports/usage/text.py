"""Renders `usage` and `simulate-downgrade` for a terminal."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from datetime import datetime

from rich.console import RenderableType
from rich.table import Table
from rich.text import Text

from kubedc_quota.errors import counted, listing
from kubedc_quota.quota.forecast import HORIZON_DAYS
from kubedc_quota.quota.gauges import Gauge
from kubedc_quota.quota.limits import PUBLIC_IPS
from kubedc_quota.reconcile.downgrades import Downgrade
from kubedc_quota.reports.terminal import lines, plain, table, terminal_width, width_of
from kubedc_quota.reports.usage.gauges import Usage
from kubedc_quota.reports.usage.wording import (
    headline,
    level,
    only_published,
    plan_of,
    remarks,
    state_of,
    used_of_allowed,
)
from kubedc_quota.reports.wording import UNKNOWN, amount, label

_COLOURS = {"fine": "green", "high": "yellow", "full": "red"}
_PROJECT_COLUMNS = ("requests.cpu", "requests.memory", "requests.storage", "pods", PUBLIC_IPS)


def render_fleet(usages: Sequence[Usage]) -> Iterator[RenderableType]:
    headings = ["organization", "plan", "state", "fullest", "", "used / allowed", "IPs", "a month"]
    rows = [_fleet_row(usage) for usage in usages]
    if width_of([list(map(plain, headings)), *rows]) > terminal_width():
        # The bars matter most, so a narrow terminal drops the plan, the state and the price.
        headings, rows = [headings[0], *headings[3:-1]], [[row[0], *row[3:-1]] for row in rows]
    fleet = table(*headings, numbers=range(headings.index("used / allowed"), len(headings)))
    for row in rows:
        fleet.add_row(*row)
    yield fleet
    remarked = defaultdict(list)
    for usage in usages:
        for remark in (*remarks(usage), *only_published(usage)):
            remarked[remark].append(usage.name)
    notes = [plain(f"{text[0].upper()}{text[1:]}: {listing(names)}.", "yellow") for text, names in remarked.items()]
    yield lines([plain(f"{headline(usages)}."), *notes])
    yield from _upcoming(usages)


def render_organization(usage: Usage, now: datetime) -> Iterator[RenderableType]:
    price = f", {usage.price} a month" if usage.price else ""
    title = Text.assemble(plain(usage.name, "bold"), plain(f" on {plan_of(usage)}: {state_of(usage)}{price}"))
    notes = [*remarks(usage, now), *only_published(usage)]
    yield lines([title, *(plain(f"{note[0].upper()}{note[1:]}.", "yellow") for note in notes)])
    rows = table("", "", "used / allowed", numbers=[2])
    for key, gauge in sorted(usage.gauges.items(), key=lambda item: -item[1].pressure):
        rows.add_row(plain(label(key)), bar(gauge, 20), used_of_allowed(gauge))
    yield rows
    yield _projects(usage)
    yield from _upcoming([usage])


def render_downgrade(downgrade: Downgrade) -> Iterator[RenderableType]:
    name, plan = downgrade.target.name, downgrade.target.plan_id
    if downgrade.fits:
        yield plain(f"{name} fits {plan}.", "bold green")
        return
    known = sum(shortfall.used is not None for shortfall in downgrade.shortfalls)
    verdict = f"does not fit {plan}: {counted(known, 'shortfall')}" if known else f"is not known to fit {plan}"
    yield plain(f"{name} {verdict}.", "bold red")
    rows = table("limit", "allowed", "in use", "off by", "", numbers=(1, 2, 3))
    for shortfall in downgrade.shortfalls:
        figures = (
            shortfall.allowed,
            shortfall.used.readable if shortfall.used else UNKNOWN,
            shortfall.excess.readable if shortfall.excess else "",
        )
        rows.add_row(plain(label(shortfall.limit)), *map(plain, figures), plain(shortfall.subject))
    yield rows


def bar(gauge: Gauge, width: int) -> Text:
    if gauge.pressure < 0:
        return Text()
    filled = min(width, round(gauge.pressure * width))
    percent = "over" if gauge.percent is None else f"{gauge.percent}%"
    return Text.assemble(("█" * filled, _COLOURS[level(gauge)]), ("░" * (width - filled), "dim"), f" {percent:>4}")


def _upcoming(usages: Sequence[Usage]) -> Iterator[Text]:
    if changes := sorted(change for usage in usages for change in usage.upcoming):
        texts = (plain(f"  {change.organization}: {change}.", "yellow" if change.over else "") for change in changes)
        yield lines([plain(f"In the next {HORIZON_DAYS} days:", "bold"), *texts])


def _fleet_row(usage: Usage) -> list[Text]:
    if key := usage.fullest:
        fullest = [plain(label(key)), bar(usage.gauges[key], 10), plain(used_of_allowed(usage.gauges[key]))]
    else:
        fullest = [plain(UNKNOWN, "dim"), Text(), Text()]
    who = [plain(usage.name, "bold"), plain(plan_of(usage)), plain(state_of(usage))]
    return [*who, *fullest, _short(usage.gauges[PUBLIC_IPS]), plain(usage.price or "")]


def _projects(usage: Usage) -> Table:
    capped = (key for project in usage.projects for key, gauge in project.gauges.items() if gauge.allowed)
    keys = list(dict.fromkeys([*_PROJECT_COLUMNS, *capped]))
    headings = ("IPs" if key == PUBLIC_IPS else label(key).removeprefix("requests.") for key in keys)
    rows = table("namespace", *headings, numbers=range(1, len(keys) + 1))
    for project in usage.projects:
        rows.add_row(plain(project.namespace), *(_short(project.gauges.get(key, Gauge(None, None))) for key in keys))
    return rows


def _short(gauge: Gauge) -> Text:
    text = amount(gauge.used) if gauge.allowed is None else used_of_allowed(gauge)
    return plain(text, "red" if gauge.over else "")
