"""A copy of the cluster's objects in memory, kept current by watches and by the replies to our own writes."""

import threading
import time
from collections.abc import Callable, Collection
from dataclasses import dataclass, field
from functools import lru_cache
from http import HTTPStatus
from typing import Any

import orjson

from kubedc_quota.cluster.client import Cluster, ClusterError, Query
from kubedc_quota.cluster.inventory import Inventory
from kubedc_quota.cluster.queries import is_hidden
from kubedc_quota.cluster.workloads import WorkloadIndex
from kubedc_quota.quota import kinds
from kubedc_quota.quota.kinds import Manifest, ObjectKey
from kubedc_quota.quota.settings import Settings

WATCH_SECONDS = 60
"""A connection that has silently died is noticed only when its watch should have ended."""
RETRY_SECONDS = 1
HIDDEN_KIND_SECONDS = 30

ChangeListener = Callable[[ObjectKey, Manifest | None, Manifest | None], None]
"""Called with an object's key, its previous manifest and its new manifest. None means that the object is absent."""


@dataclass(eq=False)
class _Reflection:
    """One list, and the watch that follows it."""

    query: Query
    objects: dict[ObjectKey, Manifest] = field(default_factory=dict)
    version: int = 0
    """The resourceVersion that the watch has reached."""
    error: ClusterError | None = None
    tried: threading.Event = field(default_factory=threading.Event)
    retired: bool = False


class Mirror:
    def __init__(self, cluster: Cluster, settings: Settings, on_change: ChangeListener) -> None:
        """`on_change` is called from the watches' threads. It is not called for the first lists or our writes."""
        self.inventory = Inventory(settings, workloads=WorkloadIndex())
        self.organizations: dict[str, dict[str, Manifest]] = {}
        """The Organization objects, by namespace and then by name."""
        self._cluster, self._on_change = cluster, on_change
        self._reflections: dict[Query, _Reflection] = {}
        self.lock = threading.RLock()
        """Take this lock while iterating over the inventory."""

    def follow(self, queries: Collection[Query]) -> None:
        """Watches these queries and stops all others. Returns once each query has been listed, or has failed."""
        with self.lock:
            for query in self._reflections.keys() - queries:
                reflection = self._reflections[query]
                reflection.retired = True
                for key in list(reflection.objects):
                    self._store(reflection, key, None)
            self._reflections = {query: self._reflections.get(query) or self._start(query) for query in queries}
        for reflection in self._reflections.values():
            reflection.tried.wait()

    @property
    def error(self) -> ClusterError | None:
        """Why the mirror is stale, or None. Acting on a stale mirror could stop a customer who has paid."""
        for reflection in self._reflections.values():
            if (error := reflection.error) and not (reflection.query.optional and is_hidden(error)):
                return error
        return None

    def organization(self, name: str) -> Manifest | None:
        return self.organizations.get(name, {}).get(name)

    def snapshot(self) -> Inventory:
        """A copy of the inventory that the watches do not change."""
        with self.lock:
            found = [
                (key.kind, manifest) for kept in self._reflections.values() for key, manifest in kept.objects.items()
            ]
        objects = ((kind, manifest) for kind, manifest in found if kind != kinds.ORGANIZATION)
        return Inventory(self.inventory.settings, objects)

    def cached(self, query: Query) -> list[Manifest]:
        """The query's objects as they were last seen, even if the mirror is stale."""
        return list(self._reflections[query].objects.values()) if query in self._reflections else []

    def wrote(self, key: ObjectKey, reply: Manifest | None) -> None:
        """Stores the reply to our own write, so that its watch event is not taken for a change. None is a delete."""
        with self.lock:
            for reflection in self._reflections.values():
                query = reflection.query
                if query.kind != key.kind or query.name not in ("", key.name):
                    continue
                if reply is None:
                    self._store(reflection, key, None)
                # Drop a reply that the watch has already passed, because the object may have been deleted since.
                elif _version(reply) > max(reflection.version, _version(reflection.objects.get(key))):
                    self._store(reflection, key, _compact(query.trim(reply) if query.trim else dict(reply)))

    def refresh(self, key: ObjectKey) -> None:
        """Reads one object, without waiting for its watch event. It makes no request for a kind that is not watched."""
        if all(query.kind != key.kind or kept.error for query, kept in self._reflections.items()):
            return
        before = self.inventory.get(key)
        found = self._cluster.get(key)
        with self.lock:
            # If the watch has stored a version meanwhile, the object may have been created after the read.
            if found or self.inventory.get(key) is before:
                self.wrote(key, found)

    def _start(self, query: Query) -> _Reflection:
        reflection = _Reflection(query)
        threading.Thread(target=self._reflect, args=[reflection], name=query.kind.plural, daemon=True).start()
        return reflection

    def _reflect(self, reflection: _Reflection) -> None:
        while not reflection.retired:
            try:
                self._list(reflection)
                while not reflection.retired:
                    for event in self._cluster.watch(reflection.query, str(reflection.version), WATCH_SECONDS):
                        self._take(reflection, *event)
                    time.sleep(0.1)  # Avoids a busy loop if the server ends every watch at once.
            except Exception as error:  # If this thread died, the mirror would be stale and show no error.
                reflection.error = error if isinstance(error, ClusterError) else ClusterError(repr(error))
                reflection.tried.set()
                if reflection.error.status != HTTPStatus.GONE:
                    is_hidden_kind = reflection.query.optional and is_hidden(reflection.error)
                    time.sleep(HIDDEN_KIND_SECONDS if is_hidden_kind else RETRY_SECONDS)

    def _list(self, reflection: _Reflection) -> None:
        found: dict[ObjectKey, Manifest] = {}
        # A later list reports what the watch has missed, so it also needs the objects that the mirror does not keep.
        keeps = None if reflection.tried.is_set() else reflection.query.keeps
        for page in self._cluster.pages(reflection.query):
            items = filter(keeps, page["items"])
            found |= {ObjectKey.of(manifest, reflection.query.kind): _compact(manifest) for manifest in items}
        with self.lock:
            reflection.version = _version(page)
            keys = set() if reflection.retired else {*reflection.objects, *found}
            for key in keys:
                before, after = reflection.objects.get(key), found.get(key)
                if _version(before) != _version(after):
                    self._store(reflection, key, after)
                    if reflection.tried.is_set():
                        self._on_change(key, before, after)
        reflection.error = None
        reflection.tried.set()

    def _take(self, reflection: _Reflection, event: str, manifest: Manifest) -> None:
        with self.lock:
            reflection.version = _version(manifest)
            if event == "BOOKMARK" or reflection.retired:
                return
            key = ObjectKey.of(manifest, reflection.query.kind)
            before = reflection.objects.get(key)
            if _version(before) < reflection.version or (event == "DELETED" and _version(before) == reflection.version):
                after = None if event == "DELETED" else _compact(manifest)
                self._store(reflection, key, after)
                self._on_change(key, before, after)

    def _store(self, reflection: _Reflection, key: ObjectKey, manifest: Manifest | None) -> None:
        if manifest and (keeps := reflection.query.keeps) and not keeps(manifest):
            manifest = None
        if manifest is None:
            reflection.objects.pop(key, None)
        else:
            reflection.objects[key] = manifest
        if key.kind == kinds.ORGANIZATION:
            # The namespace's map is replaced and never edited, so that it can be read without the lock.
            others = {
                name: organization
                for name, organization in self.organizations.get(key.namespace, {}).items()
                if name != key.name
            }
            if found := others | ({key.name: manifest} if manifest else {}):
                self.organizations[key.namespace] = found
            else:
                self.organizations.pop(key.namespace, None)
        elif manifest is None:
            self.inventory.discard(key)
        else:
            self.inventory.add(key.kind, manifest)


