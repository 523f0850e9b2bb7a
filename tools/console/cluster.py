"""The example tenants' cluster, in memory. After each write it does at once what `watch` and HNC would."""

from collections.abc import Callable, Iterable

from kubedc_quota.quota import kinds, names
from kubedc_quota.quota.entitlement import Entitlement
from kubedc_quota.quota.kinds import ObjectKey, dig
from kubedc_quota.quota.manifests import organization_manifests
from kubedc_quota.quota.organization import State
from kubedc_quota.quota.quantity import Quantity
from kubedc_quota.quota.settings import Settings
from tools.console.tenants import TENANTS, Use
from tools.fakes.cluster import FakeTransport
from tools.sandbox.tenants import pod_spec


class ExampleCluster(FakeTransport):
    def __init__(self, settings: Settings, entitlement_of: Callable[[str], Entitlement | None]) -> None:
        super().__init__()
        self._settings, self._entitlement_of = settings, entitlement_of
        for name, tenant in TENANTS.items():
            self.put_namespace(name)
            for project, use in tenant.projects.items():
                self.put_namespace(namespace := names.project_namespace(name, project), name)
                for number in range(use.public_ips):
                    self.put(kinds.EIP, namespace, f"web-{number}", spec={"externalNetworkType": "public"})
                if hard := tenant.project_quotas.get(project):
                    self.put(kinds.RESOURCE_QUOTA, namespace, names.PROJECT_QUOTA, spec={"hard": dict(hard)})

    def send(
        self, method: str, path: str, headers: dict[str, str], body: bytes | None, timeout: float
    ) -> tuple[int, bytes]:
        reply = super().send(method, path, headers, body, timeout)
        for name in TENANTS if method != "GET" else ():
            if f"/namespaces/{name}" in path:
                self.settle(name)
        return reply

    def settle(self, name: str) -> None:
        if not (entitlement := self._entitlement_of(name)) or not entitlement.hard:
            return
        for manifest in organization_manifests(entitlement, self._settings):
            key, body = ObjectKey.of(manifest), {part: manifest.get(part) for part in ("spec", "data")}
            self.put(key.kind, key.namespace, key.name, manifest["metadata"]["labels"], None, **body)
        uses, is_stopped = {name: Use()}, entitlement.state is State.CANCELED
        for project, use in TENANTS[name].projects.items():
            namespace = names.project_namespace(name, project)
            uses[namespace] = Use(storage=use.storage) if is_stopped else use
            saved = {names.SAVED_REPLICAS: "2"} if is_stopped else {}
            spec = {"replicas": 0 if is_stopped else 2, "template": {"spec": pod_spec("250m", "512Mi")}}
            for workload in ("api", "web"):
                self.put(kinds.DEPLOYMENT, namespace, workload, None, saved, spec=spec)
        hard = {key: str(each) for key, each in entitlement.hard.items()}
        self._measure(ObjectKey(kinds.HRQ, name, names.PLAN_QUOTA), uses.values())
        for namespace, use in uses.items():
            self.put(kinds.RESOURCE_QUOTA, namespace, names.HNC_QUOTA, spec={"hard": hard})
            for quota in (names.HNC_QUOTA, names.PROJECT_QUOTA):
                self._measure(ObjectKey(kinds.RESOURCE_QUOTA, namespace, quota), [use])

    def _measure(self, key: ObjectKey, uses: Iterable[Use]) -> None:
        if quota := self.get(key.kind, key.namespace, key.name):
            hard = dig(quota, "spec", "hard")
            quota["status"] = {"hard": hard, "used": {each: _total(each, uses) for each in hard}}


def _total(key: str, uses: Iterable[Use]) -> str:
    resource = key.rpartition(".")[2]
    amounts = [Quantity.parse(str(getattr(use, resource, 0))).value for use in uses]
    return str(Quantity.of(sum(amounts), binary=resource in ("memory", "storage")))
