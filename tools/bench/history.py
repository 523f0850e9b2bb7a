"""Whether long histories slow a run down, and how a statement grows with the fleet."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from datetime import timedelta
from itertools import islice
from statistics import median

from kubedc_quota.cluster.client import concurrently
from kubedc_quota.history.store import PAGE_ENTRIES, Store
from kubedc_quota.quota.settings import Settings
from tools import say
from tools.bench import work
from tools.bench.project import STACK, Bench
from tools.bench.results import Result
from tools.bench.watcher import change_plan, watching
from tools.sandbox.control_plane import Sandbox

SMALL, LARGE, ENTRIES = 100, 1000, 100


def run() -> list[Result]:
    with _with_histories(SMALL) as bench:
        few = _statements(bench)
    with _with_histories(LARGE) as bench:
        many = _statements(bench)
        return [
            *(_scaling(name, many[name], few[name]) for name in few),
            _on_against_off(bench, work.PREVIEW, 3, lambda: [work.preview(bench).seconds]),
            _on_against_off(bench, work.DRIFT, 7, lambda: [work.drift(bench).seconds]),
            _on_against_off(bench, "one annotation to its HRQ under `watch`", 2, lambda: _changes(bench)),
        ]


@contextmanager
def _with_histories(size: int) -> Iterator[Bench]:
    with Sandbox() as sandbox:
        say(f"Creating {size} tenants, with {ENTRIES} entries each.")
        bench = Bench(sandbox, size)
        _keep_history(bench, True)
        bench.await_namespaces()
        work.up(bench)
        store = Store(bench.cluster, Settings(organizations="cluster"))
        concurrently(lambda name: _lengthen(store, name), bench.fleet)
        bench.settle()
        yield bench


def _lengthen(store: Store, name: str) -> None:
    """Repeats the first entry at other prices until the pages and the head are full, which is the slowest case."""
    head = store.head(name)
    first = head.entries[0]
    earlier = [
        replace(first, at=first.at - timedelta(hours=n), subscription={**first.subscription, "price": f"{n}.00 EUR"})
        for n in range(ENTRIES - 2, 0, -1)
    ]
    rest = iter([*earlier, first])
    while page := list(islice(rest, PAGE_ENTRIES - len(head.entries) % PAGE_ENTRIES)):
        store.append(name, head, page, head.terms, head.basis)
        head = store.head(name)


def _keep_history(bench: Bench, is_on: bool) -> None:
    bench.configure(STACK, organizations="cluster", plans="cluster", history=is_on)
    bench.publish_catalogue(str)


def _statements(bench: Bench) -> dict[str, float]:
    command = (*bench.quotactl, "statement", time.strftime("%Y-%m", time.gmtime()), f"--stack={STACK}")
    return {
        name: median(bench.run(*command, *options).seconds for _ in range(3))
        for name, options in {"a statement": (), "`statement --totals`": ("--totals", "-o", "csv")}.items()
    }


def _scaling(name: str, many: float, few: float) -> Result:
    detail = f"{many:.3g} s against {few:.3g} s"
    return Result(f"{name}, against {SMALL} organizations", many / few, "x", at_most=11, detail=detail)


def _changes(bench: Bench) -> list[float]:
    with watching(bench, STACK) as watcher:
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
            _keep_history(bench, is_on)
            times[is_on] += measure()
    on, off = map(median, times.values())
    detail = f"{on:.3g} s against {off:.3g} s"
    say(f"{name}: {detail}")
    return Result(f"{name}, with history", on / off, "x without", at_most=1.15, detail=detail)
