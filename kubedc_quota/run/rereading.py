"""Live annotations can change after a run has planned. So they are read again before a lapse or a lift."""

from datetime import datetime

from kubedc_quota.cluster.client import Cluster
from kubedc_quota.cluster.subscriptions import organization_key
from kubedc_quota.quota.entitlement import effective_state
from kubedc_quota.quota.kinds import annotations_of
from kubedc_quota.quota.organization import State
from kubedc_quota.quota.settings import Policy
from kubedc_quota.sources.annotations import has_subscription, stated_subscription


def overtaken(cluster: Cluster, name: str, planned: State, policy: Policy, now: datetime) -> str:
    """What has become of the subscription, unless it is still as `planned` or has only lapsed further."""
    found = cluster.get(organization_key(name))
    if not (found and has_subscription(annotations := annotations_of(found))):
        return "its subscription was removed during the run"
    state, _ = effective_state(stated_subscription(name, annotations), policy, now)
    if state is planned or (planned.lapsed and state is State.CANCELED):
        return ""
    return f"it became {state} during the run"
