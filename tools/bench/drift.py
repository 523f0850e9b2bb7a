"""`drift` from live sources, against fetching the same lists and parsing nothing."""

import time
from collections.abc import Sequence
from statistics import median
from unittest import mock

from kubedc_quota.cluster.client import Cluster, Query, concurrently
from kubedc_quota.cluster.queries import ORGANIZATIONS, object_queries
from kubedc_quota.cluster.workloads import index_queries
from kubedc_quota.quota.settings import Settings
from tools import say
from tools.bench.project import LIVE_STACK, Bench
from tools.bench.results import Result
from tools.bench.work import deploy_live
from tools.sandbox.control_plane import Sandbox

SIZE = 1000


def run() -> list[Result]:
    with Sandbox() as sandbox:
        say(f"Creating {SIZE} tenants.")
        bench = Bench(sandbox, SIZE)
        deploy_live(bench)
        return [drift_against_floor(bench, "empty", at_most=4)]


def drift_against_floor(bench: Bench, fleet: str, at_most: float | None) -> Result:
    settings = Settings(organizations="cluster", plans="cluster")
    paths = _pages_of(bench.cluster, [*object_queries(settings), *index_queries(settings), ORGANIZATIONS])
    ours, floor = [], []
    for _ in range(9):
        ours.append(bench.run(*bench.quotactl, "drift", f"--stack={LIVE_STACK}").seconds)
        started = time.perf_counter()
        concurrently(lambda pages: [bench.cluster.transport.send("GET", *each, None, 30) for each in pages], paths)
        floor.append(time.perf_counter() - started)
    detail = f"{median(ours):.3g} s against {median(floor):.3g} s"
    work = f"`drift` on the {fleet} fleet"
    return Result(work, median(ours) / median(floor), "x its floor", at_most=at_most, detail=detail)


def _pages_of(cluster: Cluster, queries: Sequence[Query]) -> list[list[tuple[str, dict[str, str]]]]:
    """The path and headers of each request that listing these makes, by query."""
    found = []
    for query in queries:
        with mock.patch.object(cluster.transport, "send", wraps=cluster.transport.send) as send:
            list(cluster.list(query))
        found.append([(call.args[1], call.args[2]) for call in send.call_args_list])
    return found
