"""Registers a whole rollout: the lifecycle makes the changes, the provider records them, and then comes the check."""

import asyncio
import time
from collections.abc import Sequence

import pulumi
from pulumi import dynamic

from kubedc_quota.lifecycle import LifecycleProvider
from kubedc_quota.program import check_work
from kubedc_quota.rollout.model import Check, Rollout
from kubedc_quota.rollout.resources import ADMISSION_NAME, CATALOGUE_NAME, LIFECYCLE_NAME

from .options import object_options
from .organization import OrganizationQuota, OrganizationQuotaArgs
from .provider import kubernetes_provider
from .shared import Admission, PlanCatalogue, SharedObjectsArgs
from .shortcuts import take_shortcuts, without_stack_traces


class Lifecycle(dynamic.Resource, module="kubedc-quota", name="Lifecycle"):
    """Writes what differs in the cluster, stops and restores workloads, and lifts quotas."""

    failures: pulumi.Output[list[str] | None]
    finished: pulumi.Output[float | None]

    def __init__(self, inputs: dict[str, object]) -> None:
        self.has_work, self.began = bool(inputs.get("organizations")), time.time()
        outputs = {"failures": None, "finished": None}
        super().__init__(LifecycleProvider(), LIFECYCLE_NAME, {**inputs, "reports": True, **outputs})


def register(rollout: Rollout) -> None:
    """On a cluster, it also exports `status`."""
    take_shortcuts()
    destination, options = rollout.destination, object_options(rollout)
    with without_stack_traces():
        lifecycle = None if rollout.lifecycle is None else Lifecycle(rollout.lifecycle)
        provider = kubernetes_provider(
            destination, pulumi.ResourceOptions(depends_on=lifecycle and asyncio.ensure_future(_after(lifecycle)))
        )
        opts = pulumi.ResourceOptions(providers=[provider])
        if rollout.partial:
            _require_targets(provider)
        objects: list[pulumi.Resource] = []
        for component, name, manifests in (
            (PlanCatalogue, CATALOGUE_NAME, rollout.catalogue),
            (Admission, ADMISSION_NAME, rollout.admission),
        ):
            if manifests:
                objects += component(name, SharedObjectsArgs(manifests, destination, options), opts).resources
        for name, manifests in rollout.organizations.items():
            objects += OrganizationQuota(name, OrganizationQuotaArgs(manifests, destination, options), opts).resources
    if check := rollout.check:
        pulumi.export(
            "status",
            check.status if pulumi.runtime.is_dry_run() else asyncio.ensure_future(_status(check, lifecycle, objects)),
        )


async def _after(resource: pulumi.Resource) -> list[pulumi.Resource]:
    """Waits for it without depending on it: a run that targets a resource deletes its unregistered dependents."""
    await resource.urn.future()
    return []


async def _status(check: Check, lifecycle: Lifecycle | None, objects: Sequence[pulumi.Resource]) -> dict[str, str]:
    failures, whole = [], True
    if lifecycle and lifecycle.has_work:
        # If `--target` has left it out, its outputs are those of an earlier run.
        whole = (await lifecycle.finished.future() or 0) >= lifecycle.began
        failures = (await lifecycle.failures.future() or []) if whole else []
    for each in objects:
        await each.urn.future()
    return await asyncio.to_thread(check_work, check, failures, whole=whole)


def _require_targets(provider: pulumi.ProviderResource) -> None:
    """Without `--target`, a partial program would make Pulumi delete all that it leaves out.

    A program cannot see the engine's flags, so it registers a List, which the provider rejects. A targeted run skips
    it unchecked; any other fails here, before Pulumi comes to its deletes.
    """
    opts = pulumi.ResourceOptions(provider=provider)
    pulumi.CustomResource("kubernetes:core/v1:ConfigMapList", "a-partial-run-needs-its-targets", {}, opts)
