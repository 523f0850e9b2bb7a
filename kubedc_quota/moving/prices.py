"""Decides whether a price in finance's spreadsheet is certainly what a tenant's plan costs a month.

An imported price is billed every month, so a price that is in any doubt is left out and named.
"""

import re
from collections.abc import Iterator, Mapping
from decimal import Decimal
from typing import NamedTuple

from kubedc_quota.errors import quote
from kubedc_quota.moving.amounts import can_mean, is_monthly
from kubedc_quota.moving.columns import PriceFact, PriceScope
from kubedc_quota.moving.importing import Importer
from kubedc_quota.moving.spreadsheet import PriceContext
from kubedc_quota.quota.catalogue import Plan
from kubedc_quota.quota.entitlement import Money, entitle
from kubedc_quota.quota.organization import Organization


class DoubtfulPriceError(ValueError):
    """The price must be left out. The message says why."""


class UnstatedScopeError(DoubtfulPriceError):
    """The price may include add-ons. A clearer heading of its column would settle that."""


class PlanPrice(NamedTuple):
    amount: Decimal
    working: str = ""
    """How the amount was worked out, if the spreadsheet has a total."""


def plan_price(
    amount: Decimal,
    context: PriceContext,
    row_addons: Mapping[str, int] | None,
    tenant: Organization,
    importer: Importer,
) -> PlanPrice:
    """The monthly price of the tenant's plan alone. Raises DoubtfulPriceError if that is not certain.

    The plans in `context` must be spelt as the catalogue's ids. `row_addons` is None if the sheet has no add-ons.
    """
    plan = importer.source.catalogue.plans.get(tenant.plan or "")
    if plan is None:
        raise DoubtfulPriceError("it has no subscription")
    if plan.currency is None:
        raise DoubtfulPriceError(f"{tenant.plan} has no currency. Give it one in the catalogue")
    if doubt := next(_doubts(context, str(tenant.plan), plan.currency), ""):
        raise DoubtfulPriceError(doubt)
    bought = _bought(tenant.addons)
    listed = _bought(row_addons or {})
    if context.scope is PriceScope.PLAN or not (bought or listed):
        return PlanPrice(amount)
    if row_addons is not None and listed != bought:
        raise DoubtfulPriceError("it may include add-ons, and its row has others than the cluster")
    addons_alone = Organization(tenant.name, tenant.plan, addons=bought, price=Decimal(0))
    cost = entitle(addons_alone, importer.source.catalogue, importer.settings, importer.now).price
    return _without_addons(amount, context.scope, cost, plan)


def _doubts(context: PriceContext, plan: str, currency: str) -> Iterator[str]:
    """The reasons why the price may not be for one month of this plan, in the plan's currency."""
    for fact in PriceFact:
        for cell in context.facts.get(fact, ()):
            if doubt := _doubt(fact, cell, context.scope, plan, currency):
                yield doubt


def _doubt(fact: PriceFact, cell: str, scope: PriceScope, plan: str, currency: str) -> str:
    if fact is PriceFact.PLAN and cell != plan:
        return f"its row has the plan {quote(cell)}, and the cluster {plan}"
    if fact is PriceFact.CURRENCY and not can_mean(cell, currency):
        return f"it may be in {quote(cell)}, and its plan is in {currency}"
    if fact is PriceFact.PERIOD and not is_monthly(cell):
        return f"its period may be {quote(cell)}, and a plan's price is for a month"
    if fact is PriceFact.DISCOUNT and cell.strip("0.,%- "):
        return f"it may be before the discount of {quote(cell)}"
    if fact is PriceFact.TAX and scope is PriceScope.TOTAL and re.search("[1-9]", cell):
        return f"it is a total, and may include the tax of {quote(cell)}"
    if fact is PriceFact.QUANTITY and not re.fullmatch(r"1([.,]0+)?", cell):
        return f"it may be for the quantity {quote(cell)}"
    return ""


def _without_addons(amount: Decimal, scope: PriceScope, cost: Money | None, plan: Plan) -> PlanPrice:
    """Takes the add-ons' `cost` off the amount, if the heading or the plan's own price shows that it is included."""
    if cost is not None and not cost.amount:
        return PlanPrice(amount)
    if cost is None or (scope is PriceScope.TOTAL and amount < cost.amount):
        raise DoubtfulPriceError("what its add-ons cost cannot be taken off it")
    rest = Money(amount - cost.amount, cost.currency)
    if scope is PriceScope.TOTAL or rest.amount == plan.price:
        return PlanPrice(rest.amount, f"includes {cost} for add-ons, which leaves {rest} for its plan")
    raise UnstatedScopeError(f"it may include {cost} for add-ons")


def _bought(addons: Mapping[str, int]) -> dict[str, int]:
    return {addon: count for addon, count in addons.items() if count}
