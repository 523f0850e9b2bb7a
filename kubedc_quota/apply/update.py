"""Works out the smallest Pulumi run after which both the state and the cluster match a change set."""

from dataclasses import dataclass, field
from datetime import datetime
from enum import StrEnum

from kubedc_quota.apply.request import ProgramRequest
from kubedc_quota.apply.state import RecordedResource, StackState, urns_of
from kubedc_quota.errors import CannotRunError, another_cluster
from kubedc_quota.quota import kinds
from kubedc_quota.quota.kinds import Manifest, ObjectKey
from kubedc_quota.quota.settings import Settings
from kubedc_quota.reconcile.comparison import differences
from kubedc_quota.reconcile.result import Action, Change, Reconciliation
from kubedc_quota.reconcile.shared import SHARED
from kubedc_quota.run.change_set import ChangeSet
from kubedc_quota.run.enforcement import reasons, status_text
from kubedc_quota.run.guards import to_write
from kubedc_quota.run.history import departed, observed
from kubedc_quota.run.resources import is_retained, resource_inputs, resource_name, workloads_name
from kubedc_quota.run.result import Part, as_planned, outputs_of
from kubedc_quota.run.with_workloads import has_steps, noted_with_workloads
from kubedc_quota.sources.stack import Stack

MAX_TARGETS = 1200
"""Pulumi's work for each target grows with the state, so with more targets than this a full run is faster."""

# The target of a run that changes no resource. The stack or the provider cannot serve as that target, because Pulumi
# deletes the dependents of a target if the program does not register them.
_NO_RESOURCE = "no-resource-*"
_QUOTAS = (kinds.HRQ, kinds.RESOURCE_QUOTA)


class Operation(StrEnum):
    CREATE = "create"
    UPDATE = "update"
    REPAIR = "mend"
    """The state is right, and the cluster has drifted from it. `apply -o json` spells this "mend"."""
    FORGET = "forget"
    DELETE = "delete"


@dataclass
class Update:
    change_set: ChangeSet
    steps: list[tuple[Operation, Change]] = field(default_factory=list)
    """What Pulumi will do to each object. That includes an object that is right in the cluster but not in the state."""
    unchanged: list[Manifest] = field(default_factory=list)
    """The other objects, as the state has them."""
    targets: dict[str, tuple[str, ObjectKey | None]] = field(default_factory=dict)
    """For each URN to target, the resource's organization, and its key if the resource is a Kubernetes object."""
    with_workloads: set[str] = field(default_factory=set)
    """The organizations that should have a `Workloads` after the run."""
    partial: bool = False
    needs_pulumi: bool = False

    @property
    def flags(self) -> list[str]:
        return [f"--target={urn}" for urn in self.targets or [_NO_RESOURCE]] if self.partial else []

    def request(self, stack: Stack, now: datetime | None) -> ProgramRequest:
        change_set, names, resources = self.change_set, set[str](), set[str]()
        for name, key in self.targets.values():
            if result := change_set.results.get(name):
                names.add(name)
                resources.add(resource_name(key) if key else workloads_name(name))
                # A quota depends on its LimitRange, and Pulumi deletes the unregistered dependents of a target.
                resources |= {resource_name(quota) for quota in result.objects if quota.kind in _QUOTAS}
        names |= {result.name for result in change_set if _needs_reporting(change_set, result)}
        others = [result for result in change_set.organizations if self.partial and result.name not in names]
        workloads = [name for name in self.with_workloads if urns_of(stack, name, None)[1] in self.targets]
        return ProgramRequest(
            stack=stack.short_name,
            overrides=list(stack.overrides),
            now=now.isoformat() if now else None,
            organizations=sorted(names) if self.partial else None,
            resources=sorted(resources) if self.partial else None,
            workloads=sorted(workloads) if self.partial else None,
            checksum=change_set.checksum,
            status={result.name: status_text(result) for result in others},
        )


