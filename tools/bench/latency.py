"""How long `watch` takes from an annotation to its HRQ, against the same work done by direct requests."""

import time
from concurrent.futures import ThreadPoolExecutor
from itertools import count, cycle, islice
from statistics import median, quantiles

from tools import say
from tools.bench.fleets import Fleets
from tools.bench.measure import stolen_seconds
from tools.bench.project import Bench, hrq_key
from tools.bench.results import Result
from tools.bench.watcher import annotate, change_plan, watching

# No plan has these, and none is used twice, so each write of the floor really changes its HRQ.
_POD_LIMITS = count(1001)


def run(fleets: Fleets) -> list[Result]:
    """`watch` would take the floor's writes back. So the floor is timed before it starts and after it has ended."""
    bench = fleets.deployed(fleets.size)
    bench.go_live()
    stolen, alone, stream = stolen_seconds(), list[float](), list[float]()
    direct = floor_of_one(bench, 10)
    for _ in range(fleets.turns):
        with watching(bench) as watcher:
            watcher.await_first_pass()
            bench.settle()
            alone += change_plans(bench, 15, every=1)
            stream += change_plans(bench, 40, every=0.5)
        direct += floor_of_one(bench, 10)
    say(f"The host took {stolen_seconds() - stolen:.1f} s of CPU.")

    def row(name: str, seconds: float, at_most: float) -> Result:
        detail = f"{seconds:.3g} s against {median(direct):.3g} s"
        return Result(name, seconds / median(direct), "x its floor", at_most=at_most, detail=detail)

    slow = quantiles(stream, n=20, method="inclusive")[-1]
    return [
        row("one annotation to its HRQ, median", median(alone), 2),
        row(f"{len(stream)} changes at two a second, 95th percentile", slow, 2.5),
    ]


def change_plans(bench: Bench, changes: int, *, every: float) -> list[float]:
    """Each to another organization, and begun on time however long the one before it takes."""
    with ThreadPoolExecutor(32) as pool:
        timed = []
        for name in islice(cycle(bench.paying), changes):
            timed.append(pool.submit(change_plan, bench, name))
            time.sleep(every)
        return [each.result() for each in timed]


def floor_of_one(bench: Bench, changes: int) -> list[float]:
    """The seconds for an annotation, one PATCH of the HRQ and one GET of it."""
    times = []
    for name in islice(cycle(bench.paying), changes):
        time.sleep(0.5)
        pods, started = str(next(_POD_LIMITS)), time.perf_counter()
        annotate(bench, name, {"example.com/floor": pods})
        bench.cluster.patch(hrq_key(name), {"spec": {"hard": {"pods": pods}}})
        bench.cluster.get(hrq_key(name))
        times.append(time.perf_counter() - started)
    return times
