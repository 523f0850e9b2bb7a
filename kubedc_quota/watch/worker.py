"""An organization's turn: a worker takes it from the queue, plans it from the mirror, and writes what differs."""

import math
import time
from collections.abc import Callable, Collection, Mapping
from dataclasses import replace
from datetime import datetime
from functools import partial

from kubedc_quota.cluster.client import Cluster, ClusterError
from kubedc_quota.cluster.subscriptions import Changes, annotate
from kubedc_quota.quota.manifests import hrq_key
from kubedc_quota.reconcile.lapse import raised_limits, was_half_used
from kubedc_quota.reconcile.organization import own_keys
from kubedc_quota.reconcile.restrictions import Freeze
from kubedc_quota.reconcile.result import Action, Cause, Reconciliation
from kubedc_quota.reconcile.shared import SHARED
from kubedc_quota.run.change_set import ChangeSet
from kubedc_quota.run.enforcement import CATCH_UP_SECONDS, await_hnc, is_lagging
from kubedc_quota.run.members import is_member
from kubedc_quota.run.mode import Mode
from kubedc_quota.run.planner import plan
from kubedc_quota.run.rereading import version_of
from kubedc_quota.run.result import Part
from kubedc_quota.run.writes import carry_out
from kubedc_quota.sources.annotations import subscription_annotations
from kubedc_quota.watch.history_queue import HistoryQueue
from kubedc_quota.watch.queue import Item, Priority, WorkQueue
from kubedc_quota.watch.reports import Reports
from kubedc_quota.watch.restraint import RETRY_SECONDS, Fights
from kubedc_quota.watch.stamps import due_stamps
from kubedc_quota.watch.triggers import may_need_a_write
from kubedc_quota.watch.view import View

WAKE_SECONDS = 1
HNC_PATIENCE_SECONDS = 10


