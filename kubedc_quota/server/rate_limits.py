"""Limits how often one caller may ask. The `limits` package is too slow for this with thousands of callers."""

import math
import threading
import time
from collections import OrderedDict
from collections.abc import Callable

from kubedc_quota.server.errors import ApiError, ErrorCode

MAX_CALLERS = 50_000


class RateLimit:
    """A token bucket for each caller, with room for one minute's requests. A limit of 0 means no limit."""

    def __init__(self, per_minute: int, what: str, clock: Callable[[], float] = time.monotonic) -> None:
        self._per_minute = per_minute
        self._what = what
        self._clock = clock
        self._buckets: OrderedDict[str, tuple[float, float]] = OrderedDict()
        """For each caller, the tokens that are left and when they were counted. The latest caller comes last."""
        self._lock = threading.Lock()

    def spend(self, caller: str, amount: int = 1) -> None:
        """Raises ApiError if the caller has no token left. An amount of 0 checks that without spending a token."""
        if not self._per_minute:
            return
        with self._lock:
            now = self._clock()
            per_second = self._per_minute / 60
            left, counted_at = self._buckets.pop(caller, (self._per_minute, now))
            left = min(self._per_minute, left + (now - counted_at) * per_second)
            self._buckets[caller] = (left - amount if left >= 1 else left, now)
            if len(self._buckets) > MAX_CALLERS:
                self._buckets.popitem(last=False)
        if left < 1:
            wait = math.ceil((1 - left) / per_second)
            message = f"The limit is {self._per_minute:,} {self._what} a minute. Try again in {wait} s."
            raise ApiError(ErrorCode.RATE_LIMITED, message, retry_after=wait)
