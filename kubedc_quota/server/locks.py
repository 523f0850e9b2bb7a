"""Allows one change at a time for each organization. The locks are in memory, so the server must be one replica."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager

from kubedc_quota.server.errors import ApiError, ErrorCode
from kubedc_quota.server.patience import waiting


class OrganizationLocks:
    def __init__(self, timeout_seconds: float) -> None:
        self._timeout_seconds = timeout_seconds
        self._locks: dict[str, threading.Lock] = {}

    @contextmanager
    def locked(self, organization: str) -> Iterator[None]:
        lock = self._locks.setdefault(organization, threading.Lock())
        with waiting(self._timeout_seconds) as seconds:
            is_acquired = lock.acquire(timeout=seconds)
        if not is_acquired:
            raise ApiError(ErrorCode.BUSY, f"An earlier change to {organization} is still under way. Try again.")
        try:
            yield
        finally:
            lock.release()
