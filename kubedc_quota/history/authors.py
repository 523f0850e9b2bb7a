"""Who made a change, and why: the console's user, the payment provider, the clock, or a commit's author.

The identity that runs has only carried the change out. So where nothing names an author, the entry says so.
"""

from collections.abc import Callable, Collection, Iterator, Sequence
from functools import cached_property

from kubedc_quota.errors import QuotaError, listing
from kubedc_quota.history.commits import ORGANIZATIONS, Commits, FieldFilter, Subject, UncommittedError, checked_out
from kubedc_quota.history.dated import DatedChange, DateKind
from kubedc_quota.history.entries import ADDONS, NOT_KNOWN, PLAN, PRICE, STATE, SUBSCRIPTION, Author, Source, Terms
from kubedc_quota.history.observation import GONE, Observation
from kubedc_quota.history.steps import Step
from kubedc_quota.history.store import Head, quota_digest
from kubedc_quota.quota.fields import format_time
from kubedc_quota.sources.stack import Stack

MAX_TEXT = 300

# The fields of an entry, a plan or the settings that can cause each change, as `commits.py` spells them.
_OF_THE_STATE = ("subscription", "hold", "endsat", "suspendedat")
_OF_THE_LIMITS = ("overrides", "grants", "projects")
_OF_A_DATE = {DateKind.NEXT: ("next",), DateKind.END: ("endsat",), DateKind.GRACE: _OF_THE_STATE}
_OF_THE_PRICE = ("price", "currency", "extends", "disabled")
_OF_NO_LIMIT = (
    "price",
    "currency",
    "displayname",
    "description",
    "features",
    "recommended",
    "selfservice",
    "providers",
)
_SETTINGS = ("organizationProjectsLimit", "gpuProfiles", "objectStore", "gracePeriodDays", "plans", "overlays")


class Authors:
    """For one batch of observations, as it remembers what git has said."""

    def __init__(self, stack: Stack | None, identity: Callable[[], str]) -> None:
        self._stack, self._identity = stack, identity

    @cached_property
    def commit(self) -> str:
        stack = self._stack
        has_files = stack and not (stack.settings.live_organizations and stack.settings.live_plans)
        return checked_out(stack.root) if stack and has_files else ""

    def of(self, head: Head, seen: Observation, step: Step) -> Author:
        return clipped(self._of(head, seen, step))

    def of_labels(self, head: Head, seen: Observation) -> Author:
        """Also for a change of who bills it."""
        return clipped(self._editor(head, seen, [("labels",)]) or self._nobody("Its labels or its billing changed"))

    def scheduler_of(self, head: Head, seen: Observation, change: DatedChange) -> Author | None:
        if change.key in head.schedulers:
            return head.schedulers[change.key]
        note = _new_note(head, seen)
        was_scheduled_before = any(known.key == change.key for known in head.basis.dated or ())
        # Neither the console nor a payment provider writes a `next`.
        if note and not was_scheduled_before and (note.source is Source.OPERATOR or change.kind is not DateKind.NEXT):
            return clipped(note)
        since = "" if _is_unedited(head, seen) else head.commit
        author = self._committer(seen, [_OF_A_DATE[change.kind]], since)
        return clipped(author) if author and author.who != NOT_KNOWN else None

    def _of(self, head: Head, seen: Observation, step: Step) -> Author:
        if step.is_repair:
            why = f"Undid an edit by {listing(seen.editors)}" if seen.editors else "Put back what was removed"
            return Author(Source.RUN, self._identity(), why)
        if step.dated:
            return _the_clock(format_time(step.dated.at), self.scheduler_of(head, seen, step.dated))
        if head.gap or (not head.terms and not seen.made and not step.found_later):
            return Author(Source.RUN, self._identity(), "The history goes on" if head.gap else "The history begins")
        if seen.due == GONE and seen.basis is None:
            return self._editor(head, seen, [("plan",)]) or self._nobody("Its entry and its quota are gone")
        if step.found_later and quota_digest(step.terms) != quota_digest(seen.entitled or {}):
            return self._nobody("A run made this change and did not record it")
        if seen.basis is None:
            return self._nobody("Made in part")
        causes = [*_causes(step), *([("labels",)] if head.last and head.last.labels != seen.labels else [])]
        if not _is_unedited(head, seen) and (author := self._editor(head, seen, causes)):
            return author._replace(why="; ".join([author.why, *seen.reasons]))
        if "" < head.basis.due <= format_time(seen.at) and not step.changes.keys() & set(SUBSCRIPTION):
            return _the_clock(head.basis.due, self._committer(seen, [("grants", "next")], since=""))
        return self._of_the_catalogue(head, step) or self._nobody("Its entry, the catalogue or a setting changed")

    def _nobody(self, why: str) -> Author:
        return Author(Source.RUN, NOT_KNOWN, f"{why}. Recorded by {self._identity()}")

    def _editor(self, head: Head, seen: Observation, causes: Sequence[Collection[str]]) -> Author | None:
        """Who edited the entry since the last record: the signer of a new note, or else whoever git names."""
        return _new_note(head, seen) or self._committer(seen, causes, head.commit)

    def _committer(self, seen: Observation, causes: Sequence[Collection[str]], since: str) -> Author | None:
        """For each cause, whoever last committed a change to any of its fields. None if git shows that nobody did."""
        if self._stack is None:
            return self._nobody("The program changed its terms")
        if self._entries is None or not (seen.is_listed or seen.basis is None):
            return self._nobody("Its annotations changed")
        subjects = [(ORGANIZATIONS, seen.name)]
        try:
            found = [self._entries.last_to_change(subjects, _one_of(fields), since) for fields in causes]
        except UncommittedError:
            return self._nobody("Its entry changed, in a file with changes that were not committed")
        except QuotaError:
            return self._nobody("Its entry changed")
        if not (authors := list(dict.fromkeys(filter(None, found)))):
            return None
        people = dict.fromkeys(author.who for author in authors)
        return Author(Source.COMMIT, " and ".join(people), "; ".join(author.why for author in authors))

    def _of_the_catalogue(self, head: Head, step: Step) -> Author | None:
        """With no commit to start from, an old edit would be blamed for what an upgrade of this program changed."""
        if self._catalogue is None or not head.commit:
            return None
        is_of_price = PRICE in step.changes

        def is_wanted(subject: Subject, field: str) -> bool:
            if subject[0] in ("plans", "addons"):
                return field in _OF_THE_PRICE if is_of_price else field not in _OF_NO_LIMIT
            return not is_of_price

        try:
            return self._catalogue.last_to_change(_subjects(step.terms, self._catalogue), is_wanted, head.commit)
        except UncommittedError:
            return self._nobody("The catalogue or a setting changed, in a file with changes that were not committed")
        except QuotaError:
            return None

    @cached_property
    def _entries(self) -> Commits | None:
        if (stack := self._stack) is None or stack.settings.live_organizations:
            return None
        return Commits([stack.root / stack.settings.organizations])

    @cached_property
    def _catalogue(self) -> Commits | None:
        if (stack := self._stack) is None or stack.settings.live_plans:
            return None
        paths = (stack.root / path for path in (stack.settings.plans, *stack.settings.overlays))
        return Commits([*paths, *stack.files])


