"""Finds the pods and claims that controllers want and do not have."""

from collections.abc import Collection, Iterator
from typing import NamedTuple

from kubedc_quota.cluster.client import Cluster, Query, concurrently
from kubedc_quota.cluster.queries import listed
from kubedc_quota.quota import kinds
from kubedc_quota.quota.kinds import Kind, Manifest, ObjectKey, dig
from kubedc_quota.quota.objects import controller_key
from kubedc_quota.quota.pods import Pod, pod_of
from kubedc_quota.reconcile.workloads import KINDS, Workload

_MAKING_PODS = [each for each in KINDS if each not in (kinds.DEPLOYMENT, kinds.CRON_JOB)]


class Waiting(NamedTuple):
    workload: ObjectKey
    """As the tenant knows it: a ReplicaSet's Deployment."""
    pod: Pod | None
    """None for a virtual machine, whose pod KubeVirt works out."""
    missing: int
    claims: list[Manifest]
    """Those that its next pod needs, and that do not exist."""
    is_rollout: bool
    """Whether an older revision still has pods."""
    complaint: str
    """What the API server told its controller, where that is in its status."""


def read_waiting(cluster: Cluster, scopes: Collection[str]) -> list[Waiting]:
    """One LIST per kind and namespace, where "" is all of them."""

    def read(kind: Kind, scope: str) -> list[Workload]:
        def trim(manifest: Manifest) -> Manifest:
            manifest["metadata"].pop("managedFields", None)
            workload = Workload(kind, manifest)
            return manifest if workload.lacks_pods else {**manifest, "spec": workload.spec}

        return [Workload(*each) for each in listed(cluster, Query(kind, scope, trim=trim, optional=True))]

    lists = concurrently(lambda each: read(*each), [(kind, scope) for kind in _MAKING_PODS for scope in scopes])
    workloads = [each for found in lists for each in found]
    serving = {_known_as(each) for each in workloads if each.status.get("replicas") and not each.lacks_pods}
    return [_waiting(cluster, each, _known_as(each) in serving) for each in workloads if each.lacks_pods]


def _known_as(workload: Workload) -> ObjectKey:
    deployment = controller_key(workload.manifest, kinds.DEPLOYMENT) if workload.kind == kinds.REPLICA_SET else None
    return deployment or workload.key


def _waiting(cluster: Cluster, workload: Workload, is_rollout: bool) -> Waiting:
    key, spec, status = _known_as(workload), workload.spec, workload.status
    template = None if workload.kind == kinds.VIRTUAL_MACHINE else dig(workload.manifest, "spec", "template")
    messages = (str(dig(each, "message")) for each in status.get("conditions", ()))
    return Waiting(
        key,
        pod_of(key, template) if template else None,
        max(spec.get("replicas", 1) - status.get("replicas", 0), 1),
        list(_missing_claims(cluster, workload)) if workload.kind == kinds.STATEFUL_SET else [],
        is_rollout,
        next((each for each in messages if "is forbidden" in each or "is invalid" in each), ""),
    )


def _missing_claims(cluster: Cluster, stateful_set: Workload) -> Iterator[Manifest]:
    if not (templates := dig(stateful_set.manifest, "spec", "volumeClaimTemplates")):
        return
    key, ordinal = (
        stateful_set.key,
        (dig(stateful_set.spec, "ordinals", "start") or 0) + stateful_set.status.get("replicas", 0),
    )
    claims = listed(cluster, Query(kinds.CLAIM, key.namespace, metadata_only=True, optional=True))
    existing = {each["metadata"]["name"] for _, each in claims}
    for each in templates:
        if (name := f"{dig(each, 'metadata', 'name')}-{key.name}-{ordinal}") not in existing:
            yield {"metadata": {"name": name}, "spec": each.get("spec") or {}}
