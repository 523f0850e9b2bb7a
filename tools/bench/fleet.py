"""Pulumi, apply, watch and drift against kubectl, at 100 and 1,000 organizations."""

import subprocess
import time
from collections.abc import Iterator

from kubedc_quota.cluster.client import concurrently
from kubedc_quota.quota.manifests import hrq_key
from kubedc_quota.quota.settings import Shard
from tools import say
from tools.bench.measure import Measurement, median, memory_of, stolen_seconds
from tools.bench.project import STACK, Bench
from tools.bench.results import Result
from tools.sandbox.control_plane import Sandbox

SMALL, LARGE, SHARD_SIZE = 100, 1000, 100

NOTHING = "`apply` with nothing to do"
ONE = "one organization changes plan, `apply`"
WATCHED = "the same under `watch`, shards of 100"
THIRD = "a plan edit that reaches a third, `apply`"
PREVIEW = "full `pulumi preview`"
UNTUNED = "full `pulumi preview` without the fast settings"
FIRST = "first `pulumi up`"
FLOOR_ONE, FLOOR_THIRD = "floor: one HRQ patched directly", "floor: a third patched directly, eight at a time"
DRIFT, KUBECTL_DIFF, KUBECTL_APPLY = "`drift`", "kubectl diff", "kubectl apply"

TARGETS = {NOTHING: 0.07, ONE: 0.2, WATCHED: 0.08, THIRD: 0.5, PREVIEW: 1.0, FIRST: 1.6}


def run() -> list[Result]:
    small, large = _measure_at(SMALL), _measure_at(LARGE)
    baseline, diff, drift = large[KUBECTL_APPLY].seconds, large[KUBECTL_DIFF].seconds, large[DRIFT]

    def both(work: str) -> str:
        return f"{large[work].seconds:.3g} s; {small[work].seconds:.3g} s at {SMALL}"

    growth = {work: large[work].seconds / small[work].seconds for work in TARGETS}
    steepest, largest = max(growth, key=growth.__getitem__), max(TARGETS, key=lambda work: large[work].megabytes)
    return [
        *(
            Result(work, large[work].seconds / baseline, "x", at_most=TARGETS.get(work), detail=both(work))
            for work in (KUBECTL_APPLY, *TARGETS, UNTUNED, FLOOR_ONE, FLOOR_THIRD)
        ),
        Result("steepest growth from 100 to 1,000", growth[steepest], "x", at_most=11, detail=steepest),
        Result("our largest process", large[largest].megabytes, "MB", at_most=600, detail=largest),
        Result(
            DRIFT,
            diff / drift.seconds,
            "x as fast as kubectl diff",
            at_least=15,
            detail=f"{drift.seconds:.3g} s and {diff:.3g} s",
        ),
        Result(f"{DRIFT}, memory", drift.megabytes, "MB", at_most=300),
    ]


def _measure_at(size: int) -> dict[str, Measurement]:
    with Sandbox() as sandbox:
        say(f"Creating {size} tenants.")
        bench = Bench(sandbox, size)
        results, stolen = {}, stolen_seconds()
        for work, measurement in _work(bench):
            noise = f"the host took {stolen_seconds() - stolen:.1f} s of CPU"
            say(f"{size}: {work}: {measurement.seconds:.2f} s, {measurement.megabytes:.0f} MB; {noise}")
            results[work] = measurement
            bench.settle()
            stolen = stolen_seconds()
        return results


def _work(bench: Bench) -> Iterator[tuple[str, Measurement]]:
    stack, first = f"--stack={STACK}", next(iter(bench.fleet))
    pulumi = ("pulumi", "--non-interactive", stack, "--suppress-outputs", "--suppress-progress")
    apply = ("quotactl", "apply", "--yes", stack)

    def change_one() -> Measurement:
        bench.next_plan(first)
        bench.write_fleet()
        return bench.run(*apply)

    yield FIRST, bench.run(pulumi[0], "up", *pulumi[1:], "--yes", "--skip-preview")
    yield NOTHING, median([bench.run(*apply) for _ in range(3)])
    yield ONE, median([change_one() for _ in range(3)])
    catalogue = bench.folder / "plans" / "billing-plans.yaml"
    catalogue.write_text(catalogue.read_text().replace("pods: 200", "pods: 250"))
    yield THIRD, bench.run(*apply)
    # These two fail unless the partial runs above left everything right.
    yield PREVIEW, bench.run(pulumi[0], "preview", *pulumi[1:], "--expect-no-changes")
    yield UNTUNED, bench.run_untuned(pulumi[0], "preview", *pulumi[1:])
    yield DRIFT, median([bench.run("quotactl", "drift", stack) for _ in range(3)])

    manifests = bench.folder / "manifests.yaml"
    manifests.write_bytes(subprocess.check_output(["quotactl", "render", stack], cwd=bench.folder))
    # Noise that slows the peer would flatter us, so its fastest run counts. A new field manager makes each one write.
    kubectl = ("--server-side", "-f", str(manifests))
    yield KUBECTL_DIFF, min(bench.run("kubectl", "diff", *kubectl) for _ in range(2))
    yield KUBECTL_APPLY, min(bench.run("kubectl", "apply", *kubectl, f"--field-manager=peer-{n}") for n in range(3))

    shard = Shard(1, len(bench.fleet) // SHARD_SIZE)
    with bench.watching(str(shard)) as watcher:
        bench.settle()
        member = next(filter(shard.holds, bench.fleet))
        times = [watcher.change_plan(member) for _ in range(5)]
        watched = median([Measurement(each, memory_of(watcher.process.pid, "VmHWM")) for each in times])
    yield WATCHED, watched
    yield FLOOR_ONE, _patch_directly(bench, [first])
    yield FLOOR_THIRD, _patch_directly(bench, [name for name, plan in bench.fleet.items() if plan == "pro-pool"])


def _patch_directly(bench: Bench, organizations: list[str]) -> Measurement:
    started = time.perf_counter()
    concurrently(lambda name: bench.cluster.patch(hrq_key(name), {"spec": {"hard": {"pods": "251"}}}), organizations)
    return Measurement(time.perf_counter() - started, 0)
