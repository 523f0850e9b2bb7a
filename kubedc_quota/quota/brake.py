"""Whether there are too many disruptions. Every writer, every preview and `impact` asks here.

All writers of one `owner` share a count. Once the brake holds anyone it holds every new disruption, until each that
it holds is confirmed or no longer due.
"""

import hashlib
from collections import Counter
from collections.abc import Callable, Container, Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import count
from typing import NamedTuple, Self, TypeVar

from kubedc_quota.errors import counted, listing
from kubedc_quota.quota.disruptions import Disruption, disruption
from kubedc_quota.quota.entitlement import Entitlement
from kubedc_quota.quota.limits import Limits, limits_of
from kubedc_quota.quota.settings import Settings

T = TypeVar("T")

WINDOW_SECONDS = 3600
_TOKENS_KEPT = 2000


class BlockedChange(NamedTuple):
    digest: str
    number: int
    """Counts up as changes are blocked, so that a token can stand for all those blocked until then."""


@dataclass(frozen=True)
class Tally:
    """What the writers remember between runs."""

    recent: Mapping[str, float] = field(default_factory=dict)
    """When each organization was last disrupted without a confirmation."""
    allowed: Mapping[str, str] = field(default_factory=dict)
    """The digest of each change that was let through, until a writer finds it made. A killed run can be run again."""
    confirmed: Mapping[str, str] = field(default_factory=dict)
    """Those of them that someone confirmed."""
    blocked: Mapping[str, BlockedChange] = field(default_factory=dict)
    tokens: Mapping[str, int] = field(default_factory=dict)
    """Each token that was offered, and the number of the last change that it stands for."""
    spent: tuple[str, ...] = ()


def token_for(*values: object) -> str:
    """A confirmation of exactly these values."""
    return f"confirm:{hashlib.sha256(repr(values).encode()).hexdigest()[:12]}"


def confirmation(setting: str, token: str) -> str:
    return f"pulumi config set --path '{setting}[0]' '{token}'"


def digest_of_change(entitlement: Entitlement) -> str:
    limits = sorted((key, str(limit)) for key, limit in limits_of(entitlement).items())
    return hashlib.sha256(repr((entitlement.state.value, limits)).encode()).hexdigest()[:12]


