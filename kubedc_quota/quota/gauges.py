"""Compares usage with a limit, so that every report and API agrees on when a limit is full or exceeded."""

from collections.abc import Mapping
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property
from typing import Any

from kubedc_quota.quota.kinds import Manifest
from kubedc_quota.quota.objects import quantities_at
from kubedc_quota.quota.quantity import Quantity


@dataclass(frozen=True)
class Gauge:
    used: Quantity | None
    """None means that the usage is unknown."""
    allowed: Quantity | None
    """None means unlimited, or unknown if `limit_known` is false."""
    limit_known: bool = True

    @property
    def over(self) -> bool:
        return self.used is not None and self.allowed is not None and self.used > self.allowed

    @property
    def is_full(self) -> bool:
        return self.used is not None and self.allowed is not None and _is_full(self.used, self.allowed)

    @property
    def share(self) -> Fraction | None:
        """Usage divided by the limit. None if either is missing, or if the limit is 0."""
        if self.used is None or self.allowed is None or not self.allowed.value:
            return None
        return self.used.value / self.allowed.value

    @property
    def percent(self) -> int | None:
        """Rounded down, so that 100 means full."""
        return None if self.share is None else int(self.share * 100)

    @cached_property
    def pressure(self) -> Fraction:
        """A sort key: the share, where any use of a limit of 0 counts as full, and no share at all sorts lowest."""
        share = self.share
        if share is not None:
            return share
        return Fraction(1 if self.over else -1)

    def as_json(self) -> dict[str, Any]:
        used, allowed = (None if amount is None else str(amount) for amount in (self.used, self.allowed))
        return {"used": used, "allowed": allowed, "percent": self.percent, "over": self.over}


def _is_full(used: Quantity, allowed: Quantity) -> bool:
    """Whether usage has reached or passed the limit. An unused limit of 0 is a ban, and does not count as full."""
    return bool(used.value) and used >= allowed


def full_limits(quota: Manifest) -> dict[str, Gauge]:
    """The limits of a ResourceQuota or an HRQ that are full."""
    hard = quantities_at(quota, "spec", "hard")
    used = quantities_at(quota, "status", "used")
    return {key: Gauge(used[key], limit) for key, limit in hard.items() if key in used and _is_full(used[key], limit)}


def exceeded_limits(limits: Mapping[str, Quantity], used: Mapping[str, Quantity]) -> dict[str, Gauge]:
    return {key: Gauge(used[key], limit) for key, limit in limits.items() if key in used and used[key] > limit}


def readings(gauges: Mapping[str, Gauge]) -> list[str]:
    """Each gauge as text, such as "pods 51 of 50". Gauges whose usage is unknown are left out."""
    return [
        f"{key} {gauge.used.readable} of {gauge.allowed}" for key, gauge in gauges.items() if gauge.used is not None
    ]
