"""Converts plans, usage and other internal values into the API's schemas, so that they can change independently."""

from collections.abc import Mapping
from typing import Any

from kubedc_quota.quota import names
from kubedc_quota.quota.catalogue import Addon, Catalogue, Plan, Product, Requests
from kubedc_quota.quota.entitlement import Money
from kubedc_quota.quota.fields import format_number, format_time
from kubedc_quota.quota.gauges import Gauge
from kubedc_quota.quota.kinds import Manifest, dig
from kubedc_quota.quota.quantity import GI, Quantity
from kubedc_quota.quota.summary import describe
from kubedc_quota.reports.usage.gauges import Usage
from kubedc_quota.server.accounts import Account
from kubedc_quota.server.api import schemas
from kubedc_quota.server.payments.annotations import CUSTOMER_ID, PERIOD_END, SUBSCRIPTION_ID
from kubedc_quota.server.payments.billing import Preview
from kubedc_quota.server.payments.offers import dropped_addons
from kubedc_quota.server.payments.provider import Cart
from kubedc_quota.server.project_quotas import ProjectQuotas


def plan_offer(plan_id: str, plan: Plan, catalogue: Catalogue) -> schemas.PlanOffer:
    return schemas.PlanOffer(
        **_offer(plan_id, plan, plan.requests),
        recommended=plan.recommended,
        features=plan.features,
        burst_ratio=format_number(plan.burst_ratios["cpu"]),
        burst_ratios={resource: format_number(ratio) for resource, ratio in plan.burst_ratios.items()},
        pods=plan.pods,
        load_balancers=plan.services_lb,
        object_storage=str(Quantity.of((plan.object_storage or 0) * GI, binary=True)),
        public_ips=catalogue.eip_quota[plan_id],
    )


def addon_offer(addon_id: str, addon: Addon) -> schemas.Offer:
    return schemas.Offer(**_offer(addon_id, addon, addon))


def quota_status(account: Account, usage: Usage) -> schemas.QuotaStatus:
    return schemas.QuotaStatus(
        organization=account.name,
        plan_id=account.organization.plan,
        status=account.entitlement.state if account.entitlement else None,
        hrq_exists=usage.status.has_hrq,
        enforcement=usage.enforcement,
        only_published=list(usage.status.only_published),
        findings=[finding.text for finding in usage.status.findings],
        outdated=usage.outdated,
    )


def quota_usage(account: Account, usage: Usage) -> schemas.QuotaUsage:
    projects = [schemas.ProjectUsage(**project.as_json()) for project in usage.projects]
    return schemas.QuotaUsage(**dict(quota_status(account, usage)), resources=_gauges(usage.gauges), projects=projects)


def subscription(account: Account, usage: Usage, price: Money | None) -> schemas.Subscription:
    entitlement = account.entitlement
    annotations = account.annotations
    granted = describe(entitlement) if entitlement else {}
    plan = entitlement.plan if entitlement else None
    addons = sorted(account.organization.addons.items())
    return schemas.Subscription(
        **dict(quota_status(account, usage)),
        plan_name=(plan.display_name or account.organization.plan) if plan else annotations.get(names.PLAN_NAME),
        addons=[schemas.HeldAddon(addon_id=addon, quantity=quantity) for addon, quantity in addons if quantity],
        monthly_price=_price(price) if price else None,
        on_hold=bool(account.organization.hold),
        current_period_end=annotations.get(PERIOD_END),
        grace_ends=granted.get("graceEnds"),
        ends_at=granted.get("endsAt"),
        grants=granted.get("grants", []),
        provider_subscription_id=annotations.get(SUBSCRIPTION_ID),
        provider_customer_id=annotations.get(CUSTOMER_ID),
        quota=granted.get("hard", {}),
        usage=_gauges(usage.gauges),
    )


def preview(found: Preview) -> schemas.Preview:
    purchase, quote, terms = found
    dropped = dropped_addons(purchase.account, purchase.target, purchase.wish)
    return schemas.Preview(
        needs_checkout=isinstance(purchase.subject, Cart),
        today=_price(quote.today),
        due_today=_price(quote.due),
        monthly_price=_price(quote.monthly),
        next_bill_at=format_time(quote.next_bill) if quote.next_bill else None,
        next_bill=_price(quote.next_total),
        takes_back_cancellation=purchase.resumes,
        drops_pending_change=purchase.dropped_payment is not None,
        dropped_addons=[schemas.HeldAddon(addon_id=addon, quantity=count) for addon, count in dropped.items()],
        quota=describe(purchase.target)["hard"],
        terms=terms,
    )


def project_quota(quotas: ProjectQuotas) -> schemas.ProjectQuota:
    return schemas.ProjectQuota(
        namespace=quotas.namespace,
        editable=not quotas.declared,
        organization_quota=_quota(quotas.organization_quota),
        project_quota=_quota(quotas.project_quota),
        limit_range=dig(quotas.limit_range, "spec", "limits"),
    )


def _price(money: Money) -> schemas.Price:
    return schemas.Price(amount=money.figure, currency=money.currency)


def _offer(product_id: str, product: Product, amounts: Requests | Addon) -> dict[str, Any]:
    resources = {"cpu": amounts.cpu, "memory": amounts.memory, "storage": amounts.storage, **product.extra_quota}
    amount = None if product.price is None else Money(product.price, "").figure
    return {
        "id": product_id,
        "display_name": product.display_name or product_id,
        "description": product.description,
        "monthly_price": amount and schemas.Price(amount=amount, currency=product.currency),
        "resources": {name: str(quantity) for name, quantity in resources.items() if quantity is not None},
        "gpu": {
            profile: {"shares": grant.shares, "memoryMiB": grant.memory_mib, "corePercent": grant.core_percent}
            for profile, grant in product.gpu.items()
        },
    }


def _gauges(gauges: Mapping[str, Gauge]) -> dict[str, schemas.Gauge]:
    return {key: schemas.Gauge(**gauge.as_json()) for key, gauge in gauges.items()}


def _quota(manifest: Manifest | None) -> schemas.Quota | None:
    def strings(*path: str) -> dict[str, str]:
        return {key: str(value) for key, value in (dig(manifest, *path) or {}).items()}

    return schemas.Quota(hard=strings("spec", "hard"), used=strings("status", "used")) if manifest else None
