"""`drift` from live sources, against fetching the same lists and parsing nothing."""

import time
from collections.abc import Sequence
from statistics import median
from unittest import mock

from kubedc_quota.cluster.client import Cluster, Query, concurrently
from kubedc_quota.cluster.queries import ORGANIZATIONS, object_queries
from kubedc_quota.cluster.workloads import index_queries
from kubedc_quota.quota.settings import Settings
from tools.bench import work
from tools.bench.fleets import Fleets
from tools.bench.project import Bench
from tools.bench.results import Result


def run(fleets: Fleets) -> list[Result]:
    return [drift_against_floor(fleets.deployed(fleets.size), "empty", at_most=4)]


def drift_against_floor(bench: Bench, fleet: str, at_most: float | None) -> Result:
    bench.go_live()
    settings = Settings(organizations="cluster", plans="cluster")
    paths = _pages_of(bench.cluster, [*object_queries(settings), *index_queries(settings), ORGANIZATIONS])
    ours, floor = [], []
    for _ in range(9):
        ours.append(work.drift(bench).seconds)
        started = time.perf_counter()
        concurrently(lambda pages: [bench.cluster.transport.send("GET", *each, None, 30) for each in pages], paths)
        floor.append(time.perf_counter() - started)
    detail = f"{median(ours):.3g} s against {median(floor):.3g} s"
    name = f"`drift` on the {fleet} fleet"
    return Result(name, median(ours) / median(floor), "x its floor", at_most=at_most, detail=detail)


def _pages_of(cluster: Cluster, queries: Sequence[Query]) -> list[list[tuple[str, dict[str, str]]]]:
    """The path and headers of each request that listing these makes, by query."""
    found = []
    for query in queries:
        with mock.patch.object(cluster.transport, "send", wraps=cluster.transport.send) as send:
            list(cluster.list(query))
        found.append([(call.args[1], call.args[2]) for call in send.call_args_list])
    return found
