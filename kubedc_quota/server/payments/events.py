"""A provider's webhook: find whose subscription an event is about, and record that organization."""

import logging
from collections.abc import Iterator, Mapping
from contextlib import suppress

from kubedc_quota.cluster.queries import ORGANIZATIONS, unless_hidden
from kubedc_quota.quota.fields import parse_name
from kubedc_quota.quota.kinds import annotations_of
from kubedc_quota.quota.manifests import hrq_key
from kubedc_quota.server.accounts import Accounts
from kubedc_quota.server.payments.annotations import CUSTOMER_ID, SUBSCRIPTION_ID, require_live
from kubedc_quota.server.payments.fit import describe_excess
from kubedc_quota.server.payments.provider import ProviderSubscription
from kubedc_quota.server.payments.recorder import Recorder

log = logging.getLogger(__name__)


def receive_event(recorder: Recorder, event: bytes, headers: Mapping[str, str]) -> None:
    """An event about a subscription of no organization is acknowledged, since sending it again would not help."""
    if (subject := recorder.provider.subject_of(event, headers)) is None:
        return
    accounts = recorder.accounts
    require_live(accounts.settings)
    if not (owners := list(_owners(recorder, subject))):
        log.info("Ignored an event about %s, which is no organization's.", subject.id)
        return
    for warning in () if subject.ended else subject.warnings:
        log.warning("%s %s", subject.id, warning)
    for name in owners:
        with recorder.locks.locked(name):
            is_new = SUBSCRIPTION_ID in recorder.record(name).changes
        if not is_new:
            continue
        if over := describe_excess(accounts.get(name).entitlement, accounts.cluster.get(hrq_key(name))):
            log.warning("%s %s", name, over)


def _owners(recorder: Recorder, subject: ProviderSubscription) -> Iterator[str]:
    """Kube-DC's own subscriptions have no metadata, and are found by their customer."""
    accounts = recorder.accounts
    if _has_customer(accounts, subject.organization, subject.customer):
        yield subject.organization
        return
    organizations = unless_hidden(lambda: list(accounts.cluster.list(ORGANIZATIONS)))
    if organizations is None:
        candidates = [recorder.provider.organization_of(subject.customer)]
    else:
        candidates = [
            organization["metadata"]["name"]
            for organization in organizations
            if annotations_of(organization).get(CUSTOMER_ID) == subject.customer
        ]
    yield from (name for name in candidates if _has_customer(accounts, name, subject.customer))


def _has_customer(accounts: Accounts, name: str, customer: str) -> bool:
    """The name alone is not enough, because a new organization may have taken a deleted organization's name."""
    with suppress(ValueError):
        account = accounts.find(parse_name(name))
        return account is not None and account.annotations.get(CUSTOMER_ID) == customer
    return False
