"""Creates what Kube-DC gives a tenant before any quota exists: namespaces in HNC's tree, and an Organization."""

import time
from collections.abc import Mapping, Sequence
from http import HTTPStatus

from kubedc_quota.cluster.client import Cluster, ClusterError, ConflictError
from kubedc_quota.quota import kinds, names
from kubedc_quota.quota.kinds import Kind, Manifest, ObjectKey, labels_of

SERVICE_ACCOUNT = Kind("v1", "ServiceAccount", "serviceaccounts")

_PATIENCE_SECONDS = 120


def create_tenant(
    cluster: Cluster, name: str, projects: Sequence[str] = (), annotations: Mapping[str, str] | None = None
) -> None:
    """With `annotations`, the tenant also gets an Organization object. A second call changes nothing."""
    create_namespace(cluster, name)
    for project in projects:
        create_namespace(cluster, names.project_namespace(name, project), parent=name)
    if annotations is not None:
        metadata = {"name": name, "namespace": name, "annotations": dict(annotations)}
        _create(cluster, kinds.ORGANIZATION, {"metadata": metadata, "spec": {"email": f"billing@{name}.example"}})


def create_namespace(cluster: Cluster, name: str, parent: str = "") -> None:
    _create(cluster, kinds.NAMESPACE, {"metadata": {"name": name}})
    # Pods are refused until the default service account exists, and the controller that creates it may lag.
    _create(cluster, SERVICE_ACCOUNT, {"metadata": {"name": "default", "namespace": name}})
    if not parent:
        return
    deadline = time.monotonic() + _PATIENCE_SECONDS
    while parent + names.HNC_TREE_SUFFIX not in labels_of(cluster.get(ObjectKey(kinds.NAMESPACE, "", name)) or {}):
        try:
            cluster.apply(ObjectKey(kinds.HIERARCHY, name, "hierarchy"), {"spec": {"parent": parent}})
        except ClusterError as error:
            # HNC refuses a parent until it has seen both namespaces.
            if (
                error.status not in (HTTPStatus.SERVICE_UNAVAILABLE, HTTPStatus.FORBIDDEN)
                or time.monotonic() > deadline
            ):
                raise
        if time.monotonic() > deadline:
            raise TimeoutError(f"HNC did not put {name} under {parent}")
        time.sleep(0.05)


def pod_spec(cpu: str = "", memory: str = "") -> Manifest:
    """Each amount is both the request and the limit. An amount that is left out gets the LimitRange's default."""
    amounts = {key: value for key, value in (("cpu", cpu), ("memory", memory)) if value}
    return {"containers": [{"name": "app", "image": "app", "resources": {"requests": amounts, "limits": amounts}}]}


def _create(cluster: Cluster, kind: Kind, body: Manifest) -> None:
    try:
        cluster.create(kind, body)
    except ConflictError:
        return
