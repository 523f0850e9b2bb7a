"""The dynamic resources. kubedc_quota/lifecycle.py has their providers."""

from collections.abc import Callable, Sequence
from functools import cache
from typing import Any

import pulumi
from pulumi.dynamic import ResourceProvider
from pulumi.dynamic.dynamic import PROVIDER_KEY, serialize_provider

from kubedc_quota.lifecycle import LifecycleProvider, WorkloadsProvider
from kubedc_quota.run.change_set import ChangeSet
from kubedc_quota.run.resources import LIFECYCLE_NAME, LIFECYCLE_TYPE, WORKLOADS_TYPE, workloads_name
from kubedc_quota.run.work import Work

from .objects import LeanResource


class Workloads(LeanResource):
    """The changes to an organization that the Kubernetes provider cannot make, such as stopping its workloads.

    Without `work` the resource never differs from its state and has no dependencies, which makes targeted runs faster.
    """

    def __init__(self, name: str, work: Work | None, parent: pulumi.Resource, after: Sequence[pulumi.Resource]) -> None:
        inputs: dict[str, Any] = {PROVIDER_KEY: _serialized(WorkloadsProvider), "organization": name}
        if work:
            inputs["work"] = work
        opts = pulumi.ResourceOptions(parent=parent, depends_on=list(after) if work else None)
        super().__init__(WORKLOADS_TYPE, workloads_name(name), inputs, opts, reads_back=work is not None)


def honour_ignored_work() -> None:
    """Keeps a new `Workloads` from doing work that the program's own transforms put in `ignore_changes`.

    Pulumi does not apply `ignore_changes` to a create, and a `Workloads` is created with its first work. So a last
    transform removes that work. A transform slows down every resource, so it is added only if the program has its own.
    """
    if _may_have_transforms():
        pulumi.runtime.register_resource_transform(_without_ignored_work(pulumi.ResourceTransformResult))
    if getattr(pulumi.runtime.get_root_resource(), "_transformations", True):
        pulumi.runtime.register_stack_transformation(_without_ignored_work(pulumi.ResourceTransformationResult))


def _may_have_transforms() -> bool:
    """Only the SDK's private fields show this. If a later SDK lacks them, the answer is yes.

    `SETTINGS.callbacks` does not show it. That is a context variable, which the SDK sets in a task of its own.
    """
    try:
        from pulumi.runtime._callbacks import _CallbackServicer

        return any(servicer._transforms for servicer in _CallbackServicer._servicers)
    except (ImportError, AttributeError):
        return True


def _without_ignored_work(result: Callable[..., Any]) -> Callable[[Any], Any]:
    def transform(args: Any) -> Any:
        if args.type_ != WORKLOADS_TYPE or not {"work", "*"} & set(args.opts.ignore_changes or ()):
            return None
        return result({key: value for key, value in args.props.items() if key != "work"}, args.opts)

    return transform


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
    """Cached, because each call makes the SDK wrap a method of `pickle` again. The stack overflows after about 310."""
    return str(serialize_provider(provider()))
