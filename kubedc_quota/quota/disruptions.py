"""Which changes to an organization count as a disruption. brake.py limits how many there can be."""

from enum import StrEnum

from kubedc_quota.quota.entitlement import COUNTED_WHILE_LAPSED
from kubedc_quota.quota.limits import LIMIT_RANGE, MAX_BUCKETS, PROJECTS, Limits, lowered
from kubedc_quota.quota.organization import State

_REMOVABLE_LIMITS = (PROJECTS, MAX_BUCKETS, f"{LIMIT_RANGE}default")
"""Removing one of these limits is not a disruption, because the plan's other limits still apply."""


class Disruption(StrEnum):
    STOP = "stopped"
    SUSPENSION = "suspended"
    LIFT = "made unlimited"
    CUT = "cut below their usage or to less than half"
    LOSS = "left without one of their limits"


def disruption(was: State | None, before: Limits, state: State, after: Limits, used: Limits) -> Disruption | None:
    """The kind of disruption that a change causes, or None.

    `was` is the state before the change, or None for an organization with no quota. A payment that ends a lapse is
    never a disruption, whichever plan it buys.
    """
    if state is State.NONE:
        return None if was in (None, State.NONE) else Disruption.LIFT
    if state.lapsed and was not in (state, State.CANCELED):
        return Disruption.STOP if state is State.CANCELED else Disruption.SUSPENSION
    if was in (None, State.NONE) or (was and was.lapsed and was is not state):
        return None
    for key in lowered(before, after):
        is_halved = key in before and 2 * after[key].value < before[key].value
        if not key.startswith(f"{LIMIT_RANGE}min") and (is_halved or (key in used and after[key] < used[key])):
            return Disruption.CUT
    lost = (key for key in before.keys() - after.keys() if not key.startswith(_REMOVABLE_LIMITS))
    # A quota that is taken over may still have the zeros of another writer's suspension.
    return Disruption.LOSS if any(key not in COUNTED_WHILE_LAPSED or before[key].value for key in lost) else None
