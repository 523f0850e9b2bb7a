"""The terminal's side of running Pulumi: the plan as text or JSON, and progress."""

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
"""The program logs nothing but its progress when `apply` starts it."""


class Applier:
    """Plans as it is made. It changes nothing itself: it starts the program, which plans again and checks."""

    def __init__(self, stack: Stack, now: datetime | None) -> None:
        self._stack, self._now, self.stale_files = stack, now, dict[Path, str]()
        # Pulumi takes as long to export its state as we take to read the cluster, so both go at once.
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
                require_same_cluster(state.result(), stack.settings, cluster.uid)  # That would be the cause.
                raise
        require_same_cluster(state.result(), stack.settings, cluster.uid)
        self.update = plan_update(change_set, stack, state.result())

    @cached_property
    def _runner(self) -> "Runner":
        """Made late: with nothing to do, loading Pulumi would be a quarter of the run."""
        from kubedc_quota.apply.runner import Runner

        return Runner(self._stack)

    @property
    def has_work(self) -> bool:
        return self.update.needs_pulumi or bool(self.stale_files)

    def carry_out(self) -> ProgramReply:
        change_set, started, written = self.update.change_set, time.monotonic(), 0
        shown = started

        def follow(line: str) -> None:
            nonlocal written, shown
            written += bool(_STEP_DONE.match(line))
            if progress := _PROGRESS.match(line):
                tell(f"  {progress[1]}")
            elif written < len(self.update.steps) and time.monotonic() - shown > PROGRESS_SECONDS:
                shown = time.monotonic()
                tell(f"  {written:,} of {len(self.update.steps):,} objects written after {shown - started:.0f} s")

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
    totals = [f"{count:,} to {verb}" for verb, count in Counter(_verb(each) for each, _ in update.steps).items()]
    totals += [counted(len(lifecycle), "lifecycle step")] if lifecycle else []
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
        return "(none)" if value is None else value if isinstance(value, str) and len(value) < 40 else "..."

    fields = [
        f"{str(each.path[-1]).removeprefix('billing.kube-dc.com/')} {shown(each.existing)} -> {shown(each.desired)}"
        if len(each.keys) == len(each.path)
        else each.field
        for each in change.differences
    ]
    return f": {', '.join(fields)}" if fields else ""


def update_json(update: Update, reply: ProgramReply) -> dict[str, Any]:
    """Without what was not made."""
    missed = set(reply.get("missed", ()))
    changes = [
        {
            "action": operation.value,
            "kind": change.key.kind.name,
            "namespace": change.key.namespace or None,
            "name": change.key.name,
            "fields": [
                {"field": each.field, "live": each.existing, "desired": each.desired} for each in change.differences
            ],
        }
        for operation, change in update.steps
        if str(change.key) not in missed
    ]
    return {"partial": update.partial, "changes": changes, "lifecycle": reply.get("lifecycle", [])}