def _needs_reporting(change_set: ChangeSet, result: Reconciliation) -> bool:
    """Whether the run's result or the history may need to mention this organization, even with nothing to write."""
    if result.changes or result.blocked or result.obstacles or result.left_alone:
        return True
    if result.name == SHARED:
        return bool(departed(change_set))
    if result.entitlement and (result.entitlement.notes or result.entitlement.organization.hold):
        return True  # The organization's outputs depend on the annotations of its HRQ.
    if change_set.brake and result.name in change_set.brake.checked_organizations:
        return True
    historian = change_set.historian
    return bool(reasons(result)) or (
        historian is not None and historian.has_news(observed(change_set.fleet, Part(result)))
    )


def plan_update(change_set: ChangeSet, stack: Stack, state: StackState) -> Update:
    update, settings = Update(change_set), stack.settings
    wanted = {urn for result in change_set for urn in _compare(update, result, stack, state)}
    for urn, recorded in state.resources.items():
        if urn not in wanted:
            key = ObjectKey.of(recorded.inputs) if recorded.inputs else None
            update.targets[urn] = recorded.organization, key
            if key:
                operation = Operation.FORGET if recorded.retained else Operation.DELETE
                update.steps.append((operation, Change(Action.REMOVE, key, None)))
    for name in {name for name, _ in update.targets.values()}:
        # Also target a `Workloads` that depends on the organization's objects. Otherwise Pulumi would delete it along
        # with a target that it depends on, or would keep a target that should be deleted.
        _, urn = urns_of(stack, name, None)
        if urn in wanted and state.resources.get(urn, RecordedResource(name)).waits:
            update.targets[urn] = name, None

    provider = (settings.render_to, "", "") if settings.render_to else ("", settings.context, change_set.cluster.uid)
    same_outputs = outputs_of(change_set.fleet, as_planned(change_set)).items() <= state.outputs.items()
    has_changes = any(result.changes for result in change_set)
    update.needs_pulumi = bool(update.targets) or has_changes or not (state.provider == provider and same_outputs)
    is_current = (
        state.provider == provider and not state.foreign and (state.has_lean_lifecycle or bool(settings.render_to))
    )
    update.partial = is_current and len(update.targets) <= MAX_TARGETS
    return update


def _compare(update: Update, result: Reconciliation, stack: Stack, state: StackState) -> set[str]:
    """Adds one organization's steps and targets to `update`, and returns the URNs of all its resources."""
    settings, name, due, urns = stack.settings, result.name, to_write(result), set[str]()
    for key, manifest in result.objects.items():
        component_urn, object_urn = urns_of(stack, name, key)
        urns |= {component_urn, object_urn}
        recorded, inputs = state.resources.get(object_urn), resource_inputs(manifest, settings)
        is_right = recorded and (key in result.kept or recorded.has(inputs))
        if recorded and is_right and recorded.retained == is_retained(key, settings) and key not in due:
            update.unchanged.append(recorded.inputs or inputs)
            continue
        if component_urn not in state.resources:
            update.targets[component_urn] = name, key
        update.targets[object_urn] = name, key
        found = [difference for change in result.changes if change.key == key for difference in change.differences]
        if recorded and recorded.inputs and settings.render_to:
            found = list(differences(key.kind, inputs, recorded.inputs))
        if not is_right or any(change.key == key for change in result.changes):
            if is_right:
                operation = Operation.REPAIR
            elif recorded:
                operation = Operation.UPDATE
            else:
                operation = Operation.CREATE
            update.steps.append((operation, Change(Action.WRITE, key, None, manifest, tuple(found))))
    if name != SHARED and not settings.render_to:
        urns.update(_compare_workloads(update, result, stack, state))
    return urns


def _compare_workloads(update: Update, result: Reconciliation, stack: Stack, state: StackState) -> list[str]:
    """Like `_compare`, for the organization's component and for its `Workloads`, if it should have one."""
    name = result.name
    component, workloads = urns_of(stack, name, None)
    wanted = [component]
    if has_steps(result) or name in noted_with_workloads(update.change_set):
        wanted.append(workloads)
        update.with_workloads.add(name)
    update.targets |= {urn: (name, None) for urn in wanted if urn not in state.resources}
    if has_steps(result):
        update.targets[workloads] = name, None
    return wanted


def require_same_cluster(state: StackState, settings: Settings, reached: str) -> None:
    _, _, deployed_to = state.provider
    if deployed_to not in ("", reached) and not settings.cluster_id:
        raise CannotRunError(another_cluster(deployed_to, reached))
