"""Reads what organizations use and what they are allowed.

The limits are the ones in the cluster, whoever wrote them. Usage that is unknown is never reported as zero.
"""

from collections import Counter
from collections.abc import Collection, Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from datetime import datetime
from fractions import Fraction
from typing import Any

from kubedc_quota.cluster.buckets import REPORT_SECONDS, RUN_SECONDS, storage_or_trouble
from kubedc_quota.cluster.client import Cluster
from kubedc_quota.cluster.eips import count_public_eips, public_eips_in
from kubedc_quota.cluster.footprints import read_footprints
from kubedc_quota.cluster.inventory import Inventory, read_inventory, read_inventory_of, with_workloads
from kubedc_quota.cluster.queries import unless_hidden
from kubedc_quota.quota.catalogue import Catalogue
from kubedc_quota.quota.entitlement import COUNTED_WHILE_LAPSED, Entitlement, Money
from kubedc_quota.quota.fields import format_time
from kubedc_quota.quota.forecast import Upcoming, is_due_soon, upcoming
from kubedc_quota.quota.gauges import Gauge
from kubedc_quota.quota.kinds import Manifest, ObjectKey
from kubedc_quota.quota.limits import OBJECT_STORAGE, PUBLIC_IPS
from kubedc_quota.quota.manifests import hnc_quota_key, hrq_key, project_quota_key
from kubedc_quota.quota.objects import quantities_at
from kubedc_quota.quota.organization import State
from kubedc_quota.quota.quantity import Quantity
from kubedc_quota.quota.settings import Settings
from kubedc_quota.reconcile.object_storage import kept_s3, with_s3_kept
from kubedc_quota.reconcile.outdated import outdated_limits
from kubedc_quota.reconcile.status import Enforcement, Status, status_of
from kubedc_quota.reconcile.workloads import KINDS

_USUAL_ORDER = ("requests.cpu", "requests.memory", "limits.cpu", "limits.memory", "requests.storage", "pods")


@dataclass(frozen=True)
class ProjectUsage:
    namespace: str
    gauges: Mapping[str, Gauge]
    """`allowed` comes from the project-quota. If it is None, only the organization's quota limits the project."""

    def as_json(self) -> dict[str, Any]:
        return {"namespace": self.namespace, "resources": {key: gauge.as_json() for key, gauge in self.gauges.items()}}


@dataclass(frozen=True)
class Usage:
    name: str
    entitlement: Entitlement | None
    """None if the organization's subscription cannot be read."""
    status: Status
    gauges: Mapping[str, Gauge]
    """A gauge for each HRQ key, and then for publicIps and objectStorage."""
    outdated: bool = False
    """Whether the cluster's HRQ differs from the entitlement."""
    projects: tuple[ProjectUsage, ...] = ()
    """Only `organization_usage` fills this in. The organization's own namespace is included."""
    storage_warning: str = ""
    """Why the S3 use is unknown, although the gateway was asked for it."""
    stopped: tuple[ObjectKey, ...] = ()
    """The workloads that a run stopped. They are read only for a canceled organization."""
    upcoming: tuple[Upcoming, ...] = ()
    """Set by `with_forecast`."""

    @property
    def enforcement(self) -> Enforcement:
        return self.status.enforcement

    @property
    def limits_are_pending(self) -> bool:
        """Whether the cluster does not have the entitlement's limits yet."""
        return self.entitlement is not None and (self.outdated or self.enforcement is Enforcement.MISSING)

    @property
    def price(self) -> Money | None:
        return self.entitlement.price if self.entitlement else None

    @property
    def fullest(self) -> str | None:
        """The key of the fullest limit, or None if nothing can be measured.

        It is normal to use the one address that a plan includes. So public IPs count only when they exceed the limit.
        """
        pressures = {key: gauge.pressure for key, gauge in self.gauges.items() if key != PUBLIC_IPS or gauge.over}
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
            "price": self.price and self.price.figure,
            "currency": self.price and self.price.currency,
            "labels": dict(entitlement.organization.labels) if entitlement else {},
            "graceEnds": entitlement and entitlement.grace_ends and format_time(entitlement.grace_ends),
            "enforcement": self.enforcement.value,
            "onlyPublished": list(self.status.only_published),
            "findings": [finding.text for finding in self.status.findings],
            "outdated": self.outdated,
            "upcoming": [change.as_json() for change in self.upcoming],
            "resources": {key: gauge.as_json() for key, gauge in self.gauges.items()},
            **({"projects": [project.as_json() for project in self.projects]} if self.projects else {}),
        }


def organization_usage(
    cluster: Cluster, settings: Settings, name: str, entitlement: Entitlement | None, now: datetime
) -> Usage:
    """The number of API requests grows with the organization's projects, and never with the fleet."""
    inventory = read_inventory_of(cluster, settings, {name: ()}, workloads=False, lenient=True)
    namespaces = inventory.namespaces.under(name)
    eips = unless_hidden(lambda: public_eips_in(cluster, namespaces))
    counts = None if eips is None else Counter({name: len(eips)})
    [usage] = _usages(cluster, inventory, {name: entitlement}, counts, now, RUN_SECONDS)
    return replace(usage, projects=tuple(_project_usage(inventory, namespace, eips) for namespace in namespaces))


