"""Describes the cluster as it is: for each Organization, the entry under which none of its limits changes."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from datetime import datetime

from kubedc_quota.cluster.client import Cluster
from kubedc_quota.cluster.foreign_stops import read_foreign_stops
from kubedc_quota.cluster.inventory import Inventory, read_inventory
from kubedc_quota.cluster.queries import ORGANIZATIONS, unless_hidden
from kubedc_quota.errors import listing
from kubedc_quota.quota import kinds, names
from kubedc_quota.quota.entitlement import ZERO, Entitlement, UnworkableError, entitle, on_plan
from kubedc_quota.quota.kinds import ObjectKey, annotations_of, dig
from kubedc_quota.quota.limits import LIMIT_RANGE, MAX_BUCKETS, OBJECT_STORAGE, PROJECTS, PUBLIC_IPS, limits_of
from kubedc_quota.quota.manifests import eip_quota_key, hrq_key, limit_range_key, project_quota_key, s3_user_key
from kubedc_quota.quota.objects import is_inherited
from kubedc_quota.quota.organization import Organization, State
from kubedc_quota.quota.overrides import as_written, parse_overrides
from kubedc_quota.quota.quantity import Quantity
from kubedc_quota.quota.quota_keys import blocks_hnc, parse_limit
from kubedc_quota.quota.settings import Settings
from kubedc_quota.reconcile.bypasses import SCOPES
from kubedc_quota.reconcile.in_force import limits_in_force, plan_in_force, state_in_force
from kubedc_quota.reconcile.live import Live
from kubedc_quota.reconcile.organization import reconcile
from kubedc_quota.reconcile.takeover import kept_limits
from kubedc_quota.sources.annotations import has_subscription, identity_fault, read_annotations
from kubedc_quota.sources.catalogue import CatalogueSource


@dataclass
class Tenant:
    """An Organization, as the cluster has it."""

    stated: Organization
    """As far as its annotations and the labels on its HRQ tell. Its plan is None where neither does."""
    live: Live
    notes: list[str] = field(default_factory=list)


@dataclass
class Importer:
    source: CatalogueSource
    settings: Settings
    now: datetime
    tenants: dict[str, Tenant] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    """Of what is no tenant's."""

    def read(self, cluster: Cluster) -> None:
        inventory, found = read_inventory(cluster, self.settings, workloads=False, lenient=True), {}
        for each in cluster.list(ORGANIZATIONS):
            name, namespace = each["metadata"]["name"], each["metadata"].get("namespace")
            if fault := identity_fault(name, namespace, self.settings):
                self.notes.append(f"The Organization {name} is left out: {fault}")
            else:
                found[name] = annotations_of(each)
        for name in sorted(found):
            self.tenants[name] = self._tenant(name, found[name], inventory.live(name, (), found))
        self._note_stopped(cluster)
        self.notes += (f"{key} belongs to no Organization." for key in sorted(self._strays(inventory)))

    def _note_stopped(self, cluster: Cluster) -> None:
        namespaces = {name: tenant.live.namespaces for name, tenant in self.tenants.items()}
        canceled = {name for name, tenant in self.tenants.items() if tenant.stated.subscription is State.CANCELED}
        if (found := unless_hidden(lambda: read_foreign_stops(cluster, namespaces, canceled))) is None:
            self.notes.append("This identity may not list workloads, so those that Kube-DC has stopped are not named.")
        for name, stops in (found or {}).items():
            self.tenants[name].notes += (
                f"{stop}. No run restores it: start it by hand once {name} pays." for stop in stops
            )

    def _strays(self, inventory: Inventory) -> Iterator[ObjectKey]:
        for key, each in inventory.objects():
            is_copy = key.kind == kinds.HRQ and key.name == names.PLAN_QUOTA and key.namespace not in self.tenants
            is_quota = key.kind == kinds.HRQ or key.name == names.PROJECT_QUOTA
            if is_copy or (is_quota and not is_inherited(each) and not inventory.owner(key.namespace, self.tenants)):
                yield key

    def _tenant(self, name: str, annotations: Mapping[str, str], live: Live) -> Tenant:
        offers, notes = self.source.offers, list[str]()
        state, labelled = state_in_force(name, live), plan_in_force(name, live)
        if not has_subscription(annotations) or (state and annotations.get(names.SUBSCRIPTION) == State.NONE):
            annotations = {names.PLAN_ID: labelled or "", **annotations, names.SUBSCRIPTION: state or State.NONE}
        stated, faults = read_annotations(name, annotations, offers)
        notes += (f"its annotation {key} is left out: {text}" for key, text in faults if annotations.get(key))
        if names.SUBSCRIPTION in dict(faults):
            stated = replace(stated, subscription=state or State.NONE)
        plan = next((each for each in (stated.plan, labelled) if each in offers.plans), None)
        addons = {addon: count for addon, count in stated.addons.items() if addon in offers.addons}
        move = None if names.NEXT in dict(faults) else stated.next
        return Tenant(replace(stated, plan=plan, addons=addons, next=move).as_of(self.now), live, notes)

    def describe(self, tenant: Tenant) -> Organization:
        """What no entry can say goes into its notes."""
        organization = replace(tenant.stated, projects=dict(self._projects(tenant)))
        if organization.subscription is State.NONE:
            return replace(organization, plan=None)
        if organization.plan is None:
            nearest = min(
                self.source.catalogue.plans,
                key=lambda each: len(self._agreed(replace(organization, plan=each), tenant.live)),
            )
            organization = replace(organization, plan=nearest)
            tenant.notes.append(f"it has no plan that the catalogue knows, so it gets the nearest, {nearest}.")
        agreed = replace(organization, overrides=self._agreed(organization, tenant.live))
        try:
            for moment in (self.now, *([agreed.next.at] if agreed.next else [])):
                entitle(agreed, self.source.catalogue, self.settings, moment)
        except UnworkableError as error:
            tenant.notes.append(f"its overrides are left out: {error}")
            agreed = replace(organization, overrides={}, next=None)
        tenant.notes += self._changes(agreed, tenant.live)
        return agreed

    def _projects(self, tenant: Tenant) -> Iterator[tuple[str, dict[str, Quantity]]]:
        name = tenant.stated.name
        for namespace in sorted(tenant.live.namespaces):
            if (quota := tenant.live.original(key := project_quota_key(namespace))) is None:
                continue
            try:
                hard = {each: parse_limit(each, value) for each, value in (dig(quota, "spec", "hard") or {}).items()}
                if not hard or any(map(blocks_hnc, hard, hard.values())) or any(dig(quota, "spec", s) for s in SCOPES):
                    raise ValueError("it has scopes, no limit, or one that keeps HNC's own objects out.")
                if (project := namespace.removeprefix(f"{name}-")) == namespace or project.startswith("-"):
                    raise ValueError(f"its namespace is not named {name}-<project>.")
                yield project, hard
            except ValueError as error:
                tenant.notes.append(f"{key} is left out, and stays as it is: {error}")

    def _agreed(self, organization: Organization, live: Live) -> dict[str, Quantity | None]:
        """The overrides that turn its plan's limits into those in force."""
        in_force, overrides = limits_in_force(organization.name, live, self.settings), dict[str, Quantity | None]()
        # Requests come first, since limits follow them.
        for key in sorted(
            {*in_force, *self._paying(organization, {})}, key=lambda each: (each.startswith("limits."), each)
        ):
            if not self._is_stated_by_cluster(key, organization, live):
                continue
            if self._paying(organization, overrides).get(key) != (limit := in_force.get(key)):
                on_top = (
                    ZERO
                    if key.startswith(LIMIT_RANGE)
                    else self._paying(organization, {**overrides, key: ZERO}).get(key, ZERO)
                )
                figure = limit and Quantity(limit.value - on_top.value, limit.binary)
                overrides |= {key: figure} if _can_be_written(key, figure) else {}
        return overrides | {
            key: each
            for key, each in organization.overrides.items()
            if not self._is_stated_by_cluster(key, organization, live)
        }

    def _paying(self, organization: Organization, overrides: Mapping[str, Quantity | None]) -> dict[str, Quantity]:
        """Its LimitRange takes no sum, and may be out of order while it is half overridden."""
        sums = {key: each for key, each in overrides.items() if not key.startswith(LIMIT_RANGE)}
        try:
            return limits_of(
                on_plan(
                    replace(organization, overrides=sums, projects={}),
                    str(organization.plan),
                    self.source.catalogue,
                    self.settings,
                    self.now,
                )
            )
        except UnworkableError:
            return {}

    def _is_stated_by_cluster(self, key: str, organization: Organization, live: Live) -> bool:
        """Where an object is missing, or is that of a lapse, it says nothing of what was agreed."""
        name, state = organization.name, state_in_force(organization.name, live)
        if key.startswith(LIMIT_RANGE):
            return live.original(limit_range_key(name)) is not None
        if (
            state is None
            or state.lapsed
            or not organization.subscription.paying
            or organization.hold
            or key.startswith(PROJECTS)
        ):
            return False
        if key == MAX_BUCKETS:
            # Where the plan has none, a takeover keeps it.
            return self.source.catalogue.plans[str(organization.plan)].max_buckets is not None
        if key == OBJECT_STORAGE:
            return live.original(s3_user_key(name, self.settings)) is not None
        return key != PUBLIC_IPS or live.original(eip_quota_key(name)) is not None

    def _changes(self, organization: Organization, live: Live) -> Iterator[str]:
        """As a run would find them, so that nothing is overlooked."""
        entitlement = entitle(organization, self.source.catalogue, self.settings, self.now)
        if live.original(hrq_key(organization.name)) is None:
            yield f"it has no quota yet, and will get that of {_terms(entitlement)}."
            return
        taking = self.settings.model_copy(update={"take_over": ["*"], "allow_below_usage": ["*"]})
        result = reconcile(entitlement, live, self.source.catalogue, taking, self.now)
        changed = [
            f"{each.field} of {change.key.kind.name} from {each.existing or 'none'} to {each.desired or 'none'}"
            for change in result.changes
            for each in change.differences
            if each.path[:2]
            in (("spec", "hard"), ("spec", "limits"), ("spec", "quotas"), ("data", names.EIP_LIMIT_KEY))
        ]
        if changed:
            yield f"no entry can keep all its limits. As {_terms(entitlement)}, it changes {listing(changed, 6)}."
        if kept := kept_limits(result.objects.get(hrq_key(organization.name))):
            yield f"no entry can state {listing(kept)}. A takeover keeps that as it is."


def _terms(entitlement: Entitlement) -> str:
    return f"{entitlement.plan_id}, {entitlement.state}"


def _can_be_written(key: str, figure: Quantity | None) -> bool:
    try:
        return dict(parse_overrides(as_written({key: figure}))) == {key: figure}
    except ValueError:
        return False
