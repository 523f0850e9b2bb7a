"""Holds the fleet against the cluster, and settles what this run may manage.

Files were reviewed by a person, who can mend them, so a finding refuses the run. Live annotations were decided by the
payment system, and one organization must not hold up the others, so a finding only warns.
"""

from collections import defaultdict
from dataclasses import dataclass, field
from enum import Enum

from kubedc_quota.cluster.snapshot import Snapshot, is_ours
from kubedc_quota.errors import listing
from kubedc_quota.quota import kinds, names
from kubedc_quota.quota.admission import BINDING_KEY, POLICY_KEY, WEBHOOK_KEY
from kubedc_quota.quota.entitlement import Entitlement, entitle
from kubedc_quota.quota.kinds import Manifest, ObjectKey, dig, labels_of
from kubedc_quota.quota.manifests import (
    eip_quota_key,
    hrq_key,
    limit_range_key,
    manifest,
    organization_manifests,
    s3_user_key,
)
from kubedc_quota.quota.organization import State
from kubedc_quota.rollout.fleet import Fleet

_OUR_LABELS = (names.OWNER, names.ORGANIZATION, names.PLAN_ID, names.SUBSCRIPTION)


class Obstacle(Enum):
    """What was found, the way forward, and what is done meanwhile where it does not refuse the run."""

    NO_NAMESPACE = ("The namespace is missing, or being deleted", "Create it first", "skipped")
    OUTSIDE_TREE = (
        "The project's namespace is not under its organization in HNC's tree",
        "Set its parent, or remove the project from the file",
        "skipped",
    )
    UNLISTED = (
        "Has our quota, but is no longer listed or has lost its annotations",
        "Restore the entry. To lift the quota, list it with `subscription: none`",
        "it keeps what it has",
    )
    FOREIGN = (
        "An object of that name is someone else's",
        "Stop the other writer, then add the name to the setting takeOver",
        "skipped",
    )


@dataclass
class Settlement:
    fleet: Fleet
    snapshot: Snapshot
    organizations: dict[str, list[Manifest]] = field(default_factory=dict)
    """What to register for each."""
    shared: list[Manifest] = field(default_factory=list)
    entitlements: dict[str, Entitlement] = field(default_factory=dict)
    """Those that this run puts into force."""
    held: dict[str, str] = field(default_factory=dict)
    """Why each of the others keeps what it has."""
    skipped: dict[ObjectKey, Manifest] = field(default_factory=dict)
    """Wanted, but an obstacle is in the way."""
    obstacles: defaultdict[Obstacle, list[str]] = field(default_factory=lambda: defaultdict(list))
    warnings: list[str] = field(default_factory=list)

    def describe_obstacles(self, *, refusing: bool) -> list[str]:
        return [
            f"{found}{'' if refusing else f' ({meanwhile})'}: {listing(subjects)}. {fix}."
            for obstacle, subjects in self.obstacles.items()
            for found, fix, meanwhile in [obstacle.value]
        ]


def settle(fleet: Fleet, snapshot: Snapshot) -> Settlement:
    settlement = Settlement(fleet, snapshot)
    _settle_shared(settlement)
    for entitlement in fleet.entitlements.values():
        _admit(settlement, entitlement)
    _settle_unreadable(settlement)
    for key, existing in snapshot.objects.items():
        name = key.namespace
        if key.kind != kinds.HRQ or name in fleet.entitlements or name in fleet.roster.unreadable:
            continue
        if is_ours(existing, fleet.settings.owner) and fleet.settings.shard.holds(name) and name in snapshot.namespaces:
            settlement.obstacles[Obstacle.UNLISTED].append(name)
            _hold(settlement, name, "no longer listed")
    return settlement


def _settle_shared(settlement: Settlement) -> None:
    settings, objects = settlement.fleet.settings, settlement.snapshot.objects
    wanted = settlement.fleet.shared_manifests()
    settlement.shared = [each for each in wanted if _may_write(settlement, each["metadata"]["name"], each)]
    for key in {POLICY_KEY, BINDING_KEY, WEBHOOK_KEY} - set(map(ObjectKey.of, wanted)):
        if key in objects and is_ours(objects[key], settings.owner):
            settlement.warnings.append(
                f"{key} is switched off in the settings but stays in force. "
                f"To end it: kubectl delete {key.kind.resource} {key.name}"
            )


