"""Whether what paying tenants run slows us down: one fleet, before and after it gains 20,000 old ReplicaSets."""

import time
from functools import partial

from kubedc_quota.cluster.client import concurrently
from tools import say
from tools.bench import work
from tools.bench.lived_in import add_deployment, add_revisions
from tools.bench.measure import median
from tools.bench.project import LIVE_STACK, Bench
from tools.bench.results import Result
from tools.bench.watcher import watching
from tools.sandbox.control_plane import Sandbox

SIZE, EACH = 200, 100
MEMORY = "`watch`, peak memory"
AT_MOST = {work.DRIFT: 1.5, work.PREVIEW: 1.5, MEMORY: 1.25}


def run() -> list[Result]:
    with Sandbox() as sandbox:
        bench = Bench(sandbox, SIZE)
        deployments = concurrently(partial(add_deployment, bench.cluster), bench.fleet)
        bench.await_namespaces()
        work.up(bench)
        bench.go_live()
        without = _measure(bench)
        say(f"Creating {SIZE * EACH:,} ReplicaSets.")
        concurrently(lambda each: add_revisions(bench.cluster, each, EACH), deployments)
        bench.await_controllers()
        found = _measure(bench)
    return [
        Result(
            f"{name}, with {SIZE * EACH:,} old ReplicaSets",
            found[name] / without[name],
            "x with none",
            at_most=limit,
            detail=f"{found[name]:.3g} against {without[name]:.3g} {'MB' if name == MEMORY else 's'}",
        )
        for name, limit in AT_MOST.items()
    ]


def _measure(bench: Bench) -> dict[str, float]:
    bench.settle()
    time.sleep(5)
    found = {work.DRIFT: median([work.drift(bench) for _ in range(7)]).seconds}
    found[work.PREVIEW] = median([work.preview(bench) for _ in range(3)]).seconds
    with watching(bench, LIVE_STACK) as watcher:
        watcher.await_first_pass()
        return found | {MEMORY: watcher.megabytes()}
