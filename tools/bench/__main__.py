"""`make bench`: runs the benchmarks named, or all of them, and prints one table. Exit 1 if a target is missed."""

import argparse
import importlib
import os
import sys

from tools import say
from tools.bench import defaults, latency, release
from tools.bench.results import Result

BENCHMARKS: tuple[str, ...] = ("render", "fleet", "watch", "drift", "revisions", "moving", "history", "api")
BENCHMARKS += ("release", "latency", "defaults")
ON_REQUEST = ("large", "checkpoints")
ADJUSTABLE = ("release", "latency", "defaults")
SIZE, SMALLEST = 1000, 3


def main(arguments: list[str]) -> int:
    options = _parse(arguments)
    names, size, turns = options.names or BENCHMARKS, options.size or SIZE, options.turns or 1
    # An installed package has its bytecode.
    os.environ.pop("PYTHONDONTWRITEBYTECODE", None)
    results: list[Result] = []
    for name in names:
        if name == "latency" and "release" in names:
            continue  # It runs on the fleet that `release` deploys.
        say(f"Benchmark: {name}")
        if name == "release":
            results += release.run(size, turns, with_latency="latency" in names)
        elif name == "latency":
            results += latency.run(size, turns)
        elif name == "defaults":
            results += defaults.run(size, turns)
        else:
            results += importlib.import_module(f"tools.bench.{name}").run()
    print("| Work | Result | Target | | Measured |\n|---|---|---|---|---|")
    for each in results:
        verdict = "MISSED" if each.missed else "met" if each.target else ""
        print(f"| {each.work} | {each.value:.3g} {each.unit} | {each.target} | {verdict} | {each.detail} |")
    return int(any(each.missed for each in results))


def _parse(arguments: list[str]) -> argparse.Namespace:
    choices, adjustable = ", ".join((*BENCHMARKS, *ON_REQUEST)), ", ".join(ADJUSTABLE)
    parser = argparse.ArgumentParser(prog="python -m tools.bench")
    parser.add_argument("names", nargs="*", metavar="NAME", help=choices)
    parser.add_argument("--size", type=int, help=f"for {adjustable}: organizations in the fleet, {SIZE} by default")
    parser.add_argument("--turns", type=int, help=f"for {adjustable}: take this many times as many turns")
    options = parser.parse_intermixed_args(arguments)
    if unknown := set(options.names) - {*BENCHMARKS, *ON_REQUEST}:
        parser.error(f"There is no benchmark {', '.join(sorted(unknown))}. Choose from: {choices}.")
    if options.size is not None and options.size < SMALLEST:
        parser.error(f"--size must be at least {SMALLEST}, so that each plan has an organization.")
    if options.turns is not None and options.turns < 1:
        parser.error("--turns must be at least 1.")
    if (options.size or options.turns) and not set(options.names or BENCHMARKS) <= set(ADJUSTABLE):
        parser.error(f"--size and --turns are only for {adjustable}. Name those, and no other.")
    return options


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
