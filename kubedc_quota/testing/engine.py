"""Pulumi's mocks, with a state and the two providers. Like the engine, they act only on what differs from the state.

The mocks support `ignore_changes`, `replace_on_changes`, hooks and `--exclude`. They run no transform or policy.
"""

import asyncio
import re
from collections.abc import Container, Iterable
from typing import Any

import pulumi
from google.protobuf.json_format import MessageToDict
from pulumi.runtime import mocks
from pulumi.runtime.proto import resource_pb2

from kubedc_quota.cluster.client import ClusterError
from kubedc_quota.lifecycle import WorkloadsProvider
from kubedc_quota.quota.kinds import Manifest, ObjectKey, dig
from kubedc_quota.run.resources import WORKLOADS_TYPE, with_integers
from kubedc_quota.testing.cluster import merged, nested
from kubedc_quota.testing.hnc import TenantCluster

State = dict[str, tuple[Manifest, Manifest]]
"""The inputs and outputs of each resource, by URN."""


class Engine(mocks.MockMonitor):
    """Stands in for Pulumi's engine during one run."""

    def __init__(self, cluster: TenantCluster, state: State, excluded: Container[str], preview: bool) -> None:
        super().__init__(_NoMocks())
        self._cluster, self._before, self._excluded, self._preview = cluster, state, excluded, preview
        self._workloads = WorkloadsProvider()
        self.state: State = {}
        self.steps: dict[str, str] = {}
        self._hooks: dict[str, Any] = {}

    def register_resource_hook(self, hook: pulumi.ResourceHook) -> None:
        """Stands in for the SDK's callback server."""
        self._hooks[hook.name] = hook.callback

    def register_stack_transform(self, _transform: object) -> None:
        """It is accepted, and never run."""

    def RegisterResource(self, request: Any) -> Any:  # noqa: N802
        urn = self.make_urn(request.parent, request.type, request.name)
        inputs = with_integers(MessageToDict(request.object))
        outputs: Manifest | None = inputs
        if request.type == WORKLOADS_TYPE or request.type.startswith("kubernetes:"):
            outputs = self._register(urn, request, inputs)
        response = resource_pb2.RegisterResourceResponse(urn=urn, id="" if outputs is None else request.name)
        response.object.update(outputs or {})
        return response

    def _register(self, urn: str, request: Any, inputs: Manifest) -> Manifest | None:
        old_inputs, outputs = old = self._before.get(urn, ({}, {}))
        if request.parent.rpartition("::")[2] in self._excluded:
            self.state |= {urn: old} if old_inputs else {}
            return outputs if old_inputs else None
        for path in map(_steps_of, request.ignoreChanges if old_inputs else ()):
            inputs = merged(merged(inputs, nested(path, None)), nested(path, dig(old_inputs, *path)))
        if not old_inputs or self._differs(request.type, old, inputs):
            replacing_paths = map(_steps_of, request.replaceOnChanges)
            replaces = any(dig(inputs, *path) != dig(old_inputs, *path) for path in replacing_paths)
            if not old_inputs:
                step = "create"
            elif replaces:
                step = "replace"
            else:
                step = "update"
            self.steps[request.name] = step
            outputs = inputs if self._preview else self._write(step, request, inputs, outputs)
        self.state[urn] = inputs, outputs
        return outputs

    def _differs(self, resource_type: str, old: tuple[Manifest, Manifest], inputs: Manifest) -> bool:
        old_inputs, old_outputs = old
        if resource_type == WORKLOADS_TYPE:
            return bool(self._workloads.diff("", old_outputs, inputs).changes)
        return inputs != old_inputs

    def _write(self, step: str, request: Any, inputs: Manifest, outputs: Manifest) -> Manifest:
        event = "update" if step == "update" else "create"
        self._run_hooks(getattr(request.hooks, f"before_{event}"))
        if request.type == WORKLOADS_TYPE:
            outputs = self._workloads.update("", outputs, inputs).outs or {}
        else:
            outputs = self._apply(inputs, is_update=step == "update")
        self._cluster.settle()
        self._run_hooks(getattr(request.hooks, f"after_{event}"))
        return outputs

    def _apply(self, inputs: Manifest, *, is_update: bool) -> Manifest:
        key = ObjectKey.of(inputs)
        if is_update and key not in self._cluster.objects:
            raise ClusterError(f"The provider cannot update {key}, which is gone.")
        self._cluster.take_over(key, "kubectl")
        return self._cluster.apply(key, inputs)

    def _run_hooks(self, names: Iterable[str]) -> None:
        for name in names:
            asyncio.run(self._hooks[name](None))


class _NoMocks(pulumi.runtime.Mocks):
    def new_resource(self, args: pulumi.runtime.MockResourceArgs) -> tuple[str, Any]:
        return args.name, args.inputs

    def call(self, args: pulumi.runtime.MockCallArgs) -> tuple[Any, list[tuple[str, str]]]:
        return {}, []


def _steps_of(path: str) -> tuple[str, ...]:
    return tuple(quoted or plain for quoted, plain in re.findall(r'\["([^"]+)"\]|([^.\[]+)', path))
