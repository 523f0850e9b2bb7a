"""The terminal's side of running Pulumi: the plan as text or JSON, and progress."""

import time
from collections import Counter
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from datetime import datetime
from functools import cached_property
from pathlib import Path
from threading import Event, Thread
from typing import TYPE_CHECKING, Any

from kubedc_quota.cli.output import tell, warn
from kubedc_quota.engine.checkpoint import read_state
from kubedc_quota.engine.preparation import prepare_update
from kubedc_quota.engine.update import Step, Update
from kubedc_quota.errors import NotEnforcedError, counted, printable
from kubedc_quota.rollout.conclusion import conclude
from kubedc_quota.rollout.fleet import connect, load_fleet
from kubedc_quota.rollout.rendering import stale_files, write_files
from kubedc_quota.sources.stack import Stack

if TYPE_CHECKING:
    from kubedc_quota.engine.runner import Runner

MAX_LINES = 200
PROGRESS_SECONDS = 5


class Applier:
    def __init__(self, stack: Stack) -> None:
        self._stack = stack
        self._has_waited = False
        self.stale_files: dict[Path, str] = {}
        # Pulumi takes as long to export its state as we take to read the cluster, so both go at once.
        pool = ThreadPoolExecutor(1)
        self._state = pool.submit(read_state, stack, lambda: self._runner.export_state())
        pool.shutdown(wait=False)

    @cached_property
    def _runner(self) -> "Runner":
        """Made late: with nothing to do, loading Pulumi would be a quarter of the run."""
        from kubedc_quota.engine.runner import Runner

        return Runner(self._stack)

    def prepare(self, now: datetime, *, fixing: bool = False) -> Update:
        cluster = None if self._stack.settings.render_to else connect(self._stack.settings)
        fleet = load_fleet(self._stack, now, cluster)
        update = prepare_update(self._stack, fleet, cluster, self._state.result, fixing=fixing)
        if cluster is None:
            self.stale_files = stale_files(self._stack.root / fleet.settings.render_to, fleet.manifests())
        return update

    def carry_out(self, update: Update) -> None:
        started, done, written = time.monotonic(), Event(), 0

        def count() -> None:
            nonlocal written
            written += 1

        def show_progress() -> None:
            while not done.wait(PROGRESS_SECONDS) and written < len(update.steps):
                tell(f"  {written:,} of {len(update.steps):,} objects written after {time.monotonic() - started:.0f} s")

        Thread(target=show_progress, daemon=True).start()
        try:
            if update.needs_pulumi:
                self._runner.up(update, count, self._show_wait)
            write_files(self.stale_files)
        finally:
            done.set()
        tell(f"Applied in {time.monotonic() - started:.1f} s.")

    def check_work(self, update: Update) -> None:
        """The verdict that plain `pulumi up` gives. It does not wait again where the program has."""
        if not (update.run and (check := update.rollout.check)):
            return
        fleet, faults = update.run.fleet, list[str]()
        if check.seconds:
            _, faults, warnings = conclude(
                check, fleet, update.run.cluster, 0 if self._has_waited else check.seconds, tell
            )
            warn(warnings)
        else:
            warn(f"{name} is {check.status[name]}" for name in check.doubtful)
        if fleet.settings.live_organizations:
            warn(faults)
        elif check.failures or faults:
            raise NotEnforcedError([*check.failures, *faults])

    def _show_wait(self, line: str) -> None:
        self._has_waited = True
        tell(f"  {line}")


def update_lines(update: Update, files: int) -> Iterator[str]:
    """`files` is how many rendered files are missing or wrong."""
    if not update.needs_pulumi:
        yield f"{counted(files, 'rendered file')} to write again." if files else "Nothing to do."
        return
    totals = [f"{count:,} to {verb}" for verb, count in Counter(map(_verb, update.steps)).items()]
    totals += [counted(len(update.rollout.notices), "lifecycle step")] if update.rollout.notices else []
    yield f"{', '.join(totals) or 'Only the state and its outputs change'}."
    for step in update.steps[:MAX_LINES]:
        yield printable(f"  {_verb(step):<7}{step.key}{_summary(step)}")
    if len(update.steps) > MAX_LINES:
        yield f"  ... and {len(update.steps) - MAX_LINES:,} more; -o json lists them all."
    yield from (f"  {notice}" for notice in update.rollout.notices)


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


def update_json(update: Update) -> dict[str, Any]:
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
    ]
    return {"partial": bool(update.targets), "changes": changes, "lifecycle": update.rollout.notices}
