"""Takes a plan through the engine: registers what it has for each component, notes what became of it, and verifies."""

import asyncio
from collections.abc import Awaitable, Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from datetime import UTC, datetime
from functools import partial
from typing import Any

import pulumi

from kubedc_quota.errors import QuotaError
from kubedc_quota.library import as_program_error
from kubedc_quota.program import report
from kubedc_quota.quota import kinds, names
from kubedc_quota.quota.kinds import Manifest, ObjectKey, dig
from kubedc_quota.reconcile.organization import leave_alone
from kubedc_quota.reconcile.result import Reconciliation
from kubedc_quota.run import field_managers
from kubedc_quota.run.applied import Applied
from kubedc_quota.run.history import record_missed
from kubedc_quota.run.plan import Plan, to_write
from kubedc_quota.run.rereading import overtaken
from kubedc_quota.run.resources import STAMPS, annotated, resource_name, stamps_of
from kubedc_quota.run.run import SHARED
from kubedc_quota.run.verify import Outcome, verify
from kubedc_quota.run.work import work_of
from kubedc_quota.run.writes import unmade

from .objects import KubernetesObject, prerequisites
from .workloads import Workloads

AT_ONCE = 64
"""How many organizations are under way. Each is finished soon after it is begun, so what was read for it is fresh."""

_CHANGED_AT, _CREATED_AT = (f'metadata.annotations["{each}"]' for each in STAMPS)
_WHOLE_OBJECT = ["metadata", "spec", "data", "webhooks"]
_HOOK_THREADS = ThreadPoolExecutor(8)
"""The SDK's own threads may all be in registrations that wait for a hook."""


