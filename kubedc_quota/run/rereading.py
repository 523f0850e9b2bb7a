"""Detects that a subscription has changed since the plan, so that a run does not overwrite the newer change.

Live sources and the clock can move on while a run works, and `watch` may already have acted on that.
"""

import hashlib
from collections.abc import Mapping
from datetime import datetime
from typing import TypedDict

import orjson

from kubedc_quota.cluster.client import Cluster
from kubedc_quota.cluster.subscriptions import organization_key
from kubedc_quota.quota import names
from kubedc_quota.quota.entitlement import effective_state
from kubedc_quota.quota.kinds import Manifest, annotations_of, dig
from kubedc_quota.quota.manifests import catalogue_key
from kubedc_quota.quota.settings import Settings
from kubedc_quota.reconcile.shared import SHARED
from kubedc_quota.run.fleet import Fleet
from kubedc_quota.sources.annotations import has_subscription, stated_subscription, subscription_annotations


class Version(TypedDict, total=False):
    """The parts of an organization's sources that can change during a run. It is an input of `Workloads`."""

    subscription: str
    """A digest of the annotations that decide the entitlement."""
    state: str
    catalogue: str
    """A digest of a live catalogue."""
    until: str
    """The next time at which a date changes the subscription, such as the end of a trial."""


def version_of(fleet: Fleet, name: str, planned_at: datetime) -> Version:
    settings = fleet.settings
    version = Version()
    if name == SHARED:
        return version
    if settings.live_organizations or settings.reads_grants:
        version["subscription"] = _subscription_digest(fleet.annotations.get(name, {}), settings)
    if settings.live_organizations and name in fleet.roster:
        version["state"] = fleet.stated(name).value
    if fleet.published is not None:
        version["catalogue"] = _digest(fleet.published)
    changes_at = fleet.entitlements[name].changes_at if name in fleet.entitlements else ()
    if changes_at and fleet.is_timed_by(planned_at):
        version["until"] = changes_at[0].isoformat()
    return version


def changed_since(
    version: Version, name: str, settings: Settings, cluster: Cluster, listed: Mapping[object, Manifest] | None = None
) -> str:
    """Says what has changed since the plan. Empty if nothing has.

    A caller that checks a whole fleet passes the objects that it has just listed, by key, to save the requests.
    """
    read = cluster.get if listed is None else listed.get
    if "subscription" in version:
        organization = read(organization_key(name))
        annotations = annotations_of(organization) if organization else {}
        if _subscription_digest(annotations, settings) != version["subscription"]:
            return _describe_change(version, name, annotations, settings, cluster.now())
    if "catalogue" in version:
        published = dig(read(catalogue_key(settings)), "data", names.CATALOGUE_KEY)
        if _digest(published) != version["catalogue"]:
            return "the catalogue changed during the run"
    if "until" in version and cluster.now() >= datetime.fromisoformat(version["until"]):
        return "one of its dates fell due during the run"
    return ""


def _describe_change(
    version: Version, name: str, annotations: Mapping[str, str], settings: Settings, now: datetime
) -> str:
    if not settings.live_organizations:
        return "its grants changed during the run"
    if not has_subscription(annotations):
        return "its subscription was removed during the run"
    state, _ = effective_state(stated_subscription(name, annotations), settings, now)
    return (
        "its subscription changed during the run"
        if state == version.get("state")
        else f"it became {state} during the run"
    )


def _subscription_digest(annotations: Mapping[str, str], settings: Settings) -> str:
    return _digest(
        subscription_annotations(annotations) if settings.live_organizations else annotations.get(names.GRANTS)
    )


def _digest(value: object) -> str:
    return hashlib.sha256(orjson.dumps(value, option=orjson.OPT_SORT_KEYS)).hexdigest()[:16]
