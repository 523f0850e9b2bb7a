"""Signing in and out. Each organization is a Keycloak realm, so the tenant names the organization first."""

import secrets

from fastapi import APIRouter, Request, Response

from kubedc_quota.errors import quote
from kubedc_quota.quota.fields import parse_name
from kubedc_quota.server.console import browser
from kubedc_quota.server.console.browser import ForgedFormError, Form, address_of, cookie, is_same, set_cookie
from kubedc_quota.server.console.visits import SESSION_COOKIE, services_of
from kubedc_quota.server.errors import ApiError, ErrorCode

router = APIRouter()

_FORM_COOKIE, _ATTEMPT_COOKIE = "form", "sign-in"
_SIGNED_OUT_HERE = "You have signed out here, but the sign-in service does not answer. To be safe, close this browser."


def sign_in_page(
    request: Request, status: int = 200, *, typed: str = "", error: str = "", notice: str = ""
) -> Response:
    token = cookie(request, _FORM_COOKIE) or secrets.token_urlsafe()
    response = browser.page(request, "sign_in.html", status, token=token, typed=typed, error=error, notice=notice)
    set_cookie(request, response, _FORM_COOKIE, token)
    return response


@router.get("/sign-in")
def show(request: Request, done: str | None = None) -> Response:
    if done is not None and services_of(request).sessions.find(cookie(request, SESSION_COOKIE)):
        return browser.redirect("/")
    if done is None:
        return sign_in_page(request)
    return sign_in_page(request, notice=_SIGNED_OUT_HERE if done else "You have signed out.")


@router.post("/sign-in")
def start(request: Request, form: Form) -> Response:
    services = services_of(request)
    typed = form.get("organization", "").strip()[:100]
    if not is_same(form.get("token", ""), cookie(request, _FORM_COOKIE)):
        raise ForgedFormError
    services.gate.anonymous.spend(address_of(request))
    try:
        name = parse_name(typed.lower())
        exists = services.gate.keycloak.has_realm(name, address_of(request))
    except ValueError:
        exists = False
    if not exists:
        error = f"There is no organization {quote(typed)}. Check the spelling."
        return sign_in_page(request, 404, typed=typed, error=error)
    state, verifier = secrets.token_urlsafe(), secrets.token_urlsafe(48)
    response = browser.leave_for(services.openid.sign_in_url(name, _redirect_uri(request), state, verifier))
    # The attempt is kept in a cookie, so that someone who has not signed in takes none of our memory.
    set_cookie(request, response, _ATTEMPT_COOKIE, f"{name}.{state}.{verifier}")
    return response


@router.get("/callback")
def finish(request: Request, code: str = "", state: str = "") -> Response:
    services = services_of(request)
    services.gate.anonymous.spend(address_of(request))
    try:
        name, expected, verifier = cookie(request, _ATTEMPT_COOKIE).split(".")
        # Keycloak's codes are ASCII, and authlib cannot send any other.
        is_ours = bool(code) and code.isascii() and is_same(state, expected) and parse_name(name)
    except ValueError:
        is_ours = False
    if not is_ours:
        return sign_in_page(request, 400, error="That sign-in was not completed. Start it again.")
    tokens = services.openid.redeem(name, code, _redirect_uri(request), verifier)
    if services.gate.admit(tokens.access, address_of(request)).organization != name:
        raise ApiError(ErrorCode.UNAUTHENTICATED, "That sign-in is another organization's.")
    if previous := services.sessions.find(cookie(request, SESSION_COOKIE)):
        services.sessions.close(previous)
    response = browser.redirect("/")
    set_cookie(request, response, SESSION_COOKIE, services.sessions.open(name, tokens).id)
    set_cookie(request, response, _ATTEMPT_COOKIE, "")
    return response


@router.post("/sign-out")
def sign_out(request: Request, form: Form) -> Response:
    """Ends our own session even while Keycloak is down."""
    services = services_of(request)
    ended_at_keycloak = True
    if session := services.sessions.find(cookie(request, SESSION_COOKIE)):
        if not is_same(form.get("token", ""), session.form_token):
            raise ForgedFormError
        services.sessions.close(session)
        ended_at_keycloak = services.openid.sign_out(session.organization, session.tokens)
    response = browser.redirect("/sign-in?done" if ended_at_keycloak else "/sign-in?done=here")
    set_cookie(request, response, SESSION_COOKIE, "")
    return response


def _redirect_uri(request: Request) -> str:
    """A forged Host header does no harm here, because Keycloak accepts only the URIs that its client lists."""
    return f"{browser.origin_of(request)}{browser.ROOT}/callback"
