"""One entry of a history, and the form in which it is stored."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from datetime import datetime
from decimal import Decimal
from enum import StrEnum
from typing import Any, NamedTuple, Self

from kubedc_quota.quota.entitlement import Money
from kubedc_quota.quota.fields import format_time
from kubedc_quota.quota.organization import State

PLAN, ADDONS, STATE, PRICE = SUBSCRIPTION = ("plan", "addons", "state", "price")
LABEL = "label:"
"""The prefix of a label's key in `Entry.private_changes`."""
BILLED_BY = "billedBy"
NOT_KNOWN = "not known"

Terms = Mapping[str, str]
"""The four keys of SUBSCRIPTION, and the keys of `Limits`.

An absent key means no plan, no add-ons, an unknown price, or no limit.
"""

Changes = Mapping[str, tuple[str | None, str | None]]
"""The old and the new value of each term."""


class Source(StrEnum):
    COMMIT = "commit"
    CONSOLE = "console"
    PROVIDER = "provider"
    CLOCK = "clock"
    OPERATOR = "operator"
    """Someone who ran a command of quotactl."""
    RUN = "run"
    """The writer itself, as for a repair. Also used where the author is not known."""


class Author(NamedTuple):
    source: Source
    who: str
    why: str


@dataclass(frozen=True, slots=True)
class AddonPrice:
    addon: str
    name: str
    quantity: int
    price: Decimal
    """The monthly price of the whole quantity."""


@dataclass(frozen=True, slots=True)
class BillingDetails:
    """What a statement needs beside the subscription."""

    plan_name: str = ""
    addons: tuple[AddonPrice, ...] = ()
    """Each add-on's part of the price. Where this is empty, the price is not itemized."""
    provider: str = ""
    """The payment provider that bills the subscription, if one does."""

    def as_json(self) -> dict[str, Any]:
        addons = [
            {"addon": part.addon, "name": part.name, "quantity": part.quantity, "price": f"{part.price:f}"}
            for part in self.addons
        ]
        return {"planName": self.plan_name or None, "addonPrices": addons, BILLED_BY: self.provider or None}

    @classmethod
    def from_json(cls, stored: Mapping[str, Any]) -> Self:
        addons = tuple(
            AddonPrice(part["addon"], part["name"], int(part["quantity"]), _finite(part["price"]))
            for part in stored.get("addonPrices", ())
        )
        return cls(stored.get("planName") or "", addons, stored.get(BILLED_BY) or "")


@dataclass(frozen=True, slots=True)
class Adjustment:
    applies_at: datetime
    """A moment in the corrected month. If the name had several customers in that month, this moment selects one."""
    amount: Money
    """Negative for a credit."""

    def as_json(self) -> dict[str, str]:
        when = {"month": f"{self.applies_at:%Y-%m}", "appliesAt": format_time(self.applies_at)}
        return {**when, "amount": f"{self.amount.amount:f}", "currency": self.amount.currency}

    @classmethod
    def from_json(cls, stored: Mapping[str, str]) -> Self:
        return cls(_time(stored["appliesAt"]), Money(_finite(stored["amount"]), stored["currency"]))


