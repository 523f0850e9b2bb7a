"""What a canceled organization still runs or holds. It is judged by pods, since `replicas: 0` proves nothing."""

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
"""A pod's grace period is the tenant's to choose, so one that is being deleted can run for years."""

_REMAKE_PODS = (kinds.REPLICA_SET, kinds.REPLICATION_CONTROLLER, kinds.STATEFUL_SET, kinds.DAEMON_SET)
_KINDS = {(kind.api_version, kind.name): kind for kind in KINDS}

Workloads = Mapping[ObjectKey, Workload]


def evictable_pods(live: Live, but_of: Container[ObjectKey]) -> list[Pod]:
    """Those that their controller will make again, once the quota allows it."""
    workloads, pods = {each.key: each for each in live.workloads}, (live.footprint and live.footprint.pods) or ()
    return [pod for pod in pods if _is_evictable(pod, workloads) and _topmost(pod, workloads) not in but_of]


def leftovers(name: str, live: Live, settings: Settings, now: datetime) -> Iterator[Finding]:
    if (footprint := live.footprint) is None:
        return
    if footprint.pods is None:
        yield Finding(Code.PODS_ARE_UNKNOWN, hrq_key(name))
    workloads, by_owner = {each.key: each for each in live.workloads}, defaultdict(list)
    for pod in footprint.pods or ():
        if pod.key.namespace in live.namespaces and not (pod.ends_at and abs(pod.ends_at - now) < TIME_TO_END):
            by_owner[_topmost(pod, workloads)].append(pod)
    for key, pods in sorted(by_owner.items()):
        yield _still_running(key, pods, workloads, settings)
    for key in footprint.addresses:
        if key.namespace in live.namespaces:
            yield Finding(Code.HOLDS_ADDRESS, key)
    counted_by_hnc = quantities_at(live.original(hrq_key(name)), "status", "used").get("services.loadbalancers")
    if not footprint.sees_services and counted_by_hnc and counted_by_hnc.value:
        yield Finding(Code.HOLDS_UNSEEN_SERVICES, hrq_key(name), services=int(counted_by_hnc.value))


def _still_running(key: ObjectKey, pods: list[Pod], workloads: Workloads, settings: Settings) -> Finding:
    workload, evictable = workloads.get(key), all(_is_evictable(pod, workloads) for pod in pods)
    if (evictable and settings.evict_when_canceled) or (workload and workload.stopping()):
        return Finding(Code.STOP_IS_DUE, key)
    return Finding(
        _why_it_runs(key, workload, pods),
        key,
        controller=_referred_to(workload.controller, key.namespace) if workload else None,
        pods=() if key.kind in (*KINDS, kinds.POD) else [pod.key.name for pod in pods],
        can_evict=evictable,
    )


def _referred_to(reference: Manifest | None, namespace: str) -> ObjectKey | None:
    """An owner is known by its API version, kind and name together. Other kinds reuse names, and so do other groups."""
    if not reference:
        return None
    api_version, kind = reference.get("apiVersion", ""), reference["kind"]
    return ObjectKey(_KINDS.get((api_version, kind)) or Kind(api_version, kind, ""), namespace, reference["name"])


def _is_machine_instance(key: ObjectKey) -> bool:
    return (key.kind.group, key.kind.name) == (kinds.MACHINE_INSTANCE.group, kinds.MACHINE_INSTANCE.name)


def _topmost(pod: Pod, workloads: Workloads) -> ObjectKey:
    """The object that the tenant knows it by."""
    if (owner := _referred_to(pod.controller, pod.key.namespace)) is None:
        return pod.key
    # Instances are not read. KubeVirt gives each the name of its machine.
    if _is_machine_instance(owner) and (machine := owner._replace(kind=kinds.VIRTUAL_MACHINE)) in workloads:
        return machine
    if owner.kind == kinds.REPLICA_SET and owner in workloads:
        parent = _referred_to(workloads[owner].controller, owner.namespace)
        if parent and parent.kind == kinds.DEPLOYMENT and parent in workloads:
            return parent
    return owner


def _is_evictable(pod: Pod, workloads: Workloads) -> bool:
    key = _referred_to(pod.controller, pod.key.namespace)
    if pod.ends_at or key is None or key.kind not in _REMAKE_PODS or (owner := workloads.get(key)) is None:
        return False
    if not owner.loses_volumes_at_zero:
        return True
    # A pod beyond the count is being scaled away, and takes its volumes with it.
    first, ordinal = dig(owner.manifest, "spec", "ordinals", "start") or 0, pod.key.name.rpartition("-")[2]
    return ordinal.isdecimal() and first <= int(ordinal) < first + owner.spec.get("replicas", 1)


def _why_it_runs(key: ObjectKey, workload: Workload | None, pods: list[Pod]) -> Code:
    """For pods that no further stop would end."""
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
