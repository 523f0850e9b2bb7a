"""A stack's state as recorded, or as a rollout would leave it, reduced to what tells whether Pulumi has work."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple, Self

from kubedc_quota.quota.kinds import Manifest, ObjectKey
from kubedc_quota.rollout import resources
from kubedc_quota.rollout.model import Destination, Rollout
from kubedc_quota.sources.stack import Stack

_UNFINISHED = ("initErrors", "delete", "pendingReplacement", "taint")


class Component(NamedTuple):
    type: str
    name: str


class Resource(NamedTuple):
    component: Component
    inputs: Manifest | None
    """None for the component itself."""
    retained: bool = False
    sound: bool = True


@dataclass(frozen=True)
class StackState:
    resources: dict[str, Resource] = field(default_factory=dict)
    """Our components and their children, by URN."""
    provider: tuple[str, str, str] | None = None
    """Its folder to render to, context and cluster."""
    outputs: dict[str, Any] = field(default_factory=dict)
    lifecycle_waits: bool | None = None
    """Whether the dynamic resource depends on a quota, as in release 0.1. None where there is no such resource."""
    foreign: bool = False
    """Whether the stack holds resources that this package did not register."""

    @classmethod
    def of(cls, deployment: dict[str, Any]) -> Self:
        found: dict[str, Resource] = {}
        rest: dict[str, Any] = {}
        for each in deployment.get("resources") or ():
            urn, kind = each["urn"], each["type"]
            if kind in (resources.ORGANIZATION_TYPE, resources.CATALOGUE_TYPE, resources.ADMISSION_TYPE):
                found[urn] = Resource(Component(kind, urn.rpartition("::")[2]), None)
            elif parent := found.get(each.get("parent", "")):
                sound = not any(map(each.get, _UNFINISHED))
                found[urn] = Resource(
                    parent.component, each.get("inputs", {}), each.get("retainOnDelete", False), sound
                )
            elif kind == "pulumi:pulumi:Stack":
                # The status is of the run that wrote it, and is no reason for another.
                rest["outputs"] = {key: value for key, value in each.get("outputs", {}).items() if key != "status"}
            elif kind == resources.PROVIDER_TYPE and urn.endswith(f"::{resources.PROVIDER_NAME}"):
                settings = ("renderYamlToDirectory", "context", "clusterIdentifier")
                rest["provider"] = tuple(each["inputs"].get(key, "") for key in settings)
            elif kind == resources.LIFECYCLE_TYPE:
                rest["lifecycle_waits"] = bool(each.get("dependencies"))
            elif kind != "pulumi:providers:pulumi-python":
                rest["foreign"] = True
        return cls(found, **rest)

    @classmethod
    def after(cls, rollout: Rollout, stack: Stack) -> Self:
        destination = rollout.destination
        found: dict[str, Resource] = {}
        for component, manifests in components_of(rollout).items():
            found[urn_of(stack, component.type, component.name)] = Resource(component, None)
            for manifest in manifests:
                key = ObjectKey.of(manifest)
                inputs = resources.resource_inputs(manifest, destination)
                found[child_urn(stack, component, key)] = Resource(
                    component, inputs, resources.is_retained(key, destination)
                )
        waits = None if rollout.lifecycle is None else False
        return cls(found, provider_of(destination), rollout.outputs, waits)


def provider_of(destination: Destination) -> tuple[str, str, str]:
    return destination.render_to, destination.context, destination.cluster_id


def components_of(rollout: Rollout) -> dict[Component, list[Manifest]]:
    groups = {
        Component(resources.CATALOGUE_TYPE, resources.CATALOGUE_NAME): rollout.catalogue,
        Component(resources.ADMISSION_TYPE, resources.ADMISSION_NAME): rollout.admission,
        **{Component(resources.ORGANIZATION_TYPE, name): each for name, each in rollout.organizations.items()},
    }
    return {component: manifests for component, manifests in groups.items() if manifests}


def urn_of(stack: Stack, qualified_type: str, name: str) -> str:
    return f"urn:pulumi:{stack.short_name}::{stack.project}::{qualified_type}::{name}"


def child_urn(stack: Stack, component: Component, key: ObjectKey) -> str:
    return urn_of(stack, f"{component.type}${resources.resource_type(key)}", resources.resource_name(key))
