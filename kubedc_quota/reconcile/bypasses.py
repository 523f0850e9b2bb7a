"""What limits a namespace beside the plan, and what has got around the plan."""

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
"""A ResourceQuota's, which cannot be changed."""

_OURS = (names.HNC_QUOTA, names.PROJECT_QUOTA, names.LIMIT_RANGE)
_NAMED = 5


def other_limits(name: str, live: Live) -> list[Finding]:
    """Only those that get in the way. They are a tenant's to make, so they fail no run."""
    found = []
    for key, manifest in live.objects.items():
        if key.name in _OURS:
            continue
        if key.kind == kinds.RESOURCE_QUOTA and (full := full_limits(manifest)):
            found.append(Finding(Code.OTHER_QUOTA_IS_FULL, key, usage=full))
        elif key.kind == kinds.LIMIT_RANGE:
            clashes = set(_clashes(manifest, live.objects.get(limit_range_key(name))))
            if any(bound.is_default for bound in clashes):
                found.append(Finding(Code.OTHER_DEFAULTS, key, bounds=clashes))
            elif clashes:
                found.append(Finding(Code.OTHER_BOUNDS, key, bounds=clashes))
    return sorted(found, key=lambda finding: finding.key)[:_NAMED]


def _clashes(other: Manifest, plans: Manifest | None) -> Iterator[Bound]:
    ours = {each.get("type"): each for each in dig(plans, "spec", "limits") or ()}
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
        if any(dig(live.original(key), "spec", each) for each in SCOPES):
            yield Finding(Code.PROJECT_QUOTA_HAS_SCOPES, key)


def early_pods(name: str, hrq: Manifest, live: Live) -> Iterator[Finding]:
    """A new namespace has no quota until HNC has written one, and HNC's totals miss what got in for minutes."""
    young = [each for each, at in live.created.items() if at > hrq["metadata"].get("creationTimestamp", at)]
    if not young:
        return
    used = {each: quantities_at(live.objects.get(hnc_quota_key(each)), "status", "used") for each in live.namespaces}
    totals = Counter[str]()
    for amounts in used.values():
        totals.update({key: amount.value for key, amount in amounts.items()})
    limits = quantities_at(hrq, "spec", "hard")
    over = exceeded_limits(limits, {key: Quantity(Fraction(totals[key]), limits[key].binary) for key in limits})
    if not (holders := [each for each in young if any(key in used[each] and used[each][key].value for key in over)]):
        return
    ours = (
        each.get("time", "")
        for each in hrq["metadata"].get("managedFields") or ()
        if each["manager"] == names.FIELD_MANAGER
    )
    # If no limit has been written since, no downgrade explains it.
    written = max(ours, default=hrq["metadata"]["creationTimestamp"])
    if proven := [each for each in holders if live.created[each] > written]:
        yield Finding(Code.PODS_GOT_IN_EARLY, hrq_key(name), usage=over, namespaces=proven)
    else:
        yield Finding(Code.USAGE_ABOVE_LIMITS, hrq_key(name), usage=over)
