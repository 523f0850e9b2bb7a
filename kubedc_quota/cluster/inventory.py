"""What the cluster holds, by namespace, and one organization's slice of it."""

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
from kubedc_quota.cluster.workloads import TENANT_KINDS, WorkloadIndex, read_index, read_workloads
from kubedc_quota.cluster.writers import writers_key
from kubedc_quota.quota import kinds, names
from kubedc_quota.quota.kinds import Kind, Manifest, ObjectKey, labels_of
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
        """Without `workloads`, a run on it reads none."""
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
        """An HRQ in a project, or one that names another organization, is a copy. It makes no organization."""
        hrq = self.get(hrq_key(name))
        if hrq is None or not is_ours(hrq, self.settings.owner) or name not in self.namespaces:
            return False
        named, is_root = labels_of(hrq).get(names.ORGANIZATION), len(self.namespaces.lineage(name)) == 1
        return named in (name, None) if is_root else named == name and not self.namespaces.is_project(name)

    def with_our_quota(self) -> list[str]:
        return list(filter(self.has_our_quota, list(self._objects)))

    def owner(self, namespace: str, known: Container[str]) -> str | None:
        """Where one organization sits under another, its namespaces are its own, also if it is in another shard."""
        return next(
            (name for name in self.namespaces.lineage(namespace) if name in known or self.has_our_quota(name)), None
        )

    def live(self, name: str, projects: Iterable[str], known: Container[str]) -> Live:
        """`projects` are those that its entry gives a quota, and `known` is every organization."""
        own = {each for each in self.namespaces.under(name) if each == name or self.owner(each, known) == name}
        objects = {
            key: each
            for namespace in own
            for key, each in self._objects.get(namespace, {}).items()
            if key.kind != kinds.PROJECT
        }
        if self.settings.object_store.enabled and (user := self.get(key := s3_user_key(name, self.settings))):
            objects[key] = user
        store = self.settings.object_store.namespace
        needed = {name, store, *(names.project_namespace(name, each) for each in projects)}
        missing = {each for each in needed if each not in self.namespaces}
        escaped = {each for each in self.projects_of(name) - own if self._has_escaped(name, each, known)}
        return Live(
            own,
            objects,
            is_marked=self.workloads is not None and (self.workloads.is_marked(own) or self._has_notes(name)),
            missing=missing,
            outside=(needed - missing - own - {store}) | escaped,
            created={each: self.namespaces.created.get(each, "") for each in own},
            under_other_quotas={each for each in own if self._has_other_quotas(name, each)},
        )

    def _has_notes(self, name: str) -> bool:
        """Whether our own objects say that something of the organization's is stopped or blocked."""
        return bool(copies_on(self.get(hrq_key(name)))) or has_blocked_buckets(
            self.get(s3_user_key(name, self.settings))
        )

    def projects_of(self, name: str) -> set[str]:
        """The namespaces of Kube-DC's Project objects."""
        found = self._objects.get(name, {}).items()
        return {each["spec"]["namespace"] for key, each in found if key.kind == kinds.PROJECT}

    def shared(self, known: Container[str]) -> Live:
        """What is no organization's."""
        objects: dict[ObjectKey, Manifest] = {}
        orphans, platform = {}, self.settings.platform_namespace
        for namespace, found in self._objects.items():
            if namespace not in self.namespaces.terminating and not self.owner(namespace, known):
                objects |= {key: each for key, each in found.items() if key.kind not in (kinds.PROJECT, kinds.S3_USER)}
        for namespace in self.namespaces:
            if (name := self._lost_organization(namespace, known)) and self.settings.shard.includes(name):
                orphans[namespace] = name
        return Live(objects=objects, missing={platform} - set(self.namespaces.under(platform)), orphans=orphans)

    def _lost_organization(self, namespace: str, known: Container[str]) -> str | None:
        """Whose project it was, where that organization's own namespace is gone, and the quota with it."""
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
        """A project `corp` of `acme` spells the namespace of `acme-corp`, which is at home where it is."""
        owner = self.owner(namespace, known)
        return namespace in self.namespaces and not (
            owner and owner != name and f"{namespace}-".startswith(f"{owner}-")
        )

    def _has_other_quotas(self, name: str, namespace: str) -> bool:
        lineage = self.namespaces.lineage(namespace)
        if not self.sees_every_hrq or lineage[-1] != name:
            return True
        return any(
            key.kind == kinds.HRQ and key != hrq_key(name) for each in lineage for key in self._objects.get(each, ())
        )


