"""The objects that were read from the cluster, by namespace, and the part of them that is one organization's."""

from collections import defaultdict
from collections.abc import Callable, Collection, Container, Iterable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import partial
from itertools import accumulate

from kubedc_quota.cluster.buckets import buckets_of, keys_of, mark_blocked_buckets
from kubedc_quota.cluster.client import Cluster, Query, concurrently
from kubedc_quota.cluster.footprints import read_footprints
from kubedc_quota.cluster.namespaces import Namespaces, namespaces_under
from kubedc_quota.cluster.queries import PLAN_QUOTAS, PROJECTS, listed, object_queries, unless_hidden
from kubedc_quota.cluster.workloads import (
    TENANT_KINDS,
    WorkloadIndex,
    add_to_index,
    read_index,
    read_workloads,
    unlabelled_queries,
)
from kubedc_quota.cluster.writers import writers_key
from kubedc_quota.quota import kinds, names
from kubedc_quota.quota.kinds import Kind, Manifest, ObjectKey, annotations_of, labels_of
from kubedc_quota.quota.manifests import eip_quota_key, hnc_quota_key, hrq_key, limit_range_key, s3_user_key
from kubedc_quota.quota.objects import is_ours
from kubedc_quota.quota.settings import Settings
from kubedc_quota.reconcile.bucket_claims import BucketClaim
from kubedc_quota.reconcile.live import Live
from kubedc_quota.reconcile.saved_copies import copies_on, with_lost_marks
from kubedc_quota.reconcile.uploads import has_blocked_buckets

Found = list[tuple[Kind, Manifest]]


class Inventory:
    def __init__(
        self, settings: Settings, found: Iterable[tuple[Kind, Manifest]] = (), workloads: WorkloadIndex | None = None
    ) -> None:
        """If `workloads` is None, a run that uses this inventory reads no workloads."""
        self.settings, self.workloads = settings, workloads
        self.namespaces = Namespaces()
        self._objects: defaultdict[str, dict[ObjectKey, Manifest]] = defaultdict(dict)
        self.sees_every_hrq = self.is_whole = True
        for kind, manifest in found:
            self.add(kind, manifest)

    def add(self, kind: Kind, manifest: Manifest) -> None:
        if kind == kinds.NAMESPACE:
            self.namespaces.add(manifest)
        elif kind not in TENANT_KINDS:
            key = ObjectKey.of(manifest, kind)
            self._objects[key.namespace][key] = manifest
        elif self.workloads:
            self.workloads.mark(ObjectKey.of(manifest, kind))

    def discard(self, key: ObjectKey) -> None:
        if key.kind == kinds.NAMESPACE:
            self.namespaces.discard(key.name)
        elif self.workloads and key.kind in TENANT_KINDS:
            self.workloads.unmark(key)
        elif (found := self._objects.get(key.namespace, {})).pop(key, None) and not found:
            del self._objects[key.namespace]

    def get(self, key: ObjectKey) -> Manifest | None:
        return self._objects.get(key.namespace, {}).get(key)

    def objects(self) -> Iterator[tuple[ObjectKey, Manifest]]:
        return (item for found in self._objects.values() for item in found.items() if item[0].kind != kinds.PROJECT)

    def has_our_quota(self, name: str) -> bool:
        """Whether the namespace has our HRQ. A copy in a project, or with another organization's label, is not ours."""
        hrq = self.get(hrq_key(name))
        if hrq is None or not is_ours(hrq, self.settings.owner) or name not in self.namespaces:
            return False
        named, is_root = labels_of(hrq).get(names.ORGANIZATION), len(self.namespaces.lineage(name)) == 1
        return named in (name, None) if is_root else named == name and not self.namespaces.is_project(name)

    def with_our_quota(self) -> list[str]:
        return list(filter(self.has_our_quota, list(self._objects)))

    def owner(self, namespace: str, known: Container[str]) -> str | None:
        """The nearest organization at or above the namespace.

        An organization that sits under another keeps its own namespaces, even if it is in another shard.
        """
        return next(
            (name for name in self.namespaces.lineage(namespace) if name in known or self.has_our_quota(name)), None
        )

    def live(self, name: str, projects: Iterable[str], known: Container[str]) -> Live:
        """One organization's objects. `projects` are its projects that have a quota; `known` is every organization."""
        own = {
            namespace
            for namespace in self.namespaces.under(name)
            if namespace == name or self.owner(namespace, known) == name
        }
        objects = {
            key: manifest
            for namespace in own
            for key, manifest in self._objects.get(namespace, {}).items()
            if key.kind != kinds.PROJECT
        }
        user_key = s3_user_key(name, self.settings)
        if self.settings.object_store.enabled and (user := self.get(user_key)):
            objects[user_key] = user
        store = self.settings.object_store.namespace
        needed = {name, store, *(names.project_namespace(name, project) for project in projects)}
        missing = {namespace for namespace in needed if namespace not in self.namespaces}
        escaped = {namespace for namespace in self.projects_of(name) - own if self._has_escaped(name, namespace, known)}
        return Live(
            own,
            objects,
            is_marked=self.workloads is not None and (self.workloads.is_marked(own) or self._has_saved_marks(name)),
            missing=missing,
            outside=(needed - missing - own - {store}) | escaped,
            created={namespace: self.namespaces.created.get(namespace, "") for namespace in own},
            under_other_quotas={namespace for namespace in own if self._has_other_quotas(name, namespace)},
        )

    def _has_saved_marks(self, name: str) -> bool:
        """Whether our own objects say that something of the organization's is stopped or blocked."""
        hrq, user = self.get(hrq_key(name)), self.get(s3_user_key(name, self.settings))
        return bool(copies_on(hrq)) or has_blocked_buckets(user)

    def projects_of(self, name: str) -> set[str]:
        """The namespaces that the organization's Kube-DC Project objects name."""
        found = self._objects.get(name, {}).items()
        return {project["spec"]["namespace"] for key, project in found if key.kind == kinds.PROJECT}

    def shared(self, known: Container[str]) -> Live:
        """The objects that belong to no organization."""
        objects: dict[ObjectKey, Manifest] = {}
        orphans, platform = {}, self.settings.platform_namespace
        for namespace, found in self._objects.items():
            if namespace not in self.namespaces.terminating and not self.owner(namespace, known):
                objects |= {
                    key: manifest for key, manifest in found.items() if key.kind not in (kinds.PROJECT, kinds.S3_USER)
                }
        for namespace in self.namespaces:
            if (name := self._lost_organization(namespace, known)) and self.settings.shard.includes(name):
                orphans[namespace] = name
        return Live(objects=objects, missing={platform} - set(self.namespaces.under(platform)), orphans=orphans)

    def _lost_organization(self, namespace: str, known: Container[str]) -> str | None:
        """The organization that this project belonged to, if the organization's namespace and quota are gone."""
        if "-" not in namespace or self.get(hnc_quota_key(namespace)) or self.settings.reserves(namespace):
            return None
        parents = {*self.namespaces.lineage(namespace)[1:], self.namespaces.anchors.get(namespace)}
        prefixes = list(accumulate(namespace.split("-"), "{}-{}".format))
        for name in reversed(prefixes):
            user = self.get(s3_user_key(name, self.settings))
            was_ours = name in known or (user is not None and is_ours(user, self.settings.owner))
            if was_ours or (name in parents and not self.settings.object_store.enabled):
                return None if name in self.namespaces else name
        return None

    def _has_escaped(self, name: str, namespace: str, known: Container[str]) -> bool:
        """Whether a project's namespace, which is outside the organization's tree, should be inside it.

        A project `corp` of `acme` has the same namespace name as the organization `acme-corp`. That namespace belongs
        to `acme-corp`, and has not escaped from `acme`.
        """
        owner = self.owner(namespace, known)
        return namespace in self.namespaces and not (
            owner and owner != name and f"{namespace}-".startswith(f"{owner}-")
        )

    def _has_other_quotas(self, name: str, namespace: str) -> bool:
        lineage = self.namespaces.lineage(namespace)
        if not self.sees_every_hrq or lineage[-1] != name:
            return True
        return any(
            key.kind == kinds.HRQ and key != hrq_key(name)
            for ancestor in lineage
            for key in self._objects.get(ancestor, ())
        )


