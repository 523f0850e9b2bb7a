"""What an organization is entitled to. Every number that any part of the project shows is computed here."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from datetime import datetime, timedelta
from decimal import Decimal
from typing import NamedTuple

from kubedc_quota.quota.catalogue import Catalogue, Plan
from kubedc_quota.quota.derivations import (
    BoughtAddon,
    Derivation,
    apply_overrides,
    derive_extras,
    derive_gpus,
    derive_resources,
    derive_with_grants,
    with_agreed_base,
)
from kubedc_quota.quota.grants import Grant, running
from kubedc_quota.quota.loopholes import loopholes, unkeyed_gpu_fields
from kubedc_quota.quota.organization import Next, Organization, State
from kubedc_quota.quota.organization_checks import date_warnings, grant_warnings, project_warnings, purchase_warnings
from kubedc_quota.quota.overrides import OBJECT_STORAGE, PUBLIC_IPS, range_order_error, with_overrides
from kubedc_quota.quota.quantity import GI, LARGEST, MI, Quantity
from kubedc_quota.quota.settings import Policy

ZERO = Quantity.of(0)

EIPS = "count/eips.kube-dc.com"
BUCKET_CLAIMS = "count/objectbucketclaims.objectbucket.io"

# A small CPU and memory quota does not stop a tenant from creating idle workloads, so a lapse sets these counts to 0.
BLOCKED_WHILE_LAPSED = (
    "count/deployments.apps",
    "count/statefulsets.apps",
    "count/daemonsets.apps",
    "count/cronjobs.batch",
    "count/virtualmachines.kubevirt.io",
    BUCKET_CLAIMS,
    # This count includes private addresses, but a lapsed organization needs no new address of either kind.
    EIPS,
)
JOBS = "count/jobs.batch"
COUNTED_WHILE_LAPSED = (*BLOCKED_WHILE_LAPSED, JOBS)


class UnworkableError(ValueError):
    """Each term of a subscription is valid, but together they give a quota that cannot be applied."""


class Money(NamedTuple):
    amount: Decimal
    currency: str

    @property
    def figure(self) -> str:
        """The exact amount, with at least two decimal places."""
        return f"{self.amount:.2f}" if self.amount == round(self.amount, 2) else f"{self.amount.normalize():f}"

    def __str__(self) -> str:
        return f"{self.figure} {self.currency}"


@dataclass(frozen=True, slots=True)
class Entitlement:
    organization: Organization
    state: State
    """The effective state: a suspension whose grace has run out is canceled."""
    plan: Plan | None = None
    hard: Mapping[str, Quantity] = field(default_factory=dict)
    """The limits that the HRQ should have in this state. Empty means unlimited."""
    derivations: Mapping[str, Derivation] = field(default_factory=dict)
    """How each limit of the full quota is computed, also while the organization has lapsed.

    The keys are cpu, memory, storage, each GPU or extra key, and objectStorage and publicIps if a grant raises them.
    """
    object_storage: Quantity | None = None
    """None means unlimited."""
    public_ips: int | None = None
    """None means unlimited."""
    price: Money | None = None
    """What the subscription costs a month, whether or not it is being paid. None means unknown."""
    grace_ends: datetime | None = None
    warnings: tuple[str, ...] = ()
    grants: tuple[Grant, ...] = ()
    """The grants that have not ended. They add nothing while the organization has lapsed."""
    changes_at: tuple[datetime, ...] = ()
    """The future times at which a date may change this entitlement, in order."""
    scheduled: Next | None = None
    """The `next` whose time has come. Its changes are already applied to `organization`."""
    stated: Organization | None = None
    """The organization as its entry states it, if `organization` may differ from the entry."""
    spent: frozenset[str] = frozenset()
    """The names of the date fields that no longer act, and of the fields that a past `next` no longer replaces."""
    notes: Mapping[str, str] = field(default_factory=dict)
    """Annotations for the HRQ, in which later runs find the organization's dates and any S3 limit that it keeps."""
    loopholes: tuple[str, ...] = ()
    """A message for each limit that was sold and cannot be enforced, with the place, the cause and the fix."""
    unkeyed_gpu_fields: tuple[str, ...] = ()
    """The GPU fields that were sold and are not limited, because their profile gives them no quota key."""

    @property
    def name(self) -> str:
        return self.organization.name

    @property
    def plan_id(self) -> str | None:
        return self.organization.plan if self.plan else None

    @property
    def ends_at(self) -> datetime | None:
        """When the end date suspends the subscription, or suspended it. None in a state that has no end date."""
        return self.organization.ends_at if self.organization.subscription.can_end else None


