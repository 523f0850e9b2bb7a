"""The inputs of the workers: the sources as they were last read, and the Organizations as the mirror has them."""

from collections.abc import Collection, Iterable
from dataclasses import dataclass, replace
from datetime import datetime
from typing import Self

from kubedc_quota.cluster.mirror import Mirror
from kubedc_quota.errors import CannotRunError, QuotaError
from kubedc_quota.quota import names
from kubedc_quota.quota.catalogue import Catalogue
from kubedc_quota.quota.kinds import annotations_of
from kubedc_quota.quota.manifests import catalogue_key
from kubedc_quota.quota.settings import LIVE
from kubedc_quota.run.fleet import Fleet, Sources, catalogue_in, load_catalogue
from kubedc_quota.sources.annotations import has_subscription
from kubedc_quota.sources.roster import Roster
from kubedc_quota.sources.stack import Stack
from kubedc_quota.sources.text import files_at


def as_watched(stack: Stack) -> Stack:
    """With live annotations, `watch` follows the catalogue that `pulumi up` publishes, so the two cannot disagree."""
    settings = stack.settings
    if settings.live_organizations:
        return replace(stack, settings=settings.model_copy(update={"plans": LIVE, "overlays": []}))
    if not (settings.cluster_id or settings.render_to):
        raise CannotRunError(
            "With organizations in files, watch needs the setting clusterId, or it could stop another cluster's "
            "tenants. Set it to what this prints: kubectl get namespace kube-system -o jsonpath='{.metadata.uid}'"
        )
    return stack


@dataclass(frozen=True)
class View:
    sources: Sources
    mirror: Mirror

    @classmethod
    def read(cls, stack: Stack, mirror: Mirror) -> Self:
        if stack.settings.live_plans:
            source = catalogue_in(mirror.inventory.get(catalogue_key(stack.settings)), stack.settings)
        else:
            source = load_catalogue(stack, None)
        return cls(Sources.read(stack, source), mirror)

    @property
    def stack(self) -> Stack:
        return self.sources.stack

    @property
    def roster(self) -> Roster | None:
        """The organizations in the files. None with live annotations."""
        return self.sources.listed

    def __contains__(self, name: object) -> bool:
        """Whether the organization has a subscription, in any shard."""
        if self.roster is not None:
            return name in self.roster
        return has_subscription(self.annotations(str(name))) and not self.stack.settings.reserves(str(name))

    def annotations(self, name: str) -> dict[str, str]:
        organization = self.mirror.organization(name)
        return annotations_of(organization) if organization else {}

    def subscription(self, name: str) -> str:
        if self.roster is None:
            return self.annotations(name).get(names.SUBSCRIPTION, "")
        entry = self.roster.organizations.get(name)
        return entry.subscription if entry else ""

    def names(self) -> list[str]:
        listed = list(self.mirror.organizations if self.roster is None else self.roster.organizations)
        return sorted(filter(self.stack.settings.shard.includes, listed))

    def fleet_of(self, wanted: Collection[str], now: datetime) -> Fleet:
        """A fleet of only these organizations, so that the cost of making it does not grow with the whole fleet."""
        objects = [organization for name in wanted for organization in self.mirror.organizations.get(name, {}).values()]
        return self.sources.fleet(objects, now, wanted)

    def reached_since(self, before: "View") -> list[str]:
        """The organizations whose entitlement may differ between the two views, if the settings are the same."""
        products = _changed_products(before.sources.source.catalogue, self.sources.source.catalogue)

        def is_reached(name: str) -> bool:
            if products is None:
                return True
            if self.roster is None or before.roster is None:
                annotations = self.annotations(name)
                # Searched as text, because an annotation cannot be parsed if the catalogue lacks its add-on.
                addons = annotations.get(names.ADDONS, "") + annotations.get(names.NEXT, "")
                return annotations.get(names.PLAN_ID, "").strip() in products or any(
                    product in addons for product in products
                )
            entry = self.roster.organizations.get(name)
            return (
                not entry
                or entry != before.roster.organizations.get(name)
                or entry.next is not None
                or bool(products & {entry.plan, *entry.addons})
            )

        return list(filter(is_reached, sorted({*self.names(), *before.names()})))


def _changed_products(before: Catalogue, after: Catalogue) -> set[str] | None:
    """The ids of the plans and add-ons that differ. None if a change affects every organization."""
    if (before.system_overhead, before.suspended_plan) != (after.system_overhead, after.suspended_plan):
        return None
    tables = ((before.plans, after.plans), (before.addons, after.addons), (before.eip_quota, after.eip_quota))
    return {key for old, new in tables for key in {*old, *new} if old.get(key) != new.get(key)}


def fingerprint(stack: Stack) -> object:
    """A value that changes when one of the stack's files changes.

    It is polled, because a mounted ConfigMap or a git checkout replaces files in ways that a file watch can miss.
    """
    paths: Iterable[str] = (stack.settings.plans, stack.settings.organizations, *stack.settings.overlays)
    try:
        files = [*stack.files, *(file for path in paths if path != LIVE for file in files_at(stack.root / path))]
        return {file: (stat.st_ino, stat.st_mtime_ns, stat.st_size) for file in files for stat in [file.stat()]}
    except (OSError, QuotaError):
        return None
