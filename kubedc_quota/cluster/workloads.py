"""Reads workloads and bucket claims.

For the whole cluster only their metadata is read, to find the marks that we leave on what we have stopped or blocked.
They are read in full only in the namespaces that a caller asks for.
"""

from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, field, replace

from kubedc_quota.cluster.client import Cluster, ClusterError, Query, Refusal, concurrently
from kubedc_quota.cluster.queries import is_hidden, listed, scopes_of
from kubedc_quota.quota import kinds, names
from kubedc_quota.quota.kinds import Kind, Manifest, ObjectKey, annotations_of, labels_of, mapping_at
from kubedc_quota.quota.objects import DECODING_PROBLEM
from kubedc_quota.quota.settings import Settings
from kubedc_quota.reconcile.bucket_claims import BucketClaim, workload_of
from kubedc_quota.reconcile.workloads import KINDS, MARKS, NUMEROUS, SWITCHES, Workload, is_from_a_stop

TENANT_KINDS = (*KINDS, kinds.BUCKET_CLAIM)
SAMPLE = 100
"""How many objects of each `NUMEROUS` kind are read with no selector. In a small cluster, that is all of them."""

_REQUIRED = (kinds.DEPLOYMENT, kinds.STATEFUL_SET, kinds.CRON_JOB)


@dataclass
class WorkloadIndex:
    """Says which namespaces have workloads that are worth reading in full."""

    present: set[tuple[Kind, str]] | None = None
    """The pairs of a kind and a namespace that has objects of that kind. None if that is not known."""
    is_complete: bool = True
    """Whether the whole cluster was searched for marks. If not, any namespace may have a marked object."""
    lenient: bool = False
    claims: dict[str, str] = field(default_factory=dict)
    """The namespace of each claim's S3 user."""
    forbidden: set[Kind] = field(default_factory=set)
    """The kinds that this identity may not list. No quota depends on them, so a run goes on and says so."""
    _marked: defaultdict[str, set[ObjectKey]] = field(default_factory=lambda: defaultdict(set))

    def mark(self, key: ObjectKey) -> None:
        self._marked[key.namespace].add(key)

    def unmark(self, key: ObjectKey) -> None:
        self._marked.get(key.namespace, set()).discard(key)

    def is_marked(self, namespaces: Iterable[str]) -> bool:
        return not self.is_complete or any(map(self._marked.get, namespaces))

    def may_have(self, kind: Kind, namespace: str) -> bool:
        return self.present is None or kind in NUMEROUS or (kind, namespace) in self.present


def index_queries(settings: Settings) -> list[Query]:
    """Queries for the stopped workloads. A tenant can have many ReplicaSets and Jobs, so those need our label."""
    return [
        _summaries_of(kind, labels=names.STOPPED if kind in NUMEROUS else "")
        for kind in (TENANT_KINDS if settings.object_store.enabled else KINDS)
    ]


def unlabelled_queries() -> list[Query]:
    """Queries for ReplicaSets and Jobs that may be stopped without our label.

    They leave out a Deployment's revisions and the Jobs that succeeded, because there are many of those.
    """
    return [
        _summaries_of(kinds.REPLICA_SET, labels="!pod-template-hash"),
        _summaries_of(kinds.JOB, fields="status.successful=0"),
    ]


def read_index(cluster: Cluster, settings: Settings, *, lenient: bool = False) -> WorkloadIndex:
    # A Deployment copies our marks to its ReplicaSet, and a killed run may leave them there. The sample finds those.
    samples = [Query(kind, metadata_only=True, trim=_summary, at_most=SAMPLE, optional=True) for kind in NUMEROUS]
    # For an up-to-date list by label, an API server before 1.31, or one with an old etcd, decodes every object of the
    # kind. Its cache will do here: an organization that lapses or comes back is read in full whatever the index says,
    # so these lists only find what an earlier run left behind.
    queries = [replace(query, may_be_stale=query.kind in NUMEROUS) for query in index_queries(settings)]
    index = WorkloadIndex(set(), lenient=lenient)
    add_to_index(cluster, index, [*queries, *samples])
    return index


