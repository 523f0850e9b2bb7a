"""The process in which `watch` has Pulumi record. It is apart so that its CPU and memory are never a quota's delay.

It reads one pickled `Request` from its parent, prints an `Outcome`, and is ended by the end of its input.
"""

import gc
import json
import os
import pickle
import signal
import sys
import threading
import time
from datetime import datetime
from enum import Enum, auto
from typing import NamedTuple, Self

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


class Outcome(NamedTuple):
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
    from kubedc_quota.engine.checkpoint import read_state
    from kubedc_quota.engine.preparation import prepare_recording, require_same_cluster
    from kubedc_quota.engine.runner import Runner
    from kubedc_quota.rollout.fleet import connect, load_fleet

    task, stack, now = request
    if task is Task.CLEAR_LOCK:
        Runner(stack).clear_lock()
        return None
    # The state first: however long the backend takes, what is then read from the cluster is fresh.
    state, cluster = read_state(stack, lambda: Runner(stack).export_state()), connect(stack.settings)
    require_same_cluster(state, stack.settings, cluster)
    if task is Task.CHECK_CLUSTER:
        return None
    update = prepare_recording(stack, load_fleet(stack, now, cluster), cluster, state)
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
    gc.disable()
    if request.task is not Task.CHECK_CLUSTER:
        os.nice(10)
    os.environ.setdefault("PULUMI_PARALLEL", PARALLEL)
    try:
        outcome = Outcome(_carry_out(request))
    except QuotaError as error:
        outcome = Outcome(error=error)
    print(f"\n{outcome}", flush=True)
    os._exit(0)


if __name__ == "__main__":
    # By its own name, so that the classes are those that the request was pickled with.
    from kubedc_quota.engine import recorder

    recorder.main()
