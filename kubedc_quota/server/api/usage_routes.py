"""The routes with which any member reads their own organization's subscription, quota and usage."""

from fastapi import APIRouter

from kubedc_quota.reports.usage.gauges import Usage, organization_usage
from kubedc_quota.server.accounts import Account, Accounts
from kubedc_quota.server.api import views
from kubedc_quota.server.api.access import MemberOf
from kubedc_quota.server.api.schemas import (
    PlanChoice,
    QuotaStatus,
    QuotaUsage,
    Reply,
    Shortfall,
    Simulation,
    Subscription,
)
from kubedc_quota.server.payments.choice import Payments
from kubedc_quota.server.payments.fit import fit_of
from kubedc_quota.server.payments.provider import Wish


def subscription_reply(accounts: Accounts, payments: Payments, name: str) -> Reply[Subscription]:
    account = accounts.get(name)
    price = payments.pricing(accounts, account).monthly
    return Reply(data=views.subscription(account, _usage(accounts, account), price))


def _usage(accounts: Accounts, account: Account) -> Usage:
    return organization_usage(accounts.cluster, accounts.settings, account.name, account.entitlement, accounts.now())


def usage_routes(accounts: Accounts, payments: Payments) -> APIRouter:
    router = APIRouter(prefix="/api/billing", tags=["Quota and usage"])

    @router.get("/organization-subscription")
    def get_subscription(name: MemberOf) -> Reply[Subscription]:
        """The plan, add-ons and state, with what they grant and what is used."""
        return subscription_reply(accounts, payments, name)

    @router.get("/quota-usage")
    def get_quota_usage(name: MemberOf) -> Reply[QuotaUsage]:
        """What is used and what is allowed, for the organization and for each project, read from the cluster now."""
        account = accounts.get(name)
        return Reply(data=views.quota_usage(account, _usage(accounts, account)))

    @router.get("/quota-status")
    def get_quota_status(name: MemberOf) -> Reply[QuotaStatus]:
        """Whether the quota exists, is enforced and is up to date."""
        account = accounts.get(name)
        return Reply(data=views.quota_status(account, _usage(accounts, account)))

    @router.post("/simulate-downgrade")
    def simulate_downgrade(name: MemberOf, choice: PlanChoice) -> Reply[Simulation]:
        """The usage that would prevent a move to this plan. This request changes nothing."""
        account = accounts.get(name)
        fit = fit_of(accounts, account, payments.target(accounts, account, Wish(choice.plan_id)))
        shortfalls = [Shortfall(**shortfall.as_json()) for shortfall in fit.blocking]
        warnings = [Shortfall(**warning.as_json()) for warning in fit.warnings]
        return Reply(data=Simulation(plan_id=choice.plan_id, fits=fit.fits, shortfalls=shortfalls, warnings=warnings))

    return router
