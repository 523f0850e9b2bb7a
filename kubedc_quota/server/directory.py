"""Which organizations exist, for questions that anyone can cause and that must not each cost the cluster a request."""

import logging
import math
import threading
import time
from dataclasses import replace

from kubedc_quota.cluster.queries import ORGANIZATIONS
from kubedc_quota.errors import CannotRunError
from kubedc_quota.server.accounts import Accounts

log = logging.getLogger(__name__)

RELIST_SECONDS = 10


class Directory:
    """Safe to share between threads."""

    def __init__(self, accounts: Accounts) -> None:
        self._accounts, self._lock = accounts, threading.Lock()
        self._names: set[str] = set()
        self._listed_at = -math.inf

    def has(self, name: str) -> bool:
        if not self._accounts.settings.live_organizations:
            return self._accounts.find(name) is not None
        with self._lock:
            if name not in self._names and time.monotonic() - self._listed_at >= RELIST_SECONDS:
                self._relist()
            return name in self._names

    def _relist(self) -> None:
        try:
            found = self._accounts.cluster.within(5).list(replace(ORGANIZATIONS, metadata_only=True))
            self._names = {each["metadata"]["name"] for each in found}
        except CannotRunError as error:
            log.error("%s Until then, a realm that has not been used yet may be taken for a guess.", error)
        self._listed_at = time.monotonic()
