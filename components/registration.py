"""Registers one organization's objects and then its `Workloads`, and notes which changes the engine made."""

import asyncio
from collections.abc import Callable, Container, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import replace
from typing import Any, TypeVar

import pulumi

from kubedc_quota.errors import QuotaError
from kubedc_quota.quota import kinds, names
from kubedc_quota.quota.kinds import Kind, Manifest, ObjectKey, annotated, annotations_of, dig
from kubedc_quota.reconcile.organization import leave_alone
from kubedc_quota.reconcile.result import Reconciliation
from kubedc_quota.run import field_managers
from kubedc_quota.run.change_set import ChangeSet
from kubedc_quota.run.fleet import reread
from kubedc_quota.run.guards import to_write
from kubedc_quota.run.mode import Mode
from kubedc_quota.run.planner import plan
from kubedc_quota.run.rereading import Version, changed_since, version_of
from kubedc_quota.run.resources import STAMPS, resource_name, stamps_of
from kubedc_quota.run.result import Part
from kubedc_quota.run.work import work_of
from kubedc_quota.run.writes import skipped

from .objects import KubernetesObject, prerequisites
from .workloads import Workloads

T = TypeVar("T")

THREADS = ThreadPoolExecutor(8)
"""Threads for our own requests. The SDK's threads may all be busy with registrations that wait for one of our hooks."""

_CHANGED_AT, _CREATED_AT = (f'metadata.annotations["{stamp}"]' for stamp in STAMPS)
_WHOLE_OBJECT = ["metadata", "spec", "data", "webhooks"]
_STAGES: tuple[Kind | None, ...] = (kinds.LIMIT_RANGE, kinds.HRQ, None)
"""The order of registration. None is every other kind: a policy that refuses the HRQ then also stops those objects."""


