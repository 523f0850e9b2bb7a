"""For the overview: the workloads that a limit refuses now, and what the clock will change."""

from collections.abc import Callable, Collection, Iterator

from kubedc_quota.cluster.inventory import read_inventory_of, read_live
from kubedc_quota.cluster.queries import unless_hidden
from kubedc_quota.cluster.waiting import read_waiting
from kubedc_quota.quota import kinds
from kubedc_quota.quota.entitlement import Entitlement, entitle, under_hold
from kubedc_quota.quota.limits import LIMIT_RANGE, limits_of
from kubedc_quota.quota.organization import State
from kubedc_quota.reports.doctor.refusals import RefusedWorkload, refusals_among
from kubedc_quota.reports.usage.gauges import Usage
from kubedc_quota.reports.wording import UNLIMITED, amount
from kubedc_quota.server.accounts import Accounts
from kubedc_quota.server.console.remedies import Remedy
from kubedc_quota.server.console.wording import MAIN_LIMITS, addon_names, day, label, plan_name

_LAPSES = {State.SUSPENDED: "New workloads and uploads will be refused.", State.CANCELED: "Your workloads will stop."}


def refused(
    accounts: Accounts, usage: Usage, way_to_more: Callable[[Collection[str]], Remedy]
) -> list[tuple[str, str]]:
    """Each refusal and its remedy, as `doctor ORG` words them."""
    cluster, name = accounts.cluster, usage.name
    if not (waiting := read_waiting(cluster, [each.namespace for each in usage.projects])):
        return []
    # Listing every LimitRange is an optional right.
    whole = unless_hidden(lambda: read_inventory_of(cluster, accounts.settings, {name: ()}))
    live = whole.live(name, (), {name}) if whole else read_live(cluster, accounts.settings, name)
    is_lapsed = bool(usage.entitlement and usage.entitlement.state.lapsed)

    def remedy(each: RefusedWorkload) -> str:
        key = LIMIT_RANGE + each.limit if each.by and each.by.kind == kinds.LIMIT_RANGE else each.limit
        return each.remedy(lapsed=is_lapsed, more=way_to_more([key]).words)

    return [(str(each), remedy(each)) for each in refusals_among(waiting, live)]


def scheduled(accounts: Accounts, entitlement: Entitlement) -> Iterator[tuple[str, list[str]]]:
    """Each time at which something changes by itself, however far off, and what."""
    before = entitlement
    for at in entitlement.changes_at:
        after = under_hold(entitle(entitlement.organization, accounts.catalogue, accounts.settings, at), before.state)
        was, figures = _figures(accounts, before), _figures(accounts, after)
        changes = [
            f"{name}: from {was.get(name, UNLIMITED)} to {new}" for name, new in figures.items() if was.get(name) != new
        ]
        if after.state.lapsed:
            changes = [] if before.state is after.state else [_LAPSES[after.state]]
        if changes:
            yield day(at, starts=bool((move := before.organization.next) and move.at == at)), changes
        before = after


def _figures(accounts: Accounts, entitlement: Entitlement) -> dict[str, str]:
    addons = addon_names(entitlement.organization.addons, accounts.catalogue) or "none"
    terms = {"Plan": plan_name(entitlement), "Add-ons": addons, "Price a month": str(entitlement.price or "unknown")}
    limits = limits_of(entitlement)
    return terms | {label(key): amount(limits.get(key), UNLIMITED) for key in (*MAIN_LIMITS, *entitlement.hard)}
