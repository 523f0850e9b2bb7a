"""How manifests appear in Pulumi's state. Types and names make up URNs, so none may ever change."""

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
    # With a fixed manager, and force, a run after lost state does not conflict with the one before it.
    "pulumi.com/patchFieldManager": names.FIELD_MANAGER,
    "pulumi.com/patchForce": "true",
}


def resource_type(key: ObjectKey) -> str:
    api_version = key.kind.api_version if key.kind.group else f"core/{key.kind.api_version}"
    return f"kubernetes:{api_version}:{key.kind.name}"


def resource_name(key: ObjectKey) -> str:
    """Made of the object's own place only, never of a plan or a state: a new name would delete the old object."""
    if key.kind == kinds.S3_USER:
        return f"{key.name}-s3-user"
    return key.name if not key.namespace or key.name == names.CATALOGUE else f"{key.namespace}-{key.name}"


def component_of(name: str, key: ObjectKey | None) -> tuple[str, str]:
    """The type and name of the component that an organization's resources, or a shared object, are under."""
    if name != SHARED:
        return ORGANIZATION_TYPE, name
    is_catalogue = key is not None and key.kind == kinds.CONFIG_MAP
    return (CATALOGUE_TYPE, CATALOGUE_NAME) if is_catalogue else (ADMISSION_TYPE, ADMISSION_NAME)


def workloads_name(organization: str) -> str:
    return f"{organization}-workloads"


def resource_inputs(manifest: Manifest, settings: Settings) -> Manifest:
    return manifest if settings.render_to else annotated(manifest, APPLY_OPTIONS)


def stamps_of(manifest: Manifest | None) -> list[object]:
    """The times of the last runs whose provider changed it, and created it."""
    return [dig(manifest, "metadata", "annotations", each) for each in STAMPS]


def is_retained(key: ObjectKey, settings: Settings) -> bool:
    """No HRQ means no limit, Rook deletes a tenant's keys along with its user, and other stacks share the policy."""
    return not settings.render_to and (settings.retain or key.kind == kinds.S3_USER or key in PROTECTION_KEYS)


def with_integers(value: Any) -> Any:
    """What comes back from the engine has only floats."""
    if isinstance(value, dict):
        return {key: with_integers(each) for key, each in value.items()}
    if isinstance(value, list):
        return list(map(with_integers, value))
    return int(value) if isinstance(value, float) and value.is_integer() else value
