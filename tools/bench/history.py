"""Whether long histories slow a run down, and how a statement grows with the fleet."""

import time
from collections.abc import Callable, Iterator
from dataclasses import replace
from datetime import timedelta
from itertools import islice
from statistics import median

from kubedc_quota.cluster.client import concurrently
from kubedc_quota.history.store import PAGE_ENTRIES, Store
from kubedc_quota.quota.settings import Settings
from tools import say
from tools.bench import work
from tools.bench.fleets import Fleets
from tools.bench.project import STACK, Bench
from tools.bench.results import Result, growth
from tools.bench.watcher import change_plan, watching

ENTRIES = 100


def run(fleets: Fleets) -> Iterator[Result]:
    tenth = fleets.size // 10
    few = _statements(_with_long_histories(fleets.deployed(tenth)))
    bench = _with_long_histories(fleets.deployed(fleets.size))
    for name, seconds in _statements(bench).items():
        yield growth(name, seconds, few[name], tenth)
    yield _on_against_off(bench, work.PREVIEW, 3, lambda: [work.preview(bench).seconds])
    yield _on_against_off(bench, work.DRIFT, 7, lambda: [work.drift(bench).seconds])
    yield _on_against_off(bench, work.WATCHED, 2, lambda: _changes(bench))


def _with_long_histories(bench: Bench) -> Bench:
    bench.go_live()
    # An earlier benchmark may have changed plans without Pulumi, and a preview must find nothing to do.
    work.up(bench)
    store = Store(bench.cluster, Settings(organizations="cluster"))
    concurrently(lambda name: _lengthen(store, name), bench.fleet)
    bench.settle()
    return bench


def _lengthen(store: Store, name: str) -> None:
    """Repeats the last entry at other prices until the pages and the head are full, which is the slowest case."""
    head = store.head(name)
    last = head.entries[-1]
    earlier = [
        replace(last, at=last.at - timedelta(hours=n), subscription={**last.subscription, "price": f"{n}.00 EUR"})
        for n in range(ENTRIES - 2, 0, -1)
    ]
    rest = iter([*earlier, last])
    while page := list(islice(rest, PAGE_ENTRIES - len(head.entries) % PAGE_ENTRIES)):
        store.append(name, head, page, head.terms, head.basis)
        head = store.head(name)


def _statements(bench: Bench) -> dict[str, float]:
    command = (*bench.quotactl, "statement", time.strftime("%Y-%m", time.gmtime()), f"--stack={STACK}")
    return {
        name: median(bench.run(*command, *options).seconds for _ in range(3))
        for name, options in {"a statement": (), "`statement --totals`": ("--totals", "-o", "csv")}.items()
    }


def _changes(bench: Bench) -> list[float]:
    with watching(bench) as watcher:
        watcher.await_first_pass()
        times = []
        for name in bench.paying[:20]:
            time.sleep(0.5)
            times.append(change_plan(bench, name))
        return times


def _on_against_off(bench: Bench, name: str, rounds: int, measure: Callable[[], list[float]]) -> Result:
    times: dict[bool, list[float]] = {True: [], False: []}
    for number in range(rounds):
        for is_on in (False, True) if number % 2 else (True, False):
            bench.go_live(history=is_on)
            times[is_on] += measure()
    on, off = map(median, times.values())
    detail = f"{on:.3g} s against {off:.3g} s"
    say(f"{name}: {detail}")
    return Result(f"{name}, with history", on / off, "x without", at_most=1.15, detail=detail)
