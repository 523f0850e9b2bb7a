"""`quotactl set` changes some fields of one organization's entry, and checks the result as a run would."""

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

_SCHEDULED_FIELDS = {"plan", "addons", "price", "overrides", "next"}
"""`next`, and the fields that it can replace."""
_STATES_THAT_END = [state.value for state in State if state.can_end]


class EntryChange:
    def __init__(self, edits: Edits, name: str, arguments: Iterable[str]) -> None:
        """Adds the change to `edits`, or raises with every error at once."""
        self._edits = edits
        self._name = name
        fleet = edits.fleet
        if name not in fleet.roster.places:
            raise CannotRunError(unknown("organization", name, fleet.roster.places))
        self._problems: list[Problem] = []
        self.warnings: list[str] = []
        assignments = parse_assignments(arguments, name, self._problems)
        old = edits.entry(name)
        self._lacks_state = edits.is_annotated(name) and "subscription" not in old
        """An entry without `subscription` is active, but an Organization without that annotation has none yet."""
        new = self._new_entry(old, assignments)
        self.changes = {field: new.get(field) for field in FIELDS if new.get(field) != old.get(field)}
        self.after = self._checked(new, assignments)

    def _new_entry(self, old: dict[str, Any], assignments: list[Assignment]) -> dict[str, Any]:
        named = {assignment.path[0] for assignment in assignments}
        # A `next` whose time has come would override the fields that are being set, so it is applied first.
        base = with_changes(old, as_text(self._edits.past_next(self._name))) if named & _SCHEDULED_FIELDS else old
        self.warnings += [
            f"{self._name} has no {field} to remove."
            for field, path, value in assignments
            if value is REMOVED and not has_field(old, path)
        ]
        new = assigned(base, assignments, self._name, self._problems)
        if "plan" in named and self._lacks_state:
            new.setdefault("subscription", State.ACTIVE.value)
        state = new.get("subscription", State.ACTIVE)
        if state != old.get("subscription", State.ACTIVE):
            # A date that is left over from the old state would cut the next grace period or term short.
            stale = {"suspendedAt"} if state in _STATES_THAT_END else {"suspendedAt", "endsAt"}
            new = with_changes(new, dict.fromkeys(stale - named))
        return new

    def _checked(self, new: dict[str, Any], assignments: list[Assignment]) -> Fleet:
        """Validates the new entry, adds the change to the edits, and returns the fleet with the change."""
        edits = self._edits
        name = self._name
        self._check_annotated()
        # Annotations that stay as they are follow their own rules. `_fault_in` checks them on the edited fleet.
        judged = new if not edits.is_annotated(name) else _only(new, ("plan", "subscription", *self.changes))
        if self._lacks_state:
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
        """Reports the fields that annotations cannot express, and those that a payment provider sets."""
        edits = self._edits
        name = self._name
        if "projects" in self.changes and edits.is_annotated(name):
            message = "no annotation sets a project's quota. Its admins do, in the console."
            self._problems.append(Problem(name, 0, "projects", message))
        if not (edits.is_live and is_set_by_provider(edits.fleet.annotations[name])):
            return
        if "plan" in self.changes or "plan" in (self.changes.get("next") or {}):
            self._problems.append(Problem(name, 0, "plan", "a payment provider sets it, so change it there."))
        elif fields := self.changes.keys() & PROVIDERS_FIELDS:
            self.warnings.append(f"{name} is billed by a payment provider, which may set {listing(fields)} again.")

    def _fault_in(self, after: Fleet, assignments: list[Assignment]) -> str:
        """What is wrong with the organization in the edited fleet, or an empty text."""
        name = self._name
        before = self._edits.fleet
        if name in after.unreadable:
            return after.unreadable[name].reason
        if name not in after.entitlements:
            return "would have no subscription, so this would do nothing. Give it a plan too, or subscription=none."
        if name not in before.entitlements:
            return ""
        restated = {".".join(assignment.path) for assignment in assignments}
        if "next" in restated:
            restated.add("next.price")
        old, new = before.entitlements[name].organization, after.entitlements[name].organization
        carried = carried_price(old, new, after.catalogue, restated)
        return carried and f"{carried}. Give that price in the new currency too, or remove it."


def _only(entry: Mapping[str, Any], fields: Iterable[str]) -> dict[str, Any]:
    return {field: entry[field] for field in fields if field in entry}
