"""Stops, restores and evicts a tenant's own objects.

The tenant and its controllers write those objects too, so after a conflict each patch is computed again.
"""

import time
from collections.abc import Callable
from contextlib import suppress
from http import HTTPStatus

from kubedc_quota.cluster.buckets import RUN_SECONDS
from kubedc_quota.cluster.client import Cluster, ClusterError, ConflictError, Refusal
from kubedc_quota.cluster.gateway import set_blocked
from kubedc_quota.quota import kinds, names
from kubedc_quota.quota.kinds import Manifest, ObjectKey, dig
from kubedc_quota.reconcile.bucket_claims import workload_of
from kubedc_quota.reconcile.result import Action, Change
from kubedc_quota.reconcile.workloads import Switch, Workload

ATTEMPTS = 12
OBSERVE_SECONDS = 3


def switch(cluster: Cluster, change: Change, is_outdated: Callable[[], object]) -> bool:
    """Stops, restores, wakes or tidies one workload or bucket. Returns False if the workload no longer needs that.

    `is_outdated` is asked after each conflict, which may have come from a writer that has a newer subscription.
    """
    key = change.key
    stops = change.action in (Action.STOP, Action.BLOCK)
    if gateway := dig(change.existing, "gateway"):
        set_blocked(gateway["adminUrl"], key.name, gateway["owner"], RUN_SECONDS, blocked=stops)
        return True
    if key.kind == kinds.VIRTUAL_MACHINE and change.action is Action.WAKE:
        _wake_instance(cluster, key._replace(kind=kinds.MACHINE_INSTANCE))
    return _patch(cluster, change, is_outdated, stops=stops)


def _patch(cluster: Cluster, change: Change, is_outdated: Callable[[], object], *, stops: bool) -> bool:
    key = change.key
    may_start = change.action is Action.RESTORE

    def next_for(current: Manifest | None, *, first: bool = False) -> Switch | None:
        nonlocal may_start
        if not current:
            return None
        workload = workload_of(key.kind, current)
        if may_start and workload.awaits_start:
            _start(cluster, workload)
            may_start = False  # KubeVirt fails a second request while the first is pending.
        return _next_switch(workload, change.action, first=first)

    # The planned patch is never sent. It may rest on a copy of saved values that another writer has since removed.
    step = next_for(cluster.get(key), first=True)
    current = None
    made = change.action is Action.TIDY
    for attempts_left in reversed(range(ATTEMPTS)):
        if step is None:
            break
        try:
            current = cluster.patch(key, step.patch)
            made = True
            if stops:
                break
        except ClusterError as error:
            current = cluster.get(key)
            if current and not (isinstance(error, ConflictError) and attempts_left):
                raise
            current = None if is_outdated() else current
        step = next_for(current)
    if key.kind == kinds.DEPLOYMENT and not stops:
        _await_controller(cluster, key, current)
    return made


def _start(cluster: Cluster, machine: Workload) -> None:
    try:
        cluster.start_machine(machine.key)
    except ClusterError as error:
        # KubeVirt refuses a start while the old instance is still ending. That must fail, so that a later run retries.
        is_ending = machine.status.get("printableStatus") in ("Stopping", "Terminating")
        if is_ending or error.status not in (HTTPStatus.CONFLICT, HTTPStatus.NOT_FOUND):
            raise


def _wake_instance(cluster: Cluster, key: ObjectKey) -> None:
    """Touches a virtual machine's instance, because it is the instance's controller whose pod was refused.

    Errors are ignored: the instance may not exist yet, and the right to patch it is optional.
    """
    with suppress(ClusterError):
        for value in ("true", None):
            cluster.patch(key, {"metadata": {"annotations": {names.WOKEN: value}}})


def _next_switch(workload: Workload, action: Action, *, first: bool) -> Switch | None:
    if action in (Action.STOP, Action.BLOCK):
        return workload.stopping()
    if first and action is Action.WAKE:
        return workload.waking()
    return (action is Action.RESTORE and workload.restoring()) or workload.tidying()


def evict(cluster: Cluster, change: Change) -> bool:
    """Also succeeds if the pod has already gone, as it does when its workload is stopped."""
    uid = dig(change.existing, "metadata", "uid") or ""
    try:
        try:
            cluster.evict(change.key, uid)
        except ClusterError as error:
            if not (error.status == HTTPStatus.TOO_MANY_REQUESTS or error.refusal is Refusal.DISRUPTION_BUDGET):
                raise
            # A PodDisruptionBudget would refuse for ever, and a canceled organization is not owed availability.
            cluster.delete(change.key, uid=uid)
    except ClusterError as error:
        if error.status not in (HTTPStatus.NOT_FOUND, HTTPStatus.CONFLICT):
            raise
    return True


def _await_controller(cluster: Cluster, key: ObjectKey, deployment: Manifest | None) -> None:
    """Waits until the Deployment's controller has seen our annotations go, or it would copy them to the ReplicaSet."""
    deadline = time.monotonic() + OBSERVE_SECONDS
    generation = dig(deployment, "metadata", "generation") or 0
    while deployment and (dig(deployment, "status", "observedGeneration") or 0) < generation:
        if time.monotonic() > deadline:
            return
        time.sleep(0.05)
        deployment = cluster.get(key)
