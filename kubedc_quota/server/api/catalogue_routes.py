"""The routes that need no token: the server's features, and the plans and add-ons on sale."""

from fastapi import APIRouter, Depends

from kubedc_quota.server.accounts import Accounts
from kubedc_quota.server.api import views
from kubedc_quota.server.api.access import anyone
from kubedc_quota.server.api.schemas import Config, ConfigReply, Features, Offer, PlanOffer, Reply
from kubedc_quota.server.payments.choice import Payments
from kubedc_quota.server.payments.offers import on_sale


def catalogue_routes(accounts: Accounts, payments: Payments) -> APIRouter:
    router = APIRouter(prefix="/api/billing", tags=["Catalogue"], dependencies=[Depends(anyone)])

    @router.get("/config")
    async def get_config() -> ConfigReply:
        """The payment provider, and which buttons a console should show."""
        # The server cannot change a subscription that comes from a file.
        can_write = accounts.settings.live_organizations
        sells = bool(payments.billing and can_write)
        receives_events = bool(payments.receive and can_write)
        features = Features(checkout=sells, portal=sells, webhooks=receives_events, addons=sells)
        config = Config(provider=payments.provider, features=features)
        return ConfigReply(data=config, **dict(config))

    @router.get("/plans")
    async def list_plans() -> Reply[list[PlanOffer]]:
        """The plans on sale."""
        catalogue = accounts.catalogue
        return Reply(data=[views.plan_offer(id_, plan, catalogue) for id_, plan in on_sale(catalogue.plans).items()])

    @router.get("/addons")
    async def list_addons() -> Reply[list[Offer]]:
        """The add-ons on sale."""
        return Reply(data=[views.addon_offer(id_, addon) for id_, addon in on_sale(accounts.catalogue.addons).items()])

    return router
