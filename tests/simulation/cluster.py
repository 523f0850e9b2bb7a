"""The cluster in memory with a clock and watches, and the connection that one writer has to it."""

from collections import defaultdict
from datetime import UTC, datetime, timedelta

import orjson

from kubedc_quota.cluster.client import Cluster
from kubedc_quota.quota import kinds
from kubedc_quota.testing.cluster import matches
from kubedc_quota.testing.hnc import TenantCluster

START = datetime(2026, 3, 5, 12, tzinfo=UTC)
"""In the past, so that every writer goes by the server's clock and not by this machine's."""


class Server(TenantCluster):
    """Each change has an event, which also serves reads. HNC answers only when `settle` is called."""

    def __init__(self):
        super().__init__()
        self.seconds = 0.0
        self._events = defaultdict(list)
        self._latest = defaultdict(dict)
        self._announced = {}
        self._version = 0
        self._unsettled = set()
        self._written_at = {}

    def __getstate__(self):
        return {name: value for name, value in vars(self).items() if name not in ("_lock", "_versions", "refuses")}

    def __setstate__(self, state):
        self.__init__()
        vars(self).update(state)
        self._versions = iter(range(self._version + 1, 10**9))

    def server_time(self):
        return START + timedelta(seconds=self.seconds)

    def get(self, key):
        return orjson.loads(found) if (found := self._latest[key.kind].get(key)) else None

    def _matching(self, query):
        for key, found in list(self._latest[query.kind].items()):
            if matches(query, key, self.objects[key]):
                yield query.trim(orjson.loads(found)) if query.trim else orjson.loads(found)

    def pages(self, query):
        yield {"metadata": {"resourceVersion": str(self._version)}, "items": list(self.list(query))}

    def watch(self, query, resource_version, seconds):
        """Unlike a real watch, this generator ends once it has caught up."""
        events, since = self._events[query.kind], int(resource_version)
        if not events or events[-1][0] <= since:
            return
        for version, event, key, found in events:
            if version > since and matches(query, key, manifest := orjson.loads(found)):
                manifest["metadata"]["resourceVersion"] = str(version)
                yield event, query.trim(manifest) if query.trim else manifest
        yield "BOOKMARK", {"metadata": {"resourceVersion": str(events[-1][0])}}

    def delete(self, key, **options):
        super().delete(key, **options)
        if key not in self.objects and (found := self._latest[key.kind].pop(key, None)):
            self._version = next(self._versions)
            self._announce("DELETED", key, found)

    def settle(self, namespaces=None):
        if not self._unsettled:
            return
        namespaces = [name for name, lineage in self.lineages.items() if lineage[-1] in self._unsettled]
        quotas = (kinds.HRQ, kinds.RESOURCE_QUOTA)
        before = {key: self.at(key, "status") for kind in quotas for key in self._latest[kind]}
        super().settle(namespaces)
        for key in [key for kind in quotas for key in self._latest[kind]]:
            if self.at(key, "status") != before.get(key):
                self._publish(key)
        self._unsettled.clear()

    def _copy(self, key, body):
        labels = (body or {}).get("metadata", {}).get("labels")
        if not body or (self.at(key, "spec"), self.at(key, "metadata", "labels")) != (body["spec"], labels):
            super()._copy(key, body)

    def _store(self, key, result, writer, applied, dry_run):
        before = self.at(key, "metadata", "resourceVersion")
        now = f"{self.server_time():%FT%TZ}"
        if key.kind == kinds.HRQ and before is None:
            result = result | {"metadata": result["metadata"] | {"creationTimestamp": now}}
        reply = super()._store(key, result, writer, applied, dry_run)
        if dry_run:
            return reply
        if self.at(key, "metadata", "resourceVersion") != before:
            self._written_at[key, *writer] = now
        # As on an API server, a change of field managers alone makes a new version too.
        if self.at(key, "metadata", "resourceVersion") != before or self._owners[key] != self._announced.get(key):
            self._publish(key)
        return self.get(key)

    def _shown(self, key):
        shown = super()._shown(key)
        for entry in shown["metadata"]["managedFields"]:
            entry["time"] = self._written_at.get((key, entry["manager"], entry["operation"]))
        return shown

    def _publish(self, key):
        self._version = next(self._versions)
        self.objects[key]["metadata"]["resourceVersion"] = str(self._version)
        self._latest[key.kind][key], self._announced[key] = orjson.dumps(self._shown(key)), dict(self._owners[key])
        self._announce("MODIFIED", key, self._latest[key.kind][key])

    def _announce(self, event, key, found):
        self._events[key.kind].append((self._version, event, key, found))
        if key.kind in (kinds.HRQ, kinds.LIMIT_RANGE):
            self._unsettled.add(key.namespace)


class Connection(Cluster):
    """Its `transport` is the writer itself, which is told of each request so that an interruption can come between."""

    def __init__(self, writer):
        super().__init__(writer)
        self._server, self.uid = writer.world.server, writer.world.server.uid
        for read in ("pages", "watch", "server_time"):
            setattr(self, read, getattr(self._server, read))

    def get(self, key):
        self.transport.reading(key)
        return self._server.get(key)

    def list(self, query):
        self.transport.reading(query)
        return self.transport.listing(query, lambda: [*self._server.list(query)])

    def create(self, kind, body, *, dry_run=False):
        return self._server.create(kind, body, dry_run=dry_run)

    def apply(self, key, body, *, dry_run=False):
        with self.transport.writing(key, dry_run):
            return self._server.apply(key, body, dry_run=dry_run)

    def patch(self, key, changes, *, dry_run=False):
        with self.transport.writing(key, dry_run):
            return self._server.patch(key, changes, dry_run=dry_run)

    def delete(self, key, *, uid="", dry_run=False):
        with self.transport.writing(key, dry_run):
            self._server.delete(key, uid=uid, dry_run=dry_run)
