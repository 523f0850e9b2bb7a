"""`explain` as JSON: how each of an organization's limits came about. The entitlement already has the arithmetic."""

from typing import Any

from kubedc_quota.quota.derivations import Derivation
from kubedc_quota.quota.entitlement import Entitlement
from kubedc_quota.quota.fields import format_number, format_time
from kubedc_quota.quota.limits import LIMIT_RANGE, bounds_of
from kubedc_quota.quota.manifests import as_strings
from kubedc_quota.quota.overrides import as_written
from kubedc_quota.quota.summary import describe
from kubedc_quota.run.fleet import Fleet


def explanation(entitlement: Entitlement, fleet: Fleet) -> dict[str, Any]:
    organization, plan = entitlement.organization, entitlement.plan
    return {
        "organization": entitlement.name,
        **describe(entitlement),
        "subscription": organization.subscription.value,
        "suspendedAt": organization.suspended_at and format_time(organization.suspended_at),
        "addons": dict(organization.addons),
        "organizationProjectsLimit": fleet.settings.organization_projects_limit,
        "burstRatio": plan and format_number(plan.burst_ratios["cpu"]),
        "burstRatios": plan and {resource: format_number(ratio) for resource, ratio in plan.burst_ratios.items()},
        "grants": [{**grant.terms(), "reason": grant.reason} for grant in entitlement.grants],
        "hold": organization.hold or None,
        "price": None if organization.price is None else format_number(organization.price),
        "overrides": as_written(organization.overrides),
        "labels": dict(organization.labels),
        "derivations": {resource: _describe(derivation) for resource, derivation in entitlement.derivations.items()},
        "limitRange": plan
        and {key.removeprefix(LIMIT_RANGE): str(bound) for key, bound in bounds_of(entitlement).items()},
        "projects": {project: as_strings(hard) for project, hard in organization.projects.items()},
        "warnings": list(entitlement.warnings),
    }


def _describe(derivation: Derivation) -> dict[str, Any]:
    return {
        "plan": str(derivation.plan),
        "addons": as_strings(derivation.addons),
        **({"grants": [amount and str(amount) for amount in derivation.grants]} if derivation.grants else {}),
        "overhead": derivation.overhead and str(derivation.overhead),
        "requests": str(derivation.requests),
        "limits": derivation.limits and str(derivation.limits),
    }
