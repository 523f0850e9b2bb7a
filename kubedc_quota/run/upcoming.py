"""The lines of a run's summary about changes that fall due soon, such as the end of a trial or of a grant."""

from collections.abc import Iterator, Mapping

from kubedc_quota.cluster.footprints import read_footprints
from kubedc_quota.errors import counted, listing
from kubedc_quota.quota.fit import Footprint
from kubedc_quota.quota.forecast import HORIZON_DAYS, is_due_soon, upcoming
from kubedc_quota.quota.limits import OBJECT_STORAGE, PUBLIC_IPS
from kubedc_quota.quota.quantity import Quantity
from kubedc_quota.reconcile.in_force import measured_usage
from kubedc_quota.run.change_set import ChangeSet

_SHOWN = 5


def summarize_upcoming(change_set: ChangeSet) -> Iterator[str]:
    fleet = change_set.fleet
    used = _usage_of_those_due(change_set) if change_set.connection else {}
    changes = [
        change
        for name, entitlement in fleet.entitlements.items()
        for change in upcoming(entitlement, used.get(name), fleet.catalogue, fleet.settings, fleet.now)
    ]
    if not changes:
        return
    over = {change.organization for change in changes if change.over}
    yield f"In the next {HORIZON_DAYS} days, the clock makes {counted(len(changes), 'change')}:"
    yield from (f"  {change.organization}: {change}." for change in sorted(changes)[:_SHOWN])
    if len(changes) > _SHOWN:
        yield f"  ... and {len(changes) - _SHOWN:,} more, which `quotactl usage` lists."
        if over:
            yield f"  Then over quota ({len(over):,}): {listing(over, 2 * _SHOWN)}"


def _usage_of_those_due(change_set: ChangeSet) -> dict[str, Mapping[str, Quantity]]:
    fleet = change_set.fleet
    due = {
        name: entitlement
        for name, entitlement in fleet.entitlements.items()
        if name in change_set.results and is_due_soon(entitlement, fleet.now)
    }
    # No quota measures S3 storage or public IPs, so they are read for the organizations that have a grant of either.
    lent = [name for name, entitlement in due.items() if entitlement.derivations.keys() & {OBJECT_STORAGE, PUBLIC_IPS}]
    namespaces = {name: change_set.inventory.namespaces.under(name) for name in lent}
    footprints = read_footprints(change_set.cluster, fleet.settings, namespaces) if lent else {}
    return {
        name: {**footprints.get(name, Footprint()).used, **measured_usage(name, change_set.results[name].live)}
        for name in due
    }
