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
"""This many of the same change, each within a minute of the last, are a fight."""
PAUSE_SECONDS = 600
SHORT_PAUSE_SECONDS = 30
"""Where the other's limits are higher, since a tenant can write under our field manager's name."""


class _Turn(NamedTuple):
    """An organization's last turn in which all was made."""

    wanted: int
    rewrites: int
    last_rewrite: float


class Fights:
    def __init__(self, seconds: Callable[[], float] = time.monotonic) -> None:
        self._seconds, self._turns = seconds, dict[str, _Turn]()

    def pause(self, result: Reconciliation) -> float:
        """For how many more seconds its changes are held back."""
        turn, contested = self._turns.get(result.name), list(filter(_undoes_our_manager, result.changes))
        if not contested or turn is None or turn.wanted != _wanted(result) or turn.rewrites < REWRITES:
            return 0
        pause = SHORT_PAUSE_SECONDS if any(map(_tightens, contested)) else PAUSE_SECONDS
        return max(turn.last_rewrite + pause - self._seconds(), 0)

    def is_rewrite(self, result: Reconciliation) -> bool:
        """Whether all that it does is put back what it had written, over a write under our own field manager."""
        turn, changes = self._turns.get(result.name), [each for each in result.changes if each.action.is_on_our_object]
        return bool(turn and changes and all(map(_undoes_our_manager, changes)) and turn.wanted == _wanted(result))

    def wrote(self, result: Reconciliation) -> None:
        if result.left_alone:
            return
        wanted, now, turn = _wanted(result), self._seconds(), self._turns.get(result.name)
        if turn is None or turn.wanted != wanted:
            turn = _Turn(wanted, 0, now)
        if any(map(_undoes_our_manager, result.changes)):
            turn = _Turn(wanted, turn.rewrites + 1 if now - turn.last_rewrite < RETRY_SECONDS else 1, now)
        self._turns[result.name] = turn


def _wanted(result: Reconciliation) -> int:
    return hash(orjson.dumps(list(result.objects.values())))


def _undoes_our_manager(change: Change) -> bool:
    """An object that is gone is always made again, as a tenant may have deleted it."""
    managers = (manager_of(change.existing, *each.keys) for each in change.differences if change.existing)
    return change.action is Action.REMOVE or (change.action is Action.WRITE and names.FIELD_MANAGER in managers)


def _tightens(change: Change) -> bool:
    if change.key.kind != kinds.HRQ or change.action is Action.REMOVE:
        return False
    return bool(lowered(*(quantities_at(each, "spec", "hard") for each in (change.existing, change.desired))))
