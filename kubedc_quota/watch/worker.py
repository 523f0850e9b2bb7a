"""One organization's turn: reconcile it from the mirror, and write what differs."""

import math
import time
from collections.abc import Callable, Mapping
from dataclasses import replace
from datetime import datetime

from kubedc_quota.cluster.client import Cluster, ClusterError
from kubedc_quota.cluster.lease import Lease
from kubedc_quota.cluster.subscriptions import Changes, annotate
from kubedc_quota.quota.organization import State
from kubedc_quota.quota.settings import Settings
from kubedc_quota.reconcile.lapse import raised_limits, was_cramped
from kubedc_quota.reconcile.result import Action, Cause, Change, Reconciliation
from kubedc_quota.run.brake import hold
from kubedc_quota.run.enforcement import CATCH_UP_SECONDS, RESTORE_PATIENCE_SECONDS, is_in_force, is_lagging
from kubedc_quota.run.guards import leave_out_forbidden, try_stops, try_writes
from kubedc_quota.run.rereading import overtaken
from kubedc_quota.run.run import SHARED, Run
from kubedc_quota.run.writes import AFTER_THE_QUOTA, EVERYTHING, carry_out
from kubedc_quota.watch.chronicle import Chronicle
from kubedc_quota.watch.queue import Item, Priority, WorkQueue
from kubedc_quota.watch.reports import Reports
from kubedc_quota.watch.restraint import Fights, Ledger
from kubedc_quota.watch.sources import Sources
from kubedc_quota.watch.stamps import due_stamps

LOOK_AGAIN_SECONDS = 0.1
WAKE_SECONDS = 1

_LATER = AFTER_THE_QUOTA | {Action.TIDY}


