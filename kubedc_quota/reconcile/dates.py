"""Keeps an old date from acting twice, and makes every suspension end. Annotations on the HRQ are the memory.

Only `watch` clears a date that has passed, and it may not be running. So a date that passed while the organization was
paying is recorded as spent, and is ignored from then on. A suspension with no start date is counted from the first run
that enforced it.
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
    """Whether the HRQ's annotations or state could change what `entitle` computed from the entry alone."""
    stated = entitlement.stated or entitlement.organization
    is_dated = stated.suspended_at or stated.ends_at or stated.idle_dates or stated.next
    return bool(is_dated or stated.hold or stated.subscription is State.SUSPENDED)


def as_in_force(
    entitlement: Entitlement, live: Live, catalogue: Catalogue, settings: Settings, now: datetime
) -> Entitlement:
    """The entitlement, corrected by what the HRQ records.

    The HRQ records the spent dates, the start of a suspension, and a cancellation that a hold keeps in force.
    """
    if not depends_on_the_past(entitlement):
        return entitlement
    stated = entitlement.stated or entitlement.organization
    was = state_in_force(entitlement.name, live)
    hrq = live.original(hrq_key(stated.name))
    annotations = annotations_of(hrq) if hrq else {}
    recorded = _parse_spent_dates(annotations.get(names.SPENT_DATES))

    dates = {"suspended_at": stated.suspended_at, "ends_at": stated.ends_at, **stated.idle_dates}
    spent = {field: format_time(at) for field, at in dates.items() if at and recorded.get(field) == format_time(at)}
    unset: dict[str, Any] = dict.fromkeys(spent)
    organization, next_digests = _without_spent_next(replace(stated, **unset), recorded, now)
    ignored = {*spent, *(field for field, digest in next_digests.items() if digest is None)}

    notes = {}
    if organization.subscription is State.SUSPENDED and organization.suspended_at is None:
        since = _parse_time_or_none(annotations.get(names.SUSPENDED_SINCE)) if was and was.lapsed else None
        since = min(since or now, now).replace(microsecond=0)
        organization = replace(organization, suspended_at=since)
        notes[names.SUSPENDED_SINCE] = format_time(since)
    state_without_hold, _ = effective_state(replace(organization, hold=""), settings, now)
    if state_without_hold.paying:
        spent |= {field: format_time(at) for field, at in dates.items() if at and at <= now}
    if note := spent | ({"next": next_digests} if next_digests else {}):
        notes[names.SPENT_DATES] = json.dumps(note, sort_keys=True, separators=(",", ":"))

    if organization != stated:
        with suppress(UnworkableError):  # What remains of a `next` may not be workable with the rest of the entry.
            entitlement = entitle(organization, catalogue, settings, now)
    return replace(under_hold(entitlement, was), stated=stated, notes=notes, spent=frozenset(ignored))


def _without_spent_next(
    organization: Organization, recorded: dict[str, Any], now: datetime
) -> tuple[Organization, dict[str, str | None]]:
    """Lets a later edit of the entry win over a `next` whose date has passed.

    Such a `next` replaces a field only while the entry's own value for that field is unchanged. Also returns what the
    HRQ must record: the digest of each field's value, or None for a field that has been edited since.
    """
    move = organization.next
    if move is None or move.at > now:
        return organization, {}
    digests = {"id": _digest(move.terms()), **{field: _digest(getattr(organization, field)) for field in move.changes}}
    before = recorded.get("next")
    if not (isinstance(before, dict) and before.get("id") == digests["id"]):
        return organization, dict(digests)
    note = {field: digest if before.get(field) == digest else None for field, digest in digests.items()}
    if all(note.values()):
        return organization, note
    still_replaced = {field: value for field, value in move.changes.items() if note[field]}
    return replace(organization, next=None, **still_replaced), note


def _digest(value: object) -> str:
    return hashlib.sha256(json.dumps(value, sort_keys=True, default=str).encode()).hexdigest()[:12]


def _parse_spent_dates(note: str | None) -> dict[str, Any]:
    with suppress(ValueError, TypeError, RecursionError):  # A tenant may have edited the annotation.
        return dict(json.loads(note or "{}"))
    return {}


def _parse_time_or_none(note: str | None) -> datetime | None:
    with suppress(ValueError):
        return parse_time(note) if note else None
    return None
