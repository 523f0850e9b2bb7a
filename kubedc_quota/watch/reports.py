"""What `watch` reports about each organization, in its log, its gauges and Kubernetes Events."""

import threading
import time
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace

from kubedc_quota.cluster.client import ClusterError
from kubedc_quota.errors import CannotRunError, InvalidInputError, QuotaError, RefusedError
from kubedc_quota.reconcile.lapse import still_running
from kubedc_quota.reconcile.restrictions import Freeze
from kubedc_quota.reconcile.result import Change, Reconciliation
from kubedc_quota.reconcile.shared import SHARED
from kubedc_quota.run.change_set import ChangeSet
from kubedc_quota.run.enforcement import Look, reasons
from kubedc_quota.run.guards import describe
from kubedc_quota.run.members import reconcile_member
from kubedc_quota.run.planner import with_usage
from kubedc_quota.run.result import Part
from kubedc_quota.watch.events import Events, events_of, obstruction
from kubedc_quota.watch.telemetry import Log, Metrics

_REASONS = {InvalidInputError: "invalid", RefusedError: "refused", ClusterError: "cluster"}
_CONTESTED_ADVICE = "So this watch pauses. Let only one stack manage it, or give both stacks the same sources."


@dataclass(frozen=True, slots=True)
class LastStatus:
    """The status of one organization when `watch` last looked at it."""

    drift: int = 0
    failing: bool = False
    obstruction: str = ""
    enforced: bool = True
    freeze: Freeze | None = None
    warnings: frozenset[str] = frozenset()
    usage_warnings: frozenset[str] = frozenset()


class Reports:
    def __init__(self, log: Log, metrics: Metrics, events: Events) -> None:
        self.log, self.metrics, self._events = log, metrics, events
        self.unobserved: set[str] = set()
        """The organizations whose status may have changed since a worker last handled them."""
        self._statuses: dict[str, LastStatus] = {}
        self._awaiting_usage: dict[str, ChangeSet] = {}
        self._lock = threading.Lock()

    def __contains__(self, name: str) -> bool:
        return name in self._statuses

    def names(self) -> list[str]:
        return list(self._statuses)

    def count(self, measure: Callable[[LastStatus], int]) -> int:
        return sum(map(measure, list(self._statuses.values())))

    def failed(self, work: str, error: Exception, organization: str = "") -> None:
        reason = next((name for error_type, name in _REASONS.items() if isinstance(error, error_type)), "update")
        message = str(error) if isinstance(error, QuotaError) else repr(error)
        self.metrics.failures.labels(reason).inc()
        about = {"organization": organization} if organization else {}
        self.log("error", "pass failed", work=work, reason=reason, **about, message=message)
        if organization:
            self._update(organization, failing=True)

    def expect(self, result: Reconciliation) -> None:
        """Counts the changes as drift before they are written, so that a write that hangs shows in the gauge."""
        self._update(result.name, drift=len(result.changes))

    def tell(
        self,
        change_set: ChangeSet,
        part: Part,
        after: Reconciliation,
        failures: list[str],
        since: float,
        *,
        ending: bool,
    ) -> None:
        """Reports what a worker did for one organization. `after` is the organization as the worker left it.

        `ending` is set if its pods were only just told to end, so that it is too early to warn of those that still run.
        """
        name, before, fleet = part.name, part.planned, change_set.fleet
        if part.made:
            self._written(before, part.made, time.monotonic() - since)
        for failure in failures:
            self.failed("writing", CannotRunError(failure), name)

        why = "" if name == SHARED else obstruction(before, fleet.roster.unreadable.get(name))
        if why and why != self._statuses.get(name, LastStatus()).obstruction:
            self._events.add(name, "Warning", "HeldBack", why)
        found = [*map(str, fleet.warnings), *before.warnings, *describe(before.obstacles, meanwhile=True)]
        freeze = before.restrictions.freeze
        if freeze in (Freeze.BRAKE, Freeze.CONTESTED):
            advice = change_set.brake.advice if freeze is Freeze.BRAKE and change_set.brake else _CONTESTED_ADVICE
            found.append(f"{name or 'A shared object'} keeps what it has: {freeze}. {advice}")
        warnings = self._warn(name, [*found, *still_running(before, ending=False if ending else None)])
        self._update(name, drift=len(before.changes) - len(part.made), failing=bool(failures), warnings=warnings)
        self._update(name, obstruction=why, freeze=freeze, enforced=name == SHARED or not reasons(after))
        self.unobserved.add(name)  # HNC may have updated the status since `after` was read.
        if before.wants_footprint:
            self._awaiting_usage[name] = change_set
        elif name not in self._awaiting_usage:
            self._update(name, usage_warnings=frozenset())

    def observe_changed(self, look: Look) -> None:
        """Refreshes the statuses in `unobserved`. Only a scrape does this, so a change in usage is cheap."""
        names = set(self.unobserved)
        self.unobserved -= names
        for name, result in look([name for name in names if name != SHARED and name in self._statuses]).items():
            self._update(name, enforced=not reasons(result))

    def forget(self, name: str, change_set: ChangeSet) -> None:
        """Drops the status of an organization that the stack does not manage, or no longer manages."""
        warnings = self._warn(name, map(str, change_set.fleet.warnings))
        with self._lock:
            self._statuses.pop(name, None)
        if warnings:
            self._update(name, warnings=warnings)

    def check_usage(self) -> None:
        """Logs the warnings that depend on pods and claims. One read serves all recently handled organizations."""
        turns = {name: self._awaiting_usage.pop(name) for name in list(self._awaiting_usage)}
        if not turns:
            return
        first = next(iter(turns.values()))
        results = [turn.results[name] for name, turn in turns.items()]
        lives = with_usage(first.fleet, first.cluster, first.inventory, [(result, result.live) for result in results])
        for planned in results:
            name = planned.name
            result = reconcile_member(turns[name].fleet, name, lives[name], planned.restrictions)
            if name in self._statuses:
                warnings = self._warn(name, [*result.warnings, *still_running(result)])
                self._update(name, usage_warnings=warnings)

    def _written(self, result: Reconciliation, done: list[Change], seconds: float) -> None:
        self.metrics.write_seconds.observe(seconds)
        changes = [str(change) for change in done[:50]]
        self.log("info", "written", organization=result.name, seconds=round(seconds, 3), changes=changes)
        for reason, message in events_of(result, done):
            self._events.add(result.name, "Normal", reason, message)

    def _warn(self, name: str, warnings: Iterable[str]) -> frozenset[str]:
        """Logs the warnings that are new, and returns all of them. So a lasting warning is logged only once."""
        found = frozenset(warnings)
        last = self._statuses.get(name, LastStatus())
        for warning in sorted(found - last.warnings - last.usage_warnings):
            self.log("warning", "finding", message=warning)
        return found

    def _update(self, name: str, **fields: object) -> None:
        with self._lock:
            self._statuses[name] = replace(self._statuses.get(name, LastStatus()), **fields)  # type: ignore[arg-type]
