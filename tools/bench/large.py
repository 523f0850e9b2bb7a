"""`watch` on 5,000 organizations. It has no targets, and runs only when it is named."""

import time
from itertools import islice
from statistics import median

from kubedc_quota.quota import names
from tools import say
from tools.bench.measure import memory_of
from tools.bench.project import Bench
from tools.bench.results import Result
from tools.bench.watch import edit_catalogue
from tools.bench.watcher import change_plan, time_to_hrq, watching
from tools.sandbox.control_plane import Sandbox


def run(size: int = 5000) -> list[Result]:
    results = []

    def note(work: str, value: float, unit: str = "s") -> None:
        say(f"{work}: {value:.3g} {unit}")
        results.append(Result(f"{size:,} organizations: {work}", value, unit))

    with Sandbox() as sandbox:
        say(f"Creating {size} tenants.")
        bench = Bench(sandbox, size)
        # No `up` publishes it here: this fleet is too large for one stack.
        bench.publish_catalogue(str)
        bench.go_live()
        bench.await_namespaces()
        started = time.perf_counter()
        with watching(bench) as watcher:
            watcher.await_first_pass()
            note("every object written, from nothing", time.perf_counter() - started)
            bench.settle()
            note("every quota enforced", time.perf_counter() - started)
            note("peak memory of that process", watcher.megabytes(), "MB")
        started = time.perf_counter()
        with watching(bench) as watcher:
            watcher.await_first_pass()
            note("a restart, until all are checked", time.perf_counter() - started)
            note("one annotation to its HRQ", median(change_plan(bench, name) for name in islice(bench.fleet, 15)))
            time_to_hrq(bench, payer := bench.on_plan("dev-pool")[-1], names.SUBSCRIPTION, "suspended")
            bench.settle()
            edit, payment = edit_catalogue(bench, lambda: time_to_hrq(bench, payer, names.SUBSCRIPTION, "active"))
            note("a catalogue edit that reaches a third", edit)
            note("a payment made during that edit", payment)
            note("peak memory after the restart", watcher.megabytes(), "MB")
            for name in ("hnc-manager", "kube-apiserver"):
                note(f"peak memory of {name}", memory_of(sandbox.pid_of(name), "VmHWM"), "MB")
    return results
