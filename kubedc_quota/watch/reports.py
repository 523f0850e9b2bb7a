"""What `watch` says of each organization: in its log, its gauges and Kubernetes Events."""

import threading
import time
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace

import orjson

from kubedc_quota.cluster.client import Cluster, ClusterError
from kubedc_quota.cluster.footprints import read_footprints
from kubedc_quota.errors import CannotRunError, InvalidInputError, QuotaError, RefusedError, StackLockedError
from kubedc_quota.quota.summary import describe
from kubedc_quota.reconcile.lapse import still_running
from kubedc_quota.reconcile.result import Change, Reconciliation
from kubedc_quota.run.enforcement import reasons
from kubedc_quota.run.guards import describe as describe_obstacles
from kubedc_quota.run.run import SHARED, Run, changes_s3_limit, reconcile_one
from kubedc_quota.watch.events import Events, events_of, obstruction
from kubedc_quota.watch.telemetry import Log, Metrics

_REASONS = {InvalidInputError: "invalid", RefusedError: "refused", StackLockedError: "locked", ClusterError: "cluster"}


@dataclass(frozen=True, slots=True)
class Standing:
    """One organization, as it was last seen."""

    drift: int = 0
    failing: bool = False
    obstruction: str = ""
    enforced: bool = True
    recorded: int = 0
    """A hash of what Pulumi's state should hold of it."""
    warnings: frozenset[str] = frozenset()
    usage_warnings: frozenset[str] = frozenset()


class Reports:
    def __init__(self, log: Log, metrics: Metrics, events: Events) -> None:
        self.log, self.metrics, self._events = log, metrics, events
        self.on_news: Callable[[], None] = lambda: None
        """Hears when there may be something new for Pulumi to record."""
        self.unobserved: set[str] = set()
        """Those whose status may have changed since their last turn."""
        self._standings: dict[str, Standing] = {}
        self._awaiting_usage: dict[str, Run] = {}
        self._lock = threading.Lock()

    def __contains__(self, name: str) -> bool:
        return name in self._standings

    def names(self) -> list[str]:
        return list(self._standings)

    def count(self, measure: Callable[[Standing], int]) -> int:
        return sum(map(measure, list(self._standings.values())))

    def failed(self, work: str, error: Exception, organization: str = "") -> None:
        reason = next((name for sort, name in _REASONS.items() if isinstance(error, sort)), "update")
        message = str(error) if isinstance(error, QuotaError) else repr(error)
        self.metrics.failures.labels(reason).inc()
        about = {"organization": organization} if organization else {}
        self.log("error", "pass failed", work=work, reason=reason, **about, message=message)
        if organization:
            self._update(organization, failing=True)

    def expect(self, result: Reconciliation) -> None:
        """Before its changes are written, which may hang."""
        self._update(result.name, drift=len(result.changes))

    def tell(self, run: Run, left: Reconciliation, failures: list[str], since: float, *, ending: bool) -> None:
        """`run` holds the organization as it was before its turn, and `left` as it is after.

        While its pods are `ending`, it is too early to say which have not.
        """
        name = left.name
        before, standing = run.results[name], self._standings.get(name, Standing())
        undone = {(each.action, each.key) for each in (*left.changes, *left.blocked)}
        if done := [each for each in before.changes if (each.action, each.key) not in undone]:
            self._written(before, done, time.monotonic() - since)
        for failure in failures:
            self.failed("writing", CannotRunError(failure), name)

        why = "" if name == SHARED else obstruction(before, run.fleet.roster.unreadable.get(name))
        if why and why != standing.obstruction:
            self._events.add(name, "Warning", "HeldBack", why)
        outputs = before.entitlement and describe(before.entitlement)
        recorded = hash(orjson.dumps([list(before.objects.values()), before.left_alone, outputs]))
        found = [*map(str, run.fleet.warnings), *before.warnings, *describe_obstacles(before.obstacles, meanwhile=True)]
        warnings = self._warn(name, [*found, *still_running(before, ending=False if ending else None)])
        self._update(name, drift=len(left.changes), failing=bool(failures), obstruction=why, recorded=recorded)
        self._update(name, warnings=warnings, enforced=name == SHARED or not reasons(left))
        self.unobserved.add(name)  # HNC may have been quicker than this.
        if recorded != standing.recorded:
            self.on_news()
        if before.wants_footprint:
            self._awaiting_usage[name] = run
        elif name not in self._awaiting_usage:
            self._update(name, usage_warnings=frozenset())

    def observe_changed(self, look: Callable[[str], Iterable[Reconciliation]]) -> None:
        """A status is worked out only when it is asked for, so that a change in usage costs next to nothing."""
        for name in list(self.unobserved):
            self.unobserved.discard(name)
            for result in look(name) if name != SHARED and name in self._standings else ():
                self._update(name, enforced=not reasons(result))

    def forget(self, name: str, run: Run) -> None:
        """For a name that the stack does not answer for, or no longer does."""
        warnings = self._warn(name, map(str, run.fleet.warnings))
        with self._lock:
            standing = self._standings.pop(name, None)
        if warnings:
            self._update(name, warnings=warnings)
        if standing and standing.recorded:
            self.on_news()

    def check_usage(self, cluster: Cluster) -> None:
        """Gives the warnings that take pods and claims to find, for all that have had a turn, from one read."""
        runs = {name: self._awaiting_usage.pop(name) for name in list(self._awaiting_usage)}
        if not runs:
            return
        namespaces = {name: run.results[name].live.namespaces for name, run in runs.items()}
        with_s3 = {name for name, run in runs.items() if changes_s3_limit(run.results[name])}
        first = next(iter(runs.values()))
        footprints = read_footprints(
            cluster, first.fleet.settings, namespaces, with_s3, len(first.inventory.namespaces)
        )
        for name, run in runs.items():
            result = reconcile_one(run.fleet, name, replace(run.results[name].live, footprint=footprints[name]))
            if name in self._standings:
                self._update(name, usage_warnings=self._warn(name, [*result.warnings, *still_running(result)]))

    def _written(self, result: Reconciliation, done: list[Change], seconds: float) -> None:
        self.metrics.write_seconds.observe(seconds)
        changes = [str(each) for each in done[:50]]
        self.log("info", "written", organization=result.name, seconds=round(seconds, 3), changes=changes)
        for reason, message in events_of(result, done):
            self._events.add(result.name, "Normal", reason, message)

    def _warn(self, name: str, warnings: Iterable[str]) -> frozenset[str]:
        """Each is logged once, for as long as it lasts."""
        found, standing = frozenset(warnings), self._standings.get(name, Standing())
        for warning in sorted(found - standing.warnings - standing.usage_warnings):
            self.log("warning", "finding", message=warning)
        return found

    def _update(self, name: str, **fields: object) -> None:
        with self._lock:
            self._standings[name] = replace(self._standings.get(name, Standing()), **fields)  # type: ignore[arg-type]