class Execution:
    def __init__(self, make_plan: Callable[[], Awaitable[Plan]], *, summary: bool = True) -> None:
        self._preview, self._summary = pulumi.runtime.is_dry_run(), summary
        # A saved plan takes any value for an input that was unknown, and no other for one that was known.
        self._at: object = pulumi.UNKNOWN if self._preview else datetime.now(UTC).isoformat()
        self._plan = asyncio.ensure_future(self._prepare(make_plan))
        self._applied: dict[str, Applied] = {}
        self._parts: list[asyncio.Future[None]] = []
        self._turns, self._warnings = asyncio.Semaphore(AT_ONCE), list[str]()
        self.outcome = asyncio.ensure_future(self._verify())

    def add(
        self, parent: pulumi.Resource, name: str, manifests: Sequence[Manifest] | None, children: list[pulumi.Resource]
    ) -> None:
        """Registers these objects of `name`, or all that the plan has, and lists them in `children`."""
        self._parts.append(asyncio.ensure_future(self._register(parent, name, manifests, children)))

    def output(self, value: Callable[[Outcome], object]) -> pulumi.Output[object]:
        """Unknown in a preview."""

        async def later(_: None) -> object:
            outcome = await self.outcome
            return pulumi.UNKNOWN if self._preview else value(outcome)

        # `from_input` would make an output of every leaf.
        return pulumi.Output.from_input(None).apply(later)

    async def _prepare(self, make_plan: Callable[[], Awaitable[Plan]]) -> Plan:
        plan = await make_plan()
        if plan.historian and not self._preview:
            await asyncio.to_thread(record_missed, plan.historian, plan.cluster, plan.fleet, plan.results.values())
        return plan

    async def _register(
        self, parent: pulumi.Resource, name: str, manifests: Sequence[Manifest] | None, children: list[pulumi.Resource]
    ) -> None:
        plan = await self._plan
        async with self._turns:
            await parent.urn.future()
            result = plan.results[name]
            if plan.is_lapsed_by_annotation(name) and not self._preview:
                result = await asyncio.to_thread(self._unless_paid, plan, result)
            if manifests is None or result is not plan.results[name]:
                manifests = list(result.objects.values())
            applied, due = self._applied.setdefault(name, Applied(result)), to_write(result)
            objects: list[KubernetesObject] = []
            for manifest in manifests:
                key = ObjectKey.of(manifest)
                # The rest waits for the HRQ, so that a policy which refuses that stops the rest too.
                earlier = [each for each in objects if each.key.kind in (kinds.LIMIT_RANGE, kinds.HRQ)]
                after = prerequisites(key, [each for each in earlier if await each.succeeded()])
                opts = pulumi.ResourceOptions(parent=parent, depends_on=after or None)
                objects.append(self._object(plan, result, manifest, opts, writes=key in due))
            children += objects
            for each in (each for each in objects if each.key in due):
                if any(map(self._is_now, stamps_of(reply := await each.reply()))):
                    applied.written[each.key] = reply
            done = [each for each in objects if await each.succeeded()]
            if name != SHARED and plan.registers(name, None):
                await self._workloads(plan, applied, parent, done)

    def _unless_paid(self, plan: Plan, result: Reconciliation) -> Reconciliation:
        fleet, name = plan.fleet, result.name
        try:
            reason = overtaken(plan.cluster, name, fleet.stated(name), fleet.settings, fleet.now)
        except QuotaError as error:
            reason = f"it cannot be read again ({error})"
        if not reason:
            return result
        self._warnings.append(f"{name} keeps what it has, as {reason}. The next run gives it what it is due.")
        return leave_alone(name, result.live, reason, fleet.settings, fleet.now)

    def _object(
        self, plan: Plan, result: Reconciliation, manifest: Manifest, opts: pulumi.ResourceOptions, *, writes: bool
    ) -> KubernetesObject:
        """Pulumi compares with its state, which may be wrong. A new time in an annotation always differs from that."""
        existing = result.live.original(key := ObjectKey.of(manifest))
        if key in result.kept:
            opts.ignore_changes = list(_WHOLE_OBJECT)
        elif not writes:
            opts.ignore_changes = [_CHANGED_AT, _CREATED_AT]
        elif existing:
            manifest, opts.ignore_changes = annotated(manifest, {names.CHANGED_AT: self._at}), [_CREATED_AT]
        else:
            # The provider cannot update what is gone. Unless it is retained, deleting it last would undo the creation.
            manifest, opts.replace_on_changes = annotated(manifest, {names.CREATED_AT: self._at}), [_CREATED_AT]
            opts.delete_before_replace = None if plan.destination.retain else True
        if existing and key not in result.kept:
            opts.hooks = _hooks(plan, result, key, existing)
        return KubernetesObject(manifest, plan.destination, opts, reads_back=writes)

    async def _workloads(
        self, plan: Plan, applied: Applied, parent: pulumi.Resource, after: Sequence[pulumi.Resource]
    ) -> None:
        name = applied.planned.name
        changes = [each for each in applied.planned.changes if not each.action.is_the_providers]
        is_repriced = plan.is_repriced(name)
        work = work_of(plan, name, changes, self._at) if changes or is_repriced else None
        workloads = Workloads(name, work, parent, after)
        if self._is_now(dig(done := dig(await workloads.reply(), "work"), "at")):
            failed = [unmade(each, done["error"], failed=True) for each in changes if "error" in done]
            applied.unmade = failed or done.get("unmade", [])
        applied.price_left_out = is_repriced and applied.unmade is None

    def _is_now(self, stamp: object) -> bool:
        """A program cannot see the engine's flags. But what the engine left out comes back with an older time."""
        return isinstance(stamp, type(pulumi.UNKNOWN)) if self._preview else stamp == self._at

    async def _verify(self) -> Outcome:
        plan = await self._plan
        await asyncio.gather(*self._parts)
        applied = [self._applied.get(name) or Applied(result) for name, result in plan.results.items()]
        if self._preview:
            outcome = Outcome(applied)
        else:
            with as_program_error():
                outcome = await asyncio.to_thread(verify, plan, applied, partial(pulumi.log.info, ephemeral=True))
        outcome.warnings += self._warnings
        report(plan, outcome, summary=self._summary)
        return outcome


def _hooks(plan: Plan, result: Reconciliation, key: ObjectKey, existing: Manifest) -> pulumi.ResourceHookBinding | None:
    removals = field_managers.removals(each for each in result.changes if each.key == key)
    if not (removals or field_managers.has_kubectl_fields(existing) or field_managers.is_unsettled(existing)):
        return None

    def hook(when: str, step: Callable[[], None]) -> list[Any]:
        async def run(_: pulumi.ResourceHookArgs) -> None:
            await asyncio.get_running_loop().run_in_executor(_HOOK_THREADS, step)

        return [pulumi.ResourceHook(f"{when}-{key.kind.name}-{resource_name(key)}", run)]

    before = hook("before", lambda: field_managers.before_write(plan.cluster, key, removals))
    after = hook("after", lambda: field_managers.after_write(plan.cluster, key))
    return pulumi.ResourceHookBinding(
        before_create=before, before_update=before, after_create=after, after_update=after
    )
