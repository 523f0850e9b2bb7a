"""Whether an organization may have what it wishes for. A preview and the purchase itself both ask here."""

from typing import NamedTuple

from kubedc_quota.quota.catalogue import Product
from kubedc_quota.quota.entitlement import Entitlement, Money
from kubedc_quota.quota.limits import LIMIT_RANGE, limits_of, lowered
from kubedc_quota.quota.organization import State
from kubedc_quota.server.accounts import Account
from kubedc_quota.server.errors import ApiError, ErrorCode
from kubedc_quota.server.payments.fit import entitlement_on, require_fit, with_addon
from kubedc_quota.server.payments.offers import checkout_order, require_no_deal, require_on_sale
from kubedc_quota.server.payments.provider import Cart, ProviderSubscription, Wish
from kubedc_quota.server.payments.recorder import RecordedSubscription, Recorder, unreadable


class Purchase(NamedTuple):
    wish: Wish
    account: Account
    target: Entitlement
    subject: ProviderSubscription | Cart
    """The subscription that the purchase changes, or what a checkout buys."""

    @property
    def resumes(self) -> bool:
        """Choosing a plan takes a cancellation back."""
        is_ending = isinstance(self.subject, ProviderSubscription) and self.subject.state is State.CANCELING
        return is_ending and not self.wish.addon

    @property
    def dropped_payment(self) -> Money | None:
        """The amount of an earlier change that still waits for the bank, if this purchase would replace that change."""
        if isinstance(self.subject, Cart) or self.wish.is_met_by(self.subject):
            return None
        return self.subject.due if self.subject.has_pending_change else None

    @property
    def is_unchanged(self) -> bool:
        return isinstance(self.subject, ProviderSubscription) and self.wish.is_met_by(self.subject) and not self.resumes


