"""Whether an organization's usage stands in the way of a change to its subscription."""

from dataclasses import replace

from kubedc_quota.cluster.inventory import read_live
from kubedc_quota.quota.entitlement import Entitlement, TooLargeError, on_plan
from kubedc_quota.quota.limits import limits_of
from kubedc_quota.quota.organization import Organization
from kubedc_quota.reconcile.downgrades import exceeded, judge_fit
from kubedc_quota.review.downgrade import Downgrade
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


def fit_of(accounts: Accounts, account: Account, target: Entitlement) -> Downgrade:
    """Measured against the subscription, which the cluster's quota may not have followed yet."""
    live, current = read_live(accounts.cluster, accounts.settings, account.name, footprint=True), account.entitlement
    if current and current.state.paying:
        return Downgrade(target, exceeded(target, limits_of(current), live, moves=current.plan_id != target.plan_id))
    return Downgrade(target, judge_fit(target, live, accounts.catalogue, accounts.settings, accounts.now()))


def require_fit(accounts: Accounts, account: Account, target: Entitlement) -> None:
    if found := fit_of(accounts, account, target).blocking:
        named = "; ".join(map(str, found[:MAX_SHORTFALLS_NAMED]))
        message = f"What {account.name} uses would not fit ({named}). Free those resources first."
        raise ApiError(Code.DOES_NOT_FIT, message, {"shortfalls": [each.as_json() for each in found]})
