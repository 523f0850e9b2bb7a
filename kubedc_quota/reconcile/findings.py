"""The findings in an organization's status. Each has a code, the object that it is about, and some data.

Callers select findings by code or severity, and never by text. Each code has its wording for the operator, which is
filled in only when the finding is shown.
"""

from collections.abc import Collection, Mapping
from enum import Enum, StrEnum, unique
from typing import NamedTuple

from kubedc_quota.errors import counted, listing, printable
from kubedc_quota.quota.gauges import Gauge, readings
from kubedc_quota.quota.kinds import ObjectKey

MAX_LEFTOVER_TEXT = 500
"""The longest text for a workload that still runs, because a tenant chooses the names in that text."""


class Severity(StrEnum):
    FAULT = "fault"
    LAGGING = "lagging"
    """A fault that ends by itself, provided that HNC and the quota controller are running."""
    PENDING = "pending"
    """Rook has not answered yet. This is not a fault, and a run does not wait for the answer."""
    RUNNING = "running"
    """A canceled organization still has a workload or an address that no run will end.

    It is reported, and does not fail a run.
    """
    DUE = "due"
    """A canceled organization still has a running workload, which the next run will stop."""
    NOTE = "note"


@unique
class Code(Enum):
    """Each code has a severity and a wording, whose placeholders `Finding.text` fills in."""

    HRQ_HAS_NO_STATUS = Severity.LAGGING, "its HRQ has no status, so it limits nothing."
    HRQ_STATUS_IS_STALE = Severity.LAGGING, "HNC has not taken up the last change to its HRQ."
    NAMESPACE_HAS_NO_QUOTA = Severity.LAGGING, "{key.namespace} has no ResourceQuota {key.name}, so nothing limits it."
    LIMITS_NOT_CARRIED = Severity.LAGGING, "HNC has not carried the HRQ's limits into {key.namespace}."
    QUOTA_STATUS_IS_STALE = (
        Severity.LAGGING,
        "The quota in {key.namespace} has no current status. Check that kube-controller-manager runs.",
    )
    HNC_QUOTA_KEPT_OUT = (
        Severity.FAULT,
        "The project quota of {key.namespace} keeps HNC's out, so nothing limits it. Remove {limits} from it.",
    )
    PROJECT_OUTSIDE_TREE = (
        Severity.FAULT,
        "{key.name} is one of its projects, but not under it in HNC's tree, so its quota is not enforced there.",
    )
    PLAN_LIMIT_NOT_COUNTED = Severity.NOTE, "Its plan limits nothing by {limits}: the cluster counts no such kind."
    PLAN_HAS_LOOPHOLE = Severity.FAULT, "{loophole}"
    PODS_GOT_IN_EARLY = (
        Severity.FAULT,
        "It uses {usage}: pods got into {namespaces} before its quota did. Delete them. "
        "docs/cluster.md says how to close that window.",
    )
    USAGE_ABOVE_LIMITS = Severity.NOTE, "It uses more than its limits: {usage}."

    LIMIT_RANGE_IS_MISSING = (
        Severity.FAULT,
        '{key.namespace} lacks {key.name}, so pods are rejected with "must specify limits".',
    )
    LIMIT_RANGE_NOT_COPIED = Severity.LAGGING, LIMIT_RANGE_IS_MISSING[1]
    LIMIT_RANGE_IS_STALE = Severity.LAGGING, "HNC has not carried the plan's LimitRange into {key.namespace}."
    PROJECT_HAS_OWN_LIMIT_RANGE = Severity.FAULT, "{key.namespace} has a {key.name} of its own, not the plan's."

    PROJECT_QUOTA_HAS_SCOPES = (
        Severity.FAULT,
        "{key} has scopes, which cannot be changed, so other pods escape it. Delete it; a run recreates it.",
    )
    PROJECT_QUOTA_BLOCKS_HNC = (
        Severity.NOTE,
        "The project quota of {key.namespace} leaves no room for HNC's own objects. Remove {limits} from it.",
    )
    PROJECT_LIMIT_NOT_COUNTED = (
        Severity.NOTE,
        "The project quota of {key.namespace} limits nothing by {limits}: the cluster counts no such kind.",
    )
    PROJECT_QUOTA_IS_FULL = Severity.NOTE, "The project quota of {key.namespace} is full: {usage}."

    OTHER_QUOTA_IS_FULL = Severity.NOTE, "{key} is not the plan's, and is full: {some_usage}."
    OTHER_BOUNDS = Severity.NOTE, "{key} is not the plan's, and has another {bounds}. Delete it, unless that is meant."
    OTHER_DEFAULTS = (
        Severity.NOTE,
        "{key} is not the plan's, and has another {bounds}. So defaults vary from pod to pod. "
        "Delete it, unless that is meant.",
    )

    S3_USER_FAILED = (
        Severity.FAULT,
        "Rook reports {phase} for its S3 user, so its S3 limit is not enforced. Check objectStore.store.",
    )
    S3_USER_IS_PENDING = Severity.PENDING, "Rook has not answered for its S3 user yet."
    S3_USER_HAS_CAPABILITIES = (
        Severity.NOTE,
        "Its S3 user has capabilities, with which it can switch off its own quota. Remove spec.capabilities.",
    )

    PODS_ARE_UNKNOWN = Severity.NOTE, "Its pods cannot be listed, so it is not known what still runs."
    STOP_IS_DUE = Severity.DUE, "{key} still runs: the next run stops it."
    PODS_ARE_ENDING = Severity.RUNNING, "{key} still runs: it is stopped, but its pods have not ended."
    PODS_DO_NOT_END = Severity.RUNNING, "{key} still runs: it was told to end, and has not."
    NOTHING_WOULD_RESTART = Severity.RUNNING, "{key} still runs: nothing would start it again."
    DAEMON_SET_RUNS = Severity.RUNNING, "{key} still runs: a DaemonSet cannot be scaled down."
    KIND_CANNOT_BE_STOPPED = Severity.RUNNING, "{key} still runs: it is not of a kind that can be stopped."
    WORKLOAD_NOT_SEEN = (
        Severity.RUNNING,
        "{key} still runs: stopping it takes rights to {key.kind.resource} that deploy/rbac.yaml grants.",
    )
    WORKLOAD_HAS_CONTROLLER = Severity.RUNNING, "{key} still runs: {controller} controls it."
    STOP_WOULD_DELETE_VOLUMES = (
        Severity.RUNNING,
        "{key} still runs: with whenScaled: Delete, scaling it down would delete its volumes.",
    )
    STOP_IS_CONTESTED = Severity.RUNNING, "{key} still runs: something starts it again whenever it is stopped."
    HAS_ADDRESS = Severity.RUNNING, "{key} still has an address: only its owner can give that up."
    HAS_UNSEEN_SERVICES = Severity.RUNNING, "it still has {services}. To see their names, allow listing Services."

    def __init__(self, severity: Severity, wording: str) -> None:
        self.severity, self.wording = severity, wording


