"""Works out the smallest Pulumi run that brings both the state and the cluster to a plan."""

from dataclasses import dataclass, field
from enum import StrEnum
from typing import NamedTuple

from kubedc_quota.apply.state import Recorded, StackState, urns_of
from kubedc_quota.errors import AnotherClusterError, another_cluster
from kubedc_quota.quota import kinds
from kubedc_quota.quota.kinds import Manifest, ObjectKey
from kubedc_quota.quota.settings import Settings
from kubedc_quota.reconcile.comparison import Difference, differences
from kubedc_quota.reconcile.result import Reconciliation
from kubedc_quota.run.applied import as_planned, outputs_of
from kubedc_quota.run.plan import Plan, to_write
from kubedc_quota.run.resources import is_retained, resource_inputs
from kubedc_quota.run.run import SHARED
from kubedc_quota.sources.stack import Stack

MAX_TARGETS = 1200
"""Pulumi's work for each target grows with the state, so beyond this a full run is faster."""

# Never the stack or the provider: targeting a resource lets Pulumi delete its unregistered dependents.
_NO_RESOURCE = "no-resource-*"
_QUOTAS = (kinds.HRQ, kinds.RESOURCE_QUOTA)


class Operation(StrEnum):
    CREATE = "create"
    UPDATE = "update"
    REPAIR = "mend"
    """The state is right, and the cluster has drifted from it. `apply -o json` has always spelt it so."""
    FORGET = "forget"
    DELETE = "delete"


class Step(NamedTuple):
    operation: Operation
    key: ObjectKey
    differences: tuple[Difference, ...] = ()


@dataclass
class Update:
    plan: Plan
    steps: list[Step] = field(default_factory=list)
    unchanged: list[Manifest] = field(default_factory=list)
    """The other objects, as the state has them."""
    targets: dict[str, tuple[str, ObjectKey | None]] = field(default_factory=dict)
    """By URN, its organization, and its key if it is an object."""
    spared: list[str] = field(default_factory=list)
    """URNs that Pulumi would really delete, and may not."""
    partial: bool = False
    needs_pulumi: bool = False

    @property
    def registered(self) -> dict[str, set[ObjectKey | None]] | None:
        """The targets, and the quotas, which depend on a LimitRange that may be one. None for a full run."""
        if not self.partial:
            return None
        found: dict[str, set[ObjectKey | None]] = {}
        for name, key in self.targets.values():
            if result := self.plan.results.get(name):
                found.setdefault(name, {each for each in result.objects if each.kind in _QUOTAS}).add(key)
        return found

    @property
    def flags(self) -> list[str]:
        if self.partial:
            return [f"--target={urn}" for urn in self.targets or [_NO_RESOURCE]]
        return [f"--exclude={urn}" for urn in self.spared]


def plan_update(plan: Plan, stack: Stack, state: StackState, *, deletes: bool = True) -> Update:
    update, destination = Update(plan), plan.destination
    wanted = {urn for result in plan.results.values() for urn in _compare(update, result, stack, state)}
    for urn, each in state.resources.items():
        if urn not in wanted and each.inputs and not (deletes or each.retained):
            update.spared.append(urn)
    # A component cannot go while a child of it stays.
    staying = {state.resources[urn].organization for urn in update.spared}
    for urn, each in state.resources.items():
        if urn not in wanted and each.organization not in staying:
            update.targets[urn] = each.organization, (key := ObjectKey.of(each.inputs) if each.inputs else None)
            update.steps += [Step(Operation.FORGET if each.retained else Operation.DELETE, key)] if key else []
    for name in {name for name, _ in update.targets.values()}:
        # Left out, it would be deleted with a target that it depends on, or keep alive one that is to go.
        if (urn := urns_of(stack, name, None)[1]) in wanted and state.resources.get(urn, Recorded(name)).waits:
            update.targets[urn] = name, None

    same_provider = state.provider == (destination.render_to, destination.context, destination.cluster_id)
    same_outputs = outputs_of(plan.fleet, as_planned(plan)).items() <= state.outputs.items()
    has_changes = any(result.changes for result in plan.results.values())
    update.needs_pulumi = bool(update.targets) or has_changes or not (same_provider and same_outputs)
    is_current = same_provider and not state.foreign and (state.has_workloads or not destination.on_cluster)
    update.partial = is_current and len(update.targets) <= MAX_TARGETS
    return update


def _compare(update: Update, result: Reconciliation, stack: Stack, state: StackState) -> set[str]:
    """Adds one organization's steps and targets, and returns all its URNs."""
    destination, name, due, urns = update.plan.destination, result.name, to_write(result), set[str]()
    for key, manifest in result.objects.items():
        urns |= {*(pair := urns_of(stack, name, key))}
        recorded, inputs = state.resources.get(pair[1]), resource_inputs(manifest, destination)
        is_right = recorded and (key in result.kept or recorded.has(inputs))
        if recorded and is_right and recorded.retained == is_retained(key, destination) and key not in due:
            update.unchanged.append(recorded.inputs or inputs)
            continue
        update.targets |= {urn: (name, key) for urn in pair if urn == pair[1] or urn not in state.resources}
        found = [each for change in result.changes if change.key == key for each in change.differences]
        if recorded and recorded.inputs and not destination.on_cluster:
            found = list(differences(key.kind, inputs, recorded.inputs))
        if not is_right or any(change.key == key for change in result.changes):
            operation = Operation.REPAIR if is_right else Operation.UPDATE if recorded else Operation.CREATE
            update.steps.append(Step(operation, key, tuple(found)))
    if name != SHARED and destination.on_cluster and state.has_workloads:
        urns |= {*(pair := urns_of(stack, name, None))}
        has_work = not all(each.action.is_the_providers for each in result.changes)
        new = (urn for urn in pair if urn not in state.resources)
        update.targets |= dict.fromkeys([*new, *(pair[1:] if has_work else ())], (name, None))
    return urns


def require_same_cluster(state: StackState, settings: Settings, reached: str) -> None:
    if (deployed_to := state.provider[2]) not in ("", reached) and not settings.cluster_id:
        raise AnotherClusterError(another_cluster(deployed_to, reached))
