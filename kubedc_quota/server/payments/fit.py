"""Whether an organization's usage stands in the way of a change to its subscription."""

from dataclasses import replace

from kubedc_quota.quota.entitlement import Entitlement, TooLargeError
from kubedc_quota.quota.organization import Organization
from kubedc_quota.review.downgrade import Shortfall, on_plan, read_footprint, shortfalls
from kubedc_quota.server.accounts import Account, Accounts
from kubedc_quota.server.errors import ApiError, Code

MAX_SHORTFALLS_NAMED = 3


def with_addon(organization: Organization, addon: str, quantity: int) -> Organization:
    return replace(organization, addons={**organization.addons, addon: quantity})


def entitlement_on(accounts: Accounts, organization: Organization, plan: str) -> Entitlement:
    try:
        return on_plan(organization, plan, accounts.catalogue, accounts.settings, accounts.now())
    except TooLargeError as error:
        raise ApiError(Code.INVALID_REQUEST, str(error)) from None


def obstacles(accounts: Accounts, account: Account, target: Entitlement) -> list[Shortfall]:
    """Only limits that the change tightens count: whoever is over their quota must be able to buy more."""
    footprint, current = read_footprint(accounts.cluster, account.name), account.entitlement
    already = shortfalls(current, footprint) if current and current.state.paying else []
    allowed_now = {(each.limit, each.subject): each.allowed for each in already}

    def tightens(shortfall: Shortfall) -> bool:
        if (before := allowed_now.get((shortfall.limit, shortfall.subject))) is None:
            return True
        return shortfall.allowed > before if shortfall.limit.startswith("min") else shortfall.allowed < before

    return list(filter(tightens, shortfalls(target, footprint)))


def require_fit(accounts: Accounts, account: Account, target: Entitlement) -> None:
    if found := obstacles(accounts, account, target):
        named = "; ".join(map(str, found[:MAX_SHORTFALLS_NAMED]))
        message = f"What {account.name} uses would not fit ({named}). Free those resources first."
        raise ApiError(Code.DOES_NOT_FIT, message, {"shortfalls": [each.as_json() for each in found]})
