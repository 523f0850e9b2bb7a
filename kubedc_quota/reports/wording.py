"""Formats amounts and spans of time for people, the same way in every report. JSON output keeps the exact values."""

from collections.abc import Iterable
from datetime import datetime
from fractions import Fraction

from kubedc_quota.errors import counted
from kubedc_quota.quota.entitlement import Entitlement, Money
from kubedc_quota.quota.fields import format_end, format_time
from kubedc_quota.quota.organization import State
from kubedc_quota.quota.quantity import Quantity

UNKNOWN = "unknown"
UNLIMITED = "unlimited"

_UNITS = {f"{prefix}i": 1024**power for power, prefix in enumerate("KMGTPE", start=1)}
_LABELS = {"services.loadbalancers": "load balancers", "publicIps": "public IPs", "objectStorage": "object storage"}


def label(key: str) -> str:
    return _LABELS.get(key, key)


def amount(quantity: Quantity | None, otherwise: str = UNKNOWN) -> str:
    """Rounds for reading: 10300m becomes 10.3, and 29056Mi becomes 28.4Gi."""
    if quantity is None:
        return otherwise
    for suffix, unit in reversed(_UNITS.items()) if quantity.binary else ():
        if quantity.value >= unit:
            return _decimal(quantity.value / unit, places=1) + suffix
    return _decimal(quantity.value, places=3)


def ratio(value: Fraction | None) -> str:
    return "" if value is None else f"{float(value):,.2f}x"


def amounts_of_money(amounts: Iterable[Money]) -> str:
    return " + ".join(map(str, amounts)) or "none"


def time_until(moment: datetime, now: datetime) -> str:
    hours = int(abs((moment - now).total_seconds()) // 3600)
    if hours >= 48:
        span = counted(hours // 24, "day")
    elif hours:
        span = counted(hours, "hour")
    else:
        span = "less than an hour"
    return f"in {span}" if moment > now else f"{span} ago"


def ending(entitlement: Entitlement, now: datetime) -> str | None:
    """Describes the operator's `hold` or the end date. Either suspends an organization whatever it pays."""
    if reason := entitlement.organization.hold:
        return f"on hold: {reason}"
    if ends := entitlement.ends_at:
        what = "trial" if entitlement.organization.subscription is State.TRIALING else "subscription"
        return f"its {what} {'ends' if ends > now else 'ended'} {format_end(ends)}, {time_until(ends, now)}"
    return None


def grace(entitlement: Entitlement, now: datetime) -> str | None:
    """Says when a suspended organization's grace period ends. Returns None if there is no grace period."""
    if ends := entitlement.grace_ends:
        return f"grace {'ends' if ends > now else 'ended'} {format_time(ends)}, {time_until(ends, now)}"
    is_undated = entitlement.organization.subscription is State.SUSPENDED and entitlement.state is State.SUSPENDED
    return "grace runs from when the suspension is first in force" if is_undated else None


def _decimal(value: Fraction, places: int) -> str:
    return f"{float(value):,.{places}f}".rstrip("0").removesuffix(".")
