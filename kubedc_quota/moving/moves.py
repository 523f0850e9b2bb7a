"""`quotactl move` decides who moves from one plan to another, and gives the reason for each who stays."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from datetime import datetime

from kubedc_quota.cluster.client import Cluster
from kubedc_quota.cluster.footprints import read_footprints
from kubedc_quota.errors import CannotRunError, listing
from kubedc_quota.moving.currencies import carried_price
from kubedc_quota.moving.edits import Edits
from kubedc_quota.moving.splicing import SharedEntryError
from kubedc_quota.quota.entitlement import Entitlement, UnworkableError, on_plan
from kubedc_quota.quota.fields import format_start
from kubedc_quota.quota.organization import Organization
from kubedc_quota.quota.spelling import unknown
from kubedc_quota.reconcile.downgrades import judge_fit
from kubedc_quota.reconcile.in_force import state_in_force
from kubedc_quota.run import planner
from kubedc_quota.run.mode import Mode
from kubedc_quota.sources.annotations import is_set_by_provider


@dataclass(frozen=True)
class MoveRequest:
    old: str
    new: str
    at: datetime | None = None
    limit: int | None = None
    selector: Mapping[str, str] = field(default_factory=dict)


class Move:
    def __init__(self, edits: Edits, request: MoveRequest) -> None:
        """Adds the moves to `edits`. Without a cluster, usage is unknown and every organization counts as fitting."""
        self._edits = edits
        self._fleet = edits.fleet
        self.request = request
        self._check_request()
        self.staying: dict[str, str] = {}
        """The organizations that cannot move, each with the reason."""
        self.waiting: list[str] = []
        """The organizations that could move, but are beyond `--limit`."""
        targets = dict(self._targets())
        if edits.cluster and targets:
            self.staying |= self._misfits(edits.cluster, targets)
        for name in (name for name in targets if name not in self.staying):
            if request.limit is not None and len(edits.changes) >= request.limit:
                self.waiting.append(name)
            else:
                self._include(name)
        self.staying = dict(sorted(self.staying.items()))

    @property
    def arriving(self) -> dict[str, str]:
        """The organizations whose `next` will put them on the old plan, each with the date.

        The old plan cannot be deleted while there are any.
        """
        dates = {}
        for name, entitlement in self._fleet.entitlements.items():
            organization = entitlement.organization
            move = organization.next
            if move and move.plan == self.request.old and name not in self.staying and self._is_selected(organization):
                dates[name] = format_start(move.at)
        return dates

    def _is_selected(self, organization: Organization) -> bool:
        return self.request.selector.items() <= organization.labels.items()

    def _check_request(self) -> None:
        request = self.request
        plans = self._fleet.catalogue.plans
        for plan in (request.old, request.new):
            if plan not in plans:
                raise CannotRunError(unknown("plan", plan, plans))
        if request.old == request.new:
            raise CannotRunError("--from and --to are the same plan. Name another.")
        if request.at and request.at <= self._fleet.now:
            raise CannotRunError(f"--at {format_start(request.at)} has passed. Give a later date, or none to move now.")

    def _targets(self) -> Iterator[tuple[str, Entitlement]]:
        """Each organization that may move, with its entitlement on the new plan. The others go to `staying`."""
        fleet = self._fleet
        request = self.request
        for name, fault in fleet.unreadable.items():
            if fault.organization.plan == request.old:
                self.staying[name] = f"its annotations cannot be read: {fault.reason.rstrip('.')}"
        for name, current in fleet.entitlements.items():
            if current.plan_id != request.old or not self._is_selected(current.organization):
                continue
            try:
                moment = request.at or fleet.now
                target = on_plan(current.organization, request.new, fleet.catalogue, fleet.settings, moment)
                if reason := self._objection(current, target):
                    self.staying[name] = reason
                else:
                    yield name, target
            except UnworkableError as error:
                self.staying[name] = str(error).rstrip(".")

    def _objection(self, current: Entitlement, target: Entitlement) -> str:
        """Why the organization cannot move, whatever its usage is. An empty text if it can."""
        request = self.request
        fleet = self._fleet
        organization = current.organization
        if is_set_by_provider(fleet.annotations.get(organization.name, {})):
            return "a payment provider sets its plan, so move it there"
        move = organization.next
        if move and (move.plan or request.at):
            return f"it has a change scheduled for {format_start(move.at)} already"
        if carried := carried_price(organization, replace(organization, plan=request.new), fleet.catalogue):
            return carried
        if current.price and target.price is None and target.plan and target.plan.price is not None:
            return f"its add-ons are not priced in {target.plan.currency}, so its price would be unknown"
        if move:  # This raises if the scheduled change does not work on the new plan.
            on_plan(organization.as_of(move.at), request.new, fleet.catalogue, fleet.settings, move.at)
        return ""

    def _misfits(self, cluster: Cluster, targets: Mapping[str, Entitlement]) -> dict[str, str]:
        """The organizations that use more than the new plan allows, each with the reason."""
        fleet = self._fleet
        reasons = {}
        run = planner.plan(fleet, cluster, Mode.STATUS, targets.keys())
        lives = {name: run.results[name].live for name in targets if state_in_force(name, run.results[name].live)}
        namespaces = {name: live.namespaces for name, live in lives.items()}
        footprints = read_footprints(cluster, fleet.settings, namespaces, among=len(run.inventory.namespaces))
        for name, live in lives.items():
            measured = replace(live, footprint=footprints[name])
            downgrade = judge_fit(targets[name], measured, fleet.catalogue, fleet.settings, fleet.now)
            if not downgrade.fits:
                reasons[name] = f"it does not fit: {listing(map(str, downgrade.blocking), 3)}"
        return reasons

    def _include(self, name: str) -> None:
        request = self.request
        move = {"next": {"at": format_start(request.at), "plan": request.new}} if request.at else {"plan": request.new}
        try:
            self._edits.change(name, self._edits.past_next(name) | move)
        except SharedEntryError as error:
            self.staying[name] = str(error)
