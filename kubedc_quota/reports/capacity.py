"""`capacity`: compares what was sold with what the nodes can allocate, to tell how many more of each plan fit."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from fractions import Fraction
from typing import Any, NamedTuple

from kubedc_quota.cluster.nodes import Node
from kubedc_quota.quota.entitlement import ZERO, Entitlement, on_plan
from kubedc_quota.quota.fields import format_number
from kubedc_quota.quota.organization import Organization
from kubedc_quota.quota.quantity import Quantity
from kubedc_quota.quota.summary import sold
from kubedc_quota.reports.subjects import everyone
from kubedc_quota.run.fleet import Fleet


class Supply(NamedTuple):
    sold: Quantity
    allocatable: Quantity | None
    """None if the amount is unknown. Nodes report nothing about volumes, load balancers or addresses."""

    @property
    def overcommit(self) -> Fraction | None:
        return self.sold.value / self.allocatable.value if self.allocatable and self.allocatable.value else None


class Room(NamedTuple):
    more: int | None
    """How many more subscribers of the plan fit, or None if that is unknown."""
    limited_by: str | None


@dataclass(frozen=True)
class Capacity:
    nodes: Sequence[Node]
    supplies: Mapping[str, Supply]
    allowed_overcommit: Fraction
    room: Mapping[str, Room]
    """The room for each plan that is not disabled, assuming that only that plan is sold from now on."""
    uncounted: Sequence[str]
    """Organizations that have no quota, or an unreadable one. They use the nodes too, but are not in the totals."""

    @property
    def usable_nodes(self) -> int:
        return sum(not node.unavailable for node in self.nodes)

    def as_json(self) -> dict[str, Any]:
        return {
            "nodes": self.usable_nodes,
            "nodesLeftOut": {node.name: node.unavailable for node in self.nodes if node.unavailable},
            "resources": {
                key: {
                    "sold": str(supply.sold),
                    "allocatable": supply.allocatable and str(supply.allocatable),
                    "overcommit": None if supply.overcommit is None else round(float(supply.overcommit), 4),
                }
                for key, supply in self.supplies.items()
            },
            "allowedOvercommit": format_number(self.allowed_overcommit),
            "room": {plan: {"more": more, "limitedBy": key} for plan, (more, key) in self.room.items()},
            "uncounted": list(self.uncounted),
        }


def assess_capacity(fleet: Fleet, nodes: Sequence[Node], allowed_overcommit: Fraction = Fraction(1)) -> Capacity:
    offers = {
        plan_id: on_plan(Organization("", None), plan_id, fleet.catalogue, fleet.settings, fleet.now)
        for plan_id, plan in fleet.catalogue.plans.items()
        if not plan.disabled
    }
    totals = {key: ZERO for offer in offers.values() for key in offer.hard} | sold(fleet.entitlements.values())
    supplies = {key: Supply(total, _allocatable(nodes, key)) for key, total in totals.items()}
    room = {plan_id: _room(offer, supplies, allowed_overcommit) for plan_id, offer in offers.items()}
    uncounted = [name for name, entitlement in everyone(fleet).items() if not (entitlement and entitlement.hard)]
    return Capacity(nodes, supplies, allowed_overcommit, room, uncounted)


def _allocatable(nodes: Sequence[Node], key: str) -> Quantity | None:
    resource = key.removeprefix("requests.").removeprefix("limits.")
    if not any(resource in node.allocatable for node in nodes):
        return None
    usable = (node.allocatable.get(resource, ZERO).value for node in nodes if not node.unavailable)
    return Quantity.of(sum(usable), binary=resource == "memory")


def _room(offer: Entitlement, supplies: Mapping[str, Supply], overcommit: Fraction) -> Room:
    """Only requests reserve room on a node. Limits and pod counts are ceilings, which are meant to be oversold."""
    fitting = []
    for key, need in offer.hard.items():
        supply = supplies[key]
        if key.startswith("requests.") and need.value and supply.allocatable is not None:
            unsold = supply.allocatable.value * overcommit - supply.sold.value
            fitting.append((max(0, unsold // need.value), key))
    return Room(*min(fitting)) if fitting else Room(None, None)
