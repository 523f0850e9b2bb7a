"""What counts as a disruption, and what the brake says of too many. Runs, `watch` and `impact` all ask here."""

from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from enum import StrEnum
from typing import Self

from kubedc_quota.errors import counted, listing
from kubedc_quota.quota.entitlement import Entitlement
from kubedc_quota.quota.limits import LIMIT_RANGE, Limits, limits_of, lowered
from kubedc_quota.quota.organization import State
from kubedc_quota.quota.settings import Allowance, Settings

WARNED_ABOVE = Allowance(20, is_percentage=True)
"""Where `maxDisruptions` is not set."""


class Disruption(StrEnum):
    STOP = "stopped"
    SUSPENSION = "suspended"
    LIFT = "made unlimited"
    CUT = "cut below their usage or to less than half"


def disruption(was: State | None, before: Limits, state: State, after: Limits, used: Limits) -> Disruption | None:
    """`was` is None for an organization with no quota. A payment is never one, whatever it buys."""
    if state is State.NONE:
        return None if was in (None, State.NONE) else Disruption.LIFT
    if state.lapsed and was not in (state, State.CANCELED):
        return Disruption.STOP if state is State.CANCELED else Disruption.SUSPENSION
    if was in (None, State.NONE) or (was and was.lapsed and was is not state):
        return None
    for key in lowered(before, after) & before.keys():
        is_floor = key.startswith(f"{LIMIT_RANGE}min")
        if not is_floor and (2 * after[key].value < before[key].value or (key in used and after[key] < used[key])):
            return Disruption.CUT
    return None


@dataclass(frozen=True)
class Brake:
    """The verdict on one run's disruptions."""

    found: Mapping[str, Disruption]
    subscribed: int
    settings: Settings

    @classmethod
    def foresee(
        cls,
        before: Mapping[str, Entitlement],
        after: Mapping[str, Entitlement],
        changed: Iterable[str],
        used: Mapping[str, Limits],
        settings: Settings,
    ) -> Self:
        """The verdict on a run that takes the `changed` organizations from one entitlement to the other."""
        found = {}
        for name in after.keys() & set(changed):
            old, new = before.get(name), after[name]
            was, limits = (old.state, limits_of(old)) if old else (None, {})
            if kind := disruption(was, limits, new.state, limits_of(new), used.get(name, {})):
                found[name] = kind
        subscribed = {name for side in (before, after) for name, entitlement in side.items() if entitlement.hard}
        return cls(found, len(subscribed), settings)

    @property
    def unconfirmed(self) -> list[str]:
        return sorted(name for name in self.found if not self.settings.allows_disruption(name))

    @property
    def limit(self) -> int:
        return (self.settings.max_disruptions or WARNED_ABOVE).of(self.subscribed)

    @property
    def is_exceeded(self) -> bool:
        return len(self.unconfirmed) > self.limit

    @property
    def held(self) -> list[str]:
        return self.unconfirmed if self.settings.max_disruptions and self.is_exceeded else []

    @property
    def headline(self) -> str:
        """It has no text of a user's. Empty within the limit."""
        if not self.is_exceeded:
            return ""
        sorts = Counter(self.found[name] for name in self.unconfirmed)
        what = f"{counted(len(self.unconfirmed), 'organization')} would be disrupted"
        what += f" ({', '.join(f'{count:,} {sort}' for sort, count in sorts.most_common())})"
        if not self.held:
            return (
                f"{what}, which is more than {WARNED_ABOVE} of the fleet. Set maxDisruptions to hold such a run back."
            )
        return (
            f"The brake holds: {what}, and maxDisruptions allows {self.limit:,}. "
            "They keep what they have, all else is done, and the run fails."
        )

    @property
    def confirmation(self) -> str:
        return f"pulumi config set --path 'allowDisruptions[0]' '{self.held[0] if len(self.held) == 1 else '*'}'"

    def __str__(self) -> str:
        if not self.held:
            return self.headline and f"{self.headline} They are {listing(self.unconfirmed, 20)}."
        return (
            f"{self.headline} They are {listing(self.held, 200)}. If that is meant, name them in the setting "
            f"allowDisruptions for one run, as with: {self.confirmation}"
        )
