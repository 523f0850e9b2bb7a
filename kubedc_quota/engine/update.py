"""Works out the smallest Pulumi run that brings both the state and the cluster to a rollout."""

from collections.abc import Collection
from dataclasses import dataclass, field, replace
from enum import StrEnum

from kubedc_quota.engine.state import Component, Resource, StackState, child_urn, components_of, urn_of
from kubedc_quota.quota import kinds, names
from kubedc_quota.quota.kinds import Manifest, ObjectKey
from kubedc_quota.quota.objects import manager_of
from kubedc_quota.reconcile.comparison import Difference, differences
from kubedc_quota.reconcile.result import Action, Change
from kubedc_quota.rollout import resources
from kubedc_quota.rollout.model import Rollout
from kubedc_quota.rollout.run import Run
from kubedc_quota.sources.stack import Stack

MAX_TARGETS = 1200
"""Pulumi's work for each target grows with the state, so beyond this a full run is faster."""

# Never the stack or the provider: targeting a resource lets Pulumi delete its unregistered dependents.
_NO_RESOURCE = "no-resource-*"


class Operation(StrEnum):
    CREATE = "create"
    UPDATE = "update"
    REPAIR = "mend"
    """The state is right, and the cluster has drifted from it. `apply -o json` has always spelt it so."""
    FORGET = "forget"
    DELETE = "delete"


@dataclass(frozen=True)
class Step:
    operation: Operation
    key: ObjectKey
    differences: tuple[Difference, ...] = ()


@dataclass
class Update:
    rollout: Rollout
    """What the program registers."""
    result: StackState
    run: Run | None
    """None for a stack that only renders."""
    steps: list[Step] = field(default_factory=list)
    targets: list[str] = field(default_factory=list)
    """Empty for a full run."""
    needs_pulumi: bool = False


def plan_update(
    rollout: Rollout,
    stack: Stack,
    state: StackState,
    run: Run | None,
    actions: Collection[Action],
    *,
    direct_writes: bool = True,
) -> Update:
    """Unless `actions` remove things, what Pulumi would really delete is left.

    Without `direct_writes`, what only the lifecycle resource could do is left too.
    """
    wanted = StackState.after(rollout, stack)
    frozen = set(rollout.frozen)
    for urn in wanted.resources.keys() & state.resources.keys() if frozen else ():
        if urn.rpartition("::")[2] in frozen and wanted.resources[urn].inputs:
            wanted.resources[urn] = wanted.resources[urn]._replace(inputs=state.resources[urn].inputs)
    outdated = {urn: each for urn, each in wanted.resources.items() if state.resources.get(urn) != each}
    recorded = {ObjectKey.of(each.inputs): state.resources.get(urn) for urn, each in outdated.items() if each.inputs}
    update, targets = Update(rollout, wanted, run), list(outdated)
    update.steps = _steps(outdated.values(), recorded, run, actions)

    dropped = {urn: each for urn, each in state.resources.items() if urn not in wanted.resources}
    spared = Action.REMOVE not in actions and any(each.inputs and not each.retained for each in dropped.values())
    if not spared:
        targets += dropped
        update.steps += [
            Step(Operation.FORGET if each.retained else Operation.DELETE, ObjectKey.of(each.inputs))
            for each in dropped.values()
            if each.inputs
        ]

    direct = [each.name for each in run or () if not all(_is_recorded(c, recorded) for c in each.doing(*actions))]
    direct = direct if direct_writes else []
    if rollout.lifecycle is not None:
        update.rollout = replace(rollout, lifecycle={**rollout.lifecycle, "organizations": direct, "on_create": direct})
    lifecycle_due = rollout.lifecycle is not None and (bool(direct) or state.lifecycle_waits is None)
    update.needs_pulumi = bool(
        targets or lifecycle_due or state.provider != wanted.provider or state.outputs != wanted.outputs
    )
    must_be_whole = state.provider != wanted.provider or state.foreign
    if spared or not (must_be_whole or len(targets) > MAX_TARGETS):
        # While it depends on a quota, leaving it out of a run that targets that quota would delete it.
        with_lifecycle = lifecycle_due or bool(state.lifecycle_waits)
        known = wanted.resources | state.resources
        update.rollout = _narrowed(update.rollout, stack, known, set(targets), with_lifecycle)
        lifecycle = [urn_of(stack, resources.LIFECYCLE_TYPE, resources.LIFECYCLE_NAME)] if with_lifecycle else []
        update.targets = [*targets, *lifecycle] or [_NO_RESOURCE]
    return update


def _steps(
    outdated: Collection[Resource],
    recorded: dict[ObjectKey, Resource | None],
    run: Run | None,
    actions: Collection[Action],
) -> list[Step]:
    found: dict[ObjectKey, tuple[Difference, ...]] = {}
    for change in (each for result in run or () for each in result.doing(*actions) if each.desired):
        found[change.key] = found.get(change.key, ()) + change.differences
    for inputs in (each.inputs for each in outdated if each.inputs and run is None):
        if (before := recorded[key := ObjectKey.of(inputs)]) and before.inputs:
            found[key] = tuple(differences(key.kind, inputs, before.inputs))
    return [
        *(
            Step(Operation.UPDATE if before else Operation.CREATE, key, found.pop(key, ()))
            for key, before in recorded.items()
        ),
        *(Step(Operation.REPAIR, key, each) for key, each in found.items()),
    ]


def _is_recorded(change: Change, recorded: dict[ObjectKey, Resource | None]) -> bool:
    """Whether the provider makes this change as it records it. It cannot update what is gone, or see an added key."""
    if change.action is not Action.WRITE or change.key not in recorded:
        return False
    if change.existing is None:
        return recorded[change.key] is None
    additions = (each for each in change.differences if each.desired is None)
    return all(manager_of(change.existing, *each.keys) == names.FIELD_MANAGER for each in additions)


def _narrowed(
    rollout: Rollout, stack: Stack, known: dict[str, Resource], targets: set[str], with_lifecycle: bool
) -> Rollout:
    touched = {known[urn].component for urn in targets}

    def needed(component: Component, manifests: list[Manifest]) -> list[Manifest]:
        # The quotas depend on the LimitRange, and the HRQ gives the component its outputs.
        return [
            each
            for each in manifests
            if (key := ObjectKey.of(each)).kind in (kinds.HRQ, kinds.RESOURCE_QUOTA)
            or child_urn(stack, component, key) in targets
        ] or manifests

    groups = {component: each for component, each in components_of(rollout).items() if component in touched}
    types = {component.type for component in groups}
    return replace(
        rollout,
        organizations={c.name: needed(c, each) for c, each in groups.items() if c.type == resources.ORGANIZATION_TYPE},
        catalogue=rollout.catalogue if resources.CATALOGUE_TYPE in types else [],
        admission=rollout.admission if resources.ADMISSION_TYPE in types else [],
        lifecycle=rollout.lifecycle if with_lifecycle else None,
        partial=True,
    )
