"""What is wrong, gravest first. Each says what happened, by when to act, and what this tenant can do."""

from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from kubedc_quota.errors import counted, listing
from kubedc_quota.quota.entitlement import Entitlement
from kubedc_quota.quota.gauges import Gauge
from kubedc_quota.quota.organization import State
from kubedc_quota.reports.usage.gauges import Usage
from kubedc_quota.server.console.remedies import Remedy
from kubedc_quota.server.console.wording import apart, day, label
from kubedc_quota.server.payments.provider import ProviderSubscription


class Button(NamedTuple):
    text: str
    path: str
    posts: bool = False
    buys: bool = True


class Alert(NamedTuple):
    tone: str
    title: str
    text: str
    action: Button | None = None
    details: Sequence[str] = ()


_PAY = Button("Pay now", "/pay", posts=True)
_PLANS = Button("See the plans", "/plans")
_CHOOSE = Button("Choose a plan", "/plans")


@dataclass(frozen=True)
class Alerts:
    usage: Usage
    paid: ProviderSubscription | None
    grace_days: int
    way_to_more: Callable[[Collection[str]], Remedy]

    def __iter__(self) -> Iterator[Alert]:
        if (entitlement := self.usage.entitlement) is None:
            yield Alert(
                "full", "Your subscription cannot be read", "Your limits stay as they were. Contact your provider."
            )
            return
        if is_pending := bool(self.paid and self.paid.state is None):
            text = "Your plan starts as soon as it has cleared. A bank debit can take several working days."
            yield Alert("neutral", "Your payment is pending", text, _PAY._replace(text="See the invoice"))
        if entitlement.state.lapsed:
            yield self._lapse(entitlement, is_pending)
            return
        yield from () if is_pending else self._unpaid(entitlement)
        yield from self._over_quota()
        yield from () if is_pending else self._ending(entitlement)
        for change in (each for each in self.usage.upcoming if each.over):
            if change.starts or any(grant.until == change.at for grant in entitlement.grants):
                title = f"You will be over your quota from {day(change.at, starts=change.starts)}"
                cause = "Your terms change then" if change.starts else "Your extra capacity ends then"
                remedy, limits = self.way_to_more(change.over), listing(map(label, change.over))
                text = (
                    f"{cause}, and nothing new will start. Use less of these before then, or {remedy.words}: {limits}."
                )
                yield Alert("high", title, text, _PLANS if remedy.is_for_sale else None)

    @property
    def _then(self) -> str:
        return f"nothing new starts, and {counted(self.grace_days, 'day')} later your workloads stop"

    def _unpaid(self, entitlement: Entitlement) -> Iterator[Alert]:
        paid, has_failed = self.paid, entitlement.state is State.PAST_DUE
        due = f" of {paid.due}" if paid and paid.due else ""
        if has_failed or (paid and paid.owes and paid.pay_url):
            when = f"by {day(paid.pay_by)}. After that" if paid and paid.pay_by else "today. At any time now"
            text = f"Everything still runs. Pay the invoice{due} {when} you can be suspended: {self._then}."
            if not (has_failed or (paid and paid.on_credit)):
                text = f"The invoice{due} is open. If your bank is already paying it, there is nothing to do."
            title = "Your last payment failed" if has_failed else "An invoice is not paid yet"
            yield Alert("full" if has_failed else "high", title, text, _PAY)
        elif paid and paid.has_pending_change:
            text = f"Your bank wants the payment{due} confirmed within a day. If you leave it, nothing changes."
            yield Alert("high", "A change is waiting for you", text, _PAY._replace(text="Confirm the payment"))

    def _over_quota(self) -> Iterator[Alert]:
        usage = self.usage
        full = [key for key, each in usage.gauges.items() if key == usage.fullest and each.is_full]
        if keys := usage.over or full:
            remedy = self.way_to_more(keys)
            text = (
                f"What runs keeps running, but nothing more is admitted from now on. Free something, or {remedy.words}."
            )
            title = "You are over your quota" if usage.over else "Your quota is full"
            details = [_reading(key, usage.gauges[key]) for key in keys]
            yield Alert("full" if usage.over else "high", title, text, _PLANS if remedy.is_for_sale else None, details)
        for project in usage.projects:
            if over := [_reading(key, each) for key, each in project.gauges.items() if each.over]:
                name = project.namespace.removeprefix(f"{usage.name}-")
                text = (
                    "What runs there keeps running, but nothing more is admitted. Free something, or raise its quota."
                )
                action = Button("See its quota", f"/projects/{name}", buys=False) if name != project.namespace else None
                yield Alert("high", f"The project {name} is over its own quota", text, action, over)

    def _lapse(self, entitlement: Entitlement, is_pending: bool) -> Alert:
        paid, organization = self.paid, entitlement.organization
        action: Button | None = _CHOOSE
        cause, remedy = "Your provider has suspended your subscription.", "Paying brings everything back."
        if organization.hold:
            cause, remedy, action = "Your provider has put it on hold.", "Contact them to have that lifted.", None
        elif is_pending:
            cause, remedy, action = "Your new payment has not cleared yet.", "Everything comes back once it has.", None
        elif paid and not (paid.ended or paid.unpayable):
            cause, action = f"Your invoice{f' of {paid.due}' if paid.due else ''} was not paid.", _PAY
        elif paid:
            cause = "Your last payment did not clear." if paid.unpayable else "Your subscription has ended."
            action = Button("Subscribe again", f"/plans/{entitlement.plan_id}") if entitlement.plan_id else action
        elif entitlement.ends_at:
            what = "trial" if organization.subscription is State.TRIALING else "subscription"
            cause = f"Your {what} ended on {day(entitlement.ends_at)}."
        if entitlement.state is State.CANCELED:
            stopped = list(map(str, self.usage.stopped))
            return Alert("full", "Your workloads are stopped", f"{cause} Your data is kept. {remedy}", action, stopped)
        ends = entitlement.grace_ends
        title = f"Your workloads will stop on {day(ends)}" if ends else "Your organization is suspended"
        return Alert(
            "full", title, f"{cause} New workloads and uploads are refused, and your data is kept. {remedy}", action
        )

    def _ending(self, entitlement: Entitlement) -> Iterator[Alert]:
        paid, after = self.paid, f"After that {self._then}."
        if entitlement.state is State.CANCELING:
            ends = entitlement.ends_at or (paid.period_end if paid else None)
            action = Button("Keep my subscription", "/resume", posts=True) if paid else _PLANS
            yield Alert(
                "high", f"Your subscription ends {f'on {day(ends)}' if ends else 'with this period'}", after, action
            )
        elif entitlement.ends_at:
            yield Alert("high", f"Your trial ends on {day(entitlement.ends_at)}", after, _CHOOSE)
        elif entitlement.state is State.NONE:
            yield Alert("neutral", "You have no plan yet", "Choose one to get started.", _PLANS)


def _reading(key: str, gauge: Gauge) -> str:
    used, allowed = apart(gauge.used, gauge.allowed) if gauge.used and gauge.allowed else ("", "")
    return f"{label(key)}: {used} of {allowed}"
