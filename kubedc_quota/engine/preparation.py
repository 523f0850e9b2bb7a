"""From a fleet to an update that has passed the guards, for `apply`, `drift --fix` and `watch`."""

from collections.abc import Callable
from dataclasses import replace

from kubedc_quota.cluster.client import Cluster
from kubedc_quota.cluster.inventory import read_inventory
from kubedc_quota.engine.state import StackState
from kubedc_quota.engine.update import Update, plan_update
from kubedc_quota.errors import AnotherClusterError, RefusedError
from kubedc_quota.quota.settings import Settings
from kubedc_quota.rollout.fleet import Fleet
from kubedc_quota.rollout.guards import identity_faults, judge, missing_rights, try_writes
from kubedc_quota.rollout.model import another_cluster
from kubedc_quota.rollout.planning import cluster_rollout, rendered_rollout
from kubedc_quota.rollout.run import reconcile_fleet, reconcile_inventory
from kubedc_quota.rollout.writes import EVERYTHING, KEEPING_ADDITIONS, LIFTING_NOTHING
from kubedc_quota.sources.stack import Stack


def prepare_update(
    stack: Stack, fleet: Fleet, cluster: Cluster | None, state: Callable[[], StackState], *, fixing: bool = False
) -> Update:
    """`state` is asked for last, so that it can be read meanwhile. When `fixing`, nothing is lifted or deleted."""
    actions = LIFTING_NOTHING if fixing else EVERYTHING
    if cluster is None:
        return plan_update(rendered_rollout(fleet), stack, state(), None, actions)
    run, recorded = reconcile_fleet(fleet, cluster), state()
    require_same_cluster(recorded, fleet.settings, cluster)
    writes = any(result.doing(*actions) for result in run)
    faults = identity_faults(cluster, fleet.settings) if writes else []
    if writes and not faults:
        try_writes(run, actions)
    verdict = judge(run, tolerant=fixing)
    verdict.warnings += missing_rights(cluster, fleet.settings)
    rollout = cluster_rollout(run, verdict, actions, fleet.now)
    rollout = replace(rollout, check=rollout.check and replace(rollout.check, decides=False))
    update = plan_update(rollout, stack, recorded, run, actions)
    if update.needs_pulumi and not writes:
        faults = identity_faults(cluster, fleet.settings)
    if refusals := verdict.refusals + faults:
        raise RefusedError(refusals)
    return update


def prepare_recording(stack: Stack, fleet: Fleet, cluster: Cluster, state: StackState) -> Update:
    """For `watch`, which makes the changes itself. So the lifecycle resource gets no work, and touches no workload."""
    run = reconcile_inventory(
        fleet,
        cluster,
        read_inventory(cluster, fleet.settings, workloads=False),
        usage=not fleet.settings.live_organizations,
    )
    try_writes(run, KEEPING_ADDITIONS)
    if refusals := (verdict := judge(run)).refusals:
        raise RefusedError(refusals)
    rollout = cluster_rollout(run, verdict, EVERYTHING, fleet.now)
    rollout = replace(rollout, check=rollout.check and replace(rollout.check, seconds=0, decides=False))
    return plan_update(rollout, stack, state, run, EVERYTHING, direct_writes=False)


def require_same_cluster(state: StackState, settings: Settings, cluster: Cluster) -> None:
    deployed_to = state.provider and state.provider[2]
    if deployed_to and deployed_to != cluster.uid and not settings.cluster_id:
        raise AnotherClusterError(another_cluster(deployed_to, cluster.uid))
