"""Whether what an organization holds fits new limits. The guards, the reports and the API all ask here."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from enum import Enum, auto
from fractions import Fraction
from typing import Any

from kubedc_quota.quota.catalogue import LimitRange
from kubedc_quota.quota.entitlement import Entitlement
from kubedc_quota.quota.kinds import ObjectKey
from kubedc_quota.quota.limits import LIMIT_RANGE, OBJECT_STORAGE, PROJECTS, PUBLIC_IPS, Limits, limits_of, lowered
from kubedc_quota.quota.pods import COMPUTE_KEYS, Pod
from kubedc_quota.quota.quantity import Quantity


class Measure(Enum):
    """What a shortfall's `used` is the amount of."""

    IN_USE = auto()
    REPLACED_PODS = auto()
    """What the pods would need with the new plan's defaults."""
    STOPPED_WORKLOADS = auto()
    CLAIM = auto()
    POD = auto()
    POD_RESOURCES = auto()
    """Those that a pod sets for itself as a whole."""
    CONTAINER = auto()
    CONTAINER_WITHOUT_LIMIT = auto()


_SUBJECTS = {
    Measure.IN_USE: "",
    Measure.REPLACED_PODS: "once its pods are replaced",
    Measure.STOPPED_WORKLOADS: "its stopped workloads",
    Measure.CLAIM: "{holder}",
    Measure.POD: "{holder}",
    Measure.POD_RESOURCES: "{holder}, whose own resources must cover its containers' defaults,",
    Measure.CONTAINER: "container {container} of {holder}",
    Measure.CONTAINER_WITHOUT_LIMIT: "container {container} of {holder}, which sets no limit,",
}


@dataclass(frozen=True)
class Footprint:
    """What an organization holds. A key missing from `used`, or a None, is unknown."""

    used: Mapping[str, Quantity] = field(default_factory=dict)
    """By the names of `Limits`."""
    claims: Mapping[ObjectKey, Quantity] | None = field(default_factory=dict)
    pods: Sequence[Pod] | None = ()
    templates: Sequence[Pod] = ()
    """Of the workloads that have no pod to judge by: CronJobs, and those that we stopped."""
    addresses: Sequence[ObjectKey] = ()
    """LoadBalancer Services and public EIps."""
    sees_services: bool = True
    blind_spot: str = ""
    """Why its S3 use is unknown, where the gateway was asked."""
    saved_replicas: Mapping[ObjectKey, Quantity] = field(default_factory=dict)
    """Of the workloads that we stopped."""


@dataclass(frozen=True)
class Shortfall:
    key: str
    """As `Limits` names it."""
    allowed: Quantity
    used: Quantity | None
    """None is unknown."""
    measure: Measure = Measure.IN_USE
    holder: ObjectKey | None = None
    """The claim or pod that a LimitRange would refuse."""
    container: str = ""
    blocking: bool = False
    """Whether the change itself causes it, and is no upgrade."""

    @property
    def limit(self) -> str:
        return self.key.removeprefix(LIMIT_RANGE)

    @property
    def subject(self) -> str:
        """The measure in words. Empty for what is in use."""
        return _SUBJECTS[self.measure].format(holder=self.holder, container=self.container)

    @property
    def excess(self) -> Quantity | None:
        """How far it is from the limit."""
        if self.used is None:
            return None
        return Quantity(abs(self.used.value - self.allowed.value), self.allowed.binary or self.used.binary)

    @property
    def reason(self) -> str:
        """As a refusal words it."""
        used = self.used and self.used.readable
        if self.measure is Measure.REPLACED_PODS:
            return f"{self.limit} {self.allowed}, but {used} is needed {self.subject}"
        if self.measure is Measure.IN_USE:
            return f"{self.limit} {self.allowed}, but {used} is in use"
        verb = "is" if self.measure is Measure.CLAIM else "has"
        return f"{self.limit} {self.allowed}, but {self.subject} {verb} {used}"

    def __str__(self) -> str:
        if self.used is None:
            return f"{self.limit}: {self.allowed} allowed, and the usage is unknown"
        if self.measure is Measure.REPLACED_PODS:
            return f"{self.limit}: {self.allowed} allowed, {self.used.readable} needed {self.subject}"
        if self.measure is not Measure.IN_USE:
            return f"{self.limit}: {self.allowed}, but {self.subject} has {self.used.readable}"
        return f"{self.limit}: {self.allowed} allowed, {self.used.readable} in use"

    def as_json(self) -> dict[str, Any]:
        used, excess = (None if each is None else str(each) for each in (self.used, self.excess))
        amounts = {"allowed": str(self.allowed), "used": used, "excess": excess}
        return {"limit": self.limit, **amounts, "subject": self.subject or None, "message": str(self)}


