"""The input `work` of a `Workloads`. The program builds it, and the dynamic provider does it in another process."""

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
    """Each step is a `Change` in its JSON form."""
    settings: dict[str, Any]
    version: Version
    at: Any
    """The run's timestamp, which the provider also puts on the HRQ. It is unknown in a preview."""


def work_of(change_set: ChangeSet, name: str, changes: Sequence[Change], at: object) -> Work:
    settings = change_set.fleet.settings
    needed = settings.model_dump(by_alias=True, include=_SETTINGS)
    needed |= {"clusterId": change_set.cluster.uid, "organizations": LIVE if settings.live_organizations else "none"}
    version = version_of(change_set.fleet, name, change_set.planned_at)
    if "until" in version and not isinstance(at, str):
        # A grace period may start with the run, so a saved plan cannot know when it ends.
        version["until"] = cast("str", at)
    return Work(
        organization=name,
        steps=[change.as_json() for change in changes],
        settings=needed,
        version=version,
        at=at,
    )


def do_work(work: Work, cluster: Cluster) -> list[SkippedStep]:
    name = work["organization"]
    changes = list(map(Change.from_json, work["steps"]))
    settings = Settings.model_validate({"objectStore": {"enabled": False}, **work["settings"]})
    refused = []
    # Stop nothing unless this run wrote the HRQ here. Pulumi may have excluded it, or written it to another cluster.
    if any(change.action in LAPSING for change in changes) and work["at"] not in stamps_of(cluster.get(hrq_key(name))):
        reason = "the cluster that was read does not have the HRQ that this run's provider wrote"
        refused = [skipped(change, reason, failed=True) for change in changes if change.action in LAPSING]
        changes = [change for change in changes if change.action not in LAPSING]

    def look(_: Collection[str]) -> dict[str, Reconciliation]:
        return {name: leave_alone(name, read_live(cluster, settings, name), "", settings, cluster.now())}

    return refused + carry_out(cluster, settings, name, changes, work["version"], look)