def entitle(organization: Organization, catalogue: Catalogue, policy: Policy, now: datetime) -> Entitlement:
    """Computes the organization's entitlement at `now`.

    The plan and add-ons must be in the catalogue. The plan may be missing only if the subscription has lapsed or is
    `none`.
    """
    scheduled = organization.next if organization.next and organization.next.at <= now else None
    stated = organization if scheduled else None
    organization = organization.as_of(now)
    overrides = organization.overrides
    state, grace_ends = effective_state(organization, policy, now)
    if state is State.NONE:
        return Entitlement(organization, state)
    grants = running(organization.grants, now)
    changes_at = _changes_at(organization, grants, policy, now)
    if state.lapsed and (organization.plan is None or organization.subscription is State.NONE):
        # The former plan is unknown. Every plan's extra keys are set to 0, so that none of them becomes unlimited.
        extras = [key for plan in catalogue.plans.values() for key in plan.extra_quota]
        hard = _suspended_quota(state, extras, catalogue, policy)
        return Entitlement(organization, state, None, hard, {}, ZERO, 0, None, grace_ends, changes_at=changes_at)

    plan_id = organization.plan or ""
    plan = _agreed_plan(catalogue.plans[plan_id], organization)
    ordered = [
        BoughtAddon(addon_id, catalogue.addons[addon_id], count)
        for addon_id, count in sorted(organization.addons.items())
        if count
    ]
    purchases = [purchase for purchase in ordered if not purchase.addon.disabled]
    resources = apply_overrides(plan, derive_resources(plan, purchases, grants, catalogue, policy), overrides)
    gpus = derive_gpus(plan, purchases, policy)
    further = gpus | derive_extras(plan, purchases)
    for key, derivation in gpus.items():
        if agreed := overrides.get(key):
            further[key] = with_agreed_base(derivation, agreed)
    unlimited = {key for key, limit in overrides.items() if limit is None}
    full_quota = {key: limit for key, limit in _full_quota(plan, resources, further).items() if key not in unlimited}
    if not full_quota:
        raise UnworkableError("overrides: no limit would be left. To lift its quota, set the subscription to none.")
    planned = {
        OBJECT_STORAGE: Quantity.of((plan.object_storage or 0) * GI, binary=True),
        PUBLIC_IPS: Quantity.of(catalogue.eip_quota[plan_id]),
    }
    outside_hrq = {key: derive_with_grants(key, overrides.get(key) or base, grants) for key, base in planned.items()}
    limited = {key: derivation.requests for key, derivation in outside_hrq.items() if key not in unlimited}
    _require_countable(full_quota | limited)
    public_ips = int(limited[PUBLIC_IPS].value) if PUBLIC_IPS in limited else None
    raised_by_grants = {key: derivation for key, derivation in outside_hrq.items() if any(derivation.grants)}
    derivations = resources | further | raised_by_grants
    extras = [*catalogue.plans[plan_id].extra_quota, *plan.extra_quota]
    return Entitlement(
        organization,
        state,
        plan,
        hard=_suspended_quota(state, extras, catalogue, policy) if state.lapsed else full_quota,
        derivations={
            key: derivation for key, derivation in derivations.items() if not {key, f"requests.{key}"} & unlimited
        },
        object_storage=ZERO if state.lapsed else limited.get(OBJECT_STORAGE),
        public_ips=0 if state.lapsed else public_ips,
        price=_monthly_price(plan, purchases),
        grace_ends=grace_ends,
        warnings=(
            *date_warnings(organization, now),
            *grant_warnings(organization, now),
            *purchase_warnings(plan, ordered),
            *(project_warnings(organization, plan, full_quota) if organization.projects else ()),
        ),
        grants=grants,
        changes_at=changes_at,
        scheduled=scheduled,
        stated=stated,
        loopholes=tuple(loopholes(plan_id, plan, purchases, policy)),
        unkeyed_gpu_fields=unkeyed_gpu_fields(plan, purchases, policy),
    )


def _agreed_plan(plan: Plan, organization: Organization) -> Plan:
    plan = with_overrides(plan, organization.overrides)
    fault = range_order_error(plan.limit_range) if organization.overrides else ""
    if fault:
        raise UnworkableError(f"overrides.limitRange: {fault}")
    return plan if organization.price is None else plan.model_copy(update={"price": organization.price})


