"""The first page: the subscription, what is used of it, and how each limit came about."""

import re
from collections.abc import Iterator, Mapping
from contextlib import suppress

from fastapi import APIRouter, Response

from kubedc_quota.quota.entitlement import ZERO, Entitlement
from kubedc_quota.quota.fields import format_number, parse_time
from kubedc_quota.quota.gauges import Gauge
from kubedc_quota.quota.limits import OBJECT_STORAGE, PUBLIC_IPS
from kubedc_quota.quota.organization import State
from kubedc_quota.reports.usage.gauges import Usage, organization_usage
from kubedc_quota.reports.usage.wording import level
from kubedc_quota.reports.wording import UNKNOWN
from kubedc_quota.server import wording
from kubedc_quota.server.console import alerts, drafts, history
from kubedc_quota.server.console.browser import redirect
from kubedc_quota.server.console.shortages import shortage_alerts
from kubedc_quota.server.console.visits import Member, Visit
from kubedc_quota.server.errors import ApiError, ErrorCode
from kubedc_quota.server.payments.annotations import PERIOD_END
from kubedc_quota.server.payments.pricing import Pricing
from kubedc_quota.server.payments.remedies import Remedies
from kubedc_quota.server.payments.terms import subscription_facts
from kubedc_quota.server.wording import MAIN_LIMITS, amount, day, label, product_name

router = APIRouter()

PROJECT_LIMITS = [key for key in MAIN_LIMITS if key != OBJECT_STORAGE]


@router.get("/")
def show(visit: Member, session_id: str = "") -> Response:
    if session_id:
        return _back_from_checkout(visit, session_id)
    if project := next(iter(drafts.kept(visit)), ""):
        return redirect(f"/projects/{project}")
    accounts, pricing = visit.services.accounts, visit.pricing()
    account, current = pricing.account, pricing.account.entitlement
    usage = organization_usage(accounts.cluster, accounts.settings, account.name, current, accounts.now())
    found = [alerts.UNREADABLE]
    if current:
        remedies = Remedies(accounts, visit.services.payments, pricing, current)
        found = [*alerts.subscription_alerts(usage, remedies), *shortage_alerts(usage, remedies)]
    state = _state(pricing)
    plan = (current and current.plan_id) or (pricing.pending and pricing.pending.plan)
    gauges = dict.fromkeys(MAIN_LIMITS, Gauge(None, None, current is not None)) | dict(usage.gauges)
    if not accounts.settings.object_store.enabled:
        del gauges[OBJECT_STORAGE]
    return visit.page(
        "overview.html",
        alerts=found,
        shown=subscription_facts(account.organization, accounts.catalogue, pricing.subscription),
        scheduled=list(history.scheduled(visit, pricing, current)) if current else [],
        plan=product_name(accounts.catalogue.plans, plan or "No plan") if state else UNKNOWN,
        state=state,
        price=pricing.billed,
        addons=wording.addon_names(account.organization.addons, accounts.catalogue),
        next_date=_next_date(pricing),
        current=current,
        is_applying=usage.limits_are_pending,
        gauges=gauges,
        tone=_tone,
        project_headings=list(map(label, PROJECT_LIMITS)),
        projects=list(_projects(usage, gauges)),
        derivations=current and current.plan and _derivations(pricing, current),
    )


def _state(pricing: Pricing) -> tuple[str, str] | None:
    """The badge's tone and text, or None if unknown. Only the provider knows of a first payment until it clears."""
    current = pricing.account.entitlement
    if current is None or (current.state is State.NONE and pricing.is_unavailable):
        return None
    if current.state is State.NONE and pricing.pending:
        return "neutral", "Payment pending"
    return current.state.value, wording.STATES[current.state]


def _tone(key: str, gauge: Gauge) -> str:
    """Using every address that a plan includes is normal, so that bar stays green."""
    return "fine" if key == PUBLIC_IPS and not gauge.over else level(gauge)


def _back_from_checkout(visit: Visit, checkout_id: str) -> Response:
    """This only records what the provider already has, so it is safe in a GET."""
    try:
        visit.services.gate.admit_change(visit.caller)
        if not re.fullmatch(r"\w{1,255}", checkout_id, re.ASCII):
            raise ApiError(ErrorCode.NOT_FOUND, "There is no such checkout.")
        visit.billing.verify_checkout(visit.name, checkout_id)
    except ApiError as error:
        if error.code is ErrorCode.CHECKOUT_INCOMPLETE:
            return visit.done(str(error))
        return visit.done("The checkout could not be confirmed just now. If you have paid, your plan starts shortly.")
    return visit.done("Thank you. Your subscription is active.")


def _next_date(pricing: Pricing) -> tuple[str, str] | None:
    if (current := pricing.account.entitlement) is None:
        return None
    if current.grace_ends:
        return "Workloads stop" if current.state is State.SUSPENDED else "Stopped since", day(current.grace_ends)
    if ends := current.ends_at or (pricing.running and pricing.running.cancel_at):
        return "Ends", day(ends)
    with suppress(ValueError):
        period_end = day(parse_time(pricing.account.annotations.get(PERIOD_END)))
        return "Ends" if current.organization.subscription is State.CANCELING else "Renews", period_end
    return None


def _projects(usage: Usage, whole: Mapping[str, Gauge]) -> Iterator[tuple[str, bool, list[tuple[str, Gauge, bool]]]]:
    """Each project's name, whether it can have a quota, and its bars. `whole` stands in for limits that it lacks."""
    for project in usage.projects:
        gauges = {key: project.gauges.get(key, Gauge(None, None)) for key in PROJECT_LIMITS}
        shares = [
            (key, Gauge(own.used, own.allowed or whole[key].allowed), bool(own.allowed)) for key, own in gauges.items()
        ]
        name = wording.project_of(project.namespace, usage.name)
        if name or any(own.used and own.used > ZERO for own in gauges.values()):
            yield name or "Outside any project", project.namespace == f"{usage.name}-{name}", shares


def _derivations(pricing: Pricing, current: Entitlement) -> dict[str, object]:
    ratios = current.plan.burst_ratios if current.plan else {}
    owned = list(dict.fromkeys(addon for sums in current.derivations.values() for addon in sums.addons))
    headings = [wording.plan_name(current), *(product_name(pricing.catalogue.addons, addon) for addon in owned)]
    headings += [f"Extra until {day(grant.until)}" if grant.until else "Extra" for grant in current.grants]
    rows = []
    for key, sums in current.derivations.items():
        granted = sums.grants or [None] * len(current.grants)
        terms = (sums.plan, *map(sums.addons.get, owned), *granted, sums.overhead, sums.requests)
        burst = f"{amount(key, sums.limits)} ({wording.TIMES}{format_number(ratios[key])})" if sums.limits else ""
        rows.append((label(key), [*(amount(key, term, "") for term in terms), burst]))
    return {"headings": ["Resource", *headings, "For the system", "Total", "In a burst"], "rows": rows}
