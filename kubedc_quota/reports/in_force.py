"""Makes the reports agree with a run about holds and dates.

An organization's state can depend on its past, which its HRQ records: for example, a `hold` keeps a canceled
organization canceled. A run learns that in `reconcile`. Code that does not call `reconcile` reads it here.
"""

from dataclasses import replace
from datetime import datetime

from kubedc_quota.cluster.client import Cluster
from kubedc_quota.cluster.queries import PLAN_QUOTAS, unless_hidden
from kubedc_quota.quota.catalogue import Catalogue
from kubedc_quota.quota.entitlement import Entitlement
from kubedc_quota.quota.kinds import ObjectKey
from kubedc_quota.quota.manifests import hrq_key
from kubedc_quota.quota.settings import Settings
from kubedc_quota.reconcile.dates import as_in_force, depends_on_the_past
from kubedc_quota.reconcile.live import Live
from kubedc_quota.run.fleet import Fleet


def read_in_force(
    entitlement: Entitlement, cluster: Cluster, catalogue: Catalogue, settings: Settings, now: datetime
) -> Entitlement:
    """Makes an API request only if the entitlement depends on the past. Most entitlements do not."""
    if not depends_on_the_past(entitlement):
        return entitlement
    hrq = unless_hidden(lambda: cluster.get(hrq_key(entitlement.name)))
    return as_in_force(
        entitlement, Live(objects={hrq_key(entitlement.name): hrq} if hrq else {}), catalogue, settings, now
    )


def read_fleet_in_force(fleet: Fleet, cluster: Cluster) -> Fleet:
    """Does what `read_in_force` does for a whole fleet, with at most one LIST."""
    if not any(map(depends_on_the_past, fleet.entitlements.values())):
        return fleet
    hrqs = unless_hidden(lambda: list(cluster.list(PLAN_QUOTAS))) or []
    live = Live(objects={ObjectKey.of(hrq, PLAN_QUOTAS.kind): hrq for hrq in hrqs})
    return replace(
        fleet,
        entitlements={
            name: as_in_force(entitlement, live, fleet.catalogue, fleet.settings, fleet.now)
            for name, entitlement in fleet.entitlements.items()
        },
    )