def read_inventory(cluster: Cluster, settings: Settings, *, workloads: bool = True, lenient: bool = False) -> Inventory:
    """Reads the whole cluster. With `lenient`, as for a report, a kind that no quota depends on may be unreadable."""

    def read(query: Query) -> Found:
        is_vital = query.kind in (kinds.NAMESPACE, kinds.HRQ, kinds.RESOURCE_QUOTA, kinds.LIMIT_RANGE)
        return listed(cluster, query, lenient=lenient and not is_vital)

    def read_marks() -> WorkloadIndex:
        index = read_index(cluster, settings, lenient=lenient)
        mark_blocked_buckets(index, settings)
        return index

    with ThreadPoolExecutor(1) as pool:
        marks = pool.submit(read_marks) if workloads else None
        found = _read_all(partial(read, query) for query in object_queries(settings))
        inventory = Inventory(settings, found, marks.result() if marks else None)
    if inventory.workloads and _may_have_unlabelled_stops(inventory):
        add_to_index(cluster, inventory.workloads, unlabelled_queries())
    return inventory


def _may_have_unlabelled_stops(inventory: Inventory) -> bool:
    """Whether one of our HRQs lacks the annotation `added-keys`.

    Under such an HRQ, a stopped workload may have neither our label nor a copy of its saved count on the HRQ.
    """
    quotas = (hrq for key, hrq in inventory.objects() if key == hrq_key(key.namespace))
    return any(is_ours(hrq, inventory.settings.owner) and names.ADDED_KEYS not in annotations_of(hrq) for hrq in quotas)


