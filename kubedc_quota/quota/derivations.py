"""The sums behind a paying organization's limits, kept term by term so that a report can show them."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from fractions import Fraction
from typing import NamedTuple

from kubedc_quota.quota.catalogue import Addon, Catalogue, Plan, Product
from kubedc_quota.quota.grants import Grant
from kubedc_quota.quota.quantity import MI, MILLI, Quantity
from kubedc_quota.quota.settings import Policy

_ROUNDING_STEPS: dict[str, Fraction | int] = {"cpu": MILLI, "memory": MI}


class BoughtAddon(NamedTuple):
    addon_id: str
    addon: Addon
    quantity: int


@dataclass(frozen=True, slots=True)
class Derivation:
    """How one limit of the full quota is computed.

    `requests` is the sum of the plan, add-ons, grants and overhead, and `limits` is that sum times the burst ratio.
    """

    plan: Quantity
    addons: Mapping[str, Quantity]
    overhead: Quantity | None
    requests: Quantity
    limits: Quantity | None
    grants: tuple[Quantity | None, ...] = ()
    """The amount from each running grant, in order. None for a grant that does not give this resource."""


def derive_resources(
    plan: Plan, purchases: Sequence[BoughtAddon], grants: Sequence[Grant], catalogue: Catalogue, policy: Policy
) -> dict[str, Derivation]:
    def derive(resource: str, step: Fraction | int, overhead_per_project: int | None) -> Derivation:
        base: Quantity = getattr(plan.requests, resource)
        addons = {
            addon_id: Quantity(getattr(addon, resource).value * quantity, base.binary)
            for addon_id, addon, quantity in purchases
            if getattr(addon, resource) is not None
        }
        granted = tuple(grant.amounts.get(resource) for grant in grants)
        total = sum((amount.value for amount in (*addons.values(), *granted) if amount), base.value)
        if overhead_per_project is None:
            return Derivation(base, addons, None, Quantity(total, base.binary).rounded_down(step), None, granted)
        overhead = Quantity.of(overhead_per_project * policy.organization_projects_limit * step, binary=base.binary)
        requests = Quantity(total + overhead.value, base.binary).rounded_down(step)
        limits = Quantity(requests.value * plan.burst_ratios[resource], base.binary).rounded_down(step)
        return Derivation(base, addons, overhead, requests, limits, granted)

    return {
        "cpu": derive("cpu", MILLI, catalogue.system_overhead.cpu_per_project),
        "memory": derive("memory", MI, catalogue.system_overhead.mem_per_project),
        "storage": derive("storage", MI, None),
    }


def derive_gpus(plan: Plan, purchases: Sequence[BoughtAddon], policy: Policy) -> dict[str, Derivation]:
    def granted(product: Product) -> Counter[str]:
        amounts: Counter[str] = Counter()
        for profile, keys in policy.gpu_profiles.items():
            if grant := product.gpu.get(profile):
                for resource, key in keys.by_field.items():
                    amounts[key] += getattr(grant, resource)
        return amounts

    derivations = {}
    for key in policy.gpu_keys:
        bought = {addon_id: granted(addon)[key] * count for addon_id, addon, count in purchases}
        addons = {addon_id: Quantity.of(amount) for addon_id, amount in bought.items() if amount}
        derivations[key] = _sum_of(Quantity.of(granted(plan)[key]), addons)
    return derivations


def derive_extras(plan: Plan, purchases: Sequence[BoughtAddon]) -> dict[str, Derivation]:
    """The `extraQuota` limits.

    Only the plan's keys count, because buying an add-on must not cap an unlimited resource.
    """
    return {
        key: _sum_of(
            base,
            {
                addon_id: Quantity(addon.extra_quota[key].value * count, base.binary)
                for addon_id, addon, count in purchases
                if key in addon.extra_quota
            },
        )
        for key, base in plan.extra_quota.items()
    }


def derive_with_grants(resource: str, base: Quantity, grants: Sequence[Grant]) -> Derivation:
    """For a limit that grants can raise and add-ons cannot: object storage and public IPs."""
    return _sum_of(base, {}, tuple(grant.amounts.get(resource) for grant in grants))


def with_agreed_base(derivation: Derivation, agreed: Quantity) -> Derivation:
    """The derivation with the `agreed` amount in place of both the plan's amount and the overhead."""
    return _sum_of(agreed, derivation.addons, derivation.grants)


def apply_overrides(
    plan: Plan, resources: Mapping[str, Derivation], overrides: Mapping[str, Quantity | None]
) -> dict[str, Derivation]:
    """Applies an organization's overrides of `requests.*` and `limits.*`.

    Add-ons and grants come on top of an override as they do on top of the plan, so they add their amount times the
    burst ratio to an overridden limit.
    """
    agreed = dict(resources)
    for resource, derivation in resources.items():
        requests = overrides.get(f"requests.{resource}")
        limit = overrides.get(f"limits.{resource}")
        if requests is not None:
            agreed[resource] = with_agreed_base(derivation, requests)
        if resource in plan.burst_ratios and (requests is not None or limit is not None):
            bursting = with_agreed_base(derivation, Quantity.of(0)) if limit is not None else agreed[resource]
            burst = Quantity.of(bursting.requests.value * plan.burst_ratios[resource])
            burst = burst.rounded_down(_ROUNDING_STEPS[resource])
            total = Quantity(burst.value + (limit.value if limit else 0), derivation.plan.binary)
            agreed[resource] = replace(agreed[resource], limits=total)
    return agreed


def _sum_of(base: Quantity, addons: Mapping[str, Quantity], granted: tuple[Quantity | None, ...] = ()) -> Derivation:
    total = sum((amount.value for amount in (*addons.values(), *granted) if amount), base.value)
    return Derivation(base, addons, None, Quantity(total, base.binary), None, granted)
