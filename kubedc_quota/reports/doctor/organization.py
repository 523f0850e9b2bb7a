"""`doctor ORG`: why one organization's pods or volumes are refused, on one screen."""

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

_SHOWN = 6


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
            "refusals": [each.as_json(lapsed=self.is_lapsed) for each in self.refusals],
            "notes": self.notes,
        }


def diagnose_organization(fleet: Fleet, cluster: Cluster, name: str) -> Diagnosis:
    """No request grows with the fleet."""
    result = plan(fleet, cluster, Mode.REPORT, [name]).results[name]
    notes = [f"Its limits are not what its subscription gives: {why}"] if (why := reasons(result)) else []
    if stopped := sum(bool(each.saved) for each in result.live.workloads):
        notes.append(f"{counted(stopped, 'workload')} stopped. They come back once it pays, and a run has seen that.")
    if (hrq := result.live.original(hrq_key(name))) and (full := full_limits(hrq)):
        figures = ", ".join(readings(full))
        notes.append(f"Its quota is full, so a pod or claim that is made by hand is refused too: {figures}.")
    notes += [
        *describe(result.obstacles),
        *result.warnings,
        *(each.text for each in result.status.having(Severity.NOTE)),
    ]
    notes += (str(each) for each in fleet.warnings if each.field == name)
    return Diagnosis(result, refusals_of(cluster, {name: result.live})[name], notes)


def render(diagnosis: Diagnosis) -> Iterator[RenderableType]:
    report, by_workload = diagnosis.as_json(), defaultdict(list)
    for each in diagnosis.refusals:
        by_workload[each.workload].append(each)
    terms = f"is {report['state']} on {report['plan']}" if report["state"] else "has no quota"
    verdict = f"{counted(len(by_workload), 'workload')} refused." if by_workload else "No workload is being refused."
    yield plain(f"{report['organization']} {terms}. {verdict}", "bold red" if by_workload else "bold")
    for found in list(by_workload.values())[:_SHOWN]:
        remedies = dict.fromkeys(each.remedy(lapsed=diagnosis.is_lapsed) for each in found[:3])
        yield lines([*map(plain, found[:3]), *(plain(f"  Fix: {each}", "cyan") for each in remedies)])
    if len(by_workload) > _SHOWN:
        yield plain(f"... and {len(by_workload) - _SHOWN:,} more; -o json has them all.")
    if diagnosis.notes:
        yield lines(plain(each, "yellow") for each in diagnosis.notes[: 2 * _SHOWN])
