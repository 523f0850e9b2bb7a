"""Measures how `import`, `move`, `set` and `export` scale from 100 to 1,000 organizations."""

from statistics import median

from kubedc_quota.cluster.client import concurrently
from kubedc_quota.quota import names
from tools.bench.fleets import Fleets
from tools.bench.project import STACK, Bench
from tools.bench.results import Result, growth
from tools.bench.watcher import annotate

COMMANDS = (
    ("import",),
    ("move", "--from=pro-pool", "--to=dev-pool", "--yes"),
    # A cut to under half is the costliest change: it reads the usage, and the whole fleet for the brake.
    ("set", "org-00002", "plan=dev-pool", "--yes"),
    ("export", "--yes"),
)


def run(fleets: Fleets) -> list[Result]:
    tenth = fleets.size // 10
    small, large = _measure(fleets.deployed(tenth)), _measure(fleets.deployed(fleets.size))
    return [
        growth(f"`{command[0]}`", many, few, tenth) for command, few, many in zip(COMMANDS, small, large, strict=True)
    ]


def _measure(bench: Bench) -> list[float]:
    def seconds(command: tuple[str, ...]) -> float:
        bench.use_files()
        if command[0] == "export":  # Stale labels make every run annotate every Organization.
            concurrently(lambda name: annotate(bench, name, {names.LABELS: '{"stale":"true"}'}), bench.fleet)
        return bench.run(*bench.quotactl, *command, f"--stack={STACK}").seconds

    return [median(seconds(command) for _ in range(3)) for command in COMMANDS]
