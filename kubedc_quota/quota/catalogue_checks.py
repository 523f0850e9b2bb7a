"""Rules that span several fields of the catalogue."""

from collections.abc import Callable, Iterator
from itertools import pairwise
from typing import Any, NamedTuple

from kubedc_quota.quota.catalogue import Catalogue, LimitRange, Plan
from kubedc_quota.quota.fields import parse_bytes, parse_count, parse_cpu
from kubedc_quota.quota.kinds import dig
from kubedc_quota.quota.quantity import Quantity

FieldPath = tuple[str | int, ...]

_ASCENDING: tuple[tuple[Callable[[object], Quantity], tuple[str, ...]], ...] = (
    (parse_cpu, ("minCPU", "defaultRequestCPU", "defaultCPU", "maxCPU")),
    (parse_bytes, ("minMemory", "defaultRequestMem", "defaultMemory", "maxMemory")),
    (parse_bytes, ("minPVCStorage", "maxPVCStorage")),
)


class Finding(NamedTuple):
    path: FieldPath
    message: str


def errors_in(document: dict[str, Any], *, allow_zero_overhead: bool) -> Iterator[Finding]:
    """These read the document and not the model, so that a bad value elsewhere does not hide them."""
    plans, eip_quota = document.get("plans"), document.get("eipQuota")
    for plan_id, plan in plans.items() if isinstance(plans, dict) else ():
        if isinstance(eip_quota, dict) and plan_id not in eip_quota:
            yield Finding(("eipQuota", plan_id), "is missing. Give every plan its number of public IPs; 0 allows none.")
        yield from _disorder(dig(plan, "limitRange"), ("plans", plan_id, "limitRange"))
    for key in ("cpuPerProject", "memPerProject"):
        if not allow_zero_overhead and _readable(parse_count, dig(document, "systemOverhead", key)) == 0:
            yield Finding(("systemOverhead", key), "must be above 0. To accept 0, set allowZeroOverhead to true.")


def _disorder(limit_range: object, path: FieldPath) -> Iterator[Finding]:
    for parse, keys in _ASCENDING:
        values = [(key, value) for key in keys if (value := _readable(parse, dig(limit_range, key))) is not None]
        for (low_key, low), (high_key, high) in pairwise(values):
            if low > high:
                yield Finding((*path, low_key), f"{low} is above {high_key} ({high}). Keep {' <= '.join(keys)}.")


def _readable(parse: Callable[[object], Any], value: object) -> Any:
    try:
        return parse(value)
    except ValueError:
        return None  # The model reports it.


def warnings_in(catalogue: Catalogue) -> Iterator[Finding]:
    for plan_id, plan in catalogue.plans.items():
        for field, message in _plan_warnings(plan, catalogue.eip_quota[plan_id]):
            yield Finding(("plans", plan_id, *field.split(".")), message)
    for plan_id in catalogue.eip_quota.keys() - catalogue.plans.keys():
        yield Finding(("eipQuota", plan_id), "is not a plan, so it has no effect. Remove it.")


def _plan_warnings(plan: Plan, public_ips: int) -> Iterator[tuple[str, str]]:
    if plan.ipv4 not in (None, public_ips):
        yield "ipv4", f"advertises {plan.ipv4} but eipQuota allows {public_ips}. Make them equal."
    if plan.burst_ratio < 1:
        yield "burstRatio", "is below 1, so the requests can never be used in full. Use 1 or more."
    if plan.pods is None:
        yield "pods", "is not set, so pods are uncapped. Set it to cap them."
    if plan.services_lb is None:
        yield "servicesLB", "is not set, so LoadBalancer services are uncapped. Set it to cap them."
    if plan.object_storage is None:
        yield "objectStorage", "is not set, so S3 uploads are blocked. Set it, in Gi."
    if plan.price is not None and plan.currency is None:
        yield "currency", "is not set, so the price counts as unknown. Set it, for example to EUR."
    for field, allowed in (
        ("max_cpu", plan.requests.cpu),
        ("max_pod_cpu", plan.requests.cpu),
        ("max_memory", plan.requests.memory),
        ("max_pod_memory", plan.requests.memory),
        ("max_pvc_storage", plan.requests.storage),
    ):
        if (maximum := getattr(plan.limit_range, field)) > allowed:
            key = LimitRange.model_fields[field].alias
            yield f"limitRange.{key}", f"{maximum} is more than the whole plan ({allowed}). Lower it."
