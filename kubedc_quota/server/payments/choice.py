"""The payment provider that the environment chooses, and what the routes may do with it."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial

from kubedc_quota.quota.entitlement import Entitlement
from kubedc_quota.server.accounts import Account, Accounts
from kubedc_quota.server.environment import Environment
from kubedc_quota.server.errors import ApiError, ErrorCode
from kubedc_quota.server.payments.annotations import SUBSCRIPTION_ID
from kubedc_quota.server.payments.billing import Billing
from kubedc_quota.server.payments.events import receive_event
from kubedc_quota.server.payments.fit import entitlement_on, with_addon
from kubedc_quota.server.payments.offers import checkout_order, require_no_deal, require_on_sale
from kubedc_quota.server.payments.pricing import Pricing
from kubedc_quota.server.payments.provider import Wish
from kubedc_quota.server.payments.recorder import Recorder
from kubedc_quota.server.payments.whmcs import Whmcs


@dataclass(frozen=True)
class Payments:
    provider: str = "none"
    billing: Billing | None = None
    """None if tenants buy elsewhere, as in WHMCS, or if there is no provider."""
    receive: Callable[[bytes, Mapping[str, str]], None] | None = None
    """Handles a call of the provider's webhook, given its body and headers."""

    def pricing(self, accounts: Accounts, account: Account) -> Pricing:
        if not (self.billing and accounts.settings.live_organizations):
            return Pricing(account, accounts.catalogue, buys_elsewhere=self.provider == "whmcs")
        recorder = self.billing.recorder
        try:
            return Pricing(account, accounts.catalogue, recorder.provider, subscription=recorder.last_seen(account))
        except ApiError:
            return Pricing(account, accounts.catalogue, recorder.provider, is_unavailable=True)

    def target(self, accounts: Accounts, account: Account, wish: Wish) -> Entitlement:
        """The entitlement after the purchase, which is a change for a subscriber and a checkout for anyone else."""
        organization, catalogue = account.organization, accounts.catalogue
        if wish.addon:
            plan = account.entitlement.plan_id if account.entitlement else None
            if not plan:
                raise ApiError(ErrorCode.NOT_SUBSCRIBED, "An add-on comes on top of a plan. Choose a plan first.")
            if wish.quantity > organization.addons.get(wish.addon, 0) or wish.addon not in catalogue.addons:
                require_on_sale("add-on", catalogue.addons, wish.addon)
            return entitlement_on(accounts, with_addon(organization, wish.addon, wish.quantity), plan)
        require_no_deal(account, wish.plan)
        if self.billing and not has_paid_subscription(account):
            sells = self.billing.recorder.provider.sells_addon
            return checkout_order(accounts, account, wish.plan, sells, keep_addons=wish.keep_addons).target
        if wish.plan != organization.plan:
            require_on_sale("plan", catalogue.plans, wish.plan)
        return entitlement_on(accounts, organization, wish.plan)


def has_paid_subscription(account: Account) -> bool:
    return SUBSCRIPTION_ID in account.annotations and account.organization.subscription.paying


def choose_payments(accounts: Accounts, environment: Environment) -> Payments:
    if environment.whmcs_secret:
        return Payments("whmcs", receive=Whmcs(accounts, environment.whmcs_secret).receive)
    if environment.stripe is None:
        return Payments()
    from kubedc_quota.server.payments.stripe_provider import StripeProvider  # Its SDK is slow to import.

    recorder = Recorder(
        accounts, StripeProvider(environment.stripe, environment.console_url, lambda: accounts.catalogue)
    )
    return Payments("stripe", Billing(recorder), partial(receive_event, recorder))
