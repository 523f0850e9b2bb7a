"""What an organization is entitled to. Every number that any part of the project shows is computed here."""

from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from datetime import datetime, timedelta
from decimal import Decimal
from fractions import Fraction
from typing import NamedTuple

from kubedc_quota.quota.catalogue import Addon, Catalogue, Plan, Product
from kubedc_quota.quota.fields import format_time
from kubedc_quota.quota.organization import Organization, State
from kubedc_quota.quota.quantity import GI, LARGEST, MI, MILLI, Quantity
from kubedc_quota.quota.settings import Policy

ZERO = Quantity.of(0)

# A small quota stops nobody whose workloads are idle; these do.
BLOCKED_WHILE_LAPSED = (
    "count/deployments.apps",
    "count/statefulsets.apps",
    "count/daemonsets.apps",
    "count/cronjobs.batch",
    "count/virtualmachines.kubevirt.io",
    "count/objectbucketclaims.objectbucket.io",
)
JOBS = "count/jobs.batch"
COUNTED_WHILE_LAPSED = (*BLOCKED_WHILE_LAPSED, JOBS)


class TooLargeError(ValueError):
    pass


class Money(NamedTuple):
    amount: Decimal
    currency: str

    @property
    def figure(self) -> str:
        """The exact amount, with at least two decimal places."""
        return f"{self.amount:.2f}" if self.amount == round(self.amount, 2) else f"{self.amount.normalize():f}"

    def __str__(self) -> str:
        return f"{self.figure} {self.currency}"


class Purchase(NamedTuple):
    addon_id: str
    addon: Addon
    quantity: int


@dataclass(frozen=True, slots=True)
class Derivation:
    """How one resource of the full quota came about: plan + add-ons + overhead, then x burst."""

    plan: Quantity
    addons: Mapping[str, Quantity]
    overhead: Quantity | None
    requests: Quantity
    limits: Quantity | None


@dataclass(frozen=True, slots=True)
class Entitlement:
    organization: Organization
    state: State
    """The effective state: a suspension whose grace has run out is canceled."""
    plan: Plan | None = None
    hard: Mapping[str, Quantity] = field(default_factory=dict)
    """The HRQ in force. Empty means unlimited."""
    derivations: Mapping[str, Derivation] = field(default_factory=dict)
    """The full quota, also while it is suspended: cpu, memory, storage and each GPU key."""
    object_storage: Quantity | None = None
    """None is unlimited."""
    public_ips: int | None = None
    """None is unlimited."""
    price: Money | None = None
    """What the subscription costs a month, whether or not it is being paid. None is unknown."""
    grace_ends: datetime | None = None
    warnings: tuple[str, ...] = ()

    @property
    def name(self) -> str:
        return self.organization.name

    @property
    def plan_id(self) -> str | None:
        return self.organization.plan if self.plan else None


def entitle(organization: Organization, catalogue: Catalogue, policy: Policy, now: datetime) -> Entitlement:
    """Its plan and add-ons must be in the catalogue. Only a lapsed subscription, or none, may lack a plan."""
    state, grace_ends = effective_state(organization, policy, now)
    if state is State.NONE:
        return Entitlement(organization, state)
    lapsed = Entitlement(organization, state, object_storage=ZERO, public_ips=0, grace_ends=grace_ends)
    if organization.plan is None and state.lapsed:
        return replace(lapsed, hard=_suspended_quota(state, catalogue, policy))

    plan_id = organization.plan or ""
    plan = catalogue.plans[plan_id]
    ordered = [
        Purchase(id_, catalogue.addons[id_], count) for id_, count in sorted(organization.addons.items()) if count
    ]
    purchases = [purchase for purchase in ordered if not purchase.addon.disabled]
    derivations = _derive(plan, purchases, catalogue, policy) | _derive_gpus(plan, purchases, policy)
    full_quota = _full_quota(plan, derivations)
    return Entitlement(
        organization,
        state,
        plan,
        hard=_suspended_quota(state, catalogue, policy) if state.lapsed else full_quota,
        derivations=derivations,
        object_storage=ZERO if state.lapsed else Quantity.of((plan.object_storage or 0) * GI, binary=True),
        public_ips=0 if state.lapsed else catalogue.eip_quota[plan_id],
        price=_monthly_price(plan, purchases),
        grace_ends=grace_ends,
        warnings=(*_suspension_warnings(organization, now), *_purchase_warnings(plan, ordered, policy)),
    )


def on_plan(organization: Organization, plan: str, catalogue: Catalogue, policy: Policy, now: datetime) -> Entitlement:
    """What it would get as a paying subscriber of `plan`, which must be in the catalogue. Its add-ons stay."""
    addons = {addon: count for addon, count in organization.addons.items() if addon in catalogue.addons}
    moved = replace(organization, plan=plan, subscription=State.ACTIVE, addons=addons, suspended_at=None)
    return entitle(moved, catalogue, policy, now)


def effective_state(organization: Organization, policy: Policy, now: datetime) -> tuple[State, datetime | None]:
    """The state in force at `now`, and when the grace period ends or ended."""
    if organization.subscription is not State.SUSPENDED or organization.suspended_at is None:
        return organization.subscription, None
    grace_ends = organization.suspended_at + timedelta(days=policy.grace_period_days)
    return (State.CANCELED if now >= grace_ends else State.SUSPENDED), grace_ends


