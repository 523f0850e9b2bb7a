"""Adds what a writer has observed to the histories, once, whoever else is writing."""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from datetime import UTC, datetime
from pathlib import Path
from typing import NamedTuple, Self

from kubedc_quota.cluster.client import Cluster, ClusterError, ConflictError, Refusal, UnreachableError, concurrently
from kubedc_quota.cluster.inventory import read_live
from kubedc_quota.errors import QuotaError, listing
from kubedc_quota.history.authors import Authors
from kubedc_quota.history.entries import PRICE, STATE, SUBSCRIPTION, Author, Entry, Source
from kubedc_quota.history.observation import GONE, Observation, Step, steps_due, terms_in_force
from kubedc_quota.history.store import Head, Store, Summary
from kubedc_quota.quota.organization import State
from kubedc_quota.quota.settings import Settings
from kubedc_quota.sources.stack import Stack

ATTEMPTS = 5
REQUEST_SECONDS = 10
_PAYING = {state.value for state in State if state.paying}


class Recorded(NamedTuple):
    failed: Mapping[str, str]
    """Why, by organization."""
    overtaken: Sequence[str] = ()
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
    trouble: str = ""
    """Why the summaries could not be read."""
    folder: Path = field(default_factory=Path.cwd)

    @classmethod
    def open(cls, cluster: Cluster, settings: Settings, stack: Stack | None = None) -> Self:
        try:
            return cls(settings, stack, Store(cluster.within(REQUEST_SECONDS), settings).summaries())
        except ClusterError as error:
            return cls(settings, stack, trouble=explained(error))

    def is_repriced(self, name: str, price: object) -> bool:
        return name in self.summaries and self.summaries[name].price != (price and str(price))

    def is_paying(self, name: str) -> bool:
        return name in self.summaries and self.summaries[name].state in _PAYING

    def has_news(self, seen: Observation) -> bool:
        if (summary := self.summaries.get(seen.name)) is None:
            return bool(seen.due) and (bool(seen.made) or seen.due != GONE)
        return bool(seen.made) or seen.digest != summary.digest

    def record(self, cluster: Cluster, observations: Iterable[Observation]) -> Recorded:
        """At most one for each organization. It never raises, since no quota may wait for a history."""
        news, cluster = list(filter(self.has_news, observations)), cluster.within(REQUEST_SECONDS)
        authors, failed, overtaken = Authors(cluster, self.stack, self.folder), dict[str, str](), list[str]()
        hopeless = self.trouble

        def attempt(seen: Observation) -> None:
            nonlocal hopeless
            try:
                if hopeless:
                    failed[seen.name] = hopeless
                elif not self._record(cluster, authors, seen):
                    overtaken.append(seen.name)
            except QuotaError as error:
                failed[seen.name] = explained(error)
                if isinstance(error, UnreachableError) or getattr(error, "refusal", None) is Refusal.NO_RIGHT:
                    hopeless = failed[seen.name]

        concurrently(attempt, news)
        return Recorded(failed, overtaken)

    def _record(self, cluster: Cluster, authors: Authors, seen: Observation) -> bool:
        store, known = Store(cluster, self.settings), self.summaries.get(seen.name)
        for attempt in range(ATTEMPTS, 0, -1):
            head = store.head(seen.name)
            is_fresh = head.version == (known.version if known else "")
            is_fresh &= not (seen.is_late and head.entries and head.entries[-1].at > seen.at)
            if not (is_fresh or (seen.made and self._still_holds(cluster, seen))):
                self.summaries[seen.name] = Summary("", head.terms.get(STATE, ""), head.terms.get(PRICE), head.version)
                return False
            steps = list(steps_due(head.terms, seen, is_fresh=is_fresh))
            entries = _entries(head, seen, steps, authors)
            if not (entries or (head.version and seen.basis)):
                break
            try:
                terms = steps[-1].terms if steps else head.terms
                self.summaries[seen.name] = store.append(seen.name, head, entries, terms, seen.basis or head.basis)
                break
            except ConflictError:
                if attempt == 1:
                    raise
        return True

    def _still_holds(self, cluster: Cluster, seen: Observation) -> bool:
        """If not, the writer that came after this one has the last word."""
        live = terms_in_force(seen.name, read_live(cluster, self.settings, seen.name), self.settings)
        wanted: Mapping[str, str | None] = seen.due or {key: new for key, (_, new) in seen.made.items()}
        return all(live.get(key) == value for key, value in wanted.items() if key != PRICE)


def explained(error: QuotaError) -> str:
    if getattr(error, "refusal", None) is Refusal.NO_RIGHT:
        return "This identity has no right to the histories. Apply deploy/rbac.yaml, or set history to false."
    return str(error)


def _entries(head: Head, seen: Observation, steps: Sequence[Step], authors: Authors) -> list[Entry]:
    last = head.entries[-1] if head.entries else None
    labels = seen.labels if seen.labels is not None else last.labels if last else {}
    if last and not steps and labels != last.labels:
        return [
            Entry(_time_of(last, seen), Author(Source.RUN, "", "Its labels changed"), last.subscription, {}, labels)
        ]
    return [
        Entry(
            _time_of(last, seen, found_later=step.found_later),
            authors.of(head, seen, step),
            {key: step.terms[key] for key in SUBSCRIPTION if key in step.terms},
            step.changes,
            labels,
            step.is_repair,
            step.found_later or seen.is_late,
        )
        for step in steps
    ]


def _time_of(last: Entry | None, seen: Observation, *, found_later: bool = False) -> datetime:
    """Never before the last entry, unless a wrong clock put that in the future."""
    at = seen.at.replace(microsecond=0)
    now = datetime.now(UTC)
    # A month that is over never changes.
    month_began = (now if seen.is_late else at).replace(day=1, hour=0, minute=0, second=0, microsecond=0)
    if last and found_later and seen.written_at and last.at <= seen.written_at <= at:
        at = seen.written_at
    at = max(at, month_began)
    return last.at if last and at < last.at <= now else at
