"""What `apply` and `drift --fix` share: planning an update, running Pulumi, and showing the plan and the progress."""

import re
import time
from collections import Counter
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from datetime import UTC, datetime
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

from kubedc_quota.apply.checkpoint import read_state
from kubedc_quota.apply.request import ProgramReply, reply_of
from kubedc_quota.apply.update import Operation, Update, plan_update, require_same_cluster
from kubedc_quota.cli.output import tell
from kubedc_quota.cluster.gateway import forget_buckets
from kubedc_quota.errors import NotEnforcedError, QuotaError, RefusedError, counted, printable
from kubedc_quota.reconcile.result import Change
from kubedc_quota.run.fleet import connect, load_fleet
from kubedc_quota.run.mode import Mode
from kubedc_quota.run.planner import plan_stack, plan_to_render
from kubedc_quota.run.rendering import stale_files, write_files
from kubedc_quota.run.result import as_planned
from kubedc_quota.run.summary import notices
from kubedc_quota.run.verify import verify
from kubedc_quota.sources.stack import Stack

if TYPE_CHECKING:
    from kubedc_quota.apply.runner import Runner

MAX_LINES = 200
PROGRESS_SECONDS = 5

_STEP_DONE = re.compile(r"^\s*[-+~]+\s+kubernetes:\S+ \S+ (created|updated|deleted)")
_PROGRESS = re.compile(r".*pulumi:pulumi:Stack \S+ running (?:\(\S+\) )?(\S.*)")
"""Matches a line that the program logs. When `apply` starts the program, it logs nothing but its progress."""


class Applier:
    """Plans an update when it is created.

    This class does not apply the plan itself. `carry_out` starts the Pulumi program, which plans again and checks
    that the plan is still the same.
    """

    def __init__(self, stack: Stack, now: datetime | None) -> None:
        self._stack = stack
        self._now = now
        self.stale_files: dict[Path, str] = {}
        # Exporting Pulumi's state takes as long as reading the cluster, so both are done at once.
        with ThreadPoolExecutor(1) as pool:
            state = pool.submit(read_state, stack, lambda: self._runner.export_state())
            if folder := stack.settings.render_to:
                change_set = plan_to_render(load_fleet(stack, now or datetime.now(UTC)))
                self.update = plan_update(change_set, stack, state.result())
                self.stale_files = stale_files(stack.root / folder, self.update.unchanged)
                return
            cluster = connect(stack.settings)
            try:
                change_set = plan_stack(stack, cluster, Mode.READ_ONLY, now)
            except RefusedError:
                # The wrong cluster would explain the refusal, so that error is reported instead.
                require_same_cluster(state.result(), stack.settings, cluster.uid)
                raise
        require_same_cluster(state.result(), stack.settings, cluster.uid)
        self.update = plan_update(change_set, stack, state.result())

    @cached_property
    def _runner(self) -> "Runner":
        """Created on first use, because importing Pulumi would be a quarter of a run that has nothing to do."""
        from kubedc_quota.apply.runner import Runner

        return Runner(self._stack)

    @property
    def has_work(self) -> bool:
        return self.update.needs_pulumi or bool(self.stale_files)

    def carry_out(self) -> ProgramReply:
        change_set = self.update.change_set
        started = last_report = time.monotonic()
        written = 0

        def follow(line: str) -> None:
            nonlocal written, last_report
            if _STEP_DONE.match(line):
                written += 1
            if progress := _PROGRESS.match(line):
                tell(f"  {progress[1]}")
            elif written < len(self.update.steps) and time.monotonic() - last_report > PROGRESS_SECONDS:
                last_report = time.monotonic()
                tell(f"  {written:,} of {len(self.update.steps):,} objects written after {last_report - started:.0f} s")

        reply = ProgramReply()
        if self.update.needs_pulumi:
            reply = self._runner.up(self.update.request(self._stack, self._now), self.update.flags, follow)
        elif change_set.connection:
            reply = reply_of(verify(change_set, as_planned(change_set), tell))
        if "lifecycle" not in reply:
            require_success(reply)
        write_files(self.stale_files)
        forget_buckets()
        if self.has_work:
            tell(f"Applied in {time.monotonic() - started:.1f} s.")
        return reply


def require_success(reply: ProgramReply) -> None:
    failures = [str(NotEnforcedError(reply["failures"]))] if reply.get("failures") else []
    if "error" in reply:
        error = QuotaError("\n".join([*failures, reply["error"]]))
        error.exit_code = reply["exit_code"]
        raise error
    if failures:
        raise NotEnforcedError(reply["failures"])


def update_lines(update: Update, files: int) -> Iterator[str]:
    """`files` is how many rendered files are missing or wrong."""
    if not update.needs_pulumi:
        yield f"{counted(files, 'rendered file')} to write again." if files else "Nothing to do."
        return
    lifecycle = notices(as_planned(update.change_set))
    totals = [
        f"{count:,} to {verb}" for verb, count in Counter(_verb(operation) for operation, _ in update.steps).items()
    ]
    if lifecycle:
        totals.append(counted(len(lifecycle), "lifecycle step"))
    yield f"{', '.join(totals) or 'Only the state and its outputs change'}."
    for operation, change in update.steps[:MAX_LINES]:
        yield printable(f"  {_verb(operation):<7}{change.key}{_summary(change)}")
    if len(update.steps) > MAX_LINES:
        yield f"  ... and {len(update.steps) - MAX_LINES:,} more; -o json lists them all."
    yield from (f"  {notice}" for notice in lifecycle)


def _verb(operation: Operation) -> str:
    return operation.name.lower()


def _summary(change: Change) -> str:
    def shown(value: object) -> str:
        if value is None:
            return "(none)"
        return value if isinstance(value, str) and len(value) < 40 else "..."

    fields = []
    for difference in change.differences:
        if len(difference.keys) == len(difference.path):
            name = str(difference.path[-1]).removeprefix("billing.kube-dc.com/")
            fields.append(f"{name} {shown(difference.existing)} -> {shown(difference.desired)}")
        else:
            fields.append(difference.field)
    return f": {', '.join(fields)}" if fields else ""


def update_json(update: Update, reply: ProgramReply) -> dict[str, Any]:
    """Describes the update as JSON. A change that was planned but not made is left out."""
    missed = set(reply.get("missed", ()))
    changes = [
        {
            "action": operation.value,
            "kind": change.key.kind.name,
            "namespace": change.key.namespace or None,
            "name": change.key.name,
            "fields": [
                {"field": difference.field, "live": difference.existing, "desired": difference.desired}
                for difference in change.differences
            ],
        }
        for operation, change in update.steps
        if str(change.key) not in missed
    ]
    return {"partial": update.partial, "changes": changes, "lifecycle": reply.get("lifecycle", [])}
