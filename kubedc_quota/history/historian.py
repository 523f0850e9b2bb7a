"""Adds what a writer has observed to the histories. Each change is added once, even if other writers are at work."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from datetime import datetime
from functools import partial
from typing import NamedTuple, Self, TypeVar

from kubedc_quota.cluster.access import identity
from kubedc_quota.cluster.client import Cluster, ClusterError, ConflictError, Refusal, UnreachableError, concurrently
from kubedc_quota.cluster.inventory import read_live
from kubedc_quota.errors import QuotaError, listing
from kubedc_quota.history.additions import additions, in_order
from kubedc_quota.history.authors import Authors
from kubedc_quota.history.entries import PRICE, STATE, SUBSCRIPTION, Terms
from kubedc_quota.history.observation import GONE, Observation, last_written, only_ours, terms_in_force
from kubedc_quota.history.steps import lapse_with_no_namespace
from kubedc_quota.history.store import Head, Store, Summary, in_force_digest, quota_digest, summary_of
from kubedc_quota.quota.organization import State
from kubedc_quota.quota.settings import Settings
from kubedc_quota.sources.stack import Stack

T = TypeVar("T")

ATTEMPTS = 5
REQUEST_SECONDS = 10
_PAYING = {state.value for state in State if state.paying}


class Recorded(NamedTuple):
    """The organizations whose observations were not recorded."""

    failed: Mapping[str, str]
    """The cause of each failure, by organization."""
    superseded: Sequence[str] = ()
    """The organizations that another writer recorded meanwhile, so that their observations may be out of date."""

    @property
    def warnings(self) -> list[str]:
        by_cause = defaultdict(list)
        for name, cause in self.failed.items():
            by_cause[cause].append(name)
        return [
            f"The history of {listing(organizations)} is not up to date, and a later run will complete it. {cause}"
            for cause, organizations in by_cause.items()
        ]


@dataclass
class Historian:
    """Open the historian before reading the cluster. A history that grows after that reveals another writer."""

    settings: Settings
    stack: Stack | None
    summaries: dict[str, Summary] = field(default_factory=dict)
    indexed: set[str] = field(default_factory=set)
    """The organizations that have ever had a history. If one of them has no summary, its history was deleted."""
    trouble: str = ""
    """Why the summaries could not be read. Empty if they were read."""
    _doubted: set[str] = field(default_factory=set)
    _username: str = ""

    @classmethod
    def open(cls, cluster: Cluster, settings: Settings, stack: Stack | None = None) -> Self:
        store = Store(cluster.within(REQUEST_SECONDS), settings)
        try:
            # The index is read first, because a name enters it only after its history exists.
            indexed = store.indexed()
            return cls(settings, stack, store.summaries(), indexed)
        except ClusterError as error:
            return cls(settings, stack, trouble=explained(error))

    def is_repriced(self, name: str, price: object) -> bool:
        return name in self.summaries and self.summaries[name].price != (price and str(price))

    def may_be_billed(self, name: str) -> bool:
        """Whether the history says that the organization pays, or is too damaged to say."""
        summary = self.summaries.get(name)
        if summary is None:
            return name in self.indexed
        return summary.state in _PAYING or not summary.state

    def possibly_billed(self) -> list[str]:
        return sorted(filter(self.may_be_billed, {*self.summaries, *self.indexed}))

    def doubt(self, name: str) -> None:
        """Has the next observation compared with the stored history, to which another writer may have added."""
        self._doubted.add(name)

    def has_news(self, observation: Observation) -> bool:
        """Whether the history may need an update. It makes no request, so an unchanged organization costs none."""
        if observation.will_remove_quota or observation.name in self._doubted:
            return True
        summary = self.summaries.get(observation.name)
        if observation.due is None and summary is None:
            return observation.was_written_once
        if summary is None:
            return bool(observation.made) or observation.due != GONE or observation.name in self.indexed
        if observation.due is None:
            has_lapsed = lapse_with_no_namespace(observation) not in (None, summary.state)
            return bool(observation.made) or has_lapsed or in_force_digest(observation.found) != summary.in_force
        return bool(observation.made) or observation.digest != summary.digest

    def record(self, cluster: Cluster, observations: Iterable[Observation], now: datetime) -> Recorded:
        """Takes at most one observation for each organization.

        It reports failures and never raises them, because a history must not delay or fail a quota.
        """
        cluster = cluster.within(REQUEST_SECONDS)
        authors = Authors(self.stack, partial(self._identity, cluster))
        failed: dict[str, str] = {}
        superseded: list[str] = []
        # After a failure that would hit every organization, the others do not each wait for the same failure.
        general_failure = self.trouble

        def attempt(observation: Observation) -> None:
            nonlocal general_failure
            try:
                if general_failure:
                    failed[observation.name] = general_failure
                elif not retried(partial(self._record, cluster, authors, observation, now)):
                    superseded.append(observation.name)
            except QuotaError as error:
                failed[observation.name] = explained(error)
                if isinstance(error, UnreachableError) or getattr(error, "refusal", None) is Refusal.NO_RIGHT:
                    general_failure = failed[observation.name]

        concurrently(attempt, filter(self.has_news, observations))
        unindexed = set(self.summaries) - self.indexed
        if unindexed and not general_failure:
            try:
                Store(cluster, self.settings).add_to_index(unindexed)
                self.indexed |= unindexed
            except QuotaError as error:
                failed |= dict.fromkeys(unindexed - failed.keys(), explained(error))
        return Recorded(failed, superseded)

    def disown(self, cluster: Cluster, late_writes: Mapping[str, Terms]) -> Recorded:
        """Marks subscriptions that this run may have written over newer ones, so that they are never recorded.

        The next writer would otherwise take each of them for a change that a killed run had made.
        """
        store = Store(cluster.within(REQUEST_SECONDS), self.settings)
        failed = {}

        def mark(name: str) -> None:
            head = store.head(name)
            if head.terms:
                marked = replace(head, late_write=quota_digest(late_writes[name]))
                store.append(name, marked, [], head.terms, head.basis)

        for name in late_writes:
            try:
                retried(partial(mark, name))
            except QuotaError as error:
                failed[name] = explained(error)
        return Recorded(failed)

    def _identity(self, cluster: Cluster) -> str:
        self._username = self._username or identity(cluster).username
        return self._username

    def _record(self, cluster: Cluster, authors: Authors, observation: Observation, now: datetime) -> bool:
        """Returns False if another writer has superseded the observation."""
        store = Store(cluster, self.settings)
        known = self.summaries.get(observation.name)
        head = store.head(observation.name, must_exist=known is not None or observation.name in self.indexed)
        self._doubted.discard(observation.name)
        if head.version and not (head.is_ours or observation.entitled):
            return True  # The organization has not left: a stack with another owner has taken it over.
        # An observation is fresh if no other writer has recorded since this writer read the cluster.
        is_fresh = not head.is_ours or (known is not None and known.sequence == head.sequence)
        if observation.is_late and head.last and (head.last.applied_at or head.last.at) > observation.at:
            is_fresh = False
        elif not (is_fresh or observation.due or observation.made):
            # The writer is about to overwrite what it found. If that is still in force, it is no older than the head.
            is_fresh = self._is_as_found(cluster, observation)
        if not (is_fresh or (observation.made and self._is_still_in_force(cluster, observation))):
            self.summaries[observation.name] = summary_of(head)._replace(digest="")
            return False
        if not is_fresh and _has_undone_a_newer_change(head, observation):
            marked = replace(head, late_write=quota_digest(observation.entitled or {}))
            self.summaries[observation.name] = store.append(observation.name, marked, [], head.terms, head.basis)
            return False
        ours = replace(head, terms=only_ours(head.terms, self.settings))
        entries, updated = additions(ours, _with_time_of_removal(head, observation), authors, now, is_fresh=is_fresh)
        if observation.will_remove_quota:
            updated = replace(updated, removing_since=observation.at.replace(microsecond=0))
        elif entries or observation.due:
            updated = replace(updated, removing_since=None)
        if entries or (updated.terms and (updated != head or not head.is_ours)):
            updated = replace(updated, sequence=head.sequence + 1)
            entries = in_order(entries, head.last, cluster.now())
            self.summaries[observation.name] = store.append(
                observation.name, updated, entries, updated.terms, updated.basis
            )
        elif head.is_ours:
            self.summaries[observation.name] = summary_of(head)
        return True

    def _is_as_found(self, cluster: Cluster, observation: Observation) -> bool:
        live = read_live(cluster, self.settings, observation.name)
        in_force = terms_in_force(observation.name, live, self.settings)
        return in_force_digest(in_force) == in_force_digest(observation.found)

    def _is_still_in_force(self, cluster: Cluster, observation: Observation) -> bool:
        """Whether the cluster still has what this writer wrote. If not, the later writer's record stands."""
        name, live = observation.name, read_live(cluster, self.settings, observation.name)
        written_at, _ = last_written(name, live, self.settings)
        if written_at and observation.left_at and written_at > observation.left_at:
            return False  # Equal terms prove nothing, as other writers may have changed them and changed them back.
        in_force = terms_in_force(name, live, self.settings)
        wanted: Mapping[str, str | None] = observation.due or {key: new for key, (_, new) in observation.made.items()}
        return all(in_force.get(key) == value for key, value in wanted.items() if key != PRICE)


