"""Writes the histories under `watch`. Workers queue what they did and one thread records it, so a quota seldom waits.

While a change waits in this queue, the organization's objects are the only lasting record of it. So a worker that is
about to overwrite those objects first records what is waiting. If `watch` is killed, the next writer can then find
every unrecorded change in the cluster.
"""

import threading
import time
from collections import deque
from collections.abc import Callable, Collection
from dataclasses import replace
from datetime import datetime
from itertools import islice

from kubedc_quota.cluster.client import Cluster
from kubedc_quota.history.dated import DatedChange
from kubedc_quota.history.historian import Historian
from kubedc_quota.history.observation import GONE, Observation
from kubedc_quota.quota.manifests import hrq_key
from kubedc_quota.reconcile.result import Reconciliation
from kubedc_quota.reconcile.shared import SHARED
from kubedc_quota.run.fleet import Fleet
from kubedc_quota.run.history import before_writing, observed
from kubedc_quota.run.resources import stamps_of
from kubedc_quota.run.result import Part
from kubedc_quota.sources.stack import Stack
from kubedc_quota.watch.queue import Priority, WorkQueue
from kubedc_quota.watch.telemetry import Log

RETRY_SECONDS = 5
MAX_WAITING = 1000
"""The most observations that are kept for one organization while its history cannot be written."""
BATCH = 32
"""How many histories are written together. It is small, as a worker may wait for the batch with its organization."""


