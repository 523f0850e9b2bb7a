"""`quotactl watch`: one loop that keeps a stack's cluster right, for as long as it holds the stack's Lease."""

import time
from collections.abc import Callable
from dataclasses import replace
from datetime import datetime
from functools import partial

from kubedc_quota.cluster.client import Cluster, ClusterError, Query
from kubedc_quota.cluster.lease import Lease
from kubedc_quota.cluster.mirror import Mirror
from kubedc_quota.cluster.queries import ORGANIZATIONS, object_queries
from kubedc_quota.cluster.subscriptions import annotate
from kubedc_quota.cluster.workloads import WORKLOADS
from kubedc_quota.controller.locks import Journal, is_abandoned
from kubedc_quota.controller.stamps import due_stamps
from kubedc_quota.controller.telemetry import Log, Metrics
from kubedc_quota.controller.triggers import Triggers
from kubedc_quota.engine.checkpoint import read_state
from kubedc_quota.engine.preparation import prepare_update
from kubedc_quota.engine.runner import Runner, StackLockedError
from kubedc_quota.engine.state import StackState
from kubedc_quota.engine.update import Update
from kubedc_quota.errors import CannotRunError, InvalidInputError, NotEnforcedError, QuotaError, RefusedError
from kubedc_quota.quota import kinds, names
from kubedc_quota.quota.kinds import Manifest, annotations_of
from kubedc_quota.quota.organization import State
from kubedc_quota.rollout.fleet import Fleet, load_fleet
from kubedc_quota.sources.stack import Stack

RESYNC_SECONDS = 600
"""How often the state is read anew, in case someone else has run Pulumi on the stack."""
MAX_RETRY_SECONDS = 30

_REASONS = {InvalidInputError: "invalid", RefusedError: "refused", StackLockedError: "locked", ClusterError: "cluster"}


