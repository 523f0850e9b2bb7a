"""From 1.17, Rook revokes keys whenever an S3 user's `spec` changes: all but those in `spec.keys`, or but the first.

So the gateway is asked before such a write, and a write that would cost a key is not made.
"""

from collections.abc import Iterable

from kubedc_quota.quota import kinds
from kubedc_quota.quota.kinds import dig
from kubedc_quota.quota.objects import is_ours
from kubedc_quota.quota.settings import Settings
from kubedc_quota.reconcile.result import Action, Cause, Change, Obstacle, Reconciliation


def makes_rook_reconcile(change: Change) -> bool:
    """Labels and annotations do not. A new object does, since Rook adopts the gateway's user of that name."""
    if change.key.kind != kinds.S3_USER:
        return False
    is_in_spec = any(difference.path[0] == "spec" for difference in change.differences)
    return is_in_spec or change.existing is None or change.action is Action.LIFT


def revocation(result: Reconciliation, changes: Iterable[Change]) -> Obstacle | None:
    if (count := result.live.s3_keys) is None:
        return None
    for change in filter(makes_rook_reconcile, changes):
        if count > (kept := len(dig(change.existing, "spec", "keys") or ()) or 1):
            return Obstacle(Cause.REVOKES_KEYS, f"{result.name} ({count} keys, of which Rook would keep {kept})")
    return None


def takeover_warnings(result: Reconciliation, settings: Settings) -> list[str]:
    """Kube-DC's console makes extra keys, so a user that is taken over is the likeliest to have several."""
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
