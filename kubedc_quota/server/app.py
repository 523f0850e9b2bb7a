"""Builds the one app that serves both the billing API and the console."""

from urllib.parse import urlsplit

from fastapi import FastAPI
from fastapi.middleware.cors import CORSMiddleware

from kubedc_quota import __version__
from kubedc_quota.server.accounts import Accounts
from kubedc_quota.server.api.catalogue_routes import catalogue_routes
from kubedc_quota.server.api.project_routes import project_routes
from kubedc_quota.server.api.subscription_routes import subscription_routes, webhook_routes
from kubedc_quota.server.api.usage_routes import usage_routes
from kubedc_quota.server.console.app import create_console
from kubedc_quota.server.console.browser import ROOT, redirect
from kubedc_quota.server.console.openid import OpenId
from kubedc_quota.server.console.sessions import Sessions
from kubedc_quota.server.console.visits import Services
from kubedc_quota.server.environment import Environment
from kubedc_quota.server.error_handlers import add_error_handlers
from kubedc_quota.server.gate import Gate
from kubedc_quota.server.patience import PatienceLimit
from kubedc_quota.server.payments.choice import choose_payments
from kubedc_quota.server.project_quotas import Projects
from kubedc_quota.server.replies import Failure

MAX_BODY_BYTES = 2**20


def create_api(accounts: Accounts, environment: Environment, *, banner: str = "") -> FastAPI:
    """The console shows `banner` on every page."""
    app = FastAPI(
        title="Kube-DC billing API",
        version=__version__,
        docs_url="/api/docs",
        openapi_url="/api/openapi.json",
        redoc_url=None,
        redirect_slashes=False,
        generate_unique_id_function=lambda route: route.name,
        responses={
            "4XX": {"model": Failure, "description": "The request was refused."},
            "503": {"model": Failure, "description": "The cluster, Keycloak or the payment provider is down."},
        },
    )
    app.state.gate = gate = Gate(environment, accounts)
    add_error_handlers(app, MAX_BODY_BYTES)
    app.add_middleware(PatienceLimit)
    if environment.console_url:
        console = urlsplit(environment.console_url)
        origin = f"{console.scheme}://{console.netloc}"
        app.add_middleware(
            CORSMiddleware,
            allow_origins=[origin],
            allow_methods=["*"],
            allow_headers=["Authorization"],
            expose_headers=["Retry-After"],
        )

    app.state.payments = payments = choose_payments(accounts, environment)
    projects = Projects(accounts)
    routers = [
        catalogue_routes(accounts, payments),
        usage_routes(accounts, payments),
        project_routes(accounts, projects),
    ]
    if payments.billing:
        routers.append(subscription_routes(accounts, payments, payments.billing))
    if payments.receive:
        routers.append(webhook_routes(payments.receive))
    for router in routers:
        app.include_router(router)
    if environment.serves_console:
        services = Services(accounts, payments, projects, gate, OpenId(environment), Sessions())
        app.mount(ROOT, create_console(services, banner))
        for path in ("/", ROOT):
            app.add_route(path, lambda _: redirect("/"), include_in_schema=False)

    # This checks neither the cluster nor the payment provider, because restarting the server would not bring them back.
    @app.get("/healthz", include_in_schema=False)
    async def health() -> str:
        return "ok"

    return app
