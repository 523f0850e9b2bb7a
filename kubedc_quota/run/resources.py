"""How manifests appear in Pulumi's state. The types and names here make up URNs, so they must never change."""

from typing import Any

from kubedc_quota.quota import kinds, names
from kubedc_quota.quota.admission import PROTECTION_KEYS
from kubedc_quota.quota.kinds import Manifest, ObjectKey, annotated, dig
from kubedc_quota.quota.settings import Settings
from kubedc_quota.reconcile.shared import SHARED

ORGANIZATION_TYPE = "kubedc-quota:index:OrganizationQuota"
CATALOGUE_TYPE = "kubedc-quota:index:PlanCatalogue"
ADMISSION_TYPE = "kubedc-quota:index:Admission"
LIFECYCLE_TYPE = "pulumi-python:dynamic/kubedc-quota:Lifecycle"
WORKLOADS_TYPE = "pulumi-python:dynamic/kubedc-quota:Workloads"
PROVIDER_TYPE = "pulumi:providers:kubernetes"

CATALOGUE_NAME = "catalogue"
ADMISSION_NAME = "admission"
LIFECYCLE_NAME = "lifecycle"
PROVIDER_NAME = "cluster"

STAMPS = (names.CHANGED_AT, names.CREATED_AT)
APPLY_OPTIONS = {
    # With a fixed field manager and force, a run after the state was lost does not conflict with earlier runs.
    "pulumi.com/patchFieldManager": names.FIELD_MANAGER,
    "pulumi.com/patchForce": "true",
}


def resource_type(key: ObjectKey) -> str:
    api_version = key.kind.api_version if key.kind.group else f"core/{key.kind.api_version}"
    return f"kubernetes:{api_version}:{key.kind.name}"


def resource_name(key: ObjectKey) -> str:
    """Depends only on the object's key, never on a plan or a state, because a new name would delete the old object."""
    if key.kind == kinds.S3_USER:
        return f"{key.name}-s3-user"
    return key.name if not key.namespace or key.name == names.CATALOGUE else f"{key.namespace}-{key.name}"


def component_of(name: str, key: ObjectKey | None) -> tuple[str, str]:
    """The type and name of the parent component of an organization's resources, or of the shared object `key`."""
    if name != SHARED:
        return ORGANIZATION_TYPE, name
    is_catalogue = key is not None and key.kind == kinds.CONFIG_MAP
    return (CATALOGUE_TYPE, CATALOGUE_NAME) if is_catalogue else (ADMISSION_TYPE, ADMISSION_NAME)


def workloads_name(organization: str) -> str:
    return f"{organization}-workloads"


def resource_inputs(manifest: Manifest, settings: Settings) -> Manifest:
    return manifest if settings.render_to else annotated(manifest, APPLY_OPTIONS)


def stamps_of(manifest: Manifest | None) -> list[object]:
    """The time of the last run that changed the object, and the time of the last run that created it."""
    return [dig(manifest, "metadata", "annotations", stamp) for stamp in STAMPS]


def is_retained(key: ObjectKey, settings: Settings) -> bool:
    """Whether the object stays in the cluster when Pulumi deletes its resource.

    `retain` exists because a tenant with no HRQ has no limit. An S3 user is always retained, because Rook deletes a
    tenant's keys along with it. So is the protection policy, because other stacks share it.
    """
    return not settings.render_to and (settings.retain or key.kind == kinds.S3_USER or key in PROTECTION_KEYS)


def with_integers(value: Any) -> Any:
    """Turns whole floats back into integers. The engine returns every number as a float."""
    if isinstance(value, dict):
        return {key: with_integers(item) for key, item in value.items()}
    if isinstance(value, list):
        return list(map(with_integers, value))
    return int(value) if isinstance(value, float) and value.is_integer() else value
