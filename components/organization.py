from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from datetime import date, datetime
from typing import TYPE_CHECKING

import pulumi

from kubedc_quota.quota import kinds, names
from kubedc_quota.quota.kinds import Manifest, labels_of
from kubedc_quota.rollout.model import Destination
from kubedc_quota.rollout.resources import ORGANIZATION_TYPE

from .objects import KubernetesObject, ObjectOptions

if TYPE_CHECKING:
    from kubedc_quota.quota.catalogue import Catalogue


@dataclass(frozen=True)
class OrganizationQuotaArgs:
    manifests: Sequence[Manifest]
    """From `organization_manifests`."""
    destination: Destination = field(default_factory=Destination)
    options: ObjectOptions | None = None


class OrganizationQuota(pulumi.ComponentResource):
    """One organization's HRQ, LimitRange, S3 user, public-IP limit and project quotas.

    Give it a `catalogue` and a `plan`, and it computes them; `name` is then the organization's namespace. The other
    keywords are those of an entry in the organizations file, and `settings` has the keys of a stack's config.
    """

    plan: str | None = None
    state: str | None = None

    def __init__(
        self,
        name: str,
        args: OrganizationQuotaArgs | None = None,
        opts: pulumi.ResourceOptions | None = None,
        *,
        catalogue: "Catalogue | None" = None,
        plan: str | None = None,
        addons: Mapping[str, int] | None = None,
        subscription: str = "active",
        suspended_at: datetime | str | None = None,
        ends_at: date | str | None = None,
        grants: Sequence[Mapping[str, object]] | None = None,
        hold: str = "",
        projects: Mapping[str, Mapping[str, str | int]] | None = None,
        settings: Mapping[str, object] | None = None,
    ) -> None:
        if (args is None) == (catalogue is None):
            raise pulumi.RunError(f"OrganizationQuota {name} takes a catalogue and a plan, or OrganizationQuotaArgs.")
        if args is None:
            from kubedc_quota.library import manifests_of

            entry: dict[str, object] = {"plan": plan, "addons": addons, "subscription": subscription}
            entry |= {"suspendedAt": suspended_at, "projects": projects, "grants": grants, "hold": hold}
            entry |= {"endsAt": ends_at} if ends_at else {}
            retain = (opts is None or opts.retain_on_delete is not False) and (settings or {}).get(
                "retain"
            ) is not False
            args = OrganizationQuotaArgs(manifests_of(name, entry, catalogue, settings), Destination(retain=retain))
        super().__init__(ORGANIZATION_TYPE, name, None, opts)
        self.hard: dict[str, str] = {}
        self.resources: list[pulumi.Resource] = []
        limit_range: list[pulumi.Resource] = []
        for manifest in args.manifests:
            # Under a quota with no LimitRange yet, pods that set no resources are refused.
            is_quota = manifest["kind"] in (kinds.HRQ.name, kinds.RESOURCE_QUOTA.name)
            child = KubernetesObject(manifest, args.destination, self, limit_range if is_quota else (), args.options)
            self.resources.append(child)
            if manifest["kind"] == kinds.LIMIT_RANGE.name:
                limit_range = [child]
            elif manifest["kind"] == kinds.HRQ.name:
                labels = labels_of(manifest)
                self.plan, self.state = labels.get(names.PLAN_ID), labels.get(names.SUBSCRIPTION)
                self.hard = manifest["spec"].get("hard") or {}
        self.register_outputs({"plan": self.plan, "state": self.state, "hard": self.hard or None})
