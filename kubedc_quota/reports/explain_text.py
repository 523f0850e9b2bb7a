"""Renders `explain` for a terminal."""

import json
from collections.abc import Iterator

from rich.console import RenderableType
from rich.table import Table
from rich.text import Text

from kubedc_quota.errors import counted
from kubedc_quota.quota.catalogue import LimitRange, Plan, Product
from kubedc_quota.quota.entitlement import Entitlement, entitle
from kubedc_quota.quota.fields import format_end, format_number
from kubedc_quota.quota.grants import Grant
from kubedc_quota.quota.limits import OBJECT_STORAGE, PUBLIC_IPS, limits_of
from kubedc_quota.quota.organization import Organization, State
from kubedc_quota.quota.overrides import hrq_keys
from kubedc_quota.quota.quantity import LARGEST, Quantity
from kubedc_quota.reports import wording
from kubedc_quota.reports.terminal import lines, plain, table
from kubedc_quota.run.fleet import Fleet

_CONSEQUENCES = {
    State.SUSPENDED: "suspendedPlan is in force: what runs stays; new workloads, uploads and public IPs are refused.",
    State.CANCELED: "suspendedPlan is in force, and its workloads are stopped until it subscribes again.",
    State.NONE: "With no subscription it has no quota: nothing is limited, and no S3 user is made.",
}


def render(entitlement: Entitlement, fleet: Fleet) -> Iterator[RenderableType]:
    yield _heading(entitlement, fleet)
    if plan := entitlement.plan:
        yield _derivations(entitlement, plan, fleet)
    if plan and entitlement.organization.overrides:
        yield _overrides(entitlement, fleet)
    if terms := list(_further_terms(entitlement)):
        yield lines(map(plain, terms))
    if grants := entitlement.grants:
        yield lines([plain(_grant(number, grant)) for number, grant in enumerate(grants, start=1)])
    if entitlement.hard:
        yield _in_force(entitlement, fleet)
    if plan:
        yield _limit_range(plan.limit_range)
    if projects := entitlement.organization.projects:
        caps = table("project", "project-quota")
        for project, hard in sorted(projects.items()):
            caps.add_row(plain(project), plain(", ".join(f"{key} {limit}" for key, limit in hard.items())))
        yield caps


def _heading(entitlement: Entitlement, fleet: Fleet) -> Text:
    state = [
        entitlement.state.value,
        *filter(None, [wording.ending(entitlement, fleet.now), wording.grace(entitlement, fleet.now)]),
    ]
    on_plan = f" on {entitlement.plan_id}" if entitlement.plan else ""
    title = Text.assemble(plain(entitlement.name, "bold"), plain(f"{on_plan}: {'; '.join(state)}"))
    consequence = _CONSEQUENCES.get(entitlement.state)
    return lines([title, plain(consequence, "yellow")]) if consequence else title


def _derivations(entitlement: Entitlement, plan: Plan, fleet: Fleet) -> Table:
    counts = {addon: count for addon, count in sorted(entitlement.organization.addons.items()) if count}
    headings = [
        f"{entitlement.plan_id} or override" if entitlement.organization.overrides else str(entitlement.plan_id),
        *(addon if count == 1 else f"{count} x {addon}" for addon, count in counts.items()),
        *(f"grant {number}" for number in range(1, len(entitlement.grants) + 1)),
        counted(fleet.settings.organization_projects_limit, "project"),
        "requests",
        f"limits ({', '.join(dict.fromkeys(f'x{format_number(ratio)}' for ratio in plan.burst_ratios.values()))})",
    ]
    sums = table("when paying" if entitlement.state.lapsed else "", *headings, numbers=range(1, len(headings) + 1))
    for resource, derivation in entitlement.derivations.items():
        granted = derivation.grants or [None] * len(entitlement.grants)
        terms = [
            plain(term or "")
            for term in (derivation.plan, *map(derivation.addons.get, counts), *granted, derivation.overhead)
        ]
        sums.add_row(
            plain(wording.label(resource)),
            *terms,
            plain(derivation.requests, "bold"),
            plain(derivation.limits or "", "bold"),
        )
    return sums


def _overrides(entitlement: Entitlement, fleet: Fleet) -> Table:
    without_overrides = Organization(entitlement.name, entitlement.plan_id)
    planned = limits_of(entitle(without_overrides, fleet.catalogue, fleet.settings, fleet.now))
    rows = table("overrides", "agreed", f"in place of {entitlement.plan_id}'s", numbers=(1, 2))
    for key, limit in entitlement.organization.overrides.items():
        rows.add_row(plain(key), plain(limit or wording.UNLIMITED, "bold"), plain(planned.get(key, wording.UNLIMITED)))
    return rows