def add_to_index(cluster: Cluster, index: WorkloadIndex, queries: Iterable[Query]) -> None:
    for found in concurrently(lambda query: _listed(cluster, query, index), queries):
        for kind, summary in found:
            key = ObjectKey.of(summary, kind)
            if index.present is not None:
                index.present.add((kind, key.namespace))
            if is_marked(summary):
                index.mark(key)
            if kind == kinds.BUCKET_CLAIM:
                index.claims[BucketClaim(kind, summary).user] = key.namespace


def _summaries_of(kind: Kind, labels: str = "", fields: str = "") -> Query:
    optional = kind not in _REQUIRED
    return Query(
        kind, labels=labels, fields=fields, metadata_only=True, trim=_summary, keeps=is_marked, optional=optional
    )


def is_marked(summary: Manifest | None) -> bool:
    return summary is not None and bool(summary["spec"]["marked"])


def read_workloads(
    cluster: Cluster, index: WorkloadIndex, wanted: Mapping[str, Collection[Kind]], among: int
) -> dict[str, list[Workload]]:
    """Each namespace's workloads of the kinds in `wanted`. `among` is how many namespaces the cluster has."""
    queries = []
    for kind in TENANT_KINDS:
        namespaces = [name for name in wanted if kind in wanted[name] and index.may_have(kind, name)]
        for scope in scopes_of(namespaces, among):
            queries.append(Query(kind, scope, trim=_trim, optional=kind not in _REQUIRED))
    found = defaultdict(list)
    for reply in concurrently(lambda query: _listed(cluster, query, index), queries):
        for kind, manifest in reply:
            namespace = manifest["metadata"]["namespace"]
            if kind in wanted.get(namespace, ()):
                found[namespace].append(workload_of(kind, manifest))
    return found


def _listed(cluster: Cluster, query: Query, index: WorkloadIndex) -> list[tuple[Kind, Manifest]]:
    try:
        return listed(cluster, replace(query, optional=False))
    except ClusterError as error:
        if error.refusal is Refusal.NO_RIGHT:
            index.forbidden.add(query.kind)
        elif not (is_hidden(error) and (query.optional or index.lenient)):
            raise
        return []


def _summary(workload: Manifest) -> Manifest:
    """A small stand-in for the workload. Its `spec` changes whenever the workload may need a write from us."""
    metadata, marks = workload["metadata"], _only(annotations_of(workload), MARKS)
    is_managed = any(map(is_from_a_stop, metadata.get("managedFields") or ()))
    marked = bool(marks or is_managed or DECODING_PROBLEM in metadata or names.STOPPED in labels_of(workload))
    return {
        "metadata": _only(metadata, ("name", "namespace", "resourceVersion", "uid")),
        "spec": {"marked": marked, "generation": metadata.get("generation"), "marks": hash(tuple(marks.items()))},
    }


def _trim(manifest: Manifest) -> Manifest:
    metadata, workload = manifest["metadata"], Workload(kinds.POD, manifest)
    kept = _only(metadata, ("name", "namespace", "resourceVersion", "uid", "ownerReferences", DECODING_PROBLEM))
    kept["annotations"] = _only(annotations_of(manifest), MARKS)
    kept["labels"] = _only(labels_of(manifest), (names.STOPPED,))
    kept["managedFields"] = list(filter(None, map(_trim_manager, metadata.get("managedFields") or ())))
    status = {key: value for key, value in workload.status.items() if key != "conditions" or "suspend" in workload.spec}
    return {"metadata": kept, "spec": workload.spec, "status": status}


def _trim_manager(entry: Manifest) -> Manifest | None:
    if entry["manager"] == names.FIELD_MANAGER:
        return entry
    spec = _only(mapping_at(entry, "fieldsV1", "f:spec"), tuple(f"f:{key}" for key in SWITCHES))
    marks = _only(mapping_at(entry, "fieldsV1", "f:metadata", "f:annotations"), tuple(f"f:{key}" for key in MARKS))
    fields = ({"f:spec": spec} if spec else {}) | ({"f:metadata": {"f:annotations": marks}} if marks else {})
    return {**entry, "fieldsV1": fields} if fields else None


def _only(values: Manifest, keys: tuple[str, ...]) -> Manifest:
    return {key: values[key] for key in keys if key in values}
