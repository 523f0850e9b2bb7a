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
    """The inputs of the dynamic resource, which makes the changes before the provider records them."""
    awaited: list[str] = field(default_factory=list)
    """Always empty. The components that release 0.1 copied into projects read it."""
    notices: list[str] = field(default_factory=list)
    """Each workload to stop or restore, and each quota to lift."""
    warnings: list[str] = field(default_factory=list)
    partial: bool = False
    """Whether it holds only part of the stack, and so may run only with `--target`."""
    summary: list[str] = field(default_factory=list)
    """Who gains, who loses, and what that earns."""
    frozen: list[str] = field(default_factory=list)
    """Resources whose changes Pulumi ignores, because the provider's update would fail."""
    sheltered: list[str] = field(default_factory=list)
    """Resources with fields that kubectl set, which the provider's update would erase."""
    check: "Check | None" = None


@dataclass(frozen=True)
class Check:
    """What the run looks at once every resource is done."""

    source: dict[str, Any]
    """What to load the fleet from."""
    status: dict[str, str]
    """Of each organization, before the run."""
    changed: list[str]
    doubtful: list[str]
    """Those that the run does not change, and whose limits do not hold."""
    new_users: list[str]
    """Those whose S3 user it writes."""
    failures: list[str] = field(default_factory=list)
    """Known beforehand. They fail the run after all else is done."""
    seconds: int = 0
    """How long it waits without progress. With 0 it does not look."""
    decides: bool = True
    """False where quotactl gives the verdict itself."""
    stopped: list[str] = field(default_factory=list)
    """Those whose workloads it stops."""


def another_cluster(deployed_to: str, reached: str) -> str:
    return (
        f"This is another cluster: the stack was deployed to {deployed_to}, and the kubeconfig leads to {reached}. "
        "Check KUBECONFIG and the setting context. To move the stack on purpose, set clusterId."
    )
