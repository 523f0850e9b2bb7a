"""Whether an organization's usage fits new limits. The guards, the reports and the API share this one answer."""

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
    """What a shortfall's `used` measures."""

    IN_USE = auto()
    REPLACED_PODS = auto()
    """What the pods would need with the new plan's defaults."""
    STOPPED_WORKLOADS = auto()
    CLAIM = auto()
    POD = auto()
    POD_RESOURCES = auto()
    """The resources that a pod sets at pod level."""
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
    """What an organization uses. A key that is missing from `used` is unknown, and so is a field that is None."""

    used: Mapping[str, Quantity] = field(default_factory=dict)
    """Has the same keys as `Limits`."""
    claims: Mapping[ObjectKey, Quantity] | None = field(default_factory=dict)
    pods: Sequence[Pod] | None = ()
    templates: Sequence[Pod] = ()
    """The pod templates of workloads that have no pod to check: CronJobs, and workloads that we stopped."""
    addresses: Sequence[ObjectKey] = ()
    """LoadBalancer Services and public EIps."""
    sees_services: bool = True
    unknown_usage_warning: str = ""
    """A warning that says why some usage could not be read, such as S3 usage when the gateway is down."""
    saved_replicas: Mapping[ObjectKey, Quantity] = field(default_factory=dict)
    """The replica count that each stopped workload will get back."""


@dataclass(frozen=True)
class Shortfall:
    """One limit that the organization exceeds, or whose usage is unknown."""

    key: str
    """A key of `Limits`."""
    allowed: Quantity
    used: Quantity | None
    """None means unknown."""
    measure: Measure = Measure.IN_USE
    holder: ObjectKey | None = None
    """The claim or pod that a LimitRange would refuse."""
    container: str = ""
    blocking: bool = False
    """Whether the change itself causes the shortfall. An upgrade is never blocked by one of the plan's limits."""

    @property
    def limit(self) -> str:
        return self.key.removeprefix(LIMIT_RANGE)

    @property
    def subject(self) -> str:
        """The measure in words. Empty for `IN_USE`."""
        return _SUBJECTS[self.measure].format(holder=self.holder, container=self.container)

    @property
    def excess(self) -> Quantity | None:
        """The distance between the usage and the limit."""
        if self.used is None:
            return None
        return Quantity(abs(self.used.value - self.allowed.value), self.allowed.binary or self.used.binary)

    @property
    def reason(self) -> str:
        """The shortfall as worded in the message that refuses a change."""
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
        used, excess = (None if amount is None else str(amount) for amount in (self.used, self.excess))
        amounts = {"allowed": str(self.allowed), "used": used, "excess": excess}
        return {"limit": self.limit, **amounts, "subject": self.subject or None, "message": str(self)}


def shortfalls(target: Entitlement, before: Limits, footprint: Footprint, *, moves: bool) -> list[Shortfall]:
    """Each limit of the target that the footprint exceeds. `moves` is true if the plan changes.

    A shortfall blocks the change only if the change tightens that limit, because an organization that is over its
    quota must be able to buy more.
    """
    after = limits_of(target)
    # Only a quota counts the usage of an extra key. If the old plan left the key unlimited, its usage is never known.
    uncounted = target.plan.extra_quota.keys() - footprint.used.keys() if target.plan else set()
    tightened = lowered(before, after) - uncounted
    is_upgrade = (
        moves
        and not tightened & {*target.hard, PUBLIC_IPS, OBJECT_STORAGE}
        and lowered(after, before) & target.hard.keys()
    )
    if is_upgrade:
        # The new plan's LimitRange may be stricter in places, which must not block an upgrade.
        tightened = {key for key in tightened if key.startswith(PROJECTS)}
        changed = set()
    else:
        changed = {key for key in after if before.get(key) != after[key]}
        defaults = (key for key in after if key.startswith(f"{LIMIT_RANGE}default"))
        tightened |= {key for key in defaults if key not in before or after[key] < before[key]}
    found = list(_over_quota(target, after, footprint))
    if target.plan:
        found += _claims_out_of_range(target.plan.limit_range, footprint.claims)
        found += _pods_out_of_range(target.plan.limit_range, footprint)

    def is_blocking(shortfall: Shortfall) -> bool:
        # Pod-level resources are exceeded by a default that rises, so there any change counts.
        return shortfall.key in (changed if shortfall.measure is Measure.POD_RESOURCES else tightened)

    return [replace(shortfall, blocking=is_blocking(shortfall)) for shortfall in found]