def fleet_usage(
    cluster: Cluster, settings: Settings, entitlements: Mapping[str, Entitlement | None], now: datetime
) -> list[Usage]:
    """Returns the fullest organization first. It makes one paged LIST for each kind."""
    inventory = read_inventory(cluster, settings, workloads=False, lenient=True)
    eips = unless_hidden(lambda: count_public_eips(cluster, inventory.namespaces))
    return fullest_first(_usages(cluster, inventory, entitlements, eips, now, REPORT_SECONDS))


def _usages(
    cluster: Cluster,
    inventory: Inventory,
    entitlements: Mapping[str, Entitlement | None],
    eips: Counter[str] | None,
    now: datetime,
    gateway_seconds: float,
) -> Iterator[Usage]:
    settings = inventory.settings
    namespaces = {name: inventory.namespaces.under(name) for name in entitlements}
    stored, trouble = storage_or_trouble(cluster, settings, namespaces, gateway_seconds)
    canceled = {name: namespaces[name] for name, entitlement in entitlements.items() if _is_canceled(entitlement)}
    footprints = read_footprints(cluster, settings, canceled, (), len(inventory.namespaces))
    lives = {name: inventory.live(name, (), entitlements) for name in entitlements}
    lives |= with_workloads(cluster, inventory, {name: (lives[name], KINDS) for name in canceled})
    for name, planned in entitlements.items():
        live = replace(lives[name], footprint=footprints.get(name))
        entitlement = planned and with_s3_kept(planned, kept_s3(planned, live, None, settings))
        status = status_of(name, entitlement, live, settings, now)
        addresses = None if eips is None else eips[name]
        usage = usage_of(name, entitlement, live.original(hrq_key(name)), addresses, status, stored.get(name))
        stopped = tuple(workload.key for workload in live.workloads if workload.saved and not workload.controller)
        yield replace(usage, storage_warning=trouble, stopped=stopped)


def with_forecast(usage: Usage, catalogue: Catalogue, settings: Settings, now: datetime) -> Usage:
    if not (usage.entitlement and is_due_soon(usage.entitlement, now)):
        return usage
    used = {key: gauge.used for key, gauge in usage.gauges.items() if gauge.used is not None}
    return replace(usage, upcoming=tuple(upcoming(usage.entitlement, used, catalogue, settings, now)))


def _is_canceled(entitlement: Entitlement | None) -> bool:
    return entitlement is not None and entitlement.state is State.CANCELED


def fullest_first(usages: Iterable[Usage]) -> list[Usage]:
    return sorted(usages, key=lambda usage: (not usage.over, -usage.pressure, usage.name))


def usage_of(
    name: str,
    entitlement: Entitlement | None,
    hrq: Manifest | None,
    public_ips: int | None,
    status: Status,
    stored: Quantity | None = None,
) -> Usage:
    """If there is no HRQ, `allowed` is what the entitlement gives, and `enforcement` says that it is not enforced."""
    granted = entitlement.hard if entitlement else {}
    hard = granted if hrq is None else quantities_at(hrq, "spec", "hard")
    # These limits only keep new workloads out. Workloads that exist do not put a lapsed organization over quota.
    barriers = COUNTED_WHILE_LAPSED if entitlement and entitlement.state.lapsed else ()
    gauges = _gauges(quantities_at(hrq, "status", "used"), hard, hard.keys() - set(barriers))
    addresses, storage = (entitlement.public_ips, entitlement.object_storage) if entitlement else (None, None)
    gauges[PUBLIC_IPS] = Gauge(_count_or_none(public_ips), _count_or_none(addresses), entitlement is not None)
    gauges[OBJECT_STORAGE] = Gauge(stored, storage, entitlement is not None)
    outdated = entitlement is not None and hrq is not None and bool(outdated_limits(hrq, entitlement))
    return Usage(name, entitlement, status, gauges, outdated)


def _count_or_none(count: int | None) -> Quantity | None:
    return None if count is None else Quantity.of(count)


def _gauges(used: Mapping[str, Quantity], hard: Mapping[str, Quantity], keys: Collection[str]) -> dict[str, Gauge]:
    ordered = [*(key for key in _USUAL_ORDER if key in keys), *sorted(set(keys) - set(_USUAL_ORDER))]
    return {key: Gauge(used.get(key), hard.get(key)) for key in ordered}


def _project_usage(inventory: Inventory, namespace: str, eips: list[ObjectKey] | None) -> ProjectUsage:
    own, inherited = inventory.get(project_quota_key(namespace)), inventory.get(hnc_quota_key(namespace))
    used = quantities_at(inherited, "status", "used") | quantities_at(own, "status", "used")
    hard = quantities_at(own, "spec", "hard")
    public_ips = None if eips is None else sum(key.namespace == namespace for key in eips)
    gauges = _gauges(used, hard, used | hard) | {PUBLIC_IPS: Gauge(_count_or_none(public_ips), None)}
    return ProjectUsage(namespace, gauges)
