"""A cluster in memory. It stands in for both our client and an API server that tracks field managers.

It treats a list as a single field with one owner, as the API server does for the kinds that we write.
"""

import copy
import itertools
import threading
from collections.abc import Callable, Iterator
from typing import Any

from kubedc_quota.cluster.client import Cluster, ClusterError, ConflictError, Query, Refusal
from kubedc_quota.quota import kinds, names
from kubedc_quota.quota.kinds import Kind, Manifest, ObjectKey, dig, labels_of

FieldPath = tuple[str, ...]
Writer = tuple[str, str]
"""A field manager and its operation."""

US = names.FIELD_MANAGER
_UNOWNED = [("apiVersion",), ("kind",), *(("metadata", key) for key in ("name", "namespace", "resourceVersion", "uid"))]
_UNOWNED += [("metadata", "creationTimestamp")]


class MemoryCluster(Cluster):
    def __init__(self) -> None:
        self.uid = "memory"
        self.objects: dict[ObjectKey, Manifest] = {}
        self.writes: list[ObjectKey] = []
        self.refuses: Callable[[ObjectKey], bool] = lambda _: False
        """Called before each of our own writes. If it returns True, the write is denied as by an admission policy."""
        self.username = "deployer"
        self._owners: dict[ObjectKey, dict[Writer, set[FieldPath]]] = {}
        self._versions, self._lock = itertools.count(1), threading.RLock()

    def server_time(self) -> None:
        return None

    def get(self, key: ObjectKey) -> Manifest | None:
        with self._lock:
            return copy.deepcopy(self._shown(key)) if key in self.objects else None

    def _shown(self, key: ObjectKey) -> Manifest:
        entries = [
            {"manager": manager, "operation": operation, "fieldsV1": _fields(paths)}
            for (manager, operation), paths in self._owners[key].items()
            if paths
        ]
        return self.objects[key] | {"metadata": self.objects[key]["metadata"] | {"managedFields": entries}}

    def list(self, query: Query) -> Iterator[Manifest]:
        return itertools.islice(self._matching(query), query.at_most or None)

    def _matching(self, query: Query) -> Iterator[Manifest]:
        for key, manifest in [*self.objects.items()]:
            if matches(query, key, manifest) and (found := self.get(key)):
                yield query.trim(found) if query.trim else found

    def create(self, kind: Kind, body: Manifest, *, dry_run: bool = False) -> Manifest:
        """Stores a ConfigMap. Any other kind is taken for a review, which says that we are `username` and allowed."""
        if kind != kinds.CONFIG_MAP:
            return {"status": {"allowed": True, "userInfo": {"username": self.username}}}
        with self._lock:
            key = ObjectKey.of(body, kind)
            if key in self.objects:
                raise ConflictError(f"{key} already exists.", 409)
            self._admit(key, US, dry_run)
            return self._store(key, body, (US, "Update"), None, dry_run)

    def apply(self, key: ObjectKey, body: Manifest, *, dry_run: bool = False, manager: str = US) -> Manifest:
        """A forced server-side apply. A field that the manager no longer sets is removed, unless another owns it."""
        with self._lock:
            self._admit(key, manager, dry_run)
            owners, applied = self._owners.get(key, {}), _leaves(body).keys()
            others = {path for who, paths in owners.items() if who != (manager, "Apply") for path in paths}
            result = self.objects.get(key, {})
            for path in owners.get((manager, "Apply"), set()) - applied - others:
                result = merged(result, nested(path, None))
                if path[0] == "spec" and len(path) > 2 and not dig(result, *path[:-1]):
                    result = merged(result, nested(path[:-1], None))  # A map is removed with its last key.
            return self._store(key, merged(result, body), (manager, "Apply"), set(applied), dry_run)

    def patch(self, key: ObjectKey, changes: Manifest, *, dry_run: bool = False, manager: str = US) -> Manifest:
        with self._lock:
            if key not in self.objects:
                raise ClusterError(f"{key} not found.", 404)
            version = self.objects[key]["metadata"]["resourceVersion"]
            if dig(changes, "metadata", "resourceVersion") not in (None, version):
                raise ConflictError(f"{key} has been modified.", 409)
            self._admit(key, manager, dry_run)
            if (entries := dig(changes, "metadata", "managedFields")) is not None:
                self._owners[key] = {
                    (entry["manager"], entry["operation"]): _paths(entry["fieldsV1"]) for entry in entries if entry
                }
                changes = {"metadata": {**changes["metadata"], "managedFields": None}}
            return self._store(key, merged(self.objects[key], changes), (manager, "Update"), None, dry_run)

    def delete(self, key: ObjectKey, *, uid: str = "", dry_run: bool = False, manager: str = US) -> None:
        with self._lock:
            self._admit(key, manager, dry_run)
            if key in self.objects and not dry_run:
                del self.objects[key], self._owners[key]

    def evict(self, pod: ObjectKey, uid: str) -> None:
        self.delete(pod)

    def start_machine(self, machine: ObjectKey) -> None:
        if self.at(machine, "status", "printableStatus") not in (None, "Stopped"):
            raise ConflictError(f"{machine} is already running.", 409)
        self.put(machine, "virt-controller", status={"printableStatus": "Running", "ready": True})

    def put(self, key: ObjectKey, manager: str = "kubectl", **body: object) -> Manifest:
        """Creates or patches the object as another writer would."""
        with self._lock:
            return self._store(key, merged(self.objects.get(key, {}), body), (manager, "Update"), None, dry_run=False)

    def take_over(self, key: ObjectKey, prefix: str) -> None:
        """Gives us the fields of each manager whose name has this prefix, as Pulumi's provider does before a write."""
        with self._lock:
            owners = self._owners.get(key, {})
            for writer in [owner for owner in owners if owner[0].startswith(prefix)]:
                owners[US, "Apply"] = owners.get((US, "Apply"), set()) | owners.pop(writer)

    def at(self, key: ObjectKey, *path: str) -> Any:
        return dig(self.objects.get(key), *path)

    def _admit(self, key: ObjectKey, manager: str, dry_run: bool) -> None:
        if manager == US and self.refuses(key):
            raise ClusterError(f"a policy denied {key}.", 403, Refusal.ADMISSION)
        if manager == US and not dry_run:
            self.writes.append(key)

    def _store(
        self, key: ObjectKey, result: Manifest, writer: Writer, applied: set[FieldPath] | None, dry_run: bool
    ) -> Manifest:
        identity = {"name": key.name, "namespace": key.namespace or None}
        result = merged(result, {"apiVersion": key.kind.api_version, "kind": key.kind.name, "metadata": identity})
        if dry_run:
            return dict(result)
        before, after = _leaves(self.objects.get(key, {})), _leaves(result)
        changed = {path for path in {*before, *after} if before.get(path) != after.get(path)}
        owners = {who: paths - changed for who, paths in self._owners.get(key, {}).items()}
        owners[writer] = owners.get(writer, set()) | (changed & after.keys()) if applied is None else applied
        if changed or key not in self.objects:
            result["metadata"]["resourceVersion"] = str(next(self._versions))
        self.objects[key], self._owners[key] = result, owners
        return self.get(key) or {}