class Bound(NamedTuple):
    """Names one value of a LimitRange, such as Container max cpu."""

    type: str
    field: str
    resource: str

    @property
    def is_default(self) -> bool:
        return self.field in ("default", "defaultRequest")

    def __str__(self) -> str:
        return f"{self.type} {self.field} {self.resource}"


class Finding(NamedTuple):
    """A finding has only the data that its code's wording uses.

    A finding about a running workload may also have `pods` and `can_evict`.
    """

    code: Code
    key: ObjectKey
    limits: Collection[str] = ()
    """Keys of a quota."""
    usage: Mapping[str, Gauge] = {}
    """By key, the limits that are full or exceeded."""
    bounds: Collection[Bound] = ()
    namespaces: Collection[str] = ()
    phase: str = ""
    """The phase that Rook reports for an S3 user."""
    controller: ObjectKey | None = None
    pods: Collection[str] = ()
    """The pods' names, for a workload of an unknown kind. An operator has no other way to find those pods."""
    can_evict: bool = False
    """Whether the setting evictWhenCanceled would end the workload's pods."""
    services: int = 0
    loophole: str = ""

    @property
    def severity(self) -> Severity:
        return self.code.severity

    @property
    def is_fault(self) -> bool:
        return self.severity in (Severity.FAULT, Severity.LAGGING)

    @property
    def is_ending(self) -> bool:
        """Whether this is about a stopped workload whose pods have not ended yet."""
        return self.code is Code.PODS_ARE_ENDING

    @property
    def text(self) -> str:
        """The finding in words, for an operator."""
        text = self.code.wording.format(
            key=self.key,
            limits=listing(self.limits),
            usage=listing(readings(self.usage)),
            some_usage=listing(readings(self.usage), 5),
            bounds=listing(map(str, self.bounds), 5),
            namespaces=listing(self.namespaces, 3),
            phase=self.phase,
            loophole=self.loophole,
            controller=self.controller and f"{self.controller.kind.name} {self.controller.name}",
            services=counted(self.services, "LoadBalancer Service"),
        )
        if self.pods:
            text += f" It has the {'pod' if len(self.pods) == 1 else 'pods'} {listing(self.pods, 3)}."
        if self.can_evict:
            text += " Set evictWhenCanceled to evict its pods."
        return printable(text[:MAX_LEFTOVER_TEXT] if self.severity is Severity.RUNNING else text)
