"""What a run's guards have found that restricts the changes which `reconcile` may plan for one organization."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from enum import StrEnum

from kubedc_quota.quota.kinds import Manifest, ObjectKey


class Freeze(StrEnum):
    """Why none of an organization's changes may be made."""

    BRAKE = "maxDisruptions blocks its change"
    CONTESTED = "another stack with the same `owner` keeps undoing its changes"
    INVALID_CATALOGUE = "the catalogue is invalid"


@dataclass(frozen=True)
class Restrictions:
    denied: Mapping[ObjectKey, str] = field(default_factory=dict)
    """The API server's answer to each write that it refused as a dry run."""
    unstoppable: Mapping[ObjectKey, str] = field(default_factory=dict)
    """The API server's answer to each stop of a workload that an admission policy refused as a dry run."""
    freeze: Freeze | None = None
    had: Sequence[Manifest] = ()
    """The organization's objects when the brake first blocked its change. Drift from these objects is repaired."""


UNRESTRICTED = Restrictions()
