"""The lists that a run reads: one paged LIST per kind, so the cost grows with pages and never with organizations."""

from collections.abc import Callable, Collection
from dataclasses import replace
from http import HTTPStatus
from typing import TypeVar

from kubedc_quota.cluster.client import FLEET_PAGE_SIZE, Cluster, ClusterError, Query
from kubedc_quota.cluster.namespaces import ALL_NAMESPACES
from kubedc_quota.quota import kinds, names
from kubedc_quota.quota.admission import PROTECTION_KEYS, WEBHOOK_KEY
from kubedc_quota.quota.kinds import Kind, Manifest, dig
from kubedc_quota.quota.settings import Settings

T = TypeVar("T")

FEW_NAMESPACES = 16


def _without_managed_fields(quota: Manifest) -> Manifest:
    """Drops `managedFields`, unless the object has the name of an object that we write."""
    if quota["metadata"]["name"] not in (names.PROJECT_QUOTA, names.LIMIT_RANGE):
        quota["metadata"].pop("managedFields", None)
    return quota


def _only_its_namespace(project: Manifest) -> Manifest:
    metadata = {key: project["metadata"][key] for key in ("name", "namespace", "resourceVersion")}
    namespace = dig(project, "status", "namespace")
    if not (namespace and isinstance(namespace, str)):
        namespace = names.project_namespace(metadata["namespace"], metadata["name"])
    return {"metadata": metadata, "spec": {"namespace": namespace}}


_ORIGINALS = f"!{names.HNC_INHERITED_FROM}"

ORGANIZATIONS = Query(kinds.ORGANIZATION, page_size=FLEET_PAGE_SIZE)
PROJECTS = Query(kinds.PROJECT, trim=_only_its_namespace, optional=True)
PLAN_QUOTAS = Query(kinds.HRQ, name=names.PLAN_QUOTA, labels=_ORIGINALS)


def catalogue_query(settings: Settings) -> Query:
    return Query(kinds.CONFIG_MAP, settings.platform_namespace, names.CATALOGUE)


def object_queries(settings: Settings) -> list[Query]:
    queries = [
        ALL_NAMESPACES,
        Query(kinds.HRQ),
        Query(kinds.RESOURCE_QUOTA, trim=_without_managed_fields),
        Query(kinds.LIMIT_RANGE, trim=_without_managed_fields),
        Query(kinds.CONFIG_MAP, name=names.EIP_QUOTA, labels=_ORIGINALS),
        catalogue_query(settings),
        Query(kinds.CONFIG_MAP, settings.platform_namespace, names.WRITERS, optional=True),
        PROJECTS,
    ]
    if settings.object_store.enabled:
        queries.append(Query(kinds.S3_USER, settings.object_store.namespace))
    if settings.shard.owns_shared_objects:
        queries += [Query(key.kind, name=key.name, optional=True) for key in (*PROTECTION_KEYS, WEBHOOK_KEY)]
    return [replace(query, page_size=FLEET_PAGE_SIZE) for query in queries]


def scopes_of(namespaces: Collection[str], among: int) -> Collection[str]:
    """The namespaces to list one by one, or [""] for one list of the whole cluster, which has `among` namespaces.

    Separate lists skip other tenants' objects. One list is quicker when the namespaces are much of the cluster.
    """
    return namespaces if len(namespaces) <= max(FEW_NAMESPACES, among // 4) else [""]


def listed(cluster: Cluster, query: Query, *, lenient: bool = False) -> list[tuple[Kind, Manifest]]:
    try:
        return [(query.kind, manifest) for manifest in cluster.list(query)]
    except ClusterError as error:
        if (query.optional or lenient) and is_hidden(error):
            return []
        raise


def unless_hidden(read: Callable[[], T]) -> T | None:
    """The result of `read`, or None if the kind is not installed or this identity may not read it."""
    try:
        return read()
    except ClusterError as error:
        if is_hidden(error):
            return None
        raise


def is_hidden(error: ClusterError) -> bool:
    return error.status in (HTTPStatus.FORBIDDEN, HTTPStatus.NOT_FOUND)
