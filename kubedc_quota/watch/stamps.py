"""The changes to an Organization's annotations that the passing of time calls for.

`watch` records when a suspension began, cancels the subscription after its grace period, and applies a `next` that is
due. An end date that has passed does not rewrite the subscription, so that moving the date is enough to extend it.
"""

from collections.abc import Container, Mapping
from contextlib import suppress
from datetime import datetime

from pydantic.alias_generators import to_snake

from kubedc_quota.cluster.subscriptions import Changes
from kubedc_quota.quota import names
from kubedc_quota.quota.entitlement import Entitlement, effective_state
from kubedc_quota.quota.fields import format_time, parse_end, parse_time
from kubedc_quota.quota.organization import Organization, State, parse_state
from kubedc_quota.quota.settings import Policy
from kubedc_quota.sources.annotations import annotations_for, folded, parse_next


def due_stamps(annotations: Mapping[str, str], in_force: Entitlement | None, policy: Policy, now: datetime) -> Changes:
    """The annotations to set or remove now.

    `in_force` says which dates have already had their effect, and when a suspension without a date began.
    """
    spent = in_force.spent if in_force else frozenset()
    since = in_force.notes.get(names.SUSPENDED_SINCE) if in_force else None
    return {
        **_suspension(annotations, since, policy, now),
        **({names.ENDS_AT: None} if "ends_at" in spent else _stale_end(annotations, now)),
        **_next(annotations, spent, now),
    }


def _next(annotations: Mapping[str, str], spent: Container[str], now: datetime) -> Changes:
    """Applies a `next` that is due. A field that was set after the date of the `next` stays as it is."""
    with suppress(ValueError):
        move = parse_next(annotations[names.NEXT]) if annotations.get(names.NEXT) else None
        if move and move.at <= now:
            return annotations_for({key: value for key, value in folded(move).items() if to_snake(key) not in spent})
    return {}


def _stale_end(annotations: Mapping[str, str], now: datetime) -> Changes:
    """Removes a past end date that no longer applies, because it would end the next trial or cancellation at once."""
    with suppress(ValueError):
        ends_at = annotations.get(names.ENDS_AT)
        if ends_at and not parse_state(annotations.get(names.SUBSCRIPTION)).can_end and parse_end(ends_at) <= now:
            return {names.ENDS_AT: None}
    return {}


def _suspension(annotations: Mapping[str, str], since: str | None, policy: Policy, now: datetime) -> Changes:
    began = annotations.get(names.SUSPENDED_AT)
    try:
        state = parse_state(annotations.get(names.SUBSCRIPTION))
        if not state.lapsed:
            # If the old start time stayed, the next suspension would get no grace period.
            return {} if began is None else {names.SUSPENDED_AT: None}
        if state is State.CANCELED:
            return {}
        if since or not began:
            return {names.SUSPENDED_AT: format_time(min(parse_time(since), now) if since else now)}
        effective, _ = effective_state(Organization("", None, state, suspended_at=parse_time(began)), policy, now)
    except ValueError:
        return {}  # The invalid value is reported with the organization's other faults.
    return {names.SUBSCRIPTION: effective.value} if effective is State.CANCELED else {}
