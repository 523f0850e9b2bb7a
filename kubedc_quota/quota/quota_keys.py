"""Checks the keys of a ResourceQuota.

Kubernetes accepts nearly any key with a slash in it, but enforces only certain forms. A misspelt key would silently
limit nothing, so this module refuses it and suggests the right spelling.
"""

import re
from functools import lru_cache

from kubedc_quota.errors import quote
from kubedc_quota.quota.fields import parse_allowance, parse_bytes, parse_cpu, parse_quantity, parse_resource_name
from kubedc_quota.quota.quantity import Quantity
from kubedc_quota.quota.spelling import near_miss, unknown

HNC_NEEDS = {
    "resourcequotas": 2,
    "count/resourcequotas": 2,
    "count/limitranges": 1,
    "count/hierarchyconfigurations.hnc.x-k8s.io": 1,
}
"""The least that a project's quota must allow for HNC to work.

A project needs its own quota, HNC's quota, the copy of the LimitRange, and the HierarchyConfiguration that names its
parent.
"""

PLAN_FIELDS = {
    "cpu": "requests.cpu",
    "memory": "requests.memory",
    "requests.cpu": "requests.cpu",
    "requests.memory": "requests.memory",
    "limits.cpu": "burstRatio",
    "limits.memory": "burstRatio",
    "requests.storage": "requests.storage",
    "pods": "pods",
    "services.loadbalancers": "servicesLB",
}
"""The keys that a plan's own fields set, and the field that sets each."""

_STANDARD = (
    *PLAN_FIELDS,
    *(f"{prefix}ephemeral-storage" for prefix in ("", "requests.", "limits.")),
    "services",
    "services.nodeports",
    "configmaps",
    "secrets",
    "persistentvolumeclaims",
    "replicationcontrollers",
    "resourcequotas",
)
_RESOURCES_BY_GROUP = {
    "": "configmaps endpoints limitranges persistentvolumeclaims pods podtemplates replicationcontrollers "
    "resourcequotas secrets serviceaccounts services",
    "apps": "controllerrevisions daemonsets deployments replicasets statefulsets",
    "autoscaling": "horizontalpodautoscalers",
    "batch": "cronjobs jobs",
    "networking.k8s.io": "ingresses networkpolicies",
    "policy": "poddisruptionbudgets",
    "rbac.authorization.k8s.io": "rolebindings roles",
    "coordination.k8s.io": "leases",
    "discovery.k8s.io": "endpointslices",
    "resource.k8s.io": "resourceclaims resourceclaimtemplates",
    "snapshot.storage.k8s.io": "volumesnapshots",
    "kubevirt.io": "virtualmachineinstances virtualmachines",
    "cdi.kubevirt.io": "datavolumes",
    "objectbucket.io": "objectbucketclaims",
    "kube-dc.com": "eips projects",
}
_COUNTS = {
    resource: f"count/{resource}.{group}".removesuffix(".")
    for group, resources in _RESOURCES_BY_GROUP.items()
    for resource in resources.split()
}
_SHORT_NAMES = {"pvc": "persistentvolumeclaims", "hpa": "horizontalpodautoscalers", "vm": "virtualmachines"}
_NEVER_COUNTED = re.compile(r"(namespace|node|persistentvolume|storageclass|clusterrole|clusterrolebinding|event)e?s?")
_STORAGE_CLASS = "storageclass.storage.k8s.io"
_DEVICE_CLASS = "deviceclass.resource.k8s.io"
_HUGE_PAGES = re.compile(r"(requests\.)?hugepages-\d+[KMG]i")
_DOMAIN = re.compile(r"[a-z0-9]([a-z0-9-]*[a-z0-9])?(\.[a-z0-9]([a-z0-9-]*[a-z0-9])?)*")
# A class or a device may have any name, even one that contains `storageclass` or `pvc`. So a key that matches this
# pattern is accepted before any guess at a misspelling.
_BY_CLASS_OR_DEVICE = re.compile(
    rf"{_DOMAIN.pattern}\.{re.escape(_STORAGE_CLASS)}/(requests\.storage|persistentvolumeclaims)"
    rf"|(?!(requests|limits)\..+\.{re.escape(_DEVICE_CLASS)}){_DOMAIN.pattern}\.{re.escape(_DEVICE_CLASS)}/devices"
    rf"|requests\.(?!(.+\.)?(k8s|kubernetes)\.io/|(nvidia|amd)\.com/(?i:gpus?)$)"
    rf"{_DOMAIN.pattern}\.[a-z0-9-]+/(?!requests\.storage$).+"
)
_ENFORCED_FORMS = (
    "Use requests.<domain>/<device>, count/<plural>.<group>, "
    f"<class>.{_STORAGE_CLASS}/requests.storage or <class>.{_DEVICE_CLASS}/devices."
)


def blocks_hnc(key: str, limit: Quantity) -> bool:
    return limit.value < HNC_NEEDS.get(key, 0)


def is_retired(key: str) -> bool:
    """Whether only older clusters enforce this key. A project quota in a file may still use such a key."""
    return key.startswith("count/") and key.endswith(".extensions")


def parse_limit(key: str, value: object) -> Quantity:
    """Parses one entry of a ResourceQuota's `hard`."""
    fault = None if is_retired(parse_resource_name(key)) else key_fault(key)
    if fault:
        raise ValueError(fault)
    return parse_amount(key, value)


