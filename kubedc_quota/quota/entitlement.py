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
    derive_agreed,
    derive_extras,
    derive_gpus,
    derive_lent,
    derive_resources,
    overridden,
)
from kubedc_quota.quota.grants import Grant, running
from kubedc_quota.quota.loopholes import loopholes, unkeyed_gpu_fields
from kubedc_quota.quota.organization import Next, Organization, State
from kubedc_quota.quota.organization_checks import date_warnings, grant_warnings, project_warnings, purchase_warnings
from kubedc_quota.quota.overrides import OBJECT_STORAGE, PUBLIC_IPS, disorder, with_overrides
from kubedc_quota.quota.quantity import GI, LARGEST, MI, Quantity
from kubedc_quota.quota.settings import Policy

ZERO = Quantity.of(0)

EIPS = "count/eips.kube-dc.com"
BUCKET_CLAIMS = "count/objectbucketclaims.objectbucket.io"

# A small quota stops nobody whose workloads are idle; these do.
BLOCKED_WHILE_LAPSED = (
    "count/deployments.apps",
    "count/statefulsets.apps",
    "count/daemonsets.apps",
    "count/cronjobs.batch",
    "count/virtualmachines.kubevirt.io",
    BUCKET_CLAIMS,
    # A count cannot tell a public address from a private one, but a lapsed organization needs no new one of either.
    EIPS,
)
JOBS = "count/jobs.batch"
COUNTED_WHILE_LAPSED = (*BLOCKED_WHILE_LAPSED, JOBS)


class UnworkableError(ValueError):
    """Each term is valid, but together they give no quota that a cluster could hold."""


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
    """The HRQ in force. Empty means unlimited."""
    derivations: Mapping[str, Derivation] = field(default_factory=dict)
    """The full quota, also while it is suspended: cpu, memory, storage, each further key, and what is lent."""
    object_storage: Quantity | None = None
    """None is unlimited."""
    public_ips: int | None = None
    """None is unlimited."""
    price: Money | None = None
    """What the subscription costs a month, whether or not it is being paid. None is unknown."""
    grace_ends: datetime | None = None
    warnings: tuple[str, ...] = ()
    grants: tuple[Grant, ...] = ()
    """Those that have not ended. While it has lapsed they give nothing."""
    changes_at: tuple[datetime, ...] = ()
    """Each time still to come at which the clock alone may change it, in order."""
    scheduled: Next | None = None
    """The `next` that has come into force, and is part of `organization`."""
    stated: Organization | None = None
    """Its entry, where `organization` is not just that."""
    spent: frozenset[str] = frozenset()
    """The dates that do not act again, and the fields that a past `next` no longer replaces."""
    notes: Mapping[str, str] = field(default_factory=dict)
    """What its HRQ is to remember of its dates, and of an S3 limit that it keeps."""
    loopholes: tuple[str, ...] = ()
    """Each quota that it was sold and that would limit nothing, with the place, the cause and the fix."""
    unkeyed_gpu_fields: tuple[str, ...] = ()
    """What it was sold of a GPU profile that limits only other fields."""

    @property
    def name(self) -> str:
        return self.organization.name

    @property
    def plan_id(self) -> str | None:
        return self.organization.plan if self.plan else None

    @property
    def ends_at(self) -> datetime | None:
        """When the clock suspends or suspended it."""
        return self.organization.ends_at if self.organization.subscription.can_end else None


