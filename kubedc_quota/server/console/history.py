"""A tenant's changes, past and scheduled. The operator's names, reasons, labels and adjustments are left out."""

import logging
from collections.abc import Iterator, Mapping
from dataclasses import replace
from datetime import datetime
from typing import NamedTuple

from fastapi import APIRouter, Response

from kubedc_quota.cluster.queries import unless_hidden
from kubedc_quota.history.entries import (
    ADDONS,
    BILLED_BY,
    PLAN,
    PRICE,
    STATE,
    Entry,
    Source,
    changes_between,
    describe_addons,
    with_changes,
)
from kubedc_quota.history.store import DamagedError, Store
from kubedc_quota.quota import kinds
from kubedc_quota.quota.catalogue import Catalogue
from kubedc_quota.quota.entitlement import Entitlement
from kubedc_quota.quota.forecast import steps_ahead
from kubedc_quota.quota.kinds import ObjectKey, dig
from kubedc_quota.quota.limits import limits_of
from kubedc_quota.quota.manifests import as_strings
from kubedc_quota.quota.organization import State
from kubedc_quota.quota.quantity import Quantity
from kubedc_quota.reports.wording import UNLIMITED
from kubedc_quota.server.console.visits import Member, Visit
from kubedc_quota.server.payments.pricing import Pricing
from kubedc_quota.server.wording import STATES, addon_names, amount, apart, day, is_next_due, label, product_name

log = logging.getLogger(__name__)
router = APIRouter()

_TERMS = {PLAN: "Plan", ADDONS: "Add-ons", STATE: "State", PRICE: "Price a month"}
_CAUSES = {Source.PROVIDER: "Reported by the payment provider", Source.CLOCK: "As scheduled"}
_LAPSES = {State.SUSPENDED: "New workloads and uploads will be refused.", State.CANCELED: "Your workloads will stop."}


class HistoryRow(NamedTuple):
    when: str
    terms: list[str]
    limits: list[str]
    cause: str = ""


@router.get("/history")
def show(visit: Member) -> Response:
    pricing = visit.pricing()
    entries, rows = None, []
    try:
        if visit.services.accounts.settings.history:
            entries = unless_hidden(lambda: _own_entries(visit))
        rows = [_row_of(entry, pricing) for entry in reversed(entries or []) if entry.changes]
    except (DamagedError, ValueError) as error:
        log.error("The history of %s cannot be shown: %s", visit.name, error)
        entries = None
    rows = [row for row in rows if row.terms or row.limits]
    return visit.page("history.html", rows=rows, entries=entries, has_invoices=pricing.was_ever_billed_by_provider)


def scheduled(visit: Visit, pricing: Pricing, current: Entitlement) -> Iterator[HistoryRow]:
    """A row for each date on which the subscription or its limits will change, however far off."""

    def terms_of(entitlement: Entitlement) -> dict[str, str]:
        terms = {PLAN: entitlement.plan_id or "", ADDONS: describe_addons(entitlement.organization.addons)}
        return terms | {PRICE: str(pricing.billed_for(entitlement) or "")} | as_strings(limits_of(entitlement))

    for at, before, after in steps_ahead(current, pricing.catalogue, visit.services.accounts.settings):
        when = day(at, starts=is_next_due(before, at))
        if not after.state.lapsed:
            terms, limits = _sentences(terms_of(before), terms_of(after), pricing.catalogue)
            if terms or limits:
                yield HistoryRow(when, terms, limits)
        elif before.state is not after.state:
            yield HistoryRow(when, [_LAPSES[after.state]], [])


def _own_entries(visit: Visit) -> list[Entry]:
    """Oldest first. A history outlives its organization, so it may begin with a former customer of the same name."""
    accounts = visit.services.accounts
    created = dig(accounts.cluster.get(ObjectKey(kinds.NAMESPACE, "", visit.name)), "metadata", "creationTimestamp")
    entries = Store(accounts.cluster, accounts.settings).latest(visit.name) if created else []
    own: list[Entry] = []
    # A former customer's lapse can be recorded after the namespace was made anew, so that customer's entries end only
    # where a subscription starts.
    is_former = False
    for entry in (entry for entry in entries if not entry.adjustment):
        if entry.at < datetime.fromisoformat(created):
            own, is_former = [], True
        elif entry.is_new_customer or (is_former and entry.state.paying):
            # This entry's old values are the former customer's.
            values = with_changes(entry.subscription, entry.changes)
            own, is_former = [replace(entry, changes=changes_between({}, values), gap="")], False
        elif not is_former:
            own.append(entry)
    # A scheduled change has its own date, however late it was recorded.
    return sorted(own, key=lambda entry: entry.at)


def _row_of(entry: Entry, pricing: Pricing) -> HistoryRow:
    after = with_changes(entry.subscription, entry.changes)
    before = with_changes(after, {key: (new, old) for key, (old, new) in entry.changes.items()})
    if entry.is_first or before[STATE] == State.NONE:
        before = {}
    # An entry has the catalogue's price, which a payment provider's customer may never have paid.
    providers = entry.private_changes.get(BILLED_BY, (entry.billing.provider, entry.billing.provider))
    for terms, provider in zip((before, after), providers, strict=True):
        if provider or pricing.was_ever_billed_by_provider or not State(terms.get(STATE, State.NONE)).is_billed:
            terms.pop(PRICE, None)
    return HistoryRow(day(entry.at, starts=True), *_sentences(before, after, pricing.catalogue), _cause(entry))


def _cause(entry: Entry) -> str:
    if entry.is_repair:
        return "Put back to what your subscription gives"
    if entry.applied_at and entry.applied_at.date() != entry.at.date():
        return f"As scheduled. Your limits followed on {day(entry.applied_at, starts=True)}"
    if entry.author.source is Source.CONSOLE:
        return f"By {entry.author.who}"
    return _CAUSES.get(entry.author.source, "Your subscription at that time" if entry.is_first else "By your provider")


def _sentences(
    before: Mapping[str, str], after: Mapping[str, str], catalogue: Catalogue
) -> tuple[list[str], list[str]]:
    """Lines for the subscription's changes, and for the limits'. If `before` is empty, they have only new values."""
    terms, limits = list[str](), list[str]()
    for key in {**after, **before}:
        old, new = before.get(key, ""), after.get(key, "")
        if old == new or (key == PRICE and not new):
            continue
        was, now = (_term(key, old, catalogue), _term(key, new, catalogue)) if key in _TERMS else _limit(key, old, new)
        change = f"from {was} to {now}" if before and (old or key != PRICE) else now
        (terms if key in _TERMS else limits).append(f"{_TERMS.get(key) or label(key)}: {change}")
    return terms, limits


def _limit(key: str, old: str, new: str) -> tuple[str, str]:
    was, now = (Quantity.parse(text) if text else None for text in (old, new))
    return apart(key, was, now) if was and now else (amount(key, was, UNLIMITED), amount(key, now, UNLIMITED))


def _term(key: str, value: str, catalogue: Catalogue) -> str:
    if not value:
        return "none"
    if key == STATE:
        return STATES[State(value)]
    if key == ADDONS:
        counts = (addon.partition(" x ") for addon in value.split(", "))
        return addon_names({addon: int(count) for count, _, addon in counts}, catalogue)
    return product_name(catalogue.plans, value) if key == PLAN else value
