"""The same runs in turns, for two comparisons.

`release` compares today's code with the last release. That release has the four protections off, so today's code runs
without them. `defaults` compares today's defaults with that same unprotected fleet.

Each side has a control plane of its own with the same tenants. On a shared one, only one first run would be a first
run, and each side would rewrite the other's objects. Only one side works at a time.
"""

import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack
from functools import partial
from itertools import cycle
from statistics import median

from tools import say
from tools.bench import work
from tools.bench.fleets import Fleets
from tools.bench.measure import Measurement, stolen_seconds
from tools.bench.project import UNPROTECTED, Bench
from tools.bench.results import Result
from tools.bench.versions import release
from tools.bench.watcher import change_plan, watching
from tools.sandbox.control_plane import Sandbox

RELEASE = "323d444"
AGAINST_RELEASE, AGAINST_UNPROTECTED = 1.1, 1.15
STRICTER_AGAINST_RELEASE = {work.PREVIEW: 0.85, work.PLAIN_THIRD: 0.85, work.NOTHING: 0.85, work.ONE: 1.0}
# This is the stricter peer, since no Pulumi run competes with its writes.
RELEASE_WATCH_FLAGS = ("--no-record",)
ENFORCED = f"{work.FIRST}, until HNC enforces every quota"

Times = dict[Bench, list[float]]


def run(fleets: Fleets, *, with_release: bool, with_defaults: bool) -> Iterator[Result]:
    with ExitStack() as stack:
        protected = fleets.created(fleets.size) if with_defaults else None
        unprotected = Bench(stack.enter_context(Sandbox()), fleets.size, settings=UNPROTECTED)
        # The side that is judged goes before its peer, so a cold cache counts against it.
        watch_flags: dict[Bench, Sequence[str]] = {bench: () for bench in (protected, unprotected) if bench}
        released = None
        if with_release:
            code = stack.enter_context(release(RELEASE))
            released = Bench(stack.enter_context(Sandbox()), fleets.size, code, settings={})
            watch_flags[released] = RELEASE_WATCH_FLAGS
        rows = dict(_rows(watch_flags, fleets.turns))
    if released:
        for name, times in rows.items():
            limit = STRICTER_AGAINST_RELEASE.get(name, AGAINST_RELEASE)
            yield _ratio(name, times[unprotected], times[released], f"x {RELEASE}", limit)
    if protected:
        for name, times in rows.items():
            yield _ratio(name, times[protected], times[unprotected], "x with all four off", AGAINST_UNPROTECTED)


def _rows(watch_flags: Mapping[Bench, Sequence[str]], turns: int) -> Iterator[tuple[str, Times]]:
    """The shorter the work, the more noise weighs on it, and the more turns it gets."""
    benches = list(watch_flags)
    for bench in benches:
        bench.await_namespaces()
    yield from _first_runs(benches)
    yield _in_turns(work.NOTHING, work.apply, benches, 6 * turns)
    yield _in_turns(work.ONE, work.change_one, benches, 3 * turns)
    yield _in_turns(work.THIRD, work.change_a_third, benches, turns, settle=True)
    yield _in_turns(work.PLAIN_THIRD, partial(work.change_a_third, run=work.up), benches, turns, settle=True)
    yield _in_turns(work.PREVIEW, work.preview, benches, 2 * turns)
    yield _in_turns(work.DRIFT, work.drift, benches, 6 * turns)
    yield _under_watch(watch_flags, 30 * turns)


def _first_runs(benches: Sequence[Bench]) -> Iterator[tuple[str, Times]]:
    """The sooner a run writes the HRQs, the more of HNC's work shares the cores with it. So both ends are timed."""
    written: Times = {}
    enforced: Times = {}
    for bench in benches:
        started = time.perf_counter()
        written[bench] = [work.up(bench).seconds]
        bench.settle()
        enforced[bench] = [time.perf_counter() - started]
    yield _said(work.FIRST, written)
    yield _said(ENFORCED, enforced)


def _under_watch(watch_flags: Mapping[Bench, Sequence[str]], rounds: int) -> tuple[str, Times]:
    organizations = {bench: cycle(bench.paying) for bench in watch_flags}

    def change(bench: Bench) -> Measurement:
        time.sleep(0.25)  # For HNC to finish with the change before.
        return Measurement(change_plan(bench, next(organizations[bench])), 0)

    with ExitStack() as stack:
        for bench, flags in watch_flags.items():
            bench.go_live()
            stack.enter_context(watching(bench, *flags)).await_first_pass()
            bench.settle()
        return _in_turns(work.WATCHED, change, list(watch_flags), rounds)


def _in_turns(
    name: str, measure: Callable[[Bench], Measurement], benches: Sequence[Bench], rounds: int, settle: bool = False
) -> tuple[str, Times]:
    """`settle` is for work that leaves HNC busy, which the next turn would pay for."""
    times: Times = {bench: [] for bench in benches}
    stolen = stolen_seconds()
    for number in range(rounds):
        for bench in reversed(benches) if number % 2 else benches:
            times[bench].append(measure(bench).seconds)
            if settle:
                bench.settle()
    say(f"The host took {stolen_seconds() - stolen:.1f} s of CPU.")
    return _said(name, times)


def _said(name: str, times: Times) -> tuple[str, Times]:
    say(f"{name}: {', '.join(map(_seconds, times.values()))}")
    return name, times


def _ratio(name: str, ours: Sequence[float], peer: Sequence[float], unit: str, limit: float) -> Result:
    detail = f"{_seconds(ours)} against {_seconds(peer)}"
    return Result(name, median(ours) / median(peer), unit, at_most=None if name == ENFORCED else limit, detail=detail)


def _seconds(times: Sequence[float]) -> str:
    spread = f" ({min(times):.3g} to {max(times):.3g})" if len(times) > 1 else ""
    return f"{median(times):.3g} s{spread}"
