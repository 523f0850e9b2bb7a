"""Alerts about limits: those that are full, the workloads that they refuse, and those that are about to fall."""

import re
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from datetime import datetime, timedelta
from fractions import Fraction

from kubedc_quota.cluster.inventory import read_inventory_of, read_live
from kubedc_quota.cluster.queries import unless_hidden
from kubedc_quota.cluster.waiting import read_waiting
from kubedc_quota.quota import names
from kubedc_quota.quota.forecast import HORIZON_DAYS, steps_ahead
from kubedc_quota.quota.gauges import Gauge
from kubedc_quota.quota.limits import LIMIT_RANGE, PUBLIC_IPS, limits_of
from kubedc_quota.quota.organization import State
from kubedc_quota.quota.quantity import MILLI, Quantity
from kubedc_quota.reconcile.findings import Code
from kubedc_quota.reports.doctor.refusals import RefusedWorkload, limits_needed, refusals_among
from kubedc_quota.reports.usage.gauges import Usage
from kubedc_quota.server import wording
from kubedc_quota.server.accounts import Accounts
from kubedc_quota.server.console.alerts import Alert, Button
from kubedc_quota.server.payments.choice import has_paid_subscription
from kubedc_quota.server.payments.fit import fit_of
from kubedc_quota.server.payments.remedies import Needs, Remedies
from kubedc_quota.server.wording import apart, is_size, noun, project_of

_KEEPS_RUNNING = "What runs keeps running, but nothing that needs more can be added."
_OURS = (names.PLAN_QUOTA, names.LIMIT_RANGE, names.PROJECT_QUOTA)


def shortage_alerts(usage: Usage, remedies: Remedies) -> Iterator[Alert]:
    if remedies.current.state.lapsed:
        return  # Nothing new starts at all, and the subscription's own alert says that.
    by_plan, by_project, others = [], defaultdict(list), []
    # Each workload is named once, under the cause to remove first. The plan comes last, since more of it costs money.
    for found in _refusals(usage, remedies.accounts):
        own = [refusal for refusal in found if refusal.by and refusal.by.name == names.PROJECT_QUOTA]
        if foreign := [refusal for refusal in found if not (refusal.by and refusal.by.name in _OURS)]:
            others.append(_sentence(foreign, usage.name))
        elif own:
            by_project[found[0].workload.namespace].append(_sentence(own, usage.name))
        else:
            by_plan.append(found)
    yield from _of_the_plan(usage, by_plan, remedies)
    yield from _of_projects(usage, by_project, remedies)
    if others:
        text = "The cause is not your plan's limits as they are now. If this stays, ask your provider."
        yield Alert("high", "Some workloads were refused", text, (), others)
    yield from _falling(remedies)


def _more(remedies: Remedies, needs: Needs, at: datetime | None = None) -> tuple[str, list[Button]]:
    """What to do, and a button for each purchase that would do."""
    catalogue, organization, buttons = remedies.accounts.catalogue, remedies.current.organization, []
    if remedies.meets(organization, needs, at):
        return "Your new limits will make room. They are being applied.", []
    for wish in remedies.purchases(needs, at):
        if wish.addon:
            more = wording.addon_names({wish.addon: wish.quantity - organization.addons.get(wish.addon, 0)}, catalogue)
            buttons.append(Button(f"Add {more}", f"/addons/{wish.addon}?quantity={wish.quantity}"))
        else:
            plan = wording.product_name(catalogue.plans, wish.plan)
            verb = "Change" if has_paid_subscription(remedies.pricing.account) else "Subscribe"
            buttons.append(Button(f"{verb} to {plan}", f"/plans/{wish.plan}"))
    other_way = "buy more" if buttons else "ask your provider for more"
    return f"Use less{' before then' if at else ''}, or {other_way}.", buttons


def _of_the_plan(usage: Usage, refused: Sequence[list[RefusedWorkload]], remedies: Remedies) -> Iterator[Alert]:
    """One alert, so that one purchase settles it all."""
    # Holding the one address that a plan includes is no sign of trouble.
    full = {key: gauge for key, gauge in usage.gauges.items() if (gauge.over if key == PUBLIC_IPS else gauge.is_full)}
    needs = {key: gauge.used.value + (0 if key == PUBLIC_IPS else MILLI) for key, gauge in full.items() if gauge.used}
    needs |= limits_needed(refusal for found in refused for refusal in found)
    if needs:
        text, buttons = _more(remedies, needs)
        title = "Your quota is full" if full else "Your limits keep workloads from starting"
        tone, title = ("full", "You are over your quota") if usage.over else ("high", title)
        details = [*_readings(full), *(_sentence(found, usage.name) for found in refused)]
        yield Alert(tone, title, f"{_KEEPS_RUNNING} {text}", buttons, details)


