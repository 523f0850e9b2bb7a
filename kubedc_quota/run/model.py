"""What the program registers, as plain data. Programs of earlier releases read these fields, so they stay."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

from kubedc_quota.quota.kinds import Manifest

if TYPE_CHECKING:
    from kubedc_quota.run.plan import Plan


@dataclass(frozen=True)
class Destination:
    render_to: str = ""
    context: str = ""
    cluster_id: str = ""
    retain: bool = True

    @property
    def on_cluster(self) -> bool:
        return not self.render_to


class StackOutputs(dict[str, Any]):
    """By key, the plain values that the plan would bring about. `items()` gives what to export."""

    verified: dict[str, Any] | None = None
    """Set by `register`: Pulumi outputs of what the run leaves in force, which is less if it left some out."""

    def items(self) -> Any:
        return {**self, **(self.verified or {})}.items()


@dataclass(frozen=True)
class Rollout:
    destination: Destination
    organizations: dict[str, list[Manifest]]
    catalogue: list[Manifest]
    """The ConfigMap, unless it is read live or belongs to another shard."""
    admission: list[Manifest]
    outputs: dict[str, Any]
    lifecycle: dict[str, Any] | None = None
    """The inputs of the resource that remembers the stack's cluster."""
    awaited: list[str] = field(default_factory=list)
    """Always empty."""
    notices: list[str] = field(default_factory=list)
    """Each workload to stop or restore, and each quota to lift."""
    warnings: list[str] = field(default_factory=list)
    partial: bool = False
    """Whether it has only the part of the stack that `quotactl apply` targets."""
    unlimited: list[str] = field(default_factory=list)
    """The organizations that get no object. Their quota may have to be lifted, and their workloads restored."""
    plan: "Plan | None" = None
