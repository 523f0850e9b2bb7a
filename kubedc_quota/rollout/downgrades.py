"""The guard against lowering a limit below what an organization already uses."""

from collections import defaultdict
from collections.abc import Iterator

from kubedc_quota.cluster.claims import read_claims
from kubedc_quota.cluster.client import Cluster
from kubedc_quota.cluster.snapshot import is_ours, manager_of, quantities_at
from kubedc_quota.quota import names
from kubedc_quota.quota.entitlement import Entitlement
from kubedc_quota.quota.kinds import Manifest, dig, labels_of
from kubedc_quota.quota.manifests import hrq_key, limit_range_key
from kubedc_quota.quota.quantity import Quantity
from kubedc_quota.rollout.settlement import Settlement


def below_usage(settlement: Settlement, cluster: Cluster) -> dict[str, list[str]]:
    """For each organization, the limits that this run lowers below its usage. Suspension is left out."""
    objects, owner = settlement.snapshot.objects, settlement.fleet.settings.owner
    shortfalls: defaultdict[str, list[str]] = defaultdict(list)
    claim_limits: dict[str, Quantity] = {}
    for name, entitlement in settlement.entitlements.items():
        if not entitlement.state.paying or entitlement.plan is None:
            continue
        if (hrq := objects.get(hrq_key(name))) and (lowered := list(_lowered_keys(entitlement, hrq, owner))):
            shortfalls[name] = lowered
        limit, limit_range = entitlement.plan.limit_range.max_pvc_storage, objects.get(limit_range_key(name))
        lowers = (current := _claim_limit(limit_range)) is None or limit < current
        if lowers and not (limit_range and _undoes_an_edit(entitlement, limit_range, owner, "spec", "limits")):
            claim_limits[name] = limit
    for key, size in read_claims(cluster) if claim_limits else ():
        holder = settlement.snapshot.namespaces.owner(key.namespace, settlement.entitlements)
        if holder in claim_limits and size > claim_limits[holder]:
            shortfalls[holder].append(f"maxPVCStorage {claim_limits[holder]}, but {key} is {size}")
    return shortfalls


def _lowered_keys(entitlement: Entitlement, hrq: Manifest, owner: str) -> Iterator[str]:
    hard, used = quantities_at(hrq, "spec", "hard"), quantities_at(hrq, "status", "used")
    for key, limit in entitlement.hard.items():
        below = key in used and limit < used[key] and (key not in hard or limit < hard[key])
        if below and not _undoes_an_edit(entitlement, hrq, owner, "spec", "hard", key):
            yield f"{key} {limit}, but {used[key]} is in use"


def _undoes_an_edit(entitlement: Entitlement, existing: Manifest, owner: str, *path: str) -> bool:
    """Taking back a limit that someone raised by hand is no downgrade, or a tenant could block every run."""
    same_plan = is_ours(existing, owner) and labels_of(existing).get(names.PLAN_ID) == entitlement.plan_id
    return same_plan and manager_of(existing, *path) not in (None, names.FIELD_MANAGER)


def _claim_limit(limit_range: Manifest | None) -> Quantity | None:
    items = [each for each in dig(limit_range, "spec", "limits") or () if each.get("type") == "PersistentVolumeClaim"]
    return min((size for each in items if (size := quantities_at(each, "max").get("storage"))), default=None)
