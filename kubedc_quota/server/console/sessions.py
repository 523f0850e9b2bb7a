"""Who is signed in. Tokens stay in this process; a browser gets only a random id."""

import math
import secrets
import threading
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

from cachetools import TTLCache

IDLE_SECONDS = 12 * 3600
MAX_FOR_AN_ORGANIZATION = 200


class Tokens(NamedTuple):
    access: str
    refresh: str
    renew_at: float
    """When to renew the access token, as a value of time.time()."""


@dataclass(repr=False)
class Session:
    organization: str
    tokens: Tokens
    id: str = field(default_factory=secrets.token_urlsafe)
    form_token: str = field(default_factory=secrets.token_urlsafe)
    notice: str = ""
    """A message that the next page shows once."""
    renewing: threading.Lock = field(default_factory=threading.Lock)


class Sessions:
    def __init__(self, clock: Callable[[], float] = time.monotonic) -> None:
        self._by_id: TTLCache[str, Session] = TTLCache(math.inf, IDLE_SECONDS, clock)
        """The session that has been idle longest comes first."""
        self._lock = threading.Lock()

    def open(self, organization: str, tokens: Tokens) -> Session:
        """An organization that signs in too often loses its own longest-idle session, and never another's."""
        session = Session(organization, tokens)
        # Inside `timer` the cache's clock stands still, so that no session expires between two steps.
        with self._lock, self._by_id.timer:
            own = [other for other in list(self._by_id.values()) if other.organization == organization]
            if len(own) >= MAX_FOR_AN_ORGANIZATION:
                del self._by_id[own[0].id]
            self._by_id[session.id] = session
        return session

    def find(self, id_: str) -> Session | None:
        with self._lock:
            session = self._by_id.pop(id_, None)
            if session is not None:
                self._by_id[id_] = session  # This starts its idle time anew, and moves it to the end.
            return session

    def close(self, session: Session) -> None:
        with self._lock:
            self._by_id.pop(session.id, None)
