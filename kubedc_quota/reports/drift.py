"""`drift`: finds every way in which the cluster differs from what the plans and organizations call for."""

from collections.abc import Iterator
from dataclasses import dataclass
from enum import StrEnum
from typing import Any

from kubedc_quota.cluster.buckets import over_storage, storage_or_trouble
from kubedc_quota.quota import kinds, names
from kubedc_quota.quota.kinds import Manifest, ObjectKey, dig, labels_of
from kubedc_quota.quota.manifests import catalogue_key, hrq_key, s3_user_key
from kubedc_quota.quota.objects import editor_of, is_inherited, is_left_to_tenant, is_ours, manager_of
from kubedc_quota.quota.organization import State
from kubedc_quota.quota.quantity import same_quantity
from kubedc_quota.reconcile.findings import Finding, Severity
from kubedc_quota.reconcile.result import Action, Cause, Change, Reconciliation
from kubedc_quota.run.change_set import ChangeSet
from kubedc_quota.run.enforcement import CATCH_UP_SECONDS, await_hnc
from kubedc_quota.run.mode import Mode
from kubedc_quota.run.planner import plan

_BLOCKED = "Clear the obstacle named in the warnings."
_FOREIGN = "The object is someone else's. Add its organization to the setting takeOver."


class DriftType(StrEnum):
    CHANGED = "changed"
    MISSING = "missing"
    ADDED = "added"
    RUNNING = "running"
    STOPPED = "stopped"
    UNWANTED = "unwanted"
    UNENFORCED = "unenforced"
    UNREADABLE = "unreadable"


@dataclass(frozen=True)
class Drift:
    type: DriftType
    organization: str | None
    key: ObjectKey
    field: str = ""
    desired: Any = None
    existing: Any = None
    manager: str | None = None
    advice: str = ""
    """What a person must do. It is empty if `--fix` repairs the drift."""
    awaits_takeover: bool = False
    """Whether the only obstacle is that the object is someone else's."""

    @property
    def is_about_a_limit(self) -> bool:
        """Whether a takeover would change a limit here. A takeover keeps quota keys that the plan does not name."""
        if self.type is DriftType.ADDED:
            return self.field.startswith("spec.limits")
        return self.field.startswith(("spec.hard", "spec.limits", "spec.quotas", "data.limit"))

    def as_json(self) -> dict[str, Any]:
        return {
            "type": self.type.value,
            "organization": self.organization,
            "kind": self.key.kind.name,
            "namespace": self.key.namespace or None,
            "name": self.key.name,
            "field": self.field or None,
            "desired": self.desired,
            "live": self.existing,
            "manager": self.manager,
            "fixable": not self.advice,
            "advice": self.advice or None,
        }


def find_drift(change_set: ChangeSet) -> list[Drift]:
    found = [
        *(drift for result in change_set for drift in _in_changes(result)),
        *_unwanted(change_set),
        *_unenforced(change_set),
    ]
    found += [
        Drift(DriftType.UNREADABLE, name, ObjectKey(kinds.ORGANIZATION, name, name), advice=unreadable.reason)
        for name, unreadable in change_set.fleet.unreadable.items()
    ]
    return sorted(found, key=lambda drift: (drift.organization or "", drift.key))


def retained(change_set: ChangeSet) -> list[str]:
    """Names the customers who have left. The S3 user of each stays in the cluster with its data, but cannot upload."""
    settings, namespaces = change_set.fleet.settings, change_set.inventory.namespaces
    users = ((key.name, manifest) for key, manifest in change_set.inventory.objects() if key.kind == kinds.S3_USER)
    return sorted(
        name
        for name, user in users
        if is_ours(user, settings.owner) and same_quantity(dig(user, "spec", "quotas", "maxSize"), "0")
        if name not in namespaces and name not in change_set.fleet.roster and settings.shard.includes(name)
    )


def storage_warnings(change_set: ChangeSet) -> list[str]:
    namespaces = {result.name: result.live.namespaces for result in change_set.organizations}
    used, trouble = storage_or_trouble(change_set.cluster, change_set.fleet.settings, namespaces)
    over = (over_storage(name, amount, change_set.results[name].entitlement) for name, amount in used.items())
    return list(filter(None, [trouble, *over]))


def _in_changes(result: Reconciliation) -> Iterator[Drift]:
    is_foreign = {obstacle.cause for obstacle in result.obstacles} == {Cause.FOREIGN}
    for change in result.changes:
        yield from _in_change(result.name or None, change, advice="")
    for change in result.blocked:
        yield from _in_change(result.name or None, change, _FOREIGN if is_foreign else _BLOCKED, is_foreign=is_foreign)
    if not result.left_alone:
        for finding in result.status.having(Severity.RUNNING):
            yield Drift(DriftType.RUNNING, result.name, finding.key, advice=finding.text)


