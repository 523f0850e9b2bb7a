"""The input `work` of an organization's `Workloads`, and how it is done. That happens in a process of its own."""

from collections.abc import Collection, Sequence
from typing import Any, TypedDict, cast

from kubedc_quota.cluster.client import Cluster
from kubedc_quota.cluster.inventory import read_live
from kubedc_quota.quota.manifests import hrq_key
from kubedc_quota.quota.settings import LIVE, Settings
from kubedc_quota.reconcile.organization import leave_alone
from kubedc_quota.reconcile.result import Change, Reconciliation
from kubedc_quota.run.change_set import ChangeSet
from kubedc_quota.run.rereading import Version, version_of
from kubedc_quota.run.resources import stamps_of
from kubedc_quota.run.writes import LAPSING, SkippedStep, carry_out, skipped

_SETTINGS = {"context", "owner", "grace_period_days", "await_seconds", "platform_namespace"}


class Work(TypedDict):
    organization: str
    steps: list[dict[str, Any]]
    """Each is a `Change` in its JSON form."""
    settings: dict[str, Any]
    version: Version
    at: Any
    """The run's time, which the provider has put on the HRQ. It is unknown in a preview."""


def work_of(change_set: ChangeSet, name: str, changes: Sequence[Change], at: object) -> Work:
    settings = change_set.fleet.settings
    needed = settings.model_dump(by_alias=True, include=_SETTINGS)
    needed |= {"clusterId": change_set.cluster.uid, "organizations": LIVE if settings.live_organizations else "none"}
    version = version_of(change_set.fleet, name, change_set.planned_at)
    if "until" in version and not isinstance(at, str):
        version["until"] = cast("str", at)  # A grace period may start with the run, which a saved plan cannot know.
    return Work(
        organization=name,
        steps=[change.as_json() for change in changes],
        settings=needed,
        version=version,
        at=at,
    )


def do_work(work: Work, cluster: Cluster) -> list[SkippedStep]:
    name, changes = work["organization"], list(map(Change.from_json, work["steps"]))
    settings = Settings.model_validate({"objectStore": {"enabled": False}, **work["settings"]})
    refused = []
    # The provider may have been kept from the HRQ, or may write to another cluster than this one.
    if any(each.action in LAPSING for each in changes) and work["at"] not in stamps_of(cluster.get(hrq_key(name))):
        reason = "the cluster that was read does not have the HRQ that this run's provider wrote"
        refused = [skipped(each, reason, failed=True) for each in changes if each.action in LAPSING]
        changes = [each for each in changes if each.action not in LAPSING]

    def look(_: Collection[str]) -> dict[str, Reconciliation]:
        return {name: leave_alone(name, read_live(cluster, settings, name), "", settings, cluster.now())}

    return refused + carry_out(cluster, settings, name, changes, work["version"], look)
