"""The cluster in memory, with tenants and with the parts of HNC and the quota controller that a run depends on."""

from collections.abc import Iterable, Mapping

from kubedc_quota.quota import kinds, names
from kubedc_quota.quota.kinds import Kind, Manifest, ObjectKey, labels_of
from kubedc_quota.quota.manifests import hnc_quota_key, hrq_key, limit_range_key
from kubedc_quota.testing.cluster import MemoryCluster


class TenantCluster(MemoryCluster):
    def __init__(self) -> None:
        super().__init__()
        self.lineages: dict[str, tuple[str, ...]] = {}
        self.used: dict[str, dict[str, str]] = {}
        """The usage that each namespace's quotas report. A key that is not given has a usage of 0."""

    def add_namespace(self, *lineage: str) -> None:
        """`lineage` is the new namespace's name, followed by its ancestors, nearest first."""
        self.lineages[lineage[0]] = lineage
        labels = {name + names.HNC_TREE_SUFFIX: str(depth) for depth, name in enumerate(lineage)}
        self.put(ObjectKey(kinds.NAMESPACE, "", lineage[0]), metadata={"labels": labels})

    def add(
        self, kind: Kind, namespace: str, name: str, annotations: Mapping[str, str] | None = None, **spec: object
    ) -> ObjectKey:
        template: Manifest = {"template": {"spec": {"containers": [{"name": "app"}]}}}
        if kind in (kinds.DEPLOYMENT, kinds.STATEFUL_SET, kinds.CRON_JOB):
            spec = ({"jobTemplate": {"spec": template}} if kind == kinds.CRON_JOB else template) | spec
        self.put(key := ObjectKey(kind, namespace, name), metadata={"annotations": annotations or {}}, spec=spec)
        return key

    def settle(self, namespaces: Iterable[str] | None = None) -> None:
        """Does the work of HNC and the quota controller, in these namespaces or else in all namespaces."""
        with self._lock:
            for namespace in self.lineages if namespaces is None else namespaces:
                self._propagate(namespace, self.lineages[namespace][-1])
                for key in [stored for stored in self.objects if stored.namespace == namespace]:
                    if key.kind in (kinds.HRQ, kinds.RESOURCE_QUOTA):
                        hard, used = self.at(key, "spec", "hard") or {}, self.used.get(namespace, {})
                        self.objects[key]["status"] = {
                            "hard": dict(hard),
                            "used": {name: used.get(name, "0") for name in hard},
                        }

    def _propagate(self, namespace: str, root: str) -> None:
        hard = self.at(hrq_key(root), "spec", "hard")
        self._copy(hnc_quota_key(namespace), {"spec": {"hard": hard}} if hard else None)
        own, source = (self.objects.get(limit_range_key(name)) for name in (namespace, root))
        if namespace != root and (own is None or names.HNC_INHERITED_FROM in labels_of(own)):
            metadata = source and {"labels": {**labels_of(source), names.HNC_INHERITED_FROM: root}}
            self._copy(limit_range_key(namespace), source and {"metadata": metadata, "spec": source["spec"]})

    def _copy(self, key: ObjectKey, body: Manifest | None) -> None:
        self.delete(key, manager="hnc")
        if body:
            self.put(key, "hnc", **body)
