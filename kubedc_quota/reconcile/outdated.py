"""Whether an HRQ's limits differ from the plan. The reports and the console all ask here."""

from typing import NamedTuple

from kubedc_quota.quota.entitlement import Entitlement
from kubedc_quota.quota.kinds import Manifest
from kubedc_quota.quota.quantity import Quantity
from kubedc_quota.reconcile.takeover import planned_part


class OutdatedLimit(NamedTuple):
    """None is unlimited."""

    key: str
    existing: Quantity | None
    desired: Quantity | None


def outdated_limits(hrq: Manifest, entitlement: Entitlement) -> list[OutdatedLimit]:
    """Compared by value. A limit that is only kept from before a takeover is no difference."""
    existing, desired = planned_part(hrq, entitlement.hard), entitlement.hard
    return [
        OutdatedLimit(key, existing.get(key), desired.get(key))
        for key in {**existing, **desired}
        if existing.get(key) != desired.get(key)
    ]
