"""Keeps a write to an S3 user from revoking the tenant's keys.

From version 1.17, Rook revokes keys whenever the user's `spec` changes. It keeps only the keys in `spec.keys`, or only
the first key if that list is empty. So the gateway is asked for the number of keys before such a write, and a write
that would revoke a key is not made.
"""

from collections.abc import Iterable

from kubedc_quota.quota import kinds
from kubedc_quota.quota.kinds import dig
from kubedc_quota.quota.objects import is_ours
from kubedc_quota.quota.settings import Settings
from kubedc_quota.reconcile.result import Action, Cause, Change, Obstacle, Reconciliation


def makes_rook_reconcile(change: Change) -> bool:
    """Whether the change makes Rook reconcile the S3 user.

    A change of labels or annotations does not. Creating the object does, because Rook adopts the gateway's existing
    user of that name.
    """
    if change.key.kind != kinds.S3_USER:
        return False
    is_in_spec = any(difference.path[0] == "spec" for difference in change.differences)
    return is_in_spec or change.existing is None or change.action is Action.LIFT


def revocation(result: Reconciliation, changes: Iterable[Change]) -> Obstacle | None:
    """An obstacle if one of the changes would make Rook revoke a key. None if the keys were not counted."""
    count = result.live.s3_keys
    if count is None:
        return None
    for change in filter(makes_rook_reconcile, changes):
        kept = len(dig(change.existing, "spec", "keys") or ()) or 1
        if count > kept:
            return Obstacle(Cause.REVOKES_KEYS, f"{result.name} ({count} keys, of which Rook would keep {kept})")
    return None


def takeover_warnings(result: Reconciliation, settings: Settings) -> list[str]:
    """Warns if an S3 user is taken over and its keys could not be counted.

    Such a user is the most likely to have several keys, because Kube-DC's console creates extra keys.
    """
    is_taken_over = any(
        change.existing and not is_ours(change.existing, settings.owner) and not dig(change.existing, "spec", "keys")
        for change in filter(makes_rook_reconcile, result.changes)
    )
    if not is_taken_over or result.live.s3_keys is not None:
        return []
    return [
        f"Taking over the S3 user {result.name} makes Rook 1.17 or later revoke all its keys but one, and they could "
        f"not be counted. Set objectStore.adminUrl, with keys that have users=read. {Cause.REVOKES_KEYS.value[1]}."
    ]
