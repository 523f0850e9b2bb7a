"""Says whether an organization exists, from a cached list of names.

Anyone can make the server ask this, by sending a token that names a realm. The cache keeps such callers from causing
one request to the cluster for every token.
"""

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
"""The least time between two lists of the organizations."""


class OrganizationDirectory:
    """It is safe to share between threads."""

    def __init__(self, accounts: Accounts) -> None:
        self._accounts = accounts
        self._lock = threading.Lock()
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
            organizations = self._accounts.cluster.within(5).list(replace(ORGANIZATIONS, metadata_only=True))
            self._names = {organization["metadata"]["name"] for organization in organizations}
        except CannotRunError as error:
            log.error("%s Until then, an organization's first sign-in may be rate-limited as an unknown realm.", error)
        self._listed_at = time.monotonic()
