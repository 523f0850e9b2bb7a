"""Rules that span several fields of the catalogue, and so cannot be checked by one field's type."""

from collections.abc import Callable, Iterator
from itertools import pairwise
from typing import Any, NamedTuple

from kubedc_quota.errors import listing
from kubedc_quota.quota.catalogue import Addon, BurstRatios, Catalogue, GpuGrant, LimitRange, Plan, Product
from kubedc_quota.quota.derivations import derive_resources
from kubedc_quota.quota.fields import parse_allowance, parse_bytes, parse_count, parse_cpu
from kubedc_quota.quota.kinds import dig, mapping_at
from kubedc_quota.quota.loopholes import missing_ephemeral_defaults
from kubedc_quota.quota.quantity import Quantity
from kubedc_quota.quota.settings import Policy, Settings

FieldPath = tuple[str | int, ...]

ASCENDING: tuple[tuple[Callable[[object], Quantity], tuple[str, ...]], ...] = (
    (parse_cpu, ("minCPU", "defaultRequestCPU", "defaultCPU", "maxCPU")),
    (parse_bytes, ("minMemory", "defaultRequestMem", "defaultMemory", "maxMemory")),
    (parse_bytes, ("minPVCStorage", "maxPVCStorage")),
    (parse_bytes, ("defaultRequestEphemeralStorage", "defaultEphemeralStorage")),
    # Otherwise the API server refuses every pod that sets no resources.
    (parse_cpu, ("defaultCPU", "maxPodCPU")),
    (parse_allowance, ("defaultMemory", "maxPodMemory")),
)
"""Groups of LimitRange fields whose values must be in ascending order, each with the parser for its unit."""
_REFUSED = "Kube-DC's controller refuses the whole catalogue"


class FieldProblem(NamedTuple):
    path: FieldPath
    message: str


def errors_in(document: dict[str, Any], settings: Settings) -> Iterator[FieldProblem]:
    """Checks the raw document and not the model, so that a bad value elsewhere does not hide these errors."""
    eip_quota = document.get("eipQuota")
    for plan_id, plan in mapping_at(document, "plans").items():
        if isinstance(eip_quota, dict) and plan_id not in eip_quota:
            yield FieldProblem(
                ("eipQuota", plan_id), "is missing. Give every plan its number of public IPs; 0 allows none."
            )
        yield from _order_errors(dig(plan, "limitRange"), ("plans", plan_id, "limitRange"))
    for key in ("cpuPerProject", "memPerProject"):
        overhead = _parsed_or_none(parse_count, dig(document, "systemOverhead", key))
        if overhead == 0 and not settings.allow_zero_overhead:
            yield FieldProblem(("systemOverhead", key), "must be above 0. To accept 0, set allowZeroOverhead to true.")
    for section in ("plans", "addons"):
        for product_id, product in mapping_at(document, section).items():
            for key in mapping_at(product, "extraQuota").keys() & settings.gpu_keys:
                message = "belongs to a profile in the setting gpuProfiles. Grant it under gpu."
                yield FieldProblem((section, product_id, "extraQuota", key), message)


def _order_errors(limit_range: object, path: FieldPath) -> Iterator[FieldProblem]:
    for parse, keys in ASCENDING:
        parsed = {key: _parsed_or_none(parse, dig(limit_range, key)) for key in keys}
        values = [(key, value) for key, value in parsed.items() if value is not None]
        for (low_key, low), (high_key, high) in pairwise(values):
            if low > high:
                yield FieldProblem((*path, low_key), f"{low} is above {high_key} ({high}). Keep {' <= '.join(keys)}.")


def _parsed_or_none(parse: Callable[[object], Any], value: object) -> Any:
    try:
        return parse(value)
    except ValueError:
        return None  # The model's validation reports the bad value.


def warnings_in(catalogue: Catalogue, policy: Policy) -> Iterator[FieldProblem]:
    for plan_id, plan in catalogue.plans.items():
        for field, message in (
            *_plan_warnings(plan, catalogue.eip_quota[plan_id]),
            *_limit_range_warnings(plan, catalogue, policy),
        ):
            yield FieldProblem(("plans", plan_id, *field.split(".")), message)
        yield from _gpu_warnings(plan, policy, ("plans", plan_id))
    for addon_id, addon in catalogue.addons.items():
        yield from _addon_warnings(addon, catalogue, ("addons", addon_id))
        yield from _gpu_warnings(addon, policy, ("addons", addon_id))
    yield from _suspended_plan_warnings(catalogue)
    for plan_id in catalogue.eip_quota.keys() - catalogue.plans.keys():
        yield FieldProblem(("eipQuota", plan_id), "is not a plan, so it has no effect. Remove it.")


