"""A stack's state, reduced to the parts that show whether Pulumi has anything to do."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple, Self

from kubedc_quota.quota import names
from kubedc_quota.quota.kinds import Manifest, ObjectKey
from kubedc_quota.reconcile.shared import SHARED
from kubedc_quota.run import resources
from kubedc_quota.sources.stack import Stack

_UNFINISHED = ("initErrors", "delete", "pendingReplacement", "taint")
_LIFECYCLE_INPUTS = {"__provider", "cluster_id", "cluster_pinned"}
_COMPONENTS = (resources.ORGANIZATION_TYPE, resources.CATALOGUE_TYPE, resources.ADMISSION_TYPE)


class RecordedResource(NamedTuple):
    organization: str
    inputs: Manifest | None = None
    """None for a resource that is not a Kubernetes object."""
    retained: bool = False
    sound: bool = True
    """False if Pulumi has left an operation on the resource unfinished."""
    waits: bool = False
    """Whether a `Workloads` depends on its organization's objects, as it does after a run that gave it work."""

    def has(self, wanted: Manifest) -> bool:
        """Whether the state has the wanted manifest.

        The timestamps that force a write are ignored, and so is a label or annotation that a transform has added.
        """
        metadata = dict((self.inputs or {}).get("metadata", {}))
        for field_ in {"labels", "annotations"} & metadata.keys():
            ours = {key for key in metadata[field_] if key.startswith(names.BILLING)} - set(resources.STAMPS)
            kept = ours | wanted["metadata"].get(field_, {}).keys()
            if found := {key: value for key, value in metadata.pop(field_).items() if key in kept}:
                metadata[field_] = found
        return self.sound and {**(self.inputs or {}), "metadata": metadata} == wanted


@dataclass(frozen=True)
class StackState:
    resources: dict[str, RecordedResource] = field(default_factory=dict)
    """Our components and their children, by URN."""
    provider: tuple[str, ...] = ("", "", "")
    """The Kubernetes provider's settings: the folder that it renders to, its context, and its cluster's id."""
    outputs: dict[str, Any] = field(default_factory=dict)
    has_lean_lifecycle: bool = False
    """False if `lifecycle` has the fleet's work among its inputs, and so may depend on quotas.

    Such a state needs a full run, because a partial run does not register `lifecycle`.
    """
    foreign: bool = False
    """Whether the stack has resources that this package did not register."""

    @classmethod
    def of(cls, deployment: dict[str, Any]) -> Self:
        found: dict[str, RecordedResource] = {}
        rest: dict[str, Any] = {}
        for resource in deployment.get("resources") or ():
            urn, kind, parent = resource["urn"], resource["type"], found.get(resource.get("parent", ""))
            if kind in _COMPONENTS:
                organization = urn.rpartition("::")[2] if kind == resources.ORGANIZATION_TYPE else SHARED
                found[urn] = RecordedResource(organization)
            elif parent and kind == resources.WORKLOADS_TYPE:
                found[urn] = parent._replace(waits=bool(resource.get("dependencies")))
            elif parent:
                retained, sound = resource.get("retainOnDelete", False), not any(map(resource.get, _UNFINISHED))
                found[urn] = RecordedResource(parent.organization, resource.get("inputs", {}), retained, sound)
            elif kind == "pulumi:pulumi:Stack":
                rest["outputs"] = resource.get("outputs", {})
            elif kind == resources.PROVIDER_TYPE and urn.endswith(f"::{resources.PROVIDER_NAME}"):
                settings = ("renderYamlToDirectory", "context", "clusterIdentifier")
                rest["provider"] = tuple(resource["inputs"].get(key, "") for key in settings)
            elif kind == resources.LIFECYCLE_TYPE:
                rest["has_lean_lifecycle"] = resource.get("inputs", {}).keys() <= _LIFECYCLE_INPUTS
            elif kind != "pulumi:providers:pulumi-python":
                rest["foreign"] = True
        return cls(found, **rest)


def urns_of(stack: Stack, organization: str, key: ObjectKey | None) -> tuple[str, str]:
    """The URNs of a component and of one child: the object with this key, or its `Workloads` if the key is None."""
    kind, name = resources.component_of(organization, key)
    child = f"{resources.WORKLOADS_TYPE}::{resources.workloads_name(name)}"
    child = f"{resources.resource_type(key)}::{resources.resource_name(key)}" if key else child
    prefix = f"urn:pulumi:{stack.short_name}::{stack.project}::{kind}"
    return f"{prefix}::{name}", f"{prefix}${child}"
