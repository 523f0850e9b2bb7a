"""The words about an organization's usage that the terminal report and the HTML page share."""

from collections.abc import Iterator, Sequence
from datetime import datetime

from kubedc_quota.errors import counted
from kubedc_quota.quota import kinds
from kubedc_quota.quota.gauges import Gauge
from kubedc_quota.quota.limits import PUBLIC_IPS
from kubedc_quota.reconcile.findings import Severity
from kubedc_quota.reconcile.status import Enforcement
from kubedc_quota.reports.usage.gauges import Usage
from kubedc_quota.reports.wording import UNKNOWN, UNLIMITED, amount, ending, grace

NEARLY_FULL = 80

_ENFORCEMENT = {
    Enforcement.NOT_ENFORCED: "quota not enforced",
    Enforcement.MISSING: "no quota in the cluster",
    Enforcement.UNLIMITED: "no quota",
}


def used_of_allowed(gauge: Gauge) -> str:
    return f"{amount(gauge.used)} / {amount(gauge.allowed, UNLIMITED if gauge.limit_known else UNKNOWN)}"


def level(gauge: Gauge) -> str:
    if gauge.is_full:
        return "full"
    return "high" if (gauge.percent or 0) >= NEARLY_FULL else "fine"


def state_of(usage: Usage) -> str:
    return usage.entitlement.state.value if usage.entitlement else "unreadable"


def plan_of(usage: Usage) -> str:
    return (usage.entitlement and usage.entitlement.plan_id) or "-"


def remarks(usage: Usage, now: datetime | None = None) -> Iterator[str]:
    """Short notes on an organization. With `now`, they also have each finding, and when the grace period ends."""
    if usage.over:
        yield "over quota"
    if usage.enforcement in _ENFORCEMENT:
        yield _ENFORCEMENT[usage.enforcement]
    if not now:
        if any(note.key.kind == kinds.RESOURCE_QUOTA for note in usage.status.having(Severity.NOTE)):
            yield "a project quota is full, or limits nothing"
        if usage.status.having(Severity.RUNNING) or usage.status.having(Severity.DUE):
            yield "canceled, but still runs something or has an address"
    else:
        for finding in usage.status.findings:
            if finding.severity is not Severity.PENDING:
                yield finding.text.removesuffix(".")
    if usage.outdated:
        yield "quota differs from the plan"
    if now and usage.entitlement:
        yield from filter(None, [ending(usage.entitlement, now), grace(usage.entitlement, now)])


def only_published(usage: Usage) -> list[str]:
    """Names the limits that nothing enforces.

    This is not one of the `remarks`, because it is true of most of a fleet, and would fill every row of the page.
    """
    return [f"nothing limits {usage.status.only_published_text}"] if usage.status.only_published else []


def headline(usages: Sequence[Usage]) -> str:
    counts = {
        "over quota": sum(bool(usage.over) for usage in usages),
        f"at {NEARLY_FULL}% or more": sum(not usage.over and usage.pressure * 100 >= NEARLY_FULL for usage in usages),
        "with unknown usage": sum(
            all(gauge.used is None for key, gauge in usage.gauges.items() if key != PUBLIC_IPS) for usage in usages
        ),
    }
    return ", ".join(
        [counted(len(usages), "organization"), *(f"{count:,} {what}" for what, count in counts.items() if count)]
    )