def _further_terms(entitlement: Entitlement) -> Iterator[str]:
    if move := entitlement.organization.next:
        (_, at), *changes = move.terms().items()
        yield f"From {at}: {', '.join(_term(key, value) for key, value in changes)}."
    if labels := entitlement.organization.labels:
        yield f"Labels: {', '.join(f'{key}={value}' for key, value in labels.items())}."


def _term(key: str, value: object) -> str:
    if value is None:
        return f"no {key}"
    return f"{key} {value if isinstance(value, str) else json.dumps(value)}"


def _grant(number: int, grant: Grant) -> str:
    ends = f"ends {format_end(grant.until)}" if grant.until else "has no end"
    return f"Grant {number} {ends}{f': {grant.reason}' if grant.reason else '.'}"


def _in_force(entitlement: Entitlement, fleet: Fleet) -> Table:
    lapsed = entitlement.state.lapsed
    rows = table("in force", "", "from", numbers=[1])
    plan = f"plans.{entitlement.plan_id}"
    counts = {"pods": f"{plan}.pods", "services.loadbalancers": f"{plan}.servicesLB"}
    overrides = entitlement.organization.overrides
    for key in dict.fromkeys([*entitlement.hard, *counts, *hrq_keys(overrides)]):
        limit = entitlement.hard.get(key)
        if lapsed:
            origin = "suspendedPlan" if limit and limit.value else f"being {entitlement.state}"
        else:
            origin = "overrides" if key in overrides else counts.get(key, "above")
        rows.add_row(plain(key), plain(limit or wording.UNLIMITED, "bold"), plain(origin, "dim"))
    others: list[tuple[str, object, str]] = [(PUBLIC_IPS, entitlement.public_ips, f"eipQuota.{entitlement.plan_id}")]
    if fleet.settings.object_store.enabled:
        others.append((OBJECT_STORAGE, entitlement.object_storage, f"{plan}.objectStorage"))
    for key, value, field in others:
        if lapsed:
            origin = f"being {entitlement.state}"
        elif key in overrides:
            origin = "overrides"
        else:
            origin = "above" if key in entitlement.derivations else field
        rows.add_row(
            wording.label(key), plain(wording.UNLIMITED if value is None else value, "bold"), plain(origin, "dim")
        )
    if entitlement.plan:
        price = plain(entitlement.price or wording.UNKNOWN, "bold")
        terms = _price_terms(entitlement, entitlement.plan, fleet) + (", not being paid" if lapsed else "")
        rows.add_row("monthly price", price, plain(terms, "dim"))
    return rows


def _price_terms(entitlement: Entitlement, plan: Plan, fleet: Fleet) -> str:
    def priced(product_id: str | None, product: Product) -> str:
        return f"{product_id} at {'no price' if product.price is None else format_number(product.price)}"

    plan_term = priced(entitlement.plan_id, plan)
    if entitlement.organization.price is not None:
        plan_term += " as agreed"
    addons = fleet.catalogue.addons
    addon_terms = [
        f"{count} x {priced(addon_id, addons[addon_id])}"
        for addon_id, count in sorted(entitlement.organization.addons.items())
        if count and not addons[addon_id].disabled
    ]
    return " + ".join([plan_term, *addon_terms])


def _limit_range(limits: LimitRange) -> Table:
    rows = table("LimitRange", "min", "default request", "default limit", "max", "max per pod", numbers=range(1, 6))
    cpu = (limits.min_cpu, limits.default_request_cpu, limits.default_cpu, limits.max_cpu, limits.max_pod_cpu)
    memory = (limits.min_memory, limits.default_request_mem, limits.default_memory, limits.max_memory)
    rows.add_row("cpu", *map(_bound, cpu))
    rows.add_row("memory", *map(_bound, (*memory, limits.max_pod_memory)))
    ephemeral = (limits.default_request_ephemeral_storage, limits.default_ephemeral_storage)
    if any(ephemeral):
        rows.add_row("ephemeral storage", "", *(plain(default or "") for default in ephemeral))
    rows.add_row("volume claim", plain(limits.min_pvc_storage), "", "", _bound(limits.max_pvc_storage))
    return rows


def _bound(bound: Quantity) -> Text:
    return plain(wording.UNLIMITED if bound.value == LARGEST else bound)