def read_inventory_of(
    cluster: Cluster,
    settings: Settings,
    organizations: Mapping[str, Collection[str]],
    *,
    workloads: bool = True,
    lenient: bool = False,
) -> Inventory:
    """Reads only these organizations, each given with the projects in its entry. No request grows with the fleet."""
    first = [query for name in organizations for query in (namespaces_under(name), replace(PROJECTS, namespace=name))]
    inventory = Inventory(settings, _read_all(partial(listed, cluster, query) for query in first))
    inventory.is_whole = False
    inventory.workloads = WorkloadIndex(is_complete=False, lenient=lenient) if workloads else None
    inventory.namespaces.add({"metadata": {"name": settings.object_store.namespace}})
    needed = [
        *organizations,
        *(names.project_namespace(name, project) for name, projects in organizations.items() for project in projects),
        *(namespace for name in organizations for namespace in inventory.projects_of(name)),
    ]
    absent = (
        ObjectKey(kinds.NAMESPACE, "", namespace) for namespace in needed if not inventory.namespaces.lineage(namespace)
    )
    for kind, manifest in _read_all(partial(_get, cluster, key) for key in absent):
        inventory.add(kind, manifest)

    def quotas_in(namespace: str) -> Found:
        if (found := unless_hidden(lambda: listed(cluster, Query(kinds.HRQ, namespace)))) is not None:
            return found
        inventory.sees_every_hrq = False  # The billing API's role names the one HRQ that it may read.
        return listed(cluster, replace(PLAN_QUOTAS, namespace=namespace))

    reads: list[Callable[[], Found]] = (
        [partial(_get, cluster, writers_key(settings), optional=True)] if workloads else []
    )
    for name in organizations:
        reads.append(partial(_get, cluster, eip_quota_key(name)))
        if settings.object_store.enabled:
            reads.append(partial(_get, cluster, s3_user_key(name, settings), optional=True))
        for namespace in inventory.namespaces.under(name):
            reads.append(partial(listed, cluster, Query(kinds.RESOURCE_QUOTA, namespace)))
            reads.append(partial(quotas_in, namespace))
            # The billing API, which reads no workloads, may read only our own LimitRange.
            ours, every = limit_range_key(namespace), Query(kinds.LIMIT_RANGE, namespace)
            reads.append(partial(listed, cluster, every) if workloads else partial(_get, cluster, ours))
    for kind, manifest in _read_all(reads):
        inventory.add(kind, manifest)
    return inventory


def with_workloads(
    cluster: Cluster, inventory: Inventory, wanted: Mapping[str, tuple[Live, Collection[Kind]]]
) -> dict[str, Live]:
    """Adds the wanted kinds to each organization's `Live`, with its claims' buckets and its S3 user's key count."""
    settings, lives = inventory.settings, dict[str, Live]()
    unused = () if settings.object_store.enabled else (kinds.BUCKET_CLAIM,)
    by_namespace = {
        namespace: {*wanted_kinds} - {*unused}
        for live, wanted_kinds in wanted.values()
        for namespace in live.namespaces
    }
    index = inventory.workloads or WorkloadIndex(lenient=True)
    found = read_workloads(cluster, index, by_namespace, len(inventory.namespaces))
    keys = keys_of([name for name, (_, wanted_kinds) in wanted.items() if kinds.S3_USER in wanted_kinds], settings)
    for name, (live, wanted_kinds) in wanted.items():
        if {*wanted_kinds} == {kinds.S3_USER}:
            if keys.get(name) is not None:
                lives[name] = replace(live, s3_keys=keys[name])
            continue
        copies = copies_on(live.original(hrq_key(name)))
        own = [
            with_lost_marks(workload, copies) for namespace in live.namespaces for workload in found.get(namespace, ())
        ]
        own.sort(key=lambda workload: workload.key)
        claims = [workload for workload in own if isinstance(workload, BucketClaim)]
        buckets, trouble = buckets_of(claims, settings)
        workloads = [workload for workload in own if not isinstance(workload, BucketClaim)]
        lives[name] = replace(
            live,
            workloads=workloads,
            bucket_claims=claims,
            has_workloads=True,
            unread=frozenset({*index.forbidden, *unused}),
            s3_keys=keys.get(name),
            buckets=buckets,
            gateway_trouble=trouble,
        )
    return lives


def read_live(cluster: Cluster, settings: Settings, name: str, *, footprint: bool = False) -> Live:
    """One organization's objects, without its workloads."""
    inventory = read_inventory_of(cluster, settings, {name: ()}, workloads=False)
    live = inventory.live(name, (), {name})
    if not footprint:
        return live
    return replace(live, footprint=read_footprints(cluster, settings, {name: inventory.namespaces.under(name)})[name])


def _read_all(reads: Iterable[Callable[[], Found]]) -> Found:
    return [item for found in concurrently(lambda read: read(), reads) for item in found]


def _get(cluster: Cluster, key: ObjectKey, *, optional: bool = False) -> Found:
    found = unless_hidden(lambda: cluster.get(key)) if optional else cluster.get(key)
    return [(key.kind, found)] if found else []
