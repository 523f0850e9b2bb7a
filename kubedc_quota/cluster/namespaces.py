"""Which namespaces exist, and whose they are. Only HNC's tree labels say so: `acme-corp` is not part of `acme`."""

from collections.abc import Container, Iterable, Iterator

from kubedc_quota.cluster.client import Query
from kubedc_quota.quota import kinds, names
from kubedc_quota.quota.kinds import Manifest, labels_of


def _trim(namespace: Manifest) -> Manifest:
    kept = ("name", "labels", "deletionTimestamp", "resourceVersion")
    return {"metadata": {key: namespace["metadata"].get(key) for key in kept}}


ALL_NAMESPACES = Query(kinds.NAMESPACE, metadata_only=True, trim=_trim)


def namespaces_under(organization: str) -> Query:
    return Query(kinds.NAMESPACE, labels=organization + names.HNC_TREE_SUFFIX, metadata_only=True, trim=_trim)


class Namespaces:
    def __init__(self, objects: Iterable[Manifest]) -> None:
        self._lineage: dict[str, list[str]] = {}
        self.terminating: set[str] = set()
        for each in objects:
            name = each["metadata"]["name"]
            depths = {
                key.removesuffix(names.HNC_TREE_SUFFIX): int(depth)
                for key, depth in labels_of(each).items()
                if key.endswith(names.HNC_TREE_SUFFIX) and depth.isdecimal()
            }
            depths[name] = -1
            self._lineage[name] = sorted(depths, key=depths.__getitem__)
            if each["metadata"].get("deletionTimestamp"):
                self.terminating.add(name)

    def __contains__(self, name: str) -> bool:
        """Whether objects can be made in it."""
        return name in self._lineage and name not in self.terminating

    def __iter__(self) -> Iterator[str]:
        return (name for name in self._lineage if name not in self.terminating)

    def lineage(self, namespace: str) -> list[str]:
        """The namespace and its ancestors, nearest first."""
        return self._lineage.get(namespace, [])

    def owner(self, namespace: str, organizations: Container[str]) -> str | None:
        return next((name for name in self.lineage(namespace) if name in organizations), None)

    def under(self, organization: str) -> list[str]:
        """Its own namespace and those of its projects. For many organizations, ask `owner` per namespace instead."""
        return sorted(name for name, lineage in self._lineage.items() if organization in lineage)
