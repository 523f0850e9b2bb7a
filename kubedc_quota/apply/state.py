"""A stack's state, reduced to what tells whether Pulumi has work."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple, Self

from kubedc_quota.quota import names
from kubedc_quota.quota.kinds import Manifest, ObjectKey
from kubedc_quota.reconcile.shared import SHARED
from kubedc_quota.run import resources
from kubedc_quota.sources.stack import Stack

_UNFINISHED = ("initErrors", "delete", "pendingReplacement", "taint")
_COMPONENTS = (resources.ORGANIZATION_TYPE, resources.CATALOGUE_TYPE, resources.ADMISSION_TYPE)


class Recorded(NamedTuple):
    organization: str
    inputs: Manifest | None = None
    """None for what is no Kubernetes object."""
    retained: bool = False
    sound: bool = True
    waits: bool = False
    """Of `Workloads`: whether it depends on its objects, as it does after a run that gave it work."""

    def has(self, wanted: Manifest) -> bool:
        """The times that force a write do not count, nor a label or annotation that a transform has added."""
        metadata = dict((self.inputs or {}).get("metadata", {}))
        for field_ in {"labels", "annotations"} & metadata.keys():
            ours = {key for key in metadata[field_] if key.startswith(names.BILLING)} - set(resources.STAMPS)
            kept = ours | wanted["metadata"].get(field_, {}).keys()
            if found := {key: value for key, value in metadata.pop(field_).items() if key in kept}:
                metadata[field_] = found
        return self.sound and {**(self.inputs or {}), "metadata": metadata} == wanted


@dataclass(frozen=True)
class StackState:
    resources: dict[str, Recorded] = field(default_factory=dict)
    """Our components and their children, by URN."""
    provider: tuple[str, ...] = ("", "", "")
    """Its folder to render to, context and cluster."""
    outputs: dict[str, Any] = field(default_factory=dict)
    has_workloads: bool = False
    """An older state has none, and takes a full run to get them."""
    foreign: bool = False
    """Whether the stack has resources that this package did not register."""

    @classmethod
    def of(cls, deployment: dict[str, Any]) -> Self:
        found: dict[str, Recorded] = {}
        rest: dict[str, Any] = {}
        for each in deployment.get("resources") or ():
            urn, kind, parent = each["urn"], each["type"], found.get(each.get("parent", ""))
            if kind in _COMPONENTS:
                found[urn] = Recorded(urn.rpartition("::")[2] if kind == resources.ORGANIZATION_TYPE else SHARED)
            elif parent and kind == resources.WORKLOADS_TYPE:
                found[urn], rest["has_workloads"] = parent._replace(waits=bool(each.get("dependencies"))), True
            elif parent:
                retained, sound = each.get("retainOnDelete", False), not any(map(each.get, _UNFINISHED))
                found[urn] = Recorded(parent.organization, each.get("inputs", {}), retained, sound)
            elif kind == "pulumi:pulumi:Stack":
                rest["outputs"] = each.get("outputs", {})
            elif kind == resources.PROVIDER_TYPE and urn.endswith(f"::{resources.PROVIDER_NAME}"):
                settings = ("renderYamlToDirectory", "context", "clusterIdentifier")
                rest["provider"] = tuple(each["inputs"].get(key, "") for key in settings)
            elif kind not in (resources.LIFECYCLE_TYPE, "pulumi:providers:pulumi-python"):
                rest["foreign"] = True
        return cls(found, **rest)


def urns_of(stack: Stack, organization: str, key: ObjectKey | None) -> tuple[str, str]:
    """Of a component, and of its object with this key or else its `Workloads`."""
    kind, name = resources.component_of(organization, key)
    child = f"{resources.WORKLOADS_TYPE}::{resources.workloads_name(name)}"
    child = f"{resources.resource_type(key)}::{resources.resource_name(key)}" if key else child
    prefix = f"urn:pulumi:{stack.short_name}::{stack.project}::{kind}"
    return f"{prefix}::{name}", f"{prefix}${child}"
