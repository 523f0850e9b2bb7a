"""Changes that count from their date, however late a run comes: `next`, `endsAt`, and the end of a grace period.

A history remembers the dated changes that are still to come. So it knows a date even after the organization's entry has
been edited or removed, and a statement can tell that a change is due but not recorded.
"""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from datetime import datetime, timedelta
from enum import StrEnum
from typing import Any, Self

from kubedc_quota.history.entries import ADDONS, PLAN, PRICE, STATE, BillingDetails, Terms, is_paying, with_values
from kubedc_quota.history.terms import billing_of, subscription_terms
from kubedc_quota.quota.catalogue import Catalogue
from kubedc_quota.quota.entitlement import Entitlement, UnworkableError, entitle
from kubedc_quota.quota.fields import format_time
from kubedc_quota.quota.organization import Organization, State
from kubedc_quota.quota.settings import Policy


class DateKind(StrEnum):
    NEXT = "next"
    END = "endsAt"
    GRACE = "grace"


@dataclass(frozen=True, slots=True)
class DatedChange:
    kind: DateKind
    at: datetime
    values: Mapping[str, str | None]
    """The terms that the change sets. None removes a term."""
    billing: BillingDetails | None = None
    """Only a `next` has this field and the two that follow."""
    replaces: Mapping[str, str | None] | None = None
    """The terms that the organization would have without the change."""
    written: str = ""
    """What the operator wrote, which stays the same when the catalogue changes."""

    @property
    def key(self) -> str:
        """Identifies the same change from one run to the next."""
        return f"{self.kind} {format_time(self.at)} {self.written}".rstrip()

    def as_json(self) -> dict[str, Any]:
        return {
            "kind": self.kind,
            "at": self.at,
            "values": self.values,
            "replaces": self.replaces,
            "billing": self.billing and self.billing.as_json(),
            "written": self.written,
        }

    @classmethod
    def from_json(cls, stored: Mapping[str, Any]) -> Self:
        billing = BillingDetails.from_json(stored["billing"]) if stored["billing"] else None
        at = datetime.fromisoformat(stored["at"])
        return cls(DateKind(stored["kind"]), at, dict(stored["values"]), billing, stored["replaces"], stored["written"])

    def applied_to(self, terms: Terms) -> Terms:
        """The terms after the change. They stay the same where it does not apply, as for an end after a lapse."""
        is_due = {
            DateKind.NEXT: terms[STATE] != State.NONE,
            DateKind.END: is_paying(terms),
            DateKind.GRACE: terms[STATE] == State.SUSPENDED,
        }
        return with_values(terms, self.values) if is_due[self.kind] else terms


def dated_changes(
    entitlement: Entitlement, catalogue: Catalogue, policy: Policy, provider: str
) -> Iterator[DatedChange]:
    """The dated changes in an organization's entry, past and future. The entitlement has no spent dates."""
    organization = entitlement.organization
    if entitlement.state is State.NONE:
        return
    stated = (entitlement.stated or organization) if entitlement.scheduled else organization
    if move := stated.next:

        def terms_on_that_date(entry: Organization) -> tuple[dict[str, str | None], BillingDetails]:
            found = entitle(entry, catalogue, policy, move.at)
            terms = subscription_terms(found)
            return {key: terms.get(key) for key in (PLAN, ADDONS, PRICE)}, billing_of(found, catalogue, provider)

        with suppress(UnworkableError):
            written = repr(sorted((key, value) for key, value in move.terms().items() if key in (PLAN, ADDONS, PRICE)))
            replaces, _ = terms_on_that_date(replace(stated, next=None))
            values, billing = terms_on_that_date(stated)
            yield DatedChange(DateKind.NEXT, move.at.replace(microsecond=0), values, billing, replaces, written)
    grace_ends = entitlement.grace_ends
    if ends_at := entitlement.ends_at:
        yield DatedChange(DateKind.END, ends_at.replace(microsecond=0), {STATE: State.SUSPENDED.value})
        grace_ends = ends_at + timedelta(days=policy.grace_period_days)
    if grace_ends:
        yield DatedChange(DateKind.GRACE, grace_ends.replace(microsecond=0), {STATE: State.CANCELED.value})


def changes_on_the_way(
    before: Terms, after: Terms, remembered: Sequence[DatedChange], stated: Sequence[DatedChange], now: datetime
) -> Iterator[tuple[DatedChange, Terms]]:
    """The dated changes that lead from `before` towards `after`, each with the terms that result.

    `remembered` are the changes that the history expected, and `stated` those that the entry has now. A change that was
    called off before any run enforced it never counts. Nor does a past `next` that is still in the entry and has had
    its effect, since `before` then lacks the terms that this `next` replaces.
    """
    passed = {change.kind: change for change in stated if change.at <= now}
    found = {kind: change for kind, change in passed.items() if _starts_from(change, before)}
    still_stated = {change.key for change in passed.values()}
    for change in remembered:
        if change.at <= now and (change.key in still_stated or change.kind not in found):
            found[change.kind] = change
    for change in sorted(found.values(), key=lambda change: change.at):
        terms = change.applied_to(before)
        if terms != before and _was_carried_out(change, before, after, is_still_stated=change.key in still_stated):
            yield change, terms
            before = terms


def _distinguishing_terms(change: DatedChange, before: Mapping[str, str | None]) -> list[str]:
    """The terms that show whether a `next` took effect. The price comes last, as the catalogue can change it too."""
    return [key for key in (PLAN, ADDONS) if change.values[key] != before.get(key)] or [PRICE]


def _starts_from(change: DatedChange, before: Terms) -> bool:
    """Whether `before` has the terms that a `next` replaces. Any other kind of change can start anywhere."""
    replaces = change.replaces
    if replaces is None:
        return True
    return all(before.get(key) == replaces[key] for key in {PLAN, ADDONS, *_distinguishing_terms(change, replaces)})


def _was_carried_out(change: DatedChange, before: Terms, after: Terms, *, is_still_stated: bool) -> bool:
    """Whether `after` shows that the change happened, and was not called off."""
    if change.kind is DateKind.END:
        return not is_paying(after)
    if change.kind is DateKind.GRACE:
        # Neither state is charged, so this date needs no entry of its own when the plan changes as well.
        return after[STATE] == State.CANCELED and all(after.get(key) == before.get(key) for key in (PLAN, ADDONS))
    distinguishing = _distinguishing_terms(change, before)
    if after[STATE] == State.NONE or (is_still_stated and distinguishing == [PRICE]):
        return True
    return all(after.get(key) == change.values[key] for key in distinguishing)
