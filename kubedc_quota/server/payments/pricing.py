"""What one organization pays, and would pay. Every page and reply takes its monthly prices from here.

The catalogue's prices count only where no payment provider has its own. A price of None is unknown.
"""

from dataclasses import dataclass
from functools import cached_property

from kubedc_quota.quota.catalogue import Catalogue
from kubedc_quota.quota.entitlement import Entitlement, Money
from kubedc_quota.server.accounts import Account
from kubedc_quota.server.payments.annotations import CUSTOMER_ID, SUBSCRIPTION_ID
from kubedc_quota.server.payments.provider import Provider, ProviderSubscription
from kubedc_quota.server.payments.whmcs import SERVICE_ID


@dataclass(frozen=True)
class Pricing:
    account: Account
    catalogue: Catalogue
    seller: Provider | None = None
    """The provider from which the organization can buy through this server."""
    buys_elsewhere: bool = False
    """Whether the organization buys from a provider that cannot be asked for its prices, such as WHMCS."""
    subscription: ProviderSubscription | None = None
    is_unavailable: bool = False
    """Whether the provider does not answer, so that nothing is known of `subscription`."""

    @property
    def running(self) -> ProviderSubscription | None:
        """The provider's subscription, if it has started and can be billed again."""
        paid = self.subscription
        return paid if paid and paid.state and not paid.ended else None

    @property
    def pending(self) -> ProviderSubscription | None:
        """The provider's subscription, if its first payment has not cleared yet."""
        return self.subscription if self.subscription and self.subscription.state is None else None

    @property
    def is_billed_by_provider(self) -> bool:
        return self.is_unavailable or bool({SUBSCRIPTION_ID, SERVICE_ID} & self.account.annotations.keys())

    @property
    def was_ever_billed_by_provider(self) -> bool:
        """An operator who takes an organization off Stripe leaves its customer's id."""
        return self.is_billed_by_provider or CUSTOMER_ID in self.account.annotations

    @property
    def monthly(self) -> Money | None:
        """What the subscription costs before discounts and tax, whether or not it is being billed."""
        if self.running:
            return self.running.price
        return self.account.entitlement.price if self.account.entitlement and not self.is_billed_by_provider else None

    @property
    def billed(self) -> Money | None:
        """What the organization is billed now. The operator bills neither a trial nor a lapsed subscription."""
        if self.running:
            return self.running.price
        return self.billed_for(self.account.entitlement) if self.account.entitlement else None

    def billed_for(self, entitlement: Entitlement) -> Money | None:
        """What the operator would bill for another entitlement, such as the one after a scheduled change."""
        return entitlement.price if entitlement.state.is_billed and not self.is_billed_by_provider else None

    def of_order(self, target: Entitlement) -> Money | None:
        """The price of a plan with add-ons, if ordered from the operator. A provider's price comes from a preview."""
        return None if self.seller or self.buys_elsewhere else self.billed_for(target)

    def of_plan(self, alone: Entitlement) -> Money | None:
        """`alone` has the plan with no add-ons. A subscriber keeps the price at which it bought its current plan."""
        if self.running and self.running.plan == alone.plan_id:
            return self.running.plan_price
        if self.seller:
            return self._on_sale.get(("plans", alone.plan_id or ""))
        is_other_plan = alone.plan_id != self.account.organization.plan
        return None if self.account.has_deal and is_other_plan else self.of_order(alone)

    def of_addon(self, addon_id: str) -> Money | None:
        """The price of one unit."""
        if self.running and addon_id in self.running.addon_prices:
            return self.running.addon_prices[addon_id]
        if self.seller:
            return self._on_sale.get(("addons", addon_id))
        addon, current = self.catalogue.addons[addon_id], self.account.entitlement
        currency = addon.currency or (current.plan.currency if current and current.plan else None)
        if self.is_billed_by_provider or self.buys_elsewhere or addon.disabled or addon.price is None or not currency:
            return None
        return Money(addon.price, currency)

    @cached_property
    def _on_sale(self) -> dict[tuple[str, str], Money]:
        """A former subscriber may be charged in its old currency or the price's. It sees a price only if both agree."""
        if self.seller is None or self.is_unavailable:
            return {}
        currency = self.subscription.currency if self.subscription else ""
        found = self.seller.prices_on_sale(currency if self.running else "")
        return {article: money for article, money in found.items() if currency in ("", money.currency)}
