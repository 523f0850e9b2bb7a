"""The writes to a tenant's own objects. Others write those too, so each patch is made for the version that it meets."""

import time
from http import HTTPStatus

from kubedc_quota.cluster.client import Cluster, ClusterError, ConflictError
from kubedc_quota.quota import kinds
from kubedc_quota.quota.kinds import Manifest, ObjectKey, dig
from kubedc_quota.reconcile.bucket_claims import workload_of
from kubedc_quota.reconcile.result import Action, Change
from kubedc_quota.reconcile.workloads import Switch

ATTEMPTS = 12
OBSERVE_SECONDS = 3


def switch(cluster: Cluster, change: Change) -> None:
    key, stops = change.key, change.action in (Action.STOP, Action.BLOCK)

    def next_for(current: Manifest | None) -> Switch | None:
        if current is None:
            return None
        workload = workload_of(key.kind, current)
        if stops:
            return workload.stopping()
        return (change.action is Action.RESTORE and workload.restoring()) or workload.tidying()

    # What was listed lacks the other field managers, which tidying must write back.
    step, current = (next_for(cluster.get(key)) if change.action is Action.TIDY else change.switch), None
    for attempts_left in reversed(range(ATTEMPTS)):
        if step is None:
            break
        try:
            current = cluster.patch(key, step.patch)
            if stops:
                return
        except ClusterError as error:
            if (current := cluster.get(key)) and not (isinstance(error, ConflictError) and attempts_left):
                raise
        step = next_for(current)
    if key.kind == kinds.DEPLOYMENT and not stops:
        _await_controller(cluster, key, current)


def evict(cluster: Cluster, change: Change) -> None:
    uid = dig(change.existing, "metadata", "uid") or ""
    try:
        try:
            cluster.evict(change.key, uid)
        except ClusterError as error:
            if not (error.status == HTTPStatus.TOO_MANY_REQUESTS or "PodDisruptionBudget" in str(error)):
                raise
            # A budget guards availability, which a canceled organization is not owed. It would hold for ever.
            cluster.delete(change.key, uid=uid)
    except ClusterError as error:
        if error.status not in (HTTPStatus.NOT_FOUND, HTTPStatus.CONFLICT):  # That very pod is gone.
            raise


def _await_controller(cluster: Cluster, key: ObjectKey, deployment: Manifest | None) -> None:
    """Until it has seen our annotations go, it would copy them to the ReplicaSet again."""
    deadline, generation = time.monotonic() + OBSERVE_SECONDS, dig(deployment, "metadata", "generation") or 0
    while deployment and (dig(deployment, "status", "observedGeneration") or 0) < generation:
        if time.monotonic() > deadline:
            return
        time.sleep(0.05)
        deployment = cluster.get(key)
