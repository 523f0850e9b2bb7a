"""Registers a whole rollout: one component for each organization, and then one verify for all of them."""

import asyncio
from collections.abc import Sequence
from functools import cache
from pathlib import Path
from typing import Any

import pulumi

from kubedc_quota.library import as_program_error
from kubedc_quota.program import report
from kubedc_quota.reconcile.result import Action
from kubedc_quota.run.applied import as_planned, outputs_of
from kubedc_quota.run.model import Rollout, StackOutputs
from kubedc_quota.run.plan import Plan
from kubedc_quota.run.rendering import stale_files, write_files
from kubedc_quota.run.resources import ADMISSION_NAME, CATALOGUE_NAME
from kubedc_quota.run.verify import Outcome

from .execution import Execution
from .objects import KubernetesObject
from .organization import OrganizationQuota, OrganizationQuotaArgs
from .provider import kubernetes_provider
from .shared import Admission, PlanCatalogue, SharedObjectsArgs
from .shortcuts import take_shortcuts
from .workloads import Lifecycle


def register(rollout: Rollout) -> None:
    """On a cluster it also exports `status`, and has `rollout.outputs` export what the run leaves in force."""
    take_shortcuts()
    plan, destination = rollout.plan, rollout.destination
    execution = Execution(lambda: asyncio.sleep(0, plan)) if plan and destination.on_cluster else None
    after = None if rollout.lifecycle is None else asyncio.ensure_future(_after(Lifecycle(rollout.lifecycle)))
    provider = kubernetes_provider(destination, pulumi.ResourceOptions(depends_on=after))
    opts, objects = pulumi.ResourceOptions(providers=[provider]), list[pulumi.Resource]()

    for component, name, manifests in (
        (PlanCatalogue, CATALOGUE_NAME, rollout.catalogue),
        (Admission, ADMISSION_NAME, rollout.admission),
    ):
        if manifests:
            objects += component(name, SharedObjectsArgs(manifests, destination, None, execution), opts).resources
    results = plan.results if plan and execution else {}
    # Whoever has paid is waiting.
    first = [name for name, result in results.items() if result.doing(Action.RESTORE) and name in rollout.organizations]
    for name in dict.fromkeys([*first, *rollout.organizations, *rollout.unlimited]):
        args = OrganizationQuotaArgs(rollout.organizations.get(name, []), destination, None, execution)
        objects += OrganizationQuota(name, args, opts, enforce=name in results).resources

    verified: dict[str, Any] = {}
    if plan and execution:
        pulumi.export("status", execution.output(lambda outcome: outcome.status))
        in_force = cache(lambda: outputs_of(plan.fleet, execution.outcome.result().applied))
        verified["organizations"] = execution.output(lambda _: in_force()["organizations"])
        verified["summary"] = execution.output(lambda _: in_force()["summary"])
    elif plan:
        pulumi.Output.all(_keep_folder_whole(plan, objects))  # The SDK waits for every output.
    if isinstance(rollout.outputs, StackOutputs):
        rollout.outputs.verified = verified


async def _after(resource: pulumi.Resource) -> list[pulumi.Resource]:
    """Waits for it without depending on it: a run that targets a resource deletes its unregistered dependents."""
    await resource.urn.future()
    return []


async def _keep_folder_whole(plan: Plan, objects: Sequence[pulumi.Resource]) -> None:
    """The provider writes a file only when its resource changes. So any other gets what the engine has of it."""
    if not pulumi.runtime.is_dry_run():
        manifests = [await each.reply() for each in objects if isinstance(each, KubernetesObject)]
        with as_program_error():
            write_files(stale_files(Path(plan.destination.render_to), filter(None, manifests)))
    report(plan, Outcome(as_planned(plan)))
