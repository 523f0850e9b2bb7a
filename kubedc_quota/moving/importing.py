"""`quotactl import` describes the cluster as it is.

For each Organization it finds the entry under which a takeover changes none of the organization's limits.
"""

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
    """What the annotations and the HRQ's labels say. The plan is None if neither names a known plan."""
    live: Live
    notes: list[str] = field(default_factory=list)


@dataclass
class Importer:
    source: CatalogueSource
    settings: Settings
    now: datetime
    tenants: dict[str, Tenant] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    """The warnings that concern no single tenant."""

    def read(self, cluster: Cluster) -> None:
        inventory = read_inventory(cluster, self.settings, workloads=False, lenient=True)
        annotations = {}
        for organization in cluster.list(ORGANIZATIONS):
            name, namespace = organization["metadata"]["name"], organization["metadata"].get("namespace")
            if fault := identity_fault(name, namespace, self.settings):
                self.notes.append(f"The Organization {name} is left out: {fault}")
            else:
                annotations[name] = annotations_of(organization)
        for name in sorted(annotations):
            self.tenants[name] = self._tenant(name, annotations[name], inventory.live(name, (), annotations))
        self._note_stopped(cluster)
        self.notes += (f"{key} belongs to no Organization." for key in sorted(self._strays(inventory)))

    def _note_stopped(self, cluster: Cluster) -> None:
        namespaces = {name: tenant.live.namespaces for name, tenant in self.tenants.items()}
        canceled = {name for name, tenant in self.tenants.items() if tenant.stated.subscription is State.CANCELED}
        stops_by_tenant = unless_hidden(lambda: read_foreign_stops(cluster, namespaces, canceled))
        if stops_by_tenant is None:
            self.notes.append("This identity may not list workloads, so those that Kube-DC has stopped are not named.")
        for name, stops in (stops_by_tenant or {}).items():
            self.tenants[name].notes += (
                f"{stop}. No run restores it: start it by hand once {name} pays." for stop in stops
            )

    def _strays(self, inventory: Inventory) -> Iterator[ObjectKey]:
        """The quotas that belong to no Organization."""
        for key, manifest in inventory.objects():
            is_plan_quota = key.kind == kinds.HRQ and key.name == names.PLAN_QUOTA and key.namespace not in self.tenants
            is_quota = key.kind == kinds.HRQ or key.name == names.PROJECT_QUOTA
            if is_plan_quota or (
                is_quota and not is_inherited(manifest) and not inventory.owner(key.namespace, self.tenants)
            ):
                yield key

    def _tenant(self, name: str, annotations: Mapping[str, str], live: Live) -> Tenant:
        """Reads the subscription from the annotations, and falls back on the labels of the tenant's HRQ."""
        offers = self.source.offers
        notes: list[str] = []
        state = state_in_force(name, live)
        plan_of_hrq = plan_in_force(name, live)
        if not has_subscription(annotations) or (state and annotations.get(names.SUBSCRIPTION) == State.NONE):
            annotations = {names.PLAN_ID: plan_of_hrq or "", **annotations, names.SUBSCRIPTION: state or State.NONE}
        stated, faults = read_annotations(name, annotations, offers)
        notes += (f"its annotation {key} is left out: {text}" for key, text in faults if annotations.get(key))
        if names.SUBSCRIPTION in dict(faults):
            stated = replace(stated, subscription=state or State.NONE)
        plan = next((plan_id for plan_id in (stated.plan, plan_of_hrq) if plan_id in offers.plans), None)
        addons = {addon: count for addon, count in stated.addons.items() if addon in offers.addons}
        move = None if names.NEXT in dict(faults) else stated.next
        return Tenant(replace(stated, plan=plan, addons=addons, next=move).as_of(self.now), live, notes)

    def describe(self, tenant: Tenant) -> Organization:
        """The organization that keeps the tenant's limits. Whatever an entry cannot express goes to its notes."""
        organization = replace(tenant.stated, projects=dict(self._projects(tenant)))
        if organization.subscription is State.NONE:
            return replace(organization, plan=None)
        if organization.plan is None:
            nearest = min(
                self.source.catalogue.plans,
                key=lambda plan: len(self._overrides_for(replace(organization, plan=plan), tenant.live)),
            )
            organization = replace(organization, plan=nearest)
            tenant.notes.append(f"it has no plan that the catalogue knows, so it gets the nearest, {nearest}.")
        agreed = replace(organization, overrides=self._overrides_for(organization, tenant.live))
        try:
            entitle(agreed, self.source.catalogue, self.settings, self.now)
            if agreed.next:
                entitle(agreed, self.source.catalogue, self.settings, agreed.next.at)
        except UnworkableError as error:
            tenant.notes.append(f"its overrides are left out: {error}")
            agreed = replace(organization, overrides={}, next=None)
        tenant.notes += self._changes(agreed, tenant.live)
        return agreed

    def _projects(self, tenant: Tenant) -> Iterator[tuple[str, dict[str, Quantity]]]:
        name = tenant.stated.name
        for namespace in sorted(tenant.live.namespaces):
            key = project_quota_key(namespace)
            quota = tenant.live.original(key)
            if quota is None:
                continue
            try:
                hard = {
                    resource: parse_limit(resource, value)
                    for resource, value in (dig(quota, "spec", "hard") or {}).items()
                }
                if (
                    not hard
                    or any(map(blocks_hnc, hard, hard.values()))
                    or any(dig(quota, "spec", scope) for scope in SCOPES)
                ):
                    raise ValueError("it has scopes, no limit, or one that keeps HNC's own objects out.")
                project = namespace.removeprefix(f"{name}-")
                if project == namespace or project.startswith("-"):
                    raise ValueError(f"its namespace is not named {name}-<project>.")
                yield project, hard
            except ValueError as error:
                tenant.notes.append(f"{key} is left out, and stays as it is: {error}")

    def _overrides_for(self, organization: Organization, live: Live) -> dict[str, Quantity | None]:
        """The overrides that turn the limits of the organization's plan into the limits in force."""
        in_force = limits_in_force(organization.name, live, self.settings)
        overrides: dict[str, Quantity | None] = {}
        keys = {*in_force, *self._limits_when_paying(organization, {})}
        # The `requests.` keys come first, because overriding a request also changes the matching `limits.` key.
        for key in sorted(keys, key=lambda key: (key.startswith("limits."), key)):
            if not self._is_stated_by_cluster(key, organization, live):
                continue
            limit = in_force.get(key)
            if self._limits_when_paying(organization, overrides).get(key) == limit:
                continue
            # Add-ons, grants and overhead are added to an override, so they are taken off the limit in force.
            on_top = ZERO
            if not key.startswith(LIMIT_RANGE):
                on_top = self._limits_when_paying(organization, {**overrides, key: ZERO}).get(key, ZERO)
            figure = limit and Quantity(limit.value - on_top.value, limit.binary)
            if _can_be_written(key, figure):
                overrides[key] = figure
        return overrides | {
            key: figure
            for key, figure in organization.overrides.items()
            if not self._is_stated_by_cluster(key, organization, live)
        }

    def _limits_when_paying(
        self, organization: Organization, overrides: Mapping[str, Quantity | None]
    ) -> dict[str, Quantity]:
        """The limits that the organization would have with these overrides, if it paid.

        Overrides of the LimitRange are ignored. Nothing is added to them, and with only some of them set, a minimum
        could exceed its maximum.
        """
        quota_overrides = {key: figure for key, figure in overrides.items() if not key.startswith(LIMIT_RANGE)}
        try:
            return limits_of(
                on_plan(
                    replace(organization, overrides=quota_overrides, projects={}),
                    str(organization.plan),
                    self.source.catalogue,
                    self.settings,
                    self.now,
                )
            )
        except UnworkableError:
            return {}

    def _is_stated_by_cluster(self, key: str, organization: Organization, live: Live) -> bool:
        """Whether the cluster shows the limit that was agreed. A missing object or a lapsed quota does not."""
        name = organization.name
        state = state_in_force(name, live)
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
            # If the plan sets no bucket limit, a takeover keeps the existing limit without an override.
            return self.source.catalogue.plans[str(organization.plan)].max_buckets is not None
        if key == OBJECT_STORAGE:
            return live.original(s3_user_key(name, self.settings)) is not None
        return key != PUBLIC_IPS or live.original(eip_quota_key(name)) is not None

    def _changes(self, organization: Organization, live: Live) -> Iterator[str]:
        """Notes on each limit that a takeover would still change. A run's own code finds them, so none is missed."""
        entitlement = entitle(organization, self.source.catalogue, self.settings, self.now)
        if live.original(hrq_key(organization.name)) is None:
            yield f"it has no quota yet, and will get that of {_plan_and_state(entitlement)}."
            return
        takeover_settings = self.settings.model_copy(update={"take_over": ["*"], "allow_below_usage": ["*"]})
        result = reconcile(entitlement, live, self.source.catalogue, takeover_settings, self.now)
        changed = [
            f"{difference.field} of {change.key.kind.name} "
            f"from {difference.existing or 'none'} to {difference.desired or 'none'}"
            for change in result.changes
            for difference in change.differences
            if difference.path[:2]
            in (("spec", "hard"), ("spec", "limits"), ("spec", "quotas"), ("data", names.EIP_LIMIT_KEY))
        ]
        if changed:
            terms = _plan_and_state(entitlement)
            yield f"no entry can keep all its limits. As {terms}, it changes {listing(changed, 6)}."
        if kept := kept_limits(result.objects.get(hrq_key(organization.name))):
            yield f"no entry can state {listing(kept)}. A takeover keeps that as it is."


def _plan_and_state(entitlement: Entitlement) -> str:
    return f"{entitlement.plan_id}, {entitlement.state}"


def _can_be_written(key: str, figure: Quantity | None) -> bool:
    try:
        return dict(parse_overrides(as_written({key: figure}))) == {key: figure}
    except ValueError:
        return False
