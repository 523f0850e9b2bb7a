"""Keeps the provider off fields that someone set with kubectl.

Before each update it takes over the fields of a few field managers, and its apply then erases those that we do not set,
such as an S3 user's keys. It knows them by name and has no switch, so they go by another name while it updates.
"""

from collections.abc import Callable

from kubedc_quota.cluster.client import Cluster, ConflictError
from kubedc_quota.quota.kinds import Manifest, ObjectKey

ATTEMPTS = 8

_TAKEN_OVER = ("kubectl", "before-first-apply", "pulumi-kubernetes", "pulumi-resource-kubernetes")
_PREFIX = "kept-for-"


def needs_shelter(existing: Manifest) -> bool:
    entries = existing["metadata"].get("managedFields") or ()
    return any(each["manager"].removeprefix(_PREFIX).startswith(_TAKEN_OVER) for each in entries)


def shelter(cluster: Cluster, key: ObjectKey) -> None:
    _rename(cluster, key, lambda manager: _PREFIX + manager if manager.startswith(_TAKEN_OVER) else manager)


def end_shelter(cluster: Cluster, key: ObjectKey) -> None:
    _rename(cluster, key, lambda manager: manager.removeprefix(_PREFIX))


def _rename(cluster: Cluster, key: ObjectKey, renamed: Callable[[str], str]) -> None:
    for attempts_left in reversed(range(ATTEMPTS)):
        if (existing := cluster.get(key)) is None:
            return
        before = existing["metadata"].get("managedFields") or []
        if (after := [{**each, "manager": renamed(each["manager"])} for each in before]) == before:
            return
        try:
            cluster.patch(
                key, {"metadata": {"resourceVersion": existing["metadata"]["resourceVersion"], "managedFields": after}}
            )
            return
        except ConflictError:
            if not attempts_left:
                raise
