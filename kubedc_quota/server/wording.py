"""Limits, amounts, workloads, states and dates in a tenant's words. Every page takes its words from here."""

import re
from collections.abc import Iterable, Mapping
from datetime import datetime, time, timedelta
from fractions import Fraction

from kubedc_quota.quota import kinds
from kubedc_quota.quota.catalogue import Catalogue, Product
from kubedc_quota.quota.entitlement import Entitlement
from kubedc_quota.quota.fit import Footprint, Measure, Shortfall
from kubedc_quota.quota.kinds import ObjectKey
from kubedc_quota.quota.limits import LIMIT_RANGE, OBJECT_STORAGE, PROJECTS, PUBLIC_IPS
from kubedc_quota.quota.organization import State
from kubedc_quota.quota.quantity import GI, Quantity
from kubedc_quota.reports.wording import UNKNOWN

TIMES = "\N{MULTIPLICATION SIGN}"
MAIN_LIMITS = ("requests.cpu", "requests.memory", "requests.storage", "pods", OBJECT_STORAGE, PUBLIC_IPS)
_LABELS = {
    "cpu": "CPU cores",
    OBJECT_STORAGE: "S3 storage",
    PUBLIC_IPS: "Public IPs",
    "services.loadbalancers": "Load balancers",
    "services.nodeports": "Node ports",
    "nvidia.com/gpu": "GPUs",
    "nvidia.com/gpumem": "GPU memory, in Mi",
    "nvidia.com/gpucores": "GPU cores, in percent",
    "maxBuckets": "S3 buckets",
    "maxCPU": "CPU cores of one container",
    "maxMemory": "Memory of one container",
    "maxPodCPU": "CPU cores of one pod",
    "maxPodMemory": "Memory of one pod",
    "maxPVCStorage": "Size of one volume",
    "minCPU": "Least CPU cores of a container",
    "minMemory": "Least memory of a container",
    "minPVCStorage": "Least size of a volume",
    "defaultCPU": "Default CPU cores of a container in a burst",
    "defaultMemory": "Default memory of a container in a burst",
    "defaultEphemeralStorage": "Default local disk of a container in a burst",
    "defaultRequestCPU": "Default CPU cores of a container",
    "defaultRequestMem": "Default memory of a container",
    "defaultRequestEphemeralStorage": "Default local disk of a container",
    "ephemeral-storage": "Local disk",
    "persistentvolumeclaims": "Volumes",
    "configmaps": "Config maps",
    "statefulsets": "Stateful sets",
    "daemonsets": "Daemon sets",
    "cronjobs": "Scheduled jobs",
    "virtualmachines": "Virtual machines",
    "objectbucketclaims": "Bucket claims",
    "eips": "IP addresses",
}
STATES = {
    State.ACTIVE: "Active",
    State.TRIALING: "Trial",
    State.CANCELING: "Ending",
    State.PAST_DUE: "Payment failed",
    State.SUSPENDED: "Suspended",
    State.CANCELED: "Canceled",
    State.NONE: "No subscription",
}
_SIZE = re.compile(r"[^/]*(memory|storage|mem|hugepages-\w+)|.*/requests\.storage", re.IGNORECASE)
_GENERATED = re.compile(r"-([bcdfghjklmnpqrstvwxz24-9]{8,10}|[bcdf4-9]{6,7}|\d{8})$")
"""What a Deployment adds to its name for a ReplicaSet, and a CronJob for a Job."""


def label(key: str) -> str:
    """The one name of a limit. `key` is as in `Limits`, and may be a key that we have never seen."""
    if key.startswith(PROJECTS):
        project, _, key = key.removeprefix(PROJECTS).partition(".")
        return f"{label(key)} of the project {project}"
    if key.startswith("limits."):
        return f"{label(key.removeprefix('limits.'))} in a burst"
    if found := re.fullmatch(r"(.+)\.(?:storageclass\.storage|deviceclass\.resource)\.k8s\.io/(.+)", key):
        return f"{label(found[2])} of the class {found[1]}"
    name = key.removeprefix(LIMIT_RANGE).removeprefix("requests.")
    if name.startswith("count/"):
        name = name.removeprefix("count/").partition(".")[0]
    vendor, _, device = name.rpartition("/")
    if vendor and name not in _LABELS:
        return f"GPUs from {vendor}" if device == "gpu" else f"Devices of the type {device} from {vendor}"
    return _LABELS.get(name) or (name[:1].upper() + name[1:]).replace("Hugepages-", "Memory in pages of ")


