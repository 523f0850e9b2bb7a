"""Finds who made a change, and why: the console's user, the payment provider, the clock, or a commit's author.

The identity that runs has only carried the change out. So where nothing names an author, the entry says "not known".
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

# The fields of an organization's entry, a plan or the settings that can cause each kind of change.
# They are spelt as `commits.Fields` describes.
_STATE_FIELDS = ("subscription", "hold", "endsat", "suspendedat")
_LIMIT_FIELDS = ("overrides", "grants", "projects")
_DATE_FIELDS = {DateKind.NEXT: ("next",), DateKind.END: ("endsat",), DateKind.GRACE: _STATE_FIELDS}
_PRICE_FIELDS = ("price", "currency", "extends", "disabled")
_FIELDS_WITH_NO_LIMIT = (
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
    """Make a new instance for each batch of observations, because git's answers are cached."""

    def __init__(self, stack: Stack | None, identity: Callable[[], str]) -> None:
        self._stack = stack
        self._identity = identity

    @cached_property
    def commit(self) -> str:
        """The commit that is checked out, or "" if no input comes from a file in git."""
        stack = self._stack
        has_files = stack and not (stack.settings.live_organizations and stack.settings.live_plans)
        return checked_out(stack.root) if stack and has_files else ""

    def of_step(self, head: Head, observation: Observation, step: Step) -> Author:
        return clipped(self._find_author(head, observation, step))

    def of_labels(self, head: Head, observation: Observation) -> Author:
        """The author of a change to the labels or the billing details alone."""
        return clipped(
            self._editor(head, observation, [("labels",)]) or self._not_known("Its labels or its billing changed")
        )

    def scheduler_of(self, head: Head, observation: Observation, change: DatedChange) -> Author | None:
        """Who wrote the date of a dated change. None if that is not known."""
        if change.key in head.schedulers:
            return head.schedulers[change.key]
        note = _new_note(head, observation)
        was_scheduled_before = any(known.key == change.key for known in head.basis.dated or ())
        # Neither the console nor a payment provider writes a `next`.
        if note and not was_scheduled_before and (note.source is Source.OPERATOR or change.kind is not DateKind.NEXT):
            return clipped(note)
        since = "" if _is_unedited(head, observation) else head.commit
        author = self._committer(observation, [_DATE_FIELDS[change.kind]], since)
        return clipped(author) if author and author.who != NOT_KNOWN else None

    def _find_author(self, head: Head, observation: Observation, step: Step) -> Author:
        if step.is_repair:
            editors = listing(observation.editors)
            why = f"Undid an edit by {editors}" if editors else "Put back what was removed"
            return Author(Source.RUN, self._identity(), why)
        if step.dated:
            return _the_clock(format_time(step.dated.at), self.scheduler_of(head, observation, step.dated))
        if head.gap or (not head.terms and not observation.made and not step.found_later):
            return Author(
                Source.RUN, self._identity(), "The history resumes after a gap" if head.gap else "The history begins"
            )
        if observation.due == GONE and observation.basis is None:
            return self._editor(head, observation, [("plan",)]) or self._not_known("Its entry and its quota are gone")
        if step.found_later and quota_digest(step.terms) != quota_digest(observation.entitled or {}):
            return self._not_known("A run made this change and did not record it")
        if observation.basis is None:
            return self._not_known("Only a part of the change was made")
        return self._of_changed_inputs(head, observation, step)

    def _of_changed_inputs(self, head: Head, observation: Observation, step: Step) -> Author:
        """Looks at the organization's own entry first, then at the clock, then at the catalogue and the settings."""
        causes = list(_causes(step))
        if head.last and head.last.labels != observation.labels:
            causes.append(("labels",))
        if not _is_unedited(head, observation) and (author := self._editor(head, observation, causes)):
            return author._replace(why="; ".join([author.why, *observation.reasons]))
        # A date that changes only limits, such as the end of a grant, is not a dated change of the subscription.
        date_has_passed = bool(head.basis.due) and head.basis.due <= format_time(observation.at)
        if date_has_passed and not step.changes.keys() & set(SUBSCRIPTION):
            return _the_clock(head.basis.due, self._committer(observation, [("grants", "next")], since=""))
        return self._of_the_catalogue(head, step) or self._not_known("Its entry, the catalogue or a setting changed")

    def _not_known(self, why: str) -> Author:
        return Author(Source.RUN, NOT_KNOWN, f"{why}. Recorded by {self._identity()}")

    def _editor(self, head: Head, observation: Observation, causes: Sequence[Collection[str]]) -> Author | None:
        """Who edited the entry since the last record: the signer of a new note, or else whoever git names."""
        return _new_note(head, observation) or self._committer(observation, causes, head.commit)

    def _committer(self, observation: Observation, causes: Sequence[Collection[str]], since: str) -> Author | None:
        """For each cause, whoever last committed a change to any of its fields. None if git shows that nobody did."""
        if self._stack is None:
            return self._not_known("The program changed its terms")
        if self._organization_commits is None or not (observation.is_listed or observation.basis is None):
            return self._not_known("Its annotations changed")
        subjects = [(ORGANIZATIONS, observation.name)]
        try:
            found = [self._organization_commits.last_to_change(subjects, _one_of(fields), since) for fields in causes]
        except UncommittedError:
            return self._not_known("Its entry changed, in a file with changes that were not committed")
        except QuotaError:
            return self._not_known("Its entry changed")
        authors = list(dict.fromkeys(filter(None, found)))
        if not authors:
            return None
        people = dict.fromkeys(author.who for author in authors)
        return Author(Source.COMMIT, " and ".join(people), "; ".join(author.why for author in authors))

    def _of_the_catalogue(self, head: Head, step: Step) -> Author | None:
        """Who changed the part of the catalogue or the settings that explains this step.

        It needs the commit of the last record. Without that bound, an old edit would be blamed for what an upgrade of
        this program changed.
        """
        if self._catalogue_commits is None or not head.commit:
            return None
        is_price_change = PRICE in step.changes

        def is_wanted(subject: Subject, field: str) -> bool:
            if subject[0] in ("plans", "addons"):
                return field in _PRICE_FIELDS if is_price_change else field not in _FIELDS_WITH_NO_LIMIT
            return not is_price_change

        try:
            return self._catalogue_commits.last_to_change(
                _subjects(step.terms, self._catalogue_commits), is_wanted, head.commit
            )
        except UncommittedError:
            return self._not_known("The catalogue or a setting changed, in a file with changes that were not committed")
        except QuotaError:
            return None

    @cached_property
    def _organization_commits(self) -> Commits | None:
        stack = self._stack
        if stack is None or stack.settings.live_organizations:
            return None
        return Commits([stack.root / stack.settings.organizations])

    @cached_property
    def _catalogue_commits(self) -> Commits | None:
        stack = self._stack
        if stack is None or stack.settings.live_plans:
            return None
        paths = (stack.root / path for path in (stack.settings.plans, *stack.settings.overlays))
        return Commits([*paths, *stack.files])


