"""On a lived-in fleet with live sources: `watch`, `drift` and `doctor ORG`."""

import re
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from statistics import median

from kubedc_quota.cluster.client import Query, concurrently
from kubedc_quota.quota import kinds, names
from kubedc_quota.quota.kinds import dig
from tools import say
from tools.bench.drift import drift_against_floor
from tools.bench.fleets import Fleets
from tools.bench.latency import change_plans
from tools.bench.measure import stolen_seconds
from tools.bench.project import STACK, Bench, hrq_key
from tools.bench.results import Result
from tools.bench.watcher import Watcher, time_to_hrq, watching

SMALL = 10
CHANGES, WARM_UP = 200, 20


def run(fleets: Fleets) -> Iterator[Result]:
    with _watched(fleets.deployed(SMALL)) as (bench, watcher, _):
        small = median(change_plans(bench, 10, every=1))
        bench.settle()
        few = _doctor(bench)
    with _watched(fleets.deployed(fleets.size)) as (bench, watcher, floor):
        yield from _rows(bench, watcher, floor, small)
        many = _doctor(bench)
        detail = f"{many:.3g} s against {few:.3g} s"
        yield Result(f"`doctor ORG`, against {SMALL} organizations", many / few, "x", at_most=1.5, detail=detail)
        yield drift_against_floor(bench, "lived-in", at_most=None)


def _doctor(bench: Bench) -> float:
    command = (*bench.quotactl, "doctor", bench.paying[0], f"--stack={STACK}")
    return median(bench.run(*command).seconds for _ in range(7))


@contextmanager
def _watched(bench: Bench) -> Iterator[tuple[Bench, Watcher, float]]:
    """Also gives the floor of a catalogue edit, timed before `watch` starts, which takes those writes back."""
    bench.go_live()
    floor = _floor_of_a_third(bench)
    with watching(bench) as watcher:
        watcher.await_first_pass()
        bench.settle()
        yield bench, watcher, floor


def _rows(bench: Bench, watcher: Watcher, floor_of_edit: float, small: float) -> Iterator[Result]:
    def row(work: str, seconds: float, floor: float, at_most: float, unit: str = "x its floor") -> Result:
        detail = f"{seconds:.3g} s against {floor:.3g} s"
        say(f"{work}: {detail}; the host has taken {stolen_seconds() - stolen:.1f} s of CPU")
        return Result(work, seconds / floor, unit, at_most=at_most, detail=detail)

    stolen, payer = stolen_seconds(), bench.on_plan("dev-pool")[-1]
    time_to_hrq(bench, payer, names.SUBSCRIPTION, "suspended")
    bench.settle()
    edit, payment = edit_catalogue(bench, lambda: time_to_hrq(bench, payer, names.SUBSCRIPTION, "active"))
    yield row("a catalogue edit to all the HRQs that it reaches", edit, floor_of_edit, 1.2)
    yield row("a payment made during that edit", payment, edit, 0.1, "of the edit")

    bench.settle()
    one = median(change_plans(bench, 15, every=1))
    yield row(f"one annotation to its HRQ, against {SMALL} organizations", one, small, 1.5, "x")

    change_plans(bench, WARM_UP, every=0.1)
    early = watcher.megabytes("VmRSS")
    change_plans(bench, CHANGES, every=0.1)
    bench.settle()
    late = watcher.megabytes("VmRSS")
    yield Result(
        f"`watch` after {CHANGES} more changes",
        late / early,
        "x",
        at_most=1.05,
        detail=f"{late:.1f} MB and {early:.1f} MB",
    )
    yield Result("`watch`, peak memory", watcher.megabytes(), "MB", at_most=300)


def _floor_of_a_third(bench: Bench) -> float:
    started = time.perf_counter()
    changes = {"spec": {"hard": {"pods": "252"}}}
    concurrently(lambda name: bench.cluster.patch(hrq_key(name), changes), bench.on_plan("pro-pool"))
    return time.perf_counter() - started


def edit_catalogue(bench: Bench, meanwhile: Callable[[], float]) -> tuple[float, float]:
    """The seconds until every HRQ on pro-pool has the edit, and until `meanwhile`, begun after the first, has ended."""
    waiting, hrqs, begun = set(bench.on_plan("pro-pool")), Query(kinds.HRQ, name=names.PLAN_QUOTA), threading.Event()
    version = next(bench.cluster.pages(hrqs))["metadata"]["resourceVersion"]

    def after_the_first() -> float:
        begun.wait(60)
        meanwhile()
        return time.perf_counter() - started

    with ThreadPoolExecutor(1) as pool:
        started, other = time.perf_counter(), pool.submit(after_the_first)
        bench.publish_catalogue(lambda text: re.sub(r"pods: 2\d\d", "pods: 250", text))
        for _, hrq in bench.cluster.watch(hrqs, version, 600):
            if dig(hrq, "spec", "hard", "pods") == "250":
                begun.set()
                waiting.discard(hrq["metadata"]["namespace"])
            if not waiting:
                return time.perf_counter() - started, other.result()
    raise TimeoutError(f"{len(waiting)} HRQs did not get the edit")
