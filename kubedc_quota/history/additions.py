"""The entries that one observation adds to a history, each with its time, and what the head then remembers."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from datetime import datetime

from kubedc_quota.history.authors import Authors
from kubedc_quota.history.entries import (
    ADDONS,
    BILLED_BY,
    LABEL,
    PLAN,
    PRICE,
    STATE,
    SUBSCRIPTION,
    BillingDetails,
    Changes,
    Entry,
    Terms,
    changes_between,
    subscription_in,
)
from kubedc_quota.history.observation import Observation
from kubedc_quota.history.steps import Step, steps_due
from kubedc_quota.history.store import Head
from kubedc_quota.quota.organization import State

MAX_CHANGE_CHARACTERS = 64_000
"""A tenant can add any number of keys to a quota, and a ConfigMap holds 1 MiB."""

_LEFT = (State.CANCELED, State.NONE)


def additions(
    head: Head, seen: Observation, authors: Authors, now: datetime, *, is_fresh: bool
) -> tuple[list[Entry], Head]:
    """`now` is when they are recorded, by the clock of `seen.at`."""
    entries, updated, last = list[Entry](), head, head.last
    earliest = _month_start(min(max(now, seen.at), head.open_from or max(now, seen.at)))
    for step in steps_due(head, seen, is_fresh=is_fresh):
        # A label counts from the run that found it.
        is_current = step.terms == seen.due and not step.dated
        labels = last.labels if last and (seen.labels is None or not is_current) else seen.labels or {}
        billing, changes = _billing(step, last, seen), _storable(step.changes)
        is_new_customer = _is_new_customer(updated, seen, step)
        entry = Entry(
            _time_of(step, updated, last, seen, earliest if step.dated else _month_start(max(now, seen.at))),
            authors.of(head, seen, step),
            subscription_in(step.terms),
            changes,
            labels,
            step.is_repair,
            step.found_later or seen.is_late,
            billing,
            _private_changes(last, labels, billing),
            seen.at.replace(microsecond=0) if step.dated else None,
            is_new_customer,
            len(changes) < len(step.changes) or (seen.has_more_labels and labels == seen.labels),
            "" if entries else head.gap or seen.gap,
        )
        entries.append(entry)
        last, updated = entry, replace(updated, terms=step.terms, gap="")
        if not step.is_repair and step.changes.keys() & set(SUBSCRIPTION):
            updated = replace(updated, changed_at=entry.at)
        if is_new_customer:
            updated = replace(updated, namespace_created=seen.namespace_created)
    if not (seen.due and last and updated.terms):
        return entries, updated

    labels, billing = last.labels if seen.labels is None else seen.labels, seen.billing or last.billing
    if (labels, billing) != (last.labels, last.billing):
        at = _time_of(Step(updated.terms, {}), updated, last, seen, _month_start(max(now, seen.at)))
        entry = Entry(at, authors.of_labels(head, seen), subscription_in(updated.terms), {}, labels, billing=billing)
        private = _private_changes(last, labels, billing)
        entries.append(replace(entry, private_changes=private, is_cut_short=seen.has_more_labels))
    return entries, _up_to_date(updated, head, seen, authors)


def _up_to_date(updated: Head, head: Head, seen: Observation, authors: Authors) -> Head:
    basis = seen.basis or head.basis._replace(due="", dated=())
    schedulers = {change.key: authors.scheduler_of(head, seen, change) for change in basis.dated or ()}
    # The namespace of a customer who has left stays on record, so that the next one is told apart.
    has_left = head.namespace_created and head.terms.get(STATE) in _LEFT and updated.terms[STATE] in _LEFT
    return replace(
        updated,
        basis=basis,
        commit=authors.commit or head.commit,
        schedulers={key: author for key, author in schedulers.items() if author},
        namespace_created=head.namespace_created if has_left else seen.namespace_created or head.namespace_created,
        late_write="",
    )


def _is_new_customer(head: Head, seen: Observation, step: Step) -> bool:
    """The last customer had left, and its namespace has been made anew. A restored backup alone makes no new one."""
    if head.terms.get(STATE) not in _LEFT or step.terms[STATE] in _LEFT:
        return False
    if head.namespace_created and seen.namespace_created:
        return head.namespace_created != seen.namespace_created
    was_there = head.last is not None and seen.namespace_created and seen.namespace_created <= f"{head.last.at:%FT%TZ}"
    return seen.found.get(STATE) == State.NONE and not was_there


def _billing(step: Step, last: Entry | None, seen: Observation) -> BillingDetails:
    """Of whichever source has this plan, these add-ons and this price."""
    entitled = (seen.entitled, seen.billing)
    recorded = (last.subscription, last.billing) if last else (None, None)
    # Who bills it, like a label, counts from the run that found it.
    preferred = [recorded, entitled] if step.dated or step.is_repair else [entitled, recorded]
    provider = next((billing.provider for _, billing in preferred if billing), "")
    scheduled = (step.terms, step.dated.billing if step.dated else None)
    sources: list[tuple[Terms | None, BillingDetails | None]] = [
        scheduled,
        *preferred,
        (seen.found, seen.found_billing),
    ]
    for terms, billing in sources:
        if terms and billing and all(terms.get(key) == step.terms.get(key) for key in (PLAN, ADDONS, PRICE)):
            return replace(billing, provider=provider)
    return BillingDetails(provider=provider)


def _private_changes(last: Entry | None, labels: Mapping[str, str], billing: BillingDetails) -> Changes:
    def values(labels: Mapping[str, str], provider: str) -> dict[str, str]:
        return {LABEL + key: value for key, value in labels.items()} | ({BILLED_BY: provider} if provider else {})

    return changes_between(values(last.labels, last.billing.provider) if last else {}, values(labels, billing.provider))


def _storable(changes: Changes) -> Changes:
    kept, room = {}, MAX_CHANGE_CHARACTERS
    for key, (old, new) in changes.items():
        if (size := len(f"{key}{old}{new}") + len('{"field":"","old":"","new":""},')) <= room:
            kept[key] = old, new
            room -= size
    return kept


def _time_of(step: Step, head: Head, last: Entry | None, seen: Observation, earliest: datetime) -> datetime:
    """Never before `earliest`, since a month that is complete changes only by an adjustment."""
    at = seen.at.replace(microsecond=0)
    if step.dated:
        return max(step.dated.at, earliest, min(head.changed_at or earliest, at))
    if step.found_later and seen.written_at and seen.written_at <= at and not (last and seen.written_at < last.at):
        at = seen.written_at
    return max(at, earliest)


def in_order(entries: Sequence[Entry], last: Entry | None, real_time: datetime) -> list[Entry]:
    """An entry with no date of its own is never before the one before, unless a wrong clock put that in the future."""
    ordered = []
    for entry in entries:
        is_early = last and not entry.applied_at and entry.at < last.at <= real_time
        last = replace(entry, at=last.at) if last and is_early else entry
        ordered.append(last)
    return ordered


def _month_start(moment: datetime) -> datetime:
    return moment.replace(day=1, hour=0, minute=0, second=0, microsecond=0)
