"""Gives the server the catalogue, and one organization at a time, from files or from the cluster.

A request reads only the organization that it is about, so its cost does not grow with the fleet.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from datetime import UTC, datetime
from pathlib import Path

from kubedc_quota.cluster.client import Cluster
from kubedc_quota.cluster.subscriptions import Changes, organization_key
from kubedc_quota.quota import names
from kubedc_quota.quota.catalogue import Catalogue
from kubedc_quota.quota.entitlement import Entitlement, UnworkableError, entitle
from kubedc_quota.quota.kinds import annotations_of
from kubedc_quota.quota.organization import Organization
from kubedc_quota.reconcile.dates import depends_on_the_past
from kubedc_quota.reports.in_force import read_in_force
from kubedc_quota.run.fleet import Sources, load_catalogue
from kubedc_quota.server.errors import ApiError, ErrorCode
from kubedc_quota.sources.annotations import read_annotations
from kubedc_quota.sources.notes import Note, noted
from kubedc_quota.sources.stack import Stack
from kubedc_quota.sources.text import files_at


@dataclass(frozen=True)
class Account:
    """An organization, and what its subscription entitles it to now."""

    organization: Organization
    entitlement: Entitlement | None
    """None if the organization's annotations are invalid, or no quota can be worked out from its subscription."""
    annotations: Mapping[str, str] = field(default_factory=dict)

    @property
    def name(self) -> str:
        return self.organization.name

    @property
    def has_deal(self) -> bool:
        """Whether the operator has set a price, overrides or a `next` for this organization.

        A `next` counts for as long as its annotation exists, because it would replace any plan that the tenant buys.
        """
        return self.organization.has_deal or bool(self.annotations.get(names.NEXT))


class Accounts:
    """Looks up organizations by name. It is safe to share between threads."""

    def __init__(self, stack: Stack, connect: Callable[[], Cluster], now: Callable[[], datetime]) -> None:
        self._stack = stack
        self._connect = connect
        self.now = now
        self.settings = stack.settings
        self._cluster: Cluster | None = None
        self._version: object = None
        """Changes when the organizations' files must be read again. None if organizations come from the cluster."""
        self.reload()

    @property
    def cluster(self) -> Cluster:
        """Connects on first use, so that the server can start while the cluster is down."""
        self._cluster = self._cluster or self._connect()
        return self._cluster

    def cluster_time(self) -> datetime:
        """The time by the cluster's clock, or by this machine's clock until the cluster is connected."""
        return self._cluster.now() if self._cluster else datetime.now(UTC)

    @property
    def catalogue(self) -> Catalogue:
        return self._sources.source.catalogue

    def get(self, name: str) -> Account:
        if account := self.find(name):
            return account
        raise ApiError(
            ErrorCode.NOT_FOUND, f"There is no organization {name}. Sign in to the realm of an existing organization."
        )

    def find(self, name: str) -> Account | None:
        """Returns the account as it is in force. For holds and dates, that depends on what its HRQ has recorded."""
        account = self._as_stated(name)
        if account and account.entitlement and depends_on_the_past(account.entitlement):
            entitlement = read_in_force(account.entitlement, self.cluster, self.catalogue, self.settings, self.now())
            return replace(account, organization=entitlement.organization, entitlement=entitlement)
        return account

    def annotated(self, name: str, annotations: Mapping[str, str]) -> Account:
        """Returns the account that these annotations describe, without reading the cluster."""
        sources = self._sources
        organization, faults = read_annotations(name, annotations, sources.source.offers)
        if faults:
            return Account(organization, None, annotations)
        return Account(organization.as_of(self.now()), self._entitle(organization, sources), annotations)

    def with_note(self, annotations: Mapping[str, str], changes: Changes, note: Note) -> Changes:
        """Adds a note of who made the changes, which the next writer of the quota copies into the history."""
        return noted(annotations, changes, note, self.now()) if self.settings.history else changes

    def reload(self) -> None:
        """Reads the catalogue again, and also the organizations' files if they or the catalogue's offers have changed.

        Raises if a source is invalid or cannot be read. The last valid sources then stay in use.
        """
        source = load_catalogue(self._stack, self.cluster if self.settings.live_plans else None)
        version = None if self.settings.live_organizations else (source.offers, self._file_versions())
        is_unchanged = version is not None and version == self._version
        self._sources: Sources = (
            replace(self._sources, source=source) if is_unchanged else Sources.read(self._stack, source)
        )
        self._version = version

    def _file_versions(self) -> dict[Path, tuple[int, int, int]]:
        files = files_at(self._stack.root / self.settings.organizations)
        stats = {file: file.stat() for file in files if file.exists()}
        return {file: (stat.st_ino, stat.st_mtime_ns, stat.st_size) for file, stat in stats.items()}

    def _as_stated(self, name: str) -> Account | None:
        """Returns the account as its file or its annotations state it."""
        sources = self._sources
        if sources.listed is not None:
            declared = sources.listed.organizations.get(name)
            return Account(declared.as_of(self.now()), self._entitle(declared, sources)) if declared else None
        found = None if self.settings.reserves(name) else self.cluster.get(organization_key(name))
        return None if found is None else self.annotated(name, annotations_of(found))

    def _entitle(self, organization: Organization, sources: Sources) -> Entitlement | None:
        try:
            return entitle(organization, sources.source.catalogue, self.settings, self.now())
        except UnworkableError:
            return None
