"""Makes a reconciliation's changes in the cluster, under the same field manager as Pulumi's provider."""

from collections.abc import Callable, Collection

from kubedc_quota.cluster.client import Cluster, ClusterError, ConflictError, concurrently
from kubedc_quota.cluster.subscriptions import organization_key
from kubedc_quota.quota import kinds, names
from kubedc_quota.quota.kinds import annotations_of, dig
from kubedc_quota.quota.settings import Settings
from kubedc_quota.reconcile.comparison import removal_patch
from kubedc_quota.reconcile.result import Action, Change, Reconciliation
from kubedc_quota.reconcile.workloads import UnrestorableError, Workload
from kubedc_quota.rollout.resources import with_apply_options

ATTEMPTS = 8

EVERYTHING = frozenset(Action)
KEEPING_ADDITIONS = EVERYTHING - {Action.PRUNE}
"""What plain `pulumi up` does."""
LIFTING_NOTHING = EVERYTHING - {Action.REMOVE, Action.LIFT}
"""What `drift --fix` does."""


def carry_out(
    cluster: Cluster,
    settings: Settings,
    results: Collection[Reconciliation],
    actions: Collection[Action],
    before_restoring: Callable[[list[str]], object] = lambda _: None,
) -> list[str]:
    """Returns what failed. One failure holds up nothing else."""

    def objects_of(result: Reconciliation) -> list[str]:
        failures = []
        for change in result.doing(*actions):
            if not change.switch and (failure := _attempt(cluster, settings, result.name, change)):
                failures.append(failure)
                if change.action is Action.REMOVE and change.key.kind == kinds.HRQ:
                    break  # Under an HRQ with no LimitRange, pods that set no resources are refused.
        return failures

    def switch_all(action: Action) -> list[str]:
        changes = [(result.name, change) for result in results if action in actions for change in result.doing(action)]
        if changes and action is Action.RESTORE:
            before_restoring(sorted({name for name, _ in changes}))
        return list(filter(None, concurrently(lambda each: _attempt(cluster, settings, *each), changes)))

    failures = [text for found in concurrently(objects_of, results) for text in found]
    return failures + switch_all(Action.STOP) + switch_all(Action.RESTORE)


def _attempt(cluster: Cluster, settings: Settings, name: str, change: Change) -> str | None:
    try:
        if not (settings.live_organizations and _overtaken(cluster, name, change)):
            (_switch if change.switch else write_object)(cluster, change)
    except (ClusterError, UnrestorableError) as error:
        return f"{name or 'shared objects'}: could not {change}: {error}"
    return None


def write_object(cluster: Cluster, change: Change, *, dry_run: bool = False) -> None:
    key, desired = change.key, change.desired or {}
    if change.action is Action.REMOVE:
        cluster.delete(key, uid=dig(change.existing, "metadata", "uid") or "", dry_run=dry_run)
    elif change.action is Action.LIFT:
        lifted = {"metadata": {"labels": {names.PLAN_ID: None}}, "spec": {"quotas": {"maxSize": None}}}
        cluster.patch(key, lifted, dry_run=dry_run)
    else:
        additions = [each for each in change.differences if each.desired is None]
        if change.action is Action.WRITE:
            # An apply drops the keys that we alone had set. Any other has to be patched out.
            written = cluster.apply(key, with_apply_options(desired), dry_run=dry_run)
            additions = [each for each in additions if dig(written, *each.keys) != dig(desired, *each.keys)]
        if additions:
            cluster.patch(key, removal_patch(desired, additions), dry_run=dry_run)


def _overtaken(cluster: Cluster, name: str, change: Change) -> bool:
    """Whether the organization has subscribed since it was read."""
    states = {Action.STOP: ("suspended", "canceled"), Action.REMOVE: ("none",), Action.LIFT: ("none",)}
    if change.action not in states:
        return False
    organization = cluster.get(organization_key(name))
    return (annotations_of(organization).get(names.SUBSCRIPTION, "").strip() if organization else "") not in states[
        change.action
    ]


def _switch(cluster: Cluster, change: Change) -> None:
    switch = change.switch
    for attempts_left in reversed(range(ATTEMPTS)):
        if switch is None:
            return
        try:
            current = cluster.patch(change.key, switch.patch)
            if change.action is Action.STOP:
                return
        except ClusterError as error:
            if (found := cluster.get(change.key)) is None:
                return
            if not isinstance(error, ConflictError) or not attempts_left:
                raise
            current = found
        workload = Workload(change.key.kind, current)
        switch = workload.stopping() if change.action is Action.STOP else workload.restoring()
