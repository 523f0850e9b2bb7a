from collections.abc import Sequence
from dataclasses import dataclass, field

import pulumi

from kubedc_quota.quota import kinds, names
from kubedc_quota.quota.kinds import Manifest, labels_of
from kubedc_quota.rollout.model import Destination
from kubedc_quota.rollout.resources import ORGANIZATION_TYPE

from .objects import KubernetesObject


@dataclass(frozen=True)
class OrganizationQuotaArgs:
    manifests: Sequence[Manifest]
    """From `organization_manifests`."""
    destination: Destination = field(default_factory=Destination)


class OrganizationQuota(pulumi.ComponentResource):
    """One organization's HRQ, LimitRange, S3 user, public-IP limit and project quotas."""

    plan: str | None = None
    state: str | None = None
    hard: dict[str, str] | None = None

    def __init__(self, name: str, args: OrganizationQuotaArgs, opts: pulumi.ResourceOptions | None = None) -> None:
        super().__init__(ORGANIZATION_TYPE, name, None, opts)
        limit_range: list[pulumi.Resource] = []
        for manifest in args.manifests:
            # Under a quota with no LimitRange yet, pods that set no resources are refused.
            is_quota = manifest["kind"] in (kinds.HRQ.name, kinds.RESOURCE_QUOTA.name)
            child = KubernetesObject(manifest, args.destination, self, after=limit_range if is_quota else ())
            if manifest["kind"] == kinds.LIMIT_RANGE.name:
                limit_range = [child]
            elif manifest["kind"] == kinds.HRQ.name:
                labels = labels_of(manifest)
                self.plan, self.state = labels.get(names.PLAN_ID), labels.get(names.SUBSCRIPTION)
                self.hard = manifest["spec"].get("hard")
        self.register_outputs({"plan": self.plan, "state": self.state, "hard": self.hard})
