"""How `quotactl apply` gives its plan to the program, and gets the outcome back: two files in a private folder.

The program then registers only what changes, where the whole fleet would take twice as long.
"""

import io
import os
import pickle
from pathlib import Path
from typing import NamedTuple

from kubedc_quota.errors import CannotRunError
from kubedc_quota.run.plan import Plan
from kubedc_quota.run.verify import Outcome

VARIABLE = "KUBEDC_QUOTA_ROLLOUT"
"""Names the folder, for that one run."""


class Handover(NamedTuple):
    stack: str
    plan: Plan


def give_plan(folder: Path, handover: Handover) -> None:
    (folder / "plan").write_bytes(pickle.dumps(handover))


def take_plan(stack: str) -> Plan | None:
    """It can be taken once. A partial program that ran again, with no targets, would have Pulumi delete the rest."""
    if not (folder := os.environ.get(VARIABLE)):
        return None
    try:
        handover: Handover = pickle.loads((file := Path(folder, "plan")).read_bytes())
        file.unlink()
        if handover.stack != stack:
            raise ValueError("it is for another stack")
    except (OSError, ValueError, TypeError, AttributeError, ImportError, pickle.UnpicklingError) as error:
        raise CannotRunError(
            f"{VARIABLE} is for `quotactl apply` to set, and this one is unusable ({error}). Unset it, "
            "and check that quotactl and the project have the same version."
        ) from None
    return handover.plan


def give_outcome(plan: Plan, outcome: Outcome) -> bool:
    """False where no quotactl waits for it. That has the plan, so its results are only named."""
    if folder := os.environ.get(VARIABLE):
        names = {id(result): name for name, result in plan.results.items()}

        class Writer(pickle.Pickler):
            def persistent_id(self, obj: object) -> str | None:
                return names.get(id(obj))

        with Path(folder, "outcome").open("wb") as file:
            Writer(file).dump(outcome)
    return bool(folder)


def take_outcome(folder: Path, plan: Plan) -> Outcome | None:
    class Reader(pickle.Unpickler):
        def persistent_load(self, pid: str) -> object:
            return plan.results[pid]

    return Reader(io.BytesIO(file.read_bytes())).load() if (file := folder / "outcome").exists() else None
