"""Cancelling, taking that back, and the provider's own pages."""

from fastapi import APIRouter, Response

from kubedc_quota.server.console.browser import Form, leave_for
from kubedc_quota.server.console.purchases import home_of
from kubedc_quota.server.console.visits import Change, Member, Visit
from kubedc_quota.server.console.wording import day
from kubedc_quota.server.errors import ApiError, ErrorCode

router = APIRouter()


@router.get("/cancel")
def review_cancellation(visit: Member) -> Response:
    return _review(visit, [])


@router.post("/cancel")
def cancel(visit: Change, form: Form) -> Response:
    try:
        visit.billing.cancel(visit.caller, form.get("shown"))
    except ApiError as error:
        if error.code is not ErrorCode.TERMS_CHANGED:
            raise
        return _review(visit, error.details["changes"])
    return visit.done("Your subscription is canceled.")


def _review(visit: Visit, changes: list[str]) -> Response:
    billing = visit.billing
    visit.services.gate.reviews.spend(visit.name)
    if not (billable := billing.billable(visit.name)):
        raise ApiError(ErrorCode.NOT_SUBSCRIBED, "There is no subscription to cancel.")
    ends = [day(each.period_end) if each.period_end else "the end of this period" for each in billable if each.is_paid]
    return visit.page(
        "cancel.html",
        409 if changes else 200,
        ends=ends[0] if ends else "",
        grace_days=visit.services.accounts.settings.grace_period_days,
        shown=billing.describe(visit.account()),
        changes=changes,
    )


@router.post("/resume")
def resume(visit: Change) -> Response:
    visit.billing.resume(visit.caller)
    return visit.done("Your subscription goes on.")


@router.post("/portal")
def open_portal(visit: Change) -> Response:
    return leave_for(visit.billing.portal_url(visit.name, home_of(visit)))


@router.post("/pay")
def pay(visit: Change) -> Response:
    url = visit.billing.pay_url(visit.name, home_of(visit))
    return leave_for(url) if url else visit.done("Nothing is due.")
