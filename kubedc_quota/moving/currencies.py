"""Finds an agreed price that a change of plan would carry into another currency.

An agreed price is a bare number in its plan's currency, so 45 EUR would silently become 45 JPY.
"""

from collections.abc import Container

from kubedc_quota.quota.catalogue import Catalogue
from kubedc_quota.quota.fields import format_number
from kubedc_quota.quota.organization import Organization


def carried_price(
    before: Organization, after: Organization, catalogue: Catalogue, restated: Container[str] = ()
) -> str:
    """Describes a price whose currency the change would alter, or returns an empty text.

    `restated` has "price" or "next.price" if the change gives that price anew, and so in the new currency.
    """
    agreed = _currencies(before, catalogue)
    charged = _currencies(after, catalogue)
    agreed |= {field: currency for field, currency in charged.items() if field in restated}
    checks = [("price", after.price, charged.get("price"))]
    if after.next:
        later = after.as_of(after.next.at)
        field = "next.price" if "price" in after.next.changes else "price"
        checks.append((field, later.price, _currency(later, catalogue)))
    for field, price, currency in checks:
        if price and currency and agreed.get(field) not in (None, currency):
            figure = format_number(price)
            return f"its {field} of {figure} {agreed[field]} would become {figure} {currency}"
    return ""


def _currencies(organization: Organization, catalogue: Catalogue) -> dict[str, str | None]:
    """The currency of each agreed price that the organization has, by the price's field."""
    currencies = {} if organization.price is None else {"price": _currency(organization, catalogue)}
    if organization.next and organization.next.price is not None:
        currencies["next.price"] = _currency(organization.as_of(organization.next.at), catalogue)
    return currencies


def _currency(organization: Organization, catalogue: Catalogue) -> str | None:
    plan = catalogue.plans.get(organization.plan or "")
    return plan.currency if plan else None
