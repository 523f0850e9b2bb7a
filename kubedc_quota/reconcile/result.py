"""The result of reconciling one organization: changes, obstacles and a status."""

import json
from dataclasses import dataclass, field
from enum import Enum, StrEnum
from typing import Any, NamedTuple, Self

from kubedc_quota.quota import kinds, names
from kubedc_quota.quota.entitlement import Entitlement
from kubedc_quota.quota.fit import Shortfall
from kubedc_quota.quota.kinds import Manifest, ObjectKey, dig
from kubedc_quota.quota.objects import editor_of
from kubedc_quota.reconcile.comparison import Difference
from kubedc_quota.reconcile.live import Live
from kubedc_quota.reconcile.restrictions import UNRESTRICTED, Restrictions
from kubedc_quota.reconcile.status import Status
from kubedc_quota.reconcile.workloads import KINDS, Switch

_KINDS = kinds.MANAGED | {kind.name: kind for kind in (*KINDS, kinds.BUCKET_CLAIM, kinds.BUCKET, kinds.POD)}
_KINDS[kinds.NAMESPACE.name] = kinds.NAMESPACE


def key_as_json(key: ObjectKey) -> dict[str, str]:
    return {"kind": key.kind.name, "namespace": key.namespace, "name": key.name}


def key_from_json(key: dict[str, Any]) -> ObjectKey:
    return ObjectKey(_KINDS[key["kind"]], key["namespace"], key["name"])


class Action(StrEnum):
    """Actions are done in this order, so that a quota goes up before the workloads that need it are restored."""

    WRITE = "write"
    PRUNE = "prune"
    """Removes a key that someone else added."""
    REMOVE = "remove"
    LIFT = "lift the quota of"
    RESTORE = "restore"
    WAKE = "wake"
    """Touches a controller that is backing off, so that it retries its pods at once."""
    TIDY = "tidy"
    """Removes our annotations and field ownership from a workload that is not stopped."""
    UNBLOCK = "end the block on the buckets of"
    MARK = "note the block on the buckets of"
    BLOCK = "block uploads to"
    STOP = "stop"
    EVICT = "evict"
    COPY = "update the saved counts of"
    """Updates the HRQ's copies of saved values, for workloads that this run neither stops nor restores."""

    @property
    def is_on_our_object(self) -> bool:
        return self in (Action.WRITE, Action.PRUNE, Action.REMOVE, Action.LIFT)

    @property
    def is_the_providers(self) -> bool:
        """Whether Pulumi's Kubernetes provider does this action. The organization's `Workloads` does all the others."""
        return self in (Action.WRITE, Action.PRUNE)


@dataclass(frozen=True)
class Change:
    action: Action
    key: ObjectKey
    existing: Manifest | None
    desired: Manifest | None = None
    differences: tuple[Difference, ...] = ()
    switch: Switch | None = None

    @property
    def step(self) -> str:
        """Text that identifies this change among the organization's changes."""
        return f"{self.action} {self.key}"

    def by(self, difference: Difference) -> str:
        """Who caused the difference, as " (by manager)". Empty if no other writer did."""
        manager = editor_of(self.existing, *difference.keys) if self.existing else None
        return "" if manager in (None, names.FIELD_MANAGER) else f" (by {manager})"

    def as_json(self) -> dict[str, Any]:
        """The change as plain data. Policy packs read `action` and `kind`.

        The resourceVersion is left out, so that a saved plan stays valid after a tenant has scaled the workload.
        """
        found: dict[str, Any] = {"action": self.action.name.lower(), **key_as_json(self.key)}
        if self.action in (Action.REMOVE, Action.EVICT):
            return found | {"uid": dig(self.existing, "metadata", "uid") or ""}
        if gateway := dig(self.existing, "gateway"):
            return found | {"gateway": gateway}
        if self.key.kind == kinds.NAMESPACE:
            return found | {"note": dig(self.existing, "note")}
        return found

    @classmethod
    def from_json(cls, step: dict[str, Any]) -> Self:
        existing = {"metadata": {"uid": step.get("uid", "")}, "gateway": step.get("gateway")}
        return cls(Action[step["action"].upper()], key_from_json(step), existing | {"note": step.get("note")})

    @classmethod
    def noting(cls, action: Action, organization: str, **note: object) -> Self:
        """A change to the organization as a whole, with its arguments in `note`."""
        return cls(action, ObjectKey(kinds.NAMESPACE, "", organization), {"metadata": {}, "note": note})

    def __str__(self) -> str:
        text = self.step
        if self.switch and self.action in (Action.STOP, Action.RESTORE):
            text += f" ({self.switch.field} {json.dumps(self.switch.before)} -> {json.dumps(self.switch.after)})"
        return text


