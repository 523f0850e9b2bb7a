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

_MAKING_PODS = [kind for kind in KINDS if kind not in (kinds.DEPLOYMENT, kinds.CRON_JOB)]


class Waiting(NamedTuple):
    workload: ObjectKey
    """The workload as the tenant knows it. For a ReplicaSet, that is its Deployment."""
    pod: Pod | None
    """None for a virtual machine, whose pod KubeVirt works out."""
    missing: int
    claims: list[Manifest]
    """The volume claims that the workload's next pod needs, and that do not exist."""
    is_rollout: bool
    """Whether an older revision still has pods."""
    complaint: str
    """The API server's refusal of the workload's pods, if the workload's status quotes it."""


def read_waiting(cluster: Cluster, scopes: Collection[str]) -> list[Waiting]:
    """Makes one LIST per kind and namespace. The scope "" means all namespaces."""

    def read(kind: Kind, scope: str) -> list[Workload]:
        def trim(manifest: Manifest) -> Manifest:
            manifest["metadata"].pop("managedFields", None)
            workload = Workload(kind, manifest)
            return manifest if workload.lacks_pods else {**manifest, "spec": workload.spec}

        return [Workload(*item) for item in listed(cluster, Query(kind, scope, trim=trim, optional=True))]

    lists = concurrently(lambda pair: read(*pair), [(kind, scope) for kind in _MAKING_PODS for scope in scopes])
    workloads = [workload for found in lists for workload in found]
    serving = {
        _known_as(workload) for workload in workloads if workload.status.get("replicas") and not workload.lacks_pods
    }
    return [
        _waiting(cluster, workload, _known_as(workload) in serving) for workload in workloads if workload.lacks_pods
    ]


def _known_as(workload: Workload) -> ObjectKey:
    deployment = controller_key(workload.manifest, kinds.DEPLOYMENT) if workload.kind == kinds.REPLICA_SET else None
    return deployment or workload.key


def _waiting(cluster: Cluster, workload: Workload, is_rollout: bool) -> Waiting:
    key, spec, status = _known_as(workload), workload.spec, workload.status
    template = None if workload.kind == kinds.VIRTUAL_MACHINE else dig(workload.manifest, "spec", "template")
    messages = (str(dig(condition, "message")) for condition in status.get("conditions", ()))
    return Waiting(
        key,
        pod_of(key, template) if template else None,
        max(spec.get("replicas", 1) - status.get("replicas", 0), 1),
        list(_missing_claims(cluster, workload)) if workload.kind == kinds.STATEFUL_SET else [],
        is_rollout,
        next((message for message in messages if "is forbidden" in message or "is invalid" in message), ""),
    )


def _missing_claims(cluster: Cluster, stateful_set: Workload) -> Iterator[Manifest]:
    if not (templates := dig(stateful_set.manifest, "spec", "volumeClaimTemplates")):
        return
    key = stateful_set.key
    ordinal = (dig(stateful_set.spec, "ordinals", "start") or 0) + stateful_set.status.get("replicas", 0)
    claims = listed(cluster, Query(kinds.CLAIM, key.namespace, metadata_only=True, optional=True))
    existing = {claim["metadata"]["name"] for _, claim in claims}
    for template in templates:
        name = f"{dig(template, 'metadata', 'name')}-{key.name}-{ordinal}"
        if name not in existing:
            yield {"metadata": {"name": name}, "spec": template.get("spec") or {}}
