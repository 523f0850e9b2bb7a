"""One change at a time for each organization. The turns are in memory, so the server runs as one replica."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager

from kubedc_quota.server.refusals import ApiError, Code


class Turns:
    def __init__(self, patience_seconds: float) -> None:
        self._patience_seconds = patience_seconds
        self._locks: dict[str, threading.Lock] = {}

    @contextmanager
    def of(self, organization: str) -> Iterator[None]:
        lock = self._locks.setdefault(organization, threading.Lock())
        if not lock.acquire(timeout=self._patience_seconds):
            raise ApiError(Code.BUSY, f"An earlier change to {organization} is still under way. Try again.")
        try:
            yield
        finally:
            lock.release()
