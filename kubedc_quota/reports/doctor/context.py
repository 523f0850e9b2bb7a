"""What `doctor` knows of the cluster. Each part is read once, when a check first asks, so one gap stops few checks."""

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
    """The check has nothing to go by, which is not the same as passing."""


class Detail(NamedTuple):
    """One line under a check."""

    text: str
    fault: bool = True
    """False where the cluster works as designed, though a tenant may well ask about it."""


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
        """The organizations that should have a quota. One that is canceled and has no namespace has left."""
        return {
            name: each
            for name, each in self.fleet.entitlements.items()
            if each.hard and (each.state is not State.CANCELED or name in self.namespaces)
        }

    @cached_property
    def namespaces(self) -> Namespaces:
        return Namespaces(self.cluster.list(ALL_NAMESPACES))

    @cached_property
    def run(self) -> ChangeSet:
        return plan(self.fleet, self.cluster, Mode.REPORT)

    @cached_property
    def quotas(self) -> dict[str, Manifest]:
        """The HRQs of this stack's organizations, whoever wrote them."""
        return {each.name: hrq for each in self.run.organizations if (hrq := each.live.original(hrq_key(each.name)))}

    @cached_property
    def public_ips(self) -> Counter[str]:
        return count_public_eips(self.cluster, self.namespaces)

    def notes_on(self, kind: Kind) -> Iterator[Detail]:
        notes = (each for result in self.run for each in result.status.having(Severity.NOTE))
        return (Detail(each.text, fault=False) for each in notes if each.key.kind == kind)

    def faults_in(self, *of: Kind) -> Iterator[Detail]:
        """What the status of each organization says of these kinds."""
        for result in self.run.organizations:
            for each in result.status.faults:
                if each.key.kind in of:
                    yield Detail(
                        f"{result.name}: {each.text}" if each.key.kind in (kinds.HRQ, kinds.S3_USER) else each.text
                    )
