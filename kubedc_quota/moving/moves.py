"""Who moves from one plan to another, who stays and why, and the edit or the patches that move them."""

from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from datetime import datetime
from pathlib import Path
from typing import Any

from kubedc_quota.cluster.client import Cluster, ClusterError, concurrently
from kubedc_quota.cluster.footprints import read_footprints
from kubedc_quota.cluster.queries import ORGANIZATIONS, unless_hidden
from kubedc_quota.cluster.subscriptions import Changes, annotate
from kubedc_quota.errors import CannotRunError, InvalidInputError, listing
from kubedc_quota.moving.editing import FileEdit, SharedEntryError
from kubedc_quota.quota import names
from kubedc_quota.quota.entitlement import Entitlement, UnworkableError, on_plan
from kubedc_quota.quota.fields import format_start
from kubedc_quota.quota.kinds import annotations_of
from kubedc_quota.quota.organization import Organization
from kubedc_quota.quota.spelling import unknown
from kubedc_quota.reconcile.downgrades import judge_fit
from kubedc_quota.reconcile.in_force import state_in_force
from kubedc_quota.run import planner
from kubedc_quota.run.fleet import Fleet
from kubedc_quota.run.mode import Mode
from kubedc_quota.sources.annotations import annotations_for, folded, read_annotations
from kubedc_quota.sources.organizations import parse_organizations
from kubedc_quota.sources.text import display_name


@dataclass(frozen=True)
class Request:
    old: str
    new: str
    at: datetime | None = None
    limit: int | None = None
    selector: Mapping[str, str] = field(default_factory=dict)


