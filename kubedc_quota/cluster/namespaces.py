"""Which namespaces exist, and whose they are. Only HNC's tree labels say so: `acme-corp` is not part of `acme`."""

from collections import defaultdict
from collections.abc import Container, Iterable, Iterator

from kubedc_quota.cluster.client import Query
from kubedc_quota.quota import kinds, names
from kubedc_quota.quota.kinds import Manifest, annotations_of, labels_of


def _trim(namespace: Manifest) -> Manifest:
    kept = ("name", "labels", "creationTimestamp", "deletionTimestamp", "resourceVersion")
    parent = annotations_of(namespace).get(names.HNC_SUBNAMESPACE_OF)
    anchored = {"annotations": {names.HNC_SUBNAMESPACE_OF: parent}} if parent else {}
    return {"metadata": {key: namespace["metadata"].get(key) for key in kept} | anchored}


ALL_NAMESPACES = Query(kinds.NAMESPACE, metadata_only=True, trim=_trim)


def namespaces_under(organization: str) -> Query:
    return Query(kinds.NAMESPACE, labels=organization + names.HNC_TREE_SUFFIX, metadata_only=True, trim=_trim)


class Namespaces:
    def __init__(self, objects: Iterable[Manifest] = ()) -> None:
        self._lineage: dict[str, list[str]] = {}
        self._descendants: defaultdict[str, set[str]] = defaultdict(set)
        self.anchors: dict[str, str] = {}
        """The parent of each subnamespace, which is a namespace that was made by a SubnamespaceAnchor."""
        self.created: dict[str, str] = {}
        self.terminating: set[str] = set()
        for namespace in objects:
            self.add(namespace)

    def add(self, namespace: Manifest) -> None:
        name = namespace["metadata"]["name"]
        self.discard(name)
        depths = {
            key.removesuffix(names.HNC_TREE_SUFFIX): int(depth)
            for key, depth in labels_of(namespace).items()
            if key.endswith(names.HNC_TREE_SUFFIX) and depth.isdecimal()
        }
        depths[name] = -1
        self._lineage[name] = sorted(depths, key=depths.__getitem__)
        for ancestor in depths:
            self._descendants[ancestor].add(name)
        self.created[name] = namespace["metadata"].get("creationTimestamp") or ""
        if parent := annotations_of(namespace).get(names.HNC_SUBNAMESPACE_OF):
            self.anchors[name] = parent
        if namespace["metadata"].get("deletionTimestamp"):
            self.terminating.add(name)

    def discard(self, name: str) -> None:
        for ancestor in self._lineage.pop(name, ()):
            self._descendants[ancestor].discard(name)
        self.anchors.pop(name, None)
        self.created.pop(name, None)
        self.terminating.discard(name)

    def __iter__(self) -> Iterator[str]:
        return (name for name in self._lineage if name not in self.terminating)

    def __len__(self) -> int:
        return len(self._lineage)

    def __contains__(self, name: str) -> bool:
        """Whether the namespace exists and is not being deleted, so that objects can be made in it."""
        return name in self._lineage and name not in self.terminating

    def lineage(self, namespace: str) -> list[str]:
        """The namespace and its ancestors, nearest first."""
        return self._lineage.get(namespace, [])

    def is_project(self, name: str) -> bool:
        """Whether the namespace is a subnamespace, or is named `<ancestor>-...` as Kube-DC names projects."""
        return name in self.anchors or any(name.startswith(f"{ancestor}-") for ancestor in self.lineage(name))

    def owner(self, namespace: str, organizations: Container[str]) -> str | None:
        return next((name for name in self.lineage(namespace) if name in organizations), None)

    def under(self, organization: str) -> list[str]:
        """The namespaces of the organization and its projects, except namespaces that are being deleted."""
        return sorted(self._descendants.get(organization, set()) - self.terminating)