class Controller:
    def __init__(
        self, load_stack: Callable[[], Stack], cluster: Cluster, clock: Callable[[], datetime], log: Log
    ) -> None:
        self._load_stack, self._clock, self._log = load_stack, clock, log
        self._stack = stack = load_stack()
        self._runner = Runner(stack)
        self._triggers = Triggers(stack)
        self._mirror = Mirror(cluster, self._triggers.notice, self._triggers.wake)
        self._lease = Lease(cluster, stack.settings.platform_namespace, stack.short_name)
        self._journal = Journal(self._lease)
        self.metrics = Metrics(self._quotas)
        self.metrics.leader.set_function(lambda: self._lease.held)
        self._state: StackState | None = None
        self._state_read_at = 0.0
        self._warnings: set[str] = set()
        self._stopping = False

    def ready(self) -> bool:
        return self._lease.in_touch and self._mirror.in_sync

    def stop(self) -> None:
        """Safe in a signal handler. An update that is under way is finished first."""
        self._stopping = True

    def run(self) -> None:
        with self._lease:
            while not self._stopping:
                self._log("info", "waiting for the lease", lease=self._lease.key.name)
                self._await_lease()
                self._lead()
        self._log("info", "stopped")

    def _await_lease(self) -> None:
        reported = ""
        while not self._stopping and not self._lease.held:
            if (trouble := self._lease.trouble) and trouble != reported:
                self._log("error", "cannot take the lease", message=(reported := trouble))
            time.sleep(0.1)

    def _lead(self) -> None:
        self._state, failures = None, 0
        if self._lease.held:
            self._log("info", "leading", lease=self._lease.key.name)
        while not self._stopping and self._lease.held:
            try:
                pause, failures = self._pass(), 0
            except Exception as error:  # Whatever it was, the next pass may go better.
                self._report(error)
                failures += 1
                pause = min(2 ** min(failures, 8), MAX_RETRY_SECONDS)
            self._triggers.wait(pause, lambda: self._stopping or not self._lease.held)

    def _report(self, error: Exception) -> None:
        reason = next((name for sort, name in _REASONS.items() if isinstance(error, sort)), "update")
        self.metrics.failures.labels(reason).inc()
        self._log(
            "error", "pass failed", reason=reason, message=str(error) if isinstance(error, QuotaError) else repr(error)
        )

    def _pass(self) -> float:
        """Make the cluster right, and return the seconds until the clock alone could make it wrong."""
        started, now = time.monotonic(), self._clock()
        self._triggers.stopped_namespaces = None
        self._reload_settings()
        fleet = load_fleet(self._stack, now, self._mirror)
        if fleet.settings.live_organizations:
            self._stamp(fleet)
        update = prepare_update(self._stack, fleet, self._mirror, self._recorded_state)
        check = update.rollout.check
        update.rollout = replace(update.rollout, check=check and replace(check, seconds=0))
        self._observe(update)
        # With nothing else to do, a run still finds the lock that a predecessor may have left.
        if update.needs_pulumi or self._journal.unfinished():
            self._apply(update)
            self.metrics.apply_seconds.observe(seconds := time.monotonic() - started)
            changes = [*(f"{step.operation} {step.key}" for step in update.steps), *update.rollout.notices]
            self._log("info", "applied", seconds=round(seconds, 2), count=len(changes), changes=changes[:50])
        if check and check.failures:
            raise NotEnforcedError(check.failures)
        self.metrics.drift.set(0)
        self.metrics.last_success.set_to_current_time()
        entitlements = [each.entitlement for each in update.run or () if each.entitlement]
        ends = [each.grace_ends for each in entitlements if each.grace_ends and each.grace_ends > now]
        return min([RESYNC_SECONDS, *((end - self._clock()).total_seconds() for end in ends)])

    def _reload_settings(self) -> None:
        stack = self._load_stack()
        for setting in ("context", "cluster_id", "render_to", "platform_namespace"):
            if getattr(stack.settings, setting) != getattr(self._stack.settings, setting):
                raise CannotRunError("The settings now name another cluster or namespace. Restart to follow them.")
        self._stack = self._triggers.stack = stack
        queries = [*object_queries(stack.settings), *WORKLOADS]
        queries += [ORGANIZATIONS] if stack.settings.live_organizations else []
        self._mirror.follow(queries)

    def _stamp(self, fleet: Fleet) -> None:
        decide = partial(due_stamps, policy=fleet.settings, now=fleet.now)
        for organization in self._mirror.list(ORGANIZATIONS):
            name = organization["metadata"]["name"]
            if name != organization["metadata"]["namespace"] or name not in fleet.roster.places:
                continue
            if fleet.settings.shard.holds(name) and (due := decide(annotations_of(organization))):
                try:
                    annotate(self._mirror, name, decide)
                    self._log("info", "annotated", organization=name, annotations=due)
                except ClusterError as error:
                    self._log("error", "cannot annotate", organization=name, message=str(error))

    def _recorded_state(self) -> StackState:
        if self._state is None or time.monotonic() - self._state_read_at > RESYNC_SECONDS:
            self._state, self._state_read_at = read_state(self._stack, self._runner.export_state), time.monotonic()
        return self._state

    def _observe(self, update: Update) -> None:
        for warning in sorted(set(update.rollout.warnings) - self._warnings):
            self._log("warning", "finding", message=warning)
        self._warnings = set(update.rollout.warnings)
        self.metrics.drift.set(len(update.steps) + len(update.rollout.notices))
        if run := update.run:
            self.metrics.held.set(len({each.name for each in run if each.held} | run.fleet.unreadable.keys()))
            canceled = (each for each in run if each.entitlement and each.entitlement.state is State.CANCELED)
            self._triggers.stopped_namespaces = {name for each in canceled for name in each.live.namespaces}

    def _apply(self, update: Update) -> None:
        before, self._state = self._state, None
        try:
            with self._journal.recording():
                self._runner.up(update)
        except StackLockedError as error:
            if is_abandoned(str(error), self._journal.unfinished()):
                self._runner.clear_lock()
                self._log("warning", "cleared the lock of a killed run")
                self._triggers.wake()
            raise
        self._state = replace(update.result, foreign=bool(before and before.foreign))

    def _quotas(self) -> list[Manifest]:
        shard = self._stack.settings.shard
        quotas = self._mirror.cached(Query(kinds.HRQ)) if self._lease.held else []
        return [
            each
            for each in quotas
            if each["metadata"]["name"] == names.PLAN_QUOTA and shard.holds(each["metadata"]["namespace"])
        ]
