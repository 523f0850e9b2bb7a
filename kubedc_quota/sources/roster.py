"""Who is on which plan, whichever source said so, and the checks that every source shares."""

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
    """A live organization whose annotations cannot be honoured."""

    reason: str
    organization: Organization
    """As much of its subscription as can be relied on: no add-on or grant, and a plan only if it is known."""
    has_sound_plan: bool = False
    """Whether only what comes on top of its plan is at fault."""


class Disagreement(NamedTuple):
    problem: Problem
    is_unlimited: bool
    """Whether it is about subscribers that no plan limits."""


@dataclass
class Roster:
    organizations: dict[str, Organization] = field(default_factory=dict)
    unreadable: dict[str, Unreadable] = field(default_factory=dict)
    unannotated: set[str] = field(default_factory=set)
    """Organization objects that carry no subscription. They get no quota, and lose none."""
    places: dict[str, tuple[str, int]] = field(default_factory=dict)
    """The source and line of each organization."""
    warnings: list[Problem] = field(default_factory=list)
    disagreements: list[Disagreement] = field(default_factory=list)
    """With files: what the Organizations' annotations say otherwise."""
    lent: set[str] = field(default_factory=set)
    """With files: those that an annotation lends something."""
    notes: dict[str, Note] = field(default_factory=dict)
    """With annotations: who made the last change, where the server has said so."""

    def __contains__(self, name: object) -> bool:
        """Whether it has a subscription, readable or not."""
        return name in self.organizations or name in self.unreadable

    def problem(self, name: str, message: str) -> Problem:
        return Problem(*self.places[name], name, message)


def reserved_name(name: str, settings: Settings) -> str | None:
    if settings.reserves(name):
        return f"{quote(name)} is reserved for the cluster or its object store. Give the organization another name."
    return None


def unknown_next(move: Next | None, offers: Offers | None) -> Iterator[FieldProblem]:
    if move:
        found = unknown_offers(move.plan, move.addons or (), State.ACTIVE, offers)
        yield from (each for each in found if move.plan or each.path != ("plan",))


def unknown_offers(plan: object, addons: Iterable[str], state: object, offers: Offers | None) -> Iterator[FieldProblem]:
    """Findings at ("plan",) or ("addons", id). With no subscription, neither matters."""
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
