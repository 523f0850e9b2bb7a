"""The terminal's side of running Pulumi: the plan as text or JSON, and progress."""

import time
from collections import Counter
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from datetime import datetime
from functools import cached_property
from threading import Event, Thread
from typing import TYPE_CHECKING, Any

from kubedc_quota.cli.output import tell
from kubedc_quota.engine.checkpoint import read_state
from kubedc_quota.engine.reconcile import Proposal, carry_out, propose
from kubedc_quota.engine.update import Change, Update
from kubedc_quota.errors import counted, printable
from kubedc_quota.rollout.fleet import connect, load_fleet
from kubedc_quota.sources.stack import Stack

if TYPE_CHECKING:
    from kubedc_quota.engine.runner import Runner

MAX_LINES = 200
PROGRESS_SECONDS = 5


class Applier:
    def __init__(self, stack: Stack) -> None:
        self._stack = stack
        # Pulumi takes as long to export its state as we take to read the cluster, so both go at once.
        pool = ThreadPoolExecutor(1)
        self._state = pool.submit(read_state, stack, lambda: self._runner.export_state())
        pool.shutdown(wait=False)

    @cached_property
    def _runner(self) -> "Runner":
        """Made late: with nothing to do, loading Pulumi would be a quarter of the run."""
        from kubedc_quota.engine.runner import Runner

        return Runner(self._stack)

    def propose(self, now: datetime, *, mending: bool = False) -> Proposal:
        cluster = None if self._stack.settings.render_to else connect(self._stack.settings)
        fleet = load_fleet(self._stack, now, cluster)
        return propose(fleet, cluster, self._stack.short_name, self._state.result, mending=mending)

    def carry_out(self, proposal: Proposal) -> None:
        started, done, written = time.monotonic(), Event(), 0

        def count() -> None:
            nonlocal written
            written += 1

        def show_progress() -> None:
            while not done.wait(PROGRESS_SECONDS):
                objects = f"{written:,} of {len(proposal.update.changes):,} objects"
                tell(f"  {objects} written after {time.monotonic() - started:.0f} s")

        Thread(target=show_progress, daemon=True).start()
        try:
            carry_out(proposal, self._runner, count)
        finally:
            done.set()
        tell(f"Applied in {time.monotonic() - started:.1f} s.")


def update_lines(update: Update) -> Iterator[str]:
    if update.is_empty:
        yield "Nothing to do."
        return
    totals = [f"{count:,} to {action}" for action, count in Counter(each.action for each in update.changes).items()]
    totals += [counted(len(update.rollout.notices), "lifecycle step")] if update.rollout.notices else []
    yield f"{', '.join(totals) or 'Only the state and its outputs change'}."
    for change in update.changes[:MAX_LINES]:
        yield printable(f"  {change.action:<7}{change.key}{_summary(change)}")
    if len(update.changes) > MAX_LINES:
        yield f"  ... and {len(update.changes) - MAX_LINES:,} more; -o json lists them all."
    yield from (f"  {notice}" for notice in update.rollout.notices)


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


def update_json(update: Update) -> dict[str, Any]:
    changes = [
        {
            "action": change.action.value,
            "kind": change.key.kind.name,
            "namespace": change.key.namespace or None,
            "name": change.key.name,
            "fields": [
                {"field": each.field, "live": each.existing, "desired": each.desired} for each in change.differences
            ],
        }
        for change in update.changes
    ]
    return {"partial": bool(update.targets), "changes": changes, "lifecycle": update.rollout.notices}
