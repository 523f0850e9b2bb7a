"""The first page: the subscription, what is used of it, and how each limit came about."""

import re
from collections.abc import Iterator, Mapping
from contextlib import suppress
from functools import partial
from typing import NamedTuple

from fastapi import APIRouter, Response

from kubedc_quota.quota.entitlement import ZERO, Entitlement
from kubedc_quota.quota.fields import format_number, parse_time
from kubedc_quota.quota.gauges import Gauge
from kubedc_quota.quota.limits import OBJECT_STORAGE, PUBLIC_IPS
from kubedc_quota.quota.organization import State
from kubedc_quota.reports.usage.gauges import Usage, organization_usage, with_forecast
from kubedc_quota.reports.usage.wording import level
from kubedc_quota.reports.wording import UNKNOWN, amount
from kubedc_quota.server.accounts import Account
from kubedc_quota.server.console import outlook
from kubedc_quota.server.console.alerts import Alerts
from kubedc_quota.server.console.remedies import way_to_more
from kubedc_quota.server.console.visits import Member, Visit
from kubedc_quota.server.console.wording import MAIN_LIMITS, STATES, addon_names, day, label, plan_name
from kubedc_quota.server.errors import ApiError, ErrorCode
from kubedc_quota.server.payments.annotations import PERIOD_END

router = APIRouter()

PROJECT_LIMITS = [key for key in MAIN_LIMITS if key != OBJECT_STORAGE]


class Bar(NamedTuple):
    label: str
    used: str
    allowed: str
    percent: int | None
    """How much of it is filled. None draws no bar, as an empty one would show unknown use as none."""
    tone: str


@router.get("/")
def show(visit: Member, session_id: str = "") -> Response:
    if session_id:
        return _back_from_checkout(visit, session_id)
    account, payments = visit.account(), visit.services.payments
    usage, entitlement = usage_of(visit, account), account.entitlement
    accounts, paid = visit.services.accounts, payments.subscription_of(account)
    more = partial(way_to_more, accounts=accounts, account=account, paid=paid)
    is_pending = paid and paid.state is None and entitlement and entitlement.state is State.NONE
    return visit.page(
        "overview.html",
        alerts=list(Alerts(usage, paid, accounts.settings.grace_period_days, more)),
        refused=outlook.refused(accounts, usage, more),
        scheduled=list(outlook.scheduled(accounts, entitlement)) if entitlement else [],
        is_pending=is_pending,
        plan=plan_name(entitlement) if entitlement else UNKNOWN,
        state=entitlement and (entitlement.state.value, STATES[entitlement.state]),
        price=payments.monthly_price(account),
        addons=addon_names(account.organization.addons, accounts.catalogue),
        next_date=_next_date(account),
        is_applying=usage.awaits_a_writer,
        is_lapsed=entitlement and entitlement.state.lapsed,
        bars=[bar(key, _gauge(usage, key)) for key in _shown(visit, usage) if key in MAIN_LIMITS],
        further_bars=[bar(key, _gauge(usage, key)) for key in _shown(visit, usage) if key not in MAIN_LIMITS],
        project_headings=list(map(label, PROJECT_LIMITS)),
        projects=list(_projects(usage)),
        derivations=entitlement and entitlement.plan and _derivations(visit, entitlement),
    )


def usage_of(visit: Visit, account: Account) -> Usage:
    accounts = visit.services.accounts
    usage = organization_usage(accounts.cluster, accounts.settings, account.name, account.entitlement, accounts.now())
    return with_forecast(usage, accounts.catalogue, accounts.settings, accounts.now())


def bar(key: str, gauge: Gauge) -> Bar:
    percent = None if gauge.pressure < 0 else min(int(gauge.pressure * 100), 100)
    allowed = "" if gauge.allowed is None else f"of {amount(gauge.allowed)}"
    if not gauge.limit_known:
        allowed = "(limit unknown)"
    # Holding the one address that a plan includes is no sign of trouble.
    tone = "fine" if key == PUBLIC_IPS and not gauge.over else level(gauge)
    return Bar(label(key), amount(gauge.used), allowed, percent, tone)


def _back_from_checkout(visit: Visit, checkout_id: str) -> Response:
    """It only records what the provider has, so it needs no form."""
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


def _gauge(usage: Usage, key: str) -> Gauge:
    return usage.gauges.get(key, Gauge(None, None, usage.entitlement is not None))


def _shown(visit: Visit, usage: Usage) -> list[str]:
    has_s3 = visit.services.accounts.settings.object_store.enabled
    return [key for key in {**MAIN_LIMITS, **usage.gauges} if has_s3 or key != OBJECT_STORAGE]


def _next_date(account: Account) -> tuple[str, str] | None:
    if (entitlement := account.entitlement) is None:
        return None
    if entitlement.grace_ends:
        return "Workloads stop" if entitlement.state is State.SUSPENDED else "Stopped since", day(
            entitlement.grace_ends
        )
    if entitlement.ends_at:
        return "Ends", day(entitlement.ends_at)
    with suppress(ValueError):
        period_end = day(parse_time(account.annotations.get(PERIOD_END)))
        return "Ends" if entitlement.state is State.CANCELING else "Renews", period_end
    return None


def _projects(usage: Usage) -> Iterator[tuple[str, str, list[Bar]]]:
    """Its name if it is a project, its namespace, and its bars, which fall back on the organization's limits."""
    for each in usage.projects:
        gauges: Mapping[str, Gauge] = {key: each.gauges.get(key, Gauge(None, None)) for key in PROJECT_LIMITS}
        shares = [
            bar(key, own) if own.allowed else bar(key, Gauge(own.used, _gauge(usage, key).allowed))._replace(allowed="")
            for key, own in gauges.items()
        ]
        if each.namespace == usage.name and not any(own.used and own.used > ZERO for own in gauges.values()):
            continue
        is_project = each.namespace.startswith(f"{usage.name}-")
        yield each.namespace.removeprefix(f"{usage.name}-") if is_project else "", each.namespace, shares


def _derivations(visit: Visit, entitlement: Entitlement) -> dict[str, object]:
    addons, ratios = visit.services.accounts.catalogue.addons, entitlement.plan.burst_ratios if entitlement.plan else {}
    owned = list(dict.fromkeys(id_ for each in entitlement.derivations.values() for id_ in each.addons))
    headings = [plan_name(entitlement), *(addons[id_].display_name or id_ for id_ in owned)]
    headings += [f"Extra until {day(each.until)}" if each.until else "Extra" for each in entitlement.grants]
    rows = []
    for resource, each in entitlement.derivations.items():
        lent = each.grants or [None] * len(entitlement.grants)
        terms = [
            amount(term, "") for term in (each.plan, *map(each.addons.get, owned), *lent, each.overhead, each.requests)
        ]
        burst = (
            f"{amount(each.limits)} (\N{MULTIPLICATION SIGN}{format_number(ratios[resource])})" if each.limits else ""
        )
        rows.append((label(resource), [*terms, burst]))
    return {
        "headings": ["Resource", *headings, "For the system", "Total", "In a burst"],
        "rows": rows,
    }
