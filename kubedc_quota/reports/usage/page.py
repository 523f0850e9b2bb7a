"""Renders `usage` as one HTML page. The page loads nothing, so it can be mailed, archived or served from anywhere."""

from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

from kubedc_quota.errors import counted, printable
from kubedc_quota.quota.entitlement import Entitlement
from kubedc_quota.quota.fields import format_time
from kubedc_quota.quota.forecast import HORIZON_DAYS
from kubedc_quota.quota.gauges import Gauge
from kubedc_quota.quota.limits import PUBLIC_IPS
from kubedc_quota.quota.organization import State
from kubedc_quota.quota.summary import revenue, trials_note
from kubedc_quota.reports.capacity import Capacity
from kubedc_quota.reports.capacity_text import caveats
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
from kubedc_quota.reports.wording import UNKNOWN, amount, amounts_of_money, label, ratio, time_until
from kubedc_quota.run.fleet import Fleet
from kubedc_quota.web.templates import render_template

_COLUMNS = {"requests.cpu": "CPU", "requests.memory": "Memory", "requests.storage": "Storage", "pods": "Pods"}


class _GaugeCell(NamedTuple):
    """The arguments of the `gauge` macro."""

    reading: str
    percent: str = ""
    share: float | None = None
    tone: str = "fine"


class _Row(NamedTuple):
    name: str
    remarks: str
    over: bool
    plan: str
    price: str
    state: str
    gauges: list[_GaugeCell]
    public_ips: str
    public_ips_over: bool


def render(stack: str, fleet: Fleet, usages: Sequence[Usage], capacity: Capacity) -> str:
    entitlements = [usage.entitlement for usage in usages if usage.entitlement]
    states = Counter(map(state_of, usages)).most_common()
    return render_template(
        "kubedc_quota.reports.usage",
        "page.html",
        title=f"Quotas: {printable(stack)}" if stack else "Quotas",
        headline=headline(usages),
        now=format_time(fleet.now),
        revenue=_revenue(entitlements, fleet),
        states=[(state, count / len(usages), f"{count:,}") for state, count in states],
        cancellations=_cancellations(entitlements, fleet),
        horizon=HORIZON_DAYS,
        upcoming=[
            (change, time_until(change.at, fleet.now), format_time(change.at))
            for change in sorted(change for usage in usages for change in usage.upcoming)
        ],
        columns=list(_COLUMNS.values()),
        organizations=map(_row, usages),
        unenforced=_unenforced(usages),
        capacity=_capacity(capacity),
    )


def _revenue(entitlements: Sequence[Entitlement], fleet: Fleet) -> dict[str, object]:
    paying = [entitlement for entitlement in entitlements if entitlement.state.paying]
    plans = []
    for plan_id, plan in fleet.catalogue.plans.items():
        if subscribers := [entitlement for entitlement in paying if entitlement.plan_id == plan_id]:
            plans.append((printable(plan.display_name or plan_id), f"{len(subscribers):,}", _earnings(subscribers)))
    unpriced = sum(entitlement.price is None for entitlement in paying)
    return {
        "total": _earnings(paying),
        "plans": plans,
        "trials": trials_note(paying),
        "unpriced": counted(unpriced, "organization") if unpriced else "",
    }


def _earnings(paying: Sequence[Entitlement]) -> str:
    return (
        UNKNOWN
        if paying and not any(entitlement.price for entitlement in paying)
        else amounts_of_money(revenue(paying))
    )


def _cancellations(entitlements: Sequence[Entitlement], fleet: Fleet) -> list[tuple[str, str, str | None]]:
    """Each row has the organization, what happens to it, and the time, if that is known."""
    suspended = [entitlement for entitlement in entitlements if entitlement.state is State.SUSPENDED]
    dated = sorted((entitlement.grace_ends, entitlement.name) for entitlement in suspended if entitlement.grace_ends)
    canceling = [entitlement for entitlement in entitlements if entitlement.state is State.CANCELING]
    leaving = sorted((entitlement.ends_at, entitlement.name) for entitlement in canceling if entitlement.ends_at)
    return [
        *((name, f"stops {time_until(ends, fleet.now)}", format_time(ends)) for ends, name in dated),
        *((name, f"leaves {time_until(ends, fleet.now)}", format_time(ends)) for ends, name in leaving),
        *(
            (entitlement.name, "suspended, with no end", None)
            for entitlement in suspended
            if not entitlement.grace_ends
        ),
        *((entitlement.name, "leaves at period end", None) for entitlement in canceling if not entitlement.ends_at),
    ]


def _unenforced(usages: Sequence[Usage]) -> list[str]:
    counts = Counter(text for usage in usages for text in only_published(usage))
    return [f"For {counted(count, 'organization')}, {text}." for text, count in counts.most_common()]


def _row(usage: Usage) -> _Row:
    notes = list(remarks(usage))
    key = usage.fullest
    if key and key not in (*_COLUMNS, PUBLIC_IPS) and level(usage.gauges[key]) != "fine":
        notes.append(f"{label(key)} {used_of_allowed(usage.gauges[key])}")
    addresses = usage.gauges[PUBLIC_IPS]
    return _Row(
        name=usage.name,
        remarks=printable("; ".join(notes)),
        over=bool(usage.over),
        plan=plan_of(usage),
        price=str(usage.price or ""),
        state=state_of(usage),
        gauges=[_gauge(usage.gauges.get(key, Gauge(None, None))) for key in _COLUMNS],
        public_ips=used_of_allowed(addresses),
        public_ips_over=addresses.over,
    )


def _gauge(gauge: Gauge) -> _GaugeCell:
    if gauge.used is None:
        return _GaugeCell(used_of_allowed(gauge) if gauge.allowed else UNKNOWN)
    percent = ""
    if gauge.percent is not None:
        percent = f"{gauge.percent}%"
    elif gauge.over:
        percent = "over"
    return _GaugeCell(used_of_allowed(gauge), percent, min(max(float(gauge.pressure), 0), 1), level(gauge))


def _capacity(capacity: Capacity) -> dict[str, object]:
    supplies = [
        (label(key), amount(supply.sold), amount(supply.allocatable), ratio(supply.overcommit))
        for key, supply in capacity.supplies.items()
    ]
    room = [(plan, UNKNOWN if more is None else f"{more:,}", key or "") for plan, (more, key) in capacity.room.items()]
    return {
        "nodes": counted(capacity.usable_nodes, "node"),
        "supplies": supplies,
        "room": room,
        "caveats": [printable(caveat) for caveat in caveats(capacity)],
    }
