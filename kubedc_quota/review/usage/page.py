"""The fleet on one page. It loads nothing, so it can be mailed, archived or served from anywhere."""

import base64
import hashlib
from collections import Counter
from collections.abc import Iterable, Sequence
from fractions import Fraction
from importlib.resources import files

from kubedc_quota.errors import counted, printable
from kubedc_quota.quota.entitlement import Entitlement
from kubedc_quota.quota.fields import format_time
from kubedc_quota.quota.organization import State
from kubedc_quota.quota.summary import revenue
from kubedc_quota.review.capacity import Capacity
from kubedc_quota.review.capacity_text import caveats
from kubedc_quota.review.markup import Html, tag
from kubedc_quota.review.readings import PUBLIC_IPS
from kubedc_quota.review.usage.gauges import Gauge, Usage
from kubedc_quota.review.usage.wording import headline, level, plan_of, remarks, state_of, used_of_allowed
from kubedc_quota.review.wording import UNKNOWN, amount, amounts_of_money, label, ratio, time_until
from kubedc_quota.rollout.fleet import Fleet

_COLUMNS = {"requests.cpu": "CPU", "requests.memory": "Memory", "requests.storage": "Storage", "pods": "Pods"}


def render(stack: str, fleet: Fleet, usages: Sequence[Usage], capacity: Capacity) -> str:
    style, script = (Html(files(__package__).joinpath(f"page.{end}").read_text("utf-8")) for end in ("css", "js"))
    digest = base64.b64encode(hashlib.sha256(script.encode()).digest()).decode()
    policy = f"default-src 'none'; style-src 'unsafe-inline'; img-src data:; script-src 'sha256-{digest}'"
    title = f"Quotas: {printable(stack)}" if stack else "Quotas"
    entitlements = [each.entitlement for each in usages if each.entitlement]
    head = tag(
        "head",
        tag("meta", charset="utf-8"),
        tag("meta", http_equiv="Content-Security-Policy", content=policy),
        tag("meta", name="viewport", content="width=device-width, initial-scale=1"),
        tag("link", rel="icon", href="data:,"),
        tag("title", title),
        tag("style", style),
    )
    main = tag(
        "main",
        tag("header", tag("h1", title), tag("p", f"{headline(usages)}. As of {format_time(fleet.now)}.")),
        tag("div", _revenue(entitlements, fleet), _states(usages), _endings(entitlements, fleet), class_="cards"),
        _organizations(usages),
        _capacity(capacity),
    )
    return "<!doctype html>\n" + tag("html", head, tag("body", main, tag("script", script)), lang="en")


def _section(name: str, title: str, *content: str | Iterable[str]) -> Html:
    return tag("section", tag("h2", title), *content, id=name)


def _table(headings: Sequence[str], rows: Iterable[Sequence[str]], kind: str = "figures") -> Html:
    """The first cell of each row names it."""
    head = [tag("thead", tag("tr", (tag("th", each, scope="col") for each in headings)))] if headings else []
    body = (tag("tr", tag("th", name, scope="row"), (tag("td", each) for each in cells)) for name, *cells in rows)
    return tag("div", tag("table", head, tag("tbody", body), class_=kind), class_="scroll", tabindex=0)


def _note(text: str) -> Html:
    return tag("p", printable(text), class_="note")


def _badge(state: str) -> Html:
    return tag("span", state, class_=f"badge {state}")


def _meter(share: Fraction, tone: str) -> Html:
    return tag("div", tag("div", style=f"width:{min(float(share), 1):.1%}"), class_=f"meter {tone}", aria_hidden="true")


def _revenue(entitlements: Sequence[Entitlement], fleet: Fleet) -> Html:
    paying = [each for each in entitlements if each.state.paying]
    rows = [
        (printable(plan.display_name or plan_id), f"{len(subscribers):,}", _earnings(subscribers))
        for plan_id, plan in fleet.catalogue.plans.items()
        if (subscribers := [each for each in paying if each.plan_id == plan_id])
    ]
    unpriced = sum(each.price is None for each in paying)
    notes = [_note(f"Leaves out {counted(unpriced, 'organization')} with an unknown price.")] if unpriced else []
    return _section("revenue", "Monthly revenue", tag("p", _earnings(paying), class_="total"), _table([], rows), notes)


