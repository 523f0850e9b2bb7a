"""Turns the steps of one observation into entries: decides each entry's time, labels and billing details."""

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
from kubedc_quota.history.steps import Step, steps_due, without_spent_dates
from kubedc_quota.history.store import Head
from kubedc_quota.quota.organization import State

MAX_CHANGE_CHARACTERS = 64_000
"""For one entry. A tenant can add any number of keys to a quota, and a ConfigMap has room for only 1 MiB."""

_UNSUBSCRIBED = (State.CANCELED, State.NONE)


def additions(
    head: Head, observation: Observation, authors: Authors, now: datetime, *, is_fresh: bool
) -> tuple[list[Entry], Head]:
    """Returns the entries to append, and the head as it will then be.

    `now` is the time of recording, on the same clock as the observation. `steps_due` explains `is_fresh`.
    """
    entries: list[Entry] = []
    updated = head
    last = head.last
    # A complete month changes only by an adjustment. An earlier month is still open while a dated change is due in it.
    this_month = _month_start(max(now, observation.at))
    first_open_month = min(this_month, _month_start(head.open_from or this_month))
    for step in steps_due(head, observation, is_fresh=is_fresh):
        # A label counts from the run that found it, so steps in the past keep the labels that were recorded.
        is_current = step.terms == observation.due and not step.dated
        labels = last.labels if last and (observation.labels is None or not is_current) else observation.labels or {}
        billing = _billing(step, last, observation)
        changes = _changes_that_fit(step.changes)
        entry = Entry(
            at=_time_of(step, updated, last, observation, first_open_month if step.dated else this_month),
            author=authors.of_step(head, observation, step),
            subscription=subscription_in(step.terms),
            changes=changes,
            labels=labels,
            is_repair=step.is_repair,
            found_later=step.found_later or observation.is_late,
            billing=billing,
            private_changes=_private_changes(last, labels, billing),
            applied_at=observation.at.replace(microsecond=0) if step.dated else None,
            is_new_customer=_is_new_customer(updated, observation, step),
            is_cut_short=len(changes) < len(step.changes)
            or (observation.has_more_labels and labels == observation.labels),
            gap="" if entries else head.gap or observation.gap,
        )
        entries.append(entry)
        last = entry
        updated = replace(without_spent_dates(updated, step), terms=step.terms, gap="")
        if not step.is_repair and step.changes.keys() & set(SUBSCRIPTION):
            updated = replace(updated, changed_at=entry.at)
        if entry.is_new_customer:
            updated = replace(updated, namespace_created=observation.namespace_created)
    if not (observation.due and last and updated.terms):
        return entries, updated

    # Labels and billing details can change while the terms stay the same.
    labels = last.labels if observation.labels is None else observation.labels
    billing = observation.billing or last.billing
    if (labels, billing) != (last.labels, last.billing):
        entry = Entry(
            at=_time_of(Step(updated.terms, {}), updated, last, observation, this_month),
            author=authors.of_labels(head, observation),
            subscription=subscription_in(updated.terms),
            changes={},
            labels=labels,
            billing=billing,
            private_changes=_private_changes(last, labels, billing),
            is_cut_short=observation.has_more_labels,
        )
        entries.append(entry)
    return entries, _with_new_basis(updated, head, observation, authors)


def _with_new_basis(updated: Head, head: Head, observation: Observation, authors: Authors) -> Head:
    """Stores what the next observation is compared with. Call it only when the due terms are in force."""
    basis = observation.basis or head.basis._replace(due="", dated=())
    schedulers = {change.key: authors.scheduler_of(head, observation, change) for change in basis.dated or ()}
    # The namespace of a customer who has left stays on record, so that the next customer can be told apart.
    has_left = head.terms.get(STATE) in _UNSUBSCRIBED and updated.terms[STATE] in _UNSUBSCRIBED
    if has_left and head.namespace_created:
        namespace_created = head.namespace_created
    else:
        namespace_created = observation.namespace_created or head.namespace_created
    return replace(
        updated,
        basis=basis,
        commit=authors.commit or head.commit,
        schedulers={key: author for key, author in schedulers.items() if author},
        namespace_created=namespace_created,
        late_write="",
    )


