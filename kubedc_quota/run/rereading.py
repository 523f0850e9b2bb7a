"""A newer change wins. Live sources and the clock can move on after a run has planned, and `watch` may act on that."""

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
    """What one organization was planned from, as far as that can change during a run. It is an input of `Workloads`."""

    subscription: str
    """A digest of the annotations that count."""
    state: str
    catalogue: str
    """A digest of a live catalogue."""
    until: str
    """When the clock changes the subscription next."""


def version_of(fleet: Fleet, name: str, planned_at: datetime) -> Version:
    settings, version = fleet.settings, Version()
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
    """What has changed since the plan, or nothing. `listed` has what was just read for a whole fleet, by key."""
    read = cluster.get if listed is None else listed.get
    if "subscription" in version:
        annotations = annotations_of(found) if (found := read(organization_key(name))) else {}
        if _subscription_digest(annotations, settings) != version["subscription"]:
            return _what_became_of_it(version, name, annotations, settings, cluster.now())
    if "catalogue" in version:
        published = dig(read(catalogue_key(settings)), "data", names.CATALOGUE_KEY)
        if _digest(published) != version["catalogue"]:
            return "the catalogue changed during the run"
    if "until" in version and cluster.now() >= datetime.fromisoformat(version["until"]):
        return "one of its dates fell due during the run"
    return ""


def _what_became_of_it(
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