def _earnings(paying: Sequence[Entitlement]) -> str:
    return UNKNOWN if paying and not any(each.price for each in paying) else amounts_of_money(revenue(paying))


def _states(usages: Sequence[Usage]) -> Html:
    rows = [
        (_badge(state), _meter(Fraction(count, len(usages)), "neutral"), f"{count:,}")
        for state, count in Counter(map(state_of, usages)).most_common()
    ]
    return _section("states", "Subscriptions", _table([], rows))


def _endings(entitlements: Sequence[Entitlement], fleet: Fleet) -> Html:
    suspended = [each for each in entitlements if each.state is State.SUSPENDED]
    dated = sorted((each.grace_ends, each.name) for each in suspended if each.grace_ends)
    rows: list[tuple[str, str]] = [
        (name, tag("time", f"stops {time_until(ends, fleet.now)}", datetime=format_time(ends), title=format_time(ends)))
        for ends, name in dated
    ]
    rows += [(each.name, "suspended, with no end") for each in suspended if not each.grace_ends]
    rows += [(each.name, "leaves at period end") for each in entitlements if each.state is State.CANCELING]
    return _section("cancellations", "Upcoming cancellations", _table([], rows) if rows else _note("None."))


def _organizations(usages: Sequence[Usage]) -> Html:
    search = tag("input", type="search", id="filter", placeholder="Filter by name, plan or state", aria_label="Filter")
    headings = ["Organization", "Plan", "State", *_COLUMNS.values(), "Public IPs"]
    nobody = tag("p", "No organization matches.", id="nobody", class_="note", hidden="")
    return _section("usage", "Usage, fullest first", search, _table(headings, map(_row, usages), "usage"), nobody)


def _row(usage: Usage) -> list[str]:
    notes = list(remarks(usage))
    key = usage.fullest
    if key and key not in (*_COLUMNS, PUBLIC_IPS) and level(usage.gauges[key]) != "fine":
        notes.append(f"{label(key)} {used_of_allowed(usage.gauges[key])}")
    name = tag("div", usage.name, tag("small", printable("; ".join(notes)), class_="over" if usage.over else ""))
    addresses = usage.gauges[PUBLIC_IPS]
    return [
        name,
        plan_of(usage),
        _badge(state_of(usage)),
        *(_gauge(usage.gauges.get(key, Gauge(None, None))) for key in _COLUMNS),
        tag("span", used_of_allowed(addresses), class_="over" if addresses.over else ""),
    ]


def _gauge(gauge: Gauge) -> Html:
    if gauge.used is None:
        return tag("span", used_of_allowed(gauge) if gauge.allowed else UNKNOWN, class_="note")
    percent = "over" if gauge.over and gauge.percent is None else "" if gauge.percent is None else f"{gauge.percent}%"
    figures = tag("div", tag("span", used_of_allowed(gauge)), " ", tag("b", percent), class_="reading")
    return tag("div", figures, _meter(max(gauge.pressure, Fraction(0)), level(gauge)), class_="gauge")


def _capacity(capacity: Capacity) -> Html:
    supplies = [
        (label(key), amount(each.sold), amount(each.allocatable), ratio(each.overcommit))
        for key, each in capacity.supplies.items()
    ]
    room = [(plan, UNKNOWN if more is None else f"{more:,}", key or "") for plan, (more, key) in capacity.room.items()]
    headings = ["Resource", "Sold", f"On {counted(capacity.usable_nodes, 'node')}", "Overcommit"]
    return tag(
        "div",
        _section("capacity", "Capacity", _table(headings, supplies)),
        _section(
            "room", "Room to sell", _table(["Plan", "More fit", "Limited by"], room), map(_note, caveats(capacity))
        ),
        class_="cards",
    )
