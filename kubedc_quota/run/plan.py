"""The plan: all that one run will do, made once. Nothing later reads the files again, or does what it does not have."""

from collections.abc import Collection, Iterator
from dataclasses import dataclass, field
from functools import cached_property

from kubedc_quota.cluster.client import Cluster
from kubedc_quota.errors import listing
from kubedc_quota.history.historian import Historian
from kubedc_quota.quota.kinds import ObjectKey
from kubedc_quota.quota.manifests import organization_manifests
from kubedc_quota.reconcile.findings import Severity
from kubedc_quota.reconcile.lapse import still_running
from kubedc_quota.reconcile.live import Live
from kubedc_quota.reconcile.result import Action, Reconciliation
from kubedc_quota.run.brake import apply_brake
from kubedc_quota.run.fleet import Fleet
from kubedc_quota.run.guards import describe, guard, missing_rights, rewrites
from kubedc_quota.run.model import Destination
from kubedc_quota.run.run import SHARED, Run
from kubedc_quota.run.upcoming import summarize_upcoming, usage_of_those_due

DRIFT_SHOWN = 100


@dataclass(frozen=True)
class Plan:
    fleet: Fleet
    destination: Destination
    results: dict[str, Reconciliation]
    """By organization, and under SHARED. Their `changes` are those that this run makes."""
    warnings: list[str]
    upcoming: list[str]
    """What the clock will change soon."""
    failures: list[str] = field(default_factory=list)
    """Known beforehand. They fail the run once all else is done."""
    held_back: list[str] = field(default_factory=list)
    """By the brake or an invalid catalogue. It fails the run but no preview, or `up` would stop before payments."""
    only: dict[str, set[ObjectKey | None]] | None = None
    """For a run with targets, all that need be registered: by organization, its objects, and None for `Workloads`."""
    historian: Historian | None = None

    def is_repriced(self, name: str) -> bool:
        """A price is in no object. So its `Workloads` gets empty work, which Pulumi can show, refuse or leave out."""
        result = self.results[name]
        if self.historian is None or result.entitlement is None or result.changes or result.left_alone:
            return False
        return self.historian.is_repriced(name, result.entitlement.price)

    def registers(self, name: str, key: ObjectKey | None) -> bool:
        return self.only is None or key in self.only.get(name, ())

    @cached_property
    def cluster(self) -> Cluster:
        return Cluster.connect(self.destination.context, self.destination.cluster_id)

    def is_lapsed_by_annotation(self, name: str) -> bool:
        """A payment can then come at any moment of the run."""
        result = self.results[name]
        lapsed = result.entitlement is not None and result.entitlement.state.lapsed
        return self.fleet.settings.live_organizations and lapsed and not result.left_alone


def make_plan(
    run: Run, actions: Collection[Action], *, tolerant: bool = False, read_only: bool = False, goes_on: bool = False
) -> Plan:
    """Raises RefusedError where a guard refuses the run. `guard` explains the options."""
    fleet, settings = run.fleet, run.fleet.settings
    brake = apply_brake(run, actions)
    failures = guard(run, actions, tolerant=tolerant, read_only=read_only, goes_on=goes_on)
    warnings = [
        *filter(None, [str(brake), fleet.catalogue_fault, run.cluster.clock_warning()]),
        *map(str, fleet.warnings),
        *(text for result in run for text in (*result.warnings, *still_running(result))),
        *describe((each for result in run for each in result.obstacles if not failures), meanwhile=True),
        *(() if Action.PRUNE in actions else _additions(run)),
        *(() if read_only else missing_rights(run.cluster, settings)),
        *(f"{result.name}: {each.text}" for result in run for each in result.status.having(Severity.NOTE)),
    ]
    for result in run:
        result.blocked += [each for each in result.changes if each.action not in actions]
        result.changes = result.doing(*actions)
    destination = Destination(context=settings.context, cluster_id=run.cluster.uid, retain=settings.retain)
    upcoming = list(summarize_upcoming(fleet, usage_of_those_due(run)))
    held_back = list(filter(None, [str(brake) if brake.held else "", fleet.catalogue_fault]))
    failed = list(describe(failures))
    return Plan(fleet, destination, run.results, warnings, upcoming, failed, held_back, historian=run.historian)


def plan_to_render(fleet: Fleet) -> Plan:
    results = {SHARED: Reconciliation(SHARED, None, Live(), {ObjectKey.of(m): m for m in fleet.shared_manifests()})}
    for name, each in fleet.entitlements.items():
        objects = {ObjectKey.of(manifest): manifest for manifest in organization_manifests(each, fleet.settings)}
        results[name] = Reconciliation(name, each, Live(), objects)
    warnings, upcoming = list(map(str, fleet.warnings)), list(summarize_upcoming(fleet, {}))
    return Plan(fleet, Destination(render_to=fleet.settings.render_to), results, warnings, upcoming)


def to_write(result: Reconciliation) -> set[ObjectKey]:
    """The objects that the provider must write, whatever its state holds."""
    return {*(each.key for each in result.changes if each.action.is_the_providers), *rewrites(result)}


def _additions(run: Run) -> Iterator[str]:
    found = [
        f"{each.field} of {change.key}{change.by(each)}"
        for result in run
        for change in result.doing(Action.PRUNE)
        for each in change.differences
    ]
    if found:
        yield f"Added outside Pulumi, and left: {listing(found, DRIFT_SHOWN)}. `quotactl drift --fix` removes them."