def clipped(author: Author) -> Author:
    """Makes the texts storable. JSON in an annotation can spell half a surrogate pair, which UTF-8 cannot encode."""
    who, why = (text[:MAX_TEXT].encode(errors="replace").decode() for text in (author.who, author.why))
    return Author(author.source, who, why)


def _new_note(head: Head, seen: Observation) -> Author | None:
    """The `changed-by` annotation explains one change, so it counts only until the history has seen it."""
    return seen.note if seen.basis and seen.basis.note != head.basis.note else None


def _is_unedited(head: Head, seen: Observation) -> bool:
    return seen.basis is not None and seen.basis.entries[0] in head.basis.entries


def _the_clock(due: str, scheduler: Author | None) -> Author:
    if scheduler is None or scheduler.who == NOT_KNOWN:
        return Author(Source.CLOCK, "the clock", f"Due at {due}. Who scheduled it is not known")
    return Author(Source.CLOCK, f"the clock, as scheduled by {scheduler.who}", f"Due at {due}. {scheduler.why}")


def _one_of(fields: Collection[str]) -> FieldFilter:
    return lambda _, field: field in fields


def _causes(step: Step) -> Iterator[Collection[str]]:
    """A new plan or state explains the price and the limits that come with it."""
    yield from ((term,) for term in (PLAN, ADDONS, PRICE) if term in step.changes)
    if STATE in step.changes:
        yield _OF_THE_STATE
    if not step.changes.keys() & {PLAN, ADDONS, STATE} and step.changes.keys() != {PRICE}:
        yield _OF_THE_LIMITS


def _subjects(terms: Terms, catalogue: Commits) -> list[Subject]:
    """The parts of the catalogue and the settings that an organization with these terms depends on."""
    plans, plan = list[str](), terms.get(PLAN)
    while isinstance(plan, str) and plan not in plans:
        plans.append(plan)
        plan = catalogue.current.get(("plans", plan), {}).get("extends")
    addons = [addon.partition(" x ")[2] for addon in terms.get(ADDONS, "").split(", ")]
    shared = [
        (section, name)
        for section, name in catalogue.current
        if section in ("systemOverhead", "suspendedPlan") or (section == "config" and name.endswith(_SETTINGS))
    ]
    by_plan = [(section, plan) for section in ("plans", "eipQuota") for plan in plans]
    return [*by_plan, *(("addons", addon) for addon in addons), *shared]
