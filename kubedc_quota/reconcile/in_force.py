"""Reads the subscription and the limits that the cluster has now, which are the baseline for any change."""

import json
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from datetime import datetime
from functools import lru_cache
from typing import Any

import orjson

from kubedc_quota.quota import names
from kubedc_quota.quota.catalogue import Catalogue
from kubedc_quota.quota.entitlement import ZERO, Entitlement, on_plan
from kubedc_quota.quota.fields import parse_count
from kubedc_quota.quota.kinds import Manifest, ObjectKey, annotations_of, dig, labels_of
from kubedc_quota.quota.limits import (
    LIMIT_RANGE,
    LIMIT_RANGE_LAYOUT,
    MAX_BUCKETS,
    OBJECT_STORAGE,
    PROJECTS,
    PUBLIC_IPS,
    limits_of,
)
from kubedc_quota.quota.manifests import (
    eip_quota_key,
    hnc_quota_key,
    hrq_key,
    limit_range_key,
    project_quota_key,
    s3_user_key,
)
from kubedc_quota.quota.objects import is_left_to_tenant, is_ours, manager_of, quantities_at
from kubedc_quota.quota.organization import Organization, State
from kubedc_quota.quota.quantity import Quantity
from kubedc_quota.quota.settings import Settings
from kubedc_quota.reconcile.ended_grants import noted_grants, without_ended_grants
from kubedc_quota.reconcile.live import Live


def with_terms_noted(hrq: Manifest, entitlement: Entitlement) -> Manifest:
    """Adds annotations that record the add-ons, the grants and the entitlement's notes.

    The limits alone do not show what was bought or granted: two turbo-x1 give as much as one turbo-x2.
    """
    addons = sorted(entitlement.organization.addons.items())
    terms: dict[str, list[Any]] = {
        names.ADDONS: [{"addonId": addon, "quantity": count} for addon, count in addons if count],
        names.GRANTS: [grant.terms() for grant in entitlement.grants if entitlement.state.paying],
    }
    notes = {note: json.dumps(entries, separators=(",", ":")) for note, entries in terms.items() if entries}
    notes |= entitlement.notes
    return {**hrq, "metadata": {**hrq["metadata"], "annotations": notes}} if notes else hrq


def state_in_force(name: str, live: Live) -> State | None:
    """The state in the HRQ's label, or None if there is no HRQ. An HRQ without a valid label counts as active."""
    hrq = live.original(hrq_key(name))
    if hrq is None:
        return None
    return next((state for state in State if state == labels_of(hrq).get(names.SUBSCRIPTION)), State.ACTIVE)


def is_state_tampered(name: str, live: Live, settings: Settings) -> bool:
    """Whether someone has deleted the organization's HRQ, or edited its state label."""
    hrq = live.original(hrq_key(name))
    if hrq is None:
        others = map(live.original, (limit_range_key(name), eip_quota_key(name)))
        return any(manifest and is_ours(manifest, settings.owner) for manifest in others)
    return _we_set(hrq) and not _we_set(hrq, "metadata", "labels", names.SUBSCRIPTION)


def plan_in_force(name: str, live: Live) -> str | None:
    hrq = live.original(hrq_key(name))
    return labels_of(hrq).get(names.PLAN_ID) if hrq else None


def subscription_in_force(
    organization: Organization, live: Live, catalogue: Catalogue, settings: Settings, now: datetime
) -> Entitlement | None:
    """What a paying subscriber gets from the plan and add-ons that the HRQ records.

    None if that record is missing, unreadable or edited, or if its plan is not in the catalogue.
    """
    hrq = live.original(hrq_key(organization.name))
    plan = plan_in_force(organization.name, live)
    if hrq is None or plan is None or plan not in catalogue.plans or is_relabelled(hrq):
        return None
    noted = noted_addons(hrq)
    if noted is None:
        return None
    with suppress(ValueError):
        found = on_plan(replace(organization, addons=noted), plan, catalogue, settings, now)
        if noted or not organization.addons or found.hard == quantities_at(hrq, "spec", "hard"):
            return found
        # An HRQ may lack the add-ons annotation. Its limits then most likely include the entry's add-ons.
        return on_plan(organization, plan, catalogue, settings, now)
    return None


def noted_addons(hrq: Manifest) -> dict[str, int] | None:
    """The add-ons in the HRQ's annotation. None if a tenant has made the annotation unreadable."""
    with suppress(ValueError, TypeError, KeyError, RecursionError):
        note = json.loads(annotations_of(hrq).get(names.ADDONS) or "[]")
        return {str(addon["addonId"]): parse_count(addon["quantity"]) for addon in note}
    return None


def entitlement_in_force(
    organization: Organization, live: Live, catalogue: Catalogue, settings: Settings, now: datetime
) -> Entitlement:
    """What the organization's live objects give it, which may differ from what it is entitled to."""
    name = organization.name
    state = state_in_force(name, live)
    hrq = live.original(hrq_key(name))
    if state is None or hrq is None:
        return Entitlement(organization, State.NONE)
    paid = subscription_in_force(organization, live, catalogue, settings, now) or Entitlement(organization, state)
    limits = limits_in_force(name, live, settings)
    return replace(
        paid,
        state=state,
        hard=quantities_at(hrq, "spec", "hard"),
        object_storage=limits.get(OBJECT_STORAGE),
        public_ips=int(limits[PUBLIC_IPS].value) if PUBLIC_IPS in limits else None,
        grants=tuple(noted_grants(hrq)),
    )


