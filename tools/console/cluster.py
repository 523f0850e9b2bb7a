"""The example tenants' cluster, in memory.

After each write, our own planner writes the quotas and our own historian records that. HNC and pods are imitated.
"""

import threading
from collections.abc import Iterable
from datetime import UTC, datetime
from typing import cast

from kubedc_quota.cluster.client import Cluster
from kubedc_quota.cluster.transport import Transport
from kubedc_quota.history.historian import Historian
from kubedc_quota.quota import kinds, names
from kubedc_quota.quota.entitlement import Entitlement
from kubedc_quota.quota.kinds import ObjectKey, dig
from kubedc_quota.quota.organization import State
from kubedc_quota.quota.quantity import Quantity
from kubedc_quota.run.fleet import Sources, load_catalogue
from kubedc_quota.run.history import observed
from kubedc_quota.run.mode import Mode
from kubedc_quota.run.planner import plan
from kubedc_quota.run.result import Part
from kubedc_quota.run.writes import write_object
from kubedc_quota.sources.stack import Stack
from tools.console.tenants import TENANTS, Use
from tools.fakes.cluster import FakeTransport
from tools.sandbox.tenants import pod_spec


class ExampleCluster(FakeTransport):
    def __init__(self, stack: Stack) -> None:
        super().__init__()
        self._sources, self._settling = Sources.read(stack, load_catalogue(stack, None)), threading.Lock()
        self._client = Cluster(cast(Transport, _WriterConnection(self)))
        self._historian = Historian.open(self._client, stack.settings, stack)
        for namespace in (stack.settings.platform_namespace, stack.settings.object_store.namespace):
            self.put_namespace(namespace)
        for name, tenant in TENANTS.items():
            self.put_namespace(name)
            for project, use in tenant.projects.items():
                self.put_namespace(namespace := names.project_namespace(name, project), name)
                for number in range(use.public_ips):
                    self.put(kinds.EIP, namespace, f"web-{number}", spec={"externalNetworkType": "public"})
                if hard := tenant.project_quotas.get(project):
                    self.put(kinds.RESOURCE_QUOTA, namespace, names.PROJECT_QUOTA, spec={"hard": dict(hard)})
            if tenant.waiting_pod:
                spec = {"replicas": 1, "template": {"spec": pod_spec(*tenant.waiting_pod)}}
                self.put(kinds.STATEFUL_SET, names.project_namespace(name, min(tenant.projects)), "worker", spec=spec)

    def send(
        self, method: str, path: str, headers: dict[str, str], body: bytes | None, timeout: float
    ) -> tuple[int, bytes]:
        reply = super().send(method, path, headers, body, timeout)
        for name in TENANTS if method != "GET" else ():
            if f"/namespaces/{name}" in path:
                self.settle(name)
        return reply

    def settle(self, name: str) -> None:
        """Does for one organization what `watch`, HNC and the controllers would."""
        with self._settling:
            organization = self.get(kinds.ORGANIZATION, name, name)
            fleet = self._sources.fleet([organization] if organization else [], datetime.now(UTC), [name])
            if (result := plan(fleet, self._client, Mode.STATUS, [name]).results.get(name)) is None:
                return
            changes = [change for change in result.changes if change.action.is_on_our_object]
            for change in changes:
                write_object(self._client, change)
            written = {change.key: found for change in changes if (found := self._client.get(change.key))}
            self._historian.record(self._client, [observed(fleet, Part(result, written, skipped=[]))], fleet.now)
            if result.entitlement and result.entitlement.hard:
                self._imitate_the_rest(name, result.entitlement)

    def _imitate_the_rest(self, name: str, entitlement: Entitlement) -> None:
        uses, is_stopped = {name: Use()}, entitlement.state is State.CANCELED
        for project, use in TENANTS[name].projects.items():
            namespace = names.project_namespace(name, project)
            uses[namespace] = Use(storage=use.storage) if is_stopped else use
            saved = {names.SAVED_REPLICAS: "10"} if is_stopped else {}
            spec = {"replicas": 0 if is_stopped else 2, "template": {"spec": pod_spec("250m", "512Mi")}}
            for workload in ("api", "web"):
                self.put(kinds.DEPLOYMENT, namespace, workload, None, saved, spec=spec)
        hard = {key: str(limit) for key, limit in entitlement.hard.items()}
        self._measure(ObjectKey(kinds.HRQ, name, names.PLAN_QUOTA), uses.values())
        for namespace, use in uses.items():
            self.put(kinds.RESOURCE_QUOTA, namespace, names.HNC_QUOTA, spec={"hard": hard})
            for quota in (names.HNC_QUOTA, names.PROJECT_QUOTA):
                self._measure(ObjectKey(kinds.RESOURCE_QUOTA, namespace, quota), [use])

    def _measure(self, key: ObjectKey, uses: Iterable[Use]) -> None:
        if quota := self.get(key.kind, key.namespace, key.name):
            hard = dig(quota, "spec", "hard")
            quota["status"] = {"hard": hard, "used": {limit: _total(limit, uses) for limit in hard}}


class _WriterConnection:
    """The connection that `settle` itself writes through. Its writes must not start another `settle`."""

    last_date = None

    def __init__(self, cluster: FakeTransport) -> None:
        self._cluster, self.server = cluster, cluster.server

    def send(
        self, method: str, path: str, headers: dict[str, str], body: bytes | None, timeout: float
    ) -> tuple[int, bytes]:
        if path.partition("?")[0].endswith("/selfsubjectreviews"):
            return 201, b'{"status": {"userInfo": {"username": "the demonstration"}}}'
        return FakeTransport.send(self._cluster, method, path, headers, body, timeout)


def _total(key: str, uses: Iterable[Use]) -> str:
    resource = key.rpartition(".")[2]
    amounts = [Quantity.parse(str(getattr(use, resource, 0))).value for use in uses]
    return str(Quantity.of(sum(amounts), binary=resource in ("memory", "storage")))