@dataclass(frozen=True, slots=True)
class Entry:
    at: datetime
    """The time from which the change counts."""
    author: Author
    subscription: Terms
    """The terms from this time on, without the limits. So a statement needs no catalogue and no earlier entry."""
    changes: Changes
    """Empty where nothing changed that a tenant may see."""
    labels: Mapping[str, str] = field(default_factory=dict)
    is_repair: bool = False
    found_later: bool = False
    """Whether the change could not be recorded when it was made, as after a kill."""
    billing: BillingDetails = BillingDetails()
    private_changes: Changes = field(default_factory=dict)
    """Changes of the labels and of the payment provider, which a tenant is never shown."""
    applied_at: datetime | None = None
    """For a dated change, when a run found that it was due. The limits changed only then."""
    is_new_customer: bool = False
    """Whether the earlier entries belong to another customer of the same name."""
    is_cut_short: bool = False
    """Whether labels or limits were left out, because there were too many to store."""
    gap: str = ""
    """Why entries are missing just before this entry. Empty if none are."""
    adjustment: Adjustment | None = None
    """An entry with an adjustment changes no term."""
    is_pending: bool = False
    """Marks a dated change that no run has recorded yet. Such an entry is never stored."""

    @property
    def state(self) -> State:
        return State(self.subscription[STATE])

    @property
    def is_first(self) -> bool:
        """Whether nothing is known of the time before this entry."""
        return self.changes.get(STATE, ("",))[0] is None

    @property
    def price(self) -> Money | None:
        amount, _, currency = self.subscription.get(PRICE, "").partition(" ")
        return Money(_finite(amount), currency) if amount else None

    def as_json(self) -> dict[str, Any]:
        """This is the stored format 1, so keys may be added but never changed."""
        return {
            "at": format_time(self.at),
            **{key: self.subscription.get(key) for key in SUBSCRIPTION},
            "who": self.author.who,
            "why": self.author.why,
            "source": self.author.source.value,
            "repair": self.is_repair,
            "foundLater": self.found_later,
            "labels": dict(self.labels),
            "changes": _changes_as_json(self.changes),
            **self.billing.as_json(),
            "privateChanges": _changes_as_json(self.private_changes),
            "appliedAt": self.applied_at and format_time(self.applied_at),
            "newCustomer": self.is_new_customer,
            "cutShort": self.is_cut_short,
            "gap": self.gap or None,
            "adjustment": self.adjustment and self.adjustment.as_json(),
        }

    @classmethod
    def from_json(cls, stored: Mapping[str, Any]) -> Self:
        entry = cls(
            _time(stored["at"]),
            Author(Source(stored["source"]), stored["who"], stored["why"]),
            {key: stored[key] for key in SUBSCRIPTION if stored[key] is not None},
            _changes_from_json(stored["changes"]),
            dict(stored["labels"]),
            stored["repair"],
            stored["foundLater"],
            BillingDetails.from_json(stored),
            _changes_from_json(stored.get("privateChanges", ())),
            _time(stored["appliedAt"]) if stored.get("appliedAt") else None,
            stored.get("newCustomer", False),
            stored.get("cutShort", False),
            stored.get("gap") or "",
            Adjustment.from_json(stored["adjustment"]) if stored.get("adjustment") else None,
        )
        # Both properties raise for an unreadable value. Reading them here finds the damage before a statement does.
        if not entry.state or (entry.price and not entry.price.currency):
            raise ValueError(stored)
        return entry


def _time(text: str) -> datetime:
    moment = datetime.fromisoformat(text)
    if not moment.tzinfo:
        raise ValueError(text)
    return moment


def _finite(text: str) -> Decimal:
    number = Decimal(text)
    if not number.is_finite():
        raise ValueError(text)
    return number


def _changes_as_json(changes: Changes) -> list[dict[str, str | None]]:
    return [{"field": key, "old": old, "new": new} for key, (old, new) in changes.items()]


def _changes_from_json(stored: Any) -> Changes:
    return {change["field"]: (change["old"], change["new"]) for change in stored}


def changes_between(old: Terms, new: Terms) -> dict[str, tuple[str | None, str | None]]:
    keys = dict.fromkeys((*SUBSCRIPTION, *new, *old))
    return {key: (old.get(key), new.get(key)) for key in keys if old.get(key) != new.get(key)}


def with_values(terms: Terms, values: Mapping[str, str | None]) -> dict[str, str]:
    """A value of None removes its term."""
    return {key: value for key, value in {**terms, **values}.items() if value is not None}


def with_changes(terms: Terms, changes: Changes) -> dict[str, str]:
    return with_values(terms, {key: new for key, (_, new) in changes.items()})


def subscription_in(terms: Terms) -> dict[str, str]:
    return {key: terms[key] for key in SUBSCRIPTION if key in terms}


def is_paying(terms: Terms) -> bool:
    return STATE in terms and State(terms[STATE]).paying


def describe_addons(addons: Mapping[str, int]) -> str:
    return ", ".join(f"{count} x {addon}" for addon, count in sorted(addons.items()) if count)
