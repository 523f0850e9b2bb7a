"""Loads a stack's plans and organizations, from files or from the cluster, and computes each entitlement in its shard.

Every command loads its fleet here, so that all commands agree on what an organization is due.
"""

from collections.abc import Collection, Iterable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, field, fields, replace
from datetime import datetime
from operator import attrgetter
from typing import Self

from kubedc_quota.cluster.client import MAX_CLOCK_SKEW, Cluster
from kubedc_quota.cluster.queries import ORGANIZATIONS, catalogue_query, unless_hidden
from kubedc_quota.errors import CannotRunError, InvalidInputError, Problem, listing
from kubedc_quota.quota import names
from kubedc_quota.quota.admission import admission_manifests
from kubedc_quota.quota.catalogue import Catalogue
from kubedc_quota.quota.entitlement import Entitlement, UnworkableError, effective_state, entitle
from kubedc_quota.quota.kinds import Manifest, annotations_of, dig
from kubedc_quota.quota.manifests import catalogue_key, catalogue_manifest, organization_manifests
from kubedc_quota.quota.organization import Organization, State
from kubedc_quota.quota.settings import Settings
from kubedc_quota.sources.annotations import live_roster, reliable_part
from kubedc_quota.sources.catalogue import CatalogueSource, InvalidCatalogueError, parse_catalogue, read_catalogue
from kubedc_quota.sources.disagreements import compare_with_files
from kubedc_quota.sources.live_grants import lend
from kubedc_quota.sources.organizations import read_organizations
from kubedc_quota.sources.roster import Roster, Unreadable
from kubedc_quota.sources.stack import Stack

_TERMS = attrgetter(*(spec.name for spec in fields(Organization) if spec.name not in ("name", "labels")))


@dataclass(frozen=True)
class Fleet:
    settings: Settings
    now: datetime
    source: CatalogueSource
    roster: Roster
    """The organizations of all shards."""
    entitlements: dict[str, Entitlement]
    """The entitlements of this shard's organizations, by name."""
    catalogue_fault: str = ""
    """Why the catalogue is invalid, if it is. `source` is then the last valid one, used only to restore payers."""
    annotations: Mapping[str, Mapping[str, str]] = field(default_factory=dict)
    """The annotations of each Organization that was read."""
    sources: "Sources | None" = None
    """What the fleet was made from, so that it can be made again. None if it came from a component's arguments."""
    loopholes: Collection[Problem] = ()
    """Only a fleet from live annotations can have loopholes. In files, a loophole is an error."""

    @property
    def published(self) -> str | None:
        """The catalogue's text if it is read from the cluster and is valid, and otherwise None."""
        return self.source.text if self.sources and self.settings.live_plans and not self.catalogue_fault else None

    def is_timed_by(self, clock: datetime) -> bool:
        """Whether `now` agrees with this clock. It does not if someone has set the time, as with `--now`."""
        return abs(self.now - clock) < MAX_CLOCK_SKEW

    @property
    def catalogue(self) -> Catalogue:
        return self.source.catalogue

    @property
    def unreadable(self) -> dict[str, Unreadable]:
        return {
            name: entry for name, entry in sorted(self.roster.unreadable.items()) if self.settings.shard.includes(name)
        }

    @property
    def warnings(self) -> list[Problem]:
        """What is doubtful in the sources. It leaves out the organizations in `unreadable`."""
        entitled = (
            self.roster.problem(name, text)
            for name, entitlement in self.entitlements.items()
            for text in entitlement.warnings
        )
        found = [*self.source.warnings, *self.roster.warnings, *entitled, *self.loopholes, *self.disagreements]
        return [*found, *self.withheld_addresses()]

    def withheld_addresses(self, *, assume_annotated: bool = False) -> Iterator[Problem]:
        """Warns of each organization whose public-IP limit is higher than what Kube-DC will give it.

        Kube-DC gives addresses by the `eipQuota` of the plan in the Organization's annotation, and never reads our
        limit. A caller that has not read the cluster can assume that each Organization is annotated with its own plan.
        """
        for name, entitlement in self.entitlements.items():
            annotated = self.annotations.get(name, {}).get(names.PLAN_ID, "").strip()
            plan = annotated or (entitlement.plan_id if assume_annotated else None)
            theirs = self.catalogue.eip_quota.get(plan or "")
            ours = entitlement.public_ips
            if theirs is None or not entitlement.state.paying or (ours is not None and ours <= theirs):
                continue
            yield self.roster.problem(
                name,
                f"has a public-IP limit of {'unlimited' if ours is None else ours}, but Kube-DC gives no address "
                f"beyond {theirs} {'while' if annotated else 'if'} its Organization's {names.PLAN_ID} is {plan}. "
                "Give it a plan whose eipQuota is high enough, in that annotation too.",
            )

    @property
    def disagreements(self) -> list[Problem]:
        """Where the files and the Organizations' annotations disagree."""
        return [disagreement.problem for disagreement in self.roster.disagreements]

    def stated(self, name: str) -> State:
        """The organization's current state by its entry or annotations, even if the rest of those is unreadable."""
        if unreadable := self.roster.unreadable.get(name):
            return effective_state(unreadable.organization, self.settings, self.now)[0]
        return self.entitlements[name].state

    def projects_of(self, name: str) -> Collection[str]:
        """The projects that have a quota in the organization's entry."""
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


