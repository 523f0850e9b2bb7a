"""What a run will do. The planner makes it once, and both writers work from it."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from datetime import datetime
from typing import Any

from kubedc_quota.cluster.client import Cluster
from kubedc_quota.cluster.inventory import Inventory
from kubedc_quota.errors import CannotRunError
from kubedc_quota.history.historian import Historian
from kubedc_quota.quota.brake import Brake
from kubedc_quota.reconcile.result import Reconciliation
from kubedc_quota.reconcile.shared import SHARED
from kubedc_quota.run.fleet import Fleet


@dataclass(frozen=True)
class ChangeSet:
    fleet: Fleet
    results: Mapping[str, Reconciliation]
    """By organization, and under SHARED."""
    inventory: Inventory
    planned_at: datetime
    """By the cluster's clock. `fleet.now` differs from it where someone has set the clock."""
    connection: Cluster | None = None
    """None for a stack that renders."""
    warnings: list[str] = field(default_factory=list)
    """About the run as a whole. Each result has its own."""
    failures: list[str] = field(default_factory=list)
    """What the brake, an invalid catalogue or a missing right blocks. It fails `up` at the end.

    It must not fail the preview, because `up` would then abort before it restores paying customers.
    """
    brake: Brake | None = None
    checksum: str = ""
    """Of the changes, as they were before any write was tried."""
    historian: Historian | None = None
    outputs: dict[str, Any] = field(default_factory=dict)
    """What the program exports. `register` puts in what the run leaves in force."""

    def __iter__(self) -> Iterator[Reconciliation]:
        return iter(self.results.values())

    @property
    def organizations(self) -> list[Reconciliation]:
        return [result for result in self if result.name != SHARED]

    @property
    def cluster(self) -> Cluster:
        if self.connection is None:
            raise CannotRunError(f"This stack renders to {self.fleet.settings.render_to}, and has no cluster.")
        return self.connection

    def is_repriced(self, name: str) -> bool:
        """A price is in no object. So its `Workloads` gets empty work, which Pulumi can show, refuse or leave out."""
        result = self.results[name]
        if self.historian is None or result.entitlement is None or result.changes or result.left_alone:
            return False
        return self.historian.is_repriced(name, result.entitlement.price)
