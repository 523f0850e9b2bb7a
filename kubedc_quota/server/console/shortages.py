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
from kubedc_quota.server.console.alerts import Alert, Button
from kubedc_quota.server.payments.fit import fit_of
from kubedc_quota.server.payments.remedies import Needs, Remedies
from kubedc_quota.server.wording import apart, is_size, noun, project_of

_KEEPS_RUNNING = "What runs keeps running, but nothing that needs more can start."
_PLANS_OWN = (names.PLAN_QUOTA, names.LIMIT_RANGE)


def shortage_alerts(usage: Usage, remedies: Remedies) -> Iterator[Alert]:
    """While the subscription has lapsed nothing new starts at all, and its own alert says that."""
    if not remedies.current.state.lapsed:
        yield from _full(usage, remedies)
        yield from _full_projects(usage, remedies)
        yield from _refused(usage, remedies)
        yield from _falling(remedies)


def _more(remedies: Remedies, needs: Needs, otherwise: str, at: datetime | None = None) -> tuple[str, list[Button]]:
    """A sentence that starts with `otherwise`, and a button for each purchase that would do."""
    catalogue, organization, buttons = remedies.accounts.catalogue, remedies.current.organization, []
    if remedies.meets(organization, needs, at):
        return "Your new limits will make room. They are being applied.", []
    for wish in remedies.purchases(needs, at):
        if wish.addon:
            more = wording.addon_names({wish.addon: wish.quantity - organization.addons.get(wish.addon, 0)}, catalogue)
            buttons.append(Button(f"Add {more}", f"/addons/{wish.addon}?quantity={wish.quantity}"))
        else:
            buttons.append(
                Button(f"Change to {wording.product_name(catalogue.plans, wish.plan)}", f"/plans/{wish.plan}")
            )
    return f"{otherwise}, or {'buy more' if buttons else 'ask your provider for more'}.", buttons


def _full(usage: Usage, remedies: Remedies) -> Iterator[Alert]:
    # Holding the one address that a plan includes is no sign of trouble.
    full = {key: gauge for key, gauge in usage.gauges.items() if (gauge.over if key == PUBLIC_IPS else gauge.is_full)}
    needs = {key: gauge.used.value + (0 if key == PUBLIC_IPS else MILLI) for key, gauge in full.items() if gauge.used}
    if full:
        text, buttons = _more(remedies, needs, "Use less")
        tone, title = ("full", "You are over your quota") if usage.over else ("high", "Your quota is full")
        yield Alert(tone, title, f"{_KEEPS_RUNNING} {text}", buttons, _readings(full))


def _full_projects(usage: Usage, remedies: Remedies) -> Iterator[Alert]:
    for finding in usage.status.findings:
        project, details = project_of(finding.key.namespace, usage.name), _readings(finding.usage)
        if finding.code is Code.PROJECT_QUOTA_IS_FULL:
            is_over, (text, buttons) = any(gauge.over for gauge in finding.usage.values()), _raise(project, remedies)
            title = f"The project {project or usage.name} is {'over' if is_over else 'at'} its own quota"
            yield Alert("high", title, f"{_KEEPS_RUNNING} {text}", buttons, details)
        elif finding.code is Code.OTHER_QUOTA_IS_FULL:
            title = f"A separate quota in {project or usage.name} is full"
            yield Alert("high", title, "It is no part of your plan. Use less there, or change that quota.", (), details)


def _raise(project: str, remedies: Remedies) -> tuple[str, list[Button]]:
    if not project or project in remedies.current.organization.projects:
        return "Use less there, or ask your provider to raise the project's quota.", []
    button = Button(f"See the quota of {project}", f"/projects/{project}", buys=False)
    return "Use less there, or raise the project's quota.", [button]


def _readings(gauges: Mapping[str, Gauge]) -> list[str]:
    known = ((key, gauge.used, gauge.allowed) for key, gauge in gauges.items() if gauge.used and gauge.allowed)
    return [f"{wording.label(key)}: {' of '.join(apart(key, used, allowed))}" for key, used, allowed in known]


def _refused(usage: Usage, remedies: Remedies) -> Iterator[Alert]:
    """Each workload is named once, under the cause to remove first. Buying more comes last, since it costs money."""
    accounts, name = remedies.accounts, usage.name
    if not (waiting := read_waiting(accounts.cluster, [project.namespace for project in usage.projects])):
        return
    # Listing every LimitRange is an optional right.
    whole = unless_hidden(lambda: read_inventory_of(accounts.cluster, accounts.settings, {name: ()}))
    live = whole.live(name, (), {name}) if whole else read_live(accounts.cluster, accounts.settings, name)
    by_workload, by_project, by_plan, others = defaultdict(list), defaultdict(list), {}, []
    for refusal in refusals_among(waiting, live):
        by_workload[refusal.workload].append(refusal)
    for key, found in by_workload.items():
        own = [refusal for refusal in found if refusal.by and refusal.by.name == names.PROJECT_QUOTA]
        if foreign := [each for each in found if each not in own and not (each.by and each.by.name in _PLANS_OWN)]:
            others.append(_sentence(foreign, name))
        elif own:
            by_project[project_of(key.namespace, name)].append(_sentence(own, name))
        else:
            by_plan[_sentence(found, name)] = found
    if by_plan:
        needs = limits_needed(refusal for found in by_plan.values() for refusal in found)
        text, buttons = _more(remedies, needs, "Free some room or change what they ask for")
        yield Alert("high", "Your limits keep workloads from starting", text, buttons, list(by_plan))
    for project, details in by_project.items():
        yield Alert(
            "high", f"The quota of {project} keeps workloads from starting", *_raise(project, remedies), details
        )
    if others:
        text = "The cause is not your plan's limits as they are now. If this stays, ask your provider."
        yield Alert("high", "Some workloads were refused", text, (), others)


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
            text, buttons = _more(remedies, needs, "Use less before then", at)
            cause = "Your terms change then." if is_move else "Your extra capacity ends then."
            title = f"You will be over your limits from {wording.day(at, starts=is_move)}"
            details = wording.shortfalls(found, live.footprint, account.name)
            yield Alert("high", title, f"{cause} {_KEEPS_RUNNING} {text}", buttons, details)
