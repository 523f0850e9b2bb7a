"""Writes what a later run must know of a lapse: the copies of the saved counts, and that buckets are blocked.

A copy is written after its stop, and removed before its restore. So no copy outlasts a stop, whenever a run is killed,
and none can scale up a workload that its tenant has since turned off.
"""

from collections.abc import Collection
from functools import partial

from kubedc_quota.cluster.buckets import RUN_SECONDS
from kubedc_quota.cluster.client import Cluster, ConflictError, concurrently
from kubedc_quota.cluster.gateway import buckets_of_user, set_blocked
from kubedc_quota.cluster.hnc import await_status
from kubedc_quota.errors import CannotRunError
from kubedc_quota.quota import names
from kubedc_quota.quota.kinds import ObjectKey, dig, labels_of
from kubedc_quota.quota.manifests import hrq_key
from kubedc_quota.quota.organization import State
from kubedc_quota.reconcile.bucket_claims import workload_of
from kubedc_quota.reconcile.result import Change, key_from_json
from kubedc_quota.reconcile.saved_copies import copies_on, copy_name, copy_of, fitting, lost_marks
from kubedc_quota.reconcile.workloads import NUMEROUS
from kubedc_quota.run.switching import ATTEMPTS

_LAPSED = {state.value for state in State if state.lapsed}


def write_copies(cluster: Cluster, name: str, stopped: Collection[ObjectKey], *, only_if_lapsed: bool = True) -> None:
    """Once the HRQ is a paying one, another writer may be restoring these very workloads."""

    def read(key: ObjectKey) -> tuple[str, str | None]:
        found = cluster.get(key)
        return copy_name(key), copy_of(workload_of(key.kind, found)) if found else None

    if not (wanted := {copy: text for copy, text in concurrently(read, stopped) if text}):
        return
    await_status(cluster, key := hrq_key(name))
    for attempts_left in reversed(range(ATTEMPTS)):
        hrq = cluster.get(key)
        if hrq is None or (only_if_lapsed and labels_of(hrq).get(names.SUBSCRIPTION) not in _LAPSED):
            return
        if not (new := fitting(copies_on(hrq), wanted)):
            return
        try:
            cluster.patch(
                key, {"metadata": {"resourceVersion": hrq["metadata"]["resourceVersion"], "annotations": new}}
            )
            return
        except ConflictError:
            if not attempts_left:
                raise


def put_marks_back(cluster: Cluster, name: str, keys: Collection[ObjectKey]) -> dict[ObjectKey, CannotRunError | None]:
    """Gives these workloads the annotations that they have lost. Returns those that have a copy, and what failed."""
    copies = copies_on(cluster.get(hrq_key(name))) if keys else {}
    copied = [key for key in keys if copy_name(key) in copies]
    return dict(zip(copied, concurrently(partial(_put_back, cluster, copies), copied), strict=True))


def _put_back(cluster: Cluster, copies: dict[str, str], key: ObjectKey) -> CannotRunError | None:
    try:
        if (found := cluster.get(key)) and (lost := lost_marks(workload_of(key.kind, found), copies)):
            labels = {"labels": {names.STOPPED: "true"}} if key.kind in NUMEROUS else {}
            cluster.patch(key, {"metadata": {"annotations": lost, **labels}})
    except CannotRunError as error:
        return error
    return None


def drop_copies(cluster: Cluster, name: str, copies: Collection[str]) -> None:
    if copies and copies_on(cluster.get(key := hrq_key(name))).keys() & copies:
        await_status(cluster, key)
        cluster.patch(key, {"metadata": {"annotations": dict.fromkeys(copies)}})


def update_copies(cluster: Cluster, change: Change) -> bool:
    note = dig(change.existing, "note")
    write_copies(cluster, change.key.name, [key_from_json(key) for key in note.get("stopped", ())])
    drop_copies(cluster, change.key.name, note.get("unused", ()))
    return True


def mark_blocks(cluster: Cluster, change: Change) -> bool:
    """On the S3 user, which outlasts the HRQ. Rook does not act on an annotation."""
    user = key_from_json(dig(change.existing, "note", "user"))
    cluster.patch(user, {"metadata": {"annotations": {names.BLOCKED_BUCKETS: "true"}}})
    return True


def end_blocks(cluster: Cluster, change: Change) -> bool:
    """The mark goes only once the gateway has shown that no bucket is blocked."""
    note = dig(change.existing, "note")
    for owner in note.get("owners", ()):
        for bucket in buckets_of_user(note["adminUrl"], owner, RUN_SECONDS):
            if bucket.is_blocked:
                set_blocked(note["adminUrl"], bucket.name, owner, RUN_SECONDS, blocked=False)
    cluster.patch(key_from_json(note["user"]), {"metadata": {"annotations": {names.BLOCKED_BUCKETS: None}}})
    return True
