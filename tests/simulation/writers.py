"""The real `up` and the real `watch`, each with the moments at which something else can come between."""

import asyncio
import contextvars
import logging
from collections.abc import Callable
from contextlib import contextmanager, suppress
from typing import NamedTuple
from unittest import mock

import pulumi
from pulumi.runtime import settings as sdk
from pulumi.runtime.stack import wait_for_rpcs

from components import execution, register
from kubedc_quota.cluster.client import Cluster, ClusterError
from kubedc_quota.cluster.mirror import Mirror, MirroredCluster, _Reflection
from kubedc_quota.errors import QuotaError
from kubedc_quota.quota import kinds
from kubedc_quota.quota.kinds import ObjectKey
from kubedc_quota.run.mode import Mode
from kubedc_quota.run.planner import plan_stack
from kubedc_quota.run.resources import WORKLOADS_TYPE
from kubedc_quota.testing.engine import Engine
from kubedc_quota.watch import handler, loop
from kubedc_quota.watch.view import as_watched
from tests.simulation.cluster import Connection
from tests.simulation.runtime import InlineLoop, Runtime

WRITES = ("range", "hrq", "s3", "ips", "web")
AT_A_WRITE = tuple(f"{side} {target}" for target in ("any", *WRITES) for side in ("before", "after"))
"""`before` is after the writer's last read. `after` is between two objects."""
AROUND_THE_WRITES = ("planned", "before Workloads", "before verify", "objects read", "organizations read")
"""The last two fall within the plan, which reads objects and Organizations in parallel. Only one read has ended."""

MAX_TURNS = 40


class Killed(SystemExit):
    """It derives from SystemExit, which ends an event loop at once."""


class Interruption(NamedTuple):
    moment: str
    name: str
    """The organization, where the moment is about one."""
    happens: Callable[[], object]


def kill():
    raise Killed


def fail():
    raise ClusterError("The API server had an internal error (500).", 500)


class Writer:
    def __init__(self, world):
        self.world, self.interruptions, self.is_killed = world, [], False
        self.failing_reads = 0
        """How many of its next reads of one Organization fail."""
        self.overtaken = set()
        """The organizations that changed during this run, or this turn."""
        self.ever_overtaken = set()
        """The organizations that changed during any of the turns that `watch` has just taken."""
        self.has_recorded = True
        """False where `watch` has left entries waiting."""
        self.unread = set()
        """The organizations whose second read failed. The provider still writes the objects that its state lacks."""
        self.just_overtaken = set()
        """The organizations that changed between the last read and the write that is being made."""
        self.is_in_a_hook, self._hooked = False, None

    def reach(self, *moments, name=None):
        """Returns the organizations that changed meanwhile."""
        if self.is_killed:
            raise asyncio.CancelledError
        due = [waiting for waiting in self.interruptions if waiting.moment in moments and name in (None, waiting.name)]
        if not due:
            return set()
        self.interruptions = [waiting for waiting in self.interruptions if waiting not in due]
        before = dict(self.world.revisions)
        try:
            for interruption in due:
                interruption.happens()
        except Killed:
            self.is_killed = True
            raise
        finally:
            changed = {name for name, revision in self.world.revisions.items() if revision != before[name]}
            self.overtaken |= changed
            self.ever_overtaken |= changed
        return changed

    @contextmanager
    def writing(self, key, dry_run=False):
        name, target = self.world.places.get(key, ("", ""))
        if dry_run:
            yield
            return
        # A hook's patch and the provider's apply are one write, with no read between them.
        earlier = self.just_overtaken if key == self._hooked else set()
        self._hooked = key if self.is_in_a_hook else None
        self.just_overtaken = earlier | self.reach("before any", f"before {target}", name=name)
        with self.world.observing(self, key):
            yield
        self.reach("after any", f"after {target}", name=name)

    def reading(self, key):
        """`key` may be a query."""
        if self.failing_reads and key.kind == kinds.ORGANIZATION and key.namespace:
            self.failing_reads -= 1
            self.unread.add(key.namespace)
            fail()

    def listing(self, _query, read):
        return iter(read())

    def idle(self):
        """Called while the writer sleeps."""


