"""A work queue like that of a Kubernetes controller: duplicates are merged, and a name has one worker at a time."""

import heapq
import threading
import time
from collections import Counter, OrderedDict
from collections.abc import Callable, Collection
from enum import IntEnum
from typing import NamedTuple

FIRST_RETRY_SECONDS = 0.5
MAX_RETRY_SECONDS = 30


class Priority(IntEnum):
    PAYMENT = 0
    SINGLE = 1
    BULK = 2


WORKERS = {Priority.PAYMENT: 12, Priority.SINGLE: 10, Priority.BULK: 8}
"""Work of a priority starts only while fewer than this many workers are busy, so more urgent work finds a worker."""


class Item(NamedTuple):
    name: str
    priority: Priority
    since: float
    """The time of the oldest event that was merged into this item."""
    failures: int = 0


def backoff(failures: int) -> float:
    return float(min(FIRST_RETRY_SECONDS * 2 ** min(failures, 16), MAX_RETRY_SECONDS))


class WorkQueue:
    def __init__(self, clock: Callable[[], float] = time.monotonic) -> None:
        self._clock = clock
        self._waiting: dict[Priority, OrderedDict[str, float]] = {priority: OrderedDict() for priority in Priority}
        self._active: dict[str, Priority] = {}
        self._timers: list[tuple[float, Item]] = []
        self._earliest: dict[str, float] = {}
        self._failures: Counter[str] = Counter()
        self._changed = threading.Condition()

    def add(self, name: str, priority: Priority, since: float | None = None) -> None:
        """Queues a name at once, even during its back-off. A name that a worker has is handed out again afterwards."""
        with self._changed:
            since = self._clock() if since is None else since
            for queued, names in self._waiting.items():
                if name in names:
                    if queued <= priority:
                        return
                    since = min(since, names.pop(name))
            self._waiting[priority][name] = since
            self._changed.notify()

    def add_after(self, name: str, priority: Priority, seconds: float, since: float | None = None) -> None:
        """Queues a name later. Only a name's earliest timer is kept, so its worker must set any later timer again."""
        with self._changed:
            due = self._clock() + seconds
            if due < self._earliest.get(name, float("inf")):
                self._earliest[name] = due
                if len(self._timers) > 2 * len(self._earliest):  # Most timers have been superseded, so drop those.
                    self._timers = sorted(
                        (at, item) for at, item in self._timers if self._earliest.get(item.name) == at
                    )
                heapq.heappush(self._timers, (due, Item(name, priority, due if since is None else since)))
                self._changed.notify()

    def get(self, timeout: float) -> Item | None:
        """The most urgent item, or None after `timeout`. The caller must hand the item to `done` or `put_back`."""
        with self._changed:
            if (item := self._next()) is None:
                self._changed.wait(min(timeout, self._timers[0][0] - self._clock()) if self._timers else timeout)
                item = self._next()
            return item

    def done(self, item: Item, *, failed: bool = False) -> None:
        with self._changed:
            del self._active[item.name]
            if failed:
                self._failures[item.name] += 1
                # A name that keeps failing, perhaps slowly, must not take the workers that are reserved for new events.
                priority = item.priority if item.failures < 2 else Priority.BULK
                self.add_after(item.name, priority, backoff(item.failures), item.since)
            else:
                self._failures.pop(item.name, None)
            self._changed.notify()

    def put_back(self, item: Item) -> None:
        """Queues an item again that its worker did not work on. That does not count as a failure."""
        with self._changed:
            del self._active[item.name]
            self.add(item.name, item.priority, item.since)

    def depth(self, priority: Priority) -> int:
        return len(self._waiting[priority])

    @property
    def backlog(self) -> int:
        """How many items are waiting or in progress. It leaves out retries, which may not be done soon."""
        with self._changed:
            groups: list[Collection[str]] = [self._active, *self._waiting.values()]
            return sum(len(names) - sum(name in names for name in self._failures) for names in groups)

    def _next(self) -> Item | None:
        while self._timers and self._timers[0][0] <= self._clock():
            due, item = heapq.heappop(self._timers)
            if self._earliest.get(item.name) == due:
                del self._earliest[item.name]
                self.add(item.name, item.priority, item.since)
        for priority, names in self._waiting.items():
            if len(self._active) < WORKERS[priority]:
                for name in names:
                    if name not in self._active:
                        self._active[name] = priority
                        return Item(name, priority, names.pop(name), self._failures[name])
        return None