def _is_new_customer(head: Head, observation: Observation, step: Step) -> bool:
    """Whether the last customer had left, and the namespace has been created again since.

    A new namespace alone is not enough, because restoring a backup creates one too.
    """
    if head.terms.get(STATE) not in _UNSUBSCRIBED or step.terms[STATE] in _UNSUBSCRIBED:
        return False
    if head.namespace_created and observation.namespace_created:
        return head.namespace_created != observation.namespace_created
    # A head may lack the namespace's time. A missing quota in a namespace newer than the last entry then decides.
    is_old_namespace = (
        head.last and observation.namespace_created and observation.namespace_created <= f"{head.last.at:%FT%TZ}"
    )
    return observation.found.get(STATE) == State.NONE and not is_old_namespace


def _billing(step: Step, last: Entry | None, observation: Observation) -> BillingDetails:
    """The billing details of the first source that has this step's plan, add-ons and price."""
    entitled = (observation.entitled, observation.billing)
    recorded = (last.subscription, last.billing) if last else (None, None)
    # The payment provider, like a label, counts from the run that found it.
    preferred = [recorded, entitled] if step.dated or step.is_repair else [entitled, recorded]
    provider = next((billing.provider for _, billing in preferred if billing), "")
    scheduled = (step.terms, step.dated.billing if step.dated else None)
    sources: list[tuple[Terms | None, BillingDetails | None]] = [
        scheduled,
        *preferred,
        (observation.found, observation.found_billing),
    ]
    for terms, billing in sources:
        if terms and billing and all(terms.get(key) == step.terms.get(key) for key in (PLAN, ADDONS, PRICE)):
            return replace(billing, provider=provider)
    return BillingDetails(provider=provider)


def _private_changes(last: Entry | None, labels: Mapping[str, str], billing: BillingDetails) -> Changes:
    def values(labels: Mapping[str, str], provider: str) -> dict[str, str]:
        return {LABEL + key: value for key, value in labels.items()} | ({BILLED_BY: provider} if provider else {})

    return changes_between(values(last.labels, last.billing.provider) if last else {}, values(labels, billing.provider))


def _changes_that_fit(changes: Changes) -> Changes:
    kept = {}
    room = MAX_CHANGE_CHARACTERS
    for key, (old, new) in changes.items():
        size = len(f"{key}{old}{new}") + len('{"field":"","old":"","new":""},')
        if size <= room:
            kept[key] = old, new
            room -= size
    return kept


def _time_of(step: Step, head: Head, last: Entry | None, observation: Observation, earliest: datetime) -> datetime:
    """The time from which a step counts, which is never before `earliest`.

    A dated change counts from its date, but not from before the subscription's last change. A change that an earlier
    writer made and did not record counts from that write. Any other change counts from this run.
    """
    at = observation.at.replace(microsecond=0)
    if step.dated:
        return max(step.dated.at, earliest, min(head.changed_at or earliest, at))
    written_at = observation.written_at
    # A write from before the last entry is not this change. One from an earlier month does not backdate a new history.
    if step.found_later and written_at and (last.at if last else earliest) <= written_at <= at:
        at = written_at
    return max(at, earliest)


def in_order(entries: Sequence[Entry], last: Entry | None, real_time: datetime) -> list[Entry]:
    """Moves an undated entry up to the time of the entry before it, since two writers' clocks may differ.

    An entry that a wrong clock dated after `real_time` does not move later entries.
    """
    ordered = []
    for entry in entries:
        is_early = last and not entry.applied_at and entry.at < last.at <= real_time
        last = replace(entry, at=last.at) if last and is_early else entry
        ordered.append(last)
    return ordered


def _month_start(moment: datetime) -> datetime:
    return moment.replace(day=1, hour=0, minute=0, second=0, microsecond=0)
