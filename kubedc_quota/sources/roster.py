"""The roster says which organization is on which plan, whether that comes from files or from annotations.

The checks that both sources share are here too.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

from kubedc_quota.errors import Problem, quote
from kubedc_quota.quota.catalogue_checks import FieldProblem
from kubedc_quota.quota.organization import Next, Organization, State
from kubedc_quota.quota.settings import Settings
from kubedc_quota.quota.spelling import unknown
from kubedc_quota.sources.catalogue import Offers
from kubedc_quota.sources.notes import Note


@dataclass(frozen=True)
class Unreadable:
    """An Organization in the cluster whose annotations are invalid, or give limits that cannot work."""

    reason: str
    organization: Organization
    """The part of the subscription that can be relied on: no add-on or grant, and a plan only if it is known."""
    has_sound_plan: bool = False
    """Whether the plan and the state are valid, so that only an extra such as an add-on is at fault."""


class Disagreement(NamedTuple):
    """A warning that the Organizations' annotations contradict the files."""

    problem: Problem
    is_unlimited: bool
    """Whether the warning is about subscribers that no file lists, and that therefore have no quota."""


@dataclass
class Roster:
    organizations: dict[str, Organization] = field(default_factory=dict)
    unreadable: dict[str, Unreadable] = field(default_factory=dict)
    unannotated: set[str] = field(default_factory=set)
    """Organizations that have no subscription annotation. They get no quota, and keep any that they have."""
    places: dict[str, tuple[str, int]] = field(default_factory=dict)
    """The source and line of each organization."""
    warnings: list[Problem] = field(default_factory=list)
    disagreements: list[Disagreement] = field(default_factory=list)
    """With files: the warnings about annotations that contradict the files."""
    lent: set[str] = field(default_factory=set)
    """With files: the organizations that have a running grant from an annotation."""
    notes: dict[str, Note] = field(default_factory=dict)
    """With annotations: who made the last change, if the server or quotactl has left a note."""

    def __contains__(self, name: object) -> bool:
        """Whether the organization has a subscription, readable or not."""
        return name in self.organizations or name in self.unreadable

    def problem(self, name: str, message: str) -> Problem:
        return Problem(*self.places[name], name, message)


def reserved_name(name: str, settings: Settings) -> str | None:
    if settings.reserves(name):
        return f"{quote(name)} is reserved for the cluster or its object store. Give the organization another name."
    return None


def unknown_next(move: Next | None, offers: Offers | None) -> Iterator[FieldProblem]:
    """Reports the plan and the add-ons of a `next` that the catalogue lacks. A `next` need not name a plan."""
    if move:
        problems = unknown_offers(move.plan, move.addons or (), State.ACTIVE, offers)
        yield from (problem for problem in problems if move.plan or problem.path != ("plan",))


def unknown_offers(plan: object, addons: Iterable[str], state: object, offers: Offers | None) -> Iterator[FieldProblem]:
    """Reports a missing or unknown plan and each unknown add-on. With no subscription, neither matters."""
    if state == State.NONE:
        return
    if not plan:
        yield FieldProblem(("plan",), "is required. Name a plan, or set the subscription to none.")
    if offers is None:
        return
    if plan and isinstance(plan, str) and plan not in offers.plans:
        yield FieldProblem(("plan",), unknown("plan", plan, offers.plans))
    for addon in addons:
        if addon not in offers.addons:
            yield FieldProblem(("addons", addon), unknown("add-on", addon, offers.addons))
