"""The writes to a tenant's own objects. Others write those too, so each patch is made for the version that it meets."""

import time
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


def switch(cluster: Cluster, change: Change) -> bool:
    """False if the workload no longer calls for it."""
    key, stops = change.key, change.action in (Action.STOP, Action.BLOCK)
    if gateway := dig(change.existing, "gateway"):
        set_blocked(gateway["adminUrl"], key.name, gateway["owner"], RUN_SECONDS, blocked=stops)
        return True
    if key.kind == kinds.VIRTUAL_MACHINE and change.action is Action.WAKE:
        _wake_instance(cluster, key._replace(kind=kinds.MACHINE_INSTANCE))
    return _patch(cluster, change, stops=stops)


def _patch(cluster: Cluster, change: Change, *, stops: bool) -> bool:
    key, may_start = change.key, change.action is Action.RESTORE

    def next_for(current: Manifest | None, *, first: bool = False) -> Switch | None:
        nonlocal may_start
        if not current:
            return None
        workload = workload_of(key.kind, current)
        if may_start and workload.awaits_start:
            _start(cluster, workload)
            may_start = False  # KubeVirt fails a second request while the first is pending.
        return _next_switch(workload, change.action, first=first)

    # What was listed lacks the other field managers, which tidying must write back.
    # A machine is read again too, since it may have to be started before its marks go.
    listed = None if change.action is Action.TIDY or key.kind == kinds.VIRTUAL_MACHINE else change.switch
    step, current, made = listed or next_for(cluster.get(key), first=True), None, change.action is Action.TIDY
    for attempts_left in reversed(range(ATTEMPTS)):
        if step is None:
            break
        try:
            current, made = cluster.patch(key, step.patch), True
            if stops:
                break
        except ClusterError as error:
            if (current := cluster.get(key)) and not (isinstance(error, ConflictError) and attempts_left):
                raise
        step = next_for(current)
    if key.kind == kinds.DEPLOYMENT and not stops:
        _await_controller(cluster, key, current)
    return made


def _start(cluster: Cluster, machine: Workload) -> None:
    try:
        cluster.start_machine(machine.key)
    except ClusterError as error:
        # An instance that is still ending counts as running, so a later run must start that machine.
        is_ending = machine.status.get("printableStatus") in ("Stopping", "Terminating")
        if is_ending or error.status not in (HTTPStatus.CONFLICT, HTTPStatus.NOT_FOUND):
            raise


def _wake_instance(cluster: Cluster, key: ObjectKey) -> None:
    """It is the instance whose pod was refused. It may not exist yet, and the right to patch it is optional."""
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
    """True also if that very pod has gone by itself, as it does when its workload is stopped."""
    uid = dig(change.existing, "metadata", "uid") or ""
    try:
        try:
            cluster.evict(change.key, uid)
        except ClusterError as error:
            if not (error.status == HTTPStatus.TOO_MANY_REQUESTS or error.refusal is Refusal.DISRUPTION_BUDGET):
                raise
            # A budget guards availability, which a canceled organization is not owed. It would refuse for ever.
            cluster.delete(change.key, uid=uid)
    except ClusterError as error:
        if error.status not in (HTTPStatus.NOT_FOUND, HTTPStatus.CONFLICT):
            raise
    return True


def _await_controller(cluster: Cluster, key: ObjectKey, deployment: Manifest | None) -> None:
    """Until it has seen our annotations go, it would copy them to the ReplicaSet again."""
    deadline, generation = time.monotonic() + OBSERVE_SECONDS, dig(deployment, "metadata", "generation") or 0
    while deployment and (dig(deployment, "status", "observedGeneration") or 0) < generation:
        if time.monotonic() > deadline:
            return
        time.sleep(0.05)
        deployment = cluster.get(key)