def _derive(plan: Plan, purchases: list[Purchase], catalogue: Catalogue, policy: Policy) -> dict[str, Derivation]:
    def derive(resource: str, step: Fraction | int, overhead_per_project: int | None) -> Derivation:
        base: Quantity = getattr(plan.requests, resource)
        addons = {
            addon_id: Quantity(each.value * quantity, base.binary)
            for addon_id, addon, quantity in purchases
            if (each := getattr(addon, resource)) is not None
        }
        total = sum((amount.value for amount in addons.values()), base.value)
        if overhead_per_project is None:
            return Derivation(base, addons, None, Quantity(total, base.binary).rounded_down(step), None)
        overhead = Quantity.of(overhead_per_project * policy.organization_projects_limit * step, binary=base.binary)
        requests = Quantity(total + overhead.value, base.binary).rounded_down(step)
        limits = Quantity(requests.value * plan.burst_ratio, base.binary).rounded_down(step)
        return Derivation(base, addons, overhead, requests, limits)

    return {
        "cpu": derive("cpu", MILLI, catalogue.system_overhead.cpu_per_project),
        "memory": derive("memory", MI, catalogue.system_overhead.mem_per_project),
        "storage": derive("storage", MI, None),
    }


def _derive_gpus(plan: Plan, purchases: list[Purchase], policy: Policy) -> dict[str, Derivation]:
    def granted(product: Product) -> Counter[str]:
        amounts: Counter[str] = Counter()
        for profile, keys in policy.gpu_profiles.items():
            if grant := product.gpu.get(profile):
                for resource, key in keys:
                    amounts[key] += getattr(grant, resource)
        return amounts

    derivations = {}
    for key in _gpu_keys(policy):
        base = granted(plan)[key]
        addons = {id_: amount for id_, addon, quantity in purchases if (amount := granted(addon)[key] * quantity)}
        amounts = {addon_id: Quantity.of(amount) for addon_id, amount in addons.items()}
        derivations[key] = Derivation(Quantity.of(base), amounts, None, Quantity.of(base + sum(addons.values())), None)
    return derivations


def _gpu_keys(policy: Policy) -> list[str]:
    return list(dict.fromkeys(key for keys in policy.gpu_profiles.values() for _, key in keys))


def _full_quota(plan: Plan, derivations: Mapping[str, Derivation]) -> dict[str, Quantity]:
    hard = {f"requests.{resource}": derivations[resource].requests for resource in ("cpu", "memory")}
    hard |= {f"limits.{resource}": each.limits for resource, each in derivations.items() if each.limits is not None}
    hard["requests.storage"] = derivations["storage"].requests
    counts = {"pods": plan.pods, "services.loadbalancers": plan.services_lb}
    hard |= {key: Quantity.of(count) for key, count in counts.items() if count is not None}
    hard |= {key: each.requests for key, each in derivations.items() if key not in ("cpu", "memory", "storage")}
    for key, quantity in hard.items():
        if quantity.value > LARGEST:
            raise TooLargeError(f"{key} comes to more than Kubernetes can hold (2^63 - 1). Lower the plan or add-ons.")
    return hard


def _suspended_quota(state: State, catalogue: Catalogue, policy: Policy) -> dict[str, Quantity]:
    plan = catalogue.suspended_plan
    memory = plan.memory.rounded_down(MI)
    return {
        "requests.cpu": plan.cpu,
        "requests.memory": memory,
        "limits.cpu": plan.cpu,
        "limits.memory": memory,
        # A key left out is unlimited, so those that suspendedPlan cannot name are 0.
        "requests.storage": ZERO,
        # With none, whatever scales a stopped workload up again gets no pod.
        "pods": ZERO if state is State.CANCELED else Quantity.of(plan.pods),
        "services.loadbalancers": Quantity.of(plan.services_lb),
        **dict.fromkeys((*_gpu_keys(policy), *BLOCKED_WHILE_LAPSED), ZERO),
        # Or a CronJob piles up Jobs, which all start on payment.
        JOBS: Quantity.of(plan.pods),
    }


def _monthly_price(plan: Plan, purchases: list[Purchase]) -> Money | None:
    if plan.price is None or plan.currency is None:
        return None
    total = plan.price
    for _, addon, quantity in purchases:
        if addon.price is None or addon.currency not in (None, plan.currency):
            return None
        total += addon.price * quantity
    return Money(total, plan.currency)


def _suspension_warnings(organization: Organization, now: datetime) -> Iterator[str]:
    if organization.subscription is not State.SUSPENDED:
        return
    if organization.suspended_at is None:
        yield "is suspended with no start time, so its grace period never ends. Set suspendedAt (or suspended-at)."
    elif organization.suspended_at > now + timedelta(hours=1):
        yield f"is suspended already, though its start time {format_time(organization.suspended_at)} is still to come."


def _purchase_warnings(plan: Plan, purchases: list[Purchase], policy: Policy) -> Iterator[str]:
    profiles = set(plan.gpu)
    for addon_id, addon, _ in purchases:
        if addon.disabled:
            yield f"has the add-on {addon_id}, which is disabled: it grants nothing and costs nothing."
            continue
        profiles |= addon.gpu.keys()
        if addon.currency and plan.currency and addon.currency != plan.currency:
            yield f"has {addon_id} in {addon.currency} on a plan in {plan.currency}, so its price is unknown."
    for profile in sorted(profiles - policy.gpu_profiles.keys()):
        yield f"is granted the GPU profile {profile}, which nothing limits. Add it to the setting gpuProfiles."
