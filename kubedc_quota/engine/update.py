"""Works out the smallest Pulumi run that brings both the state and the cluster to a rollout."""

from dataclasses import dataclass, field, replace
from enum import StrEnum

from kubedc_quota.cluster.snapshot import manager_of
from kubedc_quota.engine.state import Component, Resource, StackState, child_urn, components_of, urn_of
from kubedc_quota.quota import kinds, names
from kubedc_quota.quota.kinds import Manifest, ObjectKey
from kubedc_quota.rollout import resources
from kubedc_quota.rollout.comparison import Difference, differences, removal_patch
from kubedc_quota.rollout.model import Rollout

MAX_TARGETS = 1200
"""Pulumi's work for each target grows with the state, so beyond this a full run is faster."""

# Never the stack or the provider: targeting a resource lets Pulumi delete its unregistered dependents.
_NO_RESOURCE = "no-resource-*"


class Action(StrEnum):
    CREATE = "create"
    UPDATE = "update"
    MEND = "mend"
    """The state is right, and the cluster has drifted from it."""
    FORGET = "forget"
    DELETE = "delete"


@dataclass(frozen=True)
class Change:
    action: Action
    key: ObjectKey
    differences: tuple[Difference, ...] = ()


@dataclass
class Update:
    rollout: Rollout
    """What the program registers."""
    result: StackState
    changes: list[Change] = field(default_factory=list)
    patches: dict[ObjectKey, Manifest] = field(default_factory=dict)
    """Removals of added keys and items, which Pulumi cannot see."""
    targets: list[str] = field(default_factory=list)
    """Empty for a full run."""
    refresh: bool = False
    needs_pulumi: bool = False

    @property
    def is_empty(self) -> bool:
        return not (self.needs_pulumi or self.patches)


def plan_update(
    rollout: Rollout, stack: str, state: StackState, live: dict[ObjectKey, Manifest] | None, *, deleting: bool = True
) -> Update:
    """`live` is None for a stack that only renders. Without `deleting`, what Pulumi would really delete is left."""
    wanted = StackState.after(rollout, stack)
    update = Update(rollout, wanted)
    targets = [
        urn for urn, each in wanted.resources.items() if _needs_run(update, each, state.resources.get(urn), live)
    ]
    spared = False
    for urn, recorded in state.resources.items():
        if urn in wanted.resources:
            continue
        if recorded.inputs is not None:
            if not recorded.retained and not deleting:
                spared = True
                continue
            update.changes.append(
                Change(Action.FORGET if recorded.retained else Action.DELETE, ObjectKey.of(recorded.inputs))
            )
        targets.append(urn)
    if spared:
        targets = [urn for urn in targets if urn in wanted.resources]
        update.changes = [each for each in update.changes if each.action is not Action.FORGET]

    chores_due = rollout.lifecycle is not None and (bool(rollout.notices) or state.lifecycle_waits is None)
    update.needs_pulumi = bool(
        targets or chores_due or state.provider != wanted.provider or state.outputs != wanted.outputs
    )
    must_be_whole = state.provider != wanted.provider or state.foreign
    if spared or not (must_be_whole or len(targets) > MAX_TARGETS):
        # While it depends on a quota, leaving it out of a run that targets that quota would delete it.
        with_lifecycle = chores_due or bool(state.lifecycle_waits)
        update.rollout = _narrowed(rollout, stack, wanted.resources | state.resources, set(targets), with_lifecycle)
        lifecycle = [urn_of(stack, resources.LIFECYCLE_TYPE, resources.LIFECYCLE_NAME)] if with_lifecycle else []
        update.targets = [*targets, *lifecycle] or [_NO_RESOURCE]
    return update


def _needs_run(
    update: Update, wanted: Resource, recorded: Resource | None, live: dict[ObjectKey, Manifest] | None
) -> bool:
    if wanted.inputs is None:
        return recorded is None
    key, up_to_date = ObjectKey.of(wanted.inputs), recorded == wanted
    existing = (recorded and recorded.inputs) if live is None else live.get(key)
    found = tuple(differences(key.kind, wanted.inputs, existing)) if existing else ()
    if existing and live is not None:
        # An apply drops the keys that we alone set before. Any other addition has to be patched out.
        additions = [each for each in found if each.desired is None]
        if stuck := [
            each for each in additions if up_to_date or manager_of(existing, *each.keys) != names.FIELD_MANAGER
        ]:
            update.patches[key] = removal_patch(wanted.inputs, stuck)
    if up_to_date and existing and not found:
        return False
    action = Action.CREATE if recorded is None else Action.MEND if up_to_date else Action.UPDATE
    update.changes.append(Change(action, key, found))
    # Pulumi compares with its state, and updating an object that is gone fails. A refresh tells it of both.
    update.refresh |= recorded is not None and (up_to_date or not existing)
    return True


def _narrowed(
    rollout: Rollout, stack: str, known: dict[str, Resource], targets: set[str], with_lifecycle: bool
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
