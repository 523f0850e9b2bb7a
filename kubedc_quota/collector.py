"""The one place that steers Python's garbage collector."""

import atexit
import gc
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TypeVar

T = TypeVar("T")

SERVICE_THRESHOLD = 50_000


@contextmanager
def paused() -> Iterator[None]:
    """A fleet is a great many small objects that all live until the end, so collecting finds next to nothing."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            if not gc.get_freeze_count():
                # This moves the fleet into the oldest generation at no cost. The next collection would walk it all.
                gc.freeze()
                gc.unfreeze()
            gc.enable()


def for_one_run() -> None:
    """Like `paused`, for a process that is ours alone."""
    gc.disable()
    atexit.register(gc.freeze)  # Or Python walks them all once more as it exits.


def spare(value: T) -> T:
    """Leaves it to the collector, which a single run never starts. Freeing a fleet takes a tenth of `drift`."""
    cycle: list[object] = [value]
    cycle.append(cycle)
    return value


def for_a_service() -> None:
    """Call it again after loading what will stay, or each full collection walks that while a request waits."""
    gc.collect()
    gc.freeze()
    gc.set_threshold(SERVICE_THRESHOLD)
    gc.enable()
