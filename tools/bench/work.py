"""The pieces of work that several benchmarks time or prepare with."""

import re
from collections.abc import Callable

from kubedc_quota.quota import names
from tools.bench.measure import Measurement
from tools.bench.project import STACK, Bench
from tools.bench.watcher import annotate

FIRST = "first `pulumi up`"
NOTHING = "`apply` with nothing to do"
ONE = "one organization changes plan, `apply`"
THIRD = "a plan edit that reaches a third, `apply`"
PLAIN_THIRD = "a plan edit that reaches a third, plain `pulumi up`"
PREVIEW = "full `pulumi preview`"
DRIFT = "`drift`"
WATCHED = "one annotation to its HRQ under `watch`"

PULUMI_FLAGS = ("--non-interactive", f"--stack={STACK}", "--suppress-outputs", "--suppress-progress")


def up(bench: Bench) -> Measurement:
    return bench.run("pulumi", "up", *PULUMI_FLAGS, "--yes", "--skip-preview")


def apply(bench: Bench) -> Measurement:
    return bench.run(*bench.quotactl, "apply", "--yes", f"--stack={STACK}")


def change_one(bench: Bench) -> Measurement:
    name = next(iter(bench.fleet))
    # Its annotation follows the file, so that a live stack can take the fleet over as it is.
    annotate(bench, name, {names.PLAN_ID: bench.next_plan(name)})
    bench.write_fleet()
    return apply(bench)


def change_a_third(bench: Bench, run: Callable[[Bench], Measurement] = apply) -> Measurement:
    catalogue = bench.folder / "plans" / "billing-plans.yaml"
    catalogue.write_text(re.sub(r"pods: (2\d\d)", lambda found: f"pods: {int(found[1]) + 1}", catalogue.read_text()))
    return run(bench)


def preview(bench: Bench) -> Measurement:
    """Like `drift`, it fails unless the partial runs before it left everything right."""
    return bench.run("pulumi", "preview", *PULUMI_FLAGS, "--expect-no-changes")


def drift(bench: Bench) -> Measurement:
    return bench.run(*bench.quotactl, "drift", f"--stack={STACK}")
