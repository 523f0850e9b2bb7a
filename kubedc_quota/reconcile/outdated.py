"""Finds the limits of an HRQ that differ from the plan, so that the reports and the console agree on them."""

from typing import NamedTuple

from kubedc_quota.quota.entitlement import Entitlement
from kubedc_quota.quota.kinds import Manifest
from kubedc_quota.quota.quantity import Quantity
from kubedc_quota.reconcile.takeover import planned_part


class OutdatedLimit(NamedTuple):
    """A limit whose live value differs from the plan's. None means unlimited."""

    key: str
    existing: Quantity | None
    desired: Quantity | None


def outdated_limits(hrq: Manifest, entitlement: Entitlement) -> list[OutdatedLimit]:
    """Compares limits by value. A limit that is only kept from before a takeover does not count as a difference."""
    desired = entitlement.hard
    existing = planned_part(hrq, desired)
    return [
        OutdatedLimit(key, existing.get(key), desired.get(key))
        for key in {**existing, **desired}
        if existing.get(key) != desired.get(key)
    ]
