"""The subscription and the limits that the cluster has now, which a change is measured against."""

import json
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from datetime import datetime
from typing import Any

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
    """The limits alone do not say what was paid for or lent: two turbo-x1 give as much as one turbo-x2."""
    addons = sorted(entitlement.organization.addons.items())
    terms: dict[str, list[Any]] = {
        names.ADDONS: [{"addonId": addon, "quantity": count} for addon, count in addons if count],
        names.GRANTS: [grant.terms() for grant in entitlement.grants if entitlement.state.paying],
    }
    notes = {note: json.dumps(entries, separators=(",", ":")) for note, entries in terms.items() if entries}
    notes |= entitlement.notes
    return {**hrq, "metadata": {**hrq["metadata"], "annotations": notes}} if notes else hrq


def state_in_force(name: str, live: Live) -> State | None:
    """None where it has no HRQ. One with no label of ours counts as active."""
    if (hrq := live.original(hrq_key(name))) is None:
        return None
    return next((state for state in State if state == labels_of(hrq).get(names.SUBSCRIPTION)), State.ACTIVE)


def is_state_tampered(name: str, live: Live, settings: Settings) -> bool:
    """Whether someone has deleted its HRQ, or edited the state on it."""
    if (hrq := live.original(hrq_key(name))) is None:
        rest = map(live.original, (limit_range_key(name), eip_quota_key(name)))
        return any(each and is_ours(each, settings.owner) for each in rest)
    return _we_set(hrq) and not _we_set(hrq, "metadata", "labels", names.SUBSCRIPTION)


def plan_in_force(name: str, live: Live) -> str | None:
    hrq = live.original(hrq_key(name))
    return labels_of(hrq).get(names.PLAN_ID) if hrq else None


def subscription_in_force(
    organization: Organization, live: Live, catalogue: Catalogue, settings: Settings, now: datetime
) -> Entitlement | None:
    """What the plan and add-ons on its HRQ give a paying subscriber. None where they cannot be believed."""
    hrq, plan = live.original(hrq_key(organization.name)), plan_in_force(organization.name, live)
    if hrq is None or plan is None or plan not in catalogue.plans or is_relabelled(hrq):
        return None
    if (noted := noted_addons(hrq)) is None:
        return None
    with suppress(ValueError):
        found = on_plan(replace(organization, addons=noted), plan, catalogue, settings, now)
        if noted or not organization.addons or found.hard == quantities_at(hrq, "spec", "hard"):
            return found
        # An HRQ may lack the note of its add-ons. They are then most likely still the ones that it has.
        return on_plan(organization, plan, catalogue, settings, now)
    return None


def noted_addons(hrq: Manifest) -> dict[str, int] | None:
    """None where a tenant has made the note unreadable."""
    with suppress(ValueError, TypeError, KeyError, RecursionError):
        note = json.loads(annotations_of(hrq).get(names.ADDONS) or "[]")
        return {str(each["addonId"]): parse_count(each["quantity"]) for each in note}
    return None


def entitlement_in_force(
    organization: Organization, live: Live, catalogue: Catalogue, settings: Settings, now: datetime
) -> Entitlement:
    """What its objects give it, whatever it is entitled to."""
    name = organization.name
    if (state := state_in_force(name, live)) is None or (hrq := live.original(hrq_key(name))) is None:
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
    """Without `hand_edits`, a limit on our own object that someone else has set is left out."""
    found = {}
    for key, limit, existing, path in _limits(name, live, settings):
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
    """What it was last given as a paying subscriber, also while it has lapsed.

    Taking back a limit that someone raised by hand is no downgrade, or a tenant could block every run.
    """
    subscription = subscription_in_force(organization, live, catalogue, settings, now)
    hrq, plan = live.original(hrq_key(organization.name)), organization.plan
    if subscription is None and hrq and is_ours(hrq, settings.owner) and plan and plan in catalogue.plans:
        # Only the limits that we set ourselves are left to go by.
        subscription = on_plan(organization, plan, catalogue, settings, now)
    found = limits_in_force(organization.name, live, settings, hand_edits=False)
    if (state := state_in_force(organization.name, live)) and state.lapsed:
        found = {key: limit for key, limit in found.items() if key.startswith((LIMIT_RANGE, PROJECTS))}
    elif hrq and subscription:
        found = without_ended_grants(found, hrq, subscription, catalogue, settings, now)
    return (limits_of(subscription) if subscription else {}) | found


