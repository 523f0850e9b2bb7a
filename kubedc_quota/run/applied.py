"""What became of the plan. Pulumi may leave a resource out or change it, and a later read may call a step off."""

from collections.abc import Collection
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
from kubedc_quota.run.fleet import Fleet
from kubedc_quota.run.plan import Plan
from kubedc_quota.run.writes import Unmade


@dataclass
class Applied:
    """Of one organization. It is filled in as the engine answers, and read once the engine is done."""

    planned: Reconciliation
    written: dict[ObjectKey, Manifest] = field(default_factory=dict)
    """Each object that the provider wrote in this run, as it came back."""
    unmade: list[Unmade] | None = None
    """What `Workloads` reported. None if it did not run."""
    price_left_out: bool = False

    @cached_property
    def made(self) -> list[Change]:
        return [each for each in self.planned.changes if self._was_made(each)]

    @property
    def left_out(self) -> list[Change]:
        """What Pulumi was kept from, by a flag such as `--exclude` or by an error of its own."""
        return [
            each
            for each in self.planned.changes
            if (each.key not in self.written if each.action.is_the_providers else self.unmade is None)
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
        objects = {key: each for key, each in (result.live.objects | self.written).items() if key not in gone}
        live, organization = replace(result.live, objects=objects), result.entitlement.organization
        return entitlement_in_force(organization, live, fleet.catalogue, fleet.settings, fleet.now)

    def _was_made(self, change: Change) -> bool:
        if not change.action.is_the_providers:
            return self.unmade is not None and change.step not in self._unmade_steps
        if (written := self.written.get(change.key)) is None:
            return False
        planned = {each.path for each in change.differences}
        remaining = differences(change.key.kind, change.desired or {}, written)
        return not any(each.desired is not None or each.path in planned for each in remaining)

    @cached_property
    def _unmade_steps(self) -> set[str]:
        return {each["step"] for each in self.unmade or ()}


def as_planned(plan: Plan) -> list[Applied]:
    """As if every change were made."""
    return [
        Applied(result, {each.key: each.desired for each in result.changes if each.desired}, [])
        for result in plan.results.values()
    ]


def outputs_of(fleet: Fleet, applied: Collection[Applied]) -> dict[str, Any]:
    """The stack's outputs `organizations` and `summary`: what is in force."""
    in_force = [found for each in applied if (found := each.in_force(fleet))]
    others = {each.planned.name: _as_it_stands(each.planned) for each in applied if each.planned.left_alone}
    organizations = dict(sorted(({each.name: describe(each) for each in in_force} | others).items()))
    return {"organizations": organizations, "summary": {**summarize(in_force), "held": len(others)}}


def _as_it_stands(result: Reconciliation) -> dict[str, Any]:
    hrq = result.live.original(hrq_key(result.name))
    labels = labels_of(hrq) if hrq else {}
    terms = {"plan": labels.get(names.PLAN_ID), "state": labels.get(names.SUBSCRIPTION)}
    return {**terms, "hard": dig(hrq, "spec", "hard") or {}, "held": result.left_alone}