def limits_in_force(name: str, live: Live, settings: Settings, *, hand_edits: bool = True) -> dict[str, Quantity]:
    """The limits on the live objects.

    If `hand_edits` is false, a limit that someone else has set on one of our objects is left out.
    """
    found = {}
    for key, limit, existing, path in _live_limits(name, live, settings):
        if (
            hand_edits
            or not is_ours(existing, settings.owner)
            or manager_of(existing, *path) in (None, names.FIELD_MANAGER)
            or _we_set(existing, *path)
        ):
            found[key] = limit
    return found


def limits_granted(
    organization: Organization, live: Live, catalogue: Catalogue, settings: Settings, now: datetime
) -> dict[str, Quantity]:
    """The limits that the organization was last given as a paying subscriber, even if it has lapsed since.

    Manual edits are ignored. If undoing a raised limit counted as a downgrade, a tenant could block every run.
    """
    subscription = subscription_in_force(organization, live, catalogue, settings, now)
    hrq = live.original(hrq_key(organization.name))
    plan = organization.plan
    if subscription is None and hrq and is_ours(hrq, settings.owner) and plan and plan in catalogue.plans:
        # The HRQ's plan cannot be trusted. So the entry's plan fills in for any limit that we did not set ourselves.
        subscription = on_plan(organization, plan, catalogue, settings, now)
    found = limits_in_force(organization.name, live, settings, hand_edits=False)
    state = state_in_force(organization.name, live)
    if state and state.lapsed:
        found = {key: limit for key, limit in found.items() if key.startswith((LIMIT_RANGE, PROJECTS))}
    elif hrq and subscription:
        found = without_ended_grants(found, hrq, subscription, catalogue, settings, now)
    return (limits_of(subscription) if subscription else {}) | found


def measured_usage(name: str, live: Live) -> dict[str, Quantity]:
    """The usage that the quotas report, with the keys of `Limits`."""
    used = quantities_at(live.original(hrq_key(name)), "status", "used")
    for project, namespace in _projects(name, live):
        for key in (hnc_quota_key(namespace), project_quota_key(namespace)):
            amounts = quantities_at(live.objects.get(key), "status", "used")
            used |= {f"{PROJECTS}{project}.{resource}": amount for resource, amount in amounts.items()}
    return used


def known_usage(name: str, live: Live) -> dict[str, Quantity]:
    """The usage that the quotas report, and the usage that they do not count if the footprint was read."""
    return {**(live.footprint.used if live.footprint else {}), **measured_usage(name, live)}


def is_relabelled(hrq: Manifest) -> bool:
    """Whether someone has edited the plan or add-ons that the HRQ records.

    An HRQ that was restored from a backup has no field that we manage, and does not count as edited.
    """
    notes_addons = names.ADDONS in annotations_of(hrq)
    return _we_set(hrq) and not (
        _we_set(hrq, "metadata", "labels", names.PLAN_ID)
        and (not notes_addons or _we_set(hrq, "metadata", "annotations", names.ADDONS))
    )


def _we_set(manifest: Manifest, *path: str) -> bool:
    """Whether our field manager owns the field, alone or with other managers. With no path, whether it owns any."""
    return any(
        entry["manager"] == names.FIELD_MANAGER and dig(entry, "fieldsV1", *(f"f:{step}" for step in path)) is not None
        for entry in manifest["metadata"].get("managedFields") or ()
    )


def _projects(name: str, live: Live) -> list[tuple[str, str]]:
    """Each project's name and namespace."""
    return [
        (namespace.removeprefix(f"{name}-"), namespace)
        for namespace in live.namespaces
        if namespace.startswith(f"{name}-")
    ]


def _live_limits(
    name: str, live: Live, settings: Settings
) -> Iterator[tuple[str, Quantity, Manifest, tuple[str, ...]]]:
    """Each limit's key and value, the object that sets the limit, and the field's path in that object."""
    quotas: dict[ObjectKey, str] = {hrq_key(name): ""}
    quotas |= {project_quota_key(namespace): f"{PROJECTS}{project}." for project, namespace in _projects(name, live)}
    for key, prefix in quotas.items():
        quota = live.original(key)
        # A project quota that the tenant has set is not part of what the organization was given.
        if quota and (not prefix or is_ours(quota, settings.owner)) and not is_left_to_tenant(key, settings):
            for resource, limit in quantities_at(quota, "spec", "hard").items():
                yield prefix + resource, limit, quota, ("spec", "hard", resource)
    for field, key, path in (
        (OBJECT_STORAGE, s3_user_key(name, settings), ("spec", "quotas", "maxSize")),
        (MAX_BUCKETS, s3_user_key(name, settings), ("spec", "quotas", "maxBuckets")),
        (PUBLIC_IPS, eip_quota_key(name), ("data", names.EIP_LIMIT_KEY)),
    ):
        manifest = live.original(key)
        amount = quantities_at(manifest, *path[:-1]).get(path[-1])
        if manifest and amount:
            yield field, max(amount, ZERO), manifest, path
    if limit_range := live.original(limit_range_key(name)):
        for field, limit in _bounds(orjson.dumps(dig(limit_range, "spec", "limits"))):
            yield field, limit, limit_range, ("spec", "limits")


@lru_cache(maxsize=32)
def _bounds(limits: bytes) -> tuple[tuple[str, Quantity], ...]:
    """Takes a LimitRange's `spec.limits` as JSON. Every organization on a plan has the same, so it is parsed once."""
    found: list[tuple[str, Quantity]] = []
    for item in orjson.loads(limits) or ():
        for (kind, bound), fields in LIMIT_RANGE_LAYOUT.items():
            amounts = quantities_at(item, bound) if item.get("type") == kind else {}
            found += ((LIMIT_RANGE + field, amounts[key]) for key, field in fields.items() if key in amounts)
    return tuple(found)
