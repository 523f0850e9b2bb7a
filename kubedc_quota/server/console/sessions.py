"""Who is signed in. Tokens stay in this process; a browser holds only a random id."""

import secrets
import threading
import time
from collections import OrderedDict
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

IDLE_SECONDS = 12 * 3600
MAX_FOR_AN_ORGANIZATION = 200


class Tokens(NamedTuple):
    access: str
    refresh: str
    renew_at: float
    """By time.time()."""


@dataclass(repr=False)
class Session:
    organization: str
    tokens: Tokens
    id: str = field(default_factory=secrets.token_urlsafe)
    form_token: str = field(default_factory=secrets.token_urlsafe)
    notice: str = ""
    """For the next page, which shows it once."""
    renewing: threading.Lock = field(default_factory=threading.Lock)


class Sessions:
    def __init__(self, clock: Callable[[], float] = time.monotonic) -> None:
        self._clock, self._lock = clock, threading.Lock()
        self._by_last_use: OrderedDict[str, tuple[float, Session]] = OrderedDict()

    def open(self, organization: str, tokens: Tokens) -> Session:
        """An organization that signs in too often loses its own oldest session, and nobody else's."""
        session = Session(organization, tokens)
        with self._lock:
            own = [id_ for id_, (_, each) in self._by_last_use.items() if each.organization == organization]
            if len(own) >= MAX_FOR_AN_ORGANIZATION:
                del self._by_last_use[own[0]]
            self._by_last_use[session.id] = (self._clock(), session)
        return session

    def find(self, id_: str) -> Session | None:
        with self._lock:
            now, found = self._clock(), self._by_last_use
            while found and next(iter(found.values()))[0] < now - IDLE_SECONDS:
                found.popitem(last=False)
            if (entry := found.pop(id_, None)) is None:
                return None
            found[id_] = (now, entry[1])
            return entry[1]

    def close(self, session: Session) -> None:
        with self._lock:
            self._by_last_use.pop(session.id, None)
