"""Runs the simulation for as long as asked: python -m tests.simulation --sequences 10000"""

import argparse
import itertools
import math
import multiprocessing
import os
import sys
import time
from concurrent.futures import FIRST_COMPLETED, ProcessPoolExecutor, ThreadPoolExecutor, wait

from tests.simulation.machine import run_batch

BATCH = 250
"""The sequences from one seed. So a failure is found again within seconds, however long the run was."""


def batches(options):
    left = options.sequences or (math.inf if options.minutes else BATCH)
    deadline = time.monotonic() + 60 * (options.minutes or math.inf)
    for seed in itertools.count(options.seed):
        if left <= 0 or time.monotonic() >= deadline:
            return
        yield min(left, BATCH), seed
        left -= BATCH


def in_a_new_process(sequences, seed):
    """A process gets slower with each batch that it runs."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(run_batch, sequences, seed).result()


def positive(sort):
    def number(text):
        if not (value := sort(text)) > 0:
            raise argparse.ArgumentTypeError(f"{text} is not above 0")
        return value

    return number


def main():
    parser = argparse.ArgumentParser(prog="python -m tests.simulation", description="Runs the simulation.")
    parser.add_argument("--sequences", type=positive(int), help=f"how many to run (default: {BATCH})")
    parser.add_argument("--minutes", type=positive(float), help="begin no further batch after this long")
    parser.add_argument("--seed", type=int, default=1, help=f"of the first {BATCH}; each batch takes the next")
    parser.add_argument("--jobs", type=positive(int), default=1, help="how many processes to use")
    options = parser.parse_args()
    # The order of a set of names must follow from the seed too, and only a new process takes this up.
    os.environ |= {"PYTHONHASHSEED": "0", "KUBECONFIG": os.devnull}
    waiting, running, passed, seconds = batches(options), {}, 0, 0.0
    with ThreadPoolExecutor(options.jobs) as pool:
        while True:
            for batch in itertools.islice(waiting, options.jobs - len(running)):
                running[pool.submit(in_a_new_process, *batch)] = batch
            if not running:
                return 0
            for future in wait(running, return_when=FIRST_COMPLETED).done:
                (sequences, seed), (spent, failure) = running.pop(future), future.result()
                if failure:
                    print(failure, file=sys.stderr, flush=True)
                    return 1
                passed, seconds = passed + sequences, seconds + spent
                print(f"seed {seed}: {passed:,} sequences passed, {seconds / passed:.3f} s of CPU each", flush=True)


if __name__ == "__main__":
    sys.exit(main())
