"""Pulumi, apply and drift against kubectl, on a lived-in fleet and on a tenth of it."""

import subprocess
from collections.abc import Callable, Iterator

from tools import say
from tools.bench import work as timed
from tools.bench.fleets import Fleets
from tools.bench.measure import Measurement, median, stolen_seconds
from tools.bench.project import STACK, Bench
from tools.bench.results import Result
from tools.bench.work import DRIFT, FIRST, NOTHING, ONE, PREVIEW, THIRD

UNTUNED = "full `pulumi preview` without the fast settings"
KUBECTL_DIFF, KUBECTL_APPLY = "kubectl diff", "kubectl apply"

TARGETS = {NOTHING: 0.07, ONE: 0.45, THIRD: 1.25, PREVIEW: 1.0, FIRST: 2.3}


def run(fleets: Fleets) -> list[Result]:
    tenth = fleets.size // 10
    with Fleets(tenth, fleets.turns, lived_in=True) as few:
        small = _measure(few.created(tenth), _our_work)
    bench = fleets.created(fleets.size)
    large = _measure(bench, _our_work) | _measure(bench, _peers_work)
    baseline, diff, drift = large[KUBECTL_APPLY].seconds, large[KUBECTL_DIFF].seconds, large[DRIFT]

    def both(work: str) -> str:
        at_a_tenth = f"; {small[work].seconds:.3g} s at {tenth}" if work in small else ""
        return f"{large[work].seconds:.3g} s{at_a_tenth}"

    growth = {work: large[work].seconds / small[work].seconds for work in TARGETS}
    steepest, largest = max(growth, key=growth.__getitem__), max(TARGETS, key=lambda work: large[work].megabytes)
    return [
        *(
            Result(work, large[work].seconds / baseline, "x", at_most=TARGETS.get(work), detail=both(work))
            for work in (KUBECTL_APPLY, *TARGETS, UNTUNED)
        ),
        Result(f"steepest growth from {tenth} to {fleets.size:,}", growth[steepest], "x", at_most=11, detail=steepest),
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


def _measure(bench: Bench, works: Callable[[Bench], Iterator[tuple[str, Measurement]]]) -> dict[str, Measurement]:
    results, stolen = {}, stolen_seconds()
    for work, measurement in works(bench):
        noise = f"the host took {stolen_seconds() - stolen:.1f} s of CPU"
        say(f"{len(bench.fleet)}: {work}: {measurement.seconds:.2f} s, {measurement.megabytes:.0f} MB; {noise}")
        results[work] = measurement
        bench.settle()
        stolen = stolen_seconds()
    return results


def _our_work(bench: Bench) -> Iterator[tuple[str, Measurement]]:
    yield FIRST, timed.up(bench)
    yield NOTHING, median([timed.apply(bench) for _ in range(3)])
    yield ONE, median([timed.change_one(bench) for _ in range(3)])
    yield THIRD, timed.change_a_third(bench)
    yield PREVIEW, timed.preview(bench)
    yield UNTUNED, bench.run_untuned("pulumi", "preview", *timed.PULUMI_FLAGS)
    yield DRIFT, median([timed.drift(bench) for _ in range(3)])


def _peers_work(bench: Bench) -> Iterator[tuple[str, Measurement]]:
    manifests = bench.folder / "manifests.yaml"
    manifests.write_bytes(subprocess.check_output([*bench.quotactl, "render", f"--stack={STACK}"], cwd=bench.folder))
    # The API server fills defaults into the admission policy's atomic `matchConstraints`, so applying it conflicts.
    kubectl = ("--server-side", "--force-conflicts", "-f", str(manifests))
    # Noise that slows the peer would flatter us, so its fastest run counts. A new field manager makes each one write.
    yield KUBECTL_DIFF, min(bench.run("kubectl", "diff", *kubectl) for _ in range(2))
    yield KUBECTL_APPLY, min(bench.run("kubectl", "apply", *kubectl, f"--field-manager=peer-{n}") for n in range(3))
