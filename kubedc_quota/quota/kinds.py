"""The kinds of Kubernetes object that we read or write, and how one object is identified."""

from collections.abc import Mapping
from typing import Any, NamedTuple, Self

Manifest = dict[str, Any]


class Kind(NamedTuple):
    api_version: str
    name: str
    plural: str

    @property
    def group(self) -> str:
        return self.api_version.rpartition("/")[0]

    @property
    def resource(self) -> str:
        """The resource's name as kubectl and RBAC messages spell it."""
        return f"{self.plural}.{self.group}" if self.group else self.plural


_ADMISSION = "admissionregistration.k8s.io/v1"

HRQ = Kind("hnc.x-k8s.io/v1alpha2", "HierarchicalResourceQuota", "hierarchicalresourcequotas")
LIMIT_RANGE = Kind("v1", "LimitRange", "limitranges")
CONFIG_MAP = Kind("v1", "ConfigMap", "configmaps")
RESOURCE_QUOTA = Kind("v1", "ResourceQuota", "resourcequotas")
S3_USER = Kind("ceph.rook.io/v1", "CephObjectStoreUser", "cephobjectstoreusers")
POLICY = Kind(_ADMISSION, "ValidatingAdmissionPolicy", "validatingadmissionpolicies")
POLICY_BINDING = Kind(_ADMISSION, "ValidatingAdmissionPolicyBinding", "validatingadmissionpolicybindings")
WEBHOOK = Kind(_ADMISSION, "ValidatingWebhookConfiguration", "validatingwebhookconfigurations")

DEPLOYMENT = Kind("apps/v1", "Deployment", "deployments")
STATEFUL_SET = Kind("apps/v1", "StatefulSet", "statefulsets")
CRON_JOB = Kind("batch/v1", "CronJob", "cronjobs")
REPLICA_SET = Kind("apps/v1", "ReplicaSet", "replicasets")
REPLICATION_CONTROLLER = Kind("v1", "ReplicationController", "replicationcontrollers")
DAEMON_SET = Kind("apps/v1", "DaemonSet", "daemonsets")
JOB = Kind("batch/v1", "Job", "jobs")
BUCKET_CLAIM = Kind("objectbucket.io/v1alpha1", "ObjectBucketClaim", "objectbucketclaims")
VIRTUAL_MACHINE = Kind("kubevirt.io/v1", "VirtualMachine", "virtualmachines")
MACHINE_INSTANCE = Kind("kubevirt.io/v1", "VirtualMachineInstance", "virtualmachineinstances")
MACHINE_START = Kind("subresources.kubevirt.io/v1", "VirtualMachine", "virtualmachines/start")
BUCKET = Kind("", "Bucket", "")
"""A bucket at Ceph's gateway. It is not a Kubernetes object, so its key uses the namespace of its claim."""

NAMESPACE = Kind("v1", "Namespace", "namespaces")
POD = Kind("v1", "Pod", "pods")
CLAIM = Kind("v1", "PersistentVolumeClaim", "persistentvolumeclaims")
SERVICE = Kind("v1", "Service", "services")
DISRUPTION_BUDGET = Kind("policy/v1", "PodDisruptionBudget", "poddisruptionbudgets")
HIERARCHY = Kind("hnc.x-k8s.io/v1alpha2", "HierarchyConfiguration", "hierarchyconfigurations")
PROJECT = Kind("kube-dc.com/v1", "Project", "projects")
ORGANIZATION = Kind("kube-dc.com/v1", "Organization", "organizations")
EIP = Kind("kube-dc.com/v1", "EIp", "eips")
LEASE = Kind("coordination.k8s.io/v1", "Lease", "leases")

MANAGED = {
    kind.name: kind for kind in (LIMIT_RANGE, HRQ, CONFIG_MAP, S3_USER, RESOURCE_QUOTA, POLICY, POLICY_BINDING, WEBHOOK)
}


class ObjectKey(NamedTuple):
    kind: Kind
    namespace: str
    name: str

    @classmethod
    def of(cls, manifest: Manifest, kind: Kind | None = None) -> Self:
        metadata = manifest["metadata"]
        return cls(kind or MANAGED[manifest["kind"]], metadata.get("namespace", ""), metadata["name"])

    def __str__(self) -> str:
        return f"{self.kind.name} {self.namespace}/{self.name}" if self.namespace else f"{self.kind.name} {self.name}"


def labels_of(manifest: Manifest) -> dict[str, str]:
    return manifest["metadata"].get("labels") or {}


def annotations_of(manifest: Manifest) -> dict[str, str]:
    return manifest["metadata"].get("annotations") or {}


def annotated(manifest: Manifest, annotations: Mapping[str, object]) -> Manifest:
    metadata = {**manifest["metadata"], "annotations": {**annotations_of(manifest), **annotations}}
    return {**manifest, "metadata": metadata}


def dig(value: Any, *path: str) -> Any:
    """The value at a path of keys, or None where the path ends early."""
    for key in path:
        if not isinstance(value, dict):
            return None
        value = value.get(key)
    return value


def mapping_at(value: Any, *path: str) -> dict[str, Any]:
    """The mapping at a path of keys. Empty if it is missing or is not a mapping, which a loose CRD allows."""
    found = dig(value, *path)
    return found if isinstance(found, dict) else {}
