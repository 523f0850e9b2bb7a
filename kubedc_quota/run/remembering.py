"""Records what a later run needs to undo a lapse: a copy of each saved replica count, and that buckets are blocked.

A stopped workload has its saved count in annotations, called its marks. Replacing the workload drops those, so the HRQ
has a copy. The copy is written after the stop, and removed before the restore. So even if a run is killed, a copy
exists only while its workload is stopped, and can never scale up a workload that its tenant has since turned off.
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
    """Copies the marks of the `stopped` workloads to the organization's HRQ.

    By default nothing is written to a paying organization's HRQ, as another writer may be restoring those workloads.
    """

    def read(key: ObjectKey) -> tuple[str, str | None]:
        found = cluster.get(key)
        return copy_name(key), copy_of(workload_of(key.kind, found)) if found else None

    wanted = {copy: text for copy, text in concurrently(read, stopped) if text}
    if not wanted:
        return
    key = hrq_key(name)
    await_status(cluster, key)
    for attempts_left in reversed(range(ATTEMPTS)):
        hrq = cluster.get(key)
        if hrq is None or (only_if_lapsed and labels_of(hrq).get(names.SUBSCRIPTION) not in _LAPSED):
            return
        new = fitting(copies_on(hrq), wanted)
        if not new:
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
    """Gives these workloads the marks that they have lost, from the copies on the HRQ.

    Returns the workloads that have a copy, each with its error or None.
    """
    copies = copies_on(cluster.get(hrq_key(name))) if keys else {}
    copied = [key for key in keys if copy_name(key) in copies]
    return dict(zip(copied, concurrently(partial(_put_back, cluster, copies), copied), strict=True))


def _put_back(cluster: Cluster, copies: dict[str, str], key: ObjectKey) -> CannotRunError | None:
    try:
        found = cluster.get(key)
        if found and (lost := lost_marks(workload_of(key.kind, found), copies)):
            labels = {"labels": {names.STOPPED: "true"}} if key.kind in NUMEROUS else {}
            cluster.patch(key, {"metadata": {"annotations": lost, **labels}})
    except CannotRunError as error:
        return error
    return None


def drop_copies(cluster: Cluster, name: str, copies: Collection[str]) -> None:
    key = hrq_key(name)
    if copies and copies_on(cluster.get(key)).keys() & copies:
        await_status(cluster, key)
        cluster.patch(key, {"metadata": {"annotations": dict.fromkeys(copies)}})


def update_copies(cluster: Cluster, change: Change) -> bool:
    note = dig(change.existing, "note")
    write_copies(cluster, change.key.name, [key_from_json(key) for key in note.get("stopped", ())])
    drop_copies(cluster, change.key.name, note.get("unused", ()))
    return True


def mark_blocks(cluster: Cluster, change: Change) -> bool:
    """Notes on the S3 user that buckets are blocked. The user outlasts the HRQ, and Rook ignores its annotations."""
    user = key_from_json(dig(change.existing, "note", "user"))
    cluster.patch(user, {"metadata": {"annotations": {names.BLOCKED_BUCKETS: "true"}}})
    return True


def end_blocks(cluster: Cluster, change: Change) -> bool:
    """Unblocks the buckets. The S3 user's annotation is removed last, so a run that fails earlier is repeated."""
    note = dig(change.existing, "note")
    for owner in note.get("owners", ()):
        for bucket in buckets_of_user(note["adminUrl"], owner, RUN_SECONDS):
            if bucket.is_blocked:
                set_blocked(note["adminUrl"], bucket.name, owner, RUN_SECONDS, blocked=False)
    cluster.patch(key_from_json(note["user"]), {"metadata": {"annotations": {names.BLOCKED_BUCKETS: None}}})
    return True