def _in_change(organization: str | None, change: Change, advice: str, *, is_foreign: bool = False) -> Iterator[Drift]:
    key, existing = change.key, change.existing
    if existing is None:
        yield Drift(DriftType.MISSING, organization, key, advice=advice, awaits_takeover=is_foreign)
        return
    if change.action is Action.EVICT:
        yield Drift(DriftType.RUNNING, organization, key)
    elif change.action is Action.UNBLOCK:
        yield Drift(DriftType.STOPPED, organization, key, "uploads to buckets", "allowed", "blocked")
    elif change.action is Action.TIDY and (switch := change.switch):
        yield Drift(DriftType.ADDED, organization, key, switch.field, existing=switch.before)
    elif change.action is not Action.WAKE and (switch := change.switch):
        drift_type = DriftType.STOPPED if change.action is Action.RESTORE else DriftType.RUNNING
        manager = manager_of(existing, "spec", switch.field)
        yield Drift(drift_type, organization, key, f"spec.{switch.field}", switch.after, switch.before, manager)
    # Where Kube-DC's controller manages the object, only the limits matter. Its labels are expected to differ.
    only_limits = bool(advice) and labels_of(existing).get(names.AUTO_MANAGED) == "true"
    for difference in change.differences:
        if only_limits and difference.path[:2] == ("metadata", "labels"):
            continue
        yield Drift(
            _type_of(difference.desired, difference.existing),
            organization,
            key,
            difference.field,
            difference.desired,
            difference.existing,
            editor_of(existing, *difference.keys),
            advice,
            is_foreign,
        )


def _type_of(desired: object, existing: object) -> DriftType:
    if desired is None:
        return DriftType.ADDED
    return DriftType.MISSING if existing is None else DriftType.CHANGED


def _unwanted(change_set: ChangeSet) -> Iterator[Drift]:
    """Finds objects that this stack owns, but that no plan or organization calls for."""
    fleet, settings = change_set.fleet, change_set.fleet.settings
    wanted = {
        catalogue_key(settings),
        *(key for result in change_set if result.entitlement or not result.name for key in result.objects),
    }
    to_be_removed = {change.key for result in change_set for change in result.doing(Action.REMOVE, Action.LIFT)}
    wanted |= {s3_user_key(name, settings) for name in retained(change_set)}
    for key, existing in change_set.inventory.objects():
        is_terminating = key.namespace in change_set.inventory.namespaces.terminating
        if key in wanted or is_terminating or not is_ours(existing, settings.owner) or is_inherited(existing):
            continue
        if is_left_to_tenant(key, settings):
            continue
        organization = _organization_of(key, existing)
        if organization and (not settings.shard.includes(organization) or organization in fleet.roster.unreadable):
            continue
        entitlement = fleet.entitlements.get(organization or "")
        unsubscribed = entitlement is not None and entitlement.state is State.NONE
        if key.kind == kinds.S3_USER and unsubscribed and dig(existing, "spec", "quotas", "maxSize") is None:
            continue
        if key in to_be_removed:
            advice = ""
        elif key.kind == kinds.S3_USER:
            advice = "The S3 user has the tenant's keys. List the organization again, or delete the user by hand."
        elif organization and not entitlement and labels_of(existing).get(names.ORGANIZATION) == organization:
            advice = "List the organization again; with `subscription: none`, `pulumi up` lifts its quota."
        else:
            advice = "Delete it by hand."
        yield Drift(DriftType.UNWANTED, organization, key, advice=advice)


def _organization_of(key: ObjectKey, manifest: Manifest) -> str | None:
    if key.kind == kinds.S3_USER:
        return key.name
    return labels_of(manifest).get(names.ORGANIZATION) if key.kind == kinds.RESOURCE_QUOTA else key.namespace or None


def _unenforced(change_set: ChangeSet) -> Iterator[Drift]:
    """Finds limits that are not enforced. HNC needs a moment after a change, so a lagging quota is read again."""
    faults = {result.name: _own_faults(result) for result in change_set if result.entitlement and result.status.faults}
    lagging = [name for name, found in faults.items() if any(fault.severity is Severity.LAGGING for fault in found)]
    seen = await_hnc(
        lambda names: plan(change_set.fleet, change_set.cluster, Mode.STATUS, names).results, lagging, CATCH_UP_SECONDS
    )
    for name, result in seen.items():
        faults[name] = _own_faults(result)
    for name, found in faults.items():
        in_rook = [fault for fault in found if fault.key.kind == kinds.S3_USER]
        yield from (Drift(DriftType.UNENFORCED, name, fault.key, advice=f"{name}: {fault.text}") for fault in in_rook)
        if in_hnc := " ".join([fault.text for fault in found if fault not in in_rook][:5]):
            lags = any(fault.severity is Severity.LAGGING for fault in found)
            check = "Check that HNC runs, with --enable-hrq; " if lags else ""
            advice = f"{name}: {in_hnc} {check}`quotactl doctor` says more."
            yield Drift(DriftType.UNENFORCED, name, hrq_key(name), advice=advice)


def _own_faults(result: Reconciliation) -> list[Finding]:
    """The organization's faults, without those that only repeat that its LimitRange has drifted."""
    drifted = any(change.key.kind == kinds.LIMIT_RANGE for change in (*result.changes, *result.blocked))
    return [fault for fault in result.status.faults if not (drifted and fault.key.kind == kinds.LIMIT_RANGE)]
