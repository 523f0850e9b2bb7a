"""What became of a change set. Pulumi may leave a resource out or change it, and a later read may call a step off."""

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
    """One organization's part of a result. It alone says whether a change was made, for Pulumi and for `watch`."""

    planned: Reconciliation
    written: Mapping[ObjectKey, Manifest] = field(default_factory=dict)
    """Each object that was written in this run, as it came back."""
    skipped: list[SkippedStep] | None = None
    """The changes that failed or were called off. None if Pulumi did not run `Workloads`."""
    price_left_out: bool = False
    newer: str = ""
    """What changed after the plan and before the last write. `planned` then has the objects as they stood."""
    gave_way: bool = False
    """Whether the plan had changes for it, which that may have called off."""
    was_late: bool = False
    """Whether a write may have come after that change, and undone a newer one."""

    @property
    def name(self) -> str:
        return self.planned.name

    @cached_property
    def made(self) -> list[Change]:
        return [each for each in self.planned.changes if self._was_made(each)]

    @property
    def left_out(self) -> list[Change]:
        """What Pulumi was kept from, by a flag such as `--exclude` or by an error of its own."""
        return [
            each
            for each in self.planned.changes
            if (each.key not in self.written if each.action.is_the_providers else self.skipped is None)
        ]

    @property
    def overridden(self) -> list[Change]:
        """Written, but not as planned, as a transform or `ignore_changes` does."""
        return [each for each in self.planned.changes if each.key in self.written and not self._was_made(each)]

    def doing(self, *actions: Action) -> list[Change]:
        return [each for each in self.made if each.action in actions]

    def in_force(self, fleet: Fleet) -> Entitlement | None:
        """None where it is left alone."""
        result = self.planned
        if result.left_alone or result.entitlement is None:
            return None
        missed = [*result.blocked, *(each for each in result.changes if not self._was_made(each))]
        if not any(each.action in (Action.WRITE, Action.REMOVE, Action.LIFT) for each in missed):
            return result.entitlement
        gone = {each.key for each in self.doing(Action.REMOVE, Action.LIFT)}
        objects = {key: each for key, each in (result.live.objects | dict(self.written)).items() if key not in gone}
        live, organization = replace(result.live, objects=objects), result.entitlement.organization
        return entitlement_in_force(organization, live, fleet.catalogue, fleet.settings, fleet.now)

    def _was_made(self, change: Change) -> bool:
        if change.step in self._skipped_steps:
            return False
        if not change.action.is_the_providers:
            return self.skipped is not None
        if (written := self.written.get(change.key)) is None:
            return False
        planned = {each.path for each in change.differences}
        remaining = differences(change.key.kind, change.desired or {}, written)
        return not any(each.desired is not None or each.path in planned for each in remaining)

    @cached_property
    def _skipped_steps(self) -> set[str]:
        return {each["step"] for each in self.skipped or ()}


@dataclass(frozen=True)
class Result:
    parts: list[Part]
    status: dict[str, str] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
    failures: list[str] = field(default_factory=list)
    """With any of these the run is not green."""


def as_planned(change_set: ChangeSet) -> list[Part]:
    """As if every change were made."""
    return [
        Part(result, {each.key: each.desired for each in result.changes if each.desired}, []) for result in change_set
    ]


def outputs_of(fleet: Fleet, parts: Collection[Part]) -> dict[str, Any]:
    """The stack's outputs `organizations` and `summary`. An organization with no part has what it is entitled to."""
    named = {part.name for part in parts}
    in_force = [entitlement for name, entitlement in fleet.entitlements.items() if name not in named]
    in_force += [found for part in parts if (found := part.in_force(fleet))]
    in_force.sort(key=lambda entitlement: entitlement.name)
    others = {part.name: _as_it_stands(part.planned) for part in parts if part.planned.left_alone}
    organizations = dict(sorted(({each.name: describe(each) for each in in_force} | others).items()))
    return {"organizations": organizations, "summary": {**summarize(in_force), "held": len(others)}}


def _as_it_stands(result: Reconciliation) -> dict[str, Any]:
    hrq = result.live.original(hrq_key(result.name))
    labels = labels_of(hrq) if hrq else {}
    terms = {"plan": labels.get(names.PLAN_ID), "state": labels.get(names.SUBSCRIPTION)}
    return {**terms, "hard": dig(hrq, "spec", "hard") or {}, "held": str(result.left_alone)}