def read_inventory(cluster: Cluster, settings: Settings, *, workloads: bool = True, lenient: bool = False) -> Inventory:
    """The whole cluster. A `lenient` reader, such as a report, does without the kinds that no quota depends on."""

    def read(query: Query) -> Found:
        is_vital = query.kind in (kinds.NAMESPACE, kinds.HRQ, kinds.RESOURCE_QUOTA, kinds.LIMIT_RANGE)
        return listed(cluster, query, lenient=lenient and not is_vital)

    def read_marks() -> WorkloadIndex:
        mark_blocked_buckets(index := read_index(cluster, settings, lenient=lenient), settings)
        return index

    with ThreadPoolExecutor(1) as pool:
        marks = pool.submit(read_marks) if workloads else None
        found = _read_all(partial(read, query) for query in object_queries(settings))
        return Inventory(settings, found, marks.result() if marks else None)


def read_inventory_of(
    cluster: Cluster,
    settings: Settings,
    organizations: Mapping[str, Collection[str]],
    *,
    workloads: bool = True,
    lenient: bool = False,
) -> Inventory:
    """Only these organizations, each given with its listed projects. No request grows with the fleet."""
    first = [each for name in organizations for each in (namespaces_under(name), replace(PROJECTS, namespace=name))]
    inventory = Inventory(settings, _read_all(partial(listed, cluster, query) for query in first))
    inventory.is_whole = False
    inventory.workloads = WorkloadIndex(is_complete=False, lenient=lenient) if workloads else None
    inventory.namespaces.add({"metadata": {"name": settings.object_store.namespace}})
    needed = [
        *organizations,
        *(names.project_namespace(n, each) for n, found in organizations.items() for each in found),
        *(each for name in organizations for each in inventory.projects_of(name)),
    ]
    absent = (ObjectKey(kinds.NAMESPACE, "", each) for each in needed if not inventory.namespaces.lineage(each))
    for kind, manifest in _read_all(partial(_got, cluster, key) for key in absent):
        inventory.add(kind, manifest)

    def quotas_in(namespace: str) -> Found:
        if (found := unless_hidden(lambda: listed(cluster, Query(kinds.HRQ, namespace)))) is not None:
            return found
        inventory.sees_every_hrq = False  # The billing API's role names the one HRQ that it may read.
        return listed(cluster, replace(PLAN_QUOTAS, namespace=namespace))

    reads: list[Callable[[], Found]] = (
        [partial(_got, cluster, writers_key(settings), optional=True)] if workloads else []
    )
    for name in organizations:
        reads.append(partial(_got, cluster, eip_quota_key(name)))
        if settings.object_store.enabled:
            reads.append(partial(_got, cluster, s3_user_key(name, settings), optional=True))
        for namespace in inventory.namespaces.under(name):
            reads.append(partial(listed, cluster, Query(kinds.RESOURCE_QUOTA, namespace)))
            reads.append(partial(quotas_in, namespace))
            # The billing API, which reads no workloads, may get only our own.
            ours, every = limit_range_key(namespace), Query(kinds.LIMIT_RANGE, namespace)
            reads.append(partial(listed, cluster, every) if workloads else partial(_got, cluster, ours))
    for kind, manifest in _read_all(reads):
        inventory.add(kind, manifest)
    return inventory


def with_workloads(
    cluster: Cluster, inventory: Inventory, wanted: Mapping[str, tuple[Live, Collection[Kind]]]
) -> dict[str, Live]:
    """Reads these kinds for each of these organizations, the buckets of their claims, and the keys of S3 users."""
    settings, lives = inventory.settings, dict[str, Live]()
    unused = () if settings.object_store.enabled else (kinds.BUCKET_CLAIM,)
    by_namespace = {each: {*sorts} - {*unused} for live, sorts in wanted.values() for each in live.namespaces}
    index = inventory.workloads or WorkloadIndex(lenient=True)
    found = read_workloads(cluster, index, by_namespace, len(inventory.namespaces))
    keys = keys_of([name for name, (_, sorts) in wanted.items() if kinds.S3_USER in sorts], settings)
    for name, (live, sorts) in wanted.items():
        if {*sorts} == {kinds.S3_USER}:
            lives |= {} if keys.get(name) is None else {name: replace(live, s3_keys=keys[name])}
            continue
        copies = copies_on(live.original(hrq_key(name)))
        own = [with_lost_marks(each, copies) for space in live.namespaces for each in found.get(space, ())]
        own.sort(key=lambda each: each.key)
        claims = [each for each in own if isinstance(each, BucketClaim)]
        buckets, trouble = buckets_of(claims, settings)
        workloads = [each for each in own if not isinstance(each, BucketClaim)]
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
    return [each for found in concurrently(lambda read: read(), reads) for each in found]


def _got(cluster: Cluster, key: ObjectKey, *, optional: bool = False) -> Found:
    found = unless_hidden(lambda: cluster.get(key)) if optional else cluster.get(key)
    return [(key.kind, found)] if found else []
