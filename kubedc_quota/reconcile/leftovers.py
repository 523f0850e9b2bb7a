"""Finds the workloads and addresses that a canceled organization still has.

This looks at pods, because `replicas: 0` does not prove that a workload's pods have ended.
"""

from collections import defaultdict
from collections.abc import Container, Iterator, Mapping
from datetime import datetime, timedelta

from kubedc_quota.quota import kinds
from kubedc_quota.quota.kinds import Kind, Manifest, ObjectKey, dig
from kubedc_quota.quota.manifests import hrq_key
from kubedc_quota.quota.objects import quantities_at
from kubedc_quota.quota.pods import Pod
from kubedc_quota.quota.settings import Settings
from kubedc_quota.reconcile.findings import Code, Finding
from kubedc_quota.reconcile.live import Live
from kubedc_quota.reconcile.workloads import KINDS, Workload

TIME_TO_END = timedelta(minutes=10)
"""How long a deleted pod may take to end before it is reported.

The tenant chooses a pod's grace period, so a pod that is being deleted can run for years.
"""

_RECREATE_PODS = (kinds.REPLICA_SET, kinds.REPLICATION_CONTROLLER, kinds.STATEFUL_SET, kinds.DAEMON_SET)
_KINDS = {(kind.api_version, kind.name): kind for kind in KINDS}

Workloads = Mapping[ObjectKey, Workload]


def evictable_pods(live: Live, except_workloads: Container[ObjectKey]) -> list[Pod]:
    """The pods that their controller will recreate once the quota allows it."""
    workloads = {workload.key: workload for workload in live.workloads}
    pods = (live.footprint and live.footprint.pods) or ()
    return [pod for pod in pods if _is_evictable(pod, workloads) and _top_owner(pod, workloads) not in except_workloads]


def leftovers(name: str, live: Live, settings: Settings, now: datetime) -> Iterator[Finding]:
    footprint = live.footprint
    if footprint is None:
        return
    if footprint.pods is None:
        yield Finding(Code.PODS_ARE_UNKNOWN, hrq_key(name))
    workloads = {workload.key: workload for workload in live.workloads}
    by_owner = defaultdict(list)
    for pod in footprint.pods or ():
        if pod.key.namespace in live.namespaces and not (pod.ends_at and abs(pod.ends_at - now) < TIME_TO_END):
            by_owner[_top_owner(pod, workloads)].append(pod)
    for key, pods in sorted(by_owner.items()):
        yield _still_running(key, pods, workloads, settings)
    for key in footprint.addresses:
        if key.namespace in live.namespaces:
            yield Finding(Code.HAS_ADDRESS, key)
    counted_by_hnc = quantities_at(live.original(hrq_key(name)), "status", "used").get("services.loadbalancers")
    if not footprint.sees_services and counted_by_hnc and counted_by_hnc.value:
        yield Finding(Code.HAS_UNSEEN_SERVICES, hrq_key(name), services=int(counted_by_hnc.value))


def _still_running(key: ObjectKey, pods: list[Pod], workloads: Workloads, settings: Settings) -> Finding:
    workload = workloads.get(key)
    evictable = all(_is_evictable(pod, workloads) for pod in pods)
    if (evictable and settings.evict_when_canceled) or (workload and workload.stopping()):
        return Finding(Code.STOP_IS_DUE, key)
    return Finding(
        _why_it_runs(key, workload, pods),
        key,
        controller=_owner_key(workload.controller, key.namespace) if workload else None,
        pods=() if key.kind in (*KINDS, kinds.POD) else [pod.key.name for pod in pods],
        can_evict=evictable,
    )


def _owner_key(reference: Manifest | None, namespace: str) -> ObjectKey | None:
    """The key for an owner reference. It includes the API version and kind, because names repeat across both."""
    if not reference:
        return None
    api_version = reference.get("apiVersion", "")
    kind = reference["kind"]
    return ObjectKey(_KINDS.get((api_version, kind)) or Kind(api_version, kind, ""), namespace, reference["name"])


def _is_machine_instance(key: ObjectKey) -> bool:
    return (key.kind.group, key.kind.name) == (kinds.MACHINE_INSTANCE.group, kinds.MACHINE_INSTANCE.name)


def _top_owner(pod: Pod, workloads: Workloads) -> ObjectKey:
    """The object by which the tenant knows the pod, such as its Deployment and not its ReplicaSet."""
    owner = _owner_key(pod.controller, pod.key.namespace)
    if owner is None:
        return pod.key
    if _is_machine_instance(owner):
        # VirtualMachineInstances are not read, but KubeVirt gives each the name of its VirtualMachine.
        machine = owner._replace(kind=kinds.VIRTUAL_MACHINE)
        return machine if machine in workloads else owner
    if owner.kind == kinds.REPLICA_SET and owner in workloads:
        parent = _owner_key(workloads[owner].controller, owner.namespace)
        if parent and parent.kind == kinds.DEPLOYMENT and parent in workloads:
            return parent
    return owner


def _is_evictable(pod: Pod, workloads: Workloads) -> bool:
    key = _owner_key(pod.controller, pod.key.namespace)
    if pod.ends_at or key is None or key.kind not in _RECREATE_PODS or key not in workloads:
        return False
    owner = workloads[key]
    if not owner.loses_volumes_at_zero:
        return True
    # A pod whose ordinal is beyond the replica count is being scaled down, so evicting it would delete its volumes.
    first = dig(owner.manifest, "spec", "ordinals", "start") or 0
    ordinal = pod.key.name.rpartition("-")[2]
    return ordinal.isdecimal() and first <= int(ordinal) < first + owner.spec.get("replicas", 1)


def _why_it_runs(key: ObjectKey, workload: Workload | None, pods: list[Pod]) -> Code:
    """The reason why these pods still run, given that another stop would not end them."""
    if all(pod.ends_at for pod in pods):
        return Code.PODS_DO_NOT_END
    if key.kind == kinds.POD or _is_machine_instance(key):
        return Code.NOTHING_WOULD_RESTART
    if key.kind == kinds.DAEMON_SET:
        return Code.DAEMON_SET_RUNS
    if key.kind not in KINDS:
        return Code.KIND_CANNOT_BE_STOPPED
    if workload is None:
        return Code.WORKLOAD_NOT_SEEN
    if workload.controller:
        return Code.WORKLOAD_HAS_CONTROLLER
    if workload.loses_volumes_at_zero:
        return Code.STOP_WOULD_DELETE_VOLUMES
    return Code.STOP_IS_CONTESTED if workload.is_contested else Code.PODS_ARE_ENDING
