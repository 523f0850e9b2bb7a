"""A cluster whose lists are answered from memory, and kept current by watches."""

import threading
import time
from collections.abc import Callable, Iterable, Iterator
from http import HTTPStatus

from kubedc_quota.cluster.client import Cluster, ClusterError, NotInstalledError, Query
from kubedc_quota.quota.kinds import Kind, Manifest

WATCH_SECONDS = 240
RETRY_SECONDS = 1
MISSING_KIND_SECONDS = 30


class Mirror(Cluster):
    def __init__(
        self, cluster: Cluster, on_change: Callable[[Kind, Manifest], None], on_sync: Callable[[], None]
    ) -> None:
        """`on_change` hears of every change but those of status, which is where usage lives."""
        super().__init__(cluster.transport)
        self.uid = cluster.uid
        self._source, self._on_change, self._on_sync = cluster, on_change, on_sync
        self._reflections: dict[Query, _Reflection] = {}

    def follow(self, queries: Iterable[Query]) -> None:
        for query in queries:
            if query not in self._reflections:
                self._reflections[query] = _Reflection(self._source, query, self._on_change, self._on_sync)

    @property
    def in_sync(self) -> bool:
        errors = [each.error for each in tuple(self._reflections.values())]
        return all(error is None or isinstance(error, NotInstalledError) for error in errors)

    def cached(self, query: Query) -> tuple[Manifest, ...]:
        """What was last seen, however old."""
        return tuple(self._reflections[query].objects.values()) if query in self._reflections else ()

    def list(self, query: Query) -> Iterator[Manifest]:
        """Raises while the watch is broken: acting on a stale view could stop someone who has paid."""
        if (reflection := self._reflections.get(query)) is None:
            return super().list(query)
        reflection.tried.wait()
        if error := reflection.error:
            raise type(error)(str(error), error.status)
        return iter(self.cached(query))


class _Reflection:
    def __init__(
        self, cluster: Cluster, query: Query, on_change: Callable[[Kind, Manifest], None], on_sync: Callable[[], None]
    ) -> None:
        self._cluster, self._query, self._on_change, self._on_sync = cluster, query, on_change, on_sync
        self.objects: dict[tuple[str, str], Manifest] = {}
        self.error: ClusterError | None = None
        self.tried = threading.Event()
        threading.Thread(target=self._run, name=query.kind.plural, daemon=True).start()

    def _run(self) -> None:
        while True:
            try:
                self._watch_from(self._list())
            except Exception as error:  # A thread that died would leave a stale view that looks sound.
                self.error = error if isinstance(error, ClusterError) else ClusterError(repr(error))
                self.tried.set()
                if self.error.status != HTTPStatus.GONE:
                    time.sleep(MISSING_KIND_SECONDS if isinstance(error, NotInstalledError) else RETRY_SECONDS)

    def _list(self) -> str:
        objects: dict[tuple[str, str], Manifest] = {}
        version = ""
        for page in self._cluster.pages(self._query):
            objects |= {_place(each): each for each in page["items"]}
            version = page["metadata"]["resourceVersion"]
        self.objects, self.error = objects, None
        if self.tried.is_set():
            self._on_sync()
        self.tried.set()
        return version

    def _watch_from(self, version: str) -> None:
        while True:
            for event, manifest in self._cluster.watch(self._query, version, WATCH_SECONDS):
                version = manifest["metadata"]["resourceVersion"]
                if event == "BOOKMARK":
                    continue
                before = self.objects.get(place := _place(manifest))
                if event == "DELETED":
                    self.objects.pop(place, None)
                else:
                    self.objects[place] = manifest
                if event == "DELETED" or before is None or _essence(before) != _essence(manifest):
                    self._on_change(self._query.kind, manifest)
            # A server that ends every watch at once must not be met with a busy loop.
            time.sleep(0.1)


def _place(manifest: Manifest) -> tuple[str, str]:
    return manifest["metadata"].get("namespace", ""), manifest["metadata"]["name"]


def _essence(manifest: Manifest) -> tuple[object, ...]:
    metadata = [manifest["metadata"].get(key) for key in ("labels", "annotations", "deletionTimestamp")]
    return (*metadata, *(manifest.get(key) for key in ("spec", "data", "binaryData", "webhooks")))
