"""Registers a whole rollout."""

import pulumi
from pulumi import dynamic

from kubedc_quota.lifecycle import LifecycleProvider
from kubedc_quota.rollout.model import Rollout
from kubedc_quota.rollout.resources import ADMISSION_NAME, CATALOGUE_NAME, LIFECYCLE_NAME

from .organization import OrganizationQuota, OrganizationQuotaArgs
from .provider import kubernetes_provider
from .shared import Admission, PlanCatalogue, SharedObjectsArgs
from .shortcuts import take_shortcuts, without_stack_traces


class Lifecycle(dynamic.Resource, module="kubedc-quota", name="Lifecycle"):
    """Stops and restores workloads, and lifts the quotas of organizations with no subscription."""


def register(rollout: Rollout) -> None:
    take_shortcuts()
    with without_stack_traces():
        provider = kubernetes_provider(rollout.destination)
        opts = pulumi.ResourceOptions(providers=[provider])
        if rollout.partial:
            _require_targets(provider)
        if rollout.catalogue:
            PlanCatalogue(CATALOGUE_NAME, SharedObjectsArgs(rollout.catalogue, rollout.destination), opts)
        if rollout.admission:
            Admission(ADMISSION_NAME, SharedObjectsArgs(rollout.admission, rollout.destination), opts)
        quotas = {
            name: OrganizationQuota(name, OrganizationQuotaArgs(manifests, rollout.destination), opts)
            for name, manifests in rollout.organizations.items()
        }
        if rollout.lifecycle is not None:
            after = pulumi.ResourceOptions(depends_on=[quotas[name] for name in rollout.awaited if name in quotas])
            Lifecycle(LifecycleProvider(), LIFECYCLE_NAME, dict(rollout.lifecycle), after)


def _require_targets(provider: pulumi.ProviderResource) -> None:
    """Without `--target`, a partial program would make Pulumi delete all that it leaves out.

    A program cannot see the engine's flags, so it registers a List, which the provider rejects. A targeted run skips
    it unchecked; any other fails here, before Pulumi comes to its deletes.
    """
    opts = pulumi.ResourceOptions(provider=provider)
    pulumi.CustomResource("kubernetes:core/v1:ConfigMapList", "a-partial-run-needs-its-targets", {}, opts)