@dataclass(frozen=True)
class Brake:
    """The verdict on one run's disruptions."""

    found: Mapping[str, Disruption]
    digests: Mapping[str, str]
    """Of the change that each of those would get."""
    count_subscribed: Callable[[], int]
    settings: Settings
    tally: Tally = field(default_factory=Tally)
    seconds: float = 0
    """The time, since the epoch."""
    answers_for: Container[str] = ()
    """The organizations that the run has looked at. One that is blocked and not `found` has been corrected."""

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
        return cls(found, {name: digest_of_change(after[name]) for name in found}, lambda: len(subscribed), settings)

    @cached_property
    def confirmed(self) -> set[str]:
        """Those that a name or a token lets through. A token also covers what other writers hold."""
        by_name = {name for name in self.found if self.settings.allows_disruption(name)}
        return by_name | {name for names in self._tokens_used.values() for name in names}

    def is_confirmed(self, name: str) -> bool:
        """Also where an earlier run was given the token, and was killed or had another shard."""
        return name in self.confirmed or self.tally.confirmed.get(name) == self.digests[name]

    @cached_property
    def blocked(self) -> list[str]:
        if not self._unconfirmed or self.settings.max_disruptions.is_unlimited:
            return []
        is_on = bool(self._still_blocked.keys() - self.confirmed)
        return self._unconfirmed if is_on or self._is_exceeded else []

    @property
    def token(self) -> str:
        return self._token_of(self._waiting(self._still_blocked.keys() - self.confirmed | set(self.blocked)))

    @cached_property
    def limit(self) -> int:
        return self.settings.max_disruptions.of(self.count_subscribed())

    @cached_property
    def tally_after(self) -> Tally:
        if self.settings.max_disruptions.is_unlimited:
            return replace(self.tally, blocked=self._of_others(self.tally.blocked))
        let_through = [] if self.blocked else self._unconfirmed
        confirmed = self._of_others(self.tally.confirmed) | self._waiting(self.confirmed)
        confirmed |= self._waiting(filter(self.is_confirmed, self.found))
        allowed = self._of_others(self.tally.allowed) | confirmed | self._waiting(self.found.keys() - set(self.blocked))
        blocked = {name: each for name, each in self._still_blocked.items() if name not in allowed}
        numbers = count(1 + max([*self.tally.tokens.values(), *(each.number for each in blocked.values())], default=0))
        for name in self.blocked:
            if name not in blocked or blocked[name].digest != self.digests[name]:
                blocked[name] = BlockedChange(self.digests[name], next(numbers))
        tokens = {token: number for token, number in self.tally.tokens.items() if token not in self._tokens_used}
        if self.blocked:
            tokens[self.token] = max(each.number for each in blocked.values())
        return Tally(
            self._recent | dict.fromkeys(let_through, int(self.seconds)) if let_through else self.tally.recent,
            allowed,
            confirmed,
            blocked,
            dict(list(tokens.items())[-_TOKENS_KEPT:]) if blocked else {},
            (*self.tally.spent, *self._tokens_used)[-_TOKENS_KEPT:],
        )

    @property
    def headline(self) -> str:
        """It has no text of a user's. Empty if nobody is blocked."""
        if not self.blocked:
            return ""
        sorts = Counter(self.found[name] for name in self.blocked)
        what = f"{counted(len(self.blocked), 'organization')} would be disrupted"
        what += f" ({', '.join(f'{number:,} {sort}' for sort, number in sorts.most_common())})"
        if not self._is_exceeded:
            why = "it stays on until all that it holds is confirmed or corrected"
        elif earlier := len(self._recent.keys() - set(self.blocked)):
            why = f"maxDisruptions allows {self.limit:,} in an hour, of which {earlier:,} are used"
        else:
            why = f"maxDisruptions allows {self.limit:,}"
        return f"The brake holds: {what}, and {why}. They keep what they have, all else is done, and the run fails."

    @property
    def advice(self) -> str:
        return f"If that is a mistake, revert it. If it is meant, confirm just these changes: {self.confirmation}"

    @property
    def confirmation(self) -> str:
        return confirmation("allowDisruptions", self.token)

    def __str__(self) -> str:
        if not self.blocked:
            return ""
        others = self._still_blocked.keys() - self.confirmed - set(self.blocked)
        also = f" It also holds {listing(others, 20)}." if others else ""
        return f"{self.headline} They are {listing(self.blocked, 200)}.{also} {self.advice}"

    @cached_property
    def _recent(self) -> dict[str, float]:
        return {name: at for name, at in self.tally.recent.items() if abs(self.seconds - at) < WINDOW_SECONDS}

    @cached_property
    def _still_blocked(self) -> dict[str, BlockedChange]:
        return {
            name: each
            for name, each in self.tally.blocked.items()
            if name in self.found or name not in self.answers_for
        }

    @cached_property
    def _new(self) -> set[str]:
        """Without those that are named, were confirmed, or were let through in the last hour."""
        allowed = {name: each for name, each in self.tally.allowed.items() if name in self._recent}
        new = (
            name for name in self.found if self.digests[name] not in (allowed.get(name), self.tally.confirmed.get(name))
        )
        return {name for name in new if not self.settings.allows_disruption(name)}

    @cached_property
    def _unconfirmed(self) -> list[str]:
        return sorted(self._new - self.confirmed)

    @cached_property
    def _is_exceeded(self) -> bool:
        disrupted = len({*self._recent, *self._unconfirmed})
        # Counting the fleet can take a request, which most runs can do without.
        return disrupted > self.settings.max_disruptions.of(0) and disrupted > self.limit

    @cached_property
    def _tokens_used(self) -> dict[str, set[str]]:
        """Each token in the settings that is good now, and the organizations that it stands for."""
        given, used = set(self.settings.allow_disruptions) - set(self.tally.spent), {}
        for token in given & self.tally.tokens.keys():
            unchanged = (
                name for name, each in self._still_blocked.items() if self.digests.get(name, each.digest) == each.digest
            )
            used[token] = {name for name in unchanged if self._still_blocked[name].number <= self.tally.tokens[token]}
        # A preview offers a token and notes nothing, and another shard may have been blocked since.
        for names in (self._new, self._new | self._still_blocked.keys()) if given and self._new else ():
            if (token := self._token_of(self._waiting(names))) in given:
                used[token] = set(names)
        return used

    def _of_others(self, noted: Mapping[str, T]) -> dict[str, T]:
        return {name: each for name, each in noted.items() if name not in self.answers_for}

    def _waiting(self, names: Iterable[str]) -> dict[str, str]:
        return {name: self.digests.get(name) or self._still_blocked[name].digest for name in names}

    def _token_of(self, changes: Mapping[str, str]) -> str:
        """The same changes on another day get another token, as this one may still be in a stack's file."""
        tokens = (token_for(sorted(changes.items()), attempt) for attempt in count())
        return next(token for token in tokens if token not in self.tally.spent)
