"""Used against allowed. The limits are the cluster's own, whoever wrote them, and unknown is never zero."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from enum import StrEnum
from fractions import Fraction
from functools import cached_property
from typing import Any

from kubedc_quota.cluster.client import Cluster, Query, concurrently
from kubedc_quota.cluster.eips import count_public_eips, namespaces_of, public_eips_in
from kubedc_quota.cluster.namespaces import ALL_NAMESPACES, Namespaces
from kubedc_quota.cluster.snapshot import quantities_at
from kubedc_quota.quota import kinds, names
from kubedc_quota.quota.entitlement import Entitlement
from kubedc_quota.quota.fields import format_time
from kubedc_quota.quota.kinds import Manifest, ObjectKey, dig
from kubedc_quota.quota.quantity import Quantity
from kubedc_quota.review.readings import (
    OBJECT_STORAGE,
    PUBLIC_IPS,
    count_or_none,
    read_plan_quota,
    read_plan_quotas,
    unless_hidden,
)

_USUAL_ORDER = ("requests.cpu", "requests.memory", "limits.cpu", "limits.memory", "requests.storage", "pods")


class Enforcement(StrEnum):
    ENFORCED = "enforced"
    NOT_ENFORCED = "not-enforced"
    """The HRQ exists, but HNC has given it no status."""
    MISSING = "missing"
    """It should have an HRQ, and has none."""
    UNLIMITED = "unlimited"

    @classmethod
    def of(cls, hrq: Manifest | None, entitlement: Entitlement | None) -> "Enforcement":
        if hrq is None:
            return cls.UNLIMITED if entitlement and not entitlement.hard else cls.MISSING
        return cls.ENFORCED if dig(hrq, "status", "hard") else cls.NOT_ENFORCED


@dataclass(frozen=True)
class Gauge:
    used: Quantity | None
    """None is unknown."""
    allowed: Quantity | None
    """None is unlimited, or unknown without `limit_known`."""
    limit_known: bool = True

    @property
    def over(self) -> bool:
        return self.used is not None and self.allowed is not None and self.used > self.allowed

    @property
    def share(self) -> Fraction | None:
        """None where either side is missing, or the limit is 0."""
        if self.used is None or self.allowed is None or not self.allowed.value:
            return None
        return self.used.value / self.allowed.value

    @property
    def percent(self) -> int | None:
        """Rounded down, so that 100 means full."""
        return None if self.share is None else int(self.share * 100)

    @cached_property
    def pressure(self) -> Fraction:
        """For sorting: the share, with any use of a limit of 0 as full, and no measure as least."""
        return Fraction(1 if self.over else -1) if self.share is None else self.share

    def as_json(self) -> dict[str, Any]:
        used, allowed = (None if each is None else str(each) for each in (self.used, self.allowed))
        return {"used": used, "allowed": allowed, "percent": self.percent, "over": self.over}


@dataclass(frozen=True)
class ProjectUsage:
    namespace: str
    gauges: Mapping[str, Gauge]
    """`allowed` is its project-quota. Where that is None, only the organization's quota limits it."""

    def as_json(self) -> dict[str, Any]:
        return {"namespace": self.namespace, "resources": {key: each.as_json() for key, each in self.gauges.items()}}


@dataclass(frozen=True)
class Usage:
    name: str
    entitlement: Entitlement | None
    """None where its subscription cannot be read."""
    enforcement: Enforcement
    gauges: Mapping[str, Gauge]
    """Each HRQ key, then publicIps and objectStorage. Rook does not publish the use of the latter."""
    outdated: bool = False
    """Whether the cluster's HRQ differs from the entitlement."""
    projects: tuple[ProjectUsage, ...] = ()
    """Read only for one organization. Its own namespace is among them."""

    @property
    def fullest(self) -> str | None:
        """The key under most pressure, or None where nothing can be measured.

        Holding the one address that a plan includes is no sign of being full, so addresses count only when over.
        """
        pressures = {key: each.pressure for key, each in self.gauges.items() if key != PUBLIC_IPS or each.over}
        key = max(pressures, key=lambda key: (self.gauges[key].over, pressures[key]))
        return key if pressures[key] >= 0 else None

    @property
    def pressure(self) -> Fraction:
        return self.gauges[key].pressure if (key := self.fullest) else Fraction(-1)

    @property
    def over(self) -> list[str]:
        return [key for key, gauge in self.gauges.items() if gauge.over]

    def as_json(self) -> dict[str, Any]:
        entitlement = self.entitlement
        return {
            "organization": self.name,
            "plan": entitlement and entitlement.plan_id,
            "state": entitlement and entitlement.state.value,
            "graceEnds": entitlement and entitlement.grace_ends and format_time(entitlement.grace_ends),
            "enforcement": self.enforcement.value,
            "outdated": self.outdated,
            "resources": {key: gauge.as_json() for key, gauge in self.gauges.items()},
            **({"projects": [each.as_json() for each in self.projects]} if self.projects else {}),
        }


