"""Who we are to the cluster, and what we may do. Pulumi's preview ignores a 403, so we ask beforehand."""

from collections.abc import Iterable
from typing import NamedTuple

from kubedc_quota.cluster.client import Cluster, concurrently
from kubedc_quota.quota import kinds, names
from kubedc_quota.quota.admission import admission_manifests
from kubedc_quota.quota.kinds import Kind, ObjectKey
from kubedc_quota.quota.manifests import catalogue_key
from kubedc_quota.quota.settings import Settings
from kubedc_quota.reconcile.workloads import KINDS

_ACCESS_REVIEW = Kind("authorization.k8s.io/v1", "SelfSubjectAccessReview", "selfsubjectaccessreviews")
_SELF_REVIEW = Kind("authentication.k8s.io/v1", "SelfSubjectReview", "selfsubjectreviews")


class Identity(NamedTuple):
    username: str
    groups: list[str]


class Permission(NamedTuple):
    verb: str
    on: ObjectKey
    """An empty namespace means every namespace, and an empty name means every object."""

    @property
    def is_write(self) -> bool:
        return self.verb not in ("get", "list", "watch")

    def __str__(self) -> str:
        kind, namespace, name = self.on
        return f"{self.verb} {kind.resource}" + (f"/{name}" if name else "") + (f" in {namespace}" if namespace else "")


def identity(cluster: Cluster) -> Identity:
    user = cluster.create(_SELF_REVIEW, {})["status"]["userInfo"]
    return Identity(user["username"], user.get("groups", []))


def object_permissions(settings: Settings) -> list[Permission]:
    """The permissions needed to write the organizations' objects and the shared objects."""
    removable = [
        ObjectKey(kinds.HRQ, "", names.PLAN_QUOTA),
        ObjectKey(kinds.LIMIT_RANGE, "", names.LIMIT_RANGE),
        ObjectKey(kinds.CONFIG_MAP, "", names.EIP_QUOTA),
    ]
    if not settings.live_organizations:
        removable.append(ObjectKey(kinds.RESOURCE_QUOTA, "", names.PROJECT_QUOTA))
    written = list(removable)
    if settings.object_store.enabled:
        written.append(ObjectKey(kinds.S3_USER, settings.object_store.namespace, ""))
    if settings.shard.owns_shared_objects:
        written += map(ObjectKey.of, admission_manifests(settings))
        written += [] if settings.live_plans else [catalogue_key(settings)]
    return [
        *(Permission(verb, key) for key in written for verb in ("get", "create", "patch")),
        *(Permission("delete", key) for key in removable),
    ]


def workload_permissions(settings: Settings) -> list[Permission]:
    """The permissions needed to stop, report and restore a lapsed organization's workloads, and to block its claims.

    Quotas are written even without these permissions.
    """

    def may(kind: Kind, *verbs: str) -> list[Permission]:
        return [Permission(verb, ObjectKey(kind, "", "")) for verb in verbs]

    changed = [*KINDS, kinds.BUCKET_CLAIM] if settings.object_store.enabled else KINDS
    needed = [permission for kind in changed for permission in may(kind, "get", "list", "watch", "patch")]
    needed += [*may(kinds.SERVICE, "list"), *may(kinds.POD, "list"), *may(kinds.MACHINE_START, "update")]
    if settings.evict_when_canceled:
        needed += [*may(kinds.POD._replace(plural="pods/eviction"), "create"), *may(kinds.POD, "delete")]
    return needed


def history_permissions(settings: Settings) -> list[Permission]:
    """These cover every ConfigMap in the namespace, because RBAC cannot match the prefix of the histories' names."""
    every = ObjectKey(kinds.CONFIG_MAP, settings.platform_namespace, "")
    return [Permission(verb, every) for verb in ("get", "list", "create", "patch") if settings.history]


def writers_permissions(settings: Settings) -> list[Permission]:
    writers = ObjectKey(kinds.CONFIG_MAP, settings.platform_namespace, names.WRITERS)
    return [Permission(verb, writers) for verb in ("get", "create", "patch")]


def deployer_permissions(settings: Settings) -> list[Permission]:
    """Every permission that `pulumi up` may need, apart from the reads that planning itself takes."""
    groups = (object_permissions, workload_permissions, history_permissions, writers_permissions)
    return [permission for group in groups for permission in group(settings)]


def denied(cluster: Cluster, permissions: Iterable[Permission]) -> list[Permission]:
    def allowed(permission: Permission) -> bool:
        kind, namespace, name = permission.on
        resource, _, subresource = kind.plural.partition("/")
        request = {"verb": permission.verb, "group": kind.group, "resource": resource, "subresource": subresource}
        spec = {"resourceAttributes": {**request, "namespace": namespace, "name": name}}
        return bool(cluster.create(_ACCESS_REVIEW, {"spec": spec})["status"]["allowed"])

    asked = list(permissions)
    return [permission for permission, granted in zip(asked, concurrently(allowed, asked), strict=True) if not granted]