def _over_quota(target: Entitlement, limits: Limits, footprint: Footprint) -> Iterator[Shortfall]:
    pods = footprint.pods or ()
    replacements = [pod.replaced_under(target.plan.limit_range) for pod in pods] if target.plan else pods
    for key, limit in limits.items():
        # A gateway that is down must not block a change, so S3 is checked only if its usage is known.
        is_measured = key == PUBLIC_IPS or (key == OBJECT_STORAGE and key in footprint.used)
        if not (is_measured or key in target.hard or key.startswith(PROJECTS)):
            continue
        used = footprint.used.get(key)
        if used is None or used > limit:
            yield Shortfall(key, limit, used)
        elif key in COMPUTE_KEYS:
            needed = used.value + _total(replacements, key) - _total(pods, key)
            if needed > limit.value:
                yield Shortfall(key, limit, Quantity(needed, limit.binary), Measure.REPLACED_PODS)


def restart_shortfalls(target: Entitlement, footprint: Footprint) -> list[Shortfall]:
    """The limits that leave no room to restart the stopped workloads beside the pods that still run."""
    if target.plan is None or not footprint.saved_replicas:
        return []
    pods = footprint.pods or ()
    counts = footprint.saved_replicas
    stopped = [
        (template.replaced_under(target.plan.limit_range), counts[template.key].value)
        for template in footprint.templates
        if template.key in counts
    ]
    needed = {key: _total(pods, key) + sum(pod.total(key) * count for pod, count in stopped) for key in COMPUTE_KEYS}
    needed["pods"] = len(pods) + sum((count for _, count in stopped), Fraction(0))
    return [
        Shortfall(key, limit, Quantity(needed[key], limit.binary), Measure.STOPPED_WORKLOADS)
        for key, limit in target.hard.items()
        if needed.get(key, 0) > limit.value
    ]


def counted_usage(footprint: Footprint) -> dict[str, Quantity]:
    """The usage that pods and volume claims add up to, for limits that no quota has measured yet."""
    pods = footprint.pods or ()
    sizes = (footprint.claims or {}).values()
    return {
        **{key: Quantity(_total(pods, key), binary=key.endswith("memory")) for key in COMPUTE_KEYS},
        "pods": Quantity.of(len(pods)),
        "requests.storage": Quantity.of(sum(size.value for size in sizes), binary=True),
    }


def _total(pods: Sequence[Pod], key: str) -> Fraction:
    return sum((pod.total(key) for pod in pods), Fraction(0))


def _claims_out_of_range(limits: LimitRange, claims: Mapping[ObjectKey, Quantity] | None) -> Iterator[Shortfall]:
    """The volume claims outside the LimitRange. The API server would refuse every update to them."""
    if claims is None:
        yield Shortfall(f"{LIMIT_RANGE}maxPVCStorage", limits.max_pvc_storage, None)
    for key, size in (claims or {}).items():
        if size > limits.max_pvc_storage:
            yield Shortfall(f"{LIMIT_RANGE}maxPVCStorage", limits.max_pvc_storage, size, Measure.CLAIM, key)
        elif size < limits.min_pvc_storage:
            yield Shortfall(f"{LIMIT_RANGE}minPVCStorage", limits.min_pvc_storage, size, Measure.CLAIM, key)


def _pods_out_of_range(limits: LimitRange, footprint: Footprint) -> Iterator[Shortfall]:
    """The pods outside the LimitRange. They keep running, but the API server would refuse their replacements."""
    bounds = (
        ("cpu", "CPU", limits.min_cpu, limits.max_cpu, limits.max_pod_cpu),
        ("memory", "Memory", limits.min_memory, limits.max_memory, limits.max_pod_memory),
    )
    pods = [pod.replaced_under(limits) for pod in (*(footprint.pods or ()), *footprint.templates)]
    for resource, name, minimum, maximum, pod_maximum in bounds:
        if footprint.pods is None:
            yield Shortfall(f"{LIMIT_RANGE}max{name}", maximum, None)
        for pod in pods:
            for container in pod.containers:
                place = pod.key, container.name
                request, limit = (container.amounts[f"{side}.{resource}"] for side in ("requests", "limits"))
                if max(request, limit) > maximum:
                    yield Shortfall(f"{LIMIT_RANGE}max{name}", maximum, max(request, limit), Measure.CONTAINER, *place)
                elif request > limit:
                    yield Shortfall(
                        f"{LIMIT_RANGE}default{name}", limit, request, Measure.CONTAINER_WITHOUT_LIMIT, *place
                    )
                if request < minimum:
                    yield Shortfall(f"{LIMIT_RANGE}min{name}", minimum, request, Measure.CONTAINER, *place)
            total = Quantity(pod.total(f"limits.{resource}"), maximum.binary)
            if total > pod_maximum:
                yield Shortfall(f"{LIMIT_RANGE}maxPod{name}", pod_maximum, total, Measure.POD, pod.key)
            yield from _defaults_above_pod_resources(pod, resource, name, limits)


def _defaults_above_pod_resources(pod: Pod, resource: str, name: str, limits: LimitRange) -> Iterator[Shortfall]:
    """Finds container defaults that exceed the pod-level resources.

    The API server fills in the defaults even for a pod with pod-level resources, and then refuses the pod.
    """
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
