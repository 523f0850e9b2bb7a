"""The input `work` of an organization's `Workloads`, and how it is done. That happens in a process of its own.

It names steps and no versions, so that a saved plan still fits when a tenant has scaled a workload since.
"""

import time
from collections.abc import Sequence
from datetime import datetime
from typing import Any, NotRequired, TypedDict

from kubedc_quota.cluster.client import Cluster
from kubedc_quota.cluster.inventory import read_live
from kubedc_quota.quota import kinds
from kubedc_quota.quota.kinds import Manifest, ObjectKey, dig
from kubedc_quota.quota.manifests import hrq_key
from kubedc_quota.quota.organization import State
from kubedc_quota.quota.settings import Settings
from kubedc_quota.reconcile.findings import Severity
from kubedc_quota.reconcile.in_force import state_in_force
from kubedc_quota.reconcile.live import Live
from kubedc_quota.reconcile.objects import changes_to
from kubedc_quota.reconcile.result import Action, Change
from kubedc_quota.reconcile.status import status_of
from kubedc_quota.reconcile.workloads import KINDS
from kubedc_quota.run.enforcement import RESTORE_PATIENCE_SECONDS
from kubedc_quota.run.plan import Plan
from kubedc_quota.run.rereading import overtaken
from kubedc_quota.run.resources import stamps_of
from kubedc_quota.run.writes import LAPSING, Unmade, carry_out, unmade

_KINDS = kinds.MANAGED | {kind.name: kind for kind in (*KINDS, kinds.BUCKET_CLAIM, kinds.BUCKET, kinds.POD)}
_SETTINGS = {"owner", "grace_period_days", "await_seconds"}


class Step(TypedDict):
    action: str
    kind: str
    namespace: str
    name: str
    uid: NotRequired[str]
    """Of what is deleted or evicted."""
    gateway: NotRequired[dict[str, str]]
    """Of a bucket: the address and the owner."""
    manifest: NotRequired[Manifest]
    """Of what is written. Only the components that release 0.1 copied into projects pass those."""


class Work(TypedDict):
    organization: str
    steps: list[Step]
    settings: dict[str, Any]
    planned: str
    """The state that its annotations gave. Empty where it comes from a file."""
    now: Any
    at: Any
    """The run's time, which the provider has put on the HRQ. Both times are unknown in a preview."""


def work_of(plan: Plan, name: str, changes: Sequence[Change], at: object) -> Work:
    settings = plan.fleet.settings
    return Work(
        organization=name,
        steps=list(map(_step_of, changes)),
        settings={"context": settings.context, "clusterId": plan.destination.cluster_id}
        | settings.model_dump(by_alias=True, include=_SETTINGS),
        planned=plan.fleet.stated(name).value if settings.live_organizations and name in plan.fleet.roster else "",
        now=plan.fleet.now.isoformat() if isinstance(at, str) else at,
        at=at,
    )


def _step_of(change: Change) -> Step:
    kind, namespace, name = change.key
    step = Step(action=change.action.name.lower(), kind=kind.name, namespace=namespace, name=name)
    if change.action in (Action.REMOVE, Action.EVICT):
        step["uid"] = dig(change.existing, "metadata", "uid") or ""
    elif gateway := dig(change.existing, "gateway"):
        step["gateway"] = gateway
    elif change.desired:
        step["manifest"] = change.desired
    return step


class Worker:
    """Does the work of every organization in one run."""

    def __init__(self) -> None:
        self._clusters: dict[tuple[str, str], Cluster] = {}
        self._has_given_up = False

    def do(self, work: Work, *, after_provider: bool = True) -> list[Unmade]:
        if not work["steps"]:
            return []
        name, now = work["organization"], datetime.fromisoformat(work["now"])
        values = {"organizations": "none", "objectStore": {"enabled": False}, **work["settings"]}
        settings = Settings.model_validate(values)
        if (place := (settings.context, settings.cluster_id)) not in self._clusters:
            self._clusters[place] = Cluster.connect(*place)
        cluster = self._clusters[place]
        changes = [change for step in work["steps"] for change in _changes_of(cluster, step)]
        refused = _refused(cluster, work, changes) if after_provider else []
        steps = {each["step"] for each in refused}
        return refused + carry_out(
            cluster,
            [each for each in changes if each.step not in steps],
            lambda: work["planned"] and overtaken(cluster, name, State(work["planned"]), settings, now),
            lambda: self._await_quota(cluster, settings, name, now),
        )

    def _await_quota(self, cluster: Cluster, settings: Settings, name: str, now: datetime) -> bool:
        """Once HNC has let one organization down, the others do not each wait as long."""
        deadline = time.monotonic() + min(settings.await_seconds or 5, RESTORE_PATIENCE_SECONDS)
        while status_of(name, None, read_live(cluster, settings, name), settings, now).having(Severity.LAGGING):
            if self._has_given_up or time.monotonic() > deadline:
                self._has_given_up = True
                return False
            time.sleep(0.2)
        return True


def _changes_of(cluster: Cluster, step: Step) -> list[Change]:
    key, action = ObjectKey(_KINDS[step["kind"]], step["namespace"], step["name"]), Action[step["action"].upper()]
    if "manifest" in step:
        return [each for each in changes_to(key, step["manifest"], cluster.get(key)) if each.action is action]
    return [Change(action, key, {"metadata": {"uid": step.get("uid", "")}, "gateway": step.get("gateway")})]


def _refused(cluster: Cluster, work: Work, changes: list[Change]) -> list[Unmade]:
    """The provider may have been kept from the HRQ, or may write to another cluster than this one."""
    hrq = cluster.get(key := hrq_key(work["organization"]))
    if work["at"] not in stamps_of(hrq):
        reason = "the cluster that was read does not have the HRQ that this run's provider wrote"
        if found := [unmade(each, reason, failed=True) for each in changes if each.action in LAPSING]:
            return found
    state = state_in_force(key.namespace, Live(objects={key: hrq} if hrq else {}))
    if state and state.lapsed and not any(each.key == key for each in changes):
        starting = (each for each in changes if each.action in (Action.RESTORE, Action.WAKE, Action.TIDY))
        return [unmade(each, f"its HRQ is still that of a {state} organization", failed=True) for each in starting]
    return []
