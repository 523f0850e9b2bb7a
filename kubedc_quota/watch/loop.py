"""The threads of `quotactl watch`.

The event handler queues the organizations that an event is about, and workers plan and write each organization. Four
more threads do the work that no quota waits for: one sends Events and checks usage, one repairs the changes that HNC
has lost, one writes the histories, and one measures S3. All this is done only while the process has the Lease.
"""

import threading
import time
from collections.abc import Callable
from datetime import datetime
from functools import partial
from http import HTTPStatus

from kubedc_quota.cluster.client import Cluster, NotInstalledError, Query
from kubedc_quota.cluster.gateway import CACHE_SECONDS
from kubedc_quota.cluster.lease import Lease
from kubedc_quota.cluster.mirror import MirroredCluster
from kubedc_quota.quota import kinds, names
from kubedc_quota.quota.kinds import Manifest
from kubedc_quota.reconcile.restrictions import Freeze
from kubedc_quota.run.enforcement import HNC_IS_DOWN, hnc_is_down
from kubedc_quota.run.planner import FEW_ORGANIZATIONS
from kubedc_quota.sources.stack import Stack
from kubedc_quota.watch.events import Events
from kubedc_quota.watch.handler import EventHandler
from kubedc_quota.watch.queue import WORKERS, Priority, WorkQueue
from kubedc_quota.watch.reports import Reports
from kubedc_quota.watch.restraint import Fights
from kubedc_quota.watch.storage import StorageMeter
from kubedc_quota.watch.telemetry import Log, Metrics
from kubedc_quota.watch.view import View
from kubedc_quota.watch.worker import Worker

POLL_SECONDS = 0.25
HNC_PROBE_SECONDS = 30
HNC_REPAIR_SECONDS = 2
SHUTDOWN_SECONDS = 20
LAST_EVENTS_SECONDS = 5


