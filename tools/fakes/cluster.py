"""An API server in memory, behind the real client. tests/e2e tests our server against a real API server."""

import itertools
import json
import threading
from collections.abc import Mapping
from typing import Any
from urllib.parse import parse_qsl, urlsplit

from kubedc_quota.quota import kinds
from kubedc_quota.quota.kinds import Kind, Manifest, dig

Key = tuple[str, str, str]
"""The plural of an object's kind, the object's namespace and its name."""


class FakeTransport:
    server = "https://cluster.internal.example"

    def __init__(self) -> None:
        self.objects: dict[Key, Manifest] = {}
        self.requests: list[tuple[str, str, str, str]] = []
        self.unlistable: set[str] = set()
        self.down = False
        self._versions = itertools.count(1)
        self._lock = threading.Lock()

    def put(
        self,
        kind: Kind,
        namespace: str,
        name: str,
        labels: Mapping[str, str] | None = None,
        annotations: Mapping[str, str] | None = None,
        **body: object,
    ) -> None:
        metadata = {"name": name, "namespace": namespace, "labels": labels or {}, "annotations": annotations or {}}
        self._store((kind.plural, namespace, name), {"metadata": metadata, **body})

    def get(self, kind: Kind, namespace: str, name: str) -> Manifest | None:
        return self.objects.get((kind.plural, namespace, name))

    def put_namespace(self, *lineage: str) -> None:
        """`lineage` is the namespace's name, followed by the names of its ancestors."""
        labels = {f"{name}.tree.hnc.x-k8s.io/depth": str(depth) for depth, name in enumerate(lineage)}
        metadata = {"name": lineage[0], "labels": labels, "creationTimestamp": "2026-01-01T00:00:00Z"}
        self._store((kinds.NAMESPACE.plural, "", lineage[0]), {"metadata": metadata})

    @property
    def writes(self) -> list[tuple[str, str, str, str]]:
        return [request for request in self.requests if request[0] != "GET"]

    def send(
        self, method: str, path: str, headers: dict[str, str], body: bytes | None, timeout: float
    ) -> tuple[int, bytes]:
        if self.down:
            raise ConnectionError("connection refused")
        url = urlsplit(path)
        steps = url.path.split("/")[4 if path.startswith("/apis") else 3 :]
        namespace = ""
        if len(steps) > 2:  # The path is namespaces/NAMESPACE/PLURAL, and perhaps a name.
            namespace = steps[1]
            steps = steps[2:]
        key = (steps[0], namespace, "".join(steps[1:]))
        with self._lock:
            self.requests.append((method, *key))
            if method == "POST" and body:
                created = json.loads(body)
                status, reply = 201, self._store((*key[:2], created["metadata"]["name"]), created)
            elif key[2]:
                status, reply = self._answer_for_object(
                    method, key, body and json.loads(body), "apply" in headers["Content-Type"]
                )
            elif key[0] in self.unlistable:
                status, reply = 403, {"message": "forbidden"}
            else:
                status, reply = 200, {"metadata": {}, "items": self._list(key, dict(parse_qsl(url.query)))}
            return status, json.dumps(reply).encode()

    def _answer_for_object(self, method: str, key: Key, body: Any, creates: bool) -> tuple[int, Manifest]:
        if key not in self.objects and not creates:
            return 404, {"message": "not found"}
        existing = self.objects.get(key, {"metadata": {"namespace": key[1]}})
        if method == "DELETE":
            del self.objects[key]
        elif method == "PATCH":
            if dig(body, "metadata", "resourceVersion") not in (None, existing["metadata"].get("resourceVersion")):
                return 409, {"message": "the object has been modified"}
            existing = self._store(key, _merged(existing, body))
        return 200, existing

    def _list(self, key: Key, query: Mapping[str, str]) -> list[Manifest]:
        label = query.get("labelSelector", "")
        field = query.get("fieldSelector", "")
        return [
            manifest
            for (plural, namespace, name), manifest in list(self.objects.items())
            if plural == key[0] and key[1] in ("", namespace)
            if not label or (label.lstrip("!") in manifest["metadata"].get("labels", {})) != label.startswith("!")
            if not field.startswith("metadata.name=") or field == f"metadata.name={name}"
        ]

    def _store(self, key: Key, manifest: Manifest) -> Manifest:
        self.objects[key] = _merged(manifest, {"metadata": {"resourceVersion": str(next(self._versions))}})
        return self.objects[key]


def _merged(base: Any, patch: Any) -> Any:
    if not isinstance(patch, dict):
        return patch
    base = base if isinstance(base, dict) else {}
    merged = {**base, **{key: _merged(base.get(key), value) for key, value in patch.items()}}
    return {key: value for key, value in merged.items() if value is not None}
