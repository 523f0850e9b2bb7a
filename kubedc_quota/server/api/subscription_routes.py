"""The routes that change a subscription. They exist only if a payment provider is configured."""

from collections.abc import Callable, Mapping
from typing import Annotated, cast

from fastapi import APIRouter, Path, Query, Request
from fastapi.concurrency import run_in_threadpool

from kubedc_quota.server.accounts import Accounts
from kubedc_quota.server.api import views
from kubedc_quota.server.api.access import Admin, AdminOf, PreviewerOf
from kubedc_quota.server.api.schemas import (
    ID_PATTERN,
    AddonChoice,
    CheckoutChoice,
    CheckoutLink,
    CheckoutReturn,
    Link,
    PlanChange,
    Preview,
    PreviewChoice,
    Receipt,
    Reply,
    Subscription,
)
from kubedc_quota.server.api.usage_routes import subscription_reply
from kubedc_quota.server.payments.billing import Billing, after_the_change
from kubedc_quota.server.payments.choice import Payments
from kubedc_quota.server.payments.provider import Checkout, Wish

AddonId = Annotated[str, Path(pattern=ID_PATTERN, examples=["turbo-x1"])]


def subscription_routes(accounts: Accounts, payments: Payments, billing: Billing) -> APIRouter:
    router = APIRouter(prefix="/api/billing", tags=["Subscription"])

    def reply_after_change(name: str) -> Reply[Subscription]:
        with after_the_change():
            return subscription_reply(accounts, payments, name)

    @router.post("/organization-subscription/preview")
    def preview(name: PreviewerOf, choice: PreviewChoice) -> Reply[Preview]:
        """What a purchase would cost today and each month. The preview is refused if the purchase would be refused."""
        addon = choice.addon_id
        wish = (
            Wish(addon=addon, quantity=choice.quantity)
            if addon
            else Wish(choice.plan_id or "", keep_addons=choice.keep_addons)
        )
        return Reply(data=views.preview(billing.preview(name, wish)))

    @router.post("/organization-subscription")
    def check_out(admin: Admin, choice: CheckoutChoice) -> Reply[CheckoutLink]:
        """Start a checkout, and send the browser to its `url`. Asking again gives the same checkout."""
        wish = Wish(choice.plan_id, keep_addons=choice.keep_addons)
        checkout = cast(Checkout, billing.buy(admin, wish, choice.terms, by_checkout=True))
        return Reply(data=CheckoutLink(url=checkout.url, session_id=checkout.id))

    @router.post("/verify-checkout")
    def verify_checkout(name: AdminOf, checkout: CheckoutReturn) -> Reply[Subscription]:
        """Record a paid checkout without waiting for the webhook."""
        billing.verify_checkout(name, checkout.session_id)
        return subscription_reply(accounts, payments, name)

    @router.put("/organization-subscription")
    def change_plan(admin: Admin, choice: PlanChange) -> Reply[Subscription]:
        """Move to a plan, and take back any cancellation. The difference is charged or credited at once."""
        billing.buy(admin, Wish(choice.plan_id), choice.terms, by_checkout=False)
        return reply_after_change(admin.organization)

    @router.delete("/organization-subscription")
    def cancel(admin: Admin) -> Reply[Subscription]:
        """Cancel at the end of the paid period. The quota stays until then."""
        billing.cancel(admin)
        return reply_after_change(admin.organization)

    @router.post("/organization-subscription/addons")
    def set_addon(admin: Admin, choice: AddonChoice) -> Reply[Subscription]:
        """Set the total number of units of an add-on. The difference is charged or credited at once."""
        billing.buy(admin, Wish(addon=choice.addon_id, quantity=choice.quantity), choice.terms)
        return reply_after_change(admin.organization)

    @router.delete("/organization-subscription/addons/{addon}")
    def remove_addon(
        admin: Admin, addon: AddonId, terms: Annotated[str | None, Query(max_length=4096)] = None
    ) -> Reply[Subscription]:
        """Give up every unit of an add-on."""
        billing.buy(admin, Wish(addon=addon), terms)
        return reply_after_change(admin.organization)

    @router.post("/customer-portal")
    def open_portal(name: AdminOf) -> Reply[Link]:
        """A link to the provider's page for cards and invoices."""
        return Reply(data=Link(url=billing.portal_url(name)))

    return router


def webhook_routes(receive: Callable[[bytes, Mapping[str, str]], None]) -> APIRouter:
    router = APIRouter(prefix="/api/billing", tags=["Subscription"])

    @router.post("/webhook")
    async def receive_event(request: Request) -> Reply[Receipt]:
        """Receives the payment provider's events. The provider must sign the raw body."""
        await run_in_threadpool(receive, await request.body(), request.headers)
        return Reply(data=Receipt())

    return router
