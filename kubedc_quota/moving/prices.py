"""Whether a price in finance's spreadsheet is surely what a tenant's plan costs a month. If not, it is left out."""

import re
from collections.abc import Iterator, Mapping
from decimal import Decimal
from typing import NamedTuple

from kubedc_quota.errors import quote
from kubedc_quota.moving.amounts import can_mean, is_monthly
from kubedc_quota.moving.columns import Fact, Scope
from kubedc_quota.moving.importing import Importer
from kubedc_quota.moving.spreadsheet import PriceContext
from kubedc_quota.quota.catalogue import Plan
from kubedc_quota.quota.entitlement import Money, entitle
from kubedc_quota.quota.organization import Organization


class DoubtfulPriceError(ValueError):
    pass


class UnsaidScopeError(DoubtfulPriceError):
    """The heading of its column could settle it."""


class PlanPrice(NamedTuple):
    amount: Decimal
    working: str = ""
    """How it was worked out from a total."""


def plan_price(
    amount: Decimal,
    context: PriceContext,
    row_addons: Mapping[str, int] | None,
    tenant: Organization,
    importer: Importer,
) -> PlanPrice:
    """The plans in `context` are spelt as ids, where the catalogue has them."""
    if (plan := importer.source.catalogue.plans.get(tenant.plan or "")) is None:
        raise DoubtfulPriceError("it has no subscription")
    if plan.currency is None:
        raise DoubtfulPriceError(f"{tenant.plan} has no currency. Give it one in the catalogue")
    if doubt := next(_doubts(context, str(tenant.plan), plan.currency), ""):
        raise DoubtfulPriceError(doubt)
    bought, listed = _bought(tenant.addons), _bought(row_addons or {})
    if context.scope is Scope.PLAN or not (bought or listed):
        return PlanPrice(amount)
    if row_addons is not None and listed != bought:
        raise DoubtfulPriceError("it may include add-ons, and its row has others than the cluster")
    addons_alone = Organization(tenant.name, tenant.plan, addons=bought, price=Decimal(0))
    cost = entitle(addons_alone, importer.source.catalogue, importer.settings, importer.now).price
    return _without_addons(amount, context.scope, cost, plan)


def _doubts(context: PriceContext, plan: str, currency: str) -> Iterator[str]:
    facts = context.facts
    for said in facts.get(Fact.PLAN, ()):
        if said != plan:
            yield f"its row has the plan {quote(said)}, and the cluster {plan}"
    for said in facts.get(Fact.CURRENCY, ()):
        if not can_mean(said, currency):
            yield f"it may be in {quote(said)}, and its plan is in {currency}"
    for said in facts.get(Fact.PERIOD, ()):
        if not is_monthly(said):
            yield f"its period may be {quote(said)}, and a plan's price is for a month"
    for said in facts.get(Fact.DISCOUNT, ()):
        if said.strip("0.,%- "):
            yield f"it may be before the discount of {quote(said)}"
    for said in facts.get(Fact.TAX, ()):
        if context.scope is Scope.TOTAL and re.search("[1-9]", said):
            yield f"it is a total, and may include the tax of {quote(said)}"
    for said in facts.get(Fact.QUANTITY, ()):
        if not re.fullmatch(r"1([.,]0+)?", said):
            yield f"it may be for the quantity {quote(said)}"


def _without_addons(amount: Decimal, scope: Scope, cost: Money | None, plan: Plan) -> PlanPrice:
    if cost is not None and not cost.amount:
        return PlanPrice(amount)
    if cost is None or (scope is Scope.TOTAL and amount < cost.amount):
        raise DoubtfulPriceError("what its add-ons cost cannot be taken off it")
    rest = Money(amount - cost.amount, cost.currency)
    if scope is Scope.TOTAL or rest.amount == plan.price:
        return PlanPrice(rest.amount, f"includes {cost} for add-ons, which leaves {rest} for its plan")
    raise UnsaidScopeError(f"it may include {cost} for add-ons")


def _bought(addons: Mapping[str, int]) -> dict[str, int]:
    return {addon: count for addon, count in addons.items() if count}
