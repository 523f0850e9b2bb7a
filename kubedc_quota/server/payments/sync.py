"""Compares every subscription at the provider with the annotations, and corrects what a lost event left behind."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from enum import StrEnum
from typing import Any

from kubedc_quota.cluster.client import ClusterError
from kubedc_quota.cluster.queries import ORGANIZATIONS, PLAN_QUOTAS, unless_hidden
from kubedc_quota.cluster.subscriptions import Changes
from kubedc_quota.errors import CannotRunError, counted, listing, printable
from kubedc_quota.quota import names
from kubedc_quota.quota.kinds import annotations_of
from kubedc_quota.quota.organization import State
from kubedc_quota.server.errors import ApiError
from kubedc_quota.server.payments.annotations import CUSTOMER_ID, SUBSCRIPTION_ID, own_subscriptions
from kubedc_quota.server.payments.fit import describe_excess
from kubedc_quota.server.payments.provider import ProviderSubscription
from kubedc_quota.server.payments.recorder import Listing, Recorder, describe
from kubedc_quota.sources.annotations import identity_fault


class DiscrepancyType(StrEnum):
    DIFFERS = "differs"
    REFUSED = "refused"
    NO_ORGANIZATION = "no-organization"
    UNKNOWN_SUBSCRIPTION = "unknown-subscription"
    DUPLICATE = "duplicate"
    SUBSCRIPTION = "subscription"
    PRICE = "price"
    OVER_QUOTA = "over-quota"
    DISPUTE = "dispute"


@dataclass(frozen=True)
class Discrepancy:
    type: DiscrepancyType
    organization: str
    message: str
    changes: Changes = field(default_factory=dict)
    """The annotations that a sync writes. If there are none, an operator has to act."""

    def __str__(self) -> str:
        return printable(": ".join(filter(None, [self.organization, self.message])))

    def as_json(self) -> dict[str, Any]:
        named = {"type": self.type.value, "organization": self.organization or None, "message": self.message}
        advice = None if self.changes else self.message
        return {**named, "annotations": dict(self.changes), "fixable": bool(self.changes), "advice": advice}


@dataclass
class Report:
    organizations: int
    subscriptions: int
    findings: list[Discrepancy] = field(default_factory=list)
    """What is still wrong."""
    fixed: list[Discrepancy] = field(default_factory=list)

    def __str__(self) -> str:
        checked = f"{counted(self.subscriptions, 'subscription')} and {counted(self.organizations, 'organization')}"
        return f"Compared {checked}: {len(self.fixed):,} corrected, {counted(len(self.findings), 'finding')} left."


class CannotListError(CannotRunError):
    pass


def plausible_suspensions(paying: int) -> int:
    """More suspensions than this in one sync suggest a wrong key or account, so an operator has to confirm them."""
    return 3 + paying // 5


def sync(recorder: Recorder, *, dry_run: bool = False, allow_suspending: int = 0) -> Report:
    listings, found = _read(recorder)
    report = Report(len(listings), len(found))
    due = {}
    for name, listed in listings.items():
        try:
            recorded = recorder.compare(name, *listed)
        except ApiError as error:
            report.findings.append(Discrepancy(DiscrepancyType.SUBSCRIPTION, name, str(error)))
            continue
        if recorded.changes or (recorded.subscription and recorded.subscription.awaits_resuming):
            due[name] = recorded.changes or {names.SUBSCRIPTION: State.ACTIVE.value}
        else:
            recorder.remember(name, listed.subscriptions)
    report.findings += [*_unmatched(listings, found), *_in_prices(recorder)]

    suspended = [name for name, changes in due.items() if changes.get(names.SUBSCRIPTION) == State.SUSPENDED]
    paying = sum(_pays(listed.annotations) for listed in listings.values())
    refused = len(suspended) > max(plausible_suspensions(paying), allow_suspending)
    if refused:
        message = (
            f"Refused to suspend {len(suspended):,} of {paying:,} paying organizations at once: "
            f"{listing(suspended, 10)}. If that is right, run: "
            f"quotactl billing sync --allow-suspending {len(suspended)}"
        )
        report.findings.append(Discrepancy(DiscrepancyType.REFUSED, "", message))
    # Customers who have paid are corrected before anyone is suspended.
    for name in sorted(due, key=lambda name: name in suspended):
        if dry_run or (refused and name in suspended):
            report.findings.append(_differs(name, due[name]))
        else:
            # The list may be a minute old, so the provider is asked again before a suspension.
            _correct(recorder, name, None if name in suspended else listings[name], report)
    report.findings += [*_over_quota(recorder, listings, due), *_disputed(recorder, listings)]
    return report


def _read(recorder: Recorder) -> tuple[dict[str, Listing], list[ProviderSubscription]]:
    accounts = recorder.accounts
    if (organizations := unless_hidden(lambda: list(accounts.cluster.list(ORGANIZATIONS)))) is None:
        raise CannotListError("This identity may not list Organizations, which a sync needs. Apply deploy/server.yaml.")
    found = recorder.provider.all_subscriptions()
    by_customer = defaultdict(list)
    for subscription in found:
        by_customer[subscription.customer].append(subscription)
    listings = {}
    for organization in organizations:
        name, annotations = organization["metadata"]["name"], annotations_of(organization)
        is_billed = annotations.keys() & {CUSTOMER_ID, SUBSCRIPTION_ID}
        if is_billed and not identity_fault(name, organization["metadata"].get("namespace"), accounts.settings):
            listings[name] = Listing(annotations, by_customer.get(annotations.get(CUSTOMER_ID, ""), []))
    return dict(sorted(listings.items())), found


def _correct(recorder: Recorder, name: str, known: Listing | None, report: Report) -> None:
    try:
        with recorder.locks.locked(name):
            if changes := recorder.record(name, known).changes:
                report.fixed.append(_differs(name, changes))
    except (ApiError, ClusterError) as error:
        report.findings.append(Discrepancy(DiscrepancyType.DIFFERS, name, f"could not be corrected: {error}"))


def _differs(name: str, changes: Changes) -> Discrepancy:
    return Discrepancy(DiscrepancyType.DIFFERS, name, describe(changes), changes)


def _pays(annotations: Mapping[str, str]) -> bool:
    stated = annotations.get(names.SUBSCRIPTION, "").strip()
    return any(state.paying for state in State if state == stated)


def _unmatched(listings: Mapping[str, Listing], found: Sequence[ProviderSubscription]) -> Iterator[Discrepancy]:
    claimed = set()
    for name, (annotations, subscriptions) in listings.items():
        own = own_subscriptions(name, annotations, subscriptions)
        claimed |= {subscription.id for subscription in own}
        recorded = annotations.get(SUBSCRIPTION_ID)
        is_backed = any(subscription.id == recorded or subscription.is_paid for subscription in own)
        if recorded and _pays(annotations) and not is_backed:
            message = (
                f"Stripe has no subscription {recorded} for its customer, so it keeps what it has. "
                f"Check that STRIPE_SECRET_KEY is this account's, and its annotation {CUSTOMER_ID}."
            )
            yield Discrepancy(DiscrepancyType.UNKNOWN_SUBSCRIPTION, name, message)
        billable = [subscription for subscription in own if not subscription.ended]
        if len(billable) > 1:
            ids = listing(subscription.id for subscription in billable)
            message = f"is billed for {len(billable)} subscriptions: {ids}. Keep one."
            yield Discrepancy(DiscrepancyType.DUPLICATE, name, message)
        yield from (
            Discrepancy(DiscrepancyType.SUBSCRIPTION, name, f"{subscription.id} {warning}")
            for subscription in billable
            for warning in subscription.warnings
        )
    for subscription in found:
        # The Stripe account may sell other things too.
        is_ours = subscription.plan or subscription.addons or subscription.organization
        if is_ours and not (subscription.ended or subscription.id in claimed):
            message = (
                f"{subscription.id} of the customer {subscription.customer} is billed, "
                "and belongs to no Organization. "
                f"Cancel it, or give its Organization the annotations {CUSTOMER_ID} and {SUBSCRIPTION_ID}."
            )
            yield Discrepancy(DiscrepancyType.NO_ORGANIZATION, subscription.organization, message)


def _in_prices(recorder: Recorder) -> Iterator[Discrepancy]:
    try:
        yield from (
            Discrepancy(DiscrepancyType.PRICE, "", f"{price} {fault}")
            for price, fault in recorder.provider.price_faults()
        )
    except ApiError:
        # A restricted key may lack the right to read them.
        yield Discrepancy(
            DiscrepancyType.PRICE, "", "The prices could not be read. Check that the key may read prices."
        )


def _disputed(recorder: Recorder, listings: Mapping[str, Listing]) -> Iterator[Discrepancy]:
    """A chargeback changes no subscription, so only an operator can act on it."""
    lost = {dispute.customer: dispute.id for dispute in recorder.provider.lost_disputes()}
    for name, (annotations, _) in listings.items():
        dispute_id = lost.get(annotations.get(CUSTOMER_ID, ""))
        if dispute_id and _pays(annotations) and not annotations.get(names.HOLD):
            message = (
                f"keeps its quota, although you lost the dispute {dispute_id}. Put it on hold or cancel it. "
                "If it has paid since, give the dispute the metadata kubedc_settled: true."
            )
            yield Discrepancy(DiscrepancyType.DISPUTE, name, message)


def _over_quota(
    recorder: Recorder, listings: Mapping[str, Listing], due: Mapping[str, Changes]
) -> Iterator[Discrepancy]:
    """Usage is checked when a checkout opens, and may have grown before it was paid."""
    accounts = recorder.accounts
    for hrq in unless_hidden(lambda: list(accounts.cluster.list(PLAN_QUOTAS))) or ():
        name = hrq["metadata"]["namespace"]
        if name not in listings:
            continue
        corrected = {**listings[name].annotations, **due.get(name, {})}
        annotations = {key: text for key, text in corrected.items() if text}
        if SUBSCRIPTION_ID not in annotations:
            continue
        if over := describe_excess(accounts.annotated(name, annotations).entitlement, hrq):
            yield Discrepancy(DiscrepancyType.OVER_QUOTA, name, over)
