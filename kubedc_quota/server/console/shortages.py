"""Alerts about limits: those that are full, the workloads that they refuse, and those that are about to fall."""

import re
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from datetime import datetime, timedelta

from kubedc_quota.cluster.inventory import read_inventory_of, read_live
from kubedc_quota.cluster.queries import unless_hidden
from kubedc_quota.cluster.waiting import read_waiting
from kubedc_quota.quota import names
from kubedc_quota.quota.forecast import HORIZON_DAYS, steps_ahead
from kubedc_quota.quota.gauges import Gauge
from kubedc_quota.quota.limits import LIMIT_RANGE, PUBLIC_IPS, limits_of
from kubedc_quota.quota.organization import State
from kubedc_quota.quota.quantity import MILLI
from kubedc_quota.reconcile.findings import Code
from kubedc_quota.reports.doctor.refusals import RefusedWorkload, limits_needed, refusals_among
from kubedc_quota.reports.usage.gauges import Usage
from kubedc_quota.server import wording
from kubedc_quota.server.accounts import Accounts
from kubedc_quota.server.console.alerts import Alert, Button
from kubedc_quota.server.payments.choice import has_paid_subscription
from kubedc_quota.server.payments.fit import fit_of
from kubedc_quota.server.payments.remedies import Needs, Remedies
from kubedc_quota.server.wording import apart, is_next_due, is_size, noun, project_of, remaining

_KEEPS_RUNNING = "What runs keeps running, but nothing that needs more can be added."
_OURS = (names.PLAN_QUOTA, names.LIMIT_RANGE, names.PROJECT_QUOTA)


def shortage_alerts(usage: Usage, remedies: Remedies) -> Iterator[Alert]:
    if remedies.current.state.lapsed:
        return  # Nothing new starts at all, and the subscription's own alert says that.
    by_plan, by_project, by_others = [], defaultdict(list), []
    # Each workload is named once, under the cause to remove first. The plan comes last, since more of it costs money.
    for found in _refusals(usage, remedies.accounts):
        own = [refusal for refusal in found if refusal.by and refusal.by.name == names.PROJECT_QUOTA]
        if foreign := [refusal for refusal in found if not (refusal.by and refusal.by.name in _OURS)]:
            by_others.append(_sentence(foreign, usage.name))
        elif own:
            by_project[found[0].workload.namespace].append(_sentence(own, usage.name))
        else:
            by_plan.append(found)
    yield from _of_the_plan(usage, by_plan, remedies)
    yield from _of_projects(usage, by_project, remedies)
    if by_others:
        text = "The cause is not your plan's limits as they are now. If this stays, ask your provider."
        yield Alert("high", "Some workloads were refused", text, (), by_others)
    yield from _falling(remedies)


def _ways_to_make_room(remedies: Remedies, needs: Needs, at: datetime | None = None) -> tuple[str, list[Button]]:
    """Returns advice, and a button for each purchase that would meet the needs."""
    catalogue, organization = remedies.accounts.catalogue, remedies.current.organization
    if remedies.meets(organization, needs, at):
        return "Your new limits will make room. They are being applied.", []
    buttons = []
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
    """All of the plan's shortages share one alert, so that the purchase which it offers ends them all."""
    # Using every address that a plan includes is normal.
    full = {key: gauge for key, gauge in usage.gauges.items() if (gauge.over if key == PUBLIC_IPS else gauge.is_full)}
    needs = {key: gauge.used.value + (0 if key == PUBLIC_IPS else MILLI) for key, gauge in full.items() if gauge.used}
    needs |= limits_needed(refusal for found in refused for refusal in found)
    if needs:
        text, buttons = _ways_to_make_room(remedies, needs)
        title = "Your quota is full" if full else "Your limits keep workloads from starting"
        title = "You are over your quota" if usage.over else title
        details = [*_readings(full), *(_sentence(found, usage.name) for found in refused)]
        yield Alert("full" if usage.over else "high", title, f"{_KEEPS_RUNNING} {text}", buttons, details)


def _of_projects(usage: Usage, refused: Mapping[str, list[str]], remedies: Remedies) -> Iterator[Alert]:
    findings = usage.status.findings
    full = {finding.key.namespace: finding.usage for finding in findings if finding.code is Code.PROJECT_QUOTA_IS_FULL}
    for namespace in sorted({*full, *refused}):
        project, gauges = project_of(namespace, usage.name), full.get(namespace, {})
        state = "is at" if gauges else "needs more than"
        if any(gauge.over for gauge in gauges.values()):
            state = "is over"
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
    """Returns one list of refusals for each workload."""
    name = usage.name
    by_workload = defaultdict(list)
    if waiting := read_waiting(accounts.cluster, [project.namespace for project in usage.projects]):
        # Listing every LimitRange is an optional right.
        whole = unless_hidden(lambda: read_inventory_of(accounts.cluster, accounts.settings, {name: ()}))
        live = whole.live(name, (), {name}) if whole else read_live(accounts.cluster, accounts.settings, name)
        for refusal in refusals_among(waiting, live):
            by_workload[refusal.workload].append(refusal)
    return list(by_workload.values())


def _sentence(found: Sequence[RefusedWorkload], organization: str) -> str:
    """Describes one workload's refusals. A burst limit is left out if the resource's own limit refuses it too."""
    keys = {refusal.limit for refusal in found}
    clauses = {}
    for refusal in found:
        key, needed, excess = refusal.key, refusal.needed, refusal.excess
        if not (needed and excess and refusal.allowed):
            clauses[key] = "was refused when it last tried to start"
        elif key.startswith(LIMIT_RANGE):
            asked, allowed = apart(key, needed, refusal.allowed)
            clauses[key] = f"asks for {asked}, and the limit for {noun(key)} is {allowed}"
        elif not (key.startswith("limits.") and key.replace("limits.", "requests.") in keys):
            asked, left = apart(key, needed, remaining(needed, excess))
            what = f"of {noun(key)}" if is_size(key) else noun(key)
            what = re.sub(r"s\b", "", what, count=1) if asked == "1" else what
            verb = "is" if is_size(key) or left == "1" else "are"
            room = f"{left} {verb}" if excess < needed else "nothing is"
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
        changing = {key for key in {*was, *limits} if was.get(key) != limits.get(key)}
        exceeded = fit_of(accounts, account, after, live).found
        if found := [shortfall for shortfall in exceeded if shortfall.used and shortfall.key in changing]:
            is_move = is_next_due(before, at)
            # Sorted, so that the dict keeps the greatest use of each limit.
            needs = dict(sorted((shortfall.key, shortfall.used.value) for shortfall in found if shortfall.used))
            text, buttons = _ways_to_make_room(remedies, needs, at)
            cause = "Your terms change then." if is_move else "Your extra capacity ends then."
            title = f"You will be over your limits from {wording.day(at, starts=is_move)}"
            details = wording.shortfalls(found, live.footprint, account.name)
            yield Alert("high", title, f"{cause} {_KEEPS_RUNNING} {text}", buttons, details)
