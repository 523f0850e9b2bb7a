"""The histories under `watch`. Workers note what they did, and one thread adds it, so no quota waits for that."""

import threading
import time
from collections import deque
from collections.abc import Callable
from dataclasses import replace

from kubedc_quota.cluster.client import Cluster
from kubedc_quota.history.historian import Historian
from kubedc_quota.history.observation import GONE, Observation
from kubedc_quota.reconcile.shared import SHARED
from kubedc_quota.run.fleet import Fleet
from kubedc_quota.run.history import observed
from kubedc_quota.run.result import Part
from kubedc_quota.sources.stack import Stack
from kubedc_quota.watch.queue import Priority, WorkQueue
from kubedc_quota.watch.telemetry import Log

RETRY_SECONDS = 5
MAX_WAITING = 100
"""For each organization, while its history cannot be written."""
BATCH = 200


class HistoryQueue:
    def __init__(self, cluster: Cluster, queue: WorkQueue, log: Log) -> None:
        self._cluster, self._queue, self._log = cluster, queue, log
        self._historian: Historian | None = None
        self._waiting: dict[str, deque[Observation]] = {}
        self._retry_at: dict[str, float] = {}
        self._warned: set[str] = set()
        self._lock = threading.Lock()

    def open(self, stack: Stack) -> None:
        """Before a worker looks at an organization, as `Historian` requires."""
        with self._lock:
            if not stack.settings.history:
                self._historian = None
                self._waiting.clear()
            elif self._historian is None or self._historian.stack != stack:
                self._adopt(Historian.open(self._cluster, stack.settings, stack))

    def note(self, fleet: Fleet, part: Part) -> None:
        if self._historian and part.name != SHARED:
            self._add(self._historian, observed(fleet, part))

    def note_departure(self, fleet: Fleet, name: str) -> None:
        if self._historian and self._historian.is_paying(name) and fleet.settings.shard.includes(name):
            self._add(self._historian, Observation(name, fleet.now, GONE))

    def _add(self, historian: Historian, seen: Observation) -> None:
        name = seen.name
        with self._lock:
            if (waiting := self._waiting.get(name)) is None:
                self._waiting |= {name: deque([seen])} if historian.has_news(seen) else {}
            elif seen.made or (seen.due and seen.digest != waiting[-1].digest):
                if len(waiting) >= MAX_WAITING:
                    self._log("warning", "history lost", organization=name, at=waiting.pop().at.isoformat())
                waiting.append(seen)

    def write(self, may_go_on: Callable[[], bool]) -> None:
        while may_go_on() and (historian := self._historian) and (batch := self._next_batch()):
            if historian.trouble:
                historian = Historian.open(self._cluster, historian.settings, historian.stack)
                with self._lock:
                    self._adopt(historian)
            recorded = historian.record(self._cluster, batch)
            with self._lock:
                for name in (each.name for each in batch):
                    self._settle(name, failed=name in recorded.failed, overtaken=name in recorded.overtaken)
            for name in recorded.overtaken:
                self._queue.add(name, Priority.BULK)
            news = {name: cause for name, cause in recorded.failed.items() if name not in self._warned}
            self._warned |= news.keys()
            for warning in recorded._replace(failed=news).warnings:
                self._log("warning", "finding", message=warning)

    def _adopt(self, historian: Historian) -> None:
        self._historian = historian
        # Someone may have left while nobody was watching.
        for name in filter(historian.is_paying, historian.summaries):
            self._queue.add(name, Priority.BULK)

    def _next_batch(self) -> list[Observation]:
        with self._lock:
            due = (each[0] for name, each in self._waiting.items() if self._retry_at.get(name, 0) <= time.monotonic())
            return list(due)[:BATCH]

    def _settle(self, name: str, *, failed: bool, overtaken: bool) -> None:
        waiting = self._waiting.pop(name, deque())
        if failed:
            self._retry_at[name] = time.monotonic() + RETRY_SECONDS
        elif waiting:
            waiting.popleft()
            self._warned.discard(name)
        if waiting:
            self._waiting[name] = (
                deque(replace(each, is_late=True) for each in waiting) if failed or overtaken else waiting
            )
