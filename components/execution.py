"""Takes a change set through the engine: the catalogue first, then each organization, and then one verify."""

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
"""How many organizations are under way. Each is finished soon after it is begun, so what was read for it is fresh."""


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
        """`report` says whether the run is green. `only` has the names of the resources to register, where not all."""
        self._preview, self._only = pulumi.runtime.is_dry_run(), only
        # A saved plan takes any value for an input that was unknown, and no other for one that was known.
        self._at: object = pulumi.UNKNOWN if self._preview else datetime.now(UTC).isoformat()
        self._components: list[_Component] = []
        self._turns, self._is_green = asyncio.Semaphore(AT_ONCE), True
        self.result = asyncio.ensure_future(self._run(planning, report))
        pulumi.Output.all(self._fail_last())  # The SDK waits for every output.

    def add(
        self, component: pulumi.Resource, name: str, keys: Sequence[ObjectKey] | None = None, *, with_workloads: bool
    ) -> None:
        """Has these objects of `name` registered under it, or all that the change set has."""
        self._components.append(_Component(component, name, keys, with_workloads))

    def output(self, value: Callable[[Result], object]) -> pulumi.Output[object]:
        """Unknown in a preview."""

        async def later(_: None) -> object:
            result = await self.result
            return pulumi.UNKNOWN if self._preview else value(result)

        # `from_input` would make an output of every leaf.
        return pulumi.Output.from_input(None).apply(later)

    async def _run(self, planning: Awaitable[ChangeSet], report: Callable[[ChangeSet, Result], bool]) -> Result:
        change_set = await planning
        with collector.paused():
            if not self._preview:
                await asyncio.to_thread(record_missed, change_set)
            # `watch` follows the published catalogue, and would undo a quota that came from a newer one.
            shared = await self._register(change_set, [each for each in self._components if each.name == SHARED])
            registered = await self._register(change_set, [each for each in self._components if each.name != SHARED])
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
            self._is_green = report(change_set, result)
        return result

    async def _register(self, change_set: ChangeSet, components: Sequence[_Component]) -> list[Part]:
        async def in_turn(component: _Component) -> Part:
            async with self._turns:
                await component.resource.urn.future()
                registration = Registration(change_set, component.resource, component.name, self._at, self._only)
                return await registration.register(component.keys, with_workloads=component.with_workloads)

        return await asyncio.gather(*map(in_turn, components))

    async def _fail_last(self) -> None:
        """An exception ends the program at once. So it waits until the engine has the outputs and all else."""
        await self.result
        if self._is_green:
            return
        # The SDK has no public way to wait for its calls. Only a run that fails anyway depends on this name.
        from pulumi.runtime.settings import _get_rpc_manager

        while pending := [call for call in map(asyncio.ensure_future, _get_rpc_manager().rpcs) if not call.done()]:
            await asyncio.wait(pending)
        raise ProgramError("The run fails, for the reasons that were given.")
