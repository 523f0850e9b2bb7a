"""What the cluster holds, from one paged LIST per kind: the cost grows with pages, never with organizations."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

from kubedc_quota.cluster.client import Cluster, Query, concurrently
from kubedc_quota.cluster.namespaces import ALL_NAMESPACES, Namespaces
from kubedc_quota.cluster.workloads import WORKLOADS, Workload, read_workloads
from kubedc_quota.quota import kinds, names
from kubedc_quota.quota.kinds import Manifest, ObjectKey, dig, labels_of
from kubedc_quota.quota.quantity import Quantity
from kubedc_quota.quota.settings import Settings

_ORIGINALS = f"!{names.HNC_INHERITED_FROM}"

ORGANIZATIONS = Query(kinds.ORGANIZATION)
PLAN_QUOTAS = Query(kinds.HRQ, name=names.PLAN_QUOTA, labels=_ORIGINALS)


@dataclass(frozen=True)
class Snapshot:
    namespaces: Namespaces
    objects: dict[ObjectKey, Manifest]
    """Everything that bears one of our names, whoever made it. HNC's copies are left out."""
    workloads: list[Workload]


def catalogue_query(settings: Settings) -> Query:
    return Query(kinds.CONFIG_MAP, settings.platform_namespace, names.CATALOGUE)


def organization_queries(s3_namespace: str) -> list[Query]:
    return [
        PLAN_QUOTAS,
        Query(kinds.LIMIT_RANGE, name=names.LIMIT_RANGE, labels=_ORIGINALS),
        Query(kinds.CONFIG_MAP, name=names.EIP_QUOTA, labels=_ORIGINALS),
        Query(kinds.RESOURCE_QUOTA, name=names.PROJECT_QUOTA, labels=_ORIGINALS),
        *([Query(kinds.S3_USER, s3_namespace)] if s3_namespace else []),
    ]


def object_queries(settings: Settings) -> list[Query]:
    queries = organization_queries(settings.object_store.namespace if settings.object_store.enabled else "")
    if settings.shard.owns_shared_objects:
        queries += [
            catalogue_query(settings),
            Query(kinds.POLICY, name=names.PROTECTION_POLICY),
            Query(kinds.POLICY_BINDING, name=names.PROTECTION_POLICY),
            Query(kinds.WEBHOOK, name=names.EIP_WEBHOOK),
        ]
    return queries


def read_snapshot(cluster: Cluster, queries: list[Query]) -> Snapshot:
    def keyed(query: Query) -> dict[ObjectKey, Manifest]:
        return {ObjectKey.of(each, query.kind): each for each in cluster.list(query)}

    reads: list[Callable[[], Any]] = [
        lambda: Namespaces(cluster.list(ALL_NAMESPACES)),
        *(partial(keyed, query) for query in queries),
        *(partial(read_workloads, cluster, query) for query in WORKLOADS),
    ]
    namespaces, *results = concurrently(lambda read: read(), reads)
    objects = {key: each for found in results[: len(queries)] for key, each in found.items()}
    return Snapshot(namespaces, objects, [each for found in results[len(queries) :] for each in found])


def is_ours(manifest: Manifest, owner: str) -> bool:
    return labels_of(manifest).get(names.OWNER) == owner


def quantities_at(manifest: Manifest | None, *path: str) -> dict[str, Quantity]:
    """A resource list such as `status.used`. In that one, a key that is missing is unknown, not zero."""
    found = {}
    for key, value in (dig(manifest, *path) or {}).items():
        try:
            found[key] = Quantity.parse(value, binary=key.endswith(("memory", "storage")))
        except ValueError:
            continue  # Beyond what can be counted, which is as good as no limit.
    return found


def manager_of(manifest: Manifest, *path: str) -> str | None:
    """The field manager that last set the field at this path, or the list or map that holds it."""
    holders = []
    for entry in manifest["metadata"].get("managedFields") or ():
        fields, depth = entry.get("fieldsV1") or {}, 0
        while depth < len(path) and f"f:{path[depth]}" in fields:
            fields, depth = fields[f"f:{path[depth]}"], depth + 1
        if depth == len(path) or (depth and not fields):
            holders.append((entry["manager"] != names.FIELD_MANAGER, entry.get("time") or "", entry["manager"]))
    return max(holders)[2] if holders else None
