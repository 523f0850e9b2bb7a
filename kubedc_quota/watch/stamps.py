"""The annotations that time itself changes: when a suspension began, that its grace is over, and a `next` that is due.

An end date that has passed leaves the subscription as it is written, so that moving the date is enough to extend it.
"""

from collections.abc import Mapping
from contextlib import suppress
from datetime import datetime

from kubedc_quota.cluster.subscriptions import Changes
from kubedc_quota.quota import names
from kubedc_quota.quota.entitlement import effective_state
from kubedc_quota.quota.fields import format_time, parse_end, parse_time
from kubedc_quota.quota.organization import Organization, State, parse_state
from kubedc_quota.quota.settings import Policy
from kubedc_quota.sources.annotations import annotations_for, folded, parse_next


def due_stamps(annotations: Mapping[str, str], policy: Policy, now: datetime) -> Changes:
    return {**_suspension(annotations, policy, now), **_stale_end(annotations, now), **_next(annotations, now)}


def _next(annotations: Mapping[str, str], now: datetime) -> Changes:
    """Left in place, it would go on replacing whatever is set later."""
    with suppress(ValueError):
        if annotations.get(names.NEXT) and (move := parse_next(annotations[names.NEXT])) and move.at <= now:
            return annotations_for(folded(move))
    return {}


def _stale_end(annotations: Mapping[str, str], now: datetime) -> Changes:
    """Left in place, it would end the next trial or cancellation at once."""
    with suppress(ValueError):
        ends_at = annotations.get(names.ENDS_AT)
        if ends_at and not parse_state(annotations.get(names.SUBSCRIPTION)).can_end and parse_end(ends_at) <= now:
            return {names.ENDS_AT: None}
    return {}


def _suspension(annotations: Mapping[str, str], policy: Policy, now: datetime) -> Changes:
    began = annotations.get(names.SUSPENDED_AT)
    try:
        state = parse_state(annotations.get(names.SUBSCRIPTION))
        if not state.lapsed:
            # Left in place, it would rob the next suspension of its grace.
            return {} if began is None else {names.SUSPENDED_AT: None}
        if state is State.CANCELED:
            return {}
        if not began:
            return {names.SUSPENDED_AT: format_time(now)}
        effective, _ = effective_state(Organization("", None, state, suspended_at=parse_time(began)), policy, now)
    except ValueError:
        return {}  # Reported with the organization's other faults.
    return {names.SUBSCRIPTION: effective.value} if effective is State.CANCELED else {}
