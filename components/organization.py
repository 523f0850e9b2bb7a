import asyncio
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from datetime import date, datetime
from functools import cached_property
from typing import cast

import pulumi

from kubedc_quota.library import ProgramError, fleet_of_one, plan_one
from kubedc_quota.quota import kinds, names
from kubedc_quota.quota.catalogue import Catalogue
from kubedc_quota.quota.kinds import Manifest, labels_of
from kubedc_quota.quota.manifests import organization_manifests
from kubedc_quota.run.fleet import Fleet
from kubedc_quota.run.model import Destination
from kubedc_quota.run.plan import Plan
from kubedc_quota.run.resources import ORGANIZATION_TYPE

from .execution import Execution
from .objects import ObjectOptions, plain_objects


@dataclass(frozen=True)
class OrganizationQuotaArgs:
    manifests: Sequence[Manifest]
    """From `organization_manifests`."""
    destination: Destination = field(default_factory=Destination)
    options: ObjectOptions | None = None
    execution: Execution | None = None
    """Given by `register`, so that the whole fleet has one plan and one verify."""


class OrganizationQuota(pulumi.ComponentResource):
    """One organization's HRQ, LimitRange, S3 user, public-IP limit and project quotas.

    Give it a `catalogue` and a `plan`, and it computes them; `name` is then the organization's namespace. The other
    keywords are those of an entry in the organizations file, and `settings` has the keys of a stack's config.
    With `enforce` it also reads the cluster: it runs the guards, repairs drift, stops and restores workloads, lifts
    the quota, and has a `status`. `now` sets its clock.
    """

    plan: str | None = None
    state: str | None = None

    def __init__(
        self,
        name: str,
        args: OrganizationQuotaArgs | None = None,
        opts: pulumi.ResourceOptions | None = None,
        *,
        catalogue: Catalogue | None = None,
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
        enforce: bool = False,
        now: datetime | str | None = None,
    ) -> None:
        if (args is None) == (catalogue is None):
            raise ProgramError(f"OrganizationQuota {name} takes a catalogue and a plan, or OrganizationQuotaArgs.")
        if enforce and args and not args.execution:
            raise ProgramError(f"OrganizationQuota {name} can enforce only what it computes. Give it a catalogue.")
        fleet = None
        if args is None:
            entry: dict[str, object] = {"plan": plan, "addons": addons, "subscription": subscription}
            entry |= {"suspendedAt": suspended_at, "projects": projects, "grants": grants, "hold": hold}
            entry |= {"price": price, "overrides": overrides, "next": next, "labels": labels}
            entry |= {"endsAt": ends_at} if ends_at else {}
            unretained = {"retain": False} if opts and opts.retain_on_delete is False else {}
            fleet = fleet_of_one(name, entry, catalogue, {**(settings or {}), **unretained}, now)
            manifests = organization_manifests(fleet.entitlements[name], fleet.settings)
            args = OrganizationQuotaArgs(manifests, Destination(retain=fleet.settings.retain))
        super().__init__(ORGANIZATION_TYPE, name, None, opts)
        self.hard: dict[str, str] = {}
        for hrq in (each for each in args.manifests if each["kind"] == kinds.HRQ.name):
            self.plan, self.state = labels_of(hrq).get(names.PLAN_ID), labels_of(hrq).get(names.SUBSCRIPTION)
            self.hard = hrq["spec"].get("hard") or {}
        outputs: dict[str, object] = {"plan": self.plan, "state": self.state, "hard": self.hard or None}

        self.resources: list[pulumi.Resource] = []
        self._organization, self._execution = name, args.execution if enforce else None
        if self._execution:
            self._execution.add(self, name, args.manifests, self.resources)
        elif enforce and fleet:
            waits = bool(opts and (opts.depends_on or opts.parent))
            self._execution = Execution(lambda: self._plan_alone(fleet, waits, now is not None), summary=False)
            self._execution.add(self, name, None, self.resources)
            outputs["status"] = self.status
        else:
            for warning in fleet.warnings if fleet else ():
                pulumi.log.warn(str(warning))
            self.resources += plain_objects(self, args.manifests, args.destination, args.options)
        self.register_outputs(outputs)

    @cached_property
    def status(self) -> pulumi.Output[str] | None:
        """Whether its limits are enforced once the run is done, and if not, why. None without `enforce`."""
        found = self._execution and self._execution.output(lambda outcome: outcome.status[self._organization])
        return cast("pulumi.Output[str] | None", found)

    async def _plan_alone(self, fleet: Fleet, waits: bool, has_own_clock: bool) -> Plan:
        """After all that it depends on, which may make its namespace. A preview makes nothing, though."""
        await self.urn.future()
        may_be_new = waits and pulumi.runtime.is_dry_run()
        return await asyncio.to_thread(plan_one, fleet, may_be_new=may_be_new, has_own_clock=has_own_clock)
