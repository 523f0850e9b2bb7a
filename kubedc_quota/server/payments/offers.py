"""What a tenant may buy. A product that is disabled or not self-service is treated as if it did not exist."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import NamedTuple, TypeVar

from kubedc_quota.quota.catalogue import Product
from kubedc_quota.quota.entitlement import Entitlement
from kubedc_quota.quota.spelling import unknown
from kubedc_quota.server.accounts import Account, Accounts
from kubedc_quota.server.errors import ApiError, ErrorCode
from kubedc_quota.server.payments.annotations import SUBSCRIPTION_ID
from kubedc_quota.server.payments.fit import entitlement_on
from kubedc_quota.server.payments.provider import Wish

P = TypeVar("P", bound=Product)

MAX_ADDON_QUANTITY = 100


def on_sale(products: Mapping[str, P]) -> dict[str, P]:
    return {id_: product for id_, product in products.items() if product.on_sale}


def require_on_sale(noun: str, products: Mapping[str, P], wanted: str) -> P:
    offered = on_sale(products)
    if wanted not in offered:
        raise ApiError(ErrorCode.NOT_ON_SALE, unknown(noun, wanted, offered))
    return offered[wanted]


class Order(NamedTuple):
    """What a checkout buys."""

    target: Entitlement
    addons: Mapping[str, int]
    """The add-ons that the checkout charges for."""
    must_fit: bool
    """Whether the checkout is refused if the organization uses more than the target allows."""


def require_no_deal(account: Account, plan: str) -> None:
    if plan != account.organization.plan and account.has_deal:
        message = f"{account.name} has agreed or scheduled terms, so it cannot change its plan here. Ask your provider."
        raise ApiError(ErrorCode.HAS_DEAL, message)


def checkout_order(
    accounts: Accounts, account: Account, plan: str, is_sold: Callable[[str], bool], *, keep_addons: bool
) -> Order:
    """After a checkout, the organization has only those of the provider's add-ons that the checkout charged for.

    A customer whose subscription has lapsed can always buy it back, even if the plan is no longer on sale.
    """
    require_no_deal(account, plan)
    catalogue, current, owned = accounts.catalogue, account.entitlement, account.organization.addons
    is_returning = bool(current and current.state.lapsed and current.plan_id == plan)
    has_paid = SUBSCRIPTION_ID in account.annotations
    if not (is_returning and has_paid):
        require_on_sale("plan", catalogue.plans, plan)
    known = {id_: addon for id_, addon in catalogue.addons.items() if owned.get(id_) and not addon.disabled}
    free = {id_: owned[id_] for id_ in known if not is_sold(id_)}
    bought = {
        id_: owned[id_]
        for id_, addon in known.items()
        if is_returning and keep_addons and is_sold(id_) and (has_paid or addon.on_sale)
    }
    target = entitlement_on(accounts, replace(account.organization, addons=free | bought), plan)
    # An organization with no quota has no measured usage.
    must_fit = bool(current and current.plan) and not (is_returning and len(free | bought) == len(known))
    return Order(target, bought, must_fit)


def dropped_addons(account: Account, target: Entitlement, wish: Wish) -> dict[str, int]:
    """The add-ons that the organization has or had, and would lose without having asked to."""
    owned, kept = account.organization.addons, target.organization.addons
    return {id_: count for id_, count in sorted(owned.items()) if count and not kept.get(id_) and id_ != wish.addon}
