"""Whether what an organization holds fits another plan. Unknown usage never counts as fitting."""

from collections import defaultdict
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import datetime
from functools import partial
from itertools import chain
from typing import Any

from kubedc_quota.cluster.claims import Claim, read_claims
from kubedc_quota.cluster.client import Cluster, concurrently
from kubedc_quota.cluster.eips import count_public_eips, namespaces_of, public_eips_in
from kubedc_quota.cluster.namespaces import ALL_NAMESPACES, Namespaces
from kubedc_quota.cluster.pods import Pod, read_pods
from kubedc_quota.cluster.snapshot import quantities_at
from kubedc_quota.quota.catalogue import Catalogue, LimitRange
from kubedc_quota.quota.entitlement import Entitlement, entitle
from kubedc_quota.quota.organization import Organization, State
from kubedc_quota.quota.quantity import Quantity
from kubedc_quota.quota.settings import Policy
from kubedc_quota.review.readings import PUBLIC_IPS, count_or_none, read_plan_quota, read_plan_quotas, unless_hidden


@dataclass(frozen=True)
class Footprint:
    """What an organization holds. A key missing from `used`, or a None, is unknown."""

    used: Mapping[str, Quantity]
    public_ips: int | None
    claims: Sequence[Claim] | None = ()
    pods: Sequence[Pod] | None = ()


@dataclass(frozen=True)
class Shortfall:
    limit: str
    """An HRQ key, publicIps, or a field of the plan's limitRange."""
    allowed: Quantity
    used: Quantity | None
    """None is unknown."""
    subject: str = ""
    """For a LimitRange, the claim, pod or container."""

    @property
    def excess(self) -> Quantity | None:
        """How far it is from the limit."""
        if self.used is None:
            return None
        return Quantity(abs(self.used.value - self.allowed.value), self.allowed.binary or self.used.binary)

    def __str__(self) -> str:
        if self.used is None:
            return f"{self.limit}: {self.allowed} allowed, and the usage is unknown"
        if self.subject:
            return f"{self.limit}: {self.allowed}, but {self.subject} has {self.used}"
        return f"{self.limit}: {self.allowed} allowed, {self.used} in use"

    def as_json(self) -> dict[str, Any]:
        used, excess = (None if each is None else str(each) for each in (self.used, self.excess))
        amounts = {"allowed": str(self.allowed), "used": used, "excess": excess}
        return {"limit": self.limit, **amounts, "subject": self.subject or None, "message": str(self)}


@dataclass(frozen=True)
class Downgrade:
    target: Entitlement
    shortfalls: Sequence[Shortfall]

    @property
    def fits(self) -> bool:
        return not self.shortfalls

    def as_json(self) -> dict[str, Any]:
        return {
            "organization": self.target.name,
            "plan": self.target.plan_id,
            "fits": self.fits,
            "shortfalls": [each.as_json() for each in self.shortfalls],
        }


def on_plan(organization: Organization, plan: str, catalogue: Catalogue, policy: Policy, now: datetime) -> Entitlement:
    """What it would get as a paying subscriber of `plan`, which must be in the catalogue. Its add-ons stay."""
    addons = {addon: count for addon, count in organization.addons.items() if addon in catalogue.addons}
    moved = replace(organization, plan=plan, subscription=State.ACTIVE, addons=addons, suspended_at=None)
    return entitle(moved, catalogue, policy, now)


def simulate_downgrade(cluster: Cluster, target: Entitlement) -> Downgrade:
    """The requests grow with its projects, never with the fleet."""
    return Downgrade(target, shortfalls(target, read_footprint(cluster, target.name)))


def shortfalls(target: Entitlement, footprint: Footprint) -> list[Shortfall]:
    allowed = dict(target.hard)
    if target.public_ips is not None:
        allowed[PUBLIC_IPS] = Quantity.of(target.public_ips)
    used = {**footprint.used, PUBLIC_IPS: count_or_none(footprint.public_ips)}
    found = [
        Shortfall(key, limit, amount)
        for key, limit in allowed.items()
        if (amount := used.get(key)) is None or amount > limit
    ]
    if target.plan:
        found += _claims_out_of_range(target.plan.limit_range, footprint.claims)
        found += _pods_out_of_range(target.plan.limit_range, footprint.pods)
    return found


