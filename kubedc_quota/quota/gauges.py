"""Used against allowed. Whoever asks whether a limit is full or exceeded asks here."""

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
    """None is unknown."""
    allowed: Quantity | None
    """None is unlimited, or unknown without `limit_known`."""
    limit_known: bool = True

    @property
    def over(self) -> bool:
        return self.used is not None and self.allowed is not None and self.used > self.allowed

    @property
    def is_full(self) -> bool:
        return self.used is not None and self.allowed is not None and _fills(self.used, self.allowed)

    @property
    def share(self) -> Fraction | None:
        """None where either side is missing, or the limit is 0."""
        if self.used is None or self.allowed is None or not self.allowed.value:
            return None
        return self.used.value / self.allowed.value

    @property
    def percent(self) -> int | None:
        """Rounded down, so that 100 means full."""
        return None if self.share is None else int(self.share * 100)

    @cached_property
    def pressure(self) -> Fraction:
        """For sorting: the share, with any use of a limit of 0 as full, and no measure as least."""
        return Fraction(1 if self.over else -1) if self.share is None else self.share

    def as_json(self) -> dict[str, Any]:
        used, allowed = (None if each is None else str(each) for each in (self.used, self.allowed))
        return {"used": used, "allowed": allowed, "percent": self.percent, "over": self.over}


def _fills(used: Quantity, allowed: Quantity) -> bool:
    """Also where it is over. A limit of 0 that nothing uses is a ban, and not full."""
    return bool(used.value) and used >= allowed


def full_limits(quota: Manifest) -> dict[str, Gauge]:
    """Of a ResourceQuota or an HRQ."""
    hard, used = quantities_at(quota, "spec", "hard"), quantities_at(quota, "status", "used")
    return {key: Gauge(used[key], limit) for key, limit in hard.items() if key in used and _fills(used[key], limit)}


def exceeded_limits(limits: Mapping[str, Quantity], used: Mapping[str, Quantity]) -> dict[str, Gauge]:
    return {key: Gauge(used[key], limit) for key, limit in limits.items() if key in used and used[key] > limit}


def readings(gauges: Mapping[str, Gauge]) -> list[str]:
    """Each as in "pods 51 of 50". Those whose use is unknown are left out."""
    return [
        f"{key} {gauge.used.readable} of {gauge.allowed}" for key, gauge in gauges.items() if gauge.used is not None
    ]
