"""A Lease per stack, so that of several `watch` processes only one writes."""

import re
import socket
import threading
import time
import uuid
from contextlib import suppress
from datetime import UTC, datetime
from typing import Self

from kubedc_quota.cluster.client import Cluster, ClusterError, ConflictError
from kubedc_quota.quota import kinds
from kubedc_quota.quota.kinds import ObjectKey

DURATION_SECONDS = 15
RENEW_SECONDS = 2
# This is short enough that after one request hangs, the leader can still renew before it must stop writing.
REQUEST_SECONDS = 4

# The leader stops writing this long before another process may take over.
_MARGIN_SECONDS = 5


class Lease:
    """Inside a `with` block, a thread takes the Lease and keeps renewing it.

    Each process times the Lease's expiry on its own clock, so it does no harm if the machines' clocks differ.
    """

    def __init__(self, cluster: Cluster, namespace: str, stack: str) -> None:
        name = f"kubedc-quota-{re.sub('[^a-z0-9]', '-', stack.lower())}".rstrip("-")
        self.key = ObjectKey(kinds.LEASE, namespace, name)
        self.trouble = ""
        self._cluster = cluster.within(REQUEST_SECONDS)
        self._identity = f"{socket.gethostname()}_{uuid.uuid4().hex[:8]}"
        self._renewed_at: float | None = None
        self._seen: tuple[str, float] = ("", 0.0)
        """The last resourceVersion seen while another process was leading, and when we first saw it."""
        self._writing, self._closed = threading.Lock(), threading.Event()
        self._thread = threading.Thread(target=self._keep, name="lease", daemon=True)

    def __enter__(self) -> Self:
        self._thread.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._closed.set()
        self._thread.join(DURATION_SECONDS)
        if self.leading:
            with suppress(ClusterError):  # If this fails, the Lease simply expires.
                self._give_up()

    @property
    def leading(self) -> bool:
        renewed_at = self._renewed_at
        return renewed_at is not None and time.monotonic() - renewed_at < DURATION_SECONDS - _MARGIN_SECONDS

    @property
    def in_touch(self) -> bool:
        return not self.trouble and (self.leading or bool(self._seen[0]))

    def _give_up(self) -> None:
        with self._writing:
            self._renewed_at = None
            if (lease := self._cluster.get(self.key)) and lease["spec"].get("holderIdentity") == self._identity:
                metadata = {"resourceVersion": lease["metadata"]["resourceVersion"]}
                self._cluster.patch(self.key, {"metadata": metadata, "spec": {"holderIdentity": None}})

    def _keep(self) -> None:
        while not self._closed.is_set():
            try:
                with self._writing:
                    self._take_or_renew()
                self.trouble = ""
            except ConflictError:
                self.trouble = ""  # Another process was quicker.
            except ClusterError as error:
                self.trouble = str(error)
            self._closed.wait(RENEW_SECONDS)

    def _take_or_renew(self) -> None:
        asked_at, stamp = time.monotonic(), datetime.now(UTC).strftime("%Y-%m-%dT%H:%M:%S.%fZ")
        spec = {"holderIdentity": self._identity, "leaseDurationSeconds": DURATION_SECONDS, "renewTime": stamp}
        if (lease := self._cluster.get(self.key)) is None:
            metadata = {"name": self.key.name, "namespace": self.key.namespace}
            self._cluster.create(kinds.LEASE, {"metadata": metadata, "spec": {**spec, "acquireTime": stamp}})
            self._renewed_at = asked_at
            return
        version, holder = lease["metadata"]["resourceVersion"], lease["spec"].get("holderIdentity")
        if holder != self._identity:
            self._renewed_at = None
            if version != self._seen[0]:
                self._seen = (version, asked_at)
            if holder and asked_at - self._seen[1] < lease["spec"].get("leaseDurationSeconds", DURATION_SECONDS):
                return
            spec |= {"acquireTime": stamp, "leaseTransitions": lease["spec"].get("leaseTransitions", 0) + 1}
        self._cluster.patch(self.key, {"metadata": {"resourceVersion": version}, "spec": spec})
        self._renewed_at = asked_at
