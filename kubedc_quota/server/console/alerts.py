"""Alerts about the subscription. Each says what happened, by when to act, and what this tenant can do."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

from kubedc_quota.cluster.inventory import read_live
from kubedc_quota.errors import counted
from kubedc_quota.quota.entitlement import Entitlement
from kubedc_quota.quota.fit import Footprint, restart_shortfalls
from kubedc_quota.quota.limits import PROJECTS
from kubedc_quota.quota.manifests import project_quota_key
from kubedc_quota.quota.objects import quantities_at
from kubedc_quota.quota.organization import State
from kubedc_quota.reconcile.findings import Code, Severity
from kubedc_quota.reconcile.live import Live
from kubedc_quota.reports.usage.gauges import Usage
from kubedc_quota.server.accounts import Account, Accounts
from kubedc_quota.server.payments.fit import entitlement_on, fit_of
from kubedc_quota.server.payments.pricing import Pricing
from kubedc_quota.server.payments.remedies import Remedies
from kubedc_quota.server.wording import day, plan_name, project_of, shortfalls, workload


class Button(NamedTuple):
    text: str
    path: str
    posts: bool = False
    buys: bool = True
    """Whether the button is only for a visitor who may buy. Anyone else is told whom to ask."""


class Alert(NamedTuple):
    tone: str
    """The CSS class: "full" is red, "high" amber and "neutral" blue."""
    title: str
    text: str
    buttons: Sequence[Button] = ()
    details: Sequence[str] = ()


UNREADABLE = Alert("full", "Your subscription cannot be read", "Your limits stay as they were. Contact your provider.")
_PAY = Button("Pay now", "/pay", posts=True)


def asking_again(title: str, changes: Sequence[str]) -> list[Alert]:
    text = "That has changed since you opened the page. Check the new details, and confirm if you still want it."
    return [Alert("full", title, text, (), changes)] if changes else []


def subscription_alerts(usage: Usage, remedies: Remedies) -> Iterator[Alert]:
    """The most serious alert comes first."""
    pricing, current, accounts = remedies.pricing, remedies.current, remedies.accounts
    grace_days = accounts.settings.grace_period_days
    if current.state.lapsed:
        yield _lapse(usage, remedies)
        yield from _still_running(usage)
    if current.state is State.CANCELED and not current.organization.hold:
        yield from after_paying(accounts, pricing.account)
    if pricing.is_unavailable:
        text = "The payment provider does not answer, so this page may miss a payment. Look again in a few minutes."
        yield Alert("neutral", "Payment details are unavailable", text)
    if pricing.pending:
        text = "Your plan starts as soon as it has cleared. A bank debit can take several working days."
        yield Alert("neutral", "Your payment is pending", text, [_PAY._replace(text="See the invoice")])
        return
    if current.organization.subscription.paying:
        yield from invoice_alerts(pricing, grace_days)
    if not current.state.lapsed:
        yield from _ending(remedies, grace_days)


def invoice_alerts(pricing: Pricing, grace_days: int) -> Iterator[Alert]:
    paid = pricing.subscription
    due = f" of {paid.due}" if paid and paid.due else ""
    when = f"by {day(paid.pay_by)}. After that" if paid and paid.pay_by else "today. At any time now"
    deadline = f"Pay the invoice{due} {when} you can be suspended: {_suspension(grace_days)}."
    if pricing.account.organization.subscription is State.PAST_DUE or (paid and paid.is_overdue):
        can_pay = paid.awaits_payment if paid else not pricing.seller
        yield Alert("full", "Your last payment failed", deadline, [_PAY] if can_pay else [])
    elif paid and paid.owes and paid.pay_url:
        text = f"The invoice{due} is open. If your bank is already paying it, there is nothing to do."
        yield Alert("high", "An invoice is not paid yet", deadline if paid.on_credit else text, [_PAY])
    elif paid and paid.has_pending_change:
        text = f"Your bank wants the payment{due} confirmed within a day. If you leave it, nothing changes."
        yield Alert("high", "A change is waiting for you", text, [_PAY._replace(text="Confirm the payment")])


def after_paying(accounts: Accounts, account: Account) -> Iterator[Alert]:
    """Warns of the workloads that would stay stopped if the organization had its plan and add-ons back."""
    if account.entitlement and (plan := account.entitlement.plan_id):
        live = read_live(accounts.cluster, accounts.settings, account.name, footprint=True)
        yield from will_not_start(accounts, account, entitlement_on(accounts, account.organization, plan), live)


def will_not_start(accounts: Accounts, account: Account, target: Entitlement, live: Live) -> Iterator[Alert]:
    footprint = live.footprint or Footprint()
    stopped = {key: workload(key, account.name) for key in footprint.saved_replicas}
    found = restart_shortfalls(target, footprint)
    found += [shortfall for shortfall in fit_of(accounts, account, target, live).found if shortfall.holder in stopped]
    for namespace in sorted({key.namespace for key in stopped}):
        hard = quantities_at(live.objects.get(project_quota_key(namespace)), "spec", "hard")
        pods = [pod for pod in footprint.pods or () if pod.key.namespace == namespace]
        replicas = {key: count for key, count in footprint.saved_replicas.items() if key.namespace == namespace}
        in_project = restart_shortfalls(
            replace(target, hard=hard), replace(footprint, pods=pods, saved_replicas=replicas)
        )
        prefix = f"{PROJECTS}{project_of(namespace, account.name)}."
        found += [replace(shortfall, key=prefix + shortfall.key) for shortfall in in_project]
    if found:
        named = "; ".join(list(stopped.values())[:10])
        text = f"These start only as far as there is room: {named}{'; and more' if len(stopped) > 10 else ''}."
        yield Alert(
            "high", "Not all of your workloads will start", text, (), shortfalls(found, footprint, account.name)
        )


def _suspension(grace_days: int) -> str:
    return f"nothing new starts, and {counted(grace_days, 'day')} later your workloads stop"


def _lapse(usage: Usage, remedies: Remedies) -> Alert:
    cause, buttons = _cause_of_lapse(remedies)
    if remedies.current.state is State.CANCELED:
        text = f"{cause} Your data is kept.{' Once you pay, your workloads are started again.' if buttons else ''}"
        stopped = [workload(key, usage.name) for key in usage.stopped]
        return Alert("full", "Your workloads are stopped", text, buttons, stopped)
    ends = remedies.current.grace_ends
    title = f"Your workloads will stop on {day(ends)}" if ends else "Your organization is suspended"
    text = f"{cause} New workloads and uploads are refused{' until you pay' if buttons else ''}. Your data is kept."
    return Alert("full", title, text, buttons)


def _cause_of_lapse(remedies: Remedies) -> tuple[str, list[Button]]:
    current, paid = remedies.current, remedies.pricing.subscription
    if current.organization.hold:
        return "Your provider has put your organization on hold. Contact them to have that lifted.", []
    if remedies.pricing.is_unavailable:
        return "Your subscription is not active.", []
    if remedies.pricing.pending:
        return "Your new payment has not cleared yet.", []
    if paid and paid.awaits_payment:
        return f"Your invoice of {paid.due} was not paid." if paid.due else "A payment is due.", [_PAY]
    cause = "Your provider has suspended your subscription."
    if paid and not paid.is_paid:
        cause = "Your last payment did not clear." if paid.unpayable else "Your subscription has ended."
    elif current.ends_at:
        what = "trial" if current.organization.subscription is State.TRIALING else "subscription"
        cause = f"Your {what} ended on {day(current.ends_at)}."
    return _with_subscribing(cause, remedies)


def _with_subscribing(text: str, remedies: Remedies) -> tuple[str, list[Button]]:
    """Adds the way to subscribe. If this server sells nothing, the page says whom to ask in place of the button."""
    pricing, wish = remedies.pricing, remedies.plan_to_subscribe_to()
    if wish and wish.plan == remedies.current.plan_id:
        action = "Subscribe again" if pricing.subscription else f"Subscribe to {plan_name(remedies.current)}"
        return text, [Button(action, f"/plans/{wish.plan}")]
    if wish or not pricing.seller:
        return text, [Button("See the plans", "/plans")]
    return text if pricing.is_unavailable else f"{text} To go on, contact your provider.", []


def _still_running(usage: Usage) -> Iterator[Alert]:
    ignored = (Code.HAS_ADDRESS, Code.HAS_UNSEEN_SERVICES, Code.PODS_ARE_ENDING)
    found = (finding.key for finding in usage.status.having(Severity.RUNNING) if finding.code not in ignored)
    if names := [workload(key, usage.name) for key in found]:
        yield Alert("neutral", "Some workloads still run", "If one of these stops, it cannot start again.", (), names)


def _ending(remedies: Remedies, grace_days: int) -> Iterator[Alert]:
    current, paid = remedies.current, remedies.pricing.running
    after = f"After that {_suspension(grace_days)}."
    if current.state is State.CANCELING:
        ends = current.ends_at or (paid and (paid.cancel_at or paid.period_end))
        title = f"Your subscription ends {f'on {day(ends)}' if ends else 'with this period'}"
        if paid:
            price = f" Keeping it costs {paid.price} a month." if paid.price else ""
            yield Alert("high", title, after + price, [Button("Keep my subscription", "/resume", posts=True)])
        else:
            yield Alert("high", title, *_with_subscribing(after, remedies))
    elif current.ends_at and not paid:
        yield Alert("high", f"Your trial ends on {day(current.ends_at)}", *_with_subscribing(after, remedies))
    elif current.state is State.NONE and not remedies.pricing.is_unavailable:
        yield Alert("neutral", "You have no plan yet", *_with_subscribing("Choose one to get started.", remedies))