class Cause(Enum):
    """Why a change cannot be made.

    Each value has three texts: the problem, the fix, and what happens to the organization meanwhile if the run goes on.
    """

    NO_NAMESPACE = ("The namespace is missing, or being deleted", "Create it first", "skipped")
    OUTSIDE_TREE = (
        "The project's namespace is not under its organization in HNC's tree",
        "Set its parent, or remove the project from the file",
        "skipped",
    )
    UNLISTED = (
        "Has our quota, but is no longer listed or has lost its annotations",
        "Restore the entry. To lift the quota, list it with `subscription: none`",
        "it keeps what it has",
    )
    FOREIGN = (
        "An object of that name is someone else's",
        "Stop the other writer, then add the name to the setting takeOver",
        "skipped",
    )
    FORMER_CUSTOMER = (
        "The S3 user of that name is an earlier customer's, so it stays blocked",
        "Delete that user and its buckets. If this is the same customer, add the name to the setting takeOver",
        "it has no S3",
    )
    CONFLICT = (
        "HNC refuses the plan's LimitRange while a project has its own of that name",
        "Rename or delete the project's",
        "skipped",
    )
    DENIED = (
        "The cluster would refuse a write, so that limit is not enforced",
        "Check that HNC runs, or change the policy or webhook that is named",
        "skipped",
    )
    NO_OBJECT_STORAGE = (
        "The plan has no objectStorage, which would take S3 away",
        "Set objectStorage in that plan, to 0 if that is meant",
        "it keeps what it has",
    )
    REVOKES_KEYS = (
        "Rook would revoke S3 keys if their user were changed",
        "Copy every key, the first too, into a Secret of your own and list those in the user's spec.keys, or remove "
        "the spare keys. Never list Rook's own Secret, which Rook then empties",
        "its S3 quota stays as it is",
    )
    BELOW_USAGE = (
        "A limit would go below what is in use",
        "Have it free that first, or add it to the setting allowBelowUsage",
        "it keeps what it has",
    )


class Obstacle(NamedTuple):
    cause: Cause
    subject: str


@dataclass
class Reconciliation:
    name: str
    """Empty for the objects that the whole fleet shares."""
    entitlement: Entitlement | None
    """None where the organization is not listed, or its subscription cannot be read."""
    live: Live
    objects: dict[ObjectKey, Manifest] = field(default_factory=dict)
    """The objects that the stack manages for the organization, in the order in which to create them."""
    kept: set[ObjectKey] = field(default_factory=set)
    """The keys of the `objects` that stay unchanged."""
    changes: list[Change] = field(default_factory=list)
    blocked: list[Change] = field(default_factory=list)
    """Changes that are due, but that an obstacle or a freeze forbids."""
    obstacles: list[Obstacle] = field(default_factory=list)
    status: Status = field(default_factory=Status)
    shortfalls: list[Shortfall] = field(default_factory=list)
    """The limits that these changes put below the organization's usage."""
    warnings: list[str] = field(default_factory=list)
    left_alone: str = ""
    """Why the organization is left as it is. Empty if it is not."""
    wants_footprint: bool = False
    """Whether the result is complete only once `live.footprint` has been read."""
    restrictions: Restrictions = UNRESTRICTED

    def doing(self, *actions: Action) -> list[Change]:
        return [change for change in self.changes if change.action in actions]
