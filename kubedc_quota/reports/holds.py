"""Reads whether a hold keeps an organization canceled, for the readers that do not call `reconcile`."""

from collections.abc import Iterable
from dataclasses import replace

from kubedc_quota.cluster.client import Cluster
from kubedc_quota.cluster.queries import PLAN_QUOTAS, unless_hidden
from kubedc_quota.quota.entitlement import Entitlement
from kubedc_quota.quota.kinds import ObjectKey
from kubedc_quota.quota.manifests import hrq_key
from kubedc_quota.reconcile.in_force import with_hold_applied
from kubedc_quota.reconcile.live import Live
from kubedc_quota.run.fleet import Fleet


def with_hold_read(entitlement: Entitlement, cluster: Cluster) -> Entitlement:
    """Only a hold costs a request. Where its HRQ may not be read, the entitlement stays as it is."""
    if not entitlement.organization.hold:
        return entitlement
    hrq = unless_hidden(lambda: cluster.get(hrq_key(entitlement.name)))
    return with_hold_applied(entitlement, Live(objects={hrq_key(entitlement.name): hrq} if hrq else {}))


def with_holds_read(fleet: Fleet, cluster: Cluster) -> Fleet:
    """The same for a fleet, with one list however many holds it has."""
    if not has_holds(fleet.entitlements.values()):
        return fleet
    hrqs = unless_hidden(lambda: list(cluster.list(PLAN_QUOTAS))) or []
    live = Live(objects={ObjectKey.of(hrq, PLAN_QUOTAS.kind): hrq for hrq in hrqs})
    entitlements = {name: with_hold_applied(entitlement, live) for name, entitlement in fleet.entitlements.items()}
    return replace(fleet, entitlements=entitlements)


def has_holds(entitlements: Iterable[Entitlement]) -> bool:
    return any(entitlement.organization.hold for entitlement in entitlements)
