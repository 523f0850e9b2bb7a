"""Measures how `import`, `move`, `set` and `export` scale from 100 to 1,000 organizations."""

from statistics import median

from kubedc_quota.cluster.client import concurrently
from kubedc_quota.quota import names
from tools import say
from tools.bench.project import STACK, Bench
from tools.bench.results import Result
from tools.bench.watcher import annotate
from tools.bench.work import deploy_live
from tools.sandbox.control_plane import Sandbox

SMALL, LARGE = 100, 1000
COMMANDS = (
    ("import",),
    ("move", "--from=pro-pool", "--to=dev-pool", "--yes"),
    # A cut to under half is the costliest change: it reads the usage, and the whole fleet for the brake.
    ("set", "org-00002", "plan=dev-pool", "--yes"),
    ("export", "--yes"),
)


def run() -> list[Result]:
    small, large = _measure_at(SMALL), _measure_at(LARGE)
    return [
        Result(
            f"`{command[0]}`, against {SMALL} organizations",
            many / few,
            "x",
            at_most=11,
            detail=f"{many:.3g} s against {few:.3g} s",
        )
        for command, few, many in zip(COMMANDS, small, large, strict=True)
    ]


def _measure_at(size: int) -> list[float]:
    with Sandbox() as sandbox:
        say(f"Creating {size} tenants.")
        bench = Bench(sandbox, size)
        deploy_live(bench)
        return measure(bench)


def measure(bench: Bench) -> list[float]:
    def seconds(command: tuple[str, ...]) -> float:
        bench.write_fleet()
        if command[0] == "export":  # Stale labels make every run annotate every Organization.
            concurrently(lambda name: annotate(bench, name, {names.LABELS: '{"stale":"true"}'}), bench.fleet)
        return bench.run(*bench.quotactl, *command, f"--stack={STACK}").seconds

    return [median(seconds(command) for _ in range(3)) for command in COMMANDS]
