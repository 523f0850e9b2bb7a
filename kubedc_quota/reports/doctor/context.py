"""What `doctor`'s checks know about the cluster.

Each part is read once, when a check first asks for it. So an unreadable part stops only the checks that need it.
"""

from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from datetime import datetime
from functools import cached_property
from typing import NamedTuple

from kubedc_quota.cluster.client import Cluster
from kubedc_quota.cluster.eips import count_public_eips
from kubedc_quota.cluster.namespaces import ALL_NAMESPACES, Namespaces
from kubedc_quota.quota import kinds
from kubedc_quota.quota.entitlement import Entitlement
from kubedc_quota.quota.kinds import Kind, Manifest
from kubedc_quota.quota.manifests import hrq_key
from kubedc_quota.quota.organization import State
from kubedc_quota.quota.settings import Settings
from kubedc_quota.reconcile.findings import Severity
from kubedc_quota.reports.in_force import read_fleet_in_force
from kubedc_quota.run.change_set import ChangeSet
from kubedc_quota.run.fleet import Fleet, load_fleet
from kubedc_quota.run.mode import Mode
from kubedc_quota.run.planner import plan
from kubedc_quota.sources.stack import Stack

HNC_CONFIGURATION = Kind("hnc.x-k8s.io/v1alpha2", "HNCConfiguration", "hncconfigurations")


class CannotTellError(Exception):
    """The check lacks the data that it needs. It is reported as skipped, and not as passed."""


class Detail(NamedTuple):
    """One line under a check."""

    text: str
    fault: bool = True
    """False makes it a warning: the cluster works as designed, but a tenant may well ask about this."""


@dataclass(frozen=True)
class Check:
    name: str
    title: str
    fix: str
    run: Callable[["Context"], Iterable[Detail]]


def check(name: str, title: str, fix: str) -> Callable[[Callable[["Context"], Iterable[Detail]]], Check]:
    return lambda run: Check(name, title, fix, run)


@dataclass
class Context:
    cluster: Cluster
    stack: Stack
    now: datetime

    @property
    def settings(self) -> Settings:
        return self.stack.settings

    @cached_property
    def fleet(self) -> Fleet:
        return read_fleet_in_force(load_fleet(self.stack, self.now, self.cluster), self.cluster)

    @cached_property
    def limited(self) -> dict[str, Entitlement]:
        """The organizations that should have a quota. A canceled organization with no namespace has left."""
        return {
            name: entitlement
            for name, entitlement in self.fleet.entitlements.items()
            if entitlement.hard and (entitlement.state is not State.CANCELED or name in self.namespaces)
        }

    @cached_property
    def namespaces(self) -> Namespaces:
        return Namespaces(self.cluster.list(ALL_NAMESPACES))

    @cached_property
    def change_set(self) -> ChangeSet:
        return plan(self.fleet, self.cluster, Mode.REPORT)

    @cached_property
    def quotas(self) -> dict[str, Manifest]:
        """The HRQs of this stack's organizations, whoever wrote them."""
        return {
            result.name: hrq
            for result in self.change_set.organizations
            if (hrq := result.live.original(hrq_key(result.name)))
        }

    @cached_property
    def public_ips(self) -> Counter[str]:
        return count_public_eips(self.cluster, self.namespaces)

    def notes_on(self, kind: Kind) -> Iterator[Detail]:
        notes = (note for result in self.change_set for note in result.status.having(Severity.NOTE))
        return (Detail(note.text, fault=False) for note in notes if note.key.kind == kind)

    def faults_in(self, *wanted_kinds: Kind) -> Iterator[Detail]:
        """The faults that the organizations' statuses report in objects of these kinds."""
        for result in self.change_set.organizations:
            for fault in result.status.faults:
                if fault.key.kind in wanted_kinds:
                    needs_name = fault.key.kind in (kinds.HRQ, kinds.S3_USER)
                    yield Detail(f"{result.name}: {fault.text}" if needs_name else fault.text)