def parse_amount(key: str, value: object) -> Quantity:
    """Parses a limit in the unit that its key implies."""
    if key.removeprefix("requests.").removeprefix("limits.") == "cpu":
        return parse_cpu(value)
    if counts_bytes(key):
        return parse_allowance(value, key)
    if key.endswith(("memory", "storage")):
        return parse_bytes(value)
    count = parse_quantity(value)
    if count.value.denominator != 1:
        raise ValueError(f"{quote(value)} is not a whole number. This key counts objects; round it.")
    if str(value).endswith("i") and not key.startswith("requests."):
        raise ValueError(f"{quote(value)} is a size, but this key counts objects. Write a plain number.")
    return count


def counts_bytes(key: str) -> bool:
    """Whether the key's unit is bytes. A device's memory is not, because its plugin chooses the unit."""
    if "/" in key:
        return key.endswith("/requests.storage")
    return key.endswith(("memory", "storage")) or "hugepages-" in key


def parse_extra_key(value: object) -> str:
    """Parses a key that `extraQuota`, an override or a GPU profile adds to the plan's own keys."""
    key = parse_resource_name(value)
    if key in PLAN_FIELDS:
        raise ValueError(f"{key} is set by a plan's own field {PLAN_FIELDS[key]}. Use that.")
    if key in HNC_NEEDS or key.startswith("count/hierarchicalresourcequotas"):
        raise ValueError(f"{key} is 0 in a lapse, which would keep the plan's own objects out. Remove it.")
    if fault := key_fault(key):
        raise ValueError(fault)
    return key


@lru_cache(maxsize=1024)
def key_fault(key: str) -> str | None:
    """Why Kubernetes would not enforce this key, with the likely intended spelling. None if the key is enforced."""
    if key in _STANDARD or _HUGE_PAGES.fullmatch(key) or _BY_CLASS_OR_DEVICE.fullmatch(key):
        return None
    if "/" not in key:
        if size := re.search(r"hugepages?-(\d+)([kmg])", key.lower()):
            return _never_enforced(key, f"requests.hugepages-{size[1]}{size[2].upper()}i")
        counted = _COUNTS.get(key.removeprefix("count.").partition(".")[0])
        if counted and not near_miss(key, _STANDARD):
            return f"unknown quota key {quote(key)}. Did you mean {quote(counted)}?"
        return unknown("quota key", key, _STANDARD)
    prefix, _, name = key.partition("/")
    meant = _intended_key(prefix, name) if _DOMAIN.fullmatch(prefix) else None
    return None if meant == key else _never_enforced(key, meant)


def _never_enforced(key: str, meant: str | None) -> str:
    fix = f"Did you mean {quote(meant)}?" if meant else _ENFORCED_FORMS
    return f"Kubernetes would never enforce {quote(key)}. {fix}"


def _intended_key(prefix: str, name: str) -> str | None:
    if near_miss(prefix, ["count"]):
        return _intended_count_key(name.lower())
    dotted = f"{prefix}.{name}".lower()
    if dotted in _STANDARD:
        return dotted
    side, _, rest = prefix.partition(".")
    domain = rest if side in ("requests", "request", "limits", "limit") else prefix
    if domain == "deviceclass.resource.kubernetes.io":
        return f"requests.{domain}/{name}"
    if found := re.fullmatch(r"(.*?)\.?device-?class.*", domain):
        return f"{found[1] or '<class>'}.{_DEVICE_CLASS}/devices"
    found = re.fullmatch(r"(.*?)\.?(storage-?class|storage\.k8s\.io).*", domain)
    is_claims = name.lower().startswith(("persistentvolume", "pvc"))
    if found or is_claims or name == "requests.storage":
        storage_class = (found[1] if found else domain) or "<class>"
        return f"{storage_class}.{_STORAGE_CLASS}/{'persistentvolumeclaims' if is_claims else 'requests.storage'}"
    if not domain or f"{domain}/".endswith("kubernetes.io/"):
        return None
    return f"requests.{domain}/{'gpu' if name.lower() in ('gpu', 'gpus') else name}"


def _intended_count_key(name: str) -> str | None:
    if name.startswith("services."):
        standard = near_miss(name, ["services.loadbalancers", "services.nodeports"])
        if standard:
            return standard
    resource, _, group = name.partition(".")
    resource = _SHORT_NAMES.get(resource.removesuffix("s"), resource)
    known = _COUNTS.get(near_miss(resource, _COUNTS, cutoff=0.85) or "")
    # A custom resource's group contains a dot, and the resource may have the same name as a well-known resource.
    is_custom = "." in re.sub(r"^v\d\w*\.|\.v\d\w*$", "", group)
    if not is_custom:
        return None if _NEVER_COUNTED.fullmatch(resource) else known
    if _NEVER_COUNTED.fullmatch(resource) and group.endswith(".k8s.io"):
        return None
    if known and near_miss(group, [known.partition(".")[2]], cutoff=0.9) and _is_misspelling(resource, group, known):
        return known
    return f"count/{name}"


def _is_misspelling(resource: str, group: str, known: str) -> bool:
    """Whether this is the `known` key in the singular, or with a misspelt group.

    Other similar names are accepted, because `virtualmachinepools`, for example, is a kind of its own.
    """
    plural, _, known_group = known.removeprefix("count/").partition(".")
    return plural in (f"{resource}s", f"{resource}es", f"{resource[:-1]}ies") or (
        resource == plural and group != known_group
    )
