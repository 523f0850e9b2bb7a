"""`quotactl set`: one organization's entry with some fields changed, checked as a run would check it."""

from collections.abc import Iterable, Mapping
from typing import Any

from kubedc_quota.errors import CannotRunError, InvalidInputError, Problem, listing
from kubedc_quota.moving.assignments import REMOVED, Assignment, assigned, has_field, parse_assignments
from kubedc_quota.moving.currencies import carried_price
from kubedc_quota.moving.edits import Edits
from kubedc_quota.moving.entries import FIELDS, as_text, read_entry, with_changes
from kubedc_quota.moving.splicing import SharedEntryError
from kubedc_quota.quota.organization import State
from kubedc_quota.quota.spelling import unknown
from kubedc_quota.run.fleet import Fleet
from kubedc_quota.sources.annotations import PROVIDERS_FIELDS, is_set_by_provider

_SCHEDULED = {"plan", "addons", "price", "overrides", "next"}
_ENDING = [state.value for state in State if state.can_end]


class EntryChange:
    def __init__(self, edits: Edits, name: str, arguments: Iterable[str]) -> None:
        """Adds the change to `edits`, or raises with every error."""
        self._edits, self._name, fleet = edits, name, edits.fleet
        if name not in fleet.roster.places:
            raise CannotRunError(unknown("organization", name, fleet.roster.places))
        self._problems: list[Problem] = []
        self.warnings: list[str] = []
        assignments, old = parse_assignments(arguments, name, self._problems), edits.entry(name)
        self._is_unstated = edits.is_annotated(name) and "subscription" not in old
        """In a file, no subscription means active. In annotations it means that there is none yet."""
        new = self._new_entry(old, assignments)
        self.changes = {field: new.get(field) for field in FIELDS if new.get(field) != old.get(field)}
        self.after = self._checked(new, assignments)

    def _new_entry(self, old: dict[str, Any], assignments: list[Assignment]) -> dict[str, Any]:
        named = {assignment.path[0] for assignment in assignments}
        # A `next` that is past would go on replacing the very fields that are set.
        base = with_changes(old, as_text(self._edits.past_next(self._name))) if named & _SCHEDULED else old
        self.warnings += [
            f"{self._name} has no {field} to remove."
            for field, path, value in assignments
            if value is REMOVED and not has_field(old, path)
        ]
        new = assigned(base, assignments, self._name, self._problems)
        if "plan" in named and self._is_unstated:
            new.setdefault("subscription", State.ACTIVE.value)
        state = new.get("subscription", State.ACTIVE)
        if state != old.get("subscription", State.ACTIVE):
            # The dates of the state that it leaves would cut the next grace period or term short.
            stale = {"suspendedAt"} if state in _ENDING else {"suspendedAt", "endsAt"}
            new = with_changes(new, dict.fromkeys(stale - named))
        return new

    def _checked(self, new: dict[str, Any], assignments: list[Assignment]) -> Fleet:
        """The fleet with the change."""
        edits, name = self._edits, self._name
        self._check_annotated()
        # An annotation that is not changed is judged below, by the rules for annotations.
        judged = new if not edits.is_annotated(name) else _only(new, ("plan", "subscription", *self.changes))
        if self._is_unstated:
            judged = {"subscription": State.NONE.value} | judged
        try:
            _, doubts = read_entry(name, judged, name, edits.fleet.source.offers, edits.fleet.settings)
            self.warnings += map(str, doubts)
        except InvalidInputError as error:
            self._problems += error.problems
        if self._problems:
            raise InvalidInputError(self._problems)
        if not self.changes:
            return edits.fleet
        try:
            edits.change(name, self.changes)
        except SharedEntryError as error:
            raise CannotRunError(f"{edits.fleet.roster.problem(name, str(error))}.") from None
        after = edits.edited_fleet(edits.fleet.now)
        if fault := self._fault_in(after, assignments):
            raise InvalidInputError([Problem(name, 0, "", fault)])
        self.warnings += [f"{name} {text}" for text in after.entitlements[name].warnings]
        self.warnings += [str(problem) for problem in after.withheld_addresses() if problem.field == name]
        return after

    def _check_annotated(self) -> None:
        edits, name = self._edits, self._name
        if "projects" in self.changes and edits.is_annotated(name):
            message = "no annotation sets a project's quota. Its admins do, in the console."
            self._problems.append(Problem(name, 0, "projects", message))
        if not (edits.is_live and is_set_by_provider(edits.fleet.annotations[name])):
            return
        if "plan" in self.changes or "plan" in (self.changes.get("next") or {}):
            self._problems.append(Problem(name, 0, "plan", "a payment provider sets it, so change it there."))
        elif theirs := self.changes.keys() & PROVIDERS_FIELDS:
            self.warnings.append(f"{name} is billed by a payment provider, which may set {listing(theirs)} again.")

    def _fault_in(self, after: Fleet, assignments: list[Assignment]) -> str:
        name, before = self._name, self._edits.fleet
        if name in after.unreadable:
            return after.unreadable[name].reason
        if name not in after.entitlements:
            return "would have no subscription, so this would do nothing. Give it a plan too, or subscription=none."
        if name not in before.entitlements:
            return ""
        restated = {".".join(assignment.path) for assignment in assignments}
        restated |= {"next.price"} if "next" in restated else set()
        old, new = before.entitlements[name].organization, after.entitlements[name].organization
        carried = carried_price(old, new, after.catalogue, restated)
        return carried and f"{carried}. Give that price in the new currency too, or remove it."


def _only(entry: Mapping[str, Any], fields: Iterable[str]) -> dict[str, Any]:
    return {field: entry[field] for field in fields if field in entry}
