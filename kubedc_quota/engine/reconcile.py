"""The steps that `apply`, `drift --fix` and `watch` share: guard, plan, and carry out."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING

from kubedc_quota.cluster.client import Cluster, concurrently
from kubedc_quota.engine.state import StackState
from kubedc_quota.engine.update import Update, plan_update
from kubedc_quota.errors import CannotRunError, RefusedError
from kubedc_quota.rollout.fleet import Fleet
from kubedc_quota.rollout.model import another_cluster
from kubedc_quota.rollout.planning import Survey, cluster_rollout, judge, rendered_rollout, survey_cluster, write_faults

if TYPE_CHECKING:
    from kubedc_quota.engine.runner import Runner


@dataclass(frozen=True)
class Proposal:
    update: Update
    survey: Survey | None
    """None for a stack that only renders."""


def propose(
    fleet: Fleet, cluster: Cluster | None, stack: str, state: Callable[[], StackState], *, mending: bool = False
) -> Proposal:
    """`state` is asked for last, so that it can be read meanwhile. When `mending`, nothing is lifted or deleted."""
    if cluster is None:
        return Proposal(plan_update(rendered_rollout(fleet), stack, state(), None), None)
    survey = survey_cluster(fleet, cluster, lifting=not mending)
    refusals, warnings = judge(survey, tolerant=mending)
    rollout, recorded = cluster_rollout(survey, warnings), state()
    deployed_to = recorded.provider and recorded.provider[2]
    if deployed_to and deployed_to != cluster.uid and not fleet.settings.cluster_id:
        raise CannotRunError(another_cluster(deployed_to, cluster.uid))
    update = plan_update(rollout, stack, recorded, survey.settlement.snapshot.objects, deleting=not mending)
    if not refusals and not update.is_empty:
        refusals = write_faults(survey, warnings)
    if refusals:
        raise RefusedError(refusals)
    return Proposal(update, survey)


def carry_out(proposal: Proposal, runner: "Runner", on_step: Callable[[], None] = lambda: None) -> None:
    update = proposal.update
    if survey := proposal.survey:
        concurrently(lambda patch: survey.cluster.patch(*patch), update.patches.items())
    runner.up(update, on_step)
