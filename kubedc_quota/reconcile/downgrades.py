"""Whether a change leaves an organization with less than it uses."""

from collections.abc import Container
from dataclasses import replace
from datetime import datetime

from kubedc_quota.quota import names
from kubedc_quota.quota.catalogue import Catalogue
from kubedc_quota.quota.entitlement import Entitlement, on_plan
from kubedc_quota.quota.fit import Footprint, Measure, Shortfall, counted_usage, shortfalls
from kubedc_quota.quota.limits import LIMIT_RANGE, MAX_BUCKETS, OBJECT_STORAGE, PROJECTS, Limits, limits_of, lowered
from kubedc_quota.quota.manifests import project_quota_key
from kubedc_quota.quota.settings import Settings
from kubedc_quota.reconcile.in_force import (
    limits_granted,
    limits_in_force,
    measured_usage,
    plan_in_force,
    state_in_force,
)
from kubedc_quota.reconcile.live import Live


def judge_fit(
    target: Entitlement, live: Live, catalogue: Catalogue, settings: Settings, now: datetime
) -> list[Shortfall]:
    """All in which the organization would exceed the target, which must be a paying one."""
    before = limits_granted(target.organization, live, catalogue, settings, now)
    return exceeded(target, before, live, moves=plan_in_force(target.name, live) != target.plan_id)


def check_downgrade(
    entitlement: Entitlement, live: Live, catalogue: Catalogue, settings: Settings, now: datetime
) -> list[Shortfall] | None:
    """What this change brings about. None where it takes `live.footprint` to tell."""
    name, plan = entitlement.name, entitlement.plan_id
    if plan is None:
        return []
    was, moves = state_in_force(name, live), plan != plan_in_force(name, live)
    # Suspension is no downgrade, but a move to a smaller plan is one, even while suspended.
    target = (
        on_plan(entitlement.organization, plan, catalogue, settings, now) if entitlement.state.lapsed else entitlement
    )
    before, after = limits_granted(entitlement.organization, live, catalogue, settings, now), limits_of(target)
    if entitlement.state.lapsed and not moves:
        before |= {key: limit for key, limit in after.items() if not key.startswith((LIMIT_RANGE, PROJECTS))}
    unmeasured = {MAX_BUCKETS} if settings.object_store.is_measured else {MAX_BUCKETS, OBJECT_STORAGE}
    tightened = lowered(before, after) - unmeasured
    # A limit that is new cannot be told from one that a tenant took out, so putting either in only warns.
    imposed = lowered(limits_in_force(name, live, settings), after) - tightened - unmeasured
    if entitlement.state.lapsed:
        imposed = {key for key in imposed if key.startswith((LIMIT_RANGE, PROJECTS))}
    new_defaults = any(before.get(key) != after[key] for key in after if key.startswith(f"{LIMIT_RANGE}default"))
    returns = was is not None and was.lapsed and entitlement.state.paying
    if not (tightened or imposed or new_defaults or returns):
        return []
    if live.footprint is None:
        return None
    if was is None:
        # A first quota has measured nothing, and an organization without one must not stay unlimited.
        found = exceeded(target, before, _counting(after, live, live.footprint), moves=False)
        return [replace(each, blocking=False) for each in found if each.used is not None]
    return [
        replace(each, blocking=each.blocking and not _is_first_project_quota(name, each, live))
        for each in exceeded(target, before, _counting(imposed, live, live.footprint), moves=moves)
        if each.blocking
        or (
            each.used is not None and (each.key in tightened | imposed or each.measure is not Measure.IN_USE or returns)
        )
        if each.used is not None or not _is_first_project_quota(name, each, live)
    ]


def exceeded(target: Entitlement, before: Limits, live: Live, *, moves: bool) -> list[Shortfall]:
    footprint = live.footprint or Footprint()
    measured = replace(footprint, used={**footprint.used, **measured_usage(target.name, live)})
    return shortfalls(target, before, measured, moves=moves)


def _counting(keys: Container[str], live: Live, footprint: Footprint) -> Live:
    """A quota measures only what it limits. For these keys, pods and claims are added up instead."""
    counted = {key: amount for key, amount in counted_usage(footprint).items() if key in keys}
    return replace(live, footprint=replace(footprint, used={**counted, **footprint.used}))


def _is_first_project_quota(name: str, shortfall: Shortfall, live: Live) -> bool:
    if not shortfall.key.startswith(PROJECTS):
        return False
    return live.original(project_quota_key(names.project_namespace(name, shortfall.key.split(".")[1]))) is None
