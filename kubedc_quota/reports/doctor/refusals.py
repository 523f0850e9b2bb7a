"""Finds which limit refuses a workload's next pod or claim, and by how much.

It repeats the API server's admission: first the LimitRanges' defaults and bounds, and then the quotas.
"""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from fractions import Fraction
from typing import Any, NamedTuple

from kubedc_quota.cluster.client import Cluster
from kubedc_quota.cluster.waiting import Waiting, read_waiting
from kubedc_quota.errors import printable
from kubedc_quota.quota import kinds, names
from kubedc_quota.quota.kinds import Manifest, ObjectKey, dig
from kubedc_quota.quota.limits import LIMIT_RANGE
from kubedc_quota.quota.objects import quantities_at
from kubedc_quota.quota.pods import Pod
from kubedc_quota.quota.quantity import Quantity
from kubedc_quota.reconcile.bypasses import SCOPES
from kubedc_quota.reconcile.live import Live

_OUR_OBJECTS = {
    names.PLAN_QUOTA: "the plan's quota",
    names.LIMIT_RANGE: "the plan's LimitRange",
    names.PROJECT_QUOTA: "the project's quota",
}
_FIELDS = {"cpu": "CPU", "memory": "Memory", "storage": "PVCStorage"}


class RefusedWorkload(NamedTuple):
    workload: ObjectKey
    by: ObjectKey | None
    """The quota or LimitRange that refuses the workload. None if only the API server's error message is known."""
    limit: str
    reason: str
    excess: Quantity | None = None
    is_rollout: bool = False
    needed: Quantity | None = None
    """What one pod, container or claim asks for."""
    allowed: Quantity | None = None
    missing: int = 1
    """How many of the workload's pods are waiting for the same reason."""

    @property
    def key(self) -> str:
        """The limit, as `Limits` names it."""
        return LIMIT_RANGE + self.limit if self.by and self.by.kind == kinds.LIMIT_RANGE else self.limit

    @property
    def _refuser(self) -> str:
        if self.by is None:
            return "the API server"
        if self.by.name in _OUR_OBJECTS:
            return f"{_OUR_OBJECTS[self.by.name]} ({self.by.name})"
        return f"{self.by}, which is not the plan's"

    def remedy(self, *, lapsed: bool = False) -> str:
        if self.by is None:
            return "Correct what the API server's message names."
        if self.by.name not in _OUR_OBJECTS:
            return f"Change or delete {self.by}. A larger plan will not help."
        if self.by.kind == kinds.LIMIT_RANGE:
            return "Change the workload's resources, or move to a plan that allows them."
        if lapsed and self.by.kind == kinds.HRQ:
            return "Renew the subscription."
        if self.by.kind == kinds.HRQ:
            more = "buy an add-on or a larger plan, or lend it with a grant"
        else:
            more = "raise the project's quota"
        surge = "The rollout has no room: set maxSurge 0 and maxUnavailable 1. Or free" if self.is_rollout else "Free"
        return f"{surge} {self.excess.readable if self.excess else 'some'} of {self.limit}, or {more}."

    def as_json(self, *, lapsed: bool) -> dict[str, Any]:
        def named(key: ObjectKey) -> dict[str, str]:
            return {"kind": key.kind.name, "namespace": key.namespace, "name": key.name}

        return {
            "workload": named(self.workload),
            "refusedBy": self.by and named(self.by),
            "limit": self.limit or None,
            "excess": None if self.excess is None else str(self.excess),
            "message": str(self),
            "remedy": self.remedy(lapsed=lapsed),
        }

    def __str__(self) -> str:
        return printable(f"{self.workload} is refused by {self._refuser}: {self.reason}")


def refusals_of(cluster: Cluster, lives: Mapping[str, Live]) -> dict[str, list[RefusedWorkload]]:
    """Maps each organization to its refused workloads.

    A single organization is read namespace by namespace. Several are read with cluster-wide LISTs.
    """
    owners = {namespace: name for name, live in lives.items() for namespace in live.namespaces}
    waiting = defaultdict[str | None, list[Waiting]](list)
    for candidate in read_waiting(cluster, owners if len(lives) <= 1 else [""]):
        waiting[owners.get(candidate.workload.namespace)].append(candidate)
    return {name: refusals_among(waiting[name], live) for name, live in lives.items()}


def refusals_among(waiting: Iterable[Waiting], live: Live) -> list[RefusedWorkload]:
    return sorted({refusal for candidate in waiting for refusal in _refusals(candidate, live)}, key=str)


def limits_needed(refusals: Iterable[RefusedWorkload]) -> dict[str, Fraction]:
    """The value that each limit would need for all the waiting pods to start at once."""
    limits: dict[str, Fraction] = {}
    for refusal in refusals:
        if not (refusal.needed and refusal.excess and refusal.allowed):
            continue
        key, needed = refusal.key, refusal.needed.value
        if key.startswith(LIMIT_RANGE):
            limits[key] = (max if needed > refusal.allowed.value else min)(limits.get(key, needed), needed)
        else:
            used = refusal.allowed.value + refusal.excess.value - needed
            limits[key] = limits.get(key, used) + needed * refusal.missing
    return limits


