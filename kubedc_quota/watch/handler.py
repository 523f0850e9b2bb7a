"""Fills the work queue: from events in the mirror, and from changes to the sources that have passed the guards."""

import threading
import time
from collections.abc import Callable, Iterable
from dataclasses import replace
from datetime import datetime

from kubedc_quota import collector
from kubedc_quota.cluster.client import Cluster
from kubedc_quota.cluster.mirror import Mirror
from kubedc_quota.cluster.queries import ORGANIZATIONS, object_queries, unless_hidden
from kubedc_quota.cluster.workloads import TENANT_KINDS, index_queries, is_marked, unlabelled_queries
from kubedc_quota.cluster.writers import note_in, writers_key
from kubedc_quota.errors import CannotRunError, InvalidInputError
from kubedc_quota.quota import kinds
from kubedc_quota.quota.kinds import Manifest, ObjectKey
from kubedc_quota.quota.manifests import catalogue_key
from kubedc_quota.reconcile.shared import SHARED
from kubedc_quota.run.mode import Mode
from kubedc_quota.run.planner import FEW_ORGANIZATIONS, plan
from kubedc_quota.sources.stack import Stack
from kubedc_quota.watch.queue import Priority, WorkQueue, backoff
from kubedc_quota.watch.reports import Reports
from kubedc_quota.watch.restraint import Fights
from kubedc_quota.watch.triggers import changes_subscription, concerned, is_lapsed, may_need_a_write, priority_of
from kubedc_quota.watch.view import View, fingerprint

RESYNC_SECONDS = 600
"""How often every organization is queued, even if no event was about it."""


