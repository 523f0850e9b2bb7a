"""Arranges an object's field managers around the provider's write, so that its apply removes just what it should.

An apply removes the fields that its manager owned and no longer sets. So a key that the plan takes out is first given
to our manager. And the provider takes over all that kubectl set, such as an S3 user's keys, which it would then erase.
It knows those managers by name and has no switch, so they go by another name while it writes.
"""

from collections.abc import Callable, Collection, Iterable

from kubedc_quota.cluster import hnc
from kubedc_quota.cluster.client import Cluster, ConflictError
from kubedc_quota.quota import names
from kubedc_quota.quota.kinds import Manifest, ObjectKey, dig
from kubedc_quota.quota.objects import DOUBT
from kubedc_quota.reconcile.result import Change

ATTEMPTS = 8

_TAKEN_OVER = ("kubectl", "before-first-apply", "pulumi-kubernetes", "pulumi-resource-kubernetes")
_SHELTERED = "kept-for-"
_US = {"manager": names.FIELD_MANAGER, "operation": "Apply"}


def has_kubectl_fields(existing: Manifest) -> bool:
    return any(each["manager"].startswith(_TAKEN_OVER) for each in _entries(existing))


def is_unsettled(existing: Manifest) -> bool:
    """Whether a killed run left managers renamed, or a tenant wrote some that the provider's reply cannot carry."""
    return DOUBT in existing["metadata"] or any(each["manager"].startswith(_SHELTERED) for each in _entries(existing))


def removals(changes: Iterable[Change]) -> set[tuple[str, ...]]:
    """The fields that these changes take out, and that an apply would leave since they are not ours alone."""
    added = ((change, each.keys) for change in changes for each in change.differences if each.desired is None)
    return {path for change, path in added if _owners(change.existing or {}, path) != [_US]}


def _owners(existing: Manifest, path: tuple[str, ...]) -> list[Manifest]:
    owning = (each for each in _entries(existing) if dig(each, *_in_fields(path)) is not None)
    return [{key: each.get(key) for key in _US} for each in owning]


def _in_fields(path: tuple[str, ...]) -> tuple[str, ...]:
    return ("fieldsV1", *(f"f:{step}" for step in path))


def before_write(cluster: Cluster, key: ObjectKey, removals: Collection[tuple[str, ...]]) -> None:
    def arrange(entries: list[Manifest]) -> None:
        if removals and not any(_US.items() <= each.items() for each in entries):
            entries.append({**_US, "apiVersion": key.kind.api_version, "fieldsType": "FieldsV1"})
        for *parents, last in map(_in_fields, removals):
            fields = [(dig(each, *parents) or {}).pop(last, {}) for each in entries]
            ours = next(each for each in entries if _US.items() <= each.items())
            for parent in parents:
                ours = ours.setdefault(parent, {})
            ours[last] = {name: below for each in fields for name, below in each.items()}
        for each in entries:
            if each["manager"].startswith(_TAKEN_OVER):
                each["manager"] = _SHELTERED + each["manager"]

    _edit(cluster, key, arrange)


def after_write(cluster: Cluster, key: ObjectKey) -> None:
    def rename_back(entries: list[Manifest]) -> None:
        for each in entries:
            each["manager"] = each["manager"].removeprefix(_SHELTERED)

    if (existing := cluster.get(key)) and is_unsettled(existing):
        hnc.await_status(cluster, key)
        _edit(cluster, key, rename_back)


def _entries(manifest: Manifest) -> list[Manifest]:
    return manifest["metadata"].get("managedFields") or []


def _edit(cluster: Cluster, key: ObjectKey, edit: Callable[[list[Manifest]], None]) -> None:
    for attempts_left in reversed(range(ATTEMPTS)):
        if (existing := cluster.get(key)) is None:
            return
        metadata, before = existing["metadata"], repr(entries := _entries(existing))
        edit(entries)
        if repr(entries) == before and DOUBT not in metadata:
            return
        try:
            cluster.patch(key, {"metadata": {"resourceVersion": metadata["resourceVersion"], "managedFields": entries}})
            return
        except ConflictError:
            if not attempts_left:
                raise