class Registration:
    def __init__(
        self, change_set: ChangeSet, parent: pulumi.Resource, name: str, at: object, only: Container[str] | None
    ) -> None:
        self._change_set, self._parent, self._name, self._at, self._only = change_set, parent, name, at, only
        self._preview = pulumi.runtime.is_dry_run()
        self._settings = change_set.fleet.settings
        self._part = Part(change_set.results[name])
        self._objects: list[KubernetesObject] = []
        self._version = Version() if self._preview else version_of(change_set.fleet, name, change_set.planned_at)
        self._is_behind = False
        """Whether the objects did not match the newer subscription when they were last read, or could not be read."""

    async def register(self, keys: Sequence[ObjectKey] | None, *, with_workloads: bool) -> Part:
        wrote = False
        for stage in _STAGES:
            if stage is not None or wrote:
                await self._give_way_to_a_newer_change(wrote=wrote)
            wanted = self._part.planned.objects if keys is None else keys
            due_now = [key for key in wanted if (key.kind if key.kind in _STAGES else None) == stage]
            wrote = await self._register_objects([key for key in due_now if self._registers(resource_name(key))])
        if wrote:
            await self._give_way_to_a_newer_change(wrote=True)
        if with_workloads and await self._register_workloads():
            await self._give_way_to_a_newer_change(
                wrote=any(not change.action.is_the_providers for change in self._part.made)
            )
        return self._part

    def _registers(self, resource: str) -> bool:
        return self._only is None or resource in self._only

    async def _give_way_to_a_newer_change(self, *, wrote: bool) -> None:
        """If the subscription has changed since the plan, replaces the planned objects by those in the cluster.

        The objects must still be registered, and the provider writes whatever differs from its state. `wrote` says
        whether the previous stage may have changed the cluster.
        """
        if not self._version:
            return
        # The provider writes an object that its state lacks even if we register it unchanged. That write may undo what
        # `watch` has written since we read the object.
        was_late = wrote and self._is_behind
        try:
            newer = await _in_thread(
                lambda: changed_since(self._version, self._name, self._settings, self._change_set.cluster)
            )
        except QuotaError as error:
            newer = f"it could not be read again ({str(error).rstrip('.')})"
        try:
            current = await _in_thread(self._read_again) if newer else None
        except QuotaError:
            current = None
            self._is_behind = True
        self._part = replace(self._part, was_late=self._part.was_late or was_late or bool(newer and wrote))
        if newer:
            planned = self._change_set.results[self._name]
            live = (current or self._part.planned).live
            as_it_stands = leave_alone(self._name, live, newer, self._settings, self._change_set.fleet.now)
            self._part = replace(self._part, planned=as_it_stands, newer=newer, gave_way=bool(planned.changes))

    def _read_again(self) -> Reconciliation | None:
        cluster, planned = self._change_set.cluster, self._change_set
        now = planned.fleet.now + (cluster.now() - planned.planned_at)
        current = plan(reread(planned.fleet, cluster, now, self._name), cluster, Mode.STATUS, [self._name])
        result = current.results.get(self._name)
        self._version = version_of(current.fleet, self._name, current.planned_at)
        self._is_behind = result is not None and bool(result.changes)
        return result

    async def _register_objects(self, keys: Sequence[ObjectKey]) -> bool:
        """Returns whether the provider may have changed any of these objects."""
        result = self._part.planned
        due = to_write(result)
        earlier = [resource for resource in self._objects if await resource.succeeded()]
        users = [key for key in keys if key.kind == kinds.S3_USER and key in due and result.live.original(key)]
        latest = {key: await self._latest(key) for key in users}
        objects = [self._object(key, prerequisites(key, earlier), latest.get(key), writes=key in due) for key in keys]
        self._objects += objects
        written = dict(self._part.written)
        wrote = False
        for resource in objects:
            reply = await resource.reply()
            if resource.key in due and any(map(self._is_now, stamps_of(reply))):
                written[resource.key] = reply
            if self._version:
                wrote |= _resource_version(reply) > _resource_version(result.live.original(resource.key))
        self._part = replace(self._part, written=written)
        return wrote

    async def _latest(self, user: ObjectKey) -> Manifest | None:
        """Reads an S3 user again. If kubectl has added keys since the plan, the write needs a hook to keep them."""
        with suppress(QuotaError):
            return None if self._preview else await _in_thread(lambda: self._change_set.cluster.get(user))
        return None

    def _object(
        self, key: ObjectKey, after: Sequence[pulumi.Resource], latest: Manifest | None, *, writes: bool
    ) -> KubernetesObject:
        """Pulumi compares with its state, which may be out of date. So a new timestamp forces each needed write."""
        result = self._part.planned
        opts = pulumi.ResourceOptions(parent=self._parent, depends_on=list(after) or None)
        manifest, existing = result.objects[key], result.live.original(key)
        since = annotations_of(manifest).get(names.SUSPENDED_SINCE)
        if self._preview and since and since != (existing and annotations_of(existing).get(names.SUSPENDED_SINCE)):
            # The suspension starts with the run, and a saved plan cannot know that time.
            manifest = annotated(manifest, {names.SUSPENDED_SINCE: self._at})
        if key in result.kept:
            opts.ignore_changes = list(_WHOLE_OBJECT)
        elif not writes:
            opts.ignore_changes = [_CHANGED_AT, _CREATED_AT]
        elif existing:
            manifest = annotated(manifest, {names.CHANGED_AT: self._at})
            opts.ignore_changes = [_CREATED_AT]
        else:
            # The provider cannot update an object that is gone, so the resource is replaced. Unless it is retained,
            # the old resource must be deleted first, or that deletion would remove the new object.
            manifest = annotated(manifest, {names.CREATED_AT: self._at})
            opts.replace_on_changes = [_CREATED_AT]
            opts.delete_before_replace = None if self._settings.retain else True
        if existing:
            opts.hooks = self._hooks(key, latest or existing)
        return KubernetesObject(manifest, self._settings, opts, reads_back=writes or bool(self._version))

    def _hooks(self, key: ObjectKey, existing: Manifest) -> pulumi.ResourceHookBinding | None:
        cluster = self._change_set.cluster
        removals = field_managers.removals(change for change in self._part.planned.changes if change.key == key)
        if not (removals or field_managers.has_kubectl_fields(existing) or field_managers.is_unsettled(existing)):
            return None

        def hook(when: str, step: Callable[[], None]) -> list[Any]:
            async def run(_: pulumi.ResourceHookArgs) -> None:
                await _in_thread(step)

            return [pulumi.ResourceHook(f"{when}-{key.kind.name}-{resource_name(key)}", run)]

        before = hook("before", lambda: field_managers.before_write(cluster, key, removals))
        after = hook("after", lambda: field_managers.after_write(cluster, key))
        return pulumi.ResourceHookBinding(
            before_create=before, before_update=before, after_create=after, after_update=after
        )

    async def _register_workloads(self) -> bool:
        """Returns whether the `Workloads` was given any step."""
        changes = [change for change in self._part.planned.changes if not change.action.is_the_providers]
        is_repriced = not self._part.newer and self._change_set.is_repriced(self._name)
        work = work_of(self._change_set, self._name, changes, self._at) if changes or is_repriced else None
        after = [resource for resource in self._objects if await resource.succeeded()]
        workloads = Workloads(self._name, work, self._parent, after)
        done = dig(await workloads.reply(), "work")
        not_made = None
        # The SDK fills an output that the engine left out with the input. So after an update, `steps` shows that the
        # provider did not run. In a preview, the engine itself returns the input.
        if self._is_now(dig(done, "at")) and (self._preview or "steps" not in done):
            not_made = done.get("skipped", [])
            if "error" in done:
                not_made += [skipped(change, done["error"], failed=True) for change in changes]
        self._part = replace(self._part, skipped=not_made, price_left_out=is_repriced and not_made is None)
        return bool(changes)

    def _is_now(self, stamp: object) -> bool:
        """Whether this is the run's own timestamp.

        A program cannot see flags such as `--exclude`. But a resource that the engine left out has an older timestamp.
        """
        return isinstance(stamp, type(pulumi.UNKNOWN)) if self._preview else stamp == self._at


async def _in_thread(work: Callable[[], T]) -> T:
    return await asyncio.get_running_loop().run_in_executor(THREADS, work)


def _resource_version(manifest: Manifest | None) -> int:
    """An object that the provider did not write comes back from the state, with a version no newer than we read."""
    return int(dig(manifest, "metadata", "resourceVersion") or 0)
