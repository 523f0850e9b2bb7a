"""When `watch` holds back a change that is due: past `maxDisruptions`, and while another writer undoes it."""

import json
import threading
import time
from collections import Counter
from collections.abc import Callable
from contextlib import suppress
from typing import NamedTuple

import orjson

from kubedc_quota.cluster.lease import Lease
from kubedc_quota.quota import kinds, names
from kubedc_quota.quota.kinds import ObjectKey
from kubedc_quota.quota.limits import lowered
from kubedc_quota.quota.objects import manager_of, quantities_at
from kubedc_quota.reconcile.result import Action, Change, Reconciliation
from kubedc_quota.run.brake import HELD, disruption_of
from kubedc_quota.watch.sources import Sources

WINDOW_SECONDS = 3600
RETRY_SECONDS = 60
REWRITES = 3
"""This many of the same change to one object, each within a minute of the last, are a fight."""
PAUSE_SECONDS = 600
SHORT_PAUSE_SECONDS = 30
"""Where the other's limits are higher, since a tenant can write under our field manager's name."""

BRAKED = f"{HELD}. If it is meant, add its name to the setting allowDisruptions"
CONTESTED = (
    "another stack with the same `owner` keeps undoing its changes, so this one pauses. "
    "Let only one stack answer for it, or give both the same sources"
)

_NOTE = "billing.kube-dc.com/disruptions"


class Hold(NamedTuple):
    reason: str
    seconds: float
    """Until it is worth another look."""


class Ledger:
    """Who was disrupted in the last hour. It is on the Lease, so a restart or a successor goes on counting."""

    def __init__(self, lease: Lease, seconds: Callable[[], float]) -> None:
        self._lease, self._seconds, self._lock = lease, seconds, threading.Lock()

    def hold(self, result: Reconciliation, sources: Sources) -> Hold | None:
        """A disruption that it lets through is noted first."""
        name, settings = result.name, sources.stack.settings
        counts = result.changes and not settings.allows_disruption(name)
        if not (settings.max_disruptions and counts and disruption_of(result, settings)):
            return None
        with sources.mirror.lock:
            deployed = set(filter(settings.shard.includes, sources.mirror.inventory.with_our_quota()))
        with self._lock:
            now = self._seconds()
            recent = {each: at for each, at in self._noted().items() if abs(now - at) < WINDOW_SECONDS}
            if name in recent:
                return None
            # Those that were made unlimited still count, or the limit would shrink as it is used.
            if len(recent) >= settings.max_disruptions.of(len({*deployed, *recent, name})):
                return Hold(BRAKED, RETRY_SECONDS)
            noted = self._lease.notes.get(_NOTE)
            try:
                self._lease.write_note(_NOTE, json.dumps(recent | {name: int(now)}, separators=(",", ":")))
            except Exception:
                self._lease.notes[_NOTE] = noted
                raise
        return None

    def _noted(self) -> dict[str, int]:
        with suppress(ValueError, TypeError, AttributeError):
            return {name: int(at) for name, at in json.loads(self._lease.notes.get(_NOTE) or "{}").items()}
        return {}


class _Fight(NamedTuple):
    wanted: int
    rewrites: Counter[ObjectKey]
    """By object, since our own recording run may put back the older value of each, once."""
    last: float


class Fights:
    def __init__(self, seconds: Callable[[], float] = time.monotonic) -> None:
        self._seconds, self._fights = seconds, dict[str, _Fight]()

    def hold(self, result: Reconciliation) -> Hold | None:
        if not (contested := list(filter(_undoes_our_manager, result.changes))):
            return None
        fight, now = self._fights.get(result.name), self._seconds()
        if fight is None or fight.wanted != _wanted(result) or max(fight.rewrites.values()) < REWRITES:
            return None
        pause = SHORT_PAUSE_SECONDS if any(map(_tightens, contested)) else PAUSE_SECONDS
        return Hold(CONTESTED, left) if (left := fight.last + pause - now) > 0 else None

    def wrote(self, result: Reconciliation) -> None:
        wanted, now, fight = _wanted(result), self._seconds(), self._fights.get(result.name)
        if fight and fight.wanted != wanted:
            del self._fights[result.name]
        if undone := Counter({each.key for each in result.changes if _undoes_our_manager(each)}):
            goes_on = fight and fight.wanted == wanted and now - fight.last < RETRY_SECONDS
            self._fights[result.name] = _Fight(wanted, fight.rewrites + undone if fight and goes_on else undone, now)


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
