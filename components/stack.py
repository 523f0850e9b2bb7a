"""Registers a whole change set, with one component for each organization."""

import asyncio
from collections.abc import Container, Iterator, Sequence
from functools import cache
from pathlib import Path

import pulumi

from kubedc_quota.apply.request import take_request
from kubedc_quota.program import as_program_error, report_fleet
from kubedc_quota.quota.kinds import ObjectKey
from kubedc_quota.reconcile.result import Action
from kubedc_quota.reconcile.shared import SHARED
from kubedc_quota.run.change_set import ChangeSet
from kubedc_quota.run.rendering import stale_files, write_files
from kubedc_quota.run.resources import component_of, resource_name, workloads_name
from kubedc_quota.run.result import Result, as_planned, outputs_of
from kubedc_quota.run.with_workloads import needing_workloads, note_with_workloads

from .execution import Execution
from .objects import KubernetesObject, plain_objects
from .organization import quota_outputs
from .provider import kubernetes_provider
from .shortcuts import shortcuts
from .workloads import Lifecycle, honour_ignored_work


def register(rollout: ChangeSet) -> None:
    """On a cluster, this also exports `status`, and sets `rollout.outputs` to what the run leaves in force."""
    request = take_request(pulumi.get_stack())
    only = set(request["resources"]) if request and request["resources"] is not None else None
    with shortcuts():
        if rollout.connection is None:
            _render(rollout, only)
            return
        targeted = request["workloads"] if request else None
        with_workloads = needing_workloads(rollout) if targeted is None else set(targeted)
        if with_workloads:
            honour_ignored_work()
        if not pulumi.runtime.is_dry_run():
            note_with_workloads(rollout, with_workloads)
        execution = Execution(asyncio.sleep(0, rollout), report_fleet, only)
        after = asyncio.ensure_future(_after(Lifecycle(rollout))) if only is None else None
        provider = kubernetes_provider(rollout, pulumi.ResourceOptions(depends_on=after))
        for component, name, keys in _components(rollout, provider, only):
            execution.add(component, name, keys, with_workloads=name in with_workloads)

    unplanned = request["status"] if request else {}
    pulumi.export("status", execution.output(lambda result: dict(sorted((unplanned | result.status).items()))))
    in_force = cache(lambda: outputs_of(rollout.fleet, execution.result.result().parts))
    rollout.outputs["organizations"] = execution.output(lambda _: in_force()["organizations"])
    rollout.outputs["summary"] = execution.output(lambda _: in_force()["summary"])


def _components(
    change_set: ChangeSet, provider: pulumi.ProviderResource, only: Container[str] | None
) -> Iterator[tuple[pulumi.Resource, str, list[ObjectKey] | None]]:
    """Yields each component with the name of its result.

    The shared objects are split over two components, so each of those also comes with the keys of its objects.
    """
    opts = pulumi.ResourceOptions(providers=[provider])
    shared: dict[tuple[str, str], list[ObjectKey]] = {}
    for key in change_set.results[SHARED].objects if SHARED in change_set.results else ():
        if only is None or resource_name(key) in only:
            shared.setdefault(component_of(SHARED, key), []).append(key)
    for (type_, name), keys in shared.items():
        component = pulumi.ComponentResource(type_, name, None, opts)
        component.register_outputs({"objects": list(map(str, keys))})
        yield component, SHARED, keys

    # Organizations with workloads to restore come first, because those customers have paid and are waiting.
    for result in sorted(change_set.organizations, key=lambda result: not result.doing(Action.RESTORE)):
        children = list(map(resource_name, result.objects))
        if change_set.connection:
            children.append(workloads_name(result.name))
        if any(only is None or child in only for child in children):
            component = pulumi.ComponentResource(*component_of(result.name, None), None, opts)
            component.register_outputs(quota_outputs(result.objects.values()))
            yield component, result.name, None


async def _after(resource: pulumi.Resource) -> list[pulumi.Resource]:
    """Waits for a resource without depending on it, as a run that targets it deletes its unregistered dependents."""
    await resource.urn.future()
    return []


def _render(change_set: ChangeSet, only: Container[str] | None) -> None:
    objects: list[KubernetesObject] = []
    for component, name, keys in _components(change_set, kubernetes_provider(change_set), only):
        wanted = change_set.results[name].objects
        manifests = [wanted[key] for key in keys or wanted if only is None or resource_name(key) in only]
        objects += plain_objects(component, manifests, change_set.fleet.settings)
    pulumi.Output.all(_keep_folder_whole(change_set, objects))  # The SDK waits for every output.


async def _keep_folder_whole(change_set: ChangeSet, objects: Sequence[KubernetesObject]) -> None:
    """Writes each missing or wrong file from the resource's outputs. The provider writes only changed resources."""
    if not pulumi.runtime.is_dry_run():
        manifests = [await resource.reply() for resource in objects]
        with as_program_error():
            write_files(stale_files(Path(change_set.fleet.settings.render_to), filter(None, manifests)))
    report_fleet(change_set, Result(as_planned(change_set)))
