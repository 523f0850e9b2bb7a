"""Limits the total time that a tenant's request waits for the payment provider and for locks.

A request may make many calls, so a timeout on each call would not be enough. Each request gets a number of seconds,
its patience, and every wait uses up some of them.
"""

import math
import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass

from starlette.types import ASGIApp, Receive, Scope, Send

SECONDS = 9
"""The patience that a request starts with."""
RECHECK_SECONDS = 3
"""Extra time to find out whether a change that got no answer was made.

Together with SECONDS and the pauses of the provider's SDK, this gives a tenant an answer within 15 seconds.
"""


@dataclass
class _Patience:
    seconds_left: float


_current: ContextVar[_Patience | None] = ContextVar("patience", default=None)


@contextmanager
def patience_of(seconds: float) -> Iterator[None]:
    """The waits inside this block may take `seconds` in total."""
    token = _current.set(_Patience(seconds))
    try:
        yield
    finally:
        _current.reset(token)


@contextmanager
def waiting(at_most: float) -> Iterator[float]:
    """Wraps one wait. Yields the timeout to use, which is 0 once the request has used up its patience."""
    patience = _current.get() or _Patience(math.inf)
    started = time.monotonic()
    try:
        yield max(min(at_most, patience.seconds_left), 0)
    finally:
        patience.seconds_left -= time.monotonic() - started


class PatienceLimit:
    """Gives each request its patience. The provider's webhook has no limit, because no tenant is waiting for it."""

    def __init__(self, app: ASGIApp) -> None:
        self._app = app

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        with patience_of(math.inf if scope.get("path") == "/api/billing/webhook" else SECONDS):
            await self._app(scope, receive, send)
