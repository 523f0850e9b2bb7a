"""Emits Kubernetes Events on an Organization, so that `kubectl describe` shows what happened to its quota."""

import socket
import time
from collections import deque
from collections.abc import Callable, Iterator
from datetime import UTC, datetime

from kubedc_quota.cluster.client import Cluster, ClusterError, Refusal
from kubedc_quota.cluster.subscriptions import organization_key
from kubedc_quota.errors import listing
from kubedc_quota.quota import kinds, names
from kubedc_quota.quota.fields import format_time
from kubedc_quota.quota.kinds import Kind, Manifest
from kubedc_quota.reconcile.result import Action, Change, Reconciliation
from kubedc_quota.run.guards import describe
from kubedc_quota.sources.roster import Unreadable
from kubedc_quota.watch.telemetry import Log

MAX_WAITING = 10_000
MAX_MESSAGE = 1000
FORBIDDEN_SECONDS = 300
"""After the API server forbids an Event, Events are dropped without a request for this long."""

EVENT = Kind("v1", "Event", "events")


class Events:
    """A queue of Events. No quota waits for an Event, and an Event that cannot be created is dropped."""

    def __init__(self, cluster: Cluster, log: Log) -> None:
        self._cluster, self._log = cluster, log
        self._waiting: deque[tuple[str, Manifest]] = deque(maxlen=MAX_WAITING)
        self._forbidden_at: float | None = None

    def add(self, organization: str, severity: str, reason: str, message: str) -> None:
        now = format_time(datetime.now(UTC).replace(microsecond=0))
        event = {"type": severity, "reason": reason, "message": message[:MAX_MESSAGE], "count": 1}
        metadata = {"name": f"{organization}.{time.time_ns():x}", "namespace": organization}
        self._waiting.append(
            (organization, {"metadata": metadata, **event, "firstTimestamp": now, "lastTimestamp": now})
        )

    def send(self, known: Callable[[str], Manifest | None], go_on: Callable[[], bool]) -> None:
        """Sends the queued Events while `go_on` allows. `known` looks an Organization up without a request."""
        while self._waiting and go_on():
            name, event = self._waiting.popleft()
            if self._forbidden_at is not None and time.monotonic() - self._forbidden_at < FORBIDDEN_SECONDS:
                continue
            try:
                if organization := known(name) or self._cluster.get(organization_key(name)):
                    self._cluster.create(EVENT, event | _about(organization))
                    self._forbidden_at = None
            except ClusterError as error:
                if error.refusal is Refusal.NO_RIGHT:
                    if self._forbidden_at is None:
                        fix = "It goes on without them. deploy/watch.yaml grants the right to create events."
                        self._log("warning", "cannot emit events", message=fix)
                    self._forbidden_at = time.monotonic()


def _about(organization: Manifest) -> Manifest:
    identity = {key: organization["metadata"][key] for key in ("name", "namespace", "uid")}
    return {
        "involvedObject": {"apiVersion": kinds.ORGANIZATION.api_version, "kind": kinds.ORGANIZATION.name, **identity},
        "source": {"component": names.FIELD_MANAGER},
        "reportingComponent": names.FIELD_MANAGER,
        "reportingInstance": socket.gethostname(),
    }


def events_of(result: Reconciliation, done: list[Change]) -> Iterator[tuple[str, str]]:
    """The reason and the message of each Event for the changes in `done`."""
    entitlement = result.entitlement
    if not entitlement:
        return
    if objects := [change for change in done if change.action.is_on_our_object]:
        subscription = ", ".join(filter(None, [entitlement.plan_id, entitlement.state.value]))
        yield "QuotaChanged", f"Now {subscription}: {'; '.join(map(_described, sorted(objects, key=_hrq_first)))}."
    for action, reason, verb in (
        (Action.STOP, "WorkloadsStopped", "Stopped"),
        (Action.EVICT, "WorkloadsStopped", "Evicted"),
        (Action.BLOCK, "QuotaChanged", "Blocked uploads to"),
        (Action.RESTORE, "WorkloadsRestored", "Restored"),
    ):
        if workloads := [str(change.key) for change in done if change.action is action]:
            yield reason, f"{verb} {listing(workloads, 10)}."


def obstruction(result: Reconciliation, unreadable: Unreadable | None) -> str:
    """Why the organization does not get all that its subscription gives. Empty if it does."""
    found = [*([unreadable.reason] if unreadable else []), *describe(result.obstacles)]
    if freeze := result.restrictions.freeze:
        found.append(f"{freeze}.")
    return " ".join(found) or result.left_alone


def _hrq_first(change: Change) -> bool:
    return change.key.kind != kinds.HRQ


def _described(change: Change) -> str:
    limits = [
        f"{difference.path[-1]} {difference.existing or 'none'} -> {difference.desired or 'none'}"
        for difference in change.differences
        if change.key.kind == kinds.HRQ and difference.path[:2] == ("spec", "hard")
    ]
    verbs = {Action.REMOVE: "removed", Action.LIFT: "lifted"}
    verb = verbs.get(change.action, "updated" if change.existing else "created")
    return ", ".join(limits) or f"{verb} {change.key}"