class Up(Writer):
    """One `pulumi up --continue-on-error`. Without that flag, a failed write is a kill that keeps the state."""

    def __init__(self, world, interruptions):
        super().__init__(world)
        self.interruptions, self.log = list(interruptions), _Log()
        self._connection, self._engine = Connection(self), _Engine(self)

    @property
    def is_green(self):
        return not (self.is_killed or self.log.errors)

    def run(self):
        """Returns the state that the engine then has."""

        def verify(*arguments, real=execution.verify):
            self.reach("before verify")
            return real(*arguments)

        Runtime.pools_are_lazy = any(interruption.moment == "organizations read" for interruption in self.interruptions)
        with (
            mock.patch.object(Cluster, "connect", lambda *_: self._connection),
            mock.patch.object(execution, "verify", verify),
            suppress(Killed),
            asyncio.Runner(loop_factory=InlineLoop) as runner,
        ):
            runner.run(self._program(), context=contextvars.Context())
        is_whole = self.is_green or (self._engine.state and not self.is_killed)
        return self._engine.state if is_whole else self.world.state | self._engine.state

    async def _program(self):
        sdk.reset_options()
        pulumi.runtime.set_mocks(self._engine.mocks, "kubedc-quota", "simulation", False, self.log, self._engine)
        sdk.SETTINGS.callbacks = self._engine
        try:
            change_set = plan_stack(self.world.stack, self._connection, Mode.UP)
            self.reach("planned")
            register(change_set)
            await wait_for_rpcs()
        except QuotaError as error:
            self.log.error(str(error))

    def listing(self, query, read):
        if query.kind != kinds.ORGANIZATION:
            return iter(read())
        if not Runtime.pools_are_lazy:
            self.reach("objects read")
        found = read()
        self.reach("organizations read")
        return iter(found)


class _Engine(Engine):
    def __init__(self, up):
        super().__init__(up.world.server, up.world.state, excluded=(), preview=False)
        self._up = up

    def _register(self, urn, request, inputs):
        try:
            if request.type == WORKLOADS_TYPE:
                self._up.reach("before Workloads", name=inputs["organization"])
            return super()._register(urn, request, inputs)
        except ClusterError as error:
            self._up.log.error(str(error))
            self.state |= {urn: self._before[urn]} if urn in self._before else {}
            return None

    def _apply(self, inputs, **options):
        with self._up.writing(ObjectKey.of(inputs)):
            return super()._apply(inputs, **options)

    def _run_hooks(self, names):
        for name in names:
            # On the inline loop a hook never has to wait, so one step takes it to its end.
            with suppress(StopIteration), mock.patch.object(self._up, "is_in_a_hook", new=True):
                self._hooks[name](None).send(None)
                raise AssertionError(f"The hook {name} waits for something.")


class _Log(logging.Logger):
    def __init__(self):
        super().__init__("up", logging.ERROR)
        self.errors = []

    def handle(self, record):
        self.errors.append(record.getMessage())


class _Mirror(Mirror):
    """A mirror with no threads, which receives events only when `catch_up` is called."""

    def _start(self, query):
        self._list(reflection := _Reflection(query))
        return reflection

    def catch_up(self, deaf_to=()):
        for query, reflection in self._reflections.items():
            if query.kind not in deaf_to:
                for event in self._cluster.watch(query, str(reflection.version), 0):
                    self._take(reflection, *event)


class _MirroredConnection(MirroredCluster, Connection):
    pass


class Watch(Writer, loop.Controller):
    """A `watch` that has the Lease. `work` takes the place of the controller's threads."""

    def __init__(self, world):
        Writer.__init__(self, world)
        self.lines, stack, connection = [], as_watched(world.stack), Connection(self)
        with (
            mock.patch.object(handler, "Mirror", _Mirror),
            mock.patch.object(loop, "MirroredCluster", _MirroredConnection),
        ):
            loop.Controller.__init__(self, lambda: stack, connection, connection.now, self._note)
        world.server.put(self._lease.key, spec={"holderIdentity": self._lease._identity})
        self._lease._renewed_at = float("inf")
        self._handler.start_over()

    def _note(self, level, event, **fields):
        self.lines.append((level, event, fields))

    @property
    def is_green(self):
        """Whether it has nothing left to do, and reports no trouble."""
        troubled = self._reports.count(lambda status: bool(status.failing or status.obstruction or status.drift))
        return not (self.is_killed or self._view() is None or troubled or self._queue._failures)

    def work(self, interruptions=(), deaf_to=(), *, records=True):
        """Takes turns until none is due. Its watches on the kinds in `deaf_to` lag behind."""
        self.interruptions, self.has_recorded, self.ever_overtaken = list(interruptions), False, set()
        with suppress(Killed):
            for _ in range(MAX_TURNS):
                self.world.server.settle()
                self._mirror.catch_up(deaf_to)
                self._handler.follow()
                self._handler.follow()  # Files are read once they have stopped changing.
                if (view := self._view()) is None or (item := self._queue.get(0)) is None:
                    break
                self.overtaken = set()
                try:
                    self._queue.done(item, failed=not self._worker.take_turn(view, item))
                except QuotaError as error:
                    self._reports.failed("writing", error, item.name)
                    self._queue.done(item, failed=True)
            else:
                raise AssertionError(f"watch does not come to rest: {self.lines[-6:]}")
            if records:
                self._worker.history.write(lambda: True)
                self.has_recorded = not self._queue.backlog

    def idle(self):
        self._mirror.catch_up()