def entitle(organization: Organization, catalogue: Catalogue, policy: Policy, now: datetime) -> Entitlement:
    """Its plan and add-ons must be in the catalogue. Only a lapsed subscription, or none, may lack a plan."""
    scheduled = organization.next if organization.next and organization.next.at <= now else None
    stated, organization = organization if scheduled else None, organization.as_of(now)
    overrides, (state, grace_ends) = organization.overrides, effective_state(organization, policy, now)
    if state is State.NONE:
        return Entitlement(organization, state)
    grants = running(organization.grants, now)
    changes_at = _changes_at(organization, grants, policy, now)
    if state.lapsed and (organization.plan is None or organization.subscription is State.NONE):
        # Whichever plan it had, none of its keys may become unlimited.
        extras = [key for each in catalogue.plans.values() for key in each.extra_quota]
        hard = _suspended_quota(state, extras, catalogue, policy)
        return Entitlement(organization, state, None, hard, {}, ZERO, 0, None, grace_ends, changes_at=changes_at)

    plan_id = organization.plan or ""
    plan = _agreed_plan(catalogue.plans[plan_id], organization)
    ordered = [
        BoughtAddon(id_, catalogue.addons[id_], count) for id_, count in sorted(organization.addons.items()) if count
    ]
    purchases = [purchase for purchase in ordered if not purchase.addon.disabled]
    resources = derive_agreed(plan, derive_resources(plan, purchases, grants, catalogue, policy), overrides)
    gpus = derive_gpus(plan, purchases, policy)
    further = gpus | derive_extras(plan, purchases)
    further |= {key: overridden(each, figure) for key, each in gpus.items() if (figure := overrides.get(key))}
    unlimited = {key for key, limit in overrides.items() if limit is None}
    if not (full_quota := {k: v for k, v in _full_quota(plan, resources, further).items() if k not in unlimited}):
        raise UnworkableError("overrides: no limit would be left. To lift its quota, set the subscription to none.")
    planned = {
        OBJECT_STORAGE: Quantity.of((plan.object_storage or 0) * GI, binary=True),
        PUBLIC_IPS: Quantity.of(catalogue.eip_quota[plan_id]),
    }
    lent = {key: derive_lent(key, overrides.get(key) or base, grants) for key, base in planned.items()}
    limited = {key: each.requests for key, each in lent.items() if key not in unlimited}
    _require_countable(full_quota | limited)
    derivations = resources | further | {key: each for key, each in lent.items() if any(each.grants)}
    extras = [*catalogue.plans[plan_id].extra_quota, *plan.extra_quota]
    return Entitlement(
        organization,
        state,
        plan,
        hard=_suspended_quota(state, extras, catalogue, policy) if state.lapsed else full_quota,
        derivations={key: each for key, each in derivations.items() if not {key, f"requests.{key}"} & unlimited},
        object_storage=ZERO if state.lapsed else limited.get(OBJECT_STORAGE),
        public_ips=0 if state.lapsed else int(limited[PUBLIC_IPS].value) if PUBLIC_IPS in limited else None,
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
    if organization.overrides and (fault := disorder(plan.limit_range)):
        raise UnworkableError(f"overrides.limitRange: {fault}")
    return plan if organization.price is None else plan.model_copy(update={"price": organization.price})


def on_plan(organization: Organization, plan: str, catalogue: Catalogue, policy: Policy, now: datetime) -> Entitlement:
    """What it would get as a paying subscriber of `plan`, which must be in the catalogue. All its other terms stay."""
    addons = {addon: count for addon, count in organization.addons.items() if addon in catalogue.addons}
    undated = replace(organization, suspended_at=None, ends_at=None, next=None)
    paying = replace(undated, plan=plan, subscription=State.ACTIVE, addons=addons, hold="")
    return entitle(paying, catalogue, policy, now)


def under_hold(entitlement: Entitlement, was: State | None) -> Entitlement:
    """No payment restarts a canceled organization that has a hold. `entitle` does not know what state it `was` in."""
    if entitlement.organization.hold and was is State.CANCELED and entitlement.state is not State.CANCELED:
        return replace(entitlement, state=State.CANCELED, hard={**entitlement.hard, "pods": ZERO}, grace_ends=None)
    return entitlement


def effective_state(organization: Organization, policy: Policy, now: datetime) -> tuple[State, datetime | None]:
    """The state in force at `now`, and when the grace period ends or ended."""
    state, lapses_at = organization.subscription, _lapses_at(organization)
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
    return tuple(sorted(each for each in times if each > now))


def _full_quota(
    plan: Plan, resources: Mapping[str, Derivation], further: Mapping[str, Derivation]
) -> dict[str, Quantity]:
    hard = {f"requests.{resource}": resources[resource].requests for resource in ("cpu", "memory")}
    hard |= {f"limits.{resource}": each.limits for resource, each in resources.items() if each.limits is not None}
    hard["requests.storage"] = resources["storage"].requests
    counts = {"pods": plan.pods, "services.loadbalancers": plan.services_lb}
    hard |= {key: Quantity.of(count) for key, count in counts.items() if count is not None}
    return hard | {key: each.requests for key, each in further.items()}


def _require_countable(limits: Mapping[str, Quantity]) -> None:
    for key, quantity in limits.items():
        if quantity.value > LARGEST:
            raise UnworkableError(
                f"{key} comes to more than Kubernetes can hold (2^63 - 1). Lower the plan or add-ons."
            )


def _suspended_quota(state: State, extras: list[str], catalogue: Catalogue, policy: Policy) -> dict[str, Quantity]:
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
        **dict.fromkeys((*policy.gpu_keys, *BLOCKED_WHILE_LAPSED), ZERO),
        # Or a CronJob piles up Jobs, which all start on payment.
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
