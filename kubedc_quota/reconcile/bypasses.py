"""Finds limits in an organization's namespaces that are not the plan's, and pods that have escaped a quota."""

from collections import Counter
from collections.abc import Iterator
from fractions import Fraction

from kubedc_quota.quota import kinds, names
from kubedc_quota.quota.entitlement import Entitlement
from kubedc_quota.quota.gauges import exceeded_limits, full_limits
from kubedc_quota.quota.kinds import Manifest, dig
from kubedc_quota.quota.manifests import hnc_quota_key, hrq_key, limit_range_key, project_quota_key
from kubedc_quota.quota.objects import quantities_at
from kubedc_quota.quota.quantity import Quantity
from kubedc_quota.reconcile.findings import Bound, Code, Finding
from kubedc_quota.reconcile.live import Live

SCOPES = ("scopes", "scopeSelector")
"""The fields of a ResourceQuota that restrict which pods it counts. They are immutable."""

_OUR_NAMES = (names.HNC_QUOTA, names.PROJECT_QUOTA, names.LIMIT_RANGE)
_MAX_FINDINGS = 5


def other_limits(name: str, live: Live) -> list[Finding]:
    """Other ResourceQuotas that are full, and other LimitRanges that clash with the plan's.

    A tenant may create such objects, so these findings never fail a run.
    """
    found = []
    for key, manifest in live.objects.items():
        if key.name in _OUR_NAMES:
            continue
        if key.kind == kinds.RESOURCE_QUOTA:
            if full := full_limits(manifest):
                found.append(Finding(Code.OTHER_QUOTA_IS_FULL, key, usage=full))
        elif key.kind == kinds.LIMIT_RANGE:
            clashes = set(_clashes(manifest, live.objects.get(limit_range_key(name))))
            if any(bound.is_default for bound in clashes):
                found.append(Finding(Code.OTHER_DEFAULTS, key, bounds=clashes))
            elif clashes:
                found.append(Finding(Code.OTHER_BOUNDS, key, bounds=clashes))
    return sorted(found, key=lambda finding: finding.key)[:_MAX_FINDINGS]


def _clashes(other: Manifest, plan_limit_range: Manifest | None) -> Iterator[Bound]:
    """The values of another LimitRange that are stricter than the plan's, or that set a different default."""
    ours = {item.get("type"): item for item in dig(plan_limit_range, "spec", "limits") or ()}
    for item in dig(other, "spec", "limits") or ():
        for field in ("default", "defaultRequest", "max", "min", "maxLimitRequestRatio"):
            planned = quantities_at(ours.get(item.get("type")), field)
            for resource, amount in quantities_at(item, field).items():
                bound = Bound(str(item.get("type")), field, resource)
                if resource not in planned:
                    clashes = not bound.is_default
                else:
                    tighter = {"max": amount < planned[resource], "min": amount > planned[resource]}
                    clashes = tighter.get(field, amount != planned[resource])
                if clashes:
                    yield bound


def scoped_project_quotas(entitlement: Entitlement, live: Live) -> Iterator[Finding]:
    for project in entitlement.organization.projects:
        key = project_quota_key(names.project_namespace(entitlement.name, project))
        if any(dig(live.original(key), "spec", field) for field in SCOPES):
            yield Finding(Code.PROJECT_QUOTA_HAS_SCOPES, key)


def early_pods(name: str, hrq: Manifest, live: Live) -> Iterator[Finding]:
    """Finds usage above the limits that got into a new namespace before its quota did.

    A new namespace is unlimited until HNC writes its quota, and for minutes HNC's totals miss the pods that got in.
    So the usage is added up here, from each namespace's quota.
    """
    newer_than_hrq = [
        namespace
        for namespace, created in live.created.items()
        if created > hrq["metadata"].get("creationTimestamp", created)
    ]
    if not newer_than_hrq:
        return
    used = {
        namespace: quantities_at(live.objects.get(hnc_quota_key(namespace)), "status", "used")
        for namespace in live.namespaces
    }
    totals = Counter[str]()
    for amounts in used.values():
        totals.update({key: amount.value for key, amount in amounts.items()})
    limits = quantities_at(hrq, "spec", "hard")
    over = exceeded_limits(limits, {key: Quantity(Fraction(totals[key]), limits[key].binary) for key in limits})
    suspects = [
        namespace
        for namespace in newer_than_hrq
        if any(key in used[namespace] and used[namespace][key].value for key in over)
    ]
    if not suspects:
        return
    our_writes = (
        entry.get("time", "")
        for entry in hrq["metadata"].get("managedFields") or ()
        if entry["manager"] == names.FIELD_MANAGER
    )
    # If a namespace is newer than our last write to the HRQ, a downgrade cannot explain the excess.
    last_write = max(our_writes, default=hrq["metadata"]["creationTimestamp"])
    if proven := [namespace for namespace in suspects if live.created[namespace] > last_write]:
        yield Finding(Code.PODS_GOT_IN_EARLY, hrq_key(name), usage=over, namespaces=proven)
    else:
        yield Finding(Code.USAGE_ABOVE_LIMITS, hrq_key(name), usage=over)
