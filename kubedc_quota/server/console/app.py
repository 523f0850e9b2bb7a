"""Puts the console together, and turns each failure into a page."""

from http import HTTPStatus

from fastapi import FastAPI, Request, Response
from fastapi.exceptions import RequestValidationError
from starlette.exceptions import HTTPException

from kubedc_quota.errors import CannotRunError
from kubedc_quota.server.console import browser, history, overview, projects, purchases, sign_in, subscription
from kubedc_quota.server.console.browser import ForgedFormError
from kubedc_quota.server.console.visits import SESSION_COOKIE, NotSignedInError, Services
from kubedc_quota.server.error_handlers import explain
from kubedc_quota.server.errors import ApiError, ErrorCode
from kubedc_quota.server.payments.billing import MADE
from kubedc_quota.web.templates import asset

_TITLES = {
    ErrorCode.ADMIN_REQUIRED: "Only an admin can do that",
    ErrorCode.DOES_NOT_FIT: "That would not fit",
    ErrorCode.NOT_FOUND: "There is no such page",
    ErrorCode.PAYMENT_DUE: "A payment is due first",
    ErrorCode.PAYMENT_FAILED: "The payment did not go through",
    ErrorCode.RATE_LIMITED: "Too many requests",
    ErrorCode.CLUSTER_UNAVAILABLE: "Billing is unavailable at the moment",
    ErrorCode.ISSUER_UNAVAILABLE: "Signing in is unavailable at the moment",
    ErrorCode.PROVIDER_UNAVAILABLE: "Payments are unavailable at the moment",
    ErrorCode.INTERNAL: "Something went wrong",
}
_OUTAGES = {
    ErrorCode.CLUSTER_UNAVAILABLE: "Your subscription and limits cannot be read just now.",
    ErrorCode.ISSUER_UNAVAILABLE: "The sign-in service does not answer.",
    ErrorCode.PROVIDER_UNAVAILABLE: "The payment provider does not answer.",
    ErrorCode.BUSY: "An earlier change to your subscription is still under way.",
}
_ICON = (
    '<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 16 16" fill="#3b66c4">'
    '<path d="M1 9h4v6H1zM6 5h4v10H6zM11 1h4v14h-4z"/></svg>'
)


def create_console(services: Services, banner: str = "") -> FastAPI:
    """`banner` stands on every page."""
    app = FastAPI(openapi_url=None, redirect_slashes=False)
    app.state.services, app.state.banner = services, banner
    for module in (sign_in, overview, purchases, subscription, projects, history):
        app.include_router(module.router)
    for kind in (
        ApiError,
        CannotRunError,
        ForgedFormError,
        NotSignedInError,
        RequestValidationError,
        HTTPException,
        Exception,
    ):
        app.add_exception_handler(kind, _failure_page)
    headers = browser.HEADERS | {"Cache-Control": "max-age=300"}

    @app.get("/style.css")
    async def style() -> Response:
        return Response(asset(__package__, "base.css") + asset(__package__, "console.css"), 200, headers, "text/css")

    @app.get("/icon.svg")
    async def icon() -> Response:
        return Response(_ICON, 200, headers, "image/svg+xml")

    return app


def _failure_page(request: Request, failure: Exception) -> Response:
    if isinstance(failure, NotSignedInError):
        return browser.redirect("/sign-in")
    if isinstance(failure, ForgedFormError):
        text = "It is out of date, or it did not come from this site. Nothing was changed."
        return browser.page(
            request, "failure.html", HTTPStatus.FORBIDDEN, title="That form was refused", text=text, action=None
        )
    is_unknown_address = isinstance(failure, HTTPException | RequestValidationError)
    error = ApiError(ErrorCode.NOT_FOUND, "Check the address.") if is_unknown_address else explain(request, failure)
    if error.code is ErrorCode.UNAUTHENTICATED:
        undone = " Nothing was bought or changed." if request.method == "POST" else ""
        response = sign_in.sign_in_page(request, HTTPStatus.UNAUTHORIZED, notice=f"Your sign-in has ended.{undone}")
        browser.set_cookie(request, response, SESSION_COOKIE, "")
        return response
    details, title = error.details or {}, _TITLES.get(error.code, "That cannot be done")
    if MADE in details:
        title = "Your change is made" if details[MADE] else "Your change is not confirmed yet"
    url, visit = details.get("url", ""), getattr(request.state, "visit", None)
    text = str(error).removesuffix(f": {url}") + "." * bool(url)
    if error.code.status == HTTPStatus.SERVICE_UNAVAILABLE and MADE not in details:
        undone = " Nothing was bought or changed." if request.method == "POST" else ""
        text = f"{_OUTAGES.get(error.code, text)}{undone} Try again in a few minutes."
    action = (
        ("/pay", "Pay now")
        if url
        else ("/portal", "Change the card")
        if error.code is ErrorCode.PAYMENT_FAILED
        else None
    )
    values = {"title": title, "text": text, "action": action}
    return (
        visit.page("failure.html", error.code.status, **values)
        if visit
        else browser.page(request, "failure.html", error.code.status, **values)
    )
