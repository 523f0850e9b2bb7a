"""Tells a stack lock that a killed `watch` left behind from anyone else's. File and bucket locks never expire."""

import json
import os
import re
import socket
import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from datetime import datetime
from pathlib import Path
from typing import NamedTuple

from kubedc_quota.cluster.lease import Lease
from kubedc_quota.errors import StackLockedError

_MAX_RUNS = 10
_LOCK = re.compile(r"created by .*@(\S+) \(pid (\d+)\) at (\S+)")

_NOTE = "billing.kube-dc.com/unfinished-runs"


class Run(NamedTuple):
    """A Pulumi run that was begun and is not known to have ended well, in seconds since the epoch."""

    host: str
    since: int
    until: int | None = None
    """None while it may still be going."""


class Journal:
    """Keeps the unfinished runs on the Lease, where a successor finds them."""

    def __init__(self, lease: Lease) -> None:
        self._lease = lease

    def unfinished(self) -> list[Run]:
        try:
            runs = [Run(*each) for each in json.loads(self._lease.notes.get(_NOTE) or "[]")]
        except (ValueError, TypeError):
            return []
        # One that is still open was the last holder's, and cannot have taken a lock after that holder's time was up.
        return [run._replace(until=run.until or self._lease.predecessor_expired) for run in runs]

    @contextmanager
    def recording(self) -> Iterator[None]:
        earlier, run = self.unfinished()[-_MAX_RUNS:], Run(socket.gethostname(), int(time.time()))
        self._lease.write_note(_NOTE, json.dumps([*earlier, run]))
        try:
            yield
        except StackLockedError:
            self._lease.write_note(_NOTE, json.dumps(earlier))
            raise
        except Exception:
            # Pulumi alone may have been killed, and left its lock.
            self._lease.write_note(_NOTE, json.dumps([*earlier, run._replace(until=int(time.time()))]))
            raise
        self._lease.write_note(_NOTE, None)


def is_abandoned(message: str, runs: Iterable[Run]) -> bool:
    """`message` is Pulumi's list of locks. `pulumi cancel` clears them all, so all must come from `runs`."""
    over = [run for run in runs if run.until is not None]

    def left_behind(host: str, pid: str, taken: str) -> bool:
        moment = datetime.fromisoformat(taken).timestamp()
        ours = any(run.host == host and run.since <= moment <= (run.until or 0) for run in over)
        return ours and not (host == socket.gethostname() and _pulumi_is_running(int(pid)))

    locks = _LOCK.findall(message)
    return bool(locks) and all(left_behind(*lock) for lock in locks)


def _pulumi_is_running(pid: int) -> bool:
    """Outside a container, Pulumi outlives a `watch` that was killed."""
    if Path("/proc/self").exists():
        try:
            return b"pulumi" in Path(f"/proc/{pid}/cmdline").read_bytes()
        except OSError:
            return False
    try:
        os.kill(pid, 0)
    except ProcessLookupError:
        return False
    except PermissionError:
        return True
    return True
