"""What anyone may read."""

from fastapi import APIRouter, Depends

from kubedc_quota.server.accounts import Accounts
from kubedc_quota.server.api import views
from kubedc_quota.server.api.access import anyone
from kubedc_quota.server.api.schemas import Config, Features, Offer, PlanOffer, Reply
from kubedc_quota.server.payments.offers import on_sale
from kubedc_quota.server.payments.provider import Provider


def catalogue_routes(accounts: Accounts, provider: Provider | None) -> APIRouter:
    router = APIRouter(prefix="/api/billing", tags=["Catalogue"], dependencies=[Depends(anyone)])

    @router.get("/config")
    async def get_config() -> Reply[Config]:
        """The payment provider, and which buttons a console should show."""
        sells = provider is not None and accounts.settings.live_organizations
        features = Features(checkout=sells, portal=sells, webhooks=sells, addons=sells)
        return Reply(data=Config(provider=provider.name if provider else "none", features=features))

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
