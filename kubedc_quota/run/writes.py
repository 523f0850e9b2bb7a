"""Makes one organization's changes, under the same field manager as Pulumi's provider.

`watch` makes all of them here. In a Pulumi run, `Workloads` makes those that are not the provider's.
"""

from collections.abc import Callable, Sequence
from typing import TypedDict

from kubedc_quota.cluster import hnc
from kubedc_quota.cluster.client import Cluster, concurrently
from kubedc_quota.errors import CannotRunError
from kubedc_quota.quota import kinds, names
from kubedc_quota.quota.kinds import annotations_of, dig
from kubedc_quota.quota.manifests import NO_NEW_DATA
from kubedc_quota.reconcile.comparison import removal_patch
from kubedc_quota.reconcile.result import Action, Change
from kubedc_quota.reconcile.workloads import UnrestorableError
from kubedc_quota.run.resources import APPLY_OPTIONS, STAMPS, annotated
from kubedc_quota.run.switching import evict, switch

EVERYTHING = frozenset(Action)
KEEPING_ADDITIONS = EVERYTHING - {Action.PRUNE}
"""What plain `pulumi up` does."""
LIFTING_NOTHING = EVERYTHING - {Action.REMOVE, Action.LIFT}
"""What `drift --fix` does."""
AFTER_THE_QUOTA = frozenset({Action.RESTORE, Action.WAKE, Action.EVICT})
"""Too early, a pod is refused and its controller backs off, or an evicted pod comes back."""
LAPSING = frozenset({Action.BLOCK, Action.STOP, Action.EVICT})


class Unmade(TypedDict):
    """A change that was called off, or that failed."""

    step: str
    text: str
    failed: bool


def unmade(change: Change, reason: object, *, failed: bool) -> Unmade:
    text = f"{'could' if failed else 'did'} not {change}: {str(reason).rstrip('.')}."
    return Unmade(step=change.step, text=text, failed=failed)


def carry_out(
    cluster: Cluster, changes: Sequence[Change], overtaken: Callable[[], str], await_quota: Callable[[], bool]
) -> list[Unmade]:
    """One failure stops nothing else. `await_quota` returns whether the HRQ is in force."""
    left: list[Unmade] = []

    def attempt(change: Change) -> bool:
        make = write_object if change.action.is_on_our_object else evict if change.action is Action.EVICT else switch
        try:
            reason = overtaken() if change.action in (*LAPSING, Action.REMOVE, Action.LIFT) else ""
            if reason or not make(cluster, change):
                left.append(unmade(change, reason or "it is gone, or has changed since the plan", failed=False))
            return not reason
        except (CannotRunError, UnrestorableError) as error:
            left.append(unmade(change, error, failed=True))
            return False

    def doing(*actions: Action) -> list[Change]:
        return [each for each in changes if each.action in actions]

    def call_off(rest: Sequence[Change], reason: str) -> None:
        left.extend(unmade(each, reason, failed=False) for each in rest)

    objects = [each for each in changes if each.action.is_on_our_object]
    for position, change in enumerate(objects, 1):
        if not attempt(change) and change.action is Action.REMOVE and change.key.kind == kinds.HRQ:
            # Under an HRQ with no LimitRange, pods that set no resources are refused.
            call_off(objects[position:], "its HRQ stays")
            break
    concurrently(attempt, doing(Action.STOP, Action.BLOCK))
    in_force = bool(doing(*AFTER_THE_QUOTA)) and await_quota()
    concurrently(attempt, doing(Action.RESTORE, Action.WAKE, *([Action.EVICT] if in_force else [])))
    call_off([] if in_force else doing(Action.EVICT), "its quota is not in force yet")
    copies = [each for each in doing(Action.TIDY) if each.key.kind == kinds.REPLICA_SET]
    concurrently(attempt, [each for each in doing(Action.TIDY) if each.key.kind != kinds.REPLICA_SET])
    if any(each["failed"] for each in left):
        call_off(copies, "its Deployment may still have our annotations, and would copy them again")
    else:
        concurrently(attempt, copies)
    return sorted(left, key=lambda each: each["text"])


def write_object(cluster: Cluster, change: Change, *, dry_run: bool = False) -> bool:
    key, desired = change.key, change.desired or {}
    if change.action is Action.REMOVE:
        cluster.delete(key, uid=dig(change.existing, "metadata", "uid") or "", dry_run=dry_run)
    elif change.action is Action.LIFT:
        lifted = {
            "metadata": {"labels": {names.PLAN_ID: None}},
            "spec": {"quotas": dict.fromkeys(("maxSize", *NO_NEW_DATA))},
        }
        cluster.patch(key, lifted, dry_run=dry_run)
    else:
        additions = [each for each in change.differences if each.desired is None]
        if change.action is Action.WRITE:
            # An apply drops the keys that we alone had set, the provider's own too. Any other has to be patched out.
            noted = annotations_of(change.existing) if change.existing else {}
            providers = APPLY_OPTIONS | {each: noted[each] for each in STAMPS if each in noted}
            written = cluster.apply(key, annotated(desired, providers), dry_run=dry_run)
            additions = [each for each in additions if dig(written, *each.keys) != dig(desired, *each.keys)]
        if additions and not (dry_run or any(each.path[0] == "spec" for each in additions)):
            hnc.await_status(cluster, key)
        if additions:
            cluster.patch(key, removal_patch(desired, additions), dry_run=dry_run)
    return True