def blind_spots(current: Entitlement, target: Entitlement) -> Iterator[str]:
    """What the cluster cannot tell, and so the verdict leaves out."""
    storage = target.object_storage
    if storage is not None and (current.object_storage is None or storage < current.object_storage):
        yield f"Object storage would go down to {storage}. Rook does not publish its use, so that is not checked."
    if current.state is State.CANCELED:
        yield f"{current.name} is canceled. Its stopped workloads use nothing now, and are not counted."


def read_footprint(cluster: Cluster, name: str) -> Footprint:
    namespaces = namespaces_of(cluster, name)

    def in_each(read: Callable[[Cluster, str], list[Any]]) -> list[Any] | None:
        return unless_hidden(lambda: list(chain.from_iterable(concurrently(partial(read, cluster), namespaces))))

    used = quantities_at(read_plan_quota(cluster, name), "status", "used")
    public_ips = unless_hidden(lambda: len(public_eips_in(cluster, namespaces)))
    return Footprint(used, public_ips, in_each(read_claims), in_each(read_pods))


def read_footprints(cluster: Cluster, names: Collection[str]) -> dict[str, Footprint]:
    """For many organizations, from one paged LIST per kind."""
    namespaces, hrqs = Namespaces(cluster.list(ALL_NAMESPACES)), read_plan_quotas(cluster)
    eips = unless_hidden(lambda: count_public_eips(cluster, namespaces))

    def by_ancestor(objects: Sequence[Claim | Pod]) -> defaultdict[str, list[Any]]:
        grouped = defaultdict(list)
        for each in objects:
            for name in namespaces.lineage(each.key.namespace):
                grouped[name].append(each)
        return grouped

    claims = unless_hidden(lambda: by_ancestor(read_claims(cluster)))
    pods = unless_hidden(lambda: by_ancestor(read_pods(cluster)))
    return {
        name: Footprint(
            quantities_at(hrqs.get(name), "status", "used"),
            None if eips is None else eips[name],
            None if claims is None else claims[name],
            None if pods is None else pods[name],
        )
        for name in names
    }


def _claims_out_of_range(limits: LimitRange, claims: Sequence[Claim] | None) -> Iterator[Shortfall]:
    if claims is None:
        yield Shortfall("maxPVCStorage", limits.max_pvc_storage, None)
    for key, size in claims or ():
        if size > limits.max_pvc_storage:
            yield Shortfall("maxPVCStorage", limits.max_pvc_storage, size, str(key))
        elif size < limits.min_pvc_storage:
            yield Shortfall("minPVCStorage", limits.min_pvc_storage, size, str(key))


def _pods_out_of_range(limits: LimitRange, pods: Sequence[Pod] | None) -> Iterator[Shortfall]:
    """Such a pod keeps running, but its replacement would be refused."""
    bounds = (
        ("cpu", "CPU", limits.min_cpu, limits.max_cpu, limits.max_pod_cpu),
        ("memory", "Memory", limits.min_memory, limits.max_memory, limits.max_pod_memory),
    )
    for resource, field, least, most, most_per_pod in bounds:
        if pods is None:
            yield Shortfall(f"max{field}", most, None)
        for pod in pods or ():
            for container in pod.containers:
                subject = f"container {container.name} of {pod.key}"
                amounts = [each[resource] for each in (container.requests, container.limits) if resource in each]
                if amounts and max(amounts) > most:
                    yield Shortfall(f"max{field}", most, max(amounts), subject)
                if amounts and min(amounts) < least:
                    yield Shortfall(f"min{field}", least, min(amounts), subject)
            if pod.limits[resource] > most_per_pod:
                yield Shortfall(f"maxPod{field}", most_per_pod, pod.limits[resource], str(pod.key))
