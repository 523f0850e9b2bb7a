"""Converts an entitlement to the form that a history stores, which must stay readable without the catalogue."""

from kubedc_quota.history.entries import ADDONS, PLAN, PRICE, STATE, AddonPrice, BillingDetails, describe_addons
from kubedc_quota.quota.catalogue import Catalogue
from kubedc_quota.quota.entitlement import Entitlement
from kubedc_quota.quota.organization import State

MAX_NAME = 200


def subscription_terms(entitlement: Entitlement) -> dict[str, str]:
    addons = describe_addons(entitlement.organization.addons) if entitlement.state is not State.NONE else ""
    terms = {PLAN: entitlement.plan_id, ADDONS: addons, STATE: entitlement.state.value}
    terms[PRICE] = str(entitlement.price or "")
    return {key: value for key, value in terms.items() if value}


def billing_of(entitlement: Entitlement, catalogue: Catalogue, provider: str) -> BillingDetails:
    parts = []
    priced_addons = entitlement.organization.addons if entitlement.price else {}
    for addon_id, quantity in sorted(priced_addons.items()):
        addon = catalogue.addons.get(addon_id)
        if quantity and addon and not addon.disabled and addon.price is not None:
            name = addon.display_name[:MAX_NAME] or addon_id
            parts.append(AddonPrice(addon_id, name, quantity, addon.price * quantity))
    plan_name = entitlement.plan.display_name[:MAX_NAME] if entitlement.plan else ""
    return BillingDetails(plan_name, tuple(parts), provider)
