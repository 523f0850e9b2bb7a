"""When another writer keeps undoing a change, `watch` pauses, so that the two do not fight."""

import time
from collections.abc import Callable
from typing import NamedTuple

import orjson

from kubedc_quota.quota import kinds, names
from kubedc_quota.quota.limits import lowered
from kubedc_quota.quota.objects import manager_of, quantities_at
from kubedc_quota.reconcile.result import Action, Change, Reconciliation

RETRY_SECONDS = 60
REWRITES = 3
"""This many repeats of the same change, each within RETRY_SECONDS of the last, count as a fight."""
PAUSE_SECONDS = 600
SHORT_PAUSE_SECONDS = 30
"""The pause if the other writer's limits are higher. That writer may be a tenant who uses our field manager's name."""


class _Turn(NamedTuple):
    """The last time that a worker made all of an organization's changes."""

    wanted: int
    """A hash of the objects that were wanted."""
    rewrites: int
    last_rewrite: float


class Fights:
    def __init__(self, seconds: Callable[[], float] = time.monotonic) -> None:
        self._seconds = seconds
        self._turns: dict[str, _Turn] = {}

    def pause(self, result: Reconciliation) -> float:
        """For how many more seconds the organization's changes must wait. 0 if there is no fight."""
        turn = self._turns.get(result.name)
        contested = list(filter(_undoes_our_manager, result.changes))
        if not contested or turn is None or turn.wanted != _wanted(result) or turn.rewrites < REWRITES:
            return 0
        pause = SHORT_PAUSE_SECONDS if any(map(_tightens, contested)) else PAUSE_SECONDS
        return max(turn.last_rewrite + pause - self._seconds(), 0)

    def is_rewrite(self, result: Reconciliation) -> bool:
        """Whether the changes only put back what `watch` wrote before, after another writer used our field manager."""
        turn = self._turns.get(result.name)
        changes = [change for change in result.changes if change.action.is_on_our_object]
        return bool(turn and changes and all(map(_undoes_our_manager, changes)) and turn.wanted == _wanted(result))

    def forget(self, name: str | None = None) -> None:
        """Call it when a subscription changes, or with no name when the files do.

        If the subscription changes and then changes back, what a run wrote in between was due, and is no rewrite.
        """
        if name is None:
            self._turns.clear()
        else:
            self._turns.pop(name, None)

    def wrote(self, result: Reconciliation) -> None:
        if result.left_alone:
            return
        wanted = _wanted(result)
        now = self._seconds()
        turn = self._turns.get(result.name)
        if turn is None or turn.wanted != wanted:
            turn = _Turn(wanted, 0, now)
        if any(map(_undoes_our_manager, result.changes)):
            turn = _Turn(wanted, turn.rewrites + 1 if now - turn.last_rewrite < RETRY_SECONDS else 1, now)
        self._turns[result.name] = turn


def _wanted(result: Reconciliation) -> int:
    return hash(orjson.dumps(list(result.objects.values())))


def _undoes_our_manager(change: Change) -> bool:
    """Whether the change undoes a write under our own field manager.

    Creating a missing object never counts, because a tenant may have deleted the object.
    """
    managers = (manager_of(change.existing, *difference.keys) for difference in change.differences if change.existing)
    return change.action is Action.REMOVE or (change.action is Action.WRITE and names.FIELD_MANAGER in managers)


def _tightens(change: Change) -> bool:
    if change.key.kind != kinds.HRQ or change.action is Action.REMOVE:
        return False
    before = quantities_at(change.existing, "spec", "hard")
    after = quantities_at(change.desired, "spec", "hard")
    return bool(lowered(before, after))
