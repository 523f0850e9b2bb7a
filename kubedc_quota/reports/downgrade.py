"""`simulate-downgrade`: tells whether a run would accept an organization's move to another plan."""

from collections.abc import Iterator

from kubedc_quota.cluster.client import Cluster
from kubedc_quota.cluster.inventory import read_live
from kubedc_quota.quota.entitlement import Entitlement
from kubedc_quota.quota.organization import State
from kubedc_quota.quota.settings import Settings
from kubedc_quota.reconcile.downgrades import Downgrade, judge_fit
from kubedc_quota.run.fleet import Fleet


def simulate_downgrade(cluster: Cluster, fleet: Fleet, target: Entitlement) -> Downgrade:
    """The number of API requests grows with the organization's projects, and never with the fleet."""
    live = read_live(cluster, fleet.settings, target.name, footprint=True)
    return judge_fit(target, live, fleet.catalogue, fleet.settings, fleet.now)


def unchecked_risks(current: Entitlement, target: Entitlement, settings: Settings) -> Iterator[str]:
    """Warns of usage that the cluster does not show, and that the verdict therefore leaves out."""
    storage = None if settings.object_store.is_measured else target.object_storage
    if storage is not None and (current.object_storage is None or storage < current.object_storage):
        yield f"Object storage would go down to {storage}. Without objectStore.adminUrl, that is not checked."
    if current.state is State.CANCELED:
        yield f"{current.name} is canceled. Its stopped workloads use nothing now, and are not counted."
