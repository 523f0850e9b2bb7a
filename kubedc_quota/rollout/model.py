"""What one run registers, as plain data. It imports next to nothing, so that a partial run starts fast."""

from dataclasses import dataclass, field
from typing import Any

from kubedc_quota.quota.kinds import Manifest

HANDOVER_VARIABLE = "KUBEDC_QUOTA_ROLLOUT"
"""Names the file in which `quotactl apply` hands its rollout to the program, for that one run."""


@dataclass(frozen=True)
class Destination:
    render_to: str = ""
    context: str = ""
    cluster_id: str = ""
    retain: bool = True

    @property
    def on_cluster(self) -> bool:
        return not self.render_to


@dataclass(frozen=True)
class Rollout:
    destination: Destination
    organizations: dict[str, list[Manifest]]
    catalogue: list[Manifest]
    """The ConfigMap, unless it is read live or belongs to another shard."""
    admission: list[Manifest]
    outputs: dict[str, Any]
    lifecycle: dict[str, Any] | None = None
    """The inputs of the dynamic resource."""
    awaited: list[str] = field(default_factory=list)
    """The organizations whose quotas must be in place before the dynamic resource runs."""
    notices: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    partial: bool = False
    """Whether it holds only part of the stack, and so may run only with `--target`."""


def another_cluster(deployed_to: str, reached: str) -> str:
    return (
        f"This is another cluster: the stack was deployed to {deployed_to}, and the kubeconfig leads to {reached}. "
        "Check KUBECONFIG and the setting context. To move the stack on purpose, set clusterId."
    )
