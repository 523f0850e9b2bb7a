"""Writes and reads the annotation `changed-by`, which tells the history who changed a subscription.

The server and quotactl write the note together with their change. It has a digest of the changed annotations, so that a
later change by someone else is not put down to the note's author.
"""

import hashlib
import json
from collections.abc import Mapping
from contextlib import suppress
from datetime import datetime
from typing import Literal, NamedTuple

from kubedc_quota.quota import names

_TERMS = (names.PLAN_ID, names.ADDONS, names.SUBSCRIPTION)
_OPERATORS_TERMS = (
    *_TERMS,
    names.ENDS_AT,
    names.HOLD,
    names.PRICE,
    names.OVERRIDES,
    names.NEXT,
    names.GRANTS,
    names.LABELS,
)


class Note(NamedTuple):
    source: Literal["console", "provider", "operator"]
    who: str
    why: str
    at: str = ""
    is_current: bool = True
    """False once someone else has changed the subscription."""


def noted(
    annotations: Mapping[str, str], changes: Mapping[str, str | None], note: Note, now: datetime
) -> dict[str, str | None]:
    """The changes, with the note added if they alter the subscription."""
    digest = _digest({**annotations, **changes}, note.source)
    if digest == _digest(annotations, note.source):
        return dict(changes)
    stored = {"source": note.source, "who": note.who, "why": note.why, "at": now.isoformat(), "for": digest}
    return {**changes, names.CHANGED_BY: json.dumps(stored)}


def note_in(annotations: Mapping[str, str]) -> Note | None:
    """The note in the annotations, or None if it is missing or cannot be read."""
    with suppress(ValueError, TypeError, KeyError, RecursionError):
        stored = json.loads(annotations[names.CHANGED_BY])
        who, why, at = (str(stored[key]).encode(errors="replace").decode() for key in ("who", "why", "at"))
        if stored["source"] in ("console", "provider", "operator"):
            return Note(stored["source"], who, why, at, stored["for"] == _digest(annotations, stored["source"]))
    return None


def _digest(annotations: Mapping[str, str | None], source: str) -> str:
    """A digest of the annotations that this source can change."""
    keys = _OPERATORS_TERMS if source == "operator" else _TERMS
    return hashlib.sha256(json.dumps([annotations.get(key) for key in keys]).encode()).hexdigest()[:16]