@dataclass(frozen=True)
class Sources:
    """The parsed catalogue and organizations files.

    `watch` and the server keep these, and make a fleet of a single organization from them for each event or request.
    """

    stack: Stack
    source: CatalogueSource
    listed: Roster | None
    """The organizations in the files. None if the organizations come from live annotations."""
    catalogue_fault: str = ""
    """See `Fleet.catalogue_fault`."""

    @classmethod
    def read(cls, stack: Stack, source: CatalogueSource) -> Self:
        settings = stack.settings
        if settings.live_organizations:
            return cls(stack, source, None)
        return cls(stack, source, read_organizations(stack.root / settings.organizations, source.offers, settings))

    def fleet(self, objects: Iterable[Manifest], now: datetime, only: Collection[str] | None = None) -> Fleet:
        """`objects` are the cluster's Organizations. With `only`, the fleet has no warnings about the files."""
        settings = self.stack.settings
        objects = list(objects)
        source = replace(self.source, warnings=(*self.stack.warnings, *self.source.warnings) if only is None else ())
        if (listed := self.listed) is None:
            roster = live_roster(objects, source.offers, settings)
        else:
            wanted = listed.organizations if only is None else only
            entries = {name: listed.organizations[name] for name in wanted if name in listed.organizations}
            roster = Roster(entries, places=listed.places, warnings=list(listed.warnings) if only is None else [])
            roster.disagreements = compare_with_files(roster, objects if only is None else (), settings, now)
            lend(roster, objects if settings.reads_grants else (), source.catalogue, settings, now)
        # An Organization counts only in the namespace that has its name.
        genuine = (found for found in objects if found["metadata"].get("namespace") == found["metadata"]["name"])
        return replace(
            entitle_fleet(settings, source, roster, now),
            catalogue_fault=self.catalogue_fault,
            annotations={organization["metadata"]["name"]: annotations_of(organization) for organization in genuine},
            sources=self,
        )


def load_fleet(stack: Stack, now: datetime, cluster: Cluster | None = None, only: str = "") -> Fleet:
    """Without a `cluster`, this connects only if the plans or organizations are live. If not, it sees no live grant.

    With `only`, it reads the annotations of that organization alone.
    """
    if stack.settings.reads_cluster:
        cluster = cluster or connect(stack.settings)
    try:
        source = load_catalogue(stack, cluster)
    except InvalidInputError as error:
        raise InvalidInputError([*error.problems, *_organization_problems(stack, error)]) from None
    return Sources.read(stack, source).fleet(_organizations(stack.settings, cluster, only), now)


def reread(fleet: Fleet, cluster: Cluster, now: datetime, only: str = "") -> Fleet:
    """The fleet with its live sources as they are now. The files are read again only if the catalogue is live."""
    if (sources := fleet.sources) is None:
        return entitle_fleet(fleet.settings, fleet.source, fleet.roster, now)
    if fleet.published is not None:
        sources = Sources.read(sources.stack, published_catalogue(cluster, fleet.settings))
    return sources.fleet(_organizations(fleet.settings, cluster, only), now, [only] if only else None)


