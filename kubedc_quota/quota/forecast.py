"""The changes that dates will bring to an organization if nobody acts, so that reports can warn of them."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from datetime import datetime, timedelta
from typing import Any

from kubedc_quota.errors import listing
from kubedc_quota.quota.catalogue import Catalogue
from kubedc_quota.quota.entitlement import Entitlement, entitle, under_hold
from kubedc_quota.quota.fields import format_end, format_start, format_time
from kubedc_quota.quota.gauges import exceeded_limits
from kubedc_quota.quota.limits import limits_of
from kubedc_quota.quota.organization import Next, State
from kubedc_quota.quota.quantity import Quantity
from kubedc_quota.quota.settings import Policy

HORIZON_DAYS = 14


@dataclass(frozen=True, order=True)
class Upcoming:
    at: datetime
    organization: str
    what: str
    over: tuple[str, ...]
    """The limits that the change lowers below today's usage."""
    unknown: tuple[str, ...]
    """The limits that the change lowers, and whose usage is unknown."""
    starts: bool = False
    """Whether `at` is shown as the start of a day, as for a scheduled move, and not as the end of the day before."""

    @property
    def consequence(self) -> str:
        if self.over:
            return f"will be over quota on {listing(self.over, 4)}"
        return f"its use of {listing(self.unknown, 4)} is unknown" if self.unknown else ""

    def __str__(self) -> str:
        when = f"on {format_start(self.at)}" if self.starts else format_end(self.at)
        return "; ".join(filter(None, [f"{self.what} {when}", self.consequence]))

    def as_json(self) -> dict[str, Any]:
        return {"at": format_time(self.at), "change": self.what, "over": self.over, "usageUnknown": self.unknown}


def is_due_soon(entitlement: Entitlement, now: datetime) -> bool:
    return bool(entitlement.changes_at) and entitlement.changes_at[0] <= now + timedelta(days=HORIZON_DAYS)


def steps_ahead(
    entitlement: Entitlement, catalogue: Catalogue, policy: Policy
) -> Iterator[tuple[datetime, Entitlement, Entitlement]]:
    """Each future time at which the entitlement may change, with the entitlement before and after that time."""
    before = entitlement
    for at in entitlement.changes_at:
        after = under_hold(entitle(entitlement.organization, catalogue, policy, at), before.state)
        yield at, before, after
        before = after


def upcoming(
    entitlement: Entitlement, used: Mapping[str, Quantity] | None, catalogue: Catalogue, policy: Policy, now: datetime
) -> Iterator[Upcoming]:
    """The changes in the next `HORIZON_DAYS`.

    `used` has the keys of `Limits`. It is None if no cluster was read, and the changes then say nothing about usage.
    """
    for at, before, after in steps_ahead(entitlement, catalogue, policy):
        if at > now + timedelta(days=HORIZON_DAYS):
            return
        old_limits = limits_of(before)
        limits = limits_of(after)
        lowered = [key for key, limit in limits.items() if key in old_limits and limit < old_limits[key]]
        exceeded = exceeded_limits(limits, used or {})
        over = tuple(key for key in lowered if key in exceeded)
        unknown = tuple(key for key in lowered if used is not None and key not in used and after.state.paying)
        move = before.organization.next
        if move and move.at == at:
            new = exceeded.keys() - old_limits.keys()
            yield Upcoming(
                at, entitlement.name, _describe_move(after, move), (*over, *sorted(new)), unknown, starts=True
            )
        if what := _describe_change(before, after):
            yield Upcoming(at, entitlement.name, what, over, unknown)


def _describe_move(after: Entitlement, move: Next) -> str:
    words = {
        "plan": f"it moves to {move.plan}",
        "addons": "its add-ons change",
        "price": "its agreed price ends" if move.price is None else f"its price becomes {after.price or move.price}",
        "overrides": "its overrides change" if move.overrides else "its overrides end",
    }
    return " and ".join(words[field] for field in move.changes)


def _describe_change(before: Entitlement, after: Entitlement) -> str:
    if before.state is not after.state:
        if before.state.lapsed:
            return "its grace is over and its workloads are stopped"
        ends = "trial" if before.state is State.TRIALING else "subscription"
        return f"its {ends} ends and {'it is suspended' if after.state is State.SUSPENDED else 'its workloads stop'}"
    ended = [str(grant) for grant in before.grants if grant not in after.grants]
    return f"its grant of {' and '.join(ended)} ends" if ended and after.state.paying else ""
