"""The steps from the terms that a history last recorded to those that a writer has left. It does no I/O."""

from collections.abc import Iterator
from typing import NamedTuple

from kubedc_quota.history.dated import DatedChange, changes_on_the_way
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
    changes: Changes
    is_repair: bool = False
    found_later: bool = False
    dated: DatedChange | None = None


def steps_due(head: Head, seen: Observation, *, is_fresh: bool = True) -> list[Step]:
    """Unless it `is_fresh`, another writer has recorded since `seen.found`."""
    steps = [] if head.terms else list(_missed_start(head, seen))
    if not (head.terms or steps):
        return list(_first(head, seen))

    def last() -> Terms:
        return steps[-1].terms if steps else head.terms

    if seen.due and not seen.made:
        return [*steps, *_towards(last(), seen.due, head, seen, found_later=True)]
    is_evidence = is_fresh and not _is_a_late_write(head, seen)
    if is_evidence:
        steps += _towards(last(), _caught_up(last(), seen), head, seen, found_later=True)
    known = last()
    after = seen.due or with_changes(known, {key: pair for key, pair in seen.made.items() if key not in SUBSCRIPTION})
    if state := lapse_with_no_namespace(seen):
        after = {**after, STATE: state}
    undone = {key: pair for key, pair in seen.made.items() if known.get(key) == after.get(key) == pair[1]}
    if seen.found[STATE] == State.NONE:  # A missing HRQ changed no subscription.
        undone = {key: pair for key, pair in undone.items() if key not in SUBSCRIPTION}
    if undone and is_evidence:
        steps.append(Step(known, undone, is_repair=True))
    return [*steps, *_towards(known, after, head, seen)]


def _towards(last: Terms, terms: Terms, head: Head, seen: Observation, *, found_later: bool = False) -> Iterator[Step]:
    """First by its dates, and then by whatever else has changed."""
    for change, dated in changes_on_the_way(last, terms, head.basis.dated or (), seen.passed, seen.at):
        if terms != seen.due and _same_product(dated, terms):
            terms = with_values(terms, {PRICE: dated.get(PRICE)})
        reached = terms if subscription_in(dated) == subscription_in(terms) else dated
        yield Step(reached, changes_between(last, reached), dated=change)
        last = reached
    if changes := changes_between(last, terms):
        # A price is in no object, so it changes as it is recorded.
        yield Step(terms, changes, found_later=found_later and changes.keys() != {PRICE})


def lapse_with_no_namespace(seen: Observation) -> str | None:
    """A customer whose namespace went before the run that canceled it has no quota to show that."""
    state = seen.entitled[STATE] if seen.entitled and seen.has_no_namespace else None
    return state if state and State(state).lapsed else None


def _first(head: Head, seen: Observation) -> Iterator[Step]:
    if seen.due and head.gap:
        yield Step(seen.due, changes_between({}, seen.due))
    elif seen.due and (seen.made or seen.due[STATE] != State.NONE):
        before = with_changes(seen.due, {key: (new, old) for key, (old, new) in seen.made.items()})
        before.pop(PRICE, None)
        yield Step(seen.due, changes_between(before if seen.made else {}, seen.due))


def _missed_start(head: Head, seen: Observation) -> Iterator[Step]:
    """A quota that we made in this month and never changed is that of a new customer, whose writer was killed."""
    made_at = seen.written_at if seen.was_written_once and not (head.gap or seen.edited) else None
    if made_at is None or made_at > seen.at or (made_at.year, made_at.month) != (seen.at.year, seen.at.month):
        return
    terms = seen.due if seen.due and not seen.made else seen.found
    yield Step(terms, changes_between({STATE: State.NONE.value}, terms), found_later=True)


def _is_a_late_write(head: Head, seen: Observation) -> bool:
    """The run that made it has left word. It may have rewritten the HRQ, or only other objects."""
    return bool(head.late_write) and quota_digest(seen.found) in (head.late_write, quota_digest(head.terms))


def _same_product(one: Terms, other: Terms) -> bool:
    return all(one.get(key) == other.get(key) for key in (PLAN, ADDONS))


def _caught_up(last: Terms, seen: Observation) -> Terms:
    """With what a writer of ours changed and did not record. Anyone may have removed a key, so that proves nothing."""
    ours = {key: value for key, value in seen.found.items() if key != PRICE and key not in seen.edited}
    if all(last.get(key) == value for key, value in ours.items()):
        return last
    known = {key: last[key] for key in seen.edited if key in last} | ours
    priced = next((terms for terms in (last, seen.entitled or {}) if _same_product(known, terms)), seen.found)
    return with_values(known, {PRICE: priced.get(PRICE)})
