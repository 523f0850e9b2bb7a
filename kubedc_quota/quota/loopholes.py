"""Finds resources that a plan or add-on sells and that no quota would limit.

Such a loophole is an error only once an organization subscribes, because Kube-DC's catalogue may offer GPUs in a
cluster where nobody has bought one.
"""

from collections.abc import Iterator, Sequence

from kubedc_quota.quota.catalogue import GpuGrant, Plan, Product
from kubedc_quota.quota.derivations import BoughtAddon
from kubedc_quota.quota.settings import Policy


def loopholes(plan_id: str, plan: Plan, purchases: Sequence[BoughtAddon], policy: Policy) -> Iterator[str]:
    products: dict[str, Product] = {f"plans.{plan_id}": plan}
    products |= {f"addons.{purchase.addon_id}": purchase.addon for purchase in purchases}
    for place, product in products.items():
        for profile, grant in product.gpu.items():
            if profile not in policy.gpu_profiles and _granted_fields(grant):
                yield f"{place}.gpu.{profile} sells GPUs that nothing limits. Add {profile} to the setting gpuProfiles."
    for key, field in missing_ephemeral_defaults(plan):
        yield (
            f"plans.{plan_id}.limitRange.{field} is not set, so the quota on {key} does not count "
            "a container that sets none. Set it."
        )


def missing_ephemeral_defaults(plan: Plan) -> Iterator[tuple[str, str]]:
    """Each ephemeral-storage quota key whose LimitRange default is missing, with the name of that default.

    A quota on CPU refuses a container that sets no amount. A quota on ephemeral storage admits it, and does not count
    it.
    """
    if plan.limit_range.default_ephemeral_storage is not None:
        return
    has_request = plan.limit_range.default_request_ephemeral_storage is not None
    for key in plan.extra_quota:
        if key == "limits.ephemeral-storage":
            yield key, "defaultEphemeralStorage"
        elif key in ("ephemeral-storage", "requests.ephemeral-storage") and not has_request:
            yield key, "defaultRequestEphemeralStorage"


def unkeyed_gpu_fields(plan: Plan, purchases: Sequence[BoughtAddon], policy: Policy) -> tuple[str, ...]:
    """The GPU fields that are sold and have no quota key in their profile.

    This is not an error, because a device class has only one key, so its profile can limit only the shares.
    """
    found = {
        f"gpu.{profile}.{GpuGrant.model_fields[field].alias or field}"
        for product in (plan, *(purchase.addon for purchase in purchases))
        for profile, grant in product.gpu.items()
        if profile in policy.gpu_profiles
        for field in _granted_fields(grant) - policy.gpu_profiles[profile].by_field.keys()
    }
    return tuple(sorted(found))


def _granted_fields(grant: GpuGrant) -> set[str]:
    return {field for field in GpuGrant.model_fields if getattr(grant, field)}
