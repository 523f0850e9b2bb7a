"""What the guards have found out about one organization, and `reconcile` must go around."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from enum import StrEnum

from kubedc_quota.quota.kinds import Manifest, ObjectKey


class Freeze(StrEnum):
    """Why none of an organization's changes may be made."""

    BRAKE = "maxDisruptions holds its change back"
    CONTESTED = "another stack with the same `owner` keeps undoing its changes"
    INVALID_CATALOGUE = "the catalogue is invalid"


@dataclass(frozen=True)
class Restrictions:
    denied: Mapping[ObjectKey, str] = field(default_factory=dict)
    """The API server's answer to each write that it refused as a dry run."""
    unstoppable: Mapping[ObjectKey, str] = field(default_factory=dict)
    """The same, for each stop that an admission policy refused."""
    freeze: Freeze | None = None
    had: Sequence[Manifest] = ()
    """Its objects from when the brake began to hold it. Drift from those is repaired."""


UNRESTRICTED = Restrictions()
