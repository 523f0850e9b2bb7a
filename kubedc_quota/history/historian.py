"""Adds what a writer has observed to the histories, once, whoever else is writing."""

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
from kubedc_quota.history.entries import PRICE, Terms
from kubedc_quota.history.observation import GONE, Observation, only_ours, terms_in_force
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
    failed: Mapping[str, str]
    """Why, by organization."""
    superseded: Sequence[str] = ()
    """Those that another writer recorded meanwhile, so that what was observed may be out of date."""

    @property
    def warnings(self) -> list[str]:
        by_cause = defaultdict(list)
        for name, cause in self.failed.items():
            by_cause[cause].append(name)
        return [
            f"The history of {listing(who)} is not up to date, and a later run will make that good. {cause}"
            for cause, who in by_cause.items()
        ]


@dataclass
class Historian:
    """Open it before the cluster is read. A history that has moved on since then shows another writer."""

    settings: Settings
    stack: Stack | None
    summaries: dict[str, Summary] = field(default_factory=dict)
    indexed: set[str] = field(default_factory=set)
    """The names that have had a history. Where there is no summary, it was deleted."""
    trouble: str = ""
    """Why the summaries could not be read."""
    _username: str = ""

    @classmethod
    def open(cls, cluster: Cluster, settings: Settings, stack: Stack | None = None) -> Self:
        store = Store(cluster.within(REQUEST_SECONDS), settings)
        try:
            indexed = store.indexed()
            return cls(settings, stack, store.summaries(), indexed)
        except ClusterError as error:
            return cls(settings, stack, trouble=explained(error))

    def is_repriced(self, name: str, price: object) -> bool:
        return name in self.summaries and self.summaries[name].price != (price and str(price))

    def may_be_billed(self, name: str) -> bool:
        """Whether its history says that it pays, or cannot say."""
        if (summary := self.summaries.get(name)) is None:
            return name in self.indexed
        return summary.state in _PAYING or not summary.state

    def possibly_billed(self) -> list[str]:
        return sorted(filter(self.may_be_billed, {*self.summaries, *self.indexed}))

    def has_news(self, seen: Observation) -> bool:
        summary = self.summaries.get(seen.name)
        if seen.due is None and summary is None:
            return seen.was_written_once
        if summary is None:
            return bool(seen.made) or seen.due != GONE or seen.name in self.indexed
        if seen.due is None:
            has_lapsed = lapse_with_no_namespace(seen) not in (None, summary.state)
            return bool(seen.made) or has_lapsed or in_force_digest(seen.found) != summary.in_force
        return bool(seen.made) or seen.digest != summary.digest

    def record(self, cluster: Cluster, observations: Iterable[Observation], now: datetime) -> Recorded:
        """At most one for each organization. It never raises, since a history may hold up no quota."""
        news, cluster = list(filter(self.has_news, observations)), cluster.within(REQUEST_SECONDS)
        authors = Authors(self.stack, partial(self._identity, cluster))
        failed, superseded, hopeless = dict[str, str](), list[str](), self.trouble

        def attempt(seen: Observation) -> None:
            nonlocal hopeless
            try:
                if hopeless:
                    failed[seen.name] = hopeless
                elif not retried(partial(self._record, cluster, authors, seen, now)):
                    superseded.append(seen.name)
            except QuotaError as error:
                failed[seen.name] = explained(error)
                if isinstance(error, UnreachableError) or getattr(error, "refusal", None) is Refusal.NO_RIGHT:
                    hopeless = failed[seen.name]

        concurrently(attempt, news)
        if not hopeless and (unindexed := set(self.summaries) - self.indexed):
            try:
                Store(cluster, self.settings).add_to_index(unindexed)
                self.indexed |= unindexed
            except QuotaError as error:
                failed |= dict.fromkeys(unindexed - failed.keys(), explained(error))
        return Recorded(failed, superseded)

    def disown(self, cluster: Cluster, late_writes: Mapping[str, Terms]) -> Recorded:
        """The next writer would take each of these for a change that a killed run had left, and record it."""
        store, failed = Store(cluster.within(REQUEST_SECONDS), self.settings), {}

        def mark(name: str) -> None:
            if (head := store.head(name)).terms:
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

    def _record(self, cluster: Cluster, authors: Authors, seen: Observation, now: datetime) -> bool:
        store, known = Store(cluster, self.settings), self.summaries.get(seen.name)
        head = store.head(seen.name, must_exist=known is not None or seen.name in self.indexed)
        if head.version and not (head.is_ours or seen.entitled):
            return True  # A stack with another owner has taken the organization over, and it has not left.
        is_fresh = not head.is_ours or (known is not None and known.sequence == head.sequence)
        if seen.is_late and head.last and (head.last.applied_at or head.last.at) > seen.at:
            is_fresh = False
        if not (is_fresh or (seen.made and self._is_still_in_force(cluster, seen))):
            self.summaries[seen.name] = summary_of(head)._replace(digest="")
            return False
        if not is_fresh and _has_undone_a_newer_change(head, seen):
            marked = replace(head, late_write=quota_digest(seen.entitled or {}))
            self.summaries[seen.name] = store.append(seen.name, marked, [], head.terms, head.basis)
            return False
        ours = replace(head, terms=only_ours(head.terms, self.settings))
        entries, updated = additions(ours, seen, authors, now, is_fresh=is_fresh)
        if entries or (updated.terms and (updated != head or not head.is_ours)):
            updated = replace(updated, sequence=head.sequence + 1)
            entries = in_order(entries, head.last, cluster.now())
            self.summaries[seen.name] = store.append(seen.name, updated, entries, updated.terms, updated.basis)
        elif head.is_ours:
            self.summaries[seen.name] = summary_of(head)
        return True

    def _is_still_in_force(self, cluster: Cluster, seen: Observation) -> bool:
        """If not, the writer that came after this one has the last word."""
        live = terms_in_force(seen.name, read_live(cluster, self.settings, seen.name), self.settings)
        wanted: Mapping[str, str | None] = seen.due or {key: new for key, (_, new) in seen.made.items()}
        return all(live.get(key) == value for key, value in wanted.items() if key != PRICE)


def _has_undone_a_newer_change(head: Head, seen: Observation) -> bool:
    """Another writer has since recorded a subscription that this one neither found nor wrote."""
    if not (head.terms and head.last and seen.entitled):
        return False
    is_newer = (head.last.applied_at or head.last.at) >= seen.at.replace(microsecond=0)
    return is_newer and quota_digest(head.terms) not in (quota_digest(seen.found), quota_digest(seen.entitled))


def retried(append: Callable[[], T]) -> T:
    """`append` reads the head again each time."""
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
