"""Puts the console together, and turns each failure into a page."""

from http import HTTPStatus

from fastapi import FastAPI, Request, Response
from fastapi.exceptions import RequestValidationError
from starlette.exceptions import HTTPException

from kubedc_quota.server.console import browser, drafts, history, overview, projects, purchases, sign_in, subscription
from kubedc_quota.server.console.browser import ForgedFormError
from kubedc_quota.server.console.failures import failure_words
from kubedc_quota.server.console.visits import SESSION_COOKIE, Member, NotSignedInError, Services
from kubedc_quota.server.error_handlers import FAILURES, explain
from kubedc_quota.server.errors import ApiError, ErrorCode
from kubedc_quota.web.templates import asset

_ICON = (
    '<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 16 16" fill="#3b66c4">'
    '<path d="M1 9h4v6H1zM6 5h4v10H6zM11 1h4v14h-4z"/></svg>'
)


def create_console(services: Services, banner: str = "") -> FastAPI:
    """`banner` is shown at the top of every page."""
    app = FastAPI(openapi_url=None, redirect_slashes=False)
    app.state.services, app.state.banner = services, banner
    for module in (sign_in, overview, purchases, subscription, projects, history):
        app.include_router(module.router)
    for kind in (*FAILURES, ForgedFormError, NotSignedInError):
        app.add_exception_handler(kind, _failure_page)
    headers = browser.HEADERS | {"Cache-Control": "max-age=300"}

    @app.get("/style.css")
    async def style() -> Response:
        return Response(asset(__package__, "base.css") + asset(__package__, "console.css"), 200, headers, "text/css")

    @app.get("/icon.svg")
    async def icon() -> Response:
        return Response(_ICON, 200, headers, "image/svg+xml")

    # This route must come last. It takes a Member, so that the page for an unknown address has the menu too.
    @app.get("/{path:path}")
    def unknown(_: Member) -> Response:
        raise HTTPException(HTTPStatus.NOT_FOUND)

    return app


def _failure_page(request: Request, failure: Exception) -> Response:
    if isinstance(failure, NotSignedInError):
        return browser.redirect("/sign-in")
    if isinstance(failure, ForgedFormError):
        text = "It is out of date, or it did not come from this site. Nothing was changed."
        response = _page(request, HTTPStatus.FORBIDDEN, "That form was refused", text)
    elif isinstance(failure, HTTPException | RequestValidationError):
        response = _page_of(request, ApiError(ErrorCode.NOT_FOUND, ""))
    else:
        response = _page_of(request, explain(request, failure))
    # The overview redirects to a draft's project. If that project is gone, the tenant could never reach the overview.
    if response.status_code == HTTPStatus.NOT_FOUND:
        return drafts.forget(request, response)
    drafts.keep(request, response)
    return response


def _page_of(request: Request, error: ApiError) -> Response:
    is_change = request.method == "POST"
    if error.code is ErrorCode.UNAUTHENTICATED:
        notice = f"Your sign-in has ended.{' Nothing was bought or changed.' if is_change else ''}"
        response = sign_in.sign_in_page(request, HTTPStatus.UNAUTHORIZED, notice=notice)
        browser.set_cookie(request, response, SESSION_COOKIE, "")
        return response
    return _page(request, error.code.status, *failure_words(error, is_change=is_change), error)


def _page(request: Request, status: int, title: str, text: str, error: ApiError | None = None) -> Response:
    visit = getattr(request.state, "visit", None)
    return browser.page(request, "failure.html", status, visit=visit, title=title, text=text, error=error)