def _plan_warnings(plan: Plan, public_ips: int) -> Iterator[tuple[str, str]]:
    if plan.ipv4 not in (None, public_ips):
        yield "ipv4", f"advertises {plan.ipv4} but eipQuota allows {public_ips}. Make them equal."
    if min(plan.burst_ratios.values()) < 1:
        yield "burstRatio", "is below 1, so the requests can never be used in full. Use 1 or more."
    if plan.pods is None:
        yield "pods", "is not set, so pods are uncapped. Set it to cap them."
    if plan.pods == 0:
        yield "pods", "is 0, so its subscribers can run nothing. To leave pods uncapped, remove it."
    if plan.services_lb is None:
        yield "servicesLB", f"is not set, so LoadBalancer services are uncapped, and {_REFUSED}. Set it."
    if isinstance(plan.burst_ratio, BurstRatios):
        yield "burstRatio", f"is a map, so {_REFUSED}. Where that controller runs, write one number."
    if plan.object_storage is None:
        yield "objectStorage", "is not set, so S3 uploads are blocked. Set it, in Gi."
    if plan.price is not None and plan.currency is None:
        yield "currency", "is not set, so the price counts as unknown. Set it, for example to EUR."


def _limit_range_warnings(plan: Plan, catalogue: Catalogue, policy: Policy) -> Iterator[tuple[str, str]]:
    for key, limit in (
        ("defaultCPU", plan.limit_range.default_cpu),
        ("defaultMemory", plan.limit_range.default_memory),
    ):
        if not limit.value:
            yield f"limitRange.{key}", "is 0, so a container that sets no limit has none and uses no quota. Raise it."
    for key, field in missing_ephemeral_defaults(plan):
        yield f"limitRange.{field}", f"is not set, so {key} does not count a container that sets none. Set it."
    full_quota = derive_resources(plan, (), (), catalogue, policy)
    for field, resource in (
        ("max_cpu", "cpu"),
        ("max_pod_cpu", "cpu"),
        ("max_memory", "memory"),
        ("max_pod_memory", "memory"),
        ("max_pvc_storage", "storage"),
    ):
        allowed = max(full_quota[resource].requests, full_quota[resource].limits or full_quota[resource].requests)
        maximum = getattr(plan.limit_range, field)
        if maximum > allowed:
            alias = LimitRange.model_fields[field].alias
            yield f"limitRange.{alias}", f"{maximum} is more than the whole plan ({allowed}). Lower it."


def _addon_warnings(addon: Addon, catalogue: Catalogue, path: FieldPath) -> Iterator[FieldProblem]:
    if not (addon.cpu or addon.memory or addon.storage or addon.gpu or addon.extra_quota or addon.disabled):
        yield FieldProblem(path, "adds nothing to a quota. Give it cpu, memory, storage, gpu or extraQuota.")
    for key in addon.extra_quota:
        if uncapped := [plan_id for plan_id, plan in catalogue.plans.items() if key not in plan.extra_quota]:
            message = f"is unlimited on {listing(uncapped, 5)}, where this adds nothing. Set it there, if only to 0."
            yield FieldProblem((*path, "extraQuota", key), message)


def _gpu_warnings(product: Product, policy: Policy, path: FieldPath) -> Iterator[FieldProblem]:
    for profile in product.gpu.keys() & policy.gpu_profiles.keys():
        for field, field_info in GpuGrant.model_fields.items():
            if getattr(product.gpu[profile], field) and field not in policy.gpu_profiles[profile].by_field:
                message = f"limits nothing, as the setting gpuProfiles.{profile} gives it no key. Add one."
                yield FieldProblem((*path, "gpu", profile, field_info.alias or field), message)


def _suspended_plan_warnings(catalogue: Catalogue) -> Iterator[FieldProblem]:
    for resource in ("cpu", "memory"):
        lapsed: Quantity = getattr(catalogue.suspended_plan, resource)
        requests = [(getattr(plan.requests, resource), plan_id) for plan_id, plan in catalogue.plans.items()]
        smallest, plan_id = min(requests)
        if lapsed > smallest:
            message = f"{lapsed} is more than {plan_id} gives those who pay ({smallest}). Check the unit."
            yield FieldProblem(("suspendedPlan", resource), message)