class HistoryQueue:
    def __init__(self, cluster: Cluster, queue: WorkQueue, log: Log, clock: Callable[[], datetime]) -> None:
        self._cluster, self._queue, self._log, self._clock = cluster, queue, log, clock
        self._historian: Historian | None = None
        self._waiting: dict[str, deque[Observation]] = {}
        self._being_written: set[str] = set()
        self._retry_at: dict[str, float] = {}
        self._folded: dict[str, tuple[DatedChange, ...]] = {}
        """The past dates of each organization, as they were before `watch` rewrote its annotations."""
        self._stamps: dict[str, list[object]] = {}
        """The runs' timestamps on each HRQ, at its last turn."""
        self._warned: set[str] = set()
        self._lock = threading.Condition()

    def open(self, stack: Stack) -> None:
        """Opens the histories. `Historian` requires that before a worker plans an organization."""
        with self._lock:
            if not stack.settings.history:
                self._historian = None
                self._waiting.clear()
            elif self._historian is None or self._historian.stack != stack:
                self._adopt(Historian.open(self._cluster, stack.settings, stack))

    def note_dates(self, fleet: Fleet, result: Reconciliation) -> None:
        """Saves the past dates, before `watch` merges a due `next` into the annotations and drops its date."""
        if self._historian:
            self._folded[result.name] = observed(fleet, Part(result)).passed

    def catch_up(self, fleet: Fleet, result: Reconciliation) -> None:
        """Records what is waiting, before the organization's objects are overwritten.

        It does not wait for a history that cannot be written.
        """
        name, historian = result.name, self._historian
        if historian is None or historian.trouble or name == SHARED or name in self._warned:
            return
        seen = before_writing(fleet, result)
        if seen:
            self._flush(name)
        stamps = stamps_of(result.live.original(hrq_key(name)))
        if self._stamps.get(name, stamps) != stamps:
            # Runs may have recorded one change, and then written its opposite without recording that.
            historian.doubt(name)
        self._stamps[name] = stamps
        with self._lock:
            if seen is None or name in self._waiting or not historian.has_news(seen):
                return
            self._waiting[name] = deque([self._with_folded_dates(seen)])
        self._write_next([name], waits=True)

    def _flush(self, name: str) -> None:
        """Records what is waiting for the organization, unless its history could not be written last time."""
        while name not in self._warned and self._write_next([name], waits=True):
            pass

    def note(self, fleet: Fleet, part: Part) -> None:
        if self._historian and part.name != SHARED:
            seen = self._with_folded_dates(observed(fleet, part))
            if seen.due:
                self._folded.pop(part.name, None)
            self._add(self._historian, seen)

    def check(self, fleet: Fleet, result: Reconciliation) -> None:
        """Compares the organization with its stored history, to which another writer may have added."""
        if self._historian:
            self._historian.doubt(result.name)
        self.note(fleet, Part(result))

    def note_departure(self, fleet: Fleet, name: str) -> None:
        self._folded.pop(name, None)
        self._stamps.pop(name, None)
        is_billed = self._historian and (name in self._waiting or self._historian.may_be_billed(name))
        if self._historian and is_billed and fleet.settings.shard.includes(name):
            self._add(self._historian, Observation(name, fleet.now, GONE))

    def _with_folded_dates(self, seen: Observation) -> Observation:
        return replace(seen, passed=(*self._folded.get(seen.name, ()), *seen.passed))

    def _add(self, historian: Historian, seen: Observation) -> None:
        name = seen.name
        with self._lock:
            if (waiting := self._waiting.get(name)) is None:
                if historian.has_news(seen):
                    self._waiting[name] = deque([seen])
            elif seen.made or (seen.due and seen.digest != waiting[-1].digest):
                if len(waiting) >= MAX_WAITING:
                    self._lose(waiting.pop())
                    seen = replace(seen, gap="`watch` had more changes than it could keep.")
                waiting.append(seen)

    def write(self, may_go_on: Callable[[], bool]) -> None:
        while may_go_on() and self._write_next(self._waiting):
            pass

    def _write_next(self, names: Collection[str], *, waits: bool = False) -> bool:
        """Records one batch, with the oldest waiting observation of each organization. Returns False if none is due.

        With `waits`, it first waits for any batch in which another thread is writing one of these histories.
        """
        with self._lock:
            self._lock.wait_for(lambda: not waits or self._being_written.isdisjoint(names))
            free = (name for name in names if name in self._waiting and name not in self._being_written)
            due = (name for name in free if self._retry_at.get(name, 0) <= time.monotonic())
            batch = {name: self._waiting[name][0] for name in islice(due, BATCH)}
            historian = self._historian
            if historian is None or not batch:
                return False
            self._being_written |= batch.keys()
        try:
            self._record(historian, list(batch.values()))
        finally:
            with self._lock:
                self._being_written -= batch.keys()
                self._lock.notify_all()
        return True

    def _record(self, historian: Historian, batch: list[Observation]) -> None:
        if historian.trouble:
            historian = Historian.open(self._cluster, historian.settings, historian.stack)
            with self._lock:
                self._adopt(historian)
        recorded = historian.record(self._cluster, batch, self._clock())
        with self._lock:
            for seen in batch:
                self._settle(
                    seen.name, failed=seen.name in recorded.failed, superseded=seen.name in recorded.superseded
                )
            new_failures = {name: cause for name, cause in recorded.failed.items() if name not in self._warned}
            self._warned |= new_failures.keys()
        for seen in batch:
            if seen.name in recorded.superseded:
                self._queue.add(seen.name, Priority.BULK)
                if seen.is_late and seen.made:
                    self._lose(seen)
        for warning in recorded._replace(failed=new_failures).warnings:
            self._log("warning", "finding", message=warning)

    def _lose(self, seen: Observation) -> None:
        self._log("warning", "history lost", organization=seen.name, at=seen.at.isoformat())

    def _adopt(self, historian: Historian) -> None:
        self._historian = historian
        # An organization may have left while `watch` was not running, and no event would say so.
        for name in historian.possibly_billed():
            self._queue.add(name, Priority.BULK)

    def _settle(self, name: str, *, failed: bool, superseded: bool) -> None:
        """Takes a recorded observation off the queue, or schedules its retry."""
        waiting = self._waiting.pop(name, deque())
        if failed:
            self._retry_at[name] = time.monotonic() + RETRY_SECONDS
        elif waiting:
            waiting.popleft()
            self._warned.discard(name)
        if waiting:
            self._waiting[name] = (
                deque(replace(seen, is_late=True) for seen in waiting) if failed or superseded else waiting
            )