def clipped(author: Author) -> Author:
    """Makes the texts storable. JSON in an annotation can spell half a surrogate pair, which UTF-8 cannot encode."""
    who, why = (text[:MAX_TEXT].encode(errors="replace").decode() for text in (author.who, author.why))
    return Author(author.source, who, why)


def _new_note(head: Head, observation: Observation) -> Author | None:
    """The `changed-by` annotation explains one change, so it counts only until the history has seen it."""
    return observation.note if observation.basis and observation.basis.note != head.basis.note else None


def _is_unedited(head: Head, observation: Observation) -> bool:
    """Whether the organization's entry is as last recorded, apart from what the clock has changed."""
    return observation.basis is not None and observation.basis.entries[0] in head.basis.entries


def _the_clock(due: str, scheduler: Author | None) -> Author:
    if scheduler is None or scheduler.who == NOT_KNOWN:
        return Author(Source.CLOCK, "the clock", f"Due at {due}. Who scheduled it is not known")
    return Author(Source.CLOCK, f"the clock, as scheduled by {scheduler.who}", f"Due at {due}. {scheduler.why}")


def _one_of(fields: Collection[str]) -> FieldFilter:
    return lambda _, field: field in fields


def _causes(step: Step) -> Iterator[Collection[str]]:
    """For each change in this step, the fields of the organization's entry that can have caused it.

    A new plan, add-on or state explains the limits that come with it.
    """
    yield from ((term,) for term in (PLAN, ADDONS, PRICE) if term in step.changes)
    if STATE in step.changes:
        yield _STATE_FIELDS
    if not step.changes.keys() & {PLAN, ADDONS, STATE} and step.changes.keys() != {PRICE}:
        yield _LIMIT_FIELDS


def _subjects(terms: Terms, catalogue: Commits) -> list[Subject]:
    """The parts of the catalogue and the settings that an organization with these terms depends on."""
    plans: list[str] = []
    plan = terms.get(PLAN)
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
