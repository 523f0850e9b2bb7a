"""Takes a change set through the engine: the shared objects first, then the organizations, and then one `verify`."""

import asyncio
from collections.abc import Awaitable, Callable, Container, Sequence
from dataclasses import replace
from datetime import UTC, datetime
from functools import partial
from typing import NamedTuple

import pulumi

from kubedc_quota import collector
from kubedc_quota.program import ProgramError, as_program_error
from kubedc_quota.quota.kinds import ObjectKey
from kubedc_quota.reconcile.shared import SHARED
from kubedc_quota.run.change_set import ChangeSet
from kubedc_quota.run.history import record_missed
from kubedc_quota.run.result import Part, Result
from kubedc_quota.run.verify import verify

from .registration import Registration

AT_ONCE = 64
"""How many organizations are registered at a time. Each finishes soon after it begins, so its reads are still fresh."""


class _Component(NamedTuple):
    resource: pulumi.Resource
    name: str
    keys: Sequence[ObjectKey] | None
    with_workloads: bool


class Execution:
    def __init__(
        self,
        planning: Awaitable[ChangeSet],
        report: Callable[[ChangeSet, Result], bool],
        only: Container[str] | None = None,
    ) -> None:
        """`report` logs the result, and returns whether the run succeeded. `only` names the resources to register."""
        self._preview = pulumi.runtime.is_dry_run()
        self._only = only
        # The run's timestamp is unknown in a preview. A saved plan accepts any value for an input that was unknown,
        # but only the same value for an input that was known.
        self._at: object = pulumi.UNKNOWN if self._preview else datetime.now(UTC).isoformat()
        self._components: list[_Component] = []
        self._slots = asyncio.Semaphore(AT_ONCE)
        self._succeeded = True
        self.result = asyncio.ensure_future(self._run(planning, report))
        pulumi.Output.all(self._fail_last())  # The SDK waits for every output.

    def add(
        self, component: pulumi.Resource, name: str, keys: Sequence[ObjectKey] | None = None, *, with_workloads: bool
    ) -> None:
        """Registers the objects of the result `name` under `component`: those in `keys`, or else all of them."""
        self._components.append(_Component(component, name, keys, with_workloads))

    def output(self, value: Callable[[Result], object]) -> pulumi.Output[object]:
        """An output that is computed from the run's result. It is unknown in a preview."""

        async def later(_: None) -> object:
            result = await self.result
            return pulumi.UNKNOWN if self._preview else value(result)

        # Passing the value to `from_input` would be slow, because that makes an output of every leaf.
        return pulumi.Output.from_input(None).apply(later)

    async def _run(self, planning: Awaitable[ChangeSet], report: Callable[[ChangeSet, Result], bool]) -> Result:
        change_set = await planning
        with collector.paused():
            if not self._preview:
                await asyncio.to_thread(record_missed, change_set)
            # The catalogue is published first. `watch` follows it, and would undo a quota from a newer catalogue.
            shared_components = [component for component in self._components if component.name == SHARED]
            organizations = [component for component in self._components if component.name != SHARED]
            shared = await self._register(change_set, shared_components)
            registered = await self._register(change_set, organizations)
            by_name = {part.name: part for part in registered}
            if shared:
                written = {key: reply for part in shared for key, reply in part.written.items()}
                by_name[SHARED] = replace(shared[0], written=written)
            parts = [by_name.get(result.name) or Part(result) for result in change_set]
            result = Result(parts)
            if not self._preview:
                with as_program_error():
                    say = partial(pulumi.log.info, ephemeral=True)
                    result = await asyncio.to_thread(verify, change_set, parts, say)
            self._succeeded = report(change_set, result)
        return result

    async def _register(self, change_set: ChangeSet, components: Sequence[_Component]) -> list[Part]:
        async def in_turn(component: _Component) -> Part:
            async with self._slots:
                await component.resource.urn.future()
                registration = Registration(change_set, component.resource, component.name, self._at, self._only)
                return await registration.register(component.keys, with_workloads=component.with_workloads)

        return await asyncio.gather(*map(in_turn, components))

    async def _fail_last(self) -> None:
        """Fails the run once the engine has every resource and output, as an exception ends the program at once."""
        await self.result
        if self._succeeded:
            return
        # The SDK has no public way to wait for its calls. The import is here so that only a failing run depends on it.
        from pulumi.runtime.settings import _get_rpc_manager

        while pending := [call for call in map(asyncio.ensure_future, _get_rpc_manager().rpcs) if not call.done()]:
            await asyncio.wait(pending)
        raise ProgramError("The run fails, for the reasons that were given.")
