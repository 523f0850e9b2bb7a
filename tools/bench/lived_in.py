"""What tenants run, for a fleet that is lived in."""

from kubedc_quota.cluster.client import Cluster
from kubedc_quota.quota import kinds
from kubedc_quota.quota.kinds import Manifest
from tools.sandbox.tenants import pod_spec

REVISIONS = 10


def state_of(name: str) -> str:
    """A twentieth have lapsed, half of them for good."""
    return {7: "suspended", 27: "canceled"}.get(int(name.rpartition("-")[2]) % 40, "active")


def move_in(cluster: Cluster, namespace: str) -> None:
    """A Deployment with a pod and its old revisions, a Job that has ended, and a claim."""
    add_revisions(cluster, add_deployment(cluster, namespace), REVISIONS)
    template = {"spec": {**pod_spec("20m", "32Mi"), "restartPolicy": "Never"}}
    metadata = {"name": "data", "namespace": namespace}
    cluster.create(kinds.JOB, {"metadata": metadata, "spec": {"completions": 0, "template": template}})
    claim = {"accessModes": ["ReadWriteOnce"], "resources": {"requests": {"storage": "1Gi"}}}
    cluster.create(kinds.CLAIM, {"metadata": metadata, "spec": claim})


def add_deployment(cluster: Cluster, namespace: str) -> Manifest:
    spec = {"replicas": 1, "revisionHistoryLimit": 1000, **_selecting({"app": "web"}, "current")}
    return cluster.create(kinds.DEPLOYMENT, {"metadata": {"name": "web", "namespace": namespace}, "spec": spec})


def add_revisions(cluster: Cluster, deployment: Manifest, count: int) -> None:
    """As the Deployment's controller leaves them."""
    owner = {"apiVersion": "apps/v1", "kind": "Deployment", "name": "web", "uid": deployment["metadata"]["uid"]}
    for number in range(count):
        labels = {"app": "web", "pod-template-hash": f"old{number}"}
        metadata = {"name": f"web-old{number}", "namespace": deployment["metadata"]["namespace"], "labels": labels}
        metadata["ownerReferences"] = [{**owner, "controller": True}]
        spec = {"replicas": 0, **_selecting(labels, str(number))}
        cluster.create(kinds.REPLICA_SET, {"metadata": metadata, "spec": spec})


def add_bare_replica_set(cluster: Cluster, namespace: str, number: int) -> None:
    spec = {"replicas": 0, **_selecting({"app": f"bare{number}"}, "bare")}
    cluster.create(kinds.REPLICA_SET, {"metadata": {"name": f"bare{number}", "namespace": namespace}, "spec": spec})


def _selecting(labels: dict[str, str], release: str) -> Manifest:
    metadata = {"labels": labels, "annotations": {"release": release}}
    return {"selector": {"matchLabels": labels}, "template": {"metadata": metadata, "spec": pod_spec("20m", "32Mi")}}