def shortfalls(target: Entitlement, before: Limits, footprint: Footprint, *, moves: bool) -> list[Shortfall]:
    """Where the footprint exceeds the target. `moves` says that the plan changes.

    Only a limit that the change tightens blocks it: whoever is over their quota must be able to buy more.
    """
    after = limits_of(target)
    # Only a quota counts an extra key, so one that the old plan left unlimited could never be shown to fit.
    uncounted = target.plan.extra_quota.keys() - footprint.used.keys() if target.plan else set()
    tightened = lowered(before, after) - uncounted
    if (
        moves
        and not tightened & {*target.hard, PUBLIC_IPS, OBJECT_STORAGE}
        and lowered(after, before) & target.hard.keys()
    ):
        # An upgrade, though its LimitRange may be stricter here and there.
        tightened, changed = {key for key in tightened if key.startswith(PROJECTS)}, set()
    else:
        changed = {key for key in after if before.get(key) != after[key]}
        defaults = (key for key in after if key.startswith(f"{LIMIT_RANGE}default"))
        tightened |= {key for key in defaults if key not in before or after[key] < before[key]}
    found = list(_over_quota(target, after, footprint))
    if target.plan:
        found += _claims_out_of_range(target.plan.limit_range, footprint.claims)
        found += _pods_out_of_range(target.plan.limit_range, footprint)
    return [
        replace(each, blocking=each.key in (changed if each.measure is Measure.POD_RESOURCES else tightened))
        for each in found
    ]


def _over_quota(target: Entitlement, limits: Limits, footprint: Footprint) -> Iterator[Shortfall]:
    pods = footprint.pods or ()
    replacements = [pod.replaced_under(target.plan.limit_range) for pod in pods] if target.plan else pods
    for key, limit in limits.items():
        # A gateway that is down must hold up no change, so S3 counts only where its use is known.
        is_measured = key == PUBLIC_IPS or (key == OBJECT_STORAGE and key in footprint.used)
        if not (is_measured or key in target.hard or key.startswith(PROJECTS)):
            continue
        if (used := footprint.used.get(key)) is None or used > limit:
            yield Shortfall(key, limit, used)
        elif key in COMPUTE_KEYS and (needed := used.value + _sum(replacements, key) - _sum(pods, key)) > limit.value:
            yield Shortfall(key, limit, Quantity(needed, limit.binary), Measure.REPLACED_PODS)


def restart_shortfalls(target: Entitlement, footprint: Footprint) -> list[Shortfall]:
    """Where there would be no room for its stopped workloads, beside the pods that still run."""
    if target.plan is None or not footprint.saved_replicas:
        return []
    pods, counts = footprint.pods or (), footprint.saved_replicas
    stopped = [
        (each.replaced_under(target.plan.limit_range), counts[each.key].value)
        for each in footprint.templates
        if each.key in counts
    ]
    needed = {key: _sum(pods, key) + sum(pod.total(key) * count for pod, count in stopped) for key in COMPUTE_KEYS}
    needed["pods"] = len(pods) + sum((count for _, count in stopped), Fraction(0))
    return [
        Shortfall(key, limit, Quantity(needed[key], limit.binary), Measure.STOPPED_WORKLOADS)
        for key, limit in target.hard.items()
        if needed.get(key, 0) > limit.value
    ]


