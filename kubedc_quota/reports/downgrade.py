"""`simulate-downgrade`: the verdict that a run would give on a move to another plan."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

from kubedc_quota.cluster.client import Cluster
from kubedc_quota.cluster.inventory import read_live
from kubedc_quota.quota.entitlement import Entitlement
from kubedc_quota.quota.fit import Shortfall
from kubedc_quota.quota.organization import State
from kubedc_quota.quota.settings import Settings
from kubedc_quota.reconcile.downgrades import judge_fit
from kubedc_quota.run.fleet import Fleet


@dataclass(frozen=True)
class Downgrade:
    target: Entitlement
    found: Sequence[Shortfall]
    blind_spot: str = ""
    """Why S3 use is not checked, although the gateway was asked."""

    @property
    def fits(self) -> bool:
        """Unknown usage of a limit that is lowered never counts as fitting."""
        return not self.blocking

    @property
    def blocking(self) -> list[Shortfall]:
        return [each for each in self.found if each.blocking]

    @property
    def shortfalls(self) -> Sequence[Shortfall]:
        return [] if self.fits else self.found

    @property
    def warnings(self) -> list[Shortfall]:
        """What it would exceed although the move is allowed, as an upgrade always is."""
        return [each for each in self.found if self.fits and each.used is not None]

    def as_json(self) -> dict[str, Any]:
        return {
            "organization": self.target.name,
            "plan": self.target.plan_id,
            "fits": self.fits,
            "shortfalls": [each.as_json() for each in self.shortfalls],
            "warnings": [each.as_json() for each in self.warnings],
        }


def simulate_downgrade(cluster: Cluster, fleet: Fleet, target: Entitlement) -> Downgrade:
    """The requests grow with its projects, never with the fleet."""
    live = read_live(cluster, fleet.settings, target.name, footprint=True)
    found = judge_fit(target, live, fleet.catalogue, fleet.settings, fleet.now)
    return Downgrade(target, found, live.footprint.blind_spot if live.footprint else "")


def blind_spots(current: Entitlement, target: Entitlement, settings: Settings) -> Iterator[str]:
    """What the cluster cannot tell, and so the verdict leaves out."""
    storage = None if settings.object_store.is_measured else target.object_storage
    if storage is not None and (current.object_storage is None or storage < current.object_storage):
        yield f"Object storage would go down to {storage}. Without objectStore.adminUrl, that is not checked."
    if current.state is State.CANCELED:
        yield f"{current.name} is canceled. Its stopped workloads use nothing now, and are not counted."
