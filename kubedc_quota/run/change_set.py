"""What a run will do. The planner makes the change set once, and Pulumi or `watch` then carries it out."""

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
    """The result for each organization, by name. The result for the shared objects has the name SHARED."""
    inventory: Inventory
    planned_at: datetime
    """The time by the cluster's clock. `fleet.now` differs from it if someone has set the clock, as with `--now`."""
    connection: Cluster | None = None
    """None for a stack that renders files."""
    warnings: list[str] = field(default_factory=list)
    """Warnings about the run as a whole. Each organization's result has its own warnings."""
    failures: list[str] = field(default_factory=list)
    """Changes that the brake, an invalid catalogue or a missing right blocks. They fail `up` at the end.

    They must not fail its preview, because `up` would then abort before it restores paying customers.
    """
    brake: Brake | None = None
    checksum: str = ""
    """A digest of the planned changes, taken before any write was tried as a dry run."""
    historian: Historian | None = None
    outputs: dict[str, Any] = field(default_factory=dict)
    """What the program exports. `register` replaces the planned values by those that the run leaves in force."""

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
        """Whether the organization's price is all that changes.

        No Kubernetes object has the price. So the organization's `Workloads` gets work with no steps, which gives
        Pulumi a change that it can show, refuse or leave out.
        """
        result = self.results[name]
        if self.historian is None or result.entitlement is None or result.changes or result.left_alone:
            return False
        return self.historian.is_repriced(name, result.entitlement.price)