class EventHandler:
    def __init__(
        self,
        load_stack: Callable[[], Stack],
        cluster: Cluster,
        queue: WorkQueue,
        reports: Reports,
        fights: Fights,
        clock: Callable[[], datetime],
    ) -> None:
        self._load_stack, self._cluster, self._queue = load_stack, cluster, queue
        self._reports, self._fights, self._clock = reports, fights, clock
        self.stack = load_stack()
        self.mirror = Mirror(cluster, self.stack.settings, self._notice)
        self.view: View | None = None
        """None while the sources are invalid, or a guard refuses them."""
        self._catalogue_edits = self._catalogue_edits_read = 0
        self._catalogue_edited = threading.Event()
        self._fingerprint: object = None
        self._next_read_at = self._resync_at = 0.0
        self._failures = 0
        self._warnings: set[str] = set()
        self._guard_warnings: set[str] = set()

    @property
    def is_behind(self) -> bool:
        """Whether the live catalogue was edited after it was last read. Workers wait, as an annotation may need it."""
        return self._catalogue_edits != self._catalogue_edits_read

    def start_over(self) -> None:
        self.view = None
        self._next_read_at = 0.0
        self._fingerprint = fingerprint(self.stack)

    def wait(self, seconds: float) -> None:
        self._catalogue_edited.wait(seconds)
        self._catalogue_edited.clear()

    def follow(self) -> None:
        """Reads the sources again if they have changed, or if a retry or a resync is due."""
        files = fingerprint(self.stack)
        if files != self._fingerprint:
            # The files are read at a later call, once they have stopped changing.
            self._fingerprint = files
            self._next_read_at = 0.0
            self._fights.forget()
        elif self.is_behind or time.monotonic() >= self._next_read_at:
            edits = self._catalogue_edits
            try:
                self._read()
                self._next_read_at = self._resync_at
                self._failures = 0
            except Exception as error:  # No error may end `watch`, because the next attempt may succeed.
                self.view = self._for_payments(error)
                self._failures += 1
                self._next_read_at = time.monotonic() + backoff(1 if self.mirror.error else self._failures + 1)
                self._reports.failed("reading", error)
            self._catalogue_edits_read = edits

    def _for_payments(self, error: Exception) -> View | None:
        """The last valid view, limited to restoring payers, whom an invalid catalogue must not keep stopped."""
        if isinstance(error, InvalidInputError) and self.view and self.view.roster is None:
            return replace(self.view, sources=replace(self.view.sources, catalogue_fault=str(error)))
        return None

    def _read(self) -> None:
        before = self.view
        since = time.monotonic()
        stack = self._load_stack()
        for setting in ("context", "cluster_id", "render_to", "platform_namespace"):
            if getattr(stack.settings, setting) != getattr(self.stack.settings, setting):
                raise CannotRunError("The settings now name another cluster or namespace. Restart to follow them.")
        if before and before.stack.settings != stack.settings:
            before = self.view = None
        self.stack = stack
        self.mirror.inventory.settings = stack.settings
        organizations = [ORGANIZATIONS] if stack.settings.live_organizations else []
        if stack.settings.reads_grants:
            organizations.append(replace(ORGANIZATIONS, optional=True))
        workloads = [*index_queries(stack.settings), *unlabelled_queries()]
        self.mirror.follow([*object_queries(stack.settings), *workloads, *organizations])
        if error := self.mirror.error:
            raise type(error)(str(error), error.status)
        view = View.read(stack, self.mirror)
        if before is None or view.roster is not None:
            self._guard(view)
        if before is None:
            collector.for_a_service()
        self._warn(map(str, view.sources.source.warnings))
        self.view = view
        if before and not before.sources.catalogue_fault and since < self._resync_at:
            self._add(view, view.reached_since(before), since)
        else:
            with self.mirror.lock:
                deployed = filter(stack.settings.shard.includes, self.mirror.inventory.with_our_quota())
                note = note_in(self.mirror.inventory.get(writers_key(stack.settings)), stack.settings)
            blocked = filter(stack.settings.shard.includes, note.tally.blocked)
            self._add(view, {*view.names(), *deployed, *blocked, *self._reports.names()} - {SHARED}, since)
            self._resync_at = since + RESYNC_SECONDS
        self._queue.add(SHARED, Priority.BULK, since)

    def _guard(self, view: View) -> None:
        """Runs the guards. A fault in a file refuses all the files, as in any run.

        Live annotations are not judged here. A worker judges them, one organization at a time.
        """
        is_live = view.roster is None
        objects = [] if is_live else unless_hidden(lambda: list(self._cluster.list(ORGANIZATIONS))) or []
        fleet = view.sources.fleet(objects, self._clock())
        change_set = plan(fleet, self._cluster, Mode.PREVIEW, () if is_live else None, inventory=self.mirror.snapshot())
        self._guard_warnings = {*change_set.failures, *map(str, [*fleet.roster.warnings, *fleet.disagreements])}

    def _warn(self, catalogue_warnings: Iterable[str]) -> None:
        warnings = {*catalogue_warnings, *self._guard_warnings}
        for warning in sorted(warnings - self._warnings):
            self._reports.log("warning", "finding", message=warning)
        self._warnings = warnings

    def _add(self, view: View, reached: Iterable[str], since: float) -> None:
        names = sorted(reached)
        usual = Priority.SINGLE if len(names) <= FEW_ORGANIZATIONS else Priority.BULK
        for name in names:
            self._queue.add(name, priority_of(name, view.subscription(name), self.mirror.inventory, usual), since)

    def _notice(self, key: ObjectKey, before: Manifest | None, after: Manifest | None) -> None:
        """Queues the organizations that an event is about. The mirror's threads call this."""
        settings, view, inventory = self.stack.settings, self.view, self.mirror.inventory
        if key.kind in TENANT_KINDS and not (
            is_marked(before) or is_marked(after) or is_lapsed(key.namespace, inventory)
        ):
            return
        matters = may_need_a_write(key, before, after)
        if matters and settings.live_plans and key == catalogue_key(settings):
            self._catalogue_edits += 1
            self._catalogue_edited.set()
        if changes_subscription(key, before, after):
            self._fights.forget(key.name)
        if view is None:
            return  # `_read` queues every organization once the sources are valid.
        if matters and key.kind == kinds.NAMESPACE and key.name == settings.object_store.namespace:
            self._add(view, view.names(), time.monotonic())
        for name in concerned(key, before, after, inventory):
            is_known = name in self._reports or name in view or inventory.has_our_quota(name)
            if name != SHARED and not (settings.shard.includes(name) and (is_known or key.kind == kinds.ORGANIZATION)):
                continue
            if matters:
                self._queue.add(name, priority_of(name, view.subscription(name), inventory, Priority.SINGLE))
            else:
                self._reports.unobserved.add(name)
