"""Reads a subscription from the annotations of an Organization object, live or in a file."""

import json
from collections import Counter
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from typing import Any, TypeVar

from kubedc_quota.errors import Problem, quote
from kubedc_quota.quota import names
from kubedc_quota.quota.fields import parse_count, parse_name, parse_time
from kubedc_quota.quota.kinds import Manifest, annotations_of
from kubedc_quota.quota.organization import Organization, State, parse_state
from kubedc_quota.quota.settings import LIVE, Settings
from kubedc_quota.sources.catalogue import Offers
from kubedc_quota.sources.roster import Roster, Unreadable, reserved_name, unknown_offers

T = TypeVar("T")

MAX_ADDONS_LENGTH = 16_384
NO_STATE = f"has a plan but no {names.SUBSCRIPTION} annotation, so it gets no quota. Set that to active."


def parse_addons(value: object) -> dict[str, int]:
    """The add-ons annotation. One that is listed twice adds up."""
    shape = 'Write it like [{"addonId":"turbo-x1","quantity":1}].'
    if not isinstance(value, str) or len(value) > MAX_ADDONS_LENGTH:
        raise ValueError(f"must be JSON in quotes, of at most {MAX_ADDONS_LENGTH:,} characters. {shape}")
    try:
        entries = json.loads(value.strip() or "[]", parse_int=str, parse_float=str)
    except (ValueError, RecursionError):
        raise ValueError(f"{quote(value)} is not JSON. {shape}") from None
    addons: Counter[str] = Counter()
    for entry in entries if isinstance(entries, list) else [] if entries is None else [None]:
        if not isinstance(entry, dict) or not isinstance(entry.get("addonId"), str):
            raise ValueError(f"{quote(value)} is not a list of add-ons. {shape}")
        try:
            addons[entry["addonId"]] += parse_count(entry.get("quantity", 1))
        except ValueError as error:
            raise ValueError(f"the quantity of {quote(entry['addonId'])}: {error}") from None
    return dict(addons)


def read_annotations(
    name: str, annotations: Mapping[str, Any], offers: Offers | None
) -> tuple[Organization, list[tuple[str, str]]]:
    """As much of the subscription as can be read, and a fault for each annotation that cannot."""
    faults = []

    def read(key: str, parse: Callable[[object], T], default: T) -> T:
        try:
            return parse(annotations[key]) if annotations.get(key) or key == names.SUBSCRIPTION else default
        except ValueError as error:
            faults.append((key, str(error)))
            return default

    state = read(names.SUBSCRIPTION, parse_state, State.SUSPENDED)
    if state is State.NONE:
        return Organization(name, None, state), faults
    plan = read(names.PLAN_ID, _plain, None)
    addons: dict[str, int] = read(names.ADDONS, parse_addons, {})
    # Only a suspension reads its start time, so a stale one cannot hold up an organization that pays.
    suspended_at = (
        read(names.SUSPENDED_AT, parse_time, None) if annotations[names.SUBSCRIPTION] == "suspended" else None
    )
    for path, message in unknown_offers(plan, addons, state, offers):
        faults.append((names.PLAN_ID if path[0] == "plan" else names.ADDONS, message))
    return Organization(name, plan, state, addons, suspended_at=suspended_at), faults


def _plain(value: object) -> str | None:
    return value.strip() if isinstance(value, str) else None


def identity_fault(name: object, namespace: object, settings: Settings) -> str | None:
    try:
        name = parse_name(name)
    except ValueError as error:
        return str(error)
    # Whoever can make an Organization in one namespace must not be able to speak for another.
    if namespace not in (None, name):
        return f"is in the namespace {quote(namespace)}. An Organization belongs in the namespace of its own name."
    return reserved_name(name, settings)


def live_roster(objects: Iterable[Manifest], offers: Offers, settings: Settings) -> Roster:
    """Never raises: one organization's bad annotation must not hold up the others."""
    roster = Roster()
    for each in objects:
        name, annotations = each["metadata"]["name"], annotations_of(each)
        if fault := identity_fault(name, each["metadata"].get("namespace"), settings):
            roster.warnings.append(Problem(LIVE, 0, name, f"{fault} It is ignored."))
            continue
        roster.places[name] = (LIVE, 0)
        if names.SUBSCRIPTION not in annotations:
            roster.unannotated.add(name)
            if annotations.get(names.PLAN_ID):
                roster.warnings.append(roster.problem(name, NO_STATE))
            continue
        organization, faults = read_annotations(name, annotations, offers)
        if faults:
            reason = " ".join(f"{key}: {message}" for key, message in faults)
            lapsed = organization.subscription.lapsed and names.SUBSCRIPTION not in dict(faults)
            roster.unreadable[name] = Unreadable(reason, fallback_for(organization, offers), lapsed)
        else:
            roster.organizations[name] = organization
    return roster


def fallback_for(organization: Organization, offers: Offers | None) -> Organization:
    plan = organization.plan if offers and organization.plan in offers.plans else None
    state = organization.subscription if organization.subscription.lapsed else State.SUSPENDED
    return replace(organization, plan=plan, subscription=state, addons={})
