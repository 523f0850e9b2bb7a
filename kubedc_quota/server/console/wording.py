"""Limits, states and dates in a tenant's words."""

from collections.abc import Mapping
from datetime import datetime, time, timedelta

from kubedc_quota.quota.catalogue import Catalogue
from kubedc_quota.quota.entitlement import Entitlement
from kubedc_quota.quota.fit import Measure, Shortfall
from kubedc_quota.quota.limits import LIMIT_RANGE, OBJECT_STORAGE, PROJECTS, PUBLIC_IPS, limits_of
from kubedc_quota.quota.organization import State
from kubedc_quota.quota.quantity import Quantity
from kubedc_quota.reports.wording import UNLIMITED, amount

TIMES = "\N{MULTIPLICATION SIGN}"
MAIN_LIMITS = {
    "requests.cpu": "CPU cores",
    "requests.memory": "Memory",
    "requests.storage": "Storage",
    "pods": "Pods",
    OBJECT_STORAGE: "S3 storage",
    PUBLIC_IPS: "Public IPs",
}
_LABELS = {
    **MAIN_LIMITS,
    **{key.removeprefix("requests."): text for key, text in MAIN_LIMITS.items()},
    "limits.cpu": "CPU cores in a burst",
    "limits.memory": "Memory in a burst",
    "services.loadbalancers": "Load balancers",
    "requests.nvidia.com/gpu": "GPUs",
    "requests.nvidia.com/gpumem": "GPU memory, in Mi",
    "requests.nvidia.com/gpucores": "GPU cores, in percent",
    "services.nodeports": "Node ports",
    "maxBuckets": "S3 buckets",
    "maxCPU": "CPU cores of one container",
    "maxMemory": "Memory of one container",
    "maxPodCPU": "CPU cores of one pod",
    "maxPodMemory": "Memory of one pod",
    "maxPVCStorage": "Size of one volume",
    "minCPU": "Least CPU cores of a container",
    "minMemory": "Least memory of a container",
    "minPVCStorage": "Least size of a volume",
    "defaultCPU": "Default CPU limit of a container",
    "defaultMemory": "Default memory limit of a container",
    "defaultEphemeralStorage": "Default disk limit of a container",
    "defaultRequestCPU": "Default CPU request of a container",
    "defaultRequestMem": "Default memory request of a container",
    "defaultRequestEphemeralStorage": "Default disk request of a container",
    "requests.ephemeral-storage": "Local disk",
    "limits.ephemeral-storage": "Local disk in a burst",
    "persistentvolumeclaims": "Volumes",
    "count/deployments.apps": "Deployments",
    "count/statefulsets.apps": "StatefulSets",
    "count/daemonsets.apps": "DaemonSets",
    "count/cronjobs.batch": "CronJobs",
    "count/jobs.batch": "Jobs",
    "count/virtualmachines.kubevirt.io": "Virtual machines",
    "count/objectbucketclaims.objectbucket.io": "Bucket claims",
    "count/eips.kube-dc.com": "IP addresses",
}
_OF_ONE = [LIMIT_RANGE + each for each in ("maxCPU", "maxMemory", "maxPodCPU", "maxPodMemory", "maxPVCStorage")]
STATES = {
    State.ACTIVE: "Active",
    State.TRIALING: "Trial",
    State.CANCELING: "Ending",
    State.PAST_DUE: "Payment failed",
    State.SUSPENDED: "Suspended",
    State.CANCELED: "Canceled",
    State.NONE: "No subscription",
}


def label(key: str) -> str:
    """Of a key of `Limits`."""
    if key.startswith(PROJECTS):
        project, _, key = key.removeprefix(PROJECTS).partition(".")
        return f"{label(key)} of the project {project}"
    storage_class, is_of_class, resource = key.partition(".storageclass.storage.k8s.io/")
    return (
        f"{label(resource)} of the class {storage_class}"
        if is_of_class
        else _LABELS.get(key.removeprefix(LIMIT_RANGE), key)
    )


def day(moment: datetime, *, starts: bool = False) -> str:
    """Unless something `starts` then, midnight belongs to the day that it ends, as in the files."""
    if moment.time() == time() and not starts:
        last = moment - timedelta(days=1)
        return f"{last.day} {last:%B %Y}, 24:00 UTC"
    return f"{moment.day} {moment:%B %Y, %H:%M} UTC"


def plan_name(entitlement: Entitlement | None) -> str:
    return (
        (entitlement and entitlement.plan and entitlement.plan.display_name) or (entitlement and entitlement.plan_id)
    ) or "No plan"


def addon_names(addons: Mapping[str, int], catalogue: Catalogue) -> str:
    known = catalogue.addons
    held = (
        f"{n} {TIMES} {(id_ in known and known[id_].display_name) or id_}" for id_, n in sorted(addons.items()) if n
    )
    return ", ".join(held)


def limit_figures(entitlement: Entitlement, *, with_s3: bool) -> dict[str, str]:
    """What a tenant would compare between plans, by label."""
    limits = limits_of(entitlement)
    keys = [*MAIN_LIMITS, *entitlement.hard, *_OF_ONE]
    return {label(key): amount(limits.get(key), UNLIMITED) for key in keys if with_s3 or key != OBJECT_STORAGE}


def apart(one: Quantity, other: Quantity) -> tuple[str, str]:
    """With as many digits as it takes to tell them apart."""
    spellings = (amount, lambda each: each.readable, str)
    return next(((spell(one), spell(other)) for spell in spellings if spell(one) != spell(other)), (amount(one),) * 2)


def shortfall(found: Shortfall) -> str:
    if found.used is None:
        return f"{label(found.key)}: the limit would be {amount(found.allowed)}, and your use is not known just now."
    allowed, used = apart(found.allowed, found.used)
    has = {
        Measure.IN_USE: f"you use {used}",
        Measure.REPLACED_PODS: f"your pods would need {used} when they restart",
        Measure.STOPPED_WORKLOADS: f"your workloads need {used}",
    }.get(found.measure, f"{found.subject} has {used}")
    side = "too much" if found.used > found.allowed else "too little"
    return f"{label(found.key)}: the limit would be {allowed}, and {has}. That is {amount(found.excess)} {side}."
