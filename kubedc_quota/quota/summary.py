"""Entitlements as plain data: the stack outputs, and the JSON of the reports."""

from collections import Counter, defaultdict
from collections.abc import Collection, Iterable
from decimal import Decimal
from typing import Any, NamedTuple

from kubedc_quota.quota.entitlement import Entitlement, Money
from kubedc_quota.quota.fields import format_time
from kubedc_quota.quota.manifests import as_strings
from kubedc_quota.quota.organization import State
from kubedc_quota.quota.quantity import Quantity


class RevenueChange(NamedTuple):
    before: Money
    after: Money

    @property
    def difference(self) -> Money:
        return Money(self.after.amount - self.before.amount, self.after.currency)

    def __str__(self) -> str:
        if not self.difference.amount:
            return f"{self.after}, unchanged"
        sign = "+" if self.difference.amount > 0 else ""
        return f"{sign}{self.difference} ({self.before.figure} → {self.after.figure})"


def describe(entitlement: Entitlement) -> dict[str, Any]:
    price = entitlement.price
    storage = entitlement.object_storage
    description: dict[str, Any] = {
        "plan": entitlement.plan_id,
        "state": entitlement.state.value,
        "hard": as_strings(entitlement.hard),
        "objectStorage": None if storage is None else str(storage),
        "publicIps": entitlement.public_ips,
        "monthlyPrice": price and {"amount": price.figure, "currency": price.currency},
        "graceEnds": entitlement.grace_ends and format_time(entitlement.grace_ends),
    }
    # These keys are left out unless they are set, because a stack's state stores this for every organization.
    if entitlement.ends_at:
        description["endsAt"] = format_time(entitlement.ends_at)
    if move := entitlement.organization.next:
        description["next"] = move.terms()
    if entitlement.grants:
        description["grants"] = [grant.terms() for grant in entitlement.grants]
    return description


def summarize(entitlements: Collection[Entitlement]) -> dict[str, Any]:
    by_plan = Counter(entitlement.plan_id for entitlement in entitlements if entitlement.plan_id)
    by_state = Counter(entitlement.state.value for entitlement in entitlements)
    summary: dict[str, Any] = {
        "organizations": len(entitlements),
        "byPlan": dict(sorted(by_plan.items())),
        "byState": dict(sorted(by_state.items())),
        "sold": as_strings(sold(entitlements)),
        "revenue": {money.currency: money.figure for money in revenue(entitlements)},
    }
    if trials := in_trials(entitlements):
        summary["trials"] = {money.currency: money.figure for money in trials}
    summary["unpriced"] = sum(entitlement.state.paying and entitlement.price is None for entitlement in entitlements)
    return summary


def sold(entitlements: Iterable[Entitlement]) -> dict[str, Quantity]:
    """The total limits of all paying organizations: each HRQ key, objectStorage and publicIps."""
    amounts: defaultdict[str, Counter[Quantity]] = defaultdict(Counter)
    for entitlement in entitlements:
        if entitlement.state.paying:
            others = {
                "objectStorage": entitlement.object_storage,
                "publicIps": Quantity.of(entitlement.public_ips or 0),
            }
            for key, quantity in {**entitlement.hard, **others}.items():
                if quantity is not None:
                    amounts[key][quantity] += 1
    return {
        key: Quantity.of(
            sum(amount.value * times for amount, times in counts.items()),
            binary=any(amount.binary for amount in counts),
        )
        for key, counts in amounts.items()
    }


def revenue(entitlements: Iterable[Entitlement]) -> list[Money]:
    """The monthly total of the organizations that are billed, by currency. Unknown prices are left out."""
    return _totals(entitlement for entitlement in entitlements if entitlement.state.is_billed)


def in_trials(entitlements: Iterable[Entitlement]) -> list[Money]:
    """The monthly revenue that the organizations on trial would add, by currency."""
    return _totals(entitlement for entitlement in entitlements if entitlement.state is State.TRIALING)


def trials_note(entitlements: Iterable[Entitlement]) -> str:
    """A sentence about trials to put after the revenue. Empty if no trial has a known price."""
    totals = in_trials(entitlements)
    return f" Trials would add {' and '.join(map(str, totals))}." if totals else ""


def _totals(entitlements: Iterable[Entitlement]) -> list[Money]:
    totals: defaultdict[str, Decimal] = defaultdict(Decimal)
    for price in filter(None, (entitlement.price for entitlement in entitlements)):
        totals[price.currency] += price.amount
    return [Money(amount, currency) for currency, amount in sorted(totals.items())]