def _settle_unreadable(settlement: Settlement) -> None:
    fleet = settlement.fleet
    for name, unreadable in fleet.unreadable.items():
        if unreadable.lapsed or hrq_key(name) not in settlement.snapshot.objects:
            outcome = "It gets the suspended quota"
            _admit(settlement, entitle(unreadable.fallback, fleet.catalogue, fleet.settings, fleet.now))
            _keep_limit_range(settlement, name)
        else:
            outcome = "It keeps what it has"
            _hold(settlement, name, unreadable.reason)
        settlement.warnings.append(f"{name}: {unreadable.reason} {outcome} until that is corrected.")


def _admit(settlement: Settlement, entitlement: Entitlement) -> None:
    name, settings = entitlement.name, settlement.fleet.settings
    wanted = organization_manifests(entitlement, settings)
    hrq = settlement.snapshot.objects.get(hrq_key(name))
    run_by_another = hrq is not None and not is_ours(hrq, settings.owner) and not settings.takes_over(name)
    if wanted and name not in settlement.snapshot.namespaces:
        settlement.obstacles[Obstacle.NO_NAMESPACE].append(name)
        reason = "its namespace is missing"
    else:
        allowed = [each for each in wanted if _may_write(settlement, name, each)]
        if not run_by_another:
            settlement.entitlements[name] = entitlement
            if allowed:
                settlement.organizations[name] = allowed
            return
        # Whoever writes its HRQ runs its lifecycle too, so its workloads and other objects are left alone as well.
        reason = "its quota is someone else's"
        if entitlement.state is State.NONE:
            settlement.warnings.append(f"{name} has no subscription, but {reason}. To lift it, add {name} to takeOver.")
    settlement.skipped |= {ObjectKey.of(each): each for each in wanted}
    _hold(settlement, name, reason)


def _may_write(settlement: Settlement, name: str, wanted: Manifest) -> bool:
    key, settings, namespaces = ObjectKey.of(wanted), settlement.fleet.settings, settlement.snapshot.namespaces
    existing = settlement.snapshot.objects.get(key)
    if key.namespace and key.namespace not in namespaces:
        obstacle, subject = Obstacle.NO_NAMESPACE, key.namespace
    elif key.kind == kinds.RESOURCE_QUOTA and name not in namespaces.lineage(key.namespace):
        obstacle, subject = Obstacle.OUTSIDE_TREE, key.namespace
    elif existing and not is_ours(existing, settings.owner) and not settings.takes_over(name):
        maker = ", made by Kube-DC's controller" if labels_of(existing).get(names.AUTO_MANAGED) == "true" else ""
        obstacle, subject = Obstacle.FOREIGN, f"{name} ({key}{maker})"
    else:
        return True
    if subject not in settlement.obstacles[obstacle][-1:]:
        settlement.obstacles[obstacle].append(subject)
    settlement.skipped[key] = wanted
    return False


def _hold(settlement: Settlement, name: str, reason: str) -> None:
    """Register its objects just as they are. Left out, they would show as deleted, and be so without `retain`."""
    settings = settlement.fleet.settings
    keys = (limit_range_key(name), hrq_key(name), s3_user_key(name, settings), eip_quota_key(name))
    settlement.held[name] = reason
    if kept := [each for key in keys if (each := _as_it_stands(settlement, key))]:
        settlement.organizations[name] = kept


def _keep_limit_range(settlement: Settlement, name: str) -> None:
    """An organization whose plan is unknown has no LimitRange of its own to fall back on."""
    registered = settlement.organizations.get(name, [])
    lacks_one = registered and all(each["kind"] != kinds.LIMIT_RANGE.name for each in registered)
    if lacks_one and (kept := _as_it_stands(settlement, limit_range_key(name))):
        registered.insert(0, kept)


def _as_it_stands(settlement: Settlement, key: ObjectKey) -> Manifest | None:
    existing = settlement.snapshot.objects.get(key)
    if not existing or not is_ours(existing, settlement.fleet.settings.owner):
        return None
    labels = {label: value for label, value in labels_of(existing).items() if label in _OUR_LABELS}
    if key.kind == kinds.CONFIG_MAP:
        return manifest(key, labels, data=existing.get("data", {}))
    if key.kind != kinds.S3_USER:
        return manifest(key, labels, spec=existing.get("spec", {}))
    size = dig(existing, "spec", "quotas", "maxSize")
    quotas = {} if size is None else {"quotas": {"maxSize": size}}
    return manifest(key, labels, spec={"store": dig(existing, "spec", "store"), **quotas})
