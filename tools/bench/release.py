"""Today's code against the last release.

Each has a control plane of its own with the same tenants. On a shared one, only one first run would be a first run,
and each version would rewrite the other's objects. They take turns, and only one works at a time.
"""

import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import partial
from itertools import cycle
from statistics import median

from tools import say
from tools.bench import latency, work
from tools.bench.measure import Measurement, stolen_seconds
from tools.bench.project import LIVE_STACK, UNPROTECTED, Bench
from tools.bench.results import Result
from tools.bench.versions import release
from tools.bench.watcher import change_plan, watching
from tools.sandbox.control_plane import Sandbox

RELEASE = "323d444"
AT_MOST = 1.1
STRICTER = {work.PREVIEW: 0.85, work.PLAIN_THIRD: 0.85, work.NOTHING: 0.85, work.ONE: 1.0}
# The stricter peer: no Pulumi run competes with its writes.
RELEASE_WATCH_FLAGS = ("--no-record",)


def run(size: int, turns: int, *, with_latency: bool) -> list[Result]:
    """That release has the four protections off, so today's code runs without them too."""
    with Sandbox() as ours:
        with release(RELEASE) as released, Sandbox() as theirs:
            say(f"Creating {size} tenants, twice.")
            with ThreadPoolExecutor() as pool:
                today, peer = pool.map(Bench, (ours, theirs), (size, size), (None, released), (UNPROTECTED, {}))
            results = compare(today, peer, turns, RELEASE_WATCH_FLAGS)
        return results + (latency.measure(today, turns) if with_latency else [])


def compare(today: Bench, peer: Bench, turns: int, peer_watch_flags: Sequence[str] = ()) -> list[Result]:
    return [*_pulumi_rows((today, peer), turns), _watch_row(today, peer, turns, peer_watch_flags)]


def _pulumi_rows(benches: Sequence[Bench], turns: int) -> Iterator[Result]:
    """The shorter the work, the more noise weighs on it, and the more turns it gets."""
    for bench in benches:
        bench.await_namespaces()
    yield from _first_runs(benches)
    yield _in_turns(work.NOTHING, work.apply, benches, 6 * turns)
    yield _in_turns(work.ONE, work.change_one, benches, 3 * turns)
    yield _in_turns(work.THIRD, work.change_a_third, benches, turns, settle=True)
    yield _in_turns(work.PLAIN_THIRD, partial(work.change_a_third, run=work.up), benches, turns, settle=True)
    yield _in_turns(work.PREVIEW, work.preview, benches, 2 * turns)
    yield _in_turns(work.DRIFT, work.drift, benches, 6 * turns)


def _watch_row(today: Bench, peer: Bench, turns: int, peer_flags: Sequence[str]) -> Result:
    for bench in (today, peer):
        bench.go_live()
    organizations = {bench: cycle(bench.paying) for bench in (today, peer)}

    def change(bench: Bench) -> Measurement:
        time.sleep(0.25)  # For HNC to finish with the change before.
        return Measurement(change_plan(bench, next(organizations[bench])), 0)

    with watching(today, LIVE_STACK) as ours, watching(peer, LIVE_STACK, *peer_flags) as theirs:
        for watcher in (ours, theirs):
            watcher.await_first_pass()
        for bench in (today, peer):
            bench.settle()
        return _in_turns(work.WATCHED, change, (today, peer), 30 * turns)


def _first_runs(benches: Sequence[Bench]) -> Iterator[Result]:
    """The sooner a run writes the HRQs, the more of HNC's work shares the cores with it. So both ends are timed."""
    written, enforced = [], []
    for bench in benches:
        started = time.perf_counter()
        written.append(work.up(bench).seconds)
        bench.settle()
        enforced.append(time.perf_counter() - started)
    yield _compared(work.FIRST, written[:1], written[1:])
    yield replace(_compared(f"{work.FIRST}, until HNC enforces every quota", enforced[:1], enforced[1:]), at_most=None)


def _in_turns(
    name: str, measure: Callable[[Bench], Measurement], benches: Sequence[Bench], rounds: int, settle: bool = False
) -> Result:
    """`settle` is for work that leaves HNC busy, which the next turn would pay for."""
    times: dict[Bench, list[float]] = {bench: [] for bench in benches}
    stolen = stolen_seconds()
    for number in range(rounds):
        # Today's code goes first, so a cold cache counts against it. Then the order alternates.
        for bench in reversed(benches) if number % 2 else benches:
            times[bench].append(measure(bench).seconds)
            if settle:
                bench.settle()
    say(f"The host took {stolen_seconds() - stolen:.1f} s of CPU.")
    return _compared(name, *times.values())


def _compared(name: str, today: Sequence[float], released: Sequence[float]) -> Result:
    say(f"{name}: {(detail := f'{_seconds(today)} against {_seconds(released)}')}")
    return Result(
        name, median(today) / median(released), f"x {RELEASE}", at_most=STRICTER.get(name, AT_MOST), detail=detail
    )


def _seconds(times: Sequence[float]) -> str:
    spread = f" ({min(times):.3g} to {max(times):.3g})" if len(times) > 1 else ""
    return f"{median(times):.3g} s{spread}"
