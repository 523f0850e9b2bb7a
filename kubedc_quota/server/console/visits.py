"""A request by someone who is signed in. A page learns the organization from the Visit, and never from the URL."""

import time
from dataclasses import dataclass
from typing import Annotated

from fastapi import Depends, Request, Response

from kubedc_quota.server.accounts import Account, Accounts
from kubedc_quota.server.console.browser import ForgedFormError, Form, address_of, cookie, is_same, page, redirect
from kubedc_quota.server.console.openid import OpenId
from kubedc_quota.server.console.sessions import Session, Sessions
from kubedc_quota.server.errors import ApiError, ErrorCode
from kubedc_quota.server.gate import Gate
from kubedc_quota.server.payments.billing import Billing
from kubedc_quota.server.payments.choice import Payments
from kubedc_quota.server.payments.pricing import Pricing
from kubedc_quota.server.project_quotas import Projects
from kubedc_quota.server.tokens import Caller

SESSION_COOKIE = "session"


class NotSignedInError(Exception):
    pass


@dataclass(frozen=True)
class Services:
    accounts: Accounts
    payments: Payments
    projects: Projects
    gate: Gate
    openid: OpenId
    sessions: Sessions


def services_of(request: Request) -> Services:
    services: Services = request.app.state.services
    return services


@dataclass(frozen=True)
class Visit:
    request: Request
    services: Services
    session: Session
    caller: Caller

    @property
    def name(self) -> str:
        return self.caller.organization

    @property
    def sells(self) -> bool:
        return self.services.payments.billing is not None and self.services.accounts.settings.live_organizations

    @property
    def may_buy(self) -> bool:
        return self.sells and self.caller.is_admin

    @property
    def who_can_buy(self) -> str:
        """The sentence that a visitor who cannot buy sees in place of a button."""
        if self.sells:
            return f"Only an admin of {self.name} can change the subscription."
        if self.services.payments.provider == "whmcs":
            return "To pay or to change the subscription, go to your provider's client area."
        return "To change the subscription, contact your provider."

    @property
    def billing(self) -> Billing:
        if not (billing := self.services.payments.billing):
            raise ApiError(ErrorCode.NOT_FOUND, self.who_can_buy)
        return billing

    def account(self) -> Account:
        return self.services.accounts.get(self.name)

    def pricing(self, account: Account | None = None) -> Pricing:
        return self.services.payments.pricing(self.services.accounts, account or self.account())

    def page(self, template: str, status: int = 200, /, **values: object) -> Response:
        notice, self.session.notice = self.session.notice, ""
        return page(self.request, template, status, visit=self, notice=notice, **values)

    def done(self, notice: str) -> Response:
        self.session.notice = notice
        return redirect("/")


def _visit(request: Request) -> Visit:
    services = services_of(request)
    session_id = cookie(request, SESSION_COOKIE)
    if not session_id and request.method == "GET":
        raise NotSignedInError
    if (session := services.sessions.find(session_id)) is None:
        raise ApiError(ErrorCode.UNAUTHENTICATED, "Your sign-in has ended.")
    request.state.session = session  # A failure page can then offer to sign out, even if Keycloak is down.
    try:
        # Keycloak may allow each refresh token only once.
        with session.renewing:
            if time.time() >= session.tokens.renew_at:
                session.tokens = services.openid.renew(session.organization, session.tokens)
        caller = services.gate.admit(session.tokens.access, address_of(request))
    except ApiError as error:
        if error.code is ErrorCode.UNAUTHENTICATED:
            services.sessions.close(session)
            request.state.session = None
        raise
    request.state.visit = visit = Visit(request, services, session, caller)
    return visit


Member = Annotated[Visit, Depends(_visit)]


def _change(form: Form, visit: Member) -> Visit:
    if not is_same(form.get("token", ""), visit.session.form_token):
        raise ForgedFormError
    visit.services.gate.admit_change(visit.caller)
    return visit


Change = Annotated[Visit, Depends(_change)]
"""The visit of an admin whose form has the session's token. Every POST that changes anything must take this."""