class Purchases:
    """Each method raises ApiError with the reason for a refusal. The caller must have the organization's lock."""

    def __init__(self, recorder: Recorder) -> None:
        self._recorder, self._accounts, self._provider = recorder, recorder.accounts, recorder.provider

    def examine(self, account: Account, wish: Wish, *, by_checkout: bool | None = None) -> Purchase:
        """If `by_checkout` is None, a plan is bought by checkout unless the organization has a paid subscription."""
        self._check_with_catalogue(account, wish, by_checkout)
        recorded = self._recorder.record(account.name)
        return self._judge(self._accounts.get(account.name), recorded, wish, by_checkout)

    def foresee(self, account: Account, wish: Wish) -> Purchase:
        """Like `examine`, but from the provider's cached answer. It records nothing, so it needs no lock."""
        self._check_with_catalogue(account, wish, None)
        recorded = self._recorder.compare(account.name, account.annotations, self._recorder.remembered(account))
        return self._judge(account, recorded, wish, None)

    def _judge(
        self, account: Account, recorded: RecordedSubscription, wish: Wish, by_checkout: bool | None
    ) -> Purchase:
        is_subscribed = recorded.subscription and recorded.subscription.is_paid
        if by_checkout or (by_checkout is None and not (is_subscribed or wish.addon)):
            return self._checkout(account, recorded, wish)
        return self._change(account, recorded, wish)

    def require_no_subscription(self, name: str, billable: list[ProviderSubscription]) -> None:
        for subscription in billable:
            if subscription.unpayable:
                continue
            if subscription.is_paid and not subscription.owes:
                raise ApiError(ErrorCode.ALREADY_SUBSCRIBED, f"{name} has a subscription. Change its plan instead.")
            raise self._unpaid(ErrorCode.ALREADY_SUBSCRIBED, name, subscription)

    def changeable(self, name: str, recorded: RecordedSubscription) -> ProviderSubscription:
        if recorded.subscription and recorded.subscription.is_paid:
            return recorded.subscription
        if payable := [subscription for subscription in recorded.billable if not subscription.unpayable]:
            raise self._unpaid(ErrorCode.PAYMENT_DUE, name, payable[0])
        raise not_subscribed(name)

    def _check_with_catalogue(self, account: Account, wish: Wish, by_checkout: bool | None) -> None:
        """The checks that need no provider. A tenant can always keep or give up what it has, on sale or not."""
        catalogue = self._accounts.catalogue
        if wish.addon:
            is_owned = account.organization.addons.get(wish.addon) and self._provider.sells_addon(wish.addon)
            if not (is_owned and wish.addon in catalogue.addons):
                require_on_sale("add-on", catalogue.addons, wish.addon)
            return
        if by_checkout:
            _require_no_hold(account)
        require_no_deal(account, wish.plan)
        if wish.plan != account.organization.plan:
            require_on_sale("plan", catalogue.plans, wish.plan)

    def _checkout(self, account: Account, recorded: RecordedSubscription, wish: Wish) -> Purchase:
        _require_no_hold(account)
        sells = self._provider.sells_addon
        order = checkout_order(self._accounts, account, wish.plan, sells, keep_addons=wish.keep_addons)
        self.require_no_subscription(account.name, recorded.billable)
        if order.must_fit:
            require_fit(self._accounts, account, order.target)
        return Purchase(wish, account, order.target, Cart(account.name, wish.plan, order.addons))

    def _change(self, account: Account, recorded: RecordedSubscription, wish: Wish) -> Purchase:
        subscription, catalogue = self.changeable(account.name, recorded), self._accounts.catalogue
        if subscription.plan is None or account.entitlement is None:
            raise unreadable(account.name)
        current = entitlement_on(self._accounts, account.organization, subscription.plan)
        if wish.is_met_by(subscription):
            return Purchase(wish, account, current, subscription)
        is_more = wish.quantity > subscription.addons.get(wish.addon, 0)
        current_plan = catalogue.plans[subscription.plan]
        if is_more:
            _require_one_currency(current_plan, require_on_sale("add-on", catalogue.addons, wish.addon))
        elif not wish.addon:
            _require_one_currency(current_plan, require_on_sale("plan", catalogue.plans, wish.plan))
        organization = (
            with_addon(account.organization, wish.addon, wish.quantity) if wish.addon else account.organization
        )
        target = entitlement_on(self._accounts, organization, wish.plan or subscription.plan)
        if subscription.owes:
            # A change is prorated, which would give credit for time that was never paid for.
            raise self._unpaid(ErrorCode.PAYMENT_DUE, account.name, subscription)
        if is_more or any(not key.startswith(LIMIT_RANGE) for key in lowered(limits_of(target), limits_of(current))):
            _require_no_hold(account)
            if subscription.on_credit:
                message = f"{account.name} cannot buy more here, because {subscription.on_credit}. Ask your provider."
                raise ApiError(ErrorCode.NOT_CHARGEABLE, message)
        if not is_more:
            require_fit(self._accounts, account, target)
        return Purchase(wish, account, target, subscription)

    def _unpaid(self, code: ErrorCode, name: str, subscription: ProviderSubscription) -> ApiError:
        url = subscription.pay_url or self._provider.portal_url(subscription.customer)
        message = f"{name} has a subscription whose payment is due or has not cleared yet. Settle that first: {url}"
        return ApiError(code, message, {"url": url})


def not_subscribed(name: str) -> ApiError:
    return ApiError(ErrorCode.NOT_SUBSCRIBED, f"{name} has no paid subscription to change. Check out a plan first.")


def _require_no_hold(account: Account) -> None:
    if account.organization.hold:
        message = f"{account.name} is on hold, so a purchase would give it nothing. Ask your provider."
        raise ApiError(ErrorCode.ON_HOLD, message)


def _require_one_currency(plan: Product, wanted: Product) -> None:
    if plan.currency and wanted.currency not in (None, plan.currency):
        message = (
            f"The subscription is in {plan.currency}, and that is in {wanted.currency}. Choose one in {plan.currency}."
        )
        raise ApiError(ErrorCode.CURRENCY_MISMATCH, message)
