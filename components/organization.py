"""The component that another Pulumi program uses to give one organization its quota."""

import asyncio
from collections.abc import Iterable, Mapping, Sequence
from datetime import date, datetime
from functools import partial
from typing import Any, cast
from weakref import WeakSet

import pulumi

from kubedc_quota.program import report
from kubedc_quota.quota import kinds, names
from kubedc_quota.quota.catalogue import Catalogue
from kubedc_quota.quota.kinds import Manifest, labels_of
from kubedc_quota.quota.manifests import organization_manifests
from kubedc_quota.reconcile.shared import SHARED
from kubedc_quota.run.change_set import ChangeSet
from kubedc_quota.run.fleet import Fleet
from kubedc_quota.run.resources import ORGANIZATION_TYPE

from .arguments import fleet_of_one, plan_one
from .execution import Execution
from .objects import plain_objects

_PROGRAMS_WITH_POLICY: WeakSet[pulumi.Resource] = WeakSet()


class OrganizationQuota(pulumi.ComponentResource):
    """One organization's HRQ, LimitRange, S3 user, public-IP limit and project quotas, as the fleet's program has them.

    `name` is the organization's namespace. The keywords from `plan` to `labels` are those of an entry in the
    organizations file, `settings` has the keys of a stack's config, and `now` sets the clock.

    The component reads the cluster. It runs the guards, repairs drift, stops and restores workloads, and lifts the
    quota. The first `OrganizationQuota` in a program also has the policy that keeps tenants from editing quotas.
    With `enforce=False` it only registers the objects.
    """

    plan: str | None
    state: str | None
    hard: dict[str, str]
    status: pulumi.Output[str] | None = None
    """Whether the limits are enforced after the run, and if not, why. None with `enforce=False`."""

    def __init__(
        self,
        name: str,
        opts: pulumi.ResourceOptions | None = None,
        *,
        catalogue: Catalogue,
        plan: str | None = None,
        addons: Mapping[str, int] | None = None,
        subscription: str = "active",
        suspended_at: datetime | str | None = None,
        ends_at: date | str | None = None,
        grants: Sequence[Mapping[str, object]] | None = None,
        hold: str = "",
        projects: Mapping[str, Mapping[str, str | int]] | None = None,
        price: float | str | None = None,
        overrides: Mapping[str, object] | None = None,
        next: Mapping[str, object] | None = None,  # noqa: A002
        labels: Mapping[str, str] | None = None,
        settings: Mapping[str, object] | None = None,
        enforce: bool = True,
        now: datetime | str | None = None,
    ) -> None:
        entry: dict[str, object] = {"plan": plan, "addons": addons, "subscription": subscription}
        entry |= {"suspendedAt": suspended_at, "projects": projects, "grants": grants, "hold": hold}
        entry |= {"price": price, "overrides": overrides, "next": next, "labels": labels}
        if ends_at:
            entry["endsAt"] = ends_at
        unretained = {"retain": False} if opts and opts.retain_on_delete is False else {}
        fleet = fleet_of_one(name, entry, catalogue, {**(settings or {}), **unretained}, now)
        manifests = organization_manifests(fleet.entitlements[name], fleet.settings)
        super().__init__(ORGANIZATION_TYPE, name, None, opts)

        outputs = quota_outputs(manifests)
        self.plan, self.state, self.hard = outputs["plan"], outputs["state"], outputs["hard"] or {}
        if enforce:
            waits = bool(opts and (opts.depends_on or opts.parent))
            protects = fleet.settings.protect_quotas.enabled and _is_the_programs_first()
            execution = Execution(self._plan(fleet, waits, now is not None, protects), partial(report, summary=False))
            if protects:
                execution.add(self, SHARED, with_workloads=False)
            # The component has a `Workloads` from the start. Pulumi does not apply `ignore_changes` to a create,
            # so a transform on the component could not otherwise keep the first work from being done.
            execution.add(self, name, with_workloads=True)
            self.status = cast("pulumi.Output[str]", execution.output(lambda result: result.status[name]))
            outputs["status"] = self.status
        else:
            for warning in fleet.warnings:
                pulumi.log.warn(str(warning))
            plain_objects(self, manifests, fleet.settings)
        self.register_outputs(outputs)

    async def _plan(self, fleet: Fleet, waits: bool, has_own_clock: bool, protects: bool) -> ChangeSet:
        """Plans after the component's dependencies, which may create its namespace. A preview creates nothing."""
        await self.urn.future()
        may_be_new = waits and pulumi.runtime.is_dry_run()
        return await asyncio.to_thread(
            plan_one, fleet, may_be_new=may_be_new, has_own_clock=has_own_clock, protects=protects
        )


def _is_the_programs_first() -> bool:
    """One protection policy serves all organizations, and two resources of the same name would collide."""
    program = pulumi.runtime.get_root_resource()
    if program is None or program in _PROGRAMS_WITH_POLICY:
        return False
    _PROGRAMS_WITH_POLICY.add(program)
    return True


def quota_outputs(manifests: Iterable[Manifest]) -> dict[str, Any]:
    for manifest in manifests:
        if manifest["kind"] == kinds.HRQ.name:
            labels, hard = labels_of(manifest), manifest["spec"].get("hard")
            return {"plan": labels.get(names.PLAN_ID), "state": labels.get(names.SUBSCRIPTION), "hard": hard or None}
    return dict.fromkeys(("plan", "state", "hard"))