def noun(key: str) -> str:
    """A limit's name for the middle of a sentence."""
    name = label(key)
    return name[0].lower() + name[1:] if name[1:2].islower() else name


def is_size(key: str) -> bool:
    return bool(_SIZE.fullmatch(key))


def amount(key: str, quantity: Quantity | None, otherwise: str = UNKNOWN, *, places: int = 1) -> str:
    """Formats a quantity in its limit's one unit: Gi for a size, and a plain number for cores and counts."""
    if quantity is None:
        return otherwise
    value, unit = (quantity.value / GI, "Gi") if is_size(key) else (quantity.value, "")
    digits = places if unit and value >= 1 else max(places, 3)
    while value and not round(value, digits):
        digits += 1  # A small amount must not read as none.
    return f"{float(value):.{digits}f}".rstrip("0").removesuffix(".") + unit


def apart(key: str, one: Quantity, other: Quantity) -> tuple[str, str]:
    """Formats two quantities with as many digits as it takes to tell them apart."""
    pairs = [(amount(key, one, places=places), amount(key, other, places=places)) for places in (1, 2, 3, 6, 10)]
    return next((pair for pair in pairs if pair[0] != pair[1]), pairs[0])


def remaining(whole: Quantity, part: Quantity) -> Quantity:
    return Quantity(max(whole.value - part.value, Fraction(0)))


def is_next_due(entitlement: Entitlement, at: datetime) -> bool:
    """Whether the change at this time is the organization's `next`, which starts something and ends nothing."""
    return entitlement.organization.next is not None and entitlement.organization.next.at == at


def date_of(moment: datetime) -> str:
    return f"{moment.day} {moment:%B %Y}"


def day(moment: datetime, *, starts: bool = False) -> str:
    """Unless something `starts` then, midnight is 24:00 of the day before, as with `endsAt` in the files."""
    if moment.time() == time() and not starts:
        return f"{date_of(moment - timedelta(days=1))}, 24:00 UTC"
    return f"{date_of(moment)}, {moment:%H:%M} UTC"


def product_name(products: Mapping[str, Product], id_: str) -> str:
    return (products[id_].display_name if id_ in products else "") or id_


def plan_name(entitlement: Entitlement) -> str:
    return (entitlement.plan and entitlement.plan.display_name) or entitlement.plan_id or "No plan"


def addon_names(addons: Mapping[str, int], catalogue: Catalogue) -> str:
    owned = ((product_name(catalogue.addons, id_), count) for id_, count in sorted(addons.items()) if count)
    return ", ".join(f"{count} {TIMES} {name}" for name, count in owned)


def project_of(namespace: str, organization: str) -> str:
    """The project's name, which is empty for the organization's own namespace."""
    return "" if namespace == organization else namespace.removeprefix(f"{organization}-")


def workload(key: ObjectKey, organization: str) -> str:
    """Names a workload as in "worker, in etl", with only the names that the tenant chose."""
    name = _GENERATED.sub("", key.name) if key.kind in (kinds.REPLICA_SET, kinds.JOB) else key.name
    project = project_of(key.namespace, organization)
    return f"{name}, in {project}" if project else f"{name}, outside any project"


def shortfalls(found: Iterable[Shortfall], footprint: Footprint | None, organization: str) -> list[str]:
    """A sentence for each shortfall. A pod goes by its workload's name, so that replicas do not repeat a sentence."""
    owners = {
        pod.key: pod.key._replace(kind=kinds.REPLICA_SET, name=pod.controller["name"])
        for pod in (footprint and footprint.pods) or ()
        if pod.controller
    }

    def sentence(shortfall: Shortfall) -> str:
        key, holder = shortfall.key, shortfall.holder
        if shortfall.used is None:
            return f"{label(key)}: the limit would be {amount(key, shortfall.allowed)}, and your use is not known."
        allowed, used = apart(key, shortfall.allowed, shortfall.used)
        has = {
            Measure.REPLACED_PODS: f"your workloads would need {used} when they restart",
            Measure.STOPPED_WORKLOADS: f"your workloads need {used}",
        }.get(shortfall.measure, f"you use {used}")
        if holder:
            has = f"{workload(owners.get(holder, holder), organization)}, has {used}"
        side = "too much" if shortfall.used > shortfall.allowed else "too little"
        return f"{label(key)}: the limit would be {allowed}, and {has}. That is {amount(key, shortfall.excess)} {side}."

    return list(dict.fromkeys(map(sentence, found)))
