"""The brake limits how many organizations can be disrupted in an hour, so that one mistake cannot reach them all.

Every writer, every preview and `impact` use this module, and all writers with the same `owner` share one count. Once
the brake blocks a change, it blocks every new disruption, until each blocked change is confirmed or no longer due.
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
    """Rises with each change that is blocked, so that a token can cover every change up to a given number."""


@dataclass(frozen=True)
class Tally:
    """The brake's state, which the writers share between runs. The field names are the keys of the stored JSON."""

    recent: Mapping[str, float] = field(default_factory=dict)
    """When each organization was last disrupted without a confirmation."""
    allowed: Mapping[str, str] = field(default_factory=dict)
    """By organization, the digest of a change that the brake let through.

    It is kept until a writer finds the change made, so that a killed run can be repeated.
    """
    confirmed: Mapping[str, str] = field(default_factory=dict)
    """The entries of `allowed` that an operator confirmed."""
    blocked: Mapping[str, BlockedChange] = field(default_factory=dict)
    tokens: Mapping[str, int] = field(default_factory=dict)
    """Each token that was offered, and the number of the last blocked change that the token covers."""
    spent: tuple[str, ...] = ()
    """Tokens that have been used. A token works only once."""


def token_for(*values: object) -> str:
    """A token that confirms exactly these values."""
    return f"confirm:{hashlib.sha256(repr(values).encode()).hexdigest()[:12]}"


def confirmation(setting: str, token: str) -> str:
    """The command that puts the token into the setting."""
    return f"pulumi config set --path '{setting}[0]' '{token}'"


def digest_of_change(entitlement: Entitlement) -> str:
    limits = sorted((key, str(limit)) for key, limit in limits_of(entitlement).items())
    return hashlib.sha256(repr((entitlement.state.value, limits)).encode()).hexdigest()[:12]