def counted_usage(footprint: Footprint) -> dict[str, Quantity]:
    """What pods and claims add up to, for where no quota has measured it."""
    pods, sizes = footprint.pods or (), (footprint.claims or {}).values()
    return {
        **{key: Quantity(_sum(pods, key), binary=key.endswith("memory")) for key in COMPUTE_KEYS},
        "pods": Quantity.of(len(pods)),
        "requests.storage": Quantity.of(sum(size.value for size in sizes), binary=True),
    }


def _sum(pods: Sequence[Pod], key: str) -> Fraction:
    return sum((pod.total(key) for pod in pods), Fraction(0))


def _claims_out_of_range(limits: LimitRange, claims: Mapping[ObjectKey, Quantity] | None) -> Iterator[Shortfall]:
    """Such a claim can no longer be updated."""
    if claims is None:
        yield Shortfall(f"{LIMIT_RANGE}maxPVCStorage", limits.max_pvc_storage, None)
    for key, size in (claims or {}).items():
        if size > limits.max_pvc_storage:
            yield Shortfall(f"{LIMIT_RANGE}maxPVCStorage", limits.max_pvc_storage, size, Measure.CLAIM, key)
        elif size < limits.min_pvc_storage:
            yield Shortfall(f"{LIMIT_RANGE}minPVCStorage", limits.min_pvc_storage, size, Measure.CLAIM, key)


def _pods_out_of_range(limits: LimitRange, footprint: Footprint) -> Iterator[Shortfall]:
    """Such a pod keeps running, but its replacement would be refused."""
    bounds = (
        ("cpu", "CPU", limits.min_cpu, limits.max_cpu, limits.max_pod_cpu),
        ("memory", "Memory", limits.min_memory, limits.max_memory, limits.max_pod_memory),
    )
    pods = [pod.replaced_under(limits) for pod in (*(footprint.pods or ()), *footprint.templates)]
    for resource, name, least, most, most_per_pod in bounds:
        if footprint.pods is None:
            yield Shortfall(f"{LIMIT_RANGE}max{name}", most, None)
        for pod in pods:
            for container in pod.containers:
                place = pod.key, container.name
                request, limit = (container.amounts[f"{side}.{resource}"] for side in ("requests", "limits"))
                if max(request, limit) > most:
                    yield Shortfall(f"{LIMIT_RANGE}max{name}", most, max(request, limit), Measure.CONTAINER, *place)
                elif request > limit:
                    yield Shortfall(
                        f"{LIMIT_RANGE}default{name}", limit, request, Measure.CONTAINER_WITHOUT_LIMIT, *place
                    )
                if request < least:
                    yield Shortfall(f"{LIMIT_RANGE}min{name}", least, request, Measure.CONTAINER, *place)
            if (total := Quantity(pod.total(f"limits.{resource}"), most.binary)) > most_per_pod:
                yield Shortfall(f"{LIMIT_RANGE}maxPod{name}", most_per_pod, total, Measure.POD, pod.key)
            yield from _above_its_own_resources(pod, resource, name, limits)


def _above_its_own_resources(pod: Pod, resource: str, name: str, limits: LimitRange) -> Iterator[Shortfall]:
    """The API server fills in container defaults even where the pod as a whole has resources, and then refuses it."""
    limit, request = f"limits.{resource}", f"requests.{resource}"
    filled = {key for container in pod.containers for key in container.defaulted}
    if limit in pod.amounts.keys() & filled and limits.defaults[limit] > pod.amounts[limit]:
        yield Shortfall(
            f"{LIMIT_RANGE}default{name}", limits.defaults[limit], pod.amounts[limit], Measure.POD_RESOURCES, pod.key
        )
    elif (
        request in pod.amounts.keys() & filled and pod._replace(amounts={}).total(request) > pod.amounts[request].value
    ):
        field = "defaultRequestCPU" if resource == "cpu" else "defaultRequestMem"
        yield Shortfall(
            LIMIT_RANGE + field, limits.defaults[request], pod.amounts[request], Measure.POD_RESOURCES, pod.key
        )
