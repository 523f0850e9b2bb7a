"""Loads a stack's plans and organizations, from files or the cluster, and entitles those in its shard."""

from collections.abc import Collection, Iterator
from contextlib import suppress
from dataclasses import dataclass, fields, replace
from datetime import datetime
from operator import attrgetter

from kubedc_quota.cluster.client import Cluster
from kubedc_quota.cluster.queries import ORGANIZATIONS, catalogue_query, unless_hidden
from kubedc_quota.errors import CannotRunError, InvalidInputError, Problem, listing
from kubedc_quota.quota import names
from kubedc_quota.quota.admission import admission_manifests
from kubedc_quota.quota.catalogue import Catalogue
from kubedc_quota.quota.entitlement import Entitlement, UnworkableError, effective_state, entitle
from kubedc_quota.quota.kinds import Manifest, dig
from kubedc_quota.quota.manifests import catalogue_key, catalogue_manifest, organization_manifests
from kubedc_quota.quota.organization import Organization, State
from kubedc_quota.quota.settings import LIVE, Settings
from kubedc_quota.sources.annotations import compare_with_files, live_roster, reliable_part
from kubedc_quota.sources.catalogue import CatalogueSource, InvalidCatalogueError, parse_catalogue, read_catalogue
from kubedc_quota.sources.live_grants import lend
from kubedc_quota.sources.organizations import read_organizations
from kubedc_quota.sources.roster import Roster, Unreadable
from kubedc_quota.sources.stack import Stack

_TERMS = attrgetter(*(each.name for each in fields(Organization) if each.name not in ("name", "labels")))


@dataclass(frozen=True)
class Fleet:
    settings: Settings
    now: datetime
    source: CatalogueSource
    roster: Roster
    """Every organization, in whichever shard."""
    entitlements: dict[str, Entitlement]
    """This shard's, by name."""
    catalogue_fault: str = ""
    """Set where the catalogue is invalid, and `source` is the last valid one. That serves only for payments."""

    @property
    def catalogue(self) -> Catalogue:
        return self.source.catalogue

    @property
    def unreadable(self) -> dict[str, Unreadable]:
        return {
            name: each for name, each in sorted(self.roster.unreadable.items()) if self.settings.shard.includes(name)
        }

    @property
    def warnings(self) -> list[Problem]:
        """What is doubtful. Those in `unreadable` are not among them."""
        entitled = (
            self.roster.problem(name, text) for name, each in self.entitlements.items() for text in each.warnings
        )
        return [*self.source.warnings, *self.roster.warnings, *entitled, *self.disagreements]

    @property
    def disagreements(self) -> list[Problem]:
        """Between the files and the Organizations' annotations."""
        found = (
            (
                self.roster.unlisted,
                "no file lists them, so no plan limits them. List them; `quotactl import` prints entries",
            ),
            (self.roster.listed_otherwise, "the files say otherwise, and count. Correct one or the other"),
        )
        return [
            Problem(LIVE, 0, "", f"{listing(who, 200)}: a paid plan is in their annotations, but {outcome}.")
            for who, outcome in found
            if who
        ]

    def stated(self, name: str) -> State:
        """The state that its entry or annotations give now, also where the rest of them cannot be read."""
        if unreadable := self.roster.unreadable.get(name):
            return effective_state(unreadable.organization, self.settings, self.now)[0]
        return self.entitlements[name].state

    def projects_of(self, name: str) -> Collection[str]:
        """Those that its entry gives a quota."""
        return self.entitlements[name].organization.projects if name in self.entitlements else ()

    def shared_manifests(self) -> list[Manifest]:
        if not self.settings.shard.owns_shared_objects:
            return []
        catalogue = [] if self.settings.live_plans else [catalogue_manifest(self.source.text, self.settings)]
        return catalogue + admission_manifests(self.settings)

    def manifests(self) -> Iterator[Manifest]:
        yield from self.shared_manifests()
        for entitlement in self.entitlements.values():
            yield from organization_manifests(entitlement, self.settings)


def connect(settings: Settings) -> Cluster:
    if settings.render_to:
        raise CannotRunError(
            f"This stack renders to {settings.render_to} and has no cluster. Choose another with --stack."
        )
    return Cluster.connect(settings.context, settings.cluster_id)


