"""Keeps a second write to an HRQ from making HNC lose the first, and repairs a change that HNC has lost.

HNC notes new limits in memory, updates the HRQ's status, and then carries them into the namespaces. If that update
meets a conflict, its next try finds the limits noted already, and never carries them (v1.1.0, hrqreconciler.go).
"""

import time

from kubedc_quota.cluster.client import Cluster, ConflictError
from kubedc_quota.quota import kinds
from kubedc_quota.quota.kinds import Manifest, ObjectKey, dig
from kubedc_quota.quota.objects import has_current_status, quantities_at
from kubedc_quota.quota.quantity import Quantity

PATIENCE_SECONDS = 10
_POLL_SECONDS = 0.05
_ATTEMPTS = 8


def await_status(cluster: Cluster, key: ObjectKey) -> None:
    """Waits until the HRQ's status shows its current limits.

    Call this between a write that changes the limits and a write that does not. An HRQ with no status at all is not
    waited for, because HNC may never write one.
    """
    deadline = time.monotonic() + PATIENCE_SECONDS
    while key.kind == kinds.HRQ and time.monotonic() < deadline:
        hrq = cluster.get(key) or {}
        if not dig(hrq, "status", "hard") or has_current_status(hrq):
            return
        time.sleep(_POLL_SECONDS)


def revisit(cluster: Cluster, key: ObjectKey) -> None:
    """Has HNC visit the tree again. HNC does that only when a limit's value changes.

    So a memory or storage limit is moved by one byte and back. A count is never moved, because one more pod could be
    admitted in between, and would stay.
    """
    hrq = cluster.get(key)
    sizes = {
        name: limit
        for name, limit in quantities_at(hrq, "spec", "hard").items()
        if name.endswith(("memory", "storage"))
    }
    if hrq is None or not sizes:
        return
    name = "requests.memory" if "requests.memory" in sizes else min(sizes)
    moved = Quantity.of(abs(sizes[name].value - 1))

    def set_limit(current: Manifest, value: str) -> None:
        version = current["metadata"]["resourceVersion"]
        cluster.patch(key, {"metadata": {"resourceVersion": version}, "spec": {"hard": {name: value}}})

    set_limit(hrq, str(moved))
    for attempts_left in reversed(range(_ATTEMPTS)):
        await_status(cluster, key)
        current = cluster.get(key)
        if current is None or quantities_at(current, "spec", "hard").get(name) != moved:
            return  # A newer write has set this limit.
        try:
            set_limit(current, hrq["spec"]["hard"][name])
            return
        except ConflictError:
            if not attempts_left:
                raise
