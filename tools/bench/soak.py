"""`watch` does not grow: its memory after 200 changes, against that after the first 20."""

from itertools import cycle

from tools.bench.measure import memory_of
from tools.bench.project import Bench
from tools.bench.results import Result
from tools.sandbox.control_plane import Sandbox

CHANGES, WARM_UP = 200, 20


def run() -> list[Result]:
    with Sandbox() as sandbox:
        bench = Bench(sandbox, 10)
        with bench.watching("1/1") as watcher:
            memory = []
            for _, name in zip(range(CHANGES), cycle(bench.fleet)):
                watcher.change_plan(name)
                memory.append(memory_of(watcher.process.pid, "VmRSS"))
    early, late = memory[WARM_UP - 1], memory[-1]
    detail = f"{late:.1f} MB and {early:.1f} MB"
    return [Result(f"`watch` after {CHANGES} changes", late / early, f"x after {WARM_UP}", at_most=1.05, detail=detail)]
