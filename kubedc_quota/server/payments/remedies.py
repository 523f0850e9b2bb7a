"""What an organization can buy now, and which purchases would help. Each offer is judged as its purchase would be."""

from bisect import bisect_left
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from datetime import datetime
from decimal import Decimal
from fractions import Fraction
from functools import partial

from kubedc_quota.quota.entitlement import Entitlement, UnworkableError, entitle
from kubedc_quota.quota.limits import LIMIT_RANGE, limits_of
from kubedc_quota.quota.organization import Organization
from kubedc_quota.server.accounts import Accounts
from kubedc_quota.server.errors import ApiError
from kubedc_quota.server.payments.choice import Payments
from kubedc_quota.server.payments.fit import entitlement_on, with_addon
from kubedc_quota.server.payments.offers import MAX_ADDON_QUANTITY, on_sale
from kubedc_quota.server.payments.pricing import Pricing
from kubedc_quota.server.payments.provider import Wish

Needs = Mapping[str, Fraction]
"""What each limit must allow, by the names of `Limits`."""


@dataclass(frozen=True)
class Remedies:
    accounts: Accounts
    payments: Payments
    pricing: Pricing
    current: Entitlement

    def plan_to_subscribe_to(self) -> Wish | None:
        """The organization's own plan if it can subscribe to that, and otherwise the first plan that it can."""
        plans = [self.current.plan_id, *on_sale(self.accounts.catalogue.plans)]
        return self._first_accepted(Wish(plan) for plan in plans if plan)

    def purchases(self, needs: Needs, at: datetime | None = None) -> list[Wish]:
        """The cheapest add-on and the cheapest plan, each of which meets all the needs, now or `at` a later time."""
        if self.pricing.seller is None:
            return []
        by_price = (sorted(self._addons(needs, at)), sorted(self._plans(needs, at)))
        accepted = (self._first_accepted(wish for _, wish in offers) for offers in by_price)
        return [wish for wish in accepted if wish]

    def meets(self, organization: Organization, needs: Needs, at: datetime | None = None) -> bool:
        """False for a limit that is not the plan's, such as a key added by hand, since no purchase changes it."""
        if self.current.plan is None:
            return False
        try:
            before, after = self._limits(self.current.organization, at), self._limits(organization, at)
        except (ApiError, UnworkableError):
            return False
        return all(key in before and _allows(key, after.get(key, need), need) for key, need in needs.items())

    def _addons(self, needs: Needs, at: datetime | None) -> Iterable[tuple[Decimal, Wish]]:
        organization = self.current.organization
        if organization.next and "addons" in organization.next.changes:
            return  # The scheduled change would take the add-on away again.
        for addon in on_sale(self.accounts.catalogue.addons):
            counts = range(organization.addons.get(addon, 0) + 1, MAX_ADDON_QUANTITY + 1)
            with_more = [with_addon(organization, addon, count) for count in counts]
            enough = bisect_left(with_more, True, key=partial(self.meets, needs=needs, at=at))
            if enough < len(counts) and (price := self.pricing.of_addon(addon)):
                yield price.amount * (enough + 1), Wish(addon=addon, quantity=counts[enough])

    def _plans(self, needs: Needs, at: datetime | None) -> Iterable[tuple[Decimal, Wish]]:
        for plan in on_sale(self.accounts.catalogue.plans):
            try:
                target = self.payments.target(self.accounts, self.pricing.account, Wish(plan))
            except ApiError:
                continue
            if self.meets(target.organization, needs, at) and (price := self.pricing.of_plan(target)):
                yield price.amount, Wish(plan)

    def _limits(self, organization: Organization, at: datetime | None) -> dict[str, Fraction]:
        paying = entitlement_on(self.accounts, organization, organization.plan or "")
        if at:
            scheduled = replace(paying.organization, next=self.current.organization.next)
            paying = entitle(scheduled, self.accounts.catalogue, self.accounts.settings, at)
        return {key: limit.value for key, limit in limits_of(paying).items()}

    def _first_accepted(self, wishes: Iterable[Wish]) -> Wish | None:
        billing = self.payments.billing
        if not (self.pricing.seller and billing):
            return None
        for wish in wishes:
            try:
                if not billing.foresee(self.pricing.account, wish).is_unchanged:
                    return wish
            except ApiError as refusal:
                if refusal.is_about_an_invoice:
                    break  # An unpaid invoice blocks every purchase.
        return None


def _allows(key: str, limit: Fraction, need: Fraction) -> bool:
    return limit <= need if key.startswith(f"{LIMIT_RANGE}min") else limit >= need
