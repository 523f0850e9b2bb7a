"""Whether what paying tenants run slows us down: one fleet, before and after it gains 20,000 ReplicaSets."""

import time
from collections.abc import Callable
from functools import partial

from kubedc_quota.cluster.client import concurrently
from kubedc_quota.quota.kinds import Manifest
from tools import say
from tools.bench import work
from tools.bench.lived_in import add_bare_replica_set, add_deployment, add_revisions
from tools.bench.measure import median
from tools.bench.project import Bench
from tools.bench.results import Result
from tools.bench.watcher import watching
from tools.sandbox.control_plane import Sandbox

SIZE, EACH = 200, 100
MEMORY = "`watch`, peak memory"
AT_MOST = {work.DRIFT: 1.5, work.PREVIEW: 1.5, MEMORY: 1.25}


def run() -> list[Result]:
    return [*_compare("old ReplicaSets", _add_revisions), *_compare("bare ReplicaSets of one tenant", _add_bare)]


def _add_revisions(bench: Bench, deployments: list[Manifest]) -> None:
    concurrently(lambda deployment: add_revisions(bench.cluster, deployment, EACH), deployments)


def _add_bare(bench: Bench, _: list[Manifest]) -> None:
    concurrently(partial(add_bare_replica_set, bench.cluster, bench.paying[0]), range(SIZE * EACH))


def _compare(what: str, add: Callable[[Bench, list[Manifest]], None]) -> list[Result]:
    with Sandbox() as sandbox:
        bench = Bench(sandbox, SIZE)
        deployments = concurrently(partial(add_deployment, bench.cluster), bench.fleet)
        bench.await_namespaces()
        work.up(bench)
        without = _measure(bench)
        say(f"Creating {SIZE * EACH:,} {what}.")
        add(bench, deployments)
        bench.await_controllers()
        found = _measure(bench)
    return [
        Result(
            f"{name}, with {SIZE * EACH:,} {what}",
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
    bench.use_files()
    found = {work.DRIFT: median([work.drift(bench) for _ in range(7)]).seconds}
    found[work.PREVIEW] = median([work.preview(bench) for _ in range(3)]).seconds
    bench.go_live()
    with watching(bench) as watcher:
        watcher.await_first_pass()
        return found | {MEMORY: watcher.megabytes()}