class Move:
    def __init__(self, fleet: Fleet, cluster: Cluster | None, request: Request) -> None:
        """It only reads. Without a cluster, everyone counts as fitting."""
        self._fleet, self._cluster, self.request = fleet, cluster, request
        self._require_sense()
        self.moving: dict[str, dict[str, Any]] = {}
        """The changes to each one's entry."""
        self.staying: dict[str, str] = {}
        """With the reason."""
        self.waiting: list[str] = []
        """Those that fit, but are beyond the limit."""
        self._edits: dict[str, FileEdit] = {}
        objects = (cluster and unless_hidden(lambda: list(cluster.list(ORGANIZATIONS)))) or []
        self._annotations = {
            name: annotations_of(each)
            for each in objects
            if (name := each["metadata"]["name"]) == each["metadata"]["namespace"]
        }
        targets = dict(self._targets())
        self.staying |= self._misfits(cluster, targets) if cluster and targets else {}
        for name in (each for each in targets if each not in self.staying):
            if request.limit is not None and len(self.moving) >= request.limit:
                self.waiting.append(name)
            else:
                self._include(name)
        self.staying = dict(sorted(self.staying.items()))

    def diff(self) -> Iterator[str]:
        for edit in self._edits.values():
            yield from edit.diff()
        for name, changes in self.moving.items() if self._fleet.settings.live_organizations else ():
            notes = annotations_for(changes).items()
            yield f"{name}: {', '.join(f'{key}={value}' for key, value in notes if value is not None)}"

    def carry_out(self) -> list[str]:
        """Returns what failed. Those are then no longer in `moving`."""
        for edit in self._edits.values():
            self._check(edit)
        for edit in self._edits.values():
            edit.save()
        if not (self._cluster and self._fleet.settings.live_organizations):
            return []
        failures = dict(zip(self.moving, concurrently(self._patch, self.moving), strict=True))
        self.moving = {name: changes for name, changes in self.moving.items() if not failures[name]}
        return [f"{name} was not moved: {failure}" for name, failure in failures.items() if failure]

    def _check(self, edit: FileEdit) -> None:
        """YAML has many forms. So the result is read back, and must differ in just what was meant."""
        fleet, request = self._fleet, self.request
        with suppress(InvalidInputError):
            found = parse_organizations(edit.text, fleet.source.offers, fleet.settings).organizations
            before = parse_organizations(edit.original, fleet.source.offers, fleet.settings).organizations
            moment = request.at or fleet.now
            meant = {
                name: replace(each.as_of(fleet.now), plan=request.new) if name in self.moving else each
                for name, each in before.items()
            }
            if meant == {name: each.as_of(moment) if name in self.moving else each for name, each in found.items()}:
                return
        raise CannotRunError(
            f"{display_name(edit.path)} cannot be edited safely, so nothing was changed. Edit it by hand."
        )

    def _require_sense(self) -> None:
        request, plans = self.request, self._fleet.catalogue.plans
        for plan in (each for each in (request.old, request.new) if each not in plans):
            raise CannotRunError(unknown("plan", plan, plans))
        if request.old == request.new:
            raise CannotRunError("--from and --to are the same plan. Name another.")
        if request.at and request.at <= self._fleet.now:
            raise CannotRunError(f"--at {format_start(request.at)} has passed. Give a later date, or none to move now.")

    def _targets(self) -> Iterator[tuple[str, Entitlement]]:
        fleet, request = self._fleet, self.request
        for name, fault in fleet.unreadable.items():
            if fault.organization.plan == request.old:
                self.staying[name] = f"its annotations cannot be read: {fault.reason.rstrip('.')}"
        for name, each in fleet.entitlements.items():
            if each.plan_id != request.old or not request.selector.items() <= each.organization.labels.items():
                continue
            try:
                if reason := self._objection(each.organization):
                    self.staying[name] = reason
                else:
                    yield (
                        name,
                        on_plan(
                            each.organization, request.new, fleet.catalogue, fleet.settings, request.at or fleet.now
                        ),
                    )
            except UnworkableError as error:
                self.staying[name] = str(error).rstrip(".")

    def _objection(self, organization: Organization) -> str:
        request, plans = self.request, self._fleet.catalogue.plans
        if any(map(self._annotations.get(organization.name, {}).get, names.PROVIDER_IDS)):
            return "a payment provider sets its plan, so move it there"
        if (move := organization.next) and (move.plan or request.at):
            return f"it has a change scheduled for {format_start(move.at)} already"
        if organization.price is not None and plans[request.old].currency != plans[request.new].currency:
            return "its agreed price would pass into another currency"
        return ""

    def _misfits(self, cluster: Cluster, targets: Mapping[str, Entitlement]) -> dict[str, str]:
        fleet, found = self._fleet, {}
        run = planner.plan(fleet, cluster, Mode.STATUS, targets.keys())
        lives = {name: run.results[name].live for name in targets if state_in_force(name, run.results[name].live)}
        namespaces = {name: live.namespaces for name, live in lives.items()}
        footprints = read_footprints(cluster, fleet.settings, namespaces, among=len(run.inventory.namespaces))
        for name, live in lives.items():
            measured = replace(live, footprint=footprints[name])
            downgrade = judge_fit(targets[name], measured, fleet.catalogue, fleet.settings, fleet.now)
            if not downgrade.fits:
                found[name] = f"it does not fit: {listing(map(str, downgrade.blocking), 3)}"
        return found

    def _include(self, name: str) -> None:
        fleet, request = self._fleet, self.request
        changes = folded(passed) if (passed := fleet.entitlements[name].scheduled) else {}
        changes |= (
            {"next": {"at": format_start(request.at), "plan": request.new}} if request.at else {"plan": request.new}
        )
        try:
            if not fleet.settings.live_organizations:
                if (source := fleet.roster.places[name][0]) not in self._edits:
                    self._edits[source] = FileEdit(Path(source))
                self._edits[source].change(name, changes)
            self.moving[name] = changes
        except SharedEntryError as error:
            self.staying[name] = str(error)

    def _patch(self, name: str) -> str:
        def terms(annotations: Mapping[str, str]) -> object:
            return read_annotations(name, annotations, None), list(map(annotations.get, names.PROVIDER_IDS))

        def decide(current: Mapping[str, str]) -> Changes:
            if terms(current) != terms(self._annotations.get(name, {})):
                raise ClusterError("its subscription has changed meanwhile. Run this again.")
            return annotations_for(self.moving[name])

        try:
            return "" if self._cluster and annotate(self._cluster, name, decide) else "its Organization is gone."
        except ClusterError as error:
            return str(error)
