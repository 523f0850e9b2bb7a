"""Whether a change leaves an organization with less than it uses, and whether that refuses the change.

`judge_fit` answers someone who is choosing a plan, and `check_downgrade` a run that has a change to make.
"""

from collections.abc import Container, Sequence
from dataclasses import dataclass, replace
from datetime import datetime
from typing import Any

from kubedc_quota.quota import names
from kubedc_quota.quota.catalogue import Catalogue
from kubedc_quota.quota.entitlement import Entitlement, on_plan
from kubedc_quota.quota.fit import Footprint, Measure, Shortfall, counted_usage, shortfalls
from kubedc_quota.quota.limits import LIMIT_RANGE, MAX_BUCKETS, OBJECT_STORAGE, PROJECTS, Limits, limits_of, lowered
from kubedc_quota.quota.manifests import project_quota_key
from kubedc_quota.quota.settings import Settings
from kubedc_quota.reconcile.in_force import (
    known_usage,
    limits_granted,
    limits_in_force,
    plan_in_force,
    state_in_force,
)
from kubedc_quota.reconcile.live import Live


@dataclass(frozen=True)
class Downgrade:
    target: Entitlement
    found: Sequence[Shortfall]
    blind_spot: str = ""
    """Why S3 use is not checked, although the gateway was asked."""

    @property
    def fits(self) -> bool:
        """Unknown usage of a limit that is lowered never counts as fitting."""
        return not self.blocking

    @property
    def blocking(self) -> list[Shortfall]:
        return [each for each in self.found if each.blocking]

    @property
    def shortfalls(self) -> Sequence[Shortfall]:
        return [] if self.fits else self.found

    @property
    def warnings(self) -> list[Shortfall]:
        """What it would exceed although the move is allowed, as an upgrade always is."""
        return [each for each in self.found if self.fits and each.used is not None]

    def as_json(self) -> dict[str, Any]:
        return {
            "organization": self.target.name,
            "plan": self.target.plan_id,
            "fits": self.fits,
            "shortfalls": [each.as_json() for each in self.shortfalls],
            "warnings": [each.as_json() for each in self.warnings],
        }


def judge_fit(
    target: Entitlement,
    live: Live,
    catalogue: Catalogue,
    settings: Settings,
    now: datetime,
    *,
    paid_for: Entitlement | None = None,
) -> Downgrade:
    """All in which the organization would exceed the target, which must be a paying one.

    The move is measured from what the cluster has granted, or from `paid_for`, which the cluster may not have followed.
    """
    if paid_for:
        before, plan = limits_of(paid_for), paid_for.plan_id
    else:
        before = limits_granted(target.organization, live, catalogue, settings, now)
        plan = plan_in_force(target.name, live)
    found = _exceeded(target, before, live, moves=plan != target.plan_id)
    return Downgrade(target, found, live.footprint.blind_spot if live.footprint else "")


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
        found = _exceeded(target, before, _counting(after, live, live.footprint), moves=False)
        return [replace(each, blocking=False) for each in found if each.used is not None]
    return [
        replace(each, blocking=each.blocking and not _is_first_project_quota(name, each, live))
        for each in _exceeded(target, before, _counting(imposed, live, live.footprint), moves=moves)
        if each.blocking
        or (
            each.used is not None and (each.key in tightened | imposed or each.measure is not Measure.IN_USE or returns)
        )
        if each.used is not None or not _is_first_project_quota(name, each, live)
    ]


def refusing_shortfalls(
    found: Sequence[Shortfall], entitlement: Entitlement, live: Live, settings: Settings
) -> list[Shortfall]:
    """Of what `check_downgrade` found, those for which a run refuses the change. With none, it only warns.

    A file can be corrected first. With live annotations the payment provider has decided already.
    """
    if settings.live_organizations or settings.allows_below_usage(entitlement.name) or is_scheduled(entitlement, live):
        return []
    return [shortfall for shortfall in found if shortfall.blocking and shortfall.used is not None]


def is_scheduled(entitlement: Entitlement, live: Live) -> bool:
    """What was announced for a date is not chosen now, so there is nothing to correct before the run."""
    if (move := entitlement.scheduled) is None:
        return False
    changes_plan = move.plan not in ("", plan_in_force(entitlement.name, live))
    return changes_plan or bool(move.changes.keys() & {"addons", "overrides"})


def _exceeded(target: Entitlement, before: Limits, live: Live, *, moves: bool) -> list[Shortfall]:
    footprint = replace(live.footprint or Footprint(), used=known_usage(target.name, live))
    return shortfalls(target, before, footprint, moves=moves)


def _counting(keys: Container[str], live: Live, footprint: Footprint) -> Live:
    """A quota measures only what it limits. For these keys, pods and claims are added up instead."""
    counted = {key: amount for key, amount in counted_usage(footprint).items() if key in keys}
    return replace(live, footprint=replace(footprint, used={**counted, **footprint.used}))


def _is_first_project_quota(name: str, shortfall: Shortfall, live: Live) -> bool:
    if not shortfall.key.startswith(PROJECTS):
        return False
    return live.original(project_quota_key(names.project_namespace(name, shortfall.key.split(".")[1]))) is None
