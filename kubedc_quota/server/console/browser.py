"""Cookies, forms, pages and redirects, with the security headers and checks that every route needs."""

import hmac
import json
from collections.abc import Mapping
from typing import Annotated
from urllib.parse import parse_qsl, urlsplit

from fastapi import Depends, Request, Response
from fastapi.responses import HTMLResponse, RedirectResponse

from kubedc_quota.server import wording
from kubedc_quota.server.environment import is_loopback
from kubedc_quota.server.errors import ApiError, ErrorCode
from kubedc_quota.web.templates import render_template

ROOT = "/console"
MAX_FORM_FIELDS = 50

HEADERS = {
    # There is no form-action: browsers apply it to the redirect to a payment page too, whose domain we do not know.
    "Content-Security-Policy": (
        "default-src 'none'; style-src 'self'; img-src 'self'; base-uri 'none'; frame-ancestors 'none'"
    ),
    "X-Content-Type-Options": "nosniff",
    "Referrer-Policy": "same-origin",
    "Cache-Control": "no-store",
}


class ForgedFormError(Exception):
    pass


def is_secure(request: Request) -> bool:
    """An Ingress terminates TLS before the request gets here, so only a request to loopback counts as plain HTTP."""
    return request.url.scheme == "https" or not is_loopback(request.url.hostname or "")


def origin_of(request: Request) -> str:
    return f"{'https' if is_secure(request) else 'http'}://{request.url.netloc}"


def home_of(request: Request) -> str:
    return f"{origin_of(request)}{ROOT}/"


def address_of(request: Request) -> str:
    return request.client.host if request.client else ""


def cookie(request: Request, name: str) -> str:
    return request.cookies.get(_cookie_name(request, name), "")


def set_cookie(request: Request, response: Response, name: str, value: str) -> None:
    """An empty value removes the cookie. With SameSite=Strict it would not be sent on the way back from Keycloak."""
    options = {"max_age": None if value else 0, "secure": is_secure(request), "httponly": True, "samesite": "lax"}
    response.set_cookie(_cookie_name(request, name), value, **options)  # type: ignore[arg-type]


def _cookie_name(request: Request, name: str) -> str:
    # The prefix keeps a tenant's own subdomain from setting the cookie.
    return f"__Host-kubedc-{name}" if is_secure(request) else f"kubedc-{name}"


async def _form(request: Request) -> dict[str, str]:
    origin, site = request.headers.get("origin"), request.headers.get("sec-fetch-site")
    if site not in (None, "same-origin", "none") or (origin and origin.partition("://")[2] != request.url.netloc):
        raise ForgedFormError
    try:
        form = dict(parse_qsl((await request.body()).decode(), keep_blank_values=True, max_num_fields=MAX_FORM_FIELDS))
    except ValueError:
        raise ApiError(ErrorCode.BAD_REQUEST, "This is not one of our forms. Go back and try again.") from None
    request.state.form = form
    return form


Form = Annotated[dict[str, str], Depends(_form)]


def shown_in(form: Mapping[str, str]) -> dict[str, str] | None:
    """The values that the form's page showed. They are not signed, since forging them would fool only the sender."""
    try:
        return {key: str(value) for key, value in json.loads(form["shown"]).items()} if "shown" in form else None
    except (ValueError, AttributeError, RecursionError):
        return {}


def is_same(given: str, expected: str) -> bool:
    return bool(expected) and hmac.compare_digest(given.encode(), expected.encode())


def page(request: Request, template: str, status: int = 200, /, **values: object) -> Response:
    """A page may show the visit's organization and forms only if it is given `visit`."""
    shared = {"root": ROOT, "visit": None, "notice": "", "words": wording, "banner": request.app.state.banner}
    shared["session"] = getattr(request.state, "session", None)
    return HTMLResponse(render_template(__package__, template, **shared | values), status, HEADERS)


def redirect(path: str) -> Response:
    return RedirectResponse(ROOT + path, 303, HEADERS)


def leave_for(url: str) -> Response:
    """Redirects to Keycloak or the payment provider. `url` must never come from the request."""
    parts = urlsplit(url)
    if parts.scheme != "https" and not (parts.scheme == "http" and is_loopback(parts.hostname or "")):
        raise ApiError(ErrorCode.PROVIDER_REFUSED, "The payment provider gave no secure address. Ask the operator.")
    return RedirectResponse(url, 303, HEADERS)
