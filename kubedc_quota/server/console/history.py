"""An organization's own changes. Whatever the operator wrote stays out: names, reasons and labels."""

from collections.abc import Iterator
from contextlib import suppress
from datetime import datetime

from fastapi import APIRouter, Response

from kubedc_quota.cluster.queries import unless_hidden
from kubedc_quota.history.entries import ADDONS, PLAN, PRICE, STATE, SUBSCRIPTION, Entry, Source
from kubedc_quota.history.store import Store
from kubedc_quota.quota import kinds
from kubedc_quota.quota.catalogue import Catalogue
from kubedc_quota.quota.kinds import ObjectKey, dig
from kubedc_quota.quota.organization import State
from kubedc_quota.quota.quantity import Quantity
from kubedc_quota.reports.history import when_absent
from kubedc_quota.reports.wording import amount
from kubedc_quota.server.console.visits import Member, Visit
from kubedc_quota.server.console.wording import STATES, addon_names, day, label
from kubedc_quota.server.errors import ApiError, ErrorCode

router = APIRouter()

_TERMS = {PLAN: "Plan", ADDONS: "Add-ons", STATE: "State", PRICE: "Price a month"}
_CAUSES = {Source.PROVIDER: "Reported by the payment provider", Source.CLOCK: "As scheduled"}


@router.get("/history")
def show(visit: Member) -> Response:
    accounts = visit.services.accounts
    entries = unless_hidden(lambda: _own_entries(visit)) if accounts.settings.history else None
    if entries is None:
        raise ApiError(ErrorCode.NOT_FOUND, "Your provider shows no history here.")
    shown = [
        (
            day(entry.at, starts=True),
            _cause(entry),
            list(_rows(entry, accounts.catalogue, of_limits=False)),
            list(_rows(entry, accounts.catalogue, of_limits=True)),
        )
        for entry in reversed(entries)
    ]
    return visit.page("history.html", entries=shown)


def _own_entries(visit: Visit) -> list[Entry]:
    """A history outlives its organization, so an earlier customer of this name may have left one."""
    accounts = visit.services.accounts
    created = dig(accounts.cluster.get(ObjectKey(kinds.NAMESPACE, "", visit.name)), "metadata", "creationTimestamp")
    entries = Store(accounts.cluster, accounts.settings).latest(visit.name) if created else []
    return [each for each in entries if each.changes and each.at >= datetime.fromisoformat(created)]


def _cause(entry: Entry) -> str:
    if entry.is_repair:
        return "Put back to what your subscription gives"
    if entry.author.source is Source.CONSOLE:
        return f"By {entry.author.who}"
    return _CAUSES.get(entry.author.source, "By your provider")


def _rows(entry: Entry, catalogue: Catalogue, *, of_limits: bool) -> Iterator[tuple[str, str, str]]:
    for key, values in entry.changes.items():
        if (key not in SUBSCRIPTION) == of_limits:
            old, new = (_value(key, each, catalogue) for each in values)
            yield _TERMS.get(key) or label(key), "" if entry.is_first else old, new


def _value(key: str, value: str | None, catalogue: Catalogue) -> str:
    if value is None:
        return when_absent(key)
    if key == STATE:
        return STATES[State(value)]
    if key == PLAN:
        return (value in catalogue.plans and catalogue.plans[value].display_name) or value
    if key == ADDONS:
        return addon_names(
            {id_: int(n) for n, _, id_ in (each.partition(" x ") for each in value.split(", "))}, catalogue
        )
    with suppress(ValueError):
        return amount(Quantity.parse(value))
    return value
