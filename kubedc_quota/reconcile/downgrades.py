"""Whether a change leaves an organization with less than it uses, and whether the change is then refused.

`judge_fit` is for someone who is choosing a plan. `check_downgrade` is for a run that is about to make a change.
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
    unknown_usage_warning: str = ""
    """A warning that says why some usage could not be checked, such as S3 usage when the gateway is down."""

    @property
    def fits(self) -> bool:
        """A lowered limit whose usage is unknown never counts as fitting."""
        return not self.blocking

    @property
    def blocking(self) -> list[Shortfall]:
        return [shortfall for shortfall in self.found if shortfall.blocking]

    @property
    def shortfalls(self) -> Sequence[Shortfall]:
        return [] if self.fits else self.found

    @property
    def warnings(self) -> list[Shortfall]:
        """The limits that would be exceeded although the move is allowed, as an upgrade always is."""
        return [shortfall for shortfall in self.found if self.fits and shortfall.used is not None]

    def as_json(self) -> dict[str, Any]:
        return {
            "organization": self.target.name,
            "plan": self.target.plan_id,
            "fits": self.fits,
            "shortfalls": [shortfall.as_json() for shortfall in self.shortfalls],
            "warnings": [shortfall.as_json() for shortfall in self.warnings],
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
    """Finds every limit of the target that the organization would exceed. The target must be in a paying state.

    The target is compared with the limits that the cluster has granted. If `paid_for` is given, it is compared with
    that instead, because the cluster may not have caught up with a payment yet.
    """
    if paid_for:
        before = limits_of(paid_for)
        plan = paid_for.plan_id
    else:
        before = limits_granted(target.organization, live, catalogue, settings, now)
        plan = plan_in_force(target.name, live)
    found = _exceeded(target, before, live, moves=plan != target.plan_id)
    return Downgrade(target, found, live.footprint.unknown_usage_warning if live.footprint else "")


def check_downgrade(
    entitlement: Entitlement, live: Live, catalogue: Catalogue, settings: Settings, now: datetime
) -> list[Shortfall] | None:
    """The shortfalls that this change causes. None means that `live.footprint` must be read first."""
    name = entitlement.name
    plan = entitlement.plan_id
    if plan is None:
        return []
    was = state_in_force(name, live)
    moves = plan != plan_in_force(name, live)
    # A suspension is not a downgrade. A move to a smaller plan is, even while the organization is suspended.
    target = (
        on_plan(entitlement.organization, plan, catalogue, settings, now) if entitlement.state.lapsed else entitlement
    )
    before = limits_granted(entitlement.organization, live, catalogue, settings, now)
    after = limits_of(target)
    if entitlement.state.lapsed and not moves:
        before |= {key: limit for key, limit in after.items() if not key.startswith((LIMIT_RANGE, PROJECTS))}
    unmeasured = {MAX_BUCKETS} if settings.object_store.is_measured else {MAX_BUCKETS, OBJECT_STORAGE}
    tightened = lowered(before, after) - unmeasured
    # A new limit looks the same as a limit that a tenant removed, so adding either only causes a warning.
    imposed = lowered(limits_in_force(name, live, settings), after) - tightened - unmeasured
    if entitlement.state.lapsed:
        imposed = {key for key in imposed if key.startswith((LIMIT_RANGE, PROJECTS))}
    new_defaults = any(before.get(key) != after[key] for key in after if key.startswith(f"{LIMIT_RANGE}default"))
    ends_lapse = was is not None and was.lapsed and entitlement.state.paying
    if not (tightened or imposed or new_defaults or ends_lapse):
        return []
    if live.footprint is None:
        return None
    if was is None:
        # A first quota is never refused, or the organization would stay unlimited. No quota has measured usage yet.
        found = _exceeded(target, before, _with_counted_usage(after, live, live.footprint), moves=False)
        return [replace(shortfall, blocking=False) for shortfall in found if shortfall.used is not None]

    def is_reported(shortfall: Shortfall) -> bool:
        if shortfall.used is None:
            return shortfall.blocking and not _is_first_project_quota(name, shortfall, live)
        is_stricter = shortfall.key in tightened or shortfall.key in imposed
        return shortfall.blocking or is_stricter or shortfall.measure is not Measure.IN_USE or ends_lapse

    return [
        replace(shortfall, blocking=shortfall.blocking and not _is_first_project_quota(name, shortfall, live))
        for shortfall in _exceeded(target, before, _with_counted_usage(imposed, live, live.footprint), moves=moves)
        if is_reported(shortfall)
    ]


def refusing_shortfalls(
    found: Sequence[Shortfall], entitlement: Entitlement, live: Live, settings: Settings
) -> list[Shortfall]:
    """The shortfalls from `check_downgrade` for which a run refuses the change. The others only cause a warning.

    Only a change from a file is refused, because the file can be corrected first. With live annotations, the payment
    provider has already made the change.
    """
    if settings.live_organizations or settings.allows_below_usage(entitlement.name) or is_scheduled(entitlement, live):
        return []
    return [shortfall for shortfall in found if shortfall.blocking and shortfall.used is not None]


def is_scheduled(entitlement: Entitlement, live: Live) -> bool:
    """Whether the change comes from a `next` whose date has come.

    Such a change was decided and announced earlier, so a run does not refuse it.
    """
    move = entitlement.scheduled
    if move is None:
        return False
    changes_plan = move.plan not in ("", plan_in_force(entitlement.name, live))
    return changes_plan or bool(move.changes.keys() & {"addons", "overrides"})


def _exceeded(target: Entitlement, before: Limits, live: Live, *, moves: bool) -> list[Shortfall]:
    footprint = replace(live.footprint or Footprint(), used=known_usage(target.name, live))
    return shortfalls(target, before, footprint, moves=moves)


def _with_counted_usage(keys: Container[str], live: Live, footprint: Footprint) -> Live:
    """Adds up pods and volume claims for these keys, because a quota measures only the keys that it limits."""
    counted = {key: amount for key, amount in counted_usage(footprint).items() if key in keys}
    return replace(live, footprint=replace(footprint, used={**counted, **footprint.used}))


def _is_first_project_quota(name: str, shortfall: Shortfall, live: Live) -> bool:
    if not shortfall.key.startswith(PROJECTS):
        return False
    return live.original(project_quota_key(names.project_namespace(name, shortfall.key.split(".")[1]))) is None