def _with_time_of_removal(head: Head, observation: Observation) -> Observation:
    """If the HRQ is gone and a writer had set out to remove it, that writer did so, and it was no hand edit."""
    if head.removing_since is None or observation.found.get(STATE, State.NONE) != State.NONE:
        return observation
    return replace(observation, written_at=head.removing_since, edited={*observation.edited} - {*SUBSCRIPTION})


def _has_undone_a_newer_change(head: Head, observation: Observation) -> bool:
    """Whether another writer has since recorded a subscription that this writer neither found nor wrote."""
    if not (head.terms and head.last and observation.entitled):
        return False
    is_newer = (head.last.applied_at or head.last.at) >= observation.at.replace(microsecond=0)
    return is_newer and quota_digest(head.terms) not in (
        quota_digest(observation.found),
        quota_digest(observation.entitled),
    )


def retried(append: Callable[[], T]) -> T:
    """Repeats `append` after a conflict. `append` must read the head again each time."""
    for _ in range(ATTEMPTS - 1):
        try:
            return append()
        except ConflictError:
            continue
    return append()


def explained(error: QuotaError) -> str:
    if getattr(error, "refusal", None) is Refusal.NO_RIGHT:
        return "This identity has no right to the histories. Apply deploy/rbac.yaml, or set history to false."
    return str(error)