class Reconciler:
    def __init__(
        self, cluster: Cluster, queue: WorkQueue, reports: Reports, clock: Callable[[], datetime], lease: Lease
    ) -> None:
        self.chronicle = Chronicle(cluster, queue, reports.log)
        self._cluster, self._queue, self._reports, self._clock = cluster, queue, reports, clock
        self._ledger, self._fights = Ledger(lease, lambda: cluster.now().timestamp()), Fights()
        self._waiting_since: dict[str, float] = {}
        self._stopped_at: dict[str, float] = {}
        self._to_wake: set[str] = set()

    def look(self, sources: Sources, name: str) -> Run:
        """It makes no request. The run has no result if the stack does not answer for this name."""
        mirror, inventory = sources.mirror, sources.mirror.inventory
        run = Run(sources.fleet_of([name], self._clock()), self._cluster, inventory)
        with mirror.lock:
            if name == SHARED:
                live = inventory.shared(sources)
            elif run.fleet.settings.shard.includes(name) and (
                name in run.fleet.roster or inventory.has_our_quota(name)
            ):
                live = inventory.live(name, run.fleet.projects_of(name), sources)
            else:
                return run
        live.quota_was_raised = name in self._to_wake
        run.reconcile({name: live}, usage=False)
        return run

    def reconcile(self, sources: Sources, item: Item) -> bool:
        """False if it must be tried again."""
        name, settings = item.name, sources.stack.settings
        self.chronicle.open(sources)
        failures = self._stamp(sources, name)
        run = self.look(sources, name)
        if (result := run.results.get(name)) is None:
            self._reports.forget(name, run)
            self.chronicle.note(run, name, None)
            return True
        # Waking can wait for the next turn, so that no new limit waits for the workloads to be read.
        run.read_workloads([name], waking=False)
        result = run.results[name]
        # With live annotations a downgrade can only warn. So it is checked afterwards, and nobody waits for that.
        is_canceled = result.entitlement and result.entitlement.state is State.CANCELED
        if result.wants_footprint and (is_canceled or not settings.live_organizations):
            run.reconcile({name: result.live})
        # What is denied becomes an obstacle, as in any run, and no further error.
        if item.failures:
            try_writes(run, EVERYTHING)
        else:
            leave_out_forbidden(run)
            try_stops(run)
        self._restrain(run, sources)
        self._reports.expect(result := run.results[name])
        wakes_later = self._note_sequels(result, item.priority)

        failures += self._write(run, result.doing(*EVERYTHING - _LATER), in_force=False)
        if result.changes and not failures:
            self._fights.wrote(result)
        left = self._look_again(sources, result)
        self.chronicle.note(run, name, left)
        if waits := self._waits_for_hnc(left, settings):
            self._queue.add_after(name, item.priority, LOOK_AGAIN_SECONDS, item.since)
        elif left.doing(*_LATER):
            failures += (failed := self._write(run, left.doing(*_LATER), in_force=(in_force := is_in_force(left))))
            self._to_wake -= set() if failed else {name}
            left = self._look_again(sources, left, evicted=in_force and not failed)
        elif not wakes_later:
            self._to_wake.discard(name)
        self._reports.tell(run, left, failures, item.since, ending=self._set_timers(result))
        undone = [each for each in left.changes if not (waits and each.action in _LATER)]
        return not (failures or undone or any(each.cause is Cause.DENIED for each in left.obstacles))

    def look_closely(self, name: str) -> None:
        """Its next turn reads its workloads and buckets."""
        self._to_wake.add(name)
        self._queue.add(name, Priority.BULK)

    def _restrain(self, run: Run, sources: Sources) -> None:
        (name,) = run.results
        if held := self._fights.hold(run.results[name]) or self._ledger.hold(run.results[name], sources):
            hold(run, [name], held.reason)
            run.results[name].warnings.append(f"{name or 'A shared object'} keeps what it has: {held.reason}.")
            self._queue.add_after(name, Priority.BULK, held.seconds)

    def _note_sequels(self, result: Reconciliation, priority: Priority) -> bool:
        """Remembers what later turns must know. Returns whether one is due only to wake its controllers."""
        name, is_raised = result.name, bool(raised_limits(result))
        later = is_raised and not result.live.has_workloads and (priority is not Priority.BULK or was_cramped(result))
        if later:
            self._queue.add_after(name, Priority.BULK, WAKE_SECONDS)
        if later or result.doing(Action.WAKE, Action.RESTORE):
            self._to_wake.add(name)
        if result.doing(Action.STOP, Action.EVICT):
            self._stopped_at[name] = time.monotonic()
        return later

    def _write(self, run: Run, changes: list[Change], *, in_force: bool) -> list[str]:
        """Returns what failed. What is called off is left for its next turn."""
        (name,), fleet = run.results, run.fleet

        def reread() -> str:
            is_live = fleet.settings.live_organizations
            return overtaken(self._cluster, name, fleet.stated(name), fleet.settings, fleet.now) if is_live else ""

        left = carry_out(self._cluster, changes, reread, lambda: in_force)
        return [f"{name or 'shared objects'}: {each['text']}" for each in left if each["failed"]]

    def _set_timers(self, result: Reconciliation) -> bool:
        """Returns whether its pods were told to end just now. No watch says when they have, so a timer does."""
        name, entitlement = result.name, result.entitlement
        if entitlement and entitlement.changes_at:
            self._queue.add_after(name, Priority.SINGLE, (entitlement.changes_at[0] - self._clock()).total_seconds())
        if (seconds := self._stopped_at.get(name, -math.inf) + CATCH_UP_SECONDS - time.monotonic()) > 0:
            self._queue.add_after(name, Priority.BULK, seconds)
            return True
        self._stopped_at.pop(name, None)
        return False

    def _look_again(self, sources: Sources, result: Reconciliation, *, evicted: bool = False) -> Reconciliation:
        """The mirror has the replies to our writes, and with them whatever someone else had changed just before."""
        if not result.changes:
            return result
        run, live = self.look(sources, result.name), result.live
        if (again := run.results.get(result.name)) is None:
            return Reconciliation(result.name, None, live)
        if live.denied or live.has_workloads or live.footprint:
            footprint = replace(live.footprint, pods=()) if evicted and live.footprint else live.footprint
            known = replace(again.live, denied=live.denied, forbidden=live.forbidden, unstoppable=live.unstoppable)
            known.footprint, known.is_marked = footprint, known.is_marked or bool(live.workloads or live.bucket_claims)
            run.reconcile({result.name: known}, usage=False)
            run.read_workloads([result.name] if live.has_workloads else [], waking=False)
        return run.results[result.name]

    def _waits_for_hnc(self, result: Reconciliation, settings: Settings) -> bool:
        began = self._waiting_since.pop(result.name, time.monotonic())
        if (
            result.doing(Action.WRITE)
            or result.live.denied
            or not (result.doing(*AFTER_THE_QUOTA) and is_lagging(result))
        ):
            return False
        if waits := time.monotonic() - began < min(settings.await_seconds, RESTORE_PATIENCE_SECONDS):
            self._waiting_since[result.name] = began
        return waits

    def _stamp(self, sources: Sources, name: str) -> list[str]:
        def decide(annotations: Mapping[str, str]) -> Changes:
            """Where `--now` sets another clock, only what the real one would store too."""
            clocks = (self._cluster.now(), self._clock())
            real, given = (due_stamps(annotations, sources.stack.settings, now) for now in clocks)
            return {key: value for key, value in real.items() if key in given}

        is_ours = sources.roster is None and name in sources and sources.stack.settings.shard.includes(name)
        if is_ours and (due := decide(sources.annotations(name))):
            try:
                annotate(self._cluster, name, decide)
            except ClusterError as error:
                return [f"{name}: could not annotate it: {error}"]
            self._reports.log("info", "annotated", organization=name, annotations=due)
        return []
