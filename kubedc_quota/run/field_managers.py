"""Edits an object's field managers before and after the provider writes it, so that the apply removes the right fields.

A server-side apply removes the fields that its manager owned and no longer sets. That causes two problems:

- A key that someone else added is not ours, so the apply would leave it. We first give that key to our manager.
- The provider takes over every field that kubectl set, such as an S3 user's keys, and would then erase those fields.
  It recognizes kubectl's managers by name and has no option to turn this off, so we rename them during the write.
"""

from collections.abc import Callable, Collection, Iterable

from kubedc_quota.cluster import hnc
from kubedc_quota.cluster.client import Cluster, ConflictError
from kubedc_quota.quota import names
from kubedc_quota.quota.kinds import Manifest, ObjectKey, dig
from kubedc_quota.quota.objects import DECODING_PROBLEM
from kubedc_quota.reconcile.result import Change

ATTEMPTS = 8

_MANAGERS_THE_PROVIDER_TAKES_OVER = ("kubectl", "before-first-apply", "pulumi-kubernetes", "pulumi-resource-kubernetes")
_RENAMED_PREFIX = "kept-for-"
_OUR_MANAGER = {"manager": names.FIELD_MANAGER, "operation": "Apply"}


def has_kubectl_fields(existing: Manifest) -> bool:
    return any(entry["manager"].startswith(_MANAGERS_THE_PROVIDER_TAKES_OVER) for entry in _entries(existing))


def is_unsettled(existing: Manifest) -> bool:
    """Whether a killed run left managers renamed, or a tenant wrote managers that the provider's reply cannot carry."""
    return DECODING_PROBLEM in existing["metadata"] or any(
        entry["manager"].startswith(_RENAMED_PREFIX) for entry in _entries(existing)
    )


def removals(changes: Iterable[Change]) -> set[tuple[str, ...]]:
    """The paths of the fields that these changes remove, and that an apply would leave as they are not ours alone."""
    return {
        difference.keys
        for change in changes
        for difference in change.differences
        if difference.desired is None and _owners(change.existing or {}, difference.keys) != [_OUR_MANAGER]
    }


def _owners(existing: Manifest, path: tuple[str, ...]) -> list[Manifest]:
    owning = (entry for entry in _entries(existing) if dig(entry, *_in_fields(path)) is not None)
    return [{key: entry.get(key) for key in _OUR_MANAGER} for entry in owning]


def _in_fields(path: tuple[str, ...]) -> tuple[str, ...]:
    return ("fieldsV1", *(f"f:{step}" for step in path))


def before_write(cluster: Cluster, key: ObjectKey, removals: Collection[tuple[str, ...]]) -> None:
    """Makes our manager the only owner of the fields in `removals`, and renames kubectl's managers."""

    def arrange(entries: list[Manifest]) -> None:
        if removals and not any(_OUR_MANAGER.items() <= entry.items() for entry in entries):
            entries.append({**_OUR_MANAGER, "apiVersion": key.kind.api_version, "fieldsType": "FieldsV1"})
        for *parents, last in map(_in_fields, removals):
            taken = [(dig(entry, *parents) or {}).pop(last, {}) for entry in entries]
            ours = next(entry for entry in entries if _OUR_MANAGER.items() <= entry.items())
            for parent in parents:
                ours = ours.setdefault(parent, {})
            ours[last] = {name: below for subtree in taken for name, below in subtree.items()}
        for entry in entries:
            if entry["manager"].startswith(_MANAGERS_THE_PROVIDER_TAKES_OVER):
                entry["manager"] = _RENAMED_PREFIX + entry["manager"]

    _edit(cluster, key, arrange)


def after_write(cluster: Cluster, key: ObjectKey) -> None:
    """Gives the renamed managers their names back."""

    def rename_back(entries: list[Manifest]) -> None:
        for entry in entries:
            entry["manager"] = entry["manager"].removeprefix(_RENAMED_PREFIX)

    if (existing := cluster.get(key)) and is_unsettled(existing):
        # HNC loses a change of limits if its update of the status meets another write.
        hnc.await_status(cluster, key)
        _edit(cluster, key, rename_back)


def _entries(manifest: Manifest) -> list[Manifest]:
    return manifest["metadata"].get("managedFields") or []


def _edit(cluster: Cluster, key: ObjectKey, edit: Callable[[list[Manifest]], None]) -> None:
    for attempts_left in reversed(range(ATTEMPTS)):
        if (existing := cluster.get(key)) is None:
            return
        metadata = existing["metadata"]
        entries = _entries(existing)
        before = repr(entries)
        edit(entries)
        if repr(entries) == before and DECODING_PROBLEM not in metadata:
            return
        try:
            cluster.patch(key, {"metadata": {"resourceVersion": metadata["resourceVersion"], "managedFields": entries}})
            return
        except ConflictError:
            if not attempts_left:
                raise
