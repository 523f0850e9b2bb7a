"""Works out the steps from the terms that a history last recorded to the terms that a writer left. It does no I/O.

There can be several: a change that a killed writer did not record, dates that have passed, a repair, and the writer's
own change. Each step becomes one entry.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import reduce
from typing import NamedTuple

from kubedc_quota.history.dated import DatedChange, DateKind, changes_on_the_way
from kubedc_quota.history.entries import (
    ADDONS,
    PLAN,
    PRICE,
    STATE,
    SUBSCRIPTION,
    Changes,
    Terms,
    changes_between,
    subscription_in,
    with_changes,
    with_values,
)
from kubedc_quota.history.observation import Observation
from kubedc_quota.history.store import Head, quota_digest
from kubedc_quota.quota.organization import State


class Step(NamedTuple):
    terms: Terms
    """All terms after the step."""
    changes: Changes
    is_repair: bool = False
    found_later: bool = False
    dated: DatedChange | None = None


def steps_due(head: Head, observation: Observation, *, is_fresh: bool = True) -> list[Step]:
    """`is_fresh` is False if another writer has recorded since this writer read the cluster."""
    steps = [] if head.terms else list(_missed_start(head, observation))
    if not (head.terms or steps):
        return list(_first_step(head, observation))

    def last() -> Terms:
        return steps[-1].terms if steps else head.terms

    if observation.due and not observation.made:
        return [*steps, *_steps_between(last(), observation.due, head, observation, found_later=True)]
    # What the writer found proves an unrecorded change, unless it is out of date or came from a late write.
    trusts_found_terms = is_fresh and not (_is_a_late_write(head, observation) or _is_outdated(head, observation))
    if trusts_found_terms:
        steps += _steps_between(
            last(), _with_unrecorded_changes(last(), observation), head, observation, found_later=True
        )
    head = reduce(without_spent_dates, steps, head)
    known = last()
    after = observation.due or with_changes(
        known, {key: pair for key, pair in observation.made.items() if key not in SUBSCRIPTION}
    )
    if state := lapse_with_no_namespace(observation):
        after = {**after, STATE: state}
    # A repair writes a value that the history already has.
    undone = {key: pair for key, pair in observation.made.items() if known.get(key) == after.get(key) == pair[1]}
    if observation.found[STATE] == State.NONE:  # A missing HRQ changed no subscription.
        undone = {key: pair for key, pair in undone.items() if key not in SUBSCRIPTION}
    if undone and trusts_found_terms:
        steps.append(Step(known, undone, is_repair=True))
    return [*steps, *_steps_between(known, after, head, observation)]


def without_spent_dates(head: Head, step: Step) -> Head:
    """An end date or a grace period belongs to one state, so it is spent once a missed change has left that state."""
    if not (step.found_later and STATE in step.changes and head.basis.dated):
        return head
    moves = tuple(change for change in head.basis.dated if change.kind is DateKind.NEXT)
    return replace(head, basis=head.basis._replace(dated=moves))


def _steps_between(
    last: Terms, terms: Terms, head: Head, observation: Observation, *, found_later: bool = False
) -> Iterator[Step]:
    """A step for each dated change on the way from `last` to `terms`, and then one for whatever else differs."""
    remembered = head.basis.dated or ()
    if found_later and (written_at := observation.written_at):
        # An unrecorded write from before a date is not that date's lapse.
        remembered = tuple(change for change in remembered if change.kind is DateKind.NEXT or change.at <= written_at)
    for change, dated in changes_on_the_way(last, terms, remembered, observation.passed, observation.at):
        if terms != observation.due and _same_product(dated, terms):
            terms = with_values(terms, {PRICE: dated.get(PRICE)})
        reached = terms if subscription_in(dated) == subscription_in(terms) else dated
        yield Step(reached, changes_between(last, reached), dated=change)
        last = reached
    if changes := changes_between(last, terms):
        # No object has a price, so a new price takes effect when it is recorded and cannot have been missed.
        yield Step(terms, changes, found_later=found_later and changes.keys() != {PRICE})


def lapse_with_no_namespace(observation: Observation) -> str | None:
    """The lapsed state of a customer whose namespace was deleted first, so that no quota can show the lapse."""
    state = observation.entitled[STATE] if observation.entitled and observation.has_no_namespace else None
    return state if state and State(state).lapsed else None


def _first_step(head: Head, observation: Observation) -> Iterator[Step]:
    """The step that begins a history, or resumes it after a gap."""
    if observation.due and head.gap:
        yield Step(observation.due, changes_between({}, observation.due))
    elif observation.due and (observation.made or observation.due[STATE] != State.NONE):
        before = with_changes(observation.due, {key: (new, old) for key, (old, new) in observation.made.items()})
        before.pop(PRICE, None)
        yield Step(observation.due, changes_between(before if observation.made else {}, observation.due))


def _missed_start(head: Head, observation: Observation) -> Iterator[Step]:
    """The first step of a new customer whose writer was killed before it could record.

    The sign of that is a quota that we created and never changed. One from an earlier month may only be older than the
    history, so it gets a step of its own only when its terms would otherwise be lost.
    """
    made_at = observation.written_at if observation.was_written_once and not (head.gap or observation.edited) else None
    if made_at is None or made_at > observation.at:
        return
    unchanged = None if observation.made else observation.due
    if unchanged and (made_at.year, made_at.month) != (observation.at.year, observation.at.month):
        return
    terms = unchanged or observation.found
    yield Step(terms, changes_between({STATE: State.NONE.value}, terms), found_later=True)


def _is_a_late_write(head: Head, observation: Observation) -> bool:
    """Whether the cluster shows a write that `Historian.disown` marked, in the HRQ or only in other objects."""
    return bool(head.late_write) and quota_digest(observation.found) in (head.late_write, quota_digest(head.terms))


def _is_outdated(head: Head, observation: Observation) -> bool:
    """Whether the writer read a quota that a recorded change has since replaced, as from a mirror that lags."""
    written_at, found = observation.written_at, observation.found
    if not (written_at and head.changed_at and written_at < head.changed_at <= observation.at):
        return False
    return any(found.get(key) != head.terms.get(key) for key in {STATE, PLAN, ADDONS}.difference(observation.edited))


def _same_product(one: Terms, other: Terms) -> bool:
    return all(one.get(key) == other.get(key) for key in (PLAN, ADDONS))


def _with_unrecorded_changes(last: Terms, observation: Observation) -> Terms:
    """`last` with the changes that a writer of ours made and did not record.

    A missing key alone is no such change, because anyone may have removed it.
    """
    ours = {key: value for key, value in observation.found.items() if key != PRICE and key not in observation.edited}
    if all(last.get(key) == value for key, value in ours.items()):
        return last
    known = {key: last[key] for key in observation.edited if key in last} | ours
    priced = next(
        (terms for terms in (last, observation.entitled or {}) if _same_product(known, terms)), observation.found
    )
    return with_values(known, {PRICE: priced.get(PRICE)})
