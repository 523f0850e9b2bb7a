"""What a provider's subscriptions mean for an Organization's annotations.

The result depends on what the provider has now and never on an event, so the order of events cannot matter.
"""

import json
from collections.abc import Callable, Iterable, Mapping
from datetime import datetime

from kubedc_quota.cluster.subscriptions import Changes
from kubedc_quota.quota import names
from kubedc_quota.quota.catalogue import Catalogue
from kubedc_quota.quota.fields import format_time
from kubedc_quota.quota.organization import State
from kubedc_quota.quota.settings import Settings
from kubedc_quota.server.errors import ApiError, ErrorCode
from kubedc_quota.server.payments.provider import ProviderSubscription
from kubedc_quota.sources.annotations import parse_addons

CUSTOMER_ID = "billing.kube-dc.com/stripe-customer-id"
SUBSCRIPTION_ID = "billing.kube-dc.com/stripe-subscription-id"
PERIOD_END = "billing.kube-dc.com/current-period-end"


def require_live(settings: Settings) -> None:
    if not settings.live_organizations:
        message = "Subscriptions are declared in a file here, so the API cannot change them. Ask the operator."
        raise ApiError(ErrorCode.DECLARED_IN_FILE, message)


def own_subscriptions(
    organization: str, annotations: Mapping[str, str], found: Iterable[ProviderSubscription]
) -> list[ProviderSubscription]:
    """Picks the organization's subscriptions out of its customer's. Several organizations may share a customer."""
    recorded = annotations.get(SUBSCRIPTION_ID)
    return [
        subscription
        for subscription in found
        if subscription.organization == organization or subscription.id == recorded
    ]


def in_force(
    organization: str, annotations: Mapping[str, str], found: Iterable[ProviderSubscription]
) -> ProviderSubscription | None:
    """The subscription that decides the annotations. Paid beats unpaid, renewing beats ending, and new beats old."""

    def rank(subscription: ProviderSubscription) -> tuple[bool, bool, int, str]:
        return subscription.is_paid, subscription.state is not State.CANCELING, subscription.created, subscription.id

    own = own_subscriptions(organization, annotations, found)
    chosen = max((subscription for subscription in own if subscription.state), key=rank, default=None)
    # An operator who removed the id and set a state by hand has taken the organization off Stripe.
    set_by_hand = not annotations.get(SUBSCRIPTION_ID) and names.SUBSCRIPTION in annotations
    return None if chosen and set_by_hand and not chosen.is_paid else chosen


def changes_for(
    subscription: ProviderSubscription,
    annotations: Mapping[str, str],
    catalogue: Catalogue,
    is_sold: Callable[[str], bool],
    now: datetime,
) -> Changes:
    changes: dict[str, str | None] = {SUBSCRIPTION_ID: subscription.id, **_state(subscription, annotations, now)}
    # A trial's end date would otherwise suspend a customer who has paid since.
    if subscription.is_paid and any(
        annotations.get(key) != changes[key] for key in (SUBSCRIPTION_ID, names.SUBSCRIPTION)
    ):
        changes[names.ENDS_AT] = None
    # With a price that we do not know, the plan stays as it is, but a cancellation still counts.
    if subscription.plan:
        addons = {**granted_addons(annotations, is_sold), **subscription.addons}
        changes |= plan_annotations(subscription.plan, addons, catalogue)
    return changes


def plan_annotations(plan_id: str, addons: Mapping[str, int], catalogue: Catalogue) -> Changes:
    plan = catalogue.plans.get(plan_id)
    entries = [{"addonId": addon, "quantity": quantity} for addon, quantity in sorted(addons.items())]
    return {
        names.PLAN_ID: plan_id,
        names.PLAN_NAME: (plan and plan.display_name) or plan_id,
        names.ADDONS: json.dumps(entries, separators=(",", ":")),
    }


def granted_addons(annotations: Mapping[str, str], is_sold: Callable[[str], bool]) -> dict[str, int]:
    """The add-ons that the provider does not sell. An operator gave them by hand, so a payment must keep them."""
    try:
        addons = parse_addons(annotations.get(names.ADDONS, ""))
    except ValueError:
        return {}
    return {addon: quantity for addon, quantity in addons.items() if not is_sold(addon)}


def _state(subscription: ProviderSubscription, annotations: Mapping[str, str], now: datetime) -> Changes:
    if subscription.is_paid:
        period_end = format_time(subscription.period_end) if subscription.period_end else None
        return {names.SUBSCRIPTION: str(subscription.state), names.SUSPENDED_AT: None, PERIOD_END: period_end}
    return {**suspension(annotations, now), PERIOD_END: None}


def suspension(annotations: Mapping[str, str], now: datetime) -> Changes:
    """A repeated event must neither bring back a grace period that has ended, nor start it anew."""
    before = annotations.get(names.SUBSCRIPTION, "").strip()
    if before == State.CANCELED:
        return {}
    since = annotations.get(names.SUSPENDED_AT) if before == State.SUSPENDED else None
    return {names.SUBSCRIPTION: State.SUSPENDED.value, names.SUSPENDED_AT: since or format_time(now)}