def organization_usage(cluster: Cluster, name: str, entitlement: Entitlement | None) -> Usage:
    """The requests grow with its projects, never with the fleet."""
    namespaces = namespaces_of(cluster, name)
    eips = unless_hidden(lambda: public_eips_in(cluster, namespaces))
    usage = usage_of(name, entitlement, read_plan_quota(cluster, name), None if eips is None else len(eips))
    projects = concurrently(lambda namespace: _project_usage(cluster, namespace, eips), namespaces)
    return replace(usage, projects=tuple(projects))


def fleet_usage(cluster: Cluster, entitlements: Mapping[str, Entitlement | None]) -> list[Usage]:
    """Fullest first, from one paged LIST per kind."""
    hrqs = read_plan_quotas(cluster)
    eips = unless_hidden(lambda: count_public_eips(cluster, Namespaces(cluster.list(ALL_NAMESPACES))))
    return fullest_first(
        usage_of(name, entitlement, hrqs.get(name), None if eips is None else eips[name])
        for name, entitlement in entitlements.items()
    )


def fullest_first(usages: Iterable[Usage]) -> list[Usage]:
    return sorted(usages, key=lambda each: (not each.over, -each.pressure, each.name))


def usage_of(name: str, entitlement: Entitlement | None, hrq: Manifest | None, public_ips: int | None) -> Usage:
    """With no HRQ, `allowed` is what the entitlement grants, and `enforcement` says that nothing holds it."""
    granted = entitlement.hard if entitlement else {}
    hard = granted if hrq is None else quantities_at(hrq, "spec", "hard")
    gauges = _gauges(quantities_at(hrq, "status", "used"), hard, hard)
    addresses, storage = (entitlement.public_ips, entitlement.object_storage) if entitlement else (None, None)
    gauges[PUBLIC_IPS] = Gauge(count_or_none(public_ips), count_or_none(addresses), entitlement is not None)
    gauges[OBJECT_STORAGE] = Gauge(None, storage, entitlement is not None)
    outdated = entitlement is not None and hard != granted
    return Usage(name, entitlement, Enforcement.of(hrq, entitlement), gauges, outdated)


def _gauges(used: Mapping[str, Quantity], hard: Mapping[str, Quantity], keys: Mapping[str, Any]) -> dict[str, Gauge]:
    ordered = [*(key for key in _USUAL_ORDER if key in keys), *sorted(keys.keys() - set(_USUAL_ORDER))]
    return {key: Gauge(used.get(key), hard.get(key)) for key in ordered}


def _project_usage(cluster: Cluster, namespace: str, eips: list[ObjectKey] | None) -> ProjectUsage:
    quotas = {each["metadata"]["name"]: each for each in cluster.list(Query(kinds.RESOURCE_QUOTA, namespace))}
    own, inherited = quotas.get(names.PROJECT_QUOTA), quotas.get(names.HNC_QUOTA)
    used = quantities_at(inherited, "status", "used") | quantities_at(own, "status", "used")
    hard = quantities_at(own, "spec", "hard")
    public_ips = None if eips is None else sum(key.namespace == namespace for key in eips)
    gauges = _gauges(used, hard, used | hard) | {PUBLIC_IPS: Gauge(count_or_none(public_ips), None)}
    return ProjectUsage(namespace, gauges)