def fleet_for_payments(stack: Stack, now: datetime, cluster: Cluster, error: InvalidInputError) -> Fleet:
    """A fleet from the last published catalogue, so that an invalid catalogue file keeps no payer stopped.

    That needs live annotations and a valid published catalogue. Without those, this raises `error`.
    """
    settings = stack.settings
    if settings.live_organizations and not settings.live_plans:
        with suppress(InvalidInputError):
            sources = Sources(stack, published_catalogue(cluster, settings), None, catalogue_fault=str(error))
            return sources.fleet(_organizations(settings, cluster), now)
    raise error


def _organizations(settings: Settings, cluster: Cluster | None, only: str = "") -> list[Manifest]:
    if cluster is None:
        return []
    query = replace(ORGANIZATIONS, namespace=only)
    if settings.live_organizations:
        return list(cluster.list(query))
    return unless_hidden(lambda: list(cluster.list(query))) or []


def load_catalogue(stack: Stack, cluster: Cluster | None) -> CatalogueSource:
    settings = stack.settings
    if not settings.live_plans:
        return read_catalogue(
            stack.root / settings.plans, settings, [stack.root / overlay for overlay in settings.overlays]
        )
    return published_catalogue(cluster or connect(settings), settings)


def published_catalogue(cluster: Cluster, settings: Settings) -> CatalogueSource:
    return catalogue_in(next(cluster.list(catalogue_query(settings)), None), settings)


def catalogue_in(live: Manifest | None, settings: Settings) -> CatalogueSource:
    place = str(catalogue_key(settings))
    if (text := dig(live, "data", names.CATALOGUE_KEY)) is None:
        fault = f"has no key {names.CATALOGUE_KEY}" if live else "does not exist"
        raise InvalidInputError(
            [Problem(place, 0, "", f"{fault}. Publish the catalogue with `pulumi up`, or apply it.")]
        )
    return parse_catalogue(text, place, settings)


def entitle_fleet(settings: Settings, source: CatalogueSource, roster: Roster, now: datetime) -> Fleet:
    entitlements = {}
    problems = []
    by_terms: dict[str, Entitlement] = {}
    subscribers: dict[str, dict[str, None]] = {}  # For each loophole, its organizations in order.

    def note_loopholes(entitlement: Entitlement) -> None:
        for loophole in entitlement.loopholes:
            subscribers.setdefault(loophole, {})[entitlement.name] = None

    def entitle_once(organization: Organization) -> Entitlement:
        """Reuses the entitlement of an organization with the same terms, as most of a fleet has the same few terms."""
        if move := organization.next:
            # A scheduled change that would fail on its date fails today, while someone can still correct it.
            note_loopholes(entitle(organization, source.catalogue, settings, move.at))
        if organization.projects or organization.grants or move:
            return entitle(organization, source.catalogue, settings, now)
        terms = repr(_TERMS(organization))
        if terms not in by_terms:
            by_terms[terms] = entitle(organization, source.catalogue, settings, now)
        return replace(by_terms[terms], organization=organization)

    for name in sorted(filter(settings.shard.includes, roster.organizations)):
        organization = roster.organizations[name]
        try:
            entitlements[name] = entitle_once(organization)
            note_loopholes(entitlements[name])
        except UnworkableError as error:
            problems.append(roster.problem(name, str(error)))
            roster.unreadable[name] = Unreadable(str(error), reliable_part(roster.organizations.pop(name), None))
    # With live annotations a loophole is no error, because the customer has already paid. The customer gets its plan,
    # and its status fails the run at the end.
    loopholes = [_named_once(roster, list(affected), loophole) for loophole, affected in subscribers.items()]
    if (problems or loopholes) and not settings.live_organizations:
        raise InvalidInputError([*problems, *loopholes])
    return Fleet(settings, now, source, roster, entitlements, loopholes=loopholes)


def _named_once(roster: Roster, subscribers: list[str], message: str) -> Problem:
    """One problem that names all the subscribers, because one fix serves them all."""
    first, *others = subscribers
    return roster.problem(first, message + (f" The same goes for {listing(others, 5)}." if others else ""))


def _organization_problems(stack: Stack, catalogue_error: InvalidInputError) -> tuple[Problem, ...]:
    """The problems in the organizations files, so that one run reports them along with those of the catalogue."""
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
