"""Works out the smallest Pulumi run that brings both the state and the cluster to a change set."""

from dataclasses import dataclass, field
from datetime import datetime
from enum import StrEnum

from kubedc_quota.apply.request import ProgramRequest
from kubedc_quota.apply.state import Recorded, StackState, urns_of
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


@dataclass
class Update:
    change_set: ChangeSet
    steps: list[tuple[Operation, Change]] = field(default_factory=list)
    """What Pulumi will do to each object. That includes one whose state alone is behind."""
    unchanged: list[Manifest] = field(default_factory=list)
    """The other objects, as the state has them."""
    targets: dict[str, tuple[str, ObjectKey | None]] = field(default_factory=dict)
    """By URN, its organization, and its key if it is an object."""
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
                resources |= {resource_name(each) for each in result.objects if each.kind in _QUOTAS}
        names |= {result.name for result in change_set if _needs_a_look(change_set, result)}
        others = [result for result in change_set.organizations if self.partial and result.name not in names]
        return ProgramRequest(
            stack=stack.short_name,
            overrides=list(stack.overrides),
            now=now.isoformat() if now else None,
            organizations=sorted(names) if self.partial else None,
            resources=sorted(resources) if self.partial else None,
            checksum=change_set.checksum,
            status={result.name: status_text(result) for result in others},
        )


def _needs_a_look(change_set: ChangeSet, result: Reconciliation) -> bool:
    """Whether the run's result or a history may have something to say of it, even with nothing to write."""
    if result.changes or result.blocked or result.obstacles or result.left_alone:
        return True
    if result.name == SHARED:
        return bool(departed(change_set))
    if result.entitlement and (result.entitlement.notes or result.entitlement.organization.hold):
        return True  # Its outputs depend on what its HRQ remembers.
    if change_set.brake and result.name in change_set.brake.answers_for:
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
        # Left out, it would be deleted with a target that it depends on, or keep alive one that is to go.
        if (urn := urns_of(stack, name, None)[1]) in wanted and state.resources.get(urn, Recorded(name)).waits:
            update.targets[urn] = name, None

    provider = (settings.render_to, "", "") if settings.render_to else ("", settings.context, change_set.cluster.uid)
    same_outputs = outputs_of(change_set.fleet, as_planned(change_set)).items() <= state.outputs.items()
    has_changes = any(result.changes for result in change_set)
    update.needs_pulumi = bool(update.targets) or has_changes or not (state.provider == provider and same_outputs)
    is_current = state.provider == provider and not state.foreign and (state.has_workloads or bool(settings.render_to))
    update.partial = is_current and len(update.targets) <= MAX_TARGETS
    return update


def _compare(update: Update, result: Reconciliation, stack: Stack, state: StackState) -> set[str]:
    """Adds one organization's steps and targets, and returns all its URNs."""
    settings, name, due, urns = stack.settings, result.name, to_write(result), set[str]()
    for key, manifest in result.objects.items():
        urns |= {*(pair := urns_of(stack, name, key))}
        recorded, inputs = state.resources.get(pair[1]), resource_inputs(manifest, settings)
        is_right = recorded and (key in result.kept or recorded.has(inputs))
        if recorded and is_right and recorded.retained == is_retained(key, settings) and key not in due:
            update.unchanged.append(recorded.inputs or inputs)
            continue
        update.targets |= {urn: (name, key) for urn in pair if urn == pair[1] or urn not in state.resources}
        found = [each for change in result.changes if change.key == key for each in change.differences]
        if recorded and recorded.inputs and settings.render_to:
            found = list(differences(key.kind, inputs, recorded.inputs))
        if not is_right or any(change.key == key for change in result.changes):
            operation = Operation.REPAIR if is_right else Operation.UPDATE if recorded else Operation.CREATE
            update.steps.append((operation, Change(Action.WRITE, key, None, manifest, tuple(found))))
    if name != SHARED and not settings.render_to and state.has_workloads:
        urns |= {*(pair := urns_of(stack, name, None))}
        has_work = not all(each.action.is_the_providers for each in result.changes)
        new = (urn for urn in pair if urn not in state.resources)
        update.targets |= dict.fromkeys([*new, *(pair[1:] if has_work else ())], (name, None))
    return urns


def require_same_cluster(state: StackState, settings: Settings, reached: str) -> None:
    if (deployed_to := state.provider[2]) not in ("", reached) and not settings.cluster_id:
        raise CannotRunError(another_cluster(deployed_to, reached))
