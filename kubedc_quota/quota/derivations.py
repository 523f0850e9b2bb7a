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

_STEPS: dict[str, Fraction | int] = {"cpu": MILLI, "memory": MI}


class BoughtAddon(NamedTuple):
    addon_id: str
    addon: Addon
    quantity: int


@dataclass(frozen=True, slots=True)
class Derivation:
    """How one resource of the full quota came about: plan + add-ons + grants + overhead, then x burst."""

    plan: Quantity
    addons: Mapping[str, Quantity]
    overhead: Quantity | None
    requests: Quantity
    limits: Quantity | None
    grants: tuple[Quantity | None, ...] = ()
    """One for each grant that runs."""


def derive_resources(
    plan: Plan, purchases: Sequence[BoughtAddon], grants: Sequence[Grant], catalogue: Catalogue, policy: Policy
) -> dict[str, Derivation]:
    def derive(resource: str, step: Fraction | int, overhead_per_project: int | None) -> Derivation:
        base: Quantity = getattr(plan.requests, resource)
        addons = {
            addon_id: Quantity(each.value * quantity, base.binary)
            for addon_id, addon, quantity in purchases
            if (each := getattr(addon, resource)) is not None
        }
        lent = tuple(grant.amounts.get(resource) for grant in grants)
        total = sum((amount.value for amount in (*addons.values(), *lent) if amount), base.value)
        if overhead_per_project is None:
            return Derivation(base, addons, None, Quantity(total, base.binary).rounded_down(step), None, lent)
        overhead = Quantity.of(overhead_per_project * policy.organization_projects_limit * step, binary=base.binary)
        requests = Quantity(total + overhead.value, base.binary).rounded_down(step)
        limits = Quantity(requests.value * plan.burst_ratios[resource], base.binary).rounded_down(step)
        return Derivation(base, addons, overhead, requests, limits, lent)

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

    return {
        key: _added(
            Quantity.of(granted(plan)[key]),
            {id_: Quantity.of(amount) for id_, addon, count in purchases if (amount := granted(addon)[key] * count)},
        )
        for key in policy.gpu_keys
    }


def derive_extras(plan: Plan, purchases: Sequence[BoughtAddon]) -> dict[str, Derivation]:
    """Only the plan's keys: buying an add-on must not put a cap on what was unlimited."""
    return {
        key: _added(
            base,
            {
                addon_id: Quantity(each.value * count, base.binary)
                for addon_id, addon, count in purchases
                if (each := addon.extra_quota.get(key))
            },
        )
        for key, base in plan.extra_quota.items()
    }


def derive_lent(resource: str, base: Quantity, grants: Sequence[Grant]) -> Derivation:
    """For what only a grant can raise."""
    return _added(base, {}, tuple(grant.amounts.get(resource) for grant in grants))


def overridden(derivation: Derivation, figure: Quantity) -> Derivation:
    """The figure takes the place of the plan's and of the overhead."""
    return _added(figure, derivation.addons, derivation.grants)


def derive_agreed(
    plan: Plan, resources: Mapping[str, Derivation], overrides: Mapping[str, Quantity | None]
) -> dict[str, Derivation]:
    """Add-ons and grants come on top of an agreed limit just as they would on top of the plan's: times the burst."""
    agreed = dict(resources)
    for resource, each in resources.items():
        requests, limit = overrides.get(f"requests.{resource}"), overrides.get(f"limits.{resource}")
        if requests is not None:
            agreed[resource] = overridden(each, requests)
        if resource in plan.burst_ratios and (requests is not None or limit is not None):
            bursting = overridden(each, Quantity.of(0)) if limit is not None else agreed[resource]
            burst = Quantity.of(bursting.requests.value * plan.burst_ratios[resource]).rounded_down(_STEPS[resource])
            total = Quantity(burst.value + (limit.value if limit else 0), each.plan.binary)
            agreed[resource] = replace(agreed[resource], limits=total)
    return agreed


def _added(base: Quantity, addons: Mapping[str, Quantity], lent: tuple[Quantity | None, ...] = ()) -> Derivation:
    total = sum((amount.value for amount in (*addons.values(), *lent) if amount), base.value)
    return Derivation(base, addons, None, Quantity(total, base.binary), None, lent)
