"""An old date never acts twice, and a suspension always ends. Both take a memory, which is kept on the HRQ.

Nothing clears the dates of an entry or an annotation unless `watch` runs. So a date that had passed while the
organization paid is noted as spent, and a suspension with no date of its own runs from when it was first in force.
"""

import hashlib
import json
from contextlib import suppress
from dataclasses import replace
from datetime import datetime
from typing import Any

from kubedc_quota.quota import names
from kubedc_quota.quota.catalogue import Catalogue
from kubedc_quota.quota.entitlement import Entitlement, UnworkableError, effective_state, entitle, under_hold
from kubedc_quota.quota.fields import format_time, parse_time
from kubedc_quota.quota.kinds import annotations_of
from kubedc_quota.quota.manifests import hrq_key
from kubedc_quota.quota.organization import Organization, State
from kubedc_quota.quota.settings import Settings
from kubedc_quota.reconcile.in_force import state_in_force
from kubedc_quota.reconcile.live import Live


def depends_on_the_past(entitlement: Entitlement) -> bool:
    """Whether `entitle` alone may be wrong about it."""
    stated = entitlement.stated or entitlement.organization
    is_dated = stated.suspended_at or stated.ends_at or stated.idle_dates or stated.next
    return bool(is_dated or stated.hold or stated.subscription is State.SUSPENDED)


def as_in_force(
    entitlement: Entitlement, live: Live, catalogue: Catalogue, settings: Settings, now: datetime
) -> Entitlement:
    """With what its HRQ remembers: spent dates, the start of a suspension, and a cancellation that a hold keeps."""
    if not depends_on_the_past(entitlement):
        return entitlement
    stated, was = entitlement.stated or entitlement.organization, state_in_force(entitlement.name, live)
    remembered = annotations_of(hrq) if (hrq := live.original(hrq_key(stated.name))) else {}
    noted, notes = _read(remembered.get(names.SPENT_DATES)), {}

    dates = {"suspended_at": stated.suspended_at, "ends_at": stated.ends_at, **stated.idle_dates}
    spent = {field: format_time(at) for field, at in dates.items() if at and noted.get(field) == format_time(at)}
    unset: dict[str, Any] = dict.fromkeys(spent)
    organization, before_next = _without_a_spent_next(replace(stated, **unset), noted, now)
    ignored = {*spent, *(field for field, digest in before_next.items() if digest is None)}
    if organization.subscription is State.SUSPENDED and organization.suspended_at is None:
        since = _time_in(remembered.get(names.SUSPENDED_SINCE)) if was and was.lapsed else None
        organization = replace(organization, suspended_at=(since := min(since or now, now).replace(microsecond=0)))
        notes[names.SUSPENDED_SINCE] = format_time(since)
    if effective_state(replace(organization, hold=""), settings, now)[0].paying:
        spent |= {field: format_time(at) for field, at in dates.items() if at and at <= now}
    if note := spent | ({"next": before_next} if before_next else {}):
        notes[names.SPENT_DATES] = json.dumps(note, sort_keys=True, separators=(",", ":"))

    if organization != stated:
        with suppress(UnworkableError):  # Half of a `next` may not go with the rest of the entry.
            entitlement = entitle(organization, catalogue, settings, now)
    return replace(under_hold(entitlement, was), stated=stated, notes=notes, spent=frozenset(ignored))


def _without_a_spent_next(
    organization: Organization, noted: dict[str, Any], now: datetime
) -> tuple[Organization, dict[str, str | None]]:
    """A `next` that is past goes on replacing a field only while that field is as it was.

    It also returns the note: a digest of each such field, or None for one that has been set since.
    """
    if (move := organization.next) is None or move.at > now:
        return organization, {}
    fields = {"id": _digest(move.terms()), **{field: _digest(getattr(organization, field)) for field in move.changes}}
    before = noted.get("next")
    if not (isinstance(before, dict) and before.get("id") == fields["id"]):
        return organization, dict(fields)
    note = {field: digest if before.get(field) == digest else None for field, digest in fields.items()}
    if all(note.values()):
        return organization, note
    return replace(
        organization, next=None, **{field: value for field, value in move.changes.items() if note[field]}
    ), note


def _digest(value: object) -> str:
    return hashlib.sha256(json.dumps(value, sort_keys=True, default=str).encode()).hexdigest()[:12]


def _read(note: str | None) -> dict[str, Any]:
    with suppress(ValueError, TypeError, RecursionError):  # A tenant may have edited it.
        return dict(json.loads(note or "{}"))
    return {}


def _time_in(note: str | None) -> datetime | None:
    with suppress(ValueError):
        return parse_time(note) if note else None
    return None
