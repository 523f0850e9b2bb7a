"""The ConfigMap that all writers share. For each `owner`, it names the stack here and has the brake's tally."""

import threading
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any

import orjson

from kubedc_quota.cluster.client import Cluster, ConflictError
from kubedc_quota.errors import CannotRunError
from kubedc_quota.quota import kinds, names
from kubedc_quota.quota.brake import BlockedChange, Tally
from kubedc_quota.quota.kinds import Manifest, ObjectKey, dig
from kubedc_quota.quota.settings import Settings

_ATTEMPTS = 10
_MAX_DISTINCT_LIMITS = 300
"""Keeps the ConfigMap under its limit of 1 MiB. Most organizations share the same few sets of limits."""
_ONE_AT_A_TIME = threading.Lock()


@dataclass(frozen=True)
class WritersNote:
    stack: Mapping[str, Any] = field(default_factory=dict)
    """The stack that deployed here."""
    tally: Tally = field(default_factory=Tally)
    had: Mapping[str, list[Manifest]] = field(default_factory=dict)
    """For each organization whose change the brake blocks, its objects when the block began, without their names."""
    with_workloads: frozenset[str] = frozenset()
    """The organizations that have a `Workloads` in the stack's state, which a program cannot read."""


def writers_key(settings: Settings) -> ObjectKey:
    return ObjectKey(kinds.CONFIG_MAP, settings.platform_namespace, names.WRITERS)


def note_in(stored: Manifest | None, settings: Settings) -> WritersNote:
    try:
        return _parsed(dig(stored, "data", settings.owner) or "{}")
    except (ValueError, TypeError, LookupError, AttributeError):
        raise CannotRunError(
            f"The key {settings.owner} of {writers_key(settings)} is damaged, so the brake's state is unknown. "
            "Remove that key, which releases the brake."
        ) from None


def update_note(cluster: Cluster, settings: Settings, decide: Callable[[WritersNote], WritersNote]) -> None:
    """Writes the note that `decide` returns. If another writer changes the note first, `decide` is called again."""
    key = writers_key(settings)
    with _ONE_AT_A_TIME:
        for attempts_left in reversed(range(_ATTEMPTS)):
            stored = cluster.get(key)
            before = note_in(stored, settings)
            after = decide(before)
            if after == before:
                return
            data = {settings.owner: _text(after)}
            try:
                if stored is None:
                    cluster.create(key.kind, {"metadata": {"name": key.name, "namespace": key.namespace}, "data": data})
                else:
                    cluster.patch(
                        key, {"metadata": {"resourceVersion": stored["metadata"]["resourceVersion"]}, "data": data}
                    )
                return
            except ConflictError:
                if not attempts_left:
                    raise


@lru_cache(maxsize=2)
def _parsed(text: str) -> WritersNote:
    found = orjson.loads(text)
    blocked = {name: BlockedChange(*fields) for name, fields in found.get("blocked", {}).items()}
    maps = {part: dict(found.get(part, {})) for part in ("recent", "allowed", "confirmed", "tokens")}
    tally = Tally(**maps, blocked=blocked, spent=tuple(found.get("spent", ())))
    had = {name: objects for names_, objects in found.get("had", ()) for name in names_}
    return WritersNote(found.get("stack", {}), tally, had, frozenset(found.get("withWorkloads", ())))


def _text(note: WritersNote) -> str:
    alike: dict[bytes, tuple[list[str], list[Manifest]]] = {}
    for name, objects in note.had.items():
        alike.setdefault(orjson.dumps(objects), ([], objects))[0].append(name)
    had = sorted(alike.values(), key=lambda group: -len(group[0]))[:_MAX_DISTINCT_LIMITS]
    fields = {"stack": note.stack, **vars(note.tally), "had": had, "withWorkloads": sorted(note.with_workloads)}
    return orjson.dumps(fields, default=list).decode()