class Controller:
    def __init__(
        self,
        load_stack: Callable[[], Stack],
        cluster: Cluster,
        clock: Callable[[], datetime],
        log: Log,
    ) -> None:
        self._log, self._clock = log, clock
        self.metrics = Metrics(self._quotas)
        self._queue = WorkQueue()
        self._events = Events(cluster, log)
        self._reports = Reports(log, self.metrics, self._events)
        fights = Fights()
        self._handler = EventHandler(load_stack, cluster, self._queue, self._reports, fights, clock)
        stack = self._handler.stack
        self._mirror = self._handler.mirror
        self._cluster = MirroredCluster(cluster, self._mirror, self._objection)
        self._lease = Lease(cluster, stack.settings.platform_namespace, stack.short_name or str(stack.settings.shard))
        self._worker = Worker(self._cluster, self._queue, self._reports, fights, clock)
        self._hnc_is_down = self._stopping = self._ended = False
        self._shutdown_by = float("inf")
        self._workers_ended = threading.Event()
        self._bind_gauges()

    def ready(self) -> bool:
        return self._lease.in_touch and isinstance(self._mirror.error, NotInstalledError | None)

    def stop(self) -> None:
        """Asks `run` to write what is queued and then return. It is safe to call in a signal handler."""
        self._stopping = True

    def run(self) -> None:
        workers = [_thread(self._work) for _ in range(max(WORKERS.values()))]
        _thread(self._follow_up)
        _thread(self._repair_lost_changes)
        _thread(self._measure_storage)
        with self._lease:
            history = _thread(self._keep_history)
            while not self._stopping:
                self._await_lease()
                self._lead()
            self._shutdown_by = time.monotonic() + SHUTDOWN_SECONDS
            self._await_workers()
            self._ended = True
            for worker in workers:
                worker.join()
            self._workers_ended.set()
            history.join()
            deadline = time.monotonic() + LAST_EVENTS_SECONDS
            self._events.send(self._mirror.organization, lambda: time.monotonic() < deadline and self._lease.leading)
        self._log("info", "stopped")

    def _await_lease(self) -> None:
        self._log("info", "waiting for the lease", lease=self._lease.key.name)
        self._handler.start_over()
        reported = ""
        while not self._stopping and not self._lease.leading:
            trouble = self._lease.trouble
            if trouble and trouble != reported:
                self._log("error", "cannot take the lease", message=trouble)
                reported = trouble
            time.sleep(0.1)
        if self._lease.leading:
            self._log("info", "leading", lease=self._lease.key.name)

    def _lead(self) -> None:
        was_stale = False
        last_skew = ""
        while self._lease.leading and not self._stopping:
            skew = self._cluster.clock_warning()
            if skew and skew != last_skew:
                self._log("warning", "finding", message=skew)
            last_skew = skew
            error = self._mirror.error if self._handler.view else None
            if error and error.status != HTTPStatus.GONE and not was_stale:
                self._reports.failed("reading", error)
            was_stale = error is not None
            self._handler.follow()
            self._handler.wait(POLL_SECONDS)

    def _objection(self) -> str:
        """Why nothing may be written just now. Empty if writing is allowed."""
        if not self._lease.leading:
            return "another process may have the Lease"
        return "the view of the cluster is stale" if self._mirror.error else ""

    def _view(self) -> View | None:
        """None while the workers must wait."""
        return None if self._objection() or self._handler.is_behind else self._handler.view

    def _work(self) -> None:
        while not self._ended:
            if self._view() is None:
                time.sleep(0.05)
            elif item := self._queue.get(POLL_SECONDS):
                if (view := self._view()) is None:
                    self._queue.put_back(item)
                    continue
                try:
                    self._queue.done(item, failed=not self._worker.take_turn(view, item))
                except Exception as error:  # One organization's error must not stop the work for the others.
                    self._reports.failed("writing", error, item.name)
                    self._queue.done(item, failed=True)
                if not (
                    self._queue.backlog
                    or view.sources.catalogue_fault
                    or self._reports.count(lambda status: status.failing)
                ):
                    self.metrics.last_success.set_to_current_time()

    def _await_workers(self) -> None:
        while self._queue.backlog and self._view() and time.monotonic() < self._shutdown_by:
            time.sleep(0.05)

    def _is_busy(self) -> bool:
        return self._queue.backlog > FEW_ORGANIZATIONS

    def _repair_lost_changes(self) -> None:
        while not self._ended:
            time.sleep(HNC_REPAIR_SECONDS)
            try:
                view = self._view()
                if view and not self._is_busy():
                    self._worker.repair_lost_changes(view)
            except Exception as error:
                self._reports.failed("checking", error)

    def _follow_up(self) -> None:
        """Sends Events, checks usage and probes HNC. No quota waits for these, so they pause during bulk work."""
        probed_at = float("-inf")
        while not self._ended:
            time.sleep(POLL_SECONDS)
            if self._view() is None or self._is_busy():
                continue
            try:
                self._events.send(self._mirror.organization, lambda: not (self._is_busy() or self._objection()))
                self._reports.check_usage()
                if time.monotonic() - probed_at > HNC_PROBE_SECONDS and (quotas := self._quotas()):
                    probed_at = time.monotonic()
                    was_down = self._hnc_is_down
                    self._hnc_is_down = hnc_is_down(self._cluster, quotas[0]["metadata"]["namespace"])
                    if self._hnc_is_down and not was_down:
                        self._log("warning", "finding", message=HNC_IS_DOWN)
            except Exception as error:
                self._reports.failed("checking", error)

    def _keep_history(self) -> None:
        """Writes the histories. This can pause during bulk work, because each entry keeps the time of its change."""

        def may_go_on() -> bool:
            return self._lease.leading and time.monotonic() < self._shutdown_by and (self._ended or not self._is_busy())

        is_last = False
        while not is_last:
            is_last = self._workers_ended.wait(POLL_SECONDS)
            try:
                self._worker.history.write(may_go_on)
            except Exception as error:
                self._reports.failed("history", error)
                time.sleep(1)

    def _measure_storage(self) -> None:
        meter = StorageMeter(self._cluster, self._reports, self._worker.look_closely)
        while not self._ended:
            view = self._handler.view
            if not (view and self._lease.leading and view.stack.settings.object_store.is_measured):
                self.metrics.storage = {}
                time.sleep(1)
                continue
            try:
                meter.measure(view, self._clock())
            except Exception as error:
                self._reports.failed("checking", error)
            time.sleep(CACHE_SECONDS + 1)

    def _bind_gauges(self) -> None:
        """A standby process reports 0 for every gauge about the fleet."""
        metrics, reports, lease = self.metrics, self._reports, self._lease
        metrics.leader.set_function(lambda: lease.leading)
        metrics.drift.set_function(lambda: lease.leading and reports.count(lambda status: status.drift))
        metrics.obstructed.set_function(
            lambda: lease.leading and reports.count(lambda status: bool(status.obstruction))
        )
        metrics.braked.set_function(
            lambda: lease.leading and reports.count(lambda status: status.freeze is Freeze.BRAKE)
        )
        metrics.unenforced.set_function(lambda: lease.leading and self._count_unenforced())
        for priority in Priority:
            metrics.queue_depth.labels(priority.name.lower()).set_function(partial(self._depth, priority))

    def _depth(self, priority: Priority) -> int:
        return self._queue.depth(priority) if self._lease.leading else 0

    def _count_unenforced(self) -> int:
        if view := self._handler.view:
            self._reports.observe_changed(partial(self._worker.look, view))
        unenforced = self._reports.count(lambda status: not status.enforced)
        return max(unenforced, len(self._quotas())) if self._hnc_is_down else unenforced

    def _quotas(self) -> list[Manifest]:
        shard = self._handler.stack.settings.shard
        quotas = self._mirror.cached(Query(kinds.HRQ)) if self._lease.leading else []
        return [
            quota
            for quota in quotas
            if quota["metadata"]["name"] == names.PLAN_QUOTA and shard.includes(quota["metadata"]["namespace"])
        ]


def _thread(work: Callable[[], None]) -> threading.Thread:
    thread = threading.Thread(target=work, name=work.__name__.lstrip("_"), daemon=True)
    thread.start()
    return thread