def _of_projects(usage: Usage, refused: Mapping[str, list[str]], remedies: Remedies) -> Iterator[Alert]:
    findings = usage.status.findings
    full = {finding.key.namespace: finding.usage for finding in findings if finding.code is Code.PROJECT_QUOTA_IS_FULL}
    for namespace in sorted({*full, *refused}):
        project, gauges = project_of(namespace, usage.name), full.get(namespace, {})
        state = "is over" if any(gauge.over for gauge in gauges.values()) else "is at" if gauges else "needs more than"
        text, buttons = "Use less there, or ask your provider to raise the project's quota.", []
        if project and project not in remedies.current.organization.projects:
            text = "Use less there, or raise the project's quota."
            buttons = [Button(f"See the quota of {project}", f"/projects/{project}", buys=False)]
        title = f"The project {project or namespace} {state} its own quota"
        details = [*_readings(gauges), *refused.get(namespace, ())]
        yield Alert("high", title, f"{_KEEPS_RUNNING} {text}", buttons, details)
    for finding in (finding for finding in findings if finding.code is Code.OTHER_QUOTA_IS_FULL):
        title = f"A separate quota in {project_of(finding.key.namespace, usage.name) or usage.name} is full"
        text = "It is no part of your plan. Use less there, or change that quota."
        yield Alert("high", title, text, (), _readings(finding.usage))


def _readings(gauges: Mapping[str, Gauge]) -> list[str]:
    known = ((key, gauge.used, gauge.allowed) for key, gauge in gauges.items() if gauge.used and gauge.allowed)
    return [f"{wording.label(key)}: {' of '.join(apart(key, used, allowed))}" for key, used, allowed in known]


def _refusals(usage: Usage, accounts: Accounts) -> list[list[RefusedWorkload]]:
    """Those of each workload."""
    name, by_workload = usage.name, defaultdict(list)
    if waiting := read_waiting(accounts.cluster, [project.namespace for project in usage.projects]):
        # Listing every LimitRange is an optional right.
        whole = unless_hidden(lambda: read_inventory_of(accounts.cluster, accounts.settings, {name: ()}))
        live = whole.live(name, (), {name}) if whole else read_live(accounts.cluster, accounts.settings, name)
        for refusal in refusals_among(waiting, live):
            by_workload[refusal.workload].append(refusal)
    return list(by_workload.values())


def _sentence(found: Sequence[RefusedWorkload], organization: str) -> str:
    """A burst is named only where there is enough of the resource itself."""
    keys, clauses = {refusal.limit for refusal in found}, {}
    for refusal in found:
        key, needed, excess = refusal.key, refusal.needed, refusal.excess
        if not (needed and excess and refusal.allowed):
            clauses[key] = "was refused when it last tried to start"
        elif key.startswith(LIMIT_RANGE):
            asked, allowed = apart(key, needed, refusal.allowed)
            clauses[key] = f"asks for {asked}, and the limit for {noun(key)} is {allowed}"
        elif not (key.startswith("limits.") and key.replace("limits.", "requests.") in keys):
            asked, left = apart(key, needed, Quantity(max(needed.value - excess.value, Fraction(0))))
            what = f"of {noun(key)}" if is_size(key) else noun(key)
            what = re.sub(r"s\b", "", what, count=1) if asked == "1" else what
            room = f"{left} {'is' if is_size(key) or left == '1' else 'are'}" if excess < needed else "nothing is"
            clauses[key] = f"needs {asked} {what}{' for its update' if refusal.is_rollout else ''}, and {room} left"
    return f"{wording.workload(found[0].workload, organization)}, {'. It also '.join(clauses.values())}."


def _falling(remedies: Remedies) -> Iterator[Alert]:
    accounts, account, paid = remedies.accounts, remedies.pricing.account, remedies.pricing.running
    horizon = accounts.now() + timedelta(days=HORIZON_DAYS)
    if paid and paid.state is State.CANCELING:
        horizon = min(horizon, paid.cancel_at or paid.period_end or horizon)
    for at, before, after in steps_ahead(remedies.current, accounts.catalogue, accounts.settings):
        was, limits = limits_of(before), limits_of(after)
        if at > horizon or not (after.state.paying and after.plan):
            return
        live = read_live(accounts.cluster, accounts.settings, account.name, footprint=True)
        exceeded = fit_of(accounts, account, after, live).found
        if found := [each for each in exceeded if each.used and was.get(each.key) != limits.get(each.key)]:
            is_move = bool(before.organization.next and before.organization.next.at == at)
            # In rising order, so that the greatest use of each limit stays.
            needs = dict(sorted((shortfall.key, shortfall.used.value) for shortfall in found if shortfall.used))
            text, buttons = _more(remedies, needs, at)
            cause = "Your terms change then." if is_move else "Your extra capacity ends then."
            title = f"You will be over your limits from {wording.day(at, starts=is_move)}"
            details = wording.shortfalls(found, live.footprint, account.name)
            yield Alert("high", title, f"{cause} {_KEEPS_RUNNING} {text}", buttons, details)
