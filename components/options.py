"""The options that only some objects need, because of what the cluster holds."""

import asyncio
from collections.abc import Callable
from functools import cache
from typing import TYPE_CHECKING

import pulumi

from kubedc_quota.quota.kinds import ObjectKey
from kubedc_quota.rollout.model import Rollout
from kubedc_quota.rollout.resources import resource_name

from .objects import ObjectOptions

if TYPE_CHECKING:
    from kubedc_quota.cluster.client import Cluster

_EVERYTHING = ["metadata", "spec", "data", "webhooks"]


def object_options(rollout: Rollout) -> ObjectOptions:
    frozen, sheltered = set(rollout.frozen), set(rollout.sheltered)

    @cache
    def hooks() -> pulumi.ResourceHookBinding:
        from kubedc_quota.cluster.client import Cluster
        from kubedc_quota.rollout.sheltering import end_shelter, shelter

        cluster = Cluster.connect(rollout.destination.context, rollout.destination.cluster_id)
        return pulumi.ResourceHookBinding(
            before_update=[_hook("shelter-fields", cluster, shelter)],
            after_update=[_hook("end-shelter", cluster, end_shelter)],
        )

    def options(key: ObjectKey) -> tuple[list[str] | None, pulumi.ResourceHookBinding | None]:
        name = resource_name(key)
        return _EVERYTHING if name in frozen else None, hooks() if name in sheltered else None

    return options


def _hook(name: str, cluster: "Cluster", step: Callable[["Cluster", ObjectKey], None]) -> pulumi.ResourceHook:
    async def run(args: pulumi.ResourceHookArgs) -> None:
        await asyncio.to_thread(step, cluster, ObjectKey.of(dict(args.new_inputs or {})))

    return pulumi.ResourceHook(f"kubedc-quota-{name}", run)
