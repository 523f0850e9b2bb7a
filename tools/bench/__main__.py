"""`make bench`: runs the benchmarks named, or all of them, and prints one table. Exit 1 if a target is missed."""

import argparse
import importlib
import os
import sys
from collections.abc import Iterator, Sequence

from tools import say
from tools.bench import peers
from tools.bench.fleets import Fleets
from tools.bench.results import Result

IN_TURNS = ("release", "defaults")
# The benchmarks of each of these two groups share their fleets, and run in this order.
ON_EMPTY_FLEETS = ("drift", "moving", "history")
ON_LIVED_IN_FLEETS = ("fleet", "latency", "watch")
ALONE = ("render", "revisions", "api")
ON_REQUEST = ("large", "checkpoints")
ADJUSTABLE = (*IN_TURNS, *ON_EMPTY_FLEETS, *ON_LIVED_IN_FLEETS)
BENCHMARKS = (*ADJUSTABLE, *ALONE)
SIZE, SMALLEST = 1000, 30


def main(arguments: list[str]) -> int:
    options = _parse(arguments)
    # An installed package has its bytecode.
    os.environ.pop("PYTHONDONTWRITEBYTECODE", None)
    results = []
    for result in _run(options.names or BENCHMARKS, options.size or SIZE, options.turns or 1):
        say(_row(result))  # So that an interrupted run loses no figure.
        results.append(result)
    print("| Work | Result | Target | | Measured |\n|---|---|---|---|---|")
    for result in results:
        print(_row(result))
    return int(any(result.missed for result in results))


def _run(names: Sequence[str], size: int, turns: int) -> Iterator[Result]:
    with Fleets(size, turns) as fleets:
        if set(IN_TURNS) & set(names):
            yield from peers.run(fleets, with_release="release" in names, with_defaults="defaults" in names)
        yield from _run_group(ON_EMPTY_FLEETS, names, fleets)
    with Fleets(size, turns, lived_in=True) as fleets:
        yield from _run_group(ON_LIVED_IN_FLEETS, names, fleets)
    yield from _run_group((*ALONE, *ON_REQUEST), names)


def _run_group(group: Sequence[str], names: Sequence[str], *arguments: Fleets) -> Iterator[Result]:
    for name in group:
        if name in names:
            say(f"Benchmark: {name}")
            yield from importlib.import_module(f"tools.bench.{name}").run(*arguments)


def _row(result: Result) -> str:
    verdict = "MISSED" if result.missed else "met"
    cells = (result.work, f"{result.value:.3g} {result.unit}", result.target, result.target and verdict, result.detail)
    return f"| {' | '.join(cells)} |"


def _parse(arguments: list[str]) -> argparse.Namespace:
    choices, adjustable = ", ".join((*BENCHMARKS, *ON_REQUEST)), ", ".join(ADJUSTABLE)
    parser = argparse.ArgumentParser(prog="python -m tools.bench")
    parser.add_argument("names", nargs="*", metavar="NAME", help=choices)
    parser.add_argument("--size", type=int, help=f"for {adjustable}: organizations in the fleet, {SIZE} by default")
    parser.add_argument("--turns", type=int, help="for release, defaults and latency: multiplies the number of turns")
    options = parser.parse_intermixed_args(arguments)
    if unknown := set(options.names) - {*BENCHMARKS, *ON_REQUEST}:
        parser.error(f"There is no benchmark {', '.join(sorted(unknown))}. Choose from: {choices}.")
    if options.size is not None and options.size < SMALLEST:
        parser.error(f"--size must be at least {SMALLEST}, so that a tenth of it has an organization on each plan.")
    if options.turns is not None and options.turns < 1:
        parser.error("--turns must be at least 1.")
    if (options.size or options.turns) and not set(options.names or BENCHMARKS) <= set(ADJUSTABLE):
        parser.error(f"--size and --turns are only for {adjustable}. Name those, and no other.")
    return options


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
