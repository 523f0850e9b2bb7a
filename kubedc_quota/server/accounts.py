"""The catalogue, and one organization at a time, from files or the cluster. No request reads the fleet."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from datetime import UTC, datetime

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
    organization: Organization
    entitlement: Entitlement | None
    """None where its annotations cannot be honoured."""
    annotations: Mapping[str, str] = field(default_factory=dict)

    @property
    def name(self) -> str:
        return self.organization.name

    @property
    def has_deal(self) -> bool:
        """A `next` counts while it stands, as it would replace whatever plan is bought."""
        return self.organization.has_deal or bool(self.annotations.get(names.NEXT))


class Accounts:
    """Safe to share between threads."""

    def __init__(self, stack: Stack, connect: Callable[[], Cluster], now: Callable[[], datetime]) -> None:
        self._stack, self._connect, self.now = stack, connect, now
        self.settings = stack.settings
        self._cluster: Cluster | None = None
        self._version: object = None
        self.reload()

    @property
    def cluster(self) -> Cluster:
        """Connected on first use, so that the server can start while the cluster is down."""
        self._cluster = self._cluster or self._connect()
        return self._cluster

    def cluster_time(self) -> datetime:
        return self._cluster.now() if self._cluster else datetime.now(UTC)

    @property
    def catalogue(self) -> Catalogue:
        return self._sources.source.catalogue

    def get(self, name: str) -> Account:
        if account := self.find(name):
            return account
        raise ApiError(
            ErrorCode.NOT_FOUND, f"There is no organization {name}. Sign in to the realm of one that exists."
        )

    def find(self, name: str) -> Account | None:
        account = self._as_stated(name)
        if account and account.entitlement and depends_on_the_past(account.entitlement):
            entitlement = read_in_force(account.entitlement, self.cluster, self.catalogue, self.settings, self.now())
            return replace(account, organization=entitlement.organization, entitlement=entitlement)
        return account

    def annotated(self, name: str, annotations: Mapping[str, str]) -> Account:
        sources = self._sources
        organization, faults = read_annotations(name, annotations, sources.source.offers)
        current = organization if faults else organization.as_of(self.now())
        return Account(current, None if faults else self._entitle(organization, sources), annotations)

    def signed(self, annotations: Mapping[str, str], changes: Changes, note: Note) -> Changes:
        """With who made them, for the writer that adds them to the history."""
        return noted(annotations, changes, note, self.now()) if self.settings.history else changes

    def reload(self) -> None:
        """Raises where the sources are invalid or out of reach. The last good ones then stay."""
        source, version = load_catalogue(self._stack, self.cluster if self.settings.live_plans else None), None
        if not self.settings.live_organizations:
            stats = {
                file: file.stat() for file in files_at(self._stack.root / self.settings.organizations) if file.exists()
            }
            version = (
                source.offers,
                {file: (each.st_ino, each.st_mtime_ns, each.st_size) for file, each in stats.items()},
            )
        is_unchanged = version is not None and version == self._version
        self._sources: Sources = (
            replace(self._sources, source=source) if is_unchanged else Sources.read(self._stack, source)
        )
        self._version = version

    def _as_stated(self, name: str) -> Account | None:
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
