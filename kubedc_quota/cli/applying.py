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
from kubedc_quota.apply.update import Step, Update, plan_update, require_same_cluster
from kubedc_quota.cli.output import tell
from kubedc_quota.cluster.gateway import forget_buckets
from kubedc_quota.errors import counted, printable
from kubedc_quota.run.applied import Applied, as_planned
from kubedc_quota.run.enforcement import WAITING
from kubedc_quota.run.fleet import connect, load_fleet
from kubedc_quota.run.plan import make_plan, plan_to_render
from kubedc_quota.run.rendering import stale_files, write_files
from kubedc_quota.run.run import reconcile_to_write
from kubedc_quota.run.summary import notices
from kubedc_quota.run.verify import Outcome, verify
from kubedc_quota.run.writes import EVERYTHING, LIFTING_NOTHING
from kubedc_quota.sources.stack import Stack

if TYPE_CHECKING:
    from kubedc_quota.apply.runner import Runner

MAX_LINES = 200
PROGRESS_SECONDS = 5

_STEP_DONE = re.compile(r"^\s*[-+~]+\s+kubernetes:\S+ \S+ (created|updated|deleted)")
_WAITING = re.compile(rf".*pulumi:pulumi:Stack .*({WAITING}.*)")


class Applier:
    def __init__(self, stack: Stack, now: datetime | None, *, fixing: bool = False) -> None:
        """It plans. When `fixing`, nothing is lifted or deleted."""
        self._stack, self.stale_files = stack, dict[Path, str]()
        # Pulumi takes as long to export its state as we take to read the cluster, so both go at once.
        with ThreadPoolExecutor(1) as pool:
            state = pool.submit(read_state, stack, lambda: self._runner.export_state())
            if folder := stack.settings.render_to:
                self.update = plan_update(
                    plan_to_render(load_fleet(stack, now or datetime.now(UTC))), stack, state.result()
                )
                self.stale_files = stale_files(stack.root / folder, self.update.unchanged)
                return
            run, actions = (
                reconcile_to_write(stack, now, connect(stack.settings)),
                LIFTING_NOTHING if fixing else EVERYTHING,
            )
            require_same_cluster(state.result(), stack.settings, run.cluster.uid)
        idle = not any(each.doing(*actions) for each in run)
        plan = make_plan(run, actions, tolerant=fixing, read_only=idle, goes_on=True)
        self.update = plan_update(plan, stack, state.result(), deletes=not fixing)

    @cached_property
    def _runner(self) -> "Runner":
        """Made late: with nothing to do, loading Pulumi would be a quarter of the run."""
        from kubedc_quota.apply.runner import Runner

        return Runner(self._stack)

    @property
    def has_work(self) -> bool:
        return self.update.needs_pulumi or bool(self.stale_files)

    def carry_out(self) -> Outcome:
        plan, started, written = self.update.plan, time.monotonic(), 0
        shown = started

        def follow(line: str) -> None:
            nonlocal written, shown
            written += bool(_STEP_DONE.match(line))
            if waiting := _WAITING.match(line):
                tell(f"  {waiting[1]}")
            elif written < len(self.update.steps) and time.monotonic() - shown > PROGRESS_SECONDS:
                shown = time.monotonic()
                tell(f"  {written:,} of {len(self.update.steps):,} objects written after {shown - started:.0f} s")

        outcome = self._runner.up(self.update, follow) if self.update.needs_pulumi else None
        write_files(self.stale_files)
        forget_buckets()
        if self.has_work:
            tell(f"Applied in {time.monotonic() - started:.1f} s.")
        return outcome or (verify(plan, as_planned(plan), tell) if plan.destination.on_cluster else Outcome([]))


def update_lines(update: Update, files: int) -> Iterator[str]:
    """`files` is how many rendered files are missing or wrong."""
    if not update.needs_pulumi:
        yield f"{counted(files, 'rendered file')} to write again." if files else "Nothing to do."
        return
    lifecycle = notices(as_planned(update.plan))
    totals = [f"{count:,} to {verb}" for verb, count in Counter(map(_verb, update.steps)).items()]
    totals += [counted(len(lifecycle), "lifecycle step")] if lifecycle else []
    yield f"{', '.join(totals) or 'Only the state and its outputs change'}."
    for step in update.steps[:MAX_LINES]:
        yield printable(f"  {_verb(step):<7}{step.key}{_summary(step)}")
    if len(update.steps) > MAX_LINES:
        yield f"  ... and {len(update.steps) - MAX_LINES:,} more; -o json lists them all."
    yield from (f"  {notice}" for notice in lifecycle)


def _verb(step: Step) -> str:
    return step.operation.name.lower()


def _summary(step: Step) -> str:
    def shown(value: object) -> str:
        return "(none)" if value is None else value if isinstance(value, str) and len(value) < 40 else "..."

    fields = [
        f"{str(each.path[-1]).removeprefix('billing.kube-dc.com/')} {shown(each.existing)} -> {shown(each.desired)}"
        if len(each.keys) == len(each.path)
        else each.field
        for each in step.differences
    ]
    return f": {', '.join(fields)}" if fields else ""


def update_json(update: Update, applied: list[Applied]) -> dict[str, Any]:
    """Without what was not made."""
    missed = {change.key for each in applied for change in each.planned.changes if change not in each.made}
    changes = [
        {
            "action": step.operation.value,
            "kind": step.key.kind.name,
            "namespace": step.key.namespace or None,
            "name": step.key.name,
            "fields": [
                {"field": each.field, "live": each.existing, "desired": each.desired} for each in step.differences
            ],
        }
        for step in update.steps
        if step.key not in missed
    ]
    return {"partial": update.partial, "changes": changes, "lifecycle": notices(applied)}
