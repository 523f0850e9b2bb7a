"""Takes threads and real time out of our code, so that a sequence follows from its seed alone."""

import asyncio
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager, nullcontext
from datetime import datetime
from functools import cache, partial
from pathlib import Path
from types import SimpleNamespace
from unittest import mock

import components.execution
import components.shortcuts
from kubedc_quota import collector
from kubedc_quota.errors import CannotRunError
from kubedc_quota.history import commits
from kubedc_quota.run import fleet
from kubedc_quota.watch import loop, worker

LEAST_SLEEP_SECONDS = 1.5
"""A sleep may always last longer than was asked. Each poll costs a plan, so this keeps a wait to a few."""


class Runtime:
    """What the patched clock and thread pools share. It serves one world at a time."""

    world = None
    folder = None
    snapshots = None
    pools_are_lazy = False


class InlinePool(nullcontext):
    """A job runs at once or, as on a slow thread, only when its result is asked for."""

    def __init__(self, _threads):
        super().__init__(self)

    def submit(self, work, *arguments):
        result = cache(partial(work, *arguments))
        if not Runtime.pools_are_lazy:
            result()
        return SimpleNamespace(result=result)

    map = staticmethod(map)


class InlineLoop(asyncio.SelectorEventLoop):
    """Whichever executor is named, the work is done on the spot."""

    def run_in_executor(self, _executor, work, *arguments):
        future = self.create_future()
        try:
            future.set_result(work(*arguments))
        except Exception as error:
            future.set_exception(error)
        return future

    def call_exception_handler(self, _context):
        """A killed run leaves tasks whose errors nobody reads."""


class _ServersDatetime(datetime):
    @classmethod
    def now(cls, _zone=None):
        return Runtime.world.server.server_time()


def _monotonic():
    return Runtime.world.server.seconds


def _sleep(seconds):
    Runtime.world.sleep(max(seconds, LEAST_SLEEP_SECONDS))


def _no_git(*_):
    raise CannotRunError("This is no git repository.")


def _parsing_once():
    """Neither result depends on a setting that the simulation varies."""
    parse, read, parsed = fleet.parse_catalogue, fleet.read_catalogue, {}

    def once(key, work, *arguments):
        if key not in parsed:
            parsed[key] = work(*arguments)
        return parsed[key]

    yield fleet, "parse_catalogue", lambda text, *rest: once(text, parse, text, *rest)
    yield fleet, "read_catalogue", lambda path, *rest: once(path.read_bytes(), read, path, *rest)


@contextmanager
def simulated():
    virtual_time = SimpleNamespace(monotonic=_monotonic, sleep=_sleep, time_ns=lambda: 0)
    ours = [module for name, module in sys.modules.items() if name.startswith("kubedc_quota.")]
    changes = [
        *((module, "time", virtual_time) for module in ours if vars(module).get("time") is time),
        *(
            (module, "ThreadPoolExecutor", InlinePool)
            for module in ours
            if vars(module).get("ThreadPoolExecutor") is ThreadPoolExecutor
        ),
        (loop, "WorkQueue", partial(loop.WorkQueue, _monotonic)),
        (worker, "Fights", partial(worker.Fights, _monotonic)),
        (components.execution, "datetime", _ServersDatetime),
        (commits, "git", _no_git),
        # The rest only saves time.
        (collector, "for_a_service", lambda: None),
        (components.shortcuts, "version", cache(components.shortcuts.version)),
        *_parsing_once(),
    ]
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        changes += [(Runtime, "folder", folder), (Runtime, "world", None), (Runtime, "snapshots", {})]
        for owner, name, value in changes:
            stack.enter_context(mock.patch.object(owner, name, value))
        yield
