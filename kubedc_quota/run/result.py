"""Which of a change set's changes were made.

Pulumi may leave a resource out or transform it, and a newer subscription may cancel a step.
"""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

from kubedc_quota.quota import names
from kubedc_quota.quota.entitlement import Entitlement
from kubedc_quota.quota.kinds import Manifest, ObjectKey, dig, labels_of
from kubedc_quota.quota.manifests import hrq_key
from kubedc_quota.quota.summary import describe, summarize
from kubedc_quota.reconcile.comparison import differences
from kubedc_quota.reconcile.in_force import entitlement_in_force
from kubedc_quota.reconcile.result import Action, Change, Reconciliation
from kubedc_quota.run.change_set import ChangeSet
from kubedc_quota.run.fleet import Fleet
from kubedc_quota.run.writes import SkippedStep


@dataclass(frozen=True)
class Part:
    """One organization's part of a result. Both Pulumi runs and `watch` use it to decide whether a change was made."""

    planned: Reconciliation
    written: Mapping[ObjectKey, Manifest] = field(default_factory=dict)
    """Each object that was written in this run, as the write returned it."""
    skipped: list[SkippedStep] | None = None
    """The changes that failed or were canceled. None if Pulumi did not run `Workloads`."""
    price_left_out: bool = False
    """Whether Pulumi left out a change of price, which the history must then not record."""
    newer: str = ""
    """What changed in the sources between the plan and the last write. `planned` then has the objects unchanged."""
    gave_way: bool = False
    """Whether the plan had changes for this organization, which the `newer` change may have canceled."""
    was_late: bool = False
    """Whether one of this run's writes may have come after the `newer` change, and so may have undone it."""

    @property
    def name(self) -> str:
        return self.planned.name

    @cached_property
    def made(self) -> list[Change]:
        return [change for change in self.planned.changes if self._was_made(change)]

    @property
    def left_out(self) -> list[Change]:
        """The changes that Pulumi did not make, because of a flag such as `--exclude` or because of its own error."""
        return [
            change
            for change in self.planned.changes
            if (change.key not in self.written if change.action.is_the_providers else self.skipped is None)
        ]

    @property
    def overridden(self) -> list[Change]:
        """The changes whose object was written differently from the plan, as under a transform or `ignore_changes`."""
        return [change for change in self.planned.changes if change.key in self.written and not self._was_made(change)]

    def doing(self, *actions: Action) -> list[Change]:
        return [change for change in self.made if change.action in actions]

    def in_force(self, fleet: Fleet) -> Entitlement | None:
        """The entitlement that the organization has after the run. None if a guard leaves it as it is."""
        result = self.planned
        if result.left_alone or result.entitlement is None:
            return None
        missed = [*result.blocked, *(change for change in result.changes if not self._was_made(change))]
        if not any(change.action in (Action.WRITE, Action.REMOVE, Action.LIFT) for change in missed):
            return result.entitlement
        gone = {change.key for change in self.doing(Action.REMOVE, Action.LIFT)}
        objects = {key: found for key, found in (result.live.objects | dict(self.written)).items() if key not in gone}
        live = replace(result.live, objects=objects)
        return entitlement_in_force(result.entitlement.organization, live, fleet.catalogue, fleet.settings, fleet.now)

    def _was_made(self, change: Change) -> bool:
        if change.step in self._skipped_steps:
            return False
        if not change.action.is_the_providers:
            return self.skipped is not None
        if (written := self.written.get(change.key)) is None:
            return False
        planned = {difference.path for difference in change.differences}
        remaining = differences(change.key.kind, change.desired or {}, written)
        return not any(difference.desired is not None or difference.path in planned for difference in remaining)

    @cached_property
    def _skipped_steps(self) -> set[str]:
        return {skipped["step"] for skipped in self.skipped or ()}


@dataclass(frozen=True)
class Result:
    parts: list[Part]
    status: dict[str, str] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
    failures: list[str] = field(default_factory=list)
    """The run fails if there are any."""


def as_planned(change_set: ChangeSet) -> list[Part]:
    """The parts that a run would have if it made every change."""
    return [
        Part(result, {change.key: change.desired for change in result.changes if change.desired}, [])
        for result in change_set
    ]


def outputs_of(fleet: Fleet, parts: Collection[Part]) -> dict[str, Any]:
    """The stack's outputs `organizations` and `summary`. An organization with no part has what it is entitled to."""
    named = {part.name for part in parts}
    in_force = [entitlement for name, entitlement in fleet.entitlements.items() if name not in named]
    in_force += filter(None, (part.in_force(fleet) for part in parts))
    in_force.sort(key=lambda entitlement: entitlement.name)
    left_alone = {part.name: _as_it_stands(part.planned) for part in parts if part.planned.left_alone}
    described = {entitlement.name: describe(entitlement) for entitlement in in_force}
    organizations = dict(sorted((described | left_alone).items()))
    return {"organizations": organizations, "summary": {**summarize(in_force), "held": len(left_alone)}}


def _as_it_stands(result: Reconciliation) -> dict[str, Any]:
    hrq = result.live.original(hrq_key(result.name))
    labels = labels_of(hrq) if hrq else {}
    terms = {"plan": labels.get(names.PLAN_ID), "state": labels.get(names.SUBSCRIPTION)}
    return {**terms, "hard": dig(hrq, "spec", "hard") or {}, "held": str(result.left_alone)}
