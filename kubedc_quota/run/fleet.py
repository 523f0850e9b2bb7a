"""The one loader: a stack's plans and organizations, from files or the cluster, with those in its shard entitled."""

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
    annotations: Mapping[str, Mapping[str, str]] = field(default_factory=dict)
    """Of each Organization that was read."""
    sources: "Sources | None" = None
    """What it was made from, to make it again. None where it was given as arguments."""
    loopholes: Collection[Problem] = ()
    """Only with live annotations. From files they are errors."""

    @property
    def published(self) -> str | None:
        """The text of a live catalogue."""
        return self.source.text if self.sources and self.settings.live_plans and not self.catalogue_fault else None

    def is_timed_by(self, clock: datetime) -> bool:
        """False where someone has set the clock, as with `--now`."""
        return abs(self.now - clock) < MAX_CLOCK_SKEW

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
        found = [*self.source.warnings, *self.roster.warnings, *entitled, *self.loopholes, *self.disagreements]
        return [*found, *self.withheld_addresses()]

    def withheld_addresses(self, *, assume_annotated: bool = False) -> Iterator[Problem]:
        """Kube-DC gives addresses by the `eipQuota` of the Organization's annotated plan, and never reads our limit.

        A caller that has not read the cluster can assume that each is annotated with its own plan.
        """
        for name, entitlement in self.entitlements.items():
            annotated = self.annotations.get(name, {}).get(names.PLAN_ID, "").strip()
            plan = annotated or (entitlement.plan_id if assume_annotated else None)
            theirs, ours = self.catalogue.eip_quota.get(plan or ""), entitlement.public_ips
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
        """Between the files and the Organizations' annotations."""
        return [disagreement.problem for disagreement in self.roster.disagreements]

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


@dataclass(frozen=True)
class Sources:
    """The catalogue and the organizations files. `watch` and the server keep it, and make a fleet of one when asked."""

    stack: Stack
    source: CatalogueSource
    listed: Roster | None
    """None with live annotations."""
    catalogue_fault: str = ""
    """As on `Fleet`."""

    @classmethod
    def read(cls, stack: Stack, source: CatalogueSource) -> Self:
        settings = stack.settings
        if settings.live_organizations:
            return cls(stack, source, None)
        return cls(stack, source, read_organizations(stack.root / settings.organizations, source.offers, settings))

    def fleet(self, objects: Iterable[Manifest], now: datetime, only: Collection[str] | None = None) -> Fleet:
        """`objects` are the cluster's Organizations. A fleet of `only` some has no warning about the files."""
        settings, source, objects = self.stack.settings, self.source, list(objects)
        source = replace(source, warnings=(*self.stack.warnings, *source.warnings) if only is None else ())
        if (listed := self.listed) is None:
            roster = live_roster(objects, source.offers, settings)
        else:
            wanted = listed.organizations if only is None else only
            entries = {name: listed.organizations[name] for name in wanted if name in listed.organizations}
            roster = Roster(entries, places=listed.places, warnings=list(listed.warnings) if only is None else [])
            roster.disagreements = compare_with_files(roster, objects if only is None else (), settings, now)
            lend(roster, objects if settings.reads_grants else (), source.catalogue, settings, now)
        own = (each for each in objects if each["metadata"].get("namespace") == each["metadata"]["name"])
        return replace(
            entitle_fleet(settings, source, roster, now),
            catalogue_fault=self.catalogue_fault,
            annotations={each["metadata"]["name"]: annotations_of(each) for each in own},
            sources=self,
        )


def load_fleet(stack: Stack, now: datetime, cluster: Cluster | None = None, only: str = "") -> Fleet:
    """Without a `cluster`, it connects only if a source is live, and sees no live grant.

    With `only`, it reads no other organization's annotations.
    """
    if stack.settings.reads_cluster:
        cluster = cluster or connect(stack.settings)
    try:
        source = load_catalogue(stack, cluster)
    except InvalidInputError as error:
        raise InvalidInputError([*error.problems, *_organization_problems(stack, error)]) from None
    return Sources.read(stack, source).fleet(_organizations(stack.settings, cluster, only), now)


def reread(fleet: Fleet, cluster: Cluster, now: datetime, only: str = "") -> Fleet:
    """With the live sources as they are now. The files are not read again."""
    if (sources := fleet.sources) is None:
        return entitle_fleet(fleet.settings, fleet.source, fleet.roster, now)
    if fleet.published is not None:
        sources = Sources.read(sources.stack, published_catalogue(cluster, fleet.settings))
    return sources.fleet(_organizations(fleet.settings, cluster, only), now, [only] if only else None)


def fleet_for_payments(stack: Stack, now: datetime, cluster: Cluster, error: InvalidInputError) -> Fleet:
    """With a catalogue file that is invalid, from the one that was last published. Failing that, it raises `error`."""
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
        return read_catalogue(stack.root / settings.plans, settings, [stack.root / each for each in settings.overlays])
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
    entitlements, problems = {}, []
    alike: dict[str, Entitlement] = {}
    subscribers: dict[str, dict[str, None]] = {}

    def note_loopholes(entitlement: Entitlement) -> None:
        for loophole in entitlement.loopholes:
            subscribers.setdefault(loophole, {})[entitlement.name] = None

    def entitle_once(organization: Organization) -> Entitlement:
        """Most of a fleet is on the same few terms."""
        if move := organization.next:
            # What would fail on that day fails today.
            note_loopholes(entitle(organization, source.catalogue, settings, move.at))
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
            note_loopholes(entitlements[name])
        except UnworkableError as error:
            problems.append(roster.problem(name, str(error)))
            roster.unreadable[name] = Unreadable(str(error), reliable_part(roster.organizations.pop(name), None))
    # With live annotations the customer has paid already. It gets its plan, and its status fails the run at the end.
    loopholes = [_named_once(roster, list(who), loophole) for loophole, who in subscribers.items()]
    if (problems or loopholes) and not settings.live_organizations:
        raise InvalidInputError([*problems, *loopholes])
    return Fleet(settings, now, source, roster, entitlements, loopholes=loopholes)


def _named_once(roster: Roster, subscribers: list[str], message: str) -> Problem:
    """One fix serves all the subscribers."""
    first, *others = subscribers
    return roster.problem(first, message + (f" The same goes for {listing(others, 5)}." if others else ""))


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
