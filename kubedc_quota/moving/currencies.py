"""An agreed price is a bare number in its plan's currency. So a change of plan must not carry it into another."""

from collections.abc import Container

from kubedc_quota.quota.catalogue import Catalogue
from kubedc_quota.quota.fields import format_number
from kubedc_quota.quota.organization import Organization


def carried_price(
    before: Organization, after: Organization, catalogue: Catalogue, restated: Container[str] = ()
) -> str:
    """Names a price that would change its currency. `restated` has "price" or "next.price" where one is given anew."""
    agreed, charged = _currencies(before, catalogue), _currencies(after, catalogue)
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
    found = {} if organization.price is None else {"price": _currency(organization, catalogue)}
    if organization.next and organization.next.price is not None:
        found["next.price"] = _currency(organization.as_of(organization.next.at), catalogue)
    return found


def _currency(organization: Organization, catalogue: Catalogue) -> str | None:
    plan = catalogue.plans.get(organization.plan or "")
    return plan.currency if plan else None
