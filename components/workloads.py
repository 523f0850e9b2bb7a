"""The dynamic resources. kubedc_quota/lifecycle.py has their providers."""

from collections.abc import Sequence
from functools import cache

import pulumi
from pulumi.dynamic import ResourceProvider
from pulumi.dynamic.dynamic import PROVIDER_KEY, serialize_provider

from kubedc_quota.lifecycle import LifecycleProvider, WorkloadsProvider
from kubedc_quota.run.change_set import ChangeSet
from kubedc_quota.run.resources import LIFECYCLE_NAME, LIFECYCLE_TYPE, WORKLOADS_TYPE, workloads_name
from kubedc_quota.run.work import Work

from .objects import LeanResource


class Workloads(LeanResource):
    """All that happens to an organization beside its objects.

    With no `work` it never differs from its state, and depends on nothing, which spares a run with targets much time.
    """

    def __init__(self, name: str, work: Work | None, parent: pulumi.Resource, after: Sequence[pulumi.Resource]) -> None:
        inputs = {
            PROVIDER_KEY: _serialized(WorkloadsProvider),
            "organization": name,
            **({"work": work} if work else {}),
        }
        opts = pulumi.ResourceOptions(parent=parent, depends_on=list(after) if work else None)
        super().__init__(WORKLOADS_TYPE, workloads_name(name), inputs, opts, reads_back=work is not None)


class Lifecycle(LeanResource):
    """Remembers the stack's cluster, so that a run against another one ends before the provider starts."""

    def __init__(self, change_set: ChangeSet) -> None:
        inputs = {
            PROVIDER_KEY: _serialized(LifecycleProvider),
            "cluster_id": change_set.cluster.uid,
            "cluster_pinned": bool(change_set.fleet.settings.cluster_id),
        }
        super().__init__(LIFECYCLE_TYPE, LIFECYCLE_NAME, inputs, pulumi.ResourceOptions(), reads_back=False)


@cache
def _serialized(provider: type[ResourceProvider]) -> str:
    """Once: each time, the SDK wraps a method of `pickle` again, and the stack overflows at about 310."""
    return str(serialize_provider(provider()))