def matches(query: Query, key: ObjectKey, manifest: Manifest) -> bool:
    named = key.kind == query.kind and query.namespace in ("", key.namespace) and query.name in ("", key.name)
    return named and all(_selects(term, labels_of(manifest)) for term in query.labels.split(",") if term)


def _selects(term: str, labels: dict[str, str]) -> bool:
    key, _, value = term.lstrip("!").partition("=")
    return labels.get(key) == value if value else (key in labels) != term.startswith("!")


def merged(base: Any, patch: Any) -> Any:
    """A JSON merge patch."""
    if not isinstance(patch, dict):
        return patch
    base = base if isinstance(base, dict) else {}
    result = {**base, **{key: merged(base.get(key), value) for key, value in patch.items()}}
    return {key: value for key, value in result.items() if value is not None}


def nested(path: FieldPath, value: object) -> Any:
    return {path[0]: nested(path[1:], value)} if path else value


def _leaves(manifest: Manifest) -> dict[FieldPath, object]:
    leaves: dict[FieldPath, object] = {}
    maps: list[tuple[FieldPath, Manifest]] = [((), manifest)]
    for path, values in maps:
        for key, value in values.items():
            if isinstance(value, dict):
                maps.append(((*path, key), value))
            else:
                leaves[*path, key] = value
    for path in _UNOWNED:
        leaves.pop(path, None)
    return leaves


def _fields(paths: set[FieldPath]) -> Manifest:
    fields: Manifest = {}
    for path in paths:
        node = fields
        for step in path:
            node = node.setdefault(f"f:{step}", {})
    return fields


def _paths(fields: Manifest) -> set[FieldPath]:
    return {(key.removeprefix("f:"), *rest) for key, below in fields.items() for rest in _paths(below) or [()]}