def measured_usage(name: str, live: Live) -> dict[str, Quantity]:
    """As the quotas report it, by the names of `Limits`."""
    used = quantities_at(live.original(hrq_key(name)), "status", "used")
    for project, namespace in _projects(name, live):
        for key in (hnc_quota_key(namespace), project_quota_key(namespace)):
            amounts = quantities_at(live.objects.get(key), "status", "used")
            used |= {f"{PROJECTS}{project}.{resource}": amount for resource, amount in amounts.items()}
    return used


def known_usage(name: str, live: Live) -> dict[str, Quantity]:
    """What the quotas report and, where the footprint was read, what they do not count."""
    return {**(live.footprint.used if live.footprint else {}), **measured_usage(name, live)}


def is_relabelled(hrq: Manifest) -> bool:
    """Whether someone edited the plan or add-ons on it. A restored backup has no field of ours, and is no edit."""
    notes_addons = names.ADDONS in annotations_of(hrq)
    return _we_set(hrq) and not (
        _we_set(hrq, "metadata", "labels", names.PLAN_ID)
        and (not notes_addons or _we_set(hrq, "metadata", "annotations", names.ADDONS))
    )


def _we_set(manifest: Manifest, *path: str) -> bool:
    """Also where another manager holds the same value."""
    return any(
        entry["manager"] == names.FIELD_MANAGER and dig(entry, "fieldsV1", *(f"f:{step}" for step in path)) is not None
        for entry in manifest["metadata"].get("managedFields") or ()
    )


def _projects(name: str, live: Live) -> list[tuple[str, str]]:
    return [(each.removeprefix(f"{name}-"), each) for each in live.namespaces if each.startswith(f"{name}-")]


def _limits(name: str, live: Live, settings: Settings) -> Iterator[tuple[str, Quantity, Manifest, tuple[str, ...]]]:
    quotas: dict[ObjectKey, str] = {hrq_key(name): ""}
    quotas |= {project_quota_key(namespace): f"{PROJECTS}{project}." for project, namespace in _projects(name, live)}
    for key, prefix in quotas.items():
        # A project quota that the tenant has set is no part of what it was given.
        if (
            (quota := live.original(key))
            and (not prefix or is_ours(quota, settings.owner))
            and not is_left_to_tenant(key, settings)
        ):
            for resource, limit in quantities_at(quota, "spec", "hard").items():
                yield prefix + resource, limit, quota, ("spec", "hard", resource)
    for field, key, path in (
        (OBJECT_STORAGE, s3_user_key(name, settings), ("spec", "quotas", "maxSize")),
        (MAX_BUCKETS, s3_user_key(name, settings), ("spec", "quotas", "maxBuckets")),
        (PUBLIC_IPS, eip_quota_key(name), ("data", names.EIP_LIMIT_KEY)),
    ):
        if (holder := live.original(key)) and (amount := quantities_at(holder, *path[:-1]).get(path[-1])):
            yield field, max(amount, ZERO), holder, path
    if limit_range := live.original(limit_range_key(name)):
        yield from ((key, limit, limit_range, ("spec", "limits")) for key, limit in _bounds(limit_range))


def _bounds(limit_range: Manifest) -> Iterator[tuple[str, Quantity]]:
    for item in dig(limit_range, "spec", "limits") or ():
        for (kind, bound), fields in LIMIT_RANGE_LAYOUT.items():
            amounts = quantities_at(item, bound) if item.get("type") == kind else {}
            yield from (
                (LIMIT_RANGE + field, amounts[resource]) for resource, field in fields.items() if resource in amounts
            )