class MirroredCluster(Cluster):
    """A client that tells the mirror of each write, and refuses to write while `objection` returns a reason."""

    def __init__(self, cluster: Cluster, mirror: Mirror, objection: Callable[[], str]) -> None:
        super().__init__(cluster.transport)
        self.uid, self._mirror, self._objection = cluster.uid, mirror, objection

    def patch(self, key: ObjectKey, changes: Manifest, *, dry_run: bool = False) -> Manifest:
        self._require_no_objection(key)
        return self._tell_mirror(key, super().patch(key, changes, dry_run=dry_run), dry_run)

    def apply(self, key: ObjectKey, body: Manifest, *, dry_run: bool = False) -> Manifest:
        self._require_no_objection(key)
        return self._tell_mirror(key, super().apply(key, body, dry_run=dry_run), dry_run)

    def delete(self, key: ObjectKey, *, uid: str = "", dry_run: bool = False) -> None:
        self._require_no_objection(key)
        super().delete(key, uid=uid, dry_run=dry_run)
        if not dry_run:
            self._mirror.wrote(key, None)

    def evict(self, pod: ObjectKey, uid: str) -> None:
        self._require_no_objection(pod)
        super().evict(pod, uid)

    def start_machine(self, machine: ObjectKey) -> None:
        self._require_no_objection(machine)
        super().start_machine(machine)

    def _require_no_objection(self, key: ObjectKey) -> None:
        if reason := self._objection():
            raise ClusterError(f"{key} was not written: {reason}.")

    def _tell_mirror(self, key: ObjectKey, reply: Manifest, dry_run: bool) -> Manifest:
        if not dry_run:
            self._mirror.wrote(key, reply)
        return reply


def _version(manifest: Manifest | None) -> int:
    return int(manifest["metadata"]["resourceVersion"]) if manifest else 0


def _compact(manifest: Manifest) -> Manifest:
    """Saves memory: most of a fleet's objects have the same `spec` and `fieldsV1`, so they share one copy of each."""
    for entry in manifest["metadata"].get("managedFields") or ():
        entry["fieldsV1"] = _shared(orjson.dumps(entry.get("fieldsV1")))
    if "spec" in manifest:
        manifest["spec"] = _shared(orjson.dumps(manifest["spec"]))
    return manifest


@lru_cache(maxsize=512)
def _shared(text: bytes) -> Any:
    return orjson.loads(text)