class Worker:
    def __init__(
        self, cluster: Cluster, queue: WorkQueue, reports: Reports, fights: Fights, clock: Callable[[], datetime]
    ) -> None:
        self.history = HistoryQueue(cluster, queue, reports.log, clock)
        self._cluster, self._queue, self._reports, self._clock = cluster, queue, reports, clock
        self._fights = fights
        self._stopped_at: dict[str, float] = {}
        self._to_wake: set[str] = set()
        self._lagging: set[str] = set()

    def take_turn(self, view: View, item: Item) -> bool:
        """Returns False if the organization must be tried again."""
        name = item.name
        self.history.open(view.stack)
        self._refresh_quota(view, item)
        change_set, failures = self._plan_and_stamp(view, name, Mode.WATCH_AGAIN if item.failures else Mode.WATCH)
        if (result := change_set.results.get(name)) is None:
            self._reports.forget(name, change_set)
            self.history.note_departure(change_set.fleet, name)
            return True
        self._reports.expect(result)
        wakes_later = self._schedule_follow_ups(result, item.priority)

        # If a run overwrote our objects with an older subscription, that subscription was never due. So the history
        # records neither that write nor its repair.
        is_history = not self._fights.is_rewrite(result)
        if is_history:
            self.history.catch_up(change_set.fleet, result)
        part, after = self._write(view, change_set, result)
        failures += [f"{name or 'shared objects'}: {step['text']}" for step in part.skipped or () if step["failed"]]
        is_done = len(part.made) == len(result.changes)
        if is_done and not wakes_later:
            self._to_wake.discard(name)
        if is_lagging(after):
            self._lagging.add(name)
        if is_history:
            self.history.note(change_set.fleet, part)
        else:
            # The run's write may also have been a real change, which the customer has since taken back.
            self.history.check(change_set.fleet, after)
        if is_done:
            self._fights.wrote(result)
        self._reports.tell(change_set, part, after, failures, item.since, ending=self._set_timers(result))

        # The reply to one of our writes may include a change that someone else made just before. The mirror then sends
        # no event for that change, so the turn is repeated if anything still differs.
        blocked = {change.key for change in result.blocked}
        is_right = all(change.key in blocked for change in after.changes)
        was_denied = any(obstacle.cause is Cause.DENIED for obstacle in result.obstacles)
        return is_done and is_right and not (failures or was_denied)

    def look(self, view: View, names: Collection[str]) -> dict[str, Reconciliation]:
        """The current results of these organizations, from the mirror and without a request."""
        return {name: result for name in names for result in self._plan(view, name, Mode.STATUS)}

    def look_closely(self, name: str) -> None:
        """Queues the organization, and makes its next turn read its workloads and buckets."""
        self._to_wake.add(name)
        self._queue.add(name, Priority.BULK)

    def repair_lost_changes(self, view: View) -> None:
        """Waits for the quotas that HNC had not propagated when their turns ended, and repairs those that it lost."""
        names = set(self._lagging)
        self._lagging -= names
        await_hnc(partial(self.look, view), names, HNC_PATIENCE_SECONDS, repairs_with=self._cluster)

    def _plan(self, view: View, name: str, mode: Mode) -> ChangeSet:
        fleet = view.fleet_of([name], self._clock())
        inventory = view.mirror.inventory
        lives = {}
        with view.mirror.lock:
            if name == SHARED:
                lives[name] = inventory.shared(view)
            elif is_member(fleet, inventory, name):
                live = inventory.live(name, fleet.projects_of(name), view)
                lives[name] = replace(live, quota_was_raised=name in self._to_wake)
        return plan(fleet, self._cluster, mode, [name], inventory=inventory, lives=lives, is_contested=self._pauses)

    def _refresh_quota(self, view: View, item: Item) -> None:
        """Reads the HRQ again, except in bulk work that leaves it as it is. The mirror may lack a run's last write.

        That write may be the only record of a killed run's change. The brake also goes by the limits in force.
        """
        name, key, mirror = item.name, hrq_key(item.name), view.mirror
        if name == SHARED:
            return
        if item.priority is Priority.BULK:
            changes = (change for result in self.look(view, [name]).values() for change in result.changes)
            if all(change.key != key for change in changes):
                return
        before = mirror.inventory.get(key)
        mirror.refresh(key)
        if may_need_a_write(key, before, mirror.inventory.get(key)):
            for other in own_keys(name, view.stack.settings):
                if other != key:
                    mirror.refresh(other)

    def _pauses(self, result: Reconciliation) -> bool:
        if seconds := self._fights.pause(result):
            self._queue.add_after(result.name, Priority.BULK, seconds)
        return bool(seconds)

    def _write(self, view: View, change_set: ChangeSet, result: Reconciliation) -> tuple[Part, Reconciliation]:
        """Returns which changes were made, and the organization's result after the writes."""
        name, fleet = result.name, change_set.fleet
        if not result.changes:
            return Part(result, skipped=[]), result
        version = version_of(fleet, name, change_set.planned_at)
        planned = subscription_annotations(fleet.annotations.get(name, {}))

        def look(names: Collection[str]) -> dict[str, Reconciliation]:
            """Returns nothing once the subscription has changed, so that the newer one does not wait for HNC."""
            is_newer = fleet.settings.live_organizations and subscription_annotations(view.annotations(name)) != planned
            return {} if is_newer else self.look(view, names)

        skipped = carry_out(self._cluster, fleet.settings, name, result.changes, version, look)
        after = self.look(view, [name]).get(name) or Reconciliation(name, None, result.live)
        steps = {step["step"] for step in skipped}
        keys = (change.key for change in result.changes if change.action.is_the_providers and change.step not in steps)
        return Part(result, {key: found for key in keys if (found := after.live.objects.get(key))}, skipped), after

    def _schedule_follow_ups(self, result: Reconciliation, priority: Priority) -> bool:
        """Notes what later turns must do. Returns whether it queued a later turn to wake the tenant's controllers."""
        name = result.name
        is_raised = bool(raised_limits(result))
        later = is_raised and not result.live.has_workloads and (priority is not Priority.BULK or was_half_used(result))
        if later:
            self._queue.add_after(name, Priority.BULK, WAKE_SECONDS)
        if later or result.doing(Action.WAKE, Action.RESTORE):
            self._to_wake.add(name)
        if result.doing(Action.STOP, Action.EVICT):
            self._stopped_at[name] = time.monotonic()
        return later

    def _set_timers(self, result: Reconciliation) -> bool:
        """Queues the turns that no event will trigger. Returns whether the pods were only just told to end."""
        name, entitlement = result.name, result.entitlement
        # No event says that another writer was given the brake's token, or that a spare S3 key is gone.
        causes = {obstacle.cause for obstacle in result.obstacles}
        if result.restrictions.freeze is Freeze.BRAKE or Cause.REVOKES_KEYS in causes:
            self._queue.add_after(name, Priority.BULK, RETRY_SECONDS)
        if entitlement and entitlement.changes_at:
            self._queue.add_after(name, Priority.SINGLE, (entitlement.changes_at[0] - self._clock()).total_seconds())
        # Pods are not watched, so a timer checks that they have ended.
        seconds = self._stopped_at.get(name, -math.inf) + CATCH_UP_SECONDS - time.monotonic()
        if seconds > 0:
            self._queue.add_after(name, Priority.BULK, seconds)
            return True
        self._stopped_at.pop(name, None)
        return False

    def _plan_and_stamp(self, view: View, name: str, mode: Mode) -> tuple[ChangeSet, list[str]]:
        """Writes the annotations that are due, and returns the plan and any failures.

        The annotations stay as they are while the brake blocks the change, because its cause may yet be corrected.
        """
        settings = view.stack.settings
        change_set = self._plan(view, name, mode)
        result = change_set.results.get(name)
        planned = change_set.fleet.annotations.get(name)
        if not (settings.live_organizations and result and planned) or result.restrictions.freeze is Freeze.BRAKE:
            return change_set, []

        def decide(annotations: Mapping[str, str]) -> Changes:
            """If `--now` sets another clock, an annotation is written only if it is due by both clocks."""
            if subscription_annotations(annotations) != subscription_annotations(planned):
                return {}
            clocks = (self._cluster.now(), self._clock())
            real, given = (due_stamps(annotations, result.entitlement, settings, now) for now in clocks)
            return {key: value for key, value in real.items() if key in given}

        due = decide(planned)
        if not due:
            return change_set, []
        self.history.note_dates(change_set.fleet, result)
        try:
            annotate(self._cluster, name, decide)
        except ClusterError as error:
            return change_set, [f"{name}: could not annotate it: {error}"]
        self._reports.log("info", "annotated", organization=name, annotations=due)
        return self._plan(view, name, mode), []
