"""The one place that tunes Python's garbage collector."""

import atexit
import gc
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TypeVar

T = TypeVar("T")

SERVICE_THRESHOLD = 50_000
"""How many new objects a service makes between two collections."""


@contextmanager
def paused() -> Iterator[None]:
    """Turns the collector off for a block that loads a fleet.

    A fleet is a great many small objects that all live until the run ends, so a collection would free next to nothing.
    """
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            if not gc.get_freeze_count():
                # Freezing and unfreezing moves every object into the oldest generation at no cost. Otherwise the
                # next collection would walk the whole fleet.
                gc.freeze()
                gc.unfreeze()
            gc.enable()


def for_one_run() -> None:
    """Turns the collector off for good. Call it only in a process that runs nothing but our code, and then exits."""
    gc.disable()
    atexit.register(gc.freeze)  # Otherwise Python walks every object once more as it exits.


def spare(value: T) -> T:
    """Keeps `value` from being freed when its last user returns. Freeing a fleet takes a tenth of `drift`'s time.

    The value is put in a reference cycle, which only the collector frees, and `for_one_run` turns the collector off.
    """
    cycle: list[object] = [value]
    cycle.append(cycle)
    return value


def for_a_service() -> None:
    """Turns the collector on for a long-running process, and exempts all objects that exist now from collection.

    Call it again after loading long-lived data. Otherwise each full collection walks that data while a request waits.
    """
    gc.collect()
    gc.freeze()
    gc.set_threshold(SERVICE_THRESHOLD)
    gc.enable()
