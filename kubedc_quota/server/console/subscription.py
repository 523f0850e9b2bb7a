"""Paying, cancelling and resuming. Each form carries the facts that its page showed, and is refused if they changed."""

from collections.abc import Sequence

from fastapi import APIRouter, Response

from kubedc_quota.quota.organization import State
from kubedc_quota.server.console.alerts import after_paying, asking_again, invoice_alerts
from kubedc_quota.server.console.browser import Form, home_of, leave_for, shown_in
from kubedc_quota.server.console.visits import Change, Member, Visit
from kubedc_quota.server.errors import ApiError, ErrorCode
from kubedc_quota.server.payments.purchases import not_subscribed
from kubedc_quota.server.payments.terms import subscription_facts

router = APIRouter()


@router.get("/cancel")
@router.get("/resume")
@router.get("/pay")
def review(visit: Member) -> Response:
    return _review(visit)


@router.post("/cancel")
@router.post("/resume")
@router.post("/pay")
def confirm(visit: Change, form: Form) -> Response:
    try:
        if _action(visit) == "cancel":
            visit.billing.cancel(visit.caller, shown_in(form))
            return visit.done("Your subscription is canceled.")
        if _action(visit) == "resume":
            visit.billing.resume(visit.caller, shown_in(form))
            return visit.done("Your subscription goes on.")
        url = visit.billing.pay_url(visit.name, home_of(visit.request), shown_in(form))
        return leave_for(url) if url else visit.done("Nothing is due.")
    except ApiError as error:
        if error.code is not ErrorCode.TERMS_CHANGED:
            raise
        return _review(visit, error.details["changes"])


@router.post("/portal")
def open_portal(visit: Change) -> Response:
    return leave_for(visit.billing.portal_url(visit.name, home_of(visit.request)))


def _action(visit: Visit) -> str:
    return visit.request.url.path.rpartition("/")[2]


def _review(visit: Visit, changes: Sequence[str] = ()) -> Response:
    accounts, action = visit.services.accounts, _action(visit)
    visit.services.gate.reviews.spend(visit.name)
    if not (billable := visit.billing.billable(visit.name)):
        raise not_subscribed(visit.name)
    pricing = visit.pricing()
    account, grace_days = pricing.account, accounts.settings.grace_period_days
    paid = max(billable, key=lambda subscription: subscription.is_paid)
    unpaid = invoice_alerts(pricing, grace_days) if paid.is_paid else ()
    alerts = [*asking_again("Nothing was changed", changes), *(alert._replace(buttons=()) for alert in unpaid)]
    is_possible = {
        "cancel": not all(subscription.ends_with_this_period for subscription in billable),
        "resume": paid.state is State.CANCELING,
        "pay": any(subscription.awaits_payment for subscription in billable),
    }
    return visit.page(
        "subscription.html",
        409 if changes else 200,
        action=action,
        has_changed=bool(changes),
        alerts=[*alerts, *(after_paying(accounts, account) if action == "pay" else ())],
        shown=subscription_facts(account.organization, accounts.catalogue, pricing.subscription),
        paid=paid,
        is_possible=is_possible[action],
        is_on_hold=bool(account.organization.hold),
        grace_days=grace_days,
    )
