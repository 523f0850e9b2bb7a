"""Keeps a second write to an HRQ from making HNC lose the first, and repairs a change that it has lost.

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
    """Call it between a write of limits and one that leaves them alone. With no status, HNC may never answer."""
    deadline = time.monotonic() + PATIENCE_SECONDS
    while key.kind == kinds.HRQ and time.monotonic() < deadline:
        hrq = cluster.get(key) or {}
        if not dig(hrq, "status", "hard") or has_current_status(hrq):
            return
        time.sleep(_POLL_SECONDS)


def revisit(cluster: Cluster, key: ObjectKey) -> None:
    """Has HNC visit the tree again. Only a change of a limit's value does that, so one moves by a byte and back.

    It is never a count: one more pod would be admitted meanwhile, and stay.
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
            return  # A newer write has set it.
        try:
            set_limit(current, hrq["spec"]["hard"][name])
            return
        except ConflictError:
            if not attempts_left:
                raise
