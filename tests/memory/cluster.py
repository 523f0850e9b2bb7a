"""Stands in for the client and an API server that tracks field managers. A list is one field, as in our kinds."""

import copy
import itertools
import threading

from kubedc_quota.cluster.client import ClusterError, ConflictError
from kubedc_quota.quota.kinds import dig

US = "kubedc-quota"
_UNOWNED = [("apiVersion",), ("kind",), *(("metadata", key) for key in ("name", "namespace", "resourceVersion", "uid"))]


class MemoryCluster:
    uid = "memory"

    def __init__(self):
        self.objects, self.writes = {}, []
        self.refuses = lambda key: False
        """Asked before each of our own writes."""
        self._owners, self._versions, self._lock = {}, itertools.count(1), threading.Lock()

    def get(self, key):
        if key not in self.objects:
            return None
        found = copy.deepcopy(self.objects[key])
        found["metadata"]["managedFields"] = [
            {"manager": manager, "operation": operation, "fieldsV1": _fields(paths)}
            for (manager, operation), paths in self._owners[key].items()
            if paths
        ]
        return found

    def list(self, query):
        label = query.labels.lstrip("!")
        for key, each in list(self.objects.items()):
            named = key.kind == query.kind and query.namespace in ("", key.namespace) and query.name in ("", key.name)
            if named and (not label or (label in each["metadata"].get("labels", {})) != query.labels.startswith("!")):
                yield query.trim(self.get(key)) if query.trim else self.get(key)

    def apply(self, key, body, *, dry_run=False, manager=US):
        """With force. A field that it no longer sets goes, unless another manager holds it too."""
        with self._lock:
            self._admit(key, manager, dry_run)
            owners, applied = self._owners.get(key, {}), _leaves(body).keys()
            others = {path for who, paths in owners.items() if who != (manager, "Apply") for path in paths}
            result = self.objects.get(key, {})
            for path in owners.get((manager, "Apply"), set()) - applied - others:
                result = merged(result, nested(path, None))
            return self._store(key, merged(result, body), (manager, "Apply"), set(applied), dry_run)

    def patch(self, key, changes, *, dry_run=False, manager=US):
        with self._lock:
            if key not in self.objects:
                raise ClusterError(f"{key} not found.", 404)
            if dig(changes, "metadata", "resourceVersion") not in (
                None,
                self.objects[key]["metadata"]["resourceVersion"],
            ):
                raise ConflictError(f"{key} has been modified.", 409)
            self._admit(key, manager, dry_run)
            if (entries := dig(changes, "metadata", "managedFields")) is not None:
                kept = {(each.get("manager"), each.get("operation")) for each in entries}
                self._owners[key] = {who: paths for who, paths in self._owners[key].items() if who in kept}
                changes = {"metadata": {**changes["metadata"], "managedFields": None}}
            return self._store(key, merged(self.objects[key], changes), (manager, "Update"), None, dry_run)

    def delete(self, key, *, uid="", dry_run=False, manager=US):
        with self._lock:
            self._admit(key, manager, dry_run)
            if key in self.objects and not dry_run:
                del self.objects[key], self._owners[key]

    def put(self, key, manager="kubectl", **body):
        """Someone else creates the object, or patches it."""
        return self._store(key, merged(self.objects.get(key, {}), body), (manager, "Update"), None, dry_run=False)

    def _admit(self, key, manager, dry_run):
        if manager == US and self.refuses(key):
            raise ClusterError(f"a policy denied {key}.", 403)
        if manager == US and not dry_run:
            self.writes.append(key)

    def _store(self, key, result, writer, applied, dry_run):
        identity = {"name": key.name, "namespace": key.namespace or None}
        result = merged(result, {"apiVersion": key.kind.api_version, "kind": key.kind.name, "metadata": identity})
        if dry_run:
            return result
        before, after = _leaves(self.objects.get(key, {})), _leaves(result)
        changed = {path for path in {*before, *after} if before.get(path) != after.get(path)}
        owners = {who: paths - changed for who, paths in self._owners.get(key, {}).items()}
        owners[writer] = owners.get(writer, set()) | (changed & after.keys()) if applied is None else applied
        if changed or key not in self.objects:
            result["metadata"]["resourceVersion"] = str(next(self._versions))
        self.objects[key], self._owners[key] = result, owners
        return self.get(key)


def merged(base, patch):
    """A JSON merge patch."""
    if not isinstance(patch, dict):
        return patch
    base = base if isinstance(base, dict) else {}
    result = {**base, **{key: merged(base.get(key), value) for key, value in patch.items()}}
    return {key: value for key, value in result.items() if value is not None}


def nested(path, value):
    return {path[0]: nested(path[1:], value)} if path else value


def _leaves(value, path=()):
    if not isinstance(value, dict):
        return {} if path in _UNOWNED else {path: value}
    return {leaf: found for key, each in value.items() for leaf, found in _leaves(each, (*path, key)).items()}


def _fields(paths):
    fields = {}
    for path in paths:
        node = fields
        for step in path:
            node = node.setdefault(f"f:{step}", {})
    return fields
