"""Whether an organization's usage stands in the way of a change to its subscription."""

from dataclasses import replace

from kubedc_quota.cluster.inventory import read_live
from kubedc_quota.errors import listing
from kubedc_quota.quota.entitlement import Entitlement, UnworkableError, on_plan
from kubedc_quota.quota.gauges import exceeded_limits, readings
from kubedc_quota.quota.kinds import Manifest
from kubedc_quota.quota.objects import quantities_at
from kubedc_quota.quota.organization import Organization
from kubedc_quota.reconcile.downgrades import Downgrade, judge_fit
from kubedc_quota.reconcile.live import Live
from kubedc_quota.server.accounts import Account, Accounts
from kubedc_quota.server.errors import ApiError, ErrorCode

MAX_SHORTFALLS_NAMED = 3


def with_addon(organization: Organization, addon: str, quantity: int) -> Organization:
    return replace(organization, addons={**organization.addons, addon: quantity})


def entitlement_on(accounts: Accounts, organization: Organization, plan: str) -> Entitlement:
    try:
        return on_plan(organization, plan, accounts.catalogue, accounts.settings, accounts.now())
    except UnworkableError as error:
        raise ApiError(ErrorCode.INVALID_REQUEST, str(error)) from None


def fit_of(accounts: Accounts, account: Account, target: Entitlement, live: Live | None = None) -> Downgrade:
    """Judges a move from the current or last subscription, since the cluster's quota may lag behind that."""
    live = live or read_live(accounts.cluster, accounts.settings, account.name, footprint=True)
    plan = account.entitlement.plan_id if account.entitlement else None
    paid_for = entitlement_on(accounts, account.organization, plan) if plan else None
    return judge_fit(target, live, accounts.catalogue, accounts.settings, accounts.now(), paid_for=paid_for)


def require_fit(accounts: Accounts, account: Account, target: Entitlement) -> None:
    live = read_live(accounts.cluster, accounts.settings, account.name, footprint=True)
    if not (found := fit_of(accounts, account, target, live).blocking):
        return
    lapsed = account.entitlement if account.entitlement and account.entitlement.state.lapsed else None
    others = [
        plan_id
        for plan_id, plan in accounts.catalogue.plans.items()
        if plan.on_sale and plan_id != target.plan_id
        if (lapsed and lapsed.plan_id == plan_id)
        or fit_of(accounts, account, entitlement_on(accounts, target.organization, plan_id), live).fits
    ]
    named = "; ".join(map(str, found[:MAX_SHORTFALLS_NAMED]))
    fix = (
        f"Free those resources first, or choose a plan that fits: {listing(others)}."
        if others
        else "Free those resources first."
    )
    details = {"shortfalls": [shortfall.as_json() for shortfall in found], "plansThatFit": others}
    raise ApiError(ErrorCode.DOES_NOT_FIT, f"What {account.name} uses would not fit ({named}). {fix}", details)


def describe_excess(entitlement: Entitlement | None, hrq: Manifest | None) -> str:
    """Says what an organization uses beyond what it pays for. The caller puts the organization's name in front."""
    used = quantities_at(hrq, "status", "used")
    hard = entitlement.hard if entitlement and entitlement.state.paying else {}
    over = readings(exceeded_limits(hard, used))
    return f"uses more than it pays for: {listing(over)}. Have it free that, or buy more." if over else ""
