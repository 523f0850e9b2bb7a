"""What is wrong, gravest first, each with the one thing to do about it."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

from kubedc_quota.errors import counted, listing
from kubedc_quota.quota.entitlement import Entitlement
from kubedc_quota.quota.organization import State
from kubedc_quota.review.usage.gauges import Usage
from kubedc_quota.review.usage.wording import used_of_allowed
from kubedc_quota.server.console.wording import day, label
from kubedc_quota.server.payments.provider import Subscription

MAX_LISTED = 20


class Action(NamedTuple):
    text: str
    path: str
    posts: bool = False


class Alert(NamedTuple):
    tone: str
    title: str
    text: str
    action: Action | None = None
    details: Sequence[str] = ()


_PAY = Action("Pay now", "/pay", posts=True)
_PLANS = Action("See the plans", "/plans")


def alerts_for(usage: Usage, paid: Subscription | None, grace_days: int) -> Iterator[Alert]:
    if (entitlement := usage.entitlement) is None:
        yield Alert("full", "Your subscription cannot be read", "Your limits stay as they were. Contact your provider.")
        return
    if entitlement.state.lapsed:
        yield _lapse(entitlement, usage, paid)
        return
    if entitlement.state is State.PAST_DUE or (paid and paid.owes and paid.pay_url):
        title = "Your last payment failed" if entitlement.state is State.PAST_DUE else "An invoice is not paid yet"
        yield Alert("full", title, "Everything still runs. If it stays unpaid, your organization is suspended.", _PAY)
    if usage.over:
        text = "What runs keeps running, but nothing new is admitted. Free something, or move to a larger plan."
        over = [f"{label(key)}: {used_of_allowed(usage.gauges[key])}" for key in usage.over]
        yield Alert("full", "You are over your quota", text, _PLANS, over)
    yield from _coming(entitlement, usage, paid, grace_days)


def _lapse(entitlement: Entitlement, usage: Usage, paid: Subscription | None) -> Alert:
    action: Action | None = _PLANS._replace(text="Choose a plan")
    if paid and not (paid.ended or paid.unpayable):
        action = _PAY
    elif paid and entitlement.plan_id:
        action = Action("Subscribe again", f"/plans/{entitlement.plan_id}")
    remedy = "Your data is kept, and paying brings everything back."
    if entitlement.organization.hold:
        action, remedy = None, "Your provider has put it on hold. Contact them to have that lifted."
    if entitlement.state is State.CANCELED:
        stopped = [str(key) for key in usage.stopped[:MAX_LISTED]]
        more = [f"and {len(usage.stopped) - MAX_LISTED:,} more"] if usage.stopped[MAX_LISTED:] else []
        return Alert(
            "full", "Your workloads are stopped", f"Your subscription has ended. {remedy}", action, stopped + more
        )
    ends = entitlement.grace_ends
    title = f"Your workloads will stop on {day(ends)}" if ends else "Your organization is suspended"
    return Alert("full", title, f"New workloads and uploads are refused. {remedy}", action)


def _coming(entitlement: Entitlement, usage: Usage, paid: Subscription | None, grace_days: int) -> Iterator[Alert]:
    after = f"After that nothing new starts, and {counted(grace_days, 'day')} later your workloads stop."
    if entitlement.state is State.CANCELING:
        ends = entitlement.ends_at or (paid.period_end if paid else None)
        action = Action("Keep my subscription", "/resume", posts=True) if paid else _PLANS
        yield Alert(
            "high", f"Your subscription ends {f'on {day(ends)}' if ends else 'with this period'}", after, action
        )
    elif entitlement.ends_at:
        yield Alert(
            "high", f"Your trial ends on {day(entitlement.ends_at)}", after, _PLANS._replace(text="Choose a plan")
        )
    elif entitlement.state is State.NONE:
        yield Alert("neutral", "You have no plan yet", "Choose one to get started.", _PLANS)
    for change in usage.upcoming:
        if change.over and any(grant.until == change.at for grant in entitlement.grants):
            text = f"You use more than your plan alone gives of: {listing(map(label, change.over))}."
            yield Alert("high", f"Your extra capacity ends on {day(change.at)}", text, _PLANS)
