"""Has Pulumi record what `watch` wrote: in the background, in batches, and in a process of its own."""

import pickle
import shutil
import subprocess
import sys
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from datetime import datetime

from kubedc_quota.apply.recorder import Reply, Request, Task
from kubedc_quota.cluster.lease import Lease
from kubedc_quota.errors import AnotherClusterError, CannotRunError, QuotaError, StackLockedError
from kubedc_quota.sources.stack import Stack
from kubedc_quota.watch.locks import Journal, is_abandoned
from kubedc_quota.watch.queue import backoff
from kubedc_quota.watch.reports import Reports

QUIET_SECONDS = 2
MAX_BATCH_SECONDS = 30
"""Under a steady stream of changes, a batch is closed this long after its first."""
CHECK_SECONDS = 5
SLOW_SECONDS = 120
GIVE_UP_SECONDS = 1800
POLL_SECONDS = 0.1


def require_pulumi(stack: Stack) -> None:
    otherwise = "Or pass --no-record, to run no Pulumi."
    if not stack.name:
        raise CannotRunError(
            f"This command runs Pulumi, so it needs a project. Name its stack with --stack. {otherwise}"
        )
    if not shutil.which("pulumi"):
        raise CannotRunError(f"Cannot run `pulumi`. Install it, and put it on PATH. {otherwise}")


def require_live_sources(stack: Stack) -> None:
    if not (stack.settings.live_plans and stack.settings.live_organizations):
        raise CannotRunError(
            "--no-record needs both plans and organizations to be `cluster`. With files, watch and the CI that runs "
            "`pulumi up` could hold different versions, and undo each other. Change those settings, or drop the flag."
        )


class Recorder:
    def __init__(self, lease: Lease, clock: Callable[[], datetime], reports: Reports) -> None:
        self._journal, self._clock, self._reports, self._log = Journal(lease), clock, reports, reports.log
        reports.on_news = self._note_change
        self._has_checked = False
        self.wrong_cluster: AnotherClusterError | None = None
        """Set while the state is known to be another cluster's."""
        self._first = self._latest = self._under_way = 0.0
        self._failures, self._retry_at = 0, 0.0
        self._lock = threading.Lock()

    def _note_change(self) -> None:
        with self._lock:
            self._latest = time.monotonic()
            self._first = self._first or self._latest

    @property
    def lag(self) -> float:
        """The age of the oldest change that the state may lack."""
        since = self._under_way or self._first
        return since and time.monotonic() - since

    def is_due(self, *, busy: bool) -> bool:
        """While the workers are `busy`, recording would only compete with them for HNC's webhook."""
        now = time.monotonic()
        if not self._first or now < self._retry_at:
            return False
        return not busy and (now - self._latest >= QUIET_SECONDS or now - self._first >= MAX_BATCH_SECONDS)

    def check_cluster(self, stack: Stack) -> None:
        """Raises if the state is another cluster's. A backend that does not say so in time holds nothing up."""
        if stack.settings.cluster_id or (self._has_checked and not self.wrong_cluster):
            return
        self._has_checked, deadline = True, time.monotonic() + CHECK_SECONDS
        with suppress(QuotaError):
            self._run(Task.CHECK_CLUSTER, stack, lambda: time.monotonic() < deadline)
        if self.wrong_cluster:
            raise AnotherClusterError(str(self.wrong_cluster))

    def record(self, stack: Stack, may_go_on: Callable[[], bool]) -> None:
        with self._lock:
            self._under_way, self._first = self._first, 0.0
        started = time.monotonic()
        try:
            steps = self._record(stack, may_go_on)
        except Exception as error:  # Whatever it was, the next run may go better.
            self._reports.failed("recording", error)
            self._retry_at, self._failures = time.monotonic() + backoff(self._failures + 2), self._failures + 1
            with self._lock:
                self._first = self._under_way or self._first
            return
        finally:
            self._under_way = 0.0
        self._failures = 0
        if steps is not None:
            self._reports.metrics.apply_seconds.observe(seconds := time.monotonic() - started)
            self._log("info", "applied", seconds=round(seconds, 2), count=len(steps), changes=steps[:50])

    def _record(self, stack: Stack, may_go_on: Callable[[], bool]) -> list[str] | None:
        # With nothing else to do, a run still finds the lock that a predecessor may have left.
        task = Task.RECORD_ANYWAY if self._journal.unfinished() else Task.RECORD
        try:
            with self._journal.recording():
                return self._run(task, stack, may_go_on)
        except StackLockedError as error:
            if not is_abandoned(str(error), self._journal.unfinished()):
                raise
        self._run(Task.CLEAR_LOCK, stack, may_go_on)
        self._log("warning", "cleared the lock of a killed run")
        with self._journal.recording():
            return self._run(task, stack, may_go_on)

    def _run(self, task: Task, stack: Stack, may_go_on: Callable[[], bool]) -> list[str] | None:
        reply = self._ask(Request(task, stack, self._clock()), may_go_on)
        if isinstance(reply.error, AnotherClusterError):
            self.wrong_cluster = reply.error
        if reply.error:
            raise reply.error
        self.wrong_cluster = None
        return reply.steps

    def _ask(self, request: Request, may_go_on: Callable[[], bool]) -> Reply:
        command = [sys.executable, "-m", "kubedc_quota.apply.recorder"]
        pipe = subprocess.PIPE
        process = subprocess.Popen(command, stdin=pipe, stdout=pipe, stderr=subprocess.STDOUT, process_group=0)
        assert process.stdin and process.stdout
        output: list[bytes] = []
        reader = threading.Thread(target=_read_until_the_end, args=[process, output], daemon=True)
        reader.start()
        started, is_slow = time.monotonic(), False
        # Closing its input ends it, as does our own death.
        with suppress(BrokenPipeError), process.stdin:
            pickle.dump(request, process.stdin)
            process.stdin.flush()
            while reader.is_alive():
                if (seconds := time.monotonic() - started) > GIVE_UP_SECONDS or not may_go_on():
                    raise CannotRunError(f"The recording run was ended after {seconds:.0f} s.")
                if seconds > SLOW_SECONDS and not is_slow:
                    is_slow = True
                    self._log("warning", "recording is slow", seconds=round(seconds))
                reader.join(POLL_SECONDS)
        reader.join()
        return Reply.of(output[0], process.returncode)


def _read_until_the_end(process: subprocess.Popen[bytes], output: list[bytes]) -> None:
    assert process.stdout
    with process.stdout:
        output.append(process.stdout.read())
    process.wait()
