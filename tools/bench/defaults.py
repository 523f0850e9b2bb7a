"""What the defaults cost: the same runs with protection, eviction, the history and the brake turned off."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

from tools import say
from tools.bench.project import UNPROTECTED, Bench
from tools.bench.release import compare
from tools.bench.results import Result
from tools.sandbox.control_plane import Sandbox

AT_MOST = 1.15


def run(size: int, turns: int) -> list[Result]:
    with Sandbox() as protected, Sandbox() as unprotected:
        say(f"Creating {size} tenants, twice.")
        with ThreadPoolExecutor() as pool:
            on, off = pool.map(Bench, (protected, unprotected), (size, size), (None, None), (None, UNPROTECTED))
        results = compare(on, off, turns)
    return [replace(each, unit="x with all four off", at_most=each.at_most and AT_MOST) for each in results]