@dataclass(frozen=True)
class Brake:
    """Decides which of one run's disruptions are blocked."""

    found: Mapping[str, Disruption]
    """The disruptions that the run would cause, by organization."""
    digests: Mapping[str, str]
    """For each organization in `found`, the digest of its change."""
    count_subscribed: Callable[[], int]
    settings: Settings
    tally: Tally = field(default_factory=Tally)
    seconds: float = 0
    """The time of the run, in seconds since the epoch."""
    checked_organizations: Container[str] = ()
    """The organizations that the run has checked.

    If one of them was blocked and is not in `found`, its change is no longer due.
    """

    @classmethod
    def foresee(
        cls,
        before: Mapping[str, Entitlement],
        after: Mapping[str, Entitlement],
        changed: Iterable[str],
        used: Mapping[str, Limits],
        settings: Settings,
    ) -> Self:
        """Predicts the brake's decision for a run that takes the `changed` organizations from `before` to `after`."""
        found = {}
        for name in after.keys() & set(changed):
            old = before.get(name)
            new = after[name]
            old_state = old.state if old else None
            old_limits = limits_of(old) if old else {}
            if kind := disruption(old_state, old_limits, new.state, limits_of(new), used.get(name, {})):
                found[name] = kind
        subscribed = {name for side in (before, after) for name, entitlement in side.items() if entitlement.hard}
        return cls(found, {name: digest_of_change(after[name]) for name in found}, lambda: len(subscribed), settings)

    @cached_property
    def confirmed(self) -> set[str]:
        """The organizations that `allowDisruptions` confirms, by name or by token.

        A token also covers the changes that other writers have blocked.
        """
        by_name = {name for name in self.found if self.settings.allows_disruption(name)}
        return by_name | {name for names in self._tokens_used.values() for name in names}

    def is_confirmed(self, name: str) -> bool:
        """Also true if the token was given to an earlier run, which was killed or served another shard."""
        return name in self.confirmed or self.tally.confirmed.get(name) == self.digests[name]

    @cached_property
    def blocked(self) -> list[str]:
        """The organizations whose change this run must not make."""
        if not self._unconfirmed or self.settings.max_disruptions.is_unlimited:
            return []
        is_on = bool(self._still_blocked.keys() - self.confirmed)
        return self._unconfirmed if is_on or self._is_exceeded else []

    @property
    def token(self) -> str:
        """The token that confirms every blocked change, including those that other writers blocked."""
        return self._unspent_token(self._digests_of(self._still_blocked.keys() - self.confirmed | set(self.blocked)))

    @cached_property
    def limit(self) -> int:
        return self.settings.max_disruptions.of(self.count_subscribed())

    @cached_property
    def tally_after(self) -> Tally:
        """The state to store for the next run."""
        if self.settings.max_disruptions.is_unlimited:
            return replace(self.tally, blocked=self._not_checked(self.tally.blocked))
        let_through = [] if self.blocked else self._unconfirmed
        confirmed = self._not_checked(self.tally.confirmed) | self._digests_of(self.confirmed)
        confirmed |= self._digests_of(filter(self.is_confirmed, self.found))
        allowed = self._not_checked(self.tally.allowed) | confirmed
        allowed |= self._digests_of(self.found.keys() - set(self.blocked))

        blocked = {name: change for name, change in self._still_blocked.items() if name not in allowed}
        last_number = max([*self.tally.tokens.values(), *(change.number for change in blocked.values())], default=0)
        numbers = count(last_number + 1)
        for name in self.blocked:
            if name not in blocked or blocked[name].digest != self.digests[name]:
                blocked[name] = BlockedChange(self.digests[name], next(numbers))

        tokens = {token: number for token, number in self.tally.tokens.items() if token not in self._tokens_used}
        if self.blocked:
            tokens[self.token] = max(change.number for change in blocked.values())
        return Tally(
            recent=self._recent | dict.fromkeys(let_through, int(self.seconds)) if let_through else self.tally.recent,
            allowed=allowed,
            confirmed=confirmed,
            blocked=blocked,
            tokens=dict(list(tokens.items())[-_TOKENS_KEPT:]) if blocked else {},
            spent=(*self.tally.spent, *self._tokens_used)[-_TOKENS_KEPT:],
        )

    @property
    def headline(self) -> str:
        """Why the brake blocks changes, or "" if it blocks none. It contains no user input, so it needs no escaping."""
        if not self.blocked:
            return ""
        by_kind = Counter(self.found[name] for name in self.blocked)
        what = f"{counted(len(self.blocked), 'organization')} would be disrupted"
        what += f" ({', '.join(f'{number:,} {kind}' for kind, number in by_kind.most_common())})"
        if not self._is_exceeded:
            why = "the brake stays on until every change that it blocked earlier is confirmed or reverted"
        elif earlier := len(self._recent.keys() - set(self.blocked)):
            why = f"maxDisruptions allows {self.limit:,} in an hour, of which {earlier:,} are used"
        else:
            why = f"maxDisruptions allows {self.limit:,}"
        return (
            f"The brake blocks these changes: {what}, and {why}. "
            "The run makes all other changes, and then fails. These organizations keep what they have."
        )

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
        also = f" The brake also blocks changes to {listing(others, 20)}." if others else ""
        return f"{self.headline} They are {listing(self.blocked, 200)}.{also} {self.advice}"

    @cached_property
    def _recent(self) -> dict[str, float]:
        return {
            name: disrupted_at
            for name, disrupted_at in self.tally.recent.items()
            if abs(self.seconds - disrupted_at) < WINDOW_SECONDS
        }

    @cached_property
    def _still_blocked(self) -> dict[str, BlockedChange]:
        """The changes that were blocked before this run, except those that the run finds are no longer due."""
        return {
            name: change
            for name, change in self.tally.blocked.items()
            if name in self.found or name not in self.checked_organizations
        }

    @cached_property
    def _new(self) -> set[str]:
        """The organizations in `found` whose disruption counts against the limit.

        That leaves out those that `allowDisruptions` names, and those whose same change was confirmed earlier or was
        let through in the last hour.
        """
        allowed = {name: digest for name, digest in self.tally.allowed.items() if name in self._recent}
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
        # Counting the fleet can cost a request, so compare first with the lowest limit that any fleet has.
        return disrupted > self.settings.max_disruptions.of(0) and disrupted > self.limit

    @cached_property
    def _tokens_used(self) -> dict[str, set[str]]:
        """Each valid token in `allowDisruptions`, and the organizations that the token confirms."""
        given = set(self.settings.allow_disruptions) - set(self.tally.spent)
        used = {}
        for token in given & self.tally.tokens.keys():
            used[token] = {
                name
                for name, change in self._still_blocked.items()
                if self.digests.get(name, change.digest) == change.digest and change.number <= self.tally.tokens[token]
            }
        if given and self._new:
            # A preview offers a token without storing it, so the token is computed again here. That is tried with and
            # without the stored changes, because another shard may have been blocked since the preview.
            for names in (self._new, self._new | self._still_blocked.keys()):
                token = self._unspent_token(self._digests_of(names))
                if token in given:
                    used[token] = set(names)
        return used

    def _not_checked(self, stored: Mapping[str, T]) -> dict[str, T]:
        """The stored entries of organizations that this run has not checked."""
        return {name: entry for name, entry in stored.items() if name not in self.checked_organizations}

    def _digests_of(self, names: Iterable[str]) -> dict[str, str]:
        return {name: self.digests.get(name) or self._still_blocked[name].digest for name in names}

    def _unspent_token(self, changes: Mapping[str, str]) -> str:
        """The token for these changes.

        If the same changes come up again they get a new token, because the spent one may still be in a stack's file.
        """
        tokens = (token_for(sorted(changes.items()), attempt) for attempt in count())
        return next(token for token in tokens if token not in self.tally.spent)
