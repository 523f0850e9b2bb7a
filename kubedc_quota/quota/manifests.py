"""Turns entitlements into Kubernetes objects.

Every quantity is a string in canonical form. HNC rewrites any other form, and the rewrite would show as drift.
"""

from collections.abc import Mapping

from kubedc_quota.quota import kinds, names
from kubedc_quota.quota.entitlement import Entitlement
from kubedc_quota.quota.kinds import Manifest, ObjectKey
from kubedc_quota.quota.limits import LIMIT_RANGE, LIMIT_RANGE_LAYOUT, Limits, bounds_of
from kubedc_quota.quota.quantity import Quantity
from kubedc_quota.quota.settings import Settings

NO_NEW_DATA = {"maxObjects": 0, "maxBuckets": -1}
"""The S3 quotas that a lapse adds, because a `maxSize` of 0 still admits buckets and empty objects.

For `maxBuckets`, 0 means unlimited and -1 means none.
"""


def manifest(key: ObjectKey, labels: Mapping[str, str], **body: object) -> Manifest:
    namespace = {"namespace": key.namespace} if key.namespace else {}
    metadata = {"name": key.name, **namespace, "labels": dict(labels)}
    return {"apiVersion": key.kind.api_version, "kind": key.kind.name, "metadata": metadata, **body}


def catalogue_key(settings: Settings) -> ObjectKey:
    return ObjectKey(kinds.CONFIG_MAP, settings.platform_namespace, names.CATALOGUE)


def hrq_key(organization: str) -> ObjectKey:
    return ObjectKey(kinds.HRQ, organization, names.PLAN_QUOTA)


def limit_range_key(organization: str) -> ObjectKey:
    return ObjectKey(kinds.LIMIT_RANGE, organization, names.LIMIT_RANGE)


def eip_quota_key(organization: str) -> ObjectKey:
    return ObjectKey(kinds.CONFIG_MAP, organization, names.EIP_QUOTA)


def s3_user_key(organization: str, settings: Settings) -> ObjectKey:
    return ObjectKey(kinds.S3_USER, settings.object_store.namespace, organization)


def project_quota_key(namespace: str) -> ObjectKey:
    return ObjectKey(kinds.RESOURCE_QUOTA, namespace, names.PROJECT_QUOTA)


def hnc_quota_key(namespace: str) -> ObjectKey:
    return ObjectKey(kinds.RESOURCE_QUOTA, namespace, names.HNC_QUOTA)


def catalogue_manifest(text: str, settings: Settings) -> Manifest:
    return manifest(catalogue_key(settings), {names.OWNER: settings.owner}, data={names.CATALOGUE_KEY: text})


def organization_manifests(entitlement: Entitlement, settings: Settings) -> list[Manifest]:
    """The organization's objects, in the order in which to create them.

    The LimitRange comes first, because an HRQ without it refuses pods that set no resources.
    """
    name = entitlement.name
    labels = {names.OWNER: settings.owner, names.ORGANIZATION: name}
    if entitlement.plan_id:
        labels[names.PLAN_ID] = entitlement.plan_id

    objects = []
    if entitlement.plan:
        objects.append(manifest(limit_range_key(name), labels, spec=_limit_range_spec(bounds_of(entitlement))))
    if entitlement.hard:
        hrq_labels = {**labels, names.SUBSCRIPTION: entitlement.state.value}
        objects.append(manifest(hrq_key(name), hrq_labels, spec={"hard": as_strings(entitlement.hard)}))
    if (entitlement.plan or entitlement.object_storage is not None) and settings.object_store.enabled:
        spec = {"store": settings.object_store.store, "quotas": _s3_quotas(entitlement)}
        objects.append(manifest(s3_user_key(name, settings), labels, spec=spec))
    if entitlement.public_ips is not None:
        objects.append(manifest(eip_quota_key(name), labels, data={names.EIP_LIMIT_KEY: str(entitlement.public_ips)}))
    for project, hard in sorted(entitlement.organization.projects.items()):
        key = project_quota_key(names.project_namespace(name, project))
        objects.append(manifest(key, labels, spec={"hard": as_strings(hard)}))
    return objects


def as_strings(quantities: Mapping[str, Quantity]) -> dict[str, str]:
    return {key: str(quantity) for key, quantity in quantities.items()}


def _s3_quotas(entitlement: Entitlement) -> Manifest:
    quotas: Manifest = {} if entitlement.object_storage is None else {"maxSize": str(entitlement.object_storage)}
    if entitlement.state.lapsed:
        quotas |= NO_NEW_DATA
    elif entitlement.plan and entitlement.plan.max_buckets is not None:
        quotas["maxBuckets"] = entitlement.plan.max_buckets or NO_NEW_DATA["maxBuckets"]
    return quotas


def _limit_range_spec(limits: Limits) -> Manifest:
    items: dict[str, Manifest] = {}
    for (item_type, bound), fields in LIMIT_RANGE_LAYOUT.items():
        for resource, field in fields.items():
            if limit := limits.get(LIMIT_RANGE + field):
                items.setdefault(item_type, {"type": item_type}).setdefault(bound, {})[resource] = str(limit)
    # The API server fills in a missing default request from the default limit. Doing the same here avoids drift.
    container = items["Container"]
    container["defaultRequest"] = container["default"] | container["defaultRequest"]
    return {"limits": list(items.values())}
