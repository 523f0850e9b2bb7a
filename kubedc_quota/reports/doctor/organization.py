"""`doctor ORG`: shows on one screen why an organization's pods or volumes are refused."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from rich.console import RenderableType

from kubedc_quota.cluster.client import Cluster
from kubedc_quota.errors import counted
from kubedc_quota.quota.gauges import full_limits, readings
from kubedc_quota.quota.manifests import hrq_key
from kubedc_quota.reconcile.findings import Severity
from kubedc_quota.reconcile.in_force import plan_in_force, state_in_force
from kubedc_quota.reconcile.result import Reconciliation
from kubedc_quota.reports.doctor.refusals import RefusedWorkload, refusals_of
from kubedc_quota.reports.terminal import lines, plain
from kubedc_quota.run.enforcement import reasons
from kubedc_quota.run.fleet import Fleet
from kubedc_quota.run.guards import describe
from kubedc_quota.run.mode import Mode
from kubedc_quota.run.planner import plan

_WORKLOADS_SHOWN = 6


@dataclass(frozen=True)
class Diagnosis:
    result: Reconciliation
    refusals: list[RefusedWorkload]
    notes: list[str]

    @property
    def is_lapsed(self) -> bool:
        state = state_in_force(self.result.name, self.result.live)
        return state is not None and state.lapsed

    @property
    def is_healthy(self) -> bool:
        return not (self.refusals or reasons(self.result))

    def as_json(self) -> dict[str, Any]:
        name, live = self.result.name, self.result.live
        return {
            "organization": name,
            "plan": plan_in_force(name, live),
            "state": state_in_force(name, live),
            "healthy": self.is_healthy,
            "refusals": [refusal.as_json(lapsed=self.is_lapsed) for refusal in self.refusals],
            "notes": self.notes,
        }


def diagnose_organization(fleet: Fleet, cluster: Cluster, name: str) -> Diagnosis:
    """The number of API requests does not grow with the fleet."""
    result = plan(fleet, cluster, Mode.REPORT, [name]).results[name]
    notes = []
    if why := reasons(result):
        notes.append(f"Its limits are not what its subscription gives: {why}")
    if stopped := sum(bool(workload.saved) for workload in result.live.workloads):
        notes.append(f"{counted(stopped, 'workload')} stopped. The first run after {name} pays starts them again.")
    hrq = result.live.original(hrq_key(name))
    if hrq and (full := full_limits(hrq)):
        figures = ", ".join(readings(full))
        notes.append(f"Its quota is full, so a pod or claim that is made by hand is refused too: {figures}.")
    notes += [
        *describe(result.obstacles),
        *result.warnings,
        *(note.text for note in result.status.having(Severity.NOTE)),
    ]
    notes += (str(warning) for warning in fleet.warnings if warning.field == name)
    return Diagnosis(result, refusals_of(cluster, {name: result.live})[name], notes)


def render(diagnosis: Diagnosis) -> Iterator[RenderableType]:
    report = diagnosis.as_json()
    by_workload = defaultdict(list)
    for refusal in diagnosis.refusals:
        by_workload[refusal.workload].append(refusal)
    terms = f"is {report['state']} on {report['plan']}" if report["state"] else "has no quota"
    verdict = f"{counted(len(by_workload), 'workload')} refused." if by_workload else "No workload is being refused."
    yield plain(f"{report['organization']} {terms}. {verdict}", "bold red" if by_workload else "bold")
    for found in list(by_workload.values())[:_WORKLOADS_SHOWN]:
        remedies = dict.fromkeys(refusal.remedy(lapsed=diagnosis.is_lapsed) for refusal in found[:3])
        yield lines([*map(plain, found[:3]), *(plain(f"  Fix: {remedy}", "cyan") for remedy in remedies)])
    if len(by_workload) > _WORKLOADS_SHOWN:
        yield plain(f"... and {len(by_workload) - _WORKLOADS_SHOWN:,} more; -o json has them all.")
    if diagnosis.notes:
        yield lines(plain(note, "yellow") for note in diagnosis.notes[: 2 * _WORKLOADS_SHOWN])
