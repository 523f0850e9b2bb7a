"""The process in which `watch` has Pulumi record. It is apart so that its CPU and memory are never a quota's delay.

It reads one pickled `Request` from its parent, prints a `Reply`, and is ended by the end of its input.
"""

import json
import os
import pickle
import signal
import sys
import threading
import time
from dataclasses import replace
from datetime import datetime
from enum import Enum, auto
from typing import NamedTuple, Self

from kubedc_quota import collector
from kubedc_quota.cluster import client
from kubedc_quota.errors import AnotherClusterError, CannotRunError, QuotaError, StackLockedError
from kubedc_quota.sources.stack import Stack

GRACE_SECONDS = 3
"""For Pulumi to give up its lock. It is less than the margin on a Lease that was lost."""
PARALLEL = "8"
"""Each write takes a turn at HNC's webhook, where a payment must not find a long line."""


class Task(Enum):
    CHECK_CLUSTER = auto()
    RECORD = auto()
    RECORD_ANYWAY = auto()
    CLEAR_LOCK = auto()


class Request(NamedTuple):
    task: Task
    stack: Stack
    now: datetime


class Reply(NamedTuple):
    steps: list[str] | None = None
    """None where Pulumi had nothing to do."""
    error: QuotaError | None = None

    def __str__(self) -> str:
        return json.dumps([self.steps, self.error and [type(self.error).__name__, str(self.error)]])

    @classmethod
    def of(cls, output: bytes, exit_code: int) -> Self:
        if exit_code:
            said = output.decode(errors="replace")[-2000:]
            return cls(error=CannotRunError(f"The recording run ended with {exit_code}. {said}".strip()))
        steps, error = json.loads(output.splitlines()[-1])
        sorts = {each.__name__: each for each in (AnotherClusterError, StackLockedError)}
        return cls(steps, error and sorts.get(error[0], CannotRunError)(error[1]))


def _carry_out(request: Request) -> list[str] | None:
    # Imported late: `watch` imports this module too, and is much smaller without Pulumi's SDK.
    from kubedc_quota.apply.checkpoint import read_state
    from kubedc_quota.apply.runner import Runner
    from kubedc_quota.apply.update import plan_update, require_same_cluster
    from kubedc_quota.cluster.inventory import read_inventory
    from kubedc_quota.reconcile.result import Action
    from kubedc_quota.run.brake import HELD, disruption_of, hold
    from kubedc_quota.run.fleet import connect, load_fleet
    from kubedc_quota.run.plan import make_plan
    from kubedc_quota.run.run import reconcile_inventory

    task, stack, now = request
    if task is Task.CLEAR_LOCK:
        Runner(stack).clear_lock()
        return None
    # The state first: however long the backend takes, what is then read from the cluster is fresh.
    state, cluster = read_state(stack, lambda: Runner(stack).export_state()), connect(stack.settings)
    require_same_cluster(state, stack.settings, cluster.uid)
    if task is Task.CHECK_CLUSTER:
        return None
    # `watch` has made the changes itself, so this run touches no workload and waits for nothing.
    fleet = load_fleet(replace(stack, settings=stack.settings.model_copy(update={"await_seconds": 0})), now, cluster)
    inventory = read_inventory(cluster, stack.settings, workloads=False)
    run = reconcile_inventory(fleet, cluster, inventory, usage=not stack.settings.live_organizations)
    # Nor may it disrupt anyone, as only `watch` knows how many it has of late.
    if stack.settings.max_disruptions:
        hold(run, [each.name for each in run.organizations if disruption_of(each, stack.settings)], HELD)
    update = plan_update(make_plan(run, {Action.WRITE}), stack, state)
    if not (update.needs_pulumi or task is Task.RECORD_ANYWAY):
        return None
    Runner(stack).up(update)
    return [f"{step.operation} {step.key}" for step in update.steps]


def _end_with_parent() -> None:
    # Not `sys.stdin`, whose lock would hold up Python's exit.
    while os.read(0, 1024):
        pass
    os.killpg(0, signal.SIGINT)
    time.sleep(GRACE_SECONDS)
    os.killpg(0, signal.SIGKILL)


def main() -> None:
    request: Request = pickle.load(sys.stdin.buffer)
    signal.signal(signal.SIGINT, lambda *_: None)  # It is meant for Pulumi.
    threading.Thread(target=_end_with_parent, daemon=True).start()
    collector.for_one_run()
    if request.task is not Task.CHECK_CLUSTER:
        os.nice(19)
        client.CONCURRENCY = 1  # The API server has no low priority, and several large lists would delay a change.
    os.environ.setdefault("PULUMI_PARALLEL", PARALLEL)
    try:
        reply = Reply(_carry_out(request))
    except QuotaError as error:
        reply = Reply(error=error)
    print(f"\n{reply}", flush=True)
    os._exit(0)


if __name__ == "__main__":
    # By its own name, so that the classes are those that the request was pickled with.
    from kubedc_quota.apply import recorder

    recorder.main()