def load_fleet(stack: Stack, now: datetime, cluster: Cluster | None = None, only: str = "") -> Fleet:
    """Without a `cluster`, it connects only if a source is live, and sees no live grant.

    With `only`, it reads no other organization's annotations.
    """
    settings = stack.settings
    if settings.reads_cluster:
        cluster = cluster or connect(settings)
    try:
        source = load_catalogue(stack, cluster)
    except InvalidInputError as error:
        raise InvalidInputError([*error.problems, *_organization_problems(stack, error)]) from None
    return fleet_with(source, stack, now, cluster, only)


def fleet_with(source: CatalogueSource, stack: Stack, now: datetime, cluster: Cluster | None, only: str = "") -> Fleet:
    settings, query = stack.settings, replace(ORGANIZATIONS, namespace=only)
    if cluster and settings.live_organizations:
        return entitle_fleet(settings, source, live_roster(cluster.list(query), source.offers, settings), now)
    roster = read_organizations(stack.root / settings.organizations, source.offers, settings)
    objects = (cluster and unless_hidden(lambda: list(cluster.list(query)))) or []
    compare_with_files(roster, objects, settings, now)
    lend(roster, objects if settings.reads_grants else (), source.catalogue, settings, now)
    return entitle_fleet(settings, source, roster, now)


def fleet_for_payments(stack: Stack, now: datetime, cluster: Cluster, error: InvalidInputError) -> Fleet | None:
    """With a catalogue file that is invalid, from the one that was last published."""
    if stack.settings.live_organizations and not stack.settings.live_plans:
        with suppress(InvalidInputError):
            published = catalogue_in(next(cluster.list(catalogue_query(stack.settings)), None), stack.settings)
            return replace(fleet_with(published, stack, now, cluster), catalogue_fault=str(error))
    return None


def load_catalogue(stack: Stack, cluster: Cluster | None) -> CatalogueSource:
    settings = stack.settings
    if not settings.live_plans:
        return read_catalogue(stack.root / settings.plans, settings, [stack.root / each for each in settings.overlays])
    return catalogue_in(next((cluster or connect(settings)).list(catalogue_query(settings)), None), settings)


def catalogue_in(live: Manifest | None, settings: Settings) -> CatalogueSource:
    place = str(catalogue_key(settings))
    if (text := dig(live, "data", names.CATALOGUE_KEY)) is None:
        fault = f"has no key {names.CATALOGUE_KEY}" if live else "does not exist"
        raise InvalidInputError([Problem(place, 0, "", f"{fault}. Apply the catalogue, or set plans to a path.")])
    return parse_catalogue(text, place, settings)


def entitle_fleet(settings: Settings, source: CatalogueSource, roster: Roster, now: datetime) -> Fleet:
    entitlements, problems = {}, []
    alike: dict[str, Entitlement] = {}

    def entitle_once(organization: Organization) -> Entitlement:
        """Most of a fleet is on the same few terms."""
        if move := organization.next:
            entitle(organization, source.catalogue, settings, move.at)  # What would fail on that day fails today.
        if organization.projects or organization.grants or move:
            return entitle(organization, source.catalogue, settings, now)
        terms = repr(_TERMS(organization))
        if terms not in alike:
            alike[terms] = entitle(organization, source.catalogue, settings, now)
        return replace(alike[terms], organization=organization)

    for name in sorted(filter(settings.shard.includes, roster.organizations)):
        organization = roster.organizations[name]
        try:
            entitlements[name] = entitle_once(organization)
        except UnworkableError as error:
            problems.append(roster.problem(name, str(error)))
            roster.unreadable[name] = Unreadable(str(error), reliable_part(roster.organizations.pop(name), None))
    if problems and not settings.live_organizations:
        raise InvalidInputError(problems)
    return Fleet(settings, now, source, roster, entitlements)


def _organization_problems(stack: Stack, catalogue_error: InvalidInputError) -> tuple[Problem, ...]:
    """So that one run reports the faults of both files."""
    if stack.settings.live_organizations:
        return ()
    offers = catalogue_error.offers if isinstance(catalogue_error, InvalidCatalogueError) else None
    try:
        read_organizations(stack.root / stack.settings.organizations, offers, stack.settings)
    except InvalidInputError as error:
        return error.problems
    except CannotRunError:
        pass
    return ()