def on_plan(organization: Organization, plan: str, catalogue: Catalogue, policy: Policy, now: datetime) -> Entitlement:
    """What the organization would get as a paying subscriber of `plan`, which must be in the catalogue.

    Its add-ons, grants, overrides and price stay. Its dates, its `next` and its hold are ignored.
    """
    addons = {addon: count for addon, count in organization.addons.items() if addon in catalogue.addons}
    undated = replace(organization, suspended_at=None, ends_at=None, next=None)
    paying = replace(undated, plan=plan, subscription=State.ACTIVE, addons=addons, hold="")
    return entitle(paying, catalogue, policy, now)


def under_hold(entitlement: Entitlement, was: State | None) -> Entitlement:
    """Keeps a canceled organization canceled while it has a hold, even if it pays.

    `entitle` cannot do this, because it does not know the state that the organization `was` in.
    """
    if entitlement.organization.hold and was is State.CANCELED and entitlement.state is not State.CANCELED:
        return replace(entitlement, state=State.CANCELED, hard={**entitlement.hard, "pods": ZERO}, grace_ends=None)
    return entitlement


def effective_state(organization: Organization, policy: Policy, now: datetime) -> tuple[State, datetime | None]:
    """The state in force at `now`, and when the grace period ends or ended."""
    state = organization.subscription
    lapses_at = _lapses_at(organization)
    if lapses_at and (state is State.SUSPENDED or now >= lapses_at):
        grace_ends = lapses_at + timedelta(days=policy.grace_period_days)
        return (State.CANCELED if now >= grace_ends else State.SUSPENDED), grace_ends
    return (State.SUSPENDED if organization.hold and not state.lapsed else state), None


def _lapses_at(organization: Organization) -> datetime | None:
    if organization.subscription is State.SUSPENDED:
        return organization.suspended_at
    return organization.ends_at if organization.subscription.can_end else None


def _changes_at(
    organization: Organization, grants: tuple[Grant, ...], policy: Policy, now: datetime
) -> tuple[datetime, ...]:
    times = {grant.until for grant in grants if grant.until} | ({organization.next.at} if organization.next else set())
    if lapses_at := _lapses_at(organization):
        times |= {lapses_at, lapses_at + timedelta(days=policy.grace_period_days)}
    return tuple(sorted(moment for moment in times if moment > now))


def _full_quota(
    plan: Plan, resources: Mapping[str, Derivation], further: Mapping[str, Derivation]
) -> dict[str, Quantity]:
    hard = {f"requests.{resource}": resources[resource].requests for resource in ("cpu", "memory")}
    hard |= {
        f"limits.{resource}": derivation.limits
        for resource, derivation in resources.items()
        if derivation.limits is not None
    }
    hard["requests.storage"] = resources["storage"].requests
    counts = {"pods": plan.pods, "services.loadbalancers": plan.services_lb}
    hard |= {key: Quantity.of(count) for key, count in counts.items() if count is not None}
    return hard | {key: derivation.requests for key, derivation in further.items()}


def _require_countable(limits: Mapping[str, Quantity]) -> None:
    for key, quantity in limits.items():
        if quantity.value > LARGEST:
            raise UnworkableError(
                f"{key} comes to more than Kubernetes can count (2^63 - 1). Lower the plan or add-ons."
            )


def _suspended_quota(state: State, extras: list[str], catalogue: Catalogue, policy: Policy) -> dict[str, Quantity]:
    plan = catalogue.suspended_plan
    memory = plan.memory.rounded_down(MI)
    return {
        "requests.cpu": plan.cpu,
        "requests.memory": memory,
        "limits.cpu": plan.cpu,
        "limits.memory": memory,
        # A missing key means unlimited, so the keys that suspendedPlan has no field for are set to 0.
        "requests.storage": ZERO,
        # With a limit of 0, a stopped workload gets no pod even if something scales it up again.
        "pods": ZERO if state is State.CANCELED else Quantity.of(plan.pods),
        "services.loadbalancers": Quantity.of(plan.services_lb),
        **dict.fromkeys((*policy.gpu_keys, *BLOCKED_WHILE_LAPSED), ZERO),
        # Without this limit a CronJob would pile up Jobs, which would all start when the organization pays.
        JOBS: Quantity.of(plan.pods),
        **dict.fromkeys(extras, ZERO),
    }


def _monthly_price(plan: Plan, purchases: list[BoughtAddon]) -> Money | None:
    if plan.price is None or plan.currency is None:
        return None
    total = plan.price
    for _, addon, quantity in purchases:
        if addon.price is None or addon.currency not in (None, plan.currency):
            return None
        total += addon.price * quantity
    return Money(total, plan.currency)
