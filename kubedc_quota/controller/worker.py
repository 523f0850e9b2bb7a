"""One organization's turn: reconcile it from the mirror, and write what differs."""

import time
from collections.abc import Callable
from datetime import datetime
from functools import partial

from kubedc_quota.cluster.client import Cluster, ClusterError
from kubedc_quota.cluster.subscriptions import annotate
from kubedc_quota.controller.queue import Item, Priority, WorkQueue
from kubedc_quota.controller.reports import Reports
from kubedc_quota.controller.sources import Sources
from kubedc_quota.controller.stamps import due_stamps
from kubedc_quota.reconcile.result import Action, Cause, Reconciliation
from kubedc_quota.rollout.enforcement import RESTORE_PATIENCE_SECONDS, is_lagging
from kubedc_quota.rollout.guards import try_writes
from kubedc_quota.rollout.run import SHARED, Run
from kubedc_quota.rollout.writes import EVERYTHING, carry_out

LOOK_AGAIN_SECONDS = 0.1


class Reconciler:
    def __init__(self, cluster: Cluster, queue: WorkQueue, reports: Reports, clock: Callable[[], datetime]) -> None:
        self._cluster, self._queue, self._reports, self._clock = cluster, queue, reports, clock
        self._restoring_since: dict[str, float] = {}

    def look(self, sources: Sources, name: str, *, usage: bool = False) -> Run:
        """Without `usage` it makes no request. The run has no result if the stack does not answer for this name."""
        mirror, inventory = sources.mirror, sources.mirror.inventory
        run = Run(sources.fleet_of([name], self._clock()), self._cluster, inventory)
        with mirror.lock:
            if name == SHARED:
                live = inventory.shared(sources)
            elif run.fleet.settings.shard.holds(name) and (name in run.fleet.roster or inventory.has_our_quota(name)):
                live = inventory.live(name, run.fleet.projects_of(name), sources)
            else:
                return run
        run.reconcile({name: live}, usage=usage)
        return run

    def reconcile(self, sources: Sources, item: Item) -> bool:
        """False if it must be tried again."""
        name, settings = item.name, sources.stack.settings
        failures = self._stamp(sources, name)
        # With live annotations, usage can only warn. So it is read afterwards, and nobody waits for it.
        run = self.look(sources, name, usage=not settings.live_organizations)
        if item.failures:
            try_writes(run, EVERYTHING)  # What is denied becomes an obstacle, as in any run, and no further error.
        if (result := run.results.get(name)) is None:
            self._reports.forget(name, run)
            return True
        self._reports.expect(result)
        failures += carry_out(self._cluster, settings, [result], EVERYTHING - {Action.RESTORE})
        left = self._look_again(sources, result)
        waits = self._waits_for_hnc(left, min(settings.await_seconds, RESTORE_PATIENCE_SECONDS))
        if waits:
            self._queue.add_after(name, item.priority, LOOK_AGAIN_SECONDS, item.since)
        elif left.doing(Action.RESTORE):
            failures += carry_out(self._cluster, settings, [left], {Action.RESTORE})
            left = self._look_again(sources, left)
        if (entitlement := result.entitlement) and entitlement.grace_ends and entitlement.grace_ends > run.fleet.now:
            self._queue.add_after(name, Priority.SINGLE, (entitlement.grace_ends - self._clock()).total_seconds())
        self._reports.tell(run, left, failures, item.since)
        undone = [each for each in left.changes if not (waits and each.action is Action.RESTORE)]
        return not (failures or undone or any(each.cause is Cause.DENIED for each in left.obstacles))

    def _look_again(self, sources: Sources, result: Reconciliation) -> Reconciliation:
        """The mirror has the replies to our writes, and with them whatever someone else had changed just before."""
        if not result.changes:
            return result
        run = self.look(sources, result.name)
        if (again := run.results.get(result.name)) is None:
            return Reconciliation(result.name, None, result.live)
        if result.live.denied or result.live.footprint:
            again.live.denied, again.live.footprint = result.live.denied, result.live.footprint
            run.reconcile({result.name: again.live}, usage=False)
        return run.results[result.name]

    def _waits_for_hnc(self, result: Reconciliation, patience: float) -> bool:
        """A controller whose pods are refused backs off, so its workload comes back sooner for this wait."""
        began, is_written = self._restoring_since.pop(result.name, time.monotonic()), not result.doing(Action.WRITE)
        waits = is_written and not result.live.denied and is_lagging(result) and time.monotonic() - began < patience
        if waits := waits and bool(result.doing(Action.RESTORE)):
            self._restoring_since[result.name] = began
        return waits

    def _stamp(self, sources: Sources, name: str) -> list[str]:
        decide = partial(due_stamps, policy=sources.stack.settings, now=self._clock())
        is_ours = sources.roster is None and name in sources and sources.stack.settings.shard.holds(name)
        if is_ours and (due := decide(sources.annotations(name))):
            try:
                annotate(self._cluster, name, decide)
            except ClusterError as error:
                return [f"{name}: could not annotate it: {error}"]
            self._reports.log("info", "annotated", organization=name, annotations=due)
        return []