def _refusals(waiting: Waiting, live: Live) -> list[RefusedWorkload]:
    workload = waiting.workload
    here = {key: manifest for key, manifest in live.objects.items() if key.namespace == workload.namespace}
    ranges = {key: manifest for key, manifest in sorted(here.items()) if key.kind == kinds.LIMIT_RANGE}
    # HNC's ResourceQuota is left out, because it counts one namespace while the HRQ counts them all.
    # A quota with scopes is left out, because it may not apply to this pod.
    quotas = {
        key: manifest
        for key, manifest in (live.objects | here).items()
        if (key.kind == kinds.HRQ and (key.name == names.PLAN_QUOTA or key in here))
        or (key.kind == kinds.RESOURCE_QUOTA and key in here and key.name != names.HNC_QUOTA)
        if not any(dig(manifest, "spec", scope) for scope in SCOPES)
    }
    found: list[RefusedWorkload] = []
    for claim in waiting.claims:
        size = quantities_at(claim, "spec", "resources", "requests")
        subject = f"its claim {claim['metadata']['name']}"
        found += _out_of_range(workload, ranges, "PersistentVolumeClaim", subject, size, size)
        found += _over_quota(workload, quotas, subject, _claim_usage(claim, size))
    if waiting.pod and not found:
        pod = _with_defaults(waiting.pod, ranges)
        for container in pod.containers:
            sides = (_side(container.amounts, side) for side in ("requests", "limits"))
            found += _out_of_range(workload, ranges, "Container", f"its container {container.name}", *sides)
        totals = _totals(pod)
        found += _out_of_range(workload, ranges, "Pod", "its pod", _side(totals, "requests"), _side(totals, "limits"))
        counts = dict.fromkeys(("pods", "count/pods"), Quantity.of(1))
        subject = "its next pod" if waiting.missing == 1 else f"each of its {waiting.missing:,} missing pods"
        over = _over_quota(workload, quotas, subject, totals | _side(totals, "requests") | counts)
        found += (refusal._replace(is_rollout=waiting.is_rollout, missing=waiting.missing) for refusal in over)
    return found or ([RefusedWorkload(workload, None, "", waiting.complaint[:300])] if waiting.complaint else [])


def _items(ranges: Mapping[ObjectKey, Manifest], limit_type: str) -> Iterator[tuple[ObjectKey, Manifest]]:
    return (
        (key, item)
        for key in ranges
        for item in dig(ranges[key], "spec", "limits") or ()
        if item.get("type") == limit_type
    )


def _with_defaults(pod: Pod, ranges: Mapping[ObjectKey, Manifest]) -> Pod:
    """Kubernetes may apply several LimitRanges in any order.

    Here the defaults of someone else's LimitRange win over the plan's, because they are the likelier cause.
    """
    defaults: dict[str, Quantity] = {}
    for _, item in sorted(_items(ranges, "Container"), key=lambda pair: pair[0].name != names.LIMIT_RANGE):
        for side, bound in (("requests", "defaultRequest"), ("limits", "default")):
            defaults |= {f"{side}.{resource}": amount for resource, amount in quantities_at(item, bound).items()}
    return pod._replace(
        containers=[container._replace(amounts={**defaults, **container.amounts}) for container in pod.containers]
    )


def _totals(pod: Pod) -> dict[str, Quantity]:
    keys = {*pod.amounts, *(key for container in pod.containers for key in container.amounts)}
    return {key: Quantity(pod.total(key), binary=key.endswith(("memory", "storage"))) for key in sorted(keys)}


def _side(amounts: Mapping[str, Quantity], side: str) -> dict[str, Quantity]:
    return {key.removeprefix(f"{side}."): amount for key, amount in amounts.items() if key.startswith(f"{side}.")}


def _claim_usage(claim: Manifest, size: Mapping[str, Quantity]) -> dict[str, Quantity]:
    usage = {"persistentvolumeclaims": Quantity.of(1), **{f"requests.{key}": amount for key, amount in size.items()}}
    of_class = f"{dig(claim, 'spec', 'storageClassName')}.storageclass.storage.k8s.io/"
    return {**usage, "count/persistentvolumeclaims": Quantity.of(1), **{of_class + key: usage[key] for key in usage}}


def _out_of_range(
    workload: ObjectKey,
    ranges: Mapping[ObjectKey, Manifest],
    limit_type: str,
    subject: str,
    requests: Mapping[str, Quantity],
    limits: Mapping[str, Quantity],
) -> Iterator[RefusedWorkload]:
    for key, item in _items(ranges, limit_type):
        for bound, sign, asked in (("max", 1, {**requests, **limits}), ("min", -1, requests)):
            for resource, allowed in quantities_at(item, bound).items():
                if resource not in asked:
                    continue
                needed = asked[resource]
                excess = Quantity(sign * (needed.value - allowed.value), allowed.binary)
                if excess.value > 0:
                    prefix = f"{bound}Pod" if limit_type == "Pod" else bound
                    field = prefix + _FIELDS.get(resource, f" {resource}")
                    side = "above" if sign > 0 else "below"
                    reason = f"{subject} has {needed.readable}, which is {excess.readable} {side} {field} {allowed}."
                    yield RefusedWorkload(workload, key, field, reason, excess, needed=needed, allowed=allowed)


def _over_quota(
    workload: ObjectKey, quotas: Mapping[ObjectKey, Manifest], subject: str, usage: Mapping[str, Quantity]
) -> Iterator[RefusedWorkload]:
    for key, quota in quotas.items():
        used = quantities_at(quota, "status", "used")
        for limit, allowed in quantities_at(quota, "spec", "hard").items():
            if limit in usage and limit in used and usage[limit].value:
                excess = Quantity(used[limit].value + usage[limit].value - allowed.value, allowed.binary)
                if excess.value > 0:
                    state = f"{used[limit].readable} of {allowed} is in use"
                    reason = f"{subject} needs {limit} {usage[limit].readable}, and {state}: {excess.readable} short."
                    yield RefusedWorkload(workload, key, limit, reason, excess, needed=usage[limit], allowed=allowed)
