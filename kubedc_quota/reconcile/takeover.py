"""Limits that an object already had, and that its plan does not name.

An object has them when we take it over, or when it was written before added keys were removed. Taking them out would
give away what they guard, such as GPUs. So we go on managing them, from a note on the object, which also brings them
back after a suspension. A key that is added after that is drift.
"""

import json
from collections.abc import Container
from contextlib import suppress
from typing import Any

from kubedc_quota.quota import kinds, names
from kubedc_quota.quota.entitlement import COUNTED_WHILE_LAPSED, Entitlement
from kubedc_quota.quota.fields import parse_count
from kubedc_quota.quota.kinds import Kind, Manifest, ObjectKey, annotated, annotations_of, dig, mapping_at
from kubedc_quota.quota.manifests import NO_NEW_DATA, hrq_key
from kubedc_quota.quota.objects import is_ours, manager_of, quantities_at
from kubedc_quota.quota.quantity import Quantity
from kubedc_quota.quota.quota_keys import parse_amount
from kubedc_quota.quota.settings import Settings
from kubedc_quota.reconcile.live import Live
from kubedc_quota.reconcile.objects import is_left_from_a_lapse

_CAPABILITIES = "capabilities"
_MARKED_KINDS = (kinds.HRQ, kinds.S3_USER, kinds.RESOURCE_QUOTA)
"""A LimitRange goes by the mark on its HRQ, since HNC would copy a mark of its own into every project."""


def kept_limits(manifest: Manifest | None) -> dict[str, object]:
    """As its note has them."""
    if manifest and (note := annotations_of(manifest).get(names.KEPT_LIMITS)):
        with suppress(ValueError, TypeError, RecursionError):  # A tenant may have edited it.
            return dict(json.loads(note))
    return {}


def planned_part(hrq: Manifest, planned: Container[str]) -> dict[str, Quantity]:
    """Its limits, without those that are only kept."""
    kept = kept_limits(hrq)
    return {
        key: limit for key, limit in quantities_at(hrq, "spec", "hard").items() if key in planned or key not in kept
    }


def with_limits_kept(desired: Manifest, live: Live, entitlement: Entitlement, settings: Settings) -> Manifest:
    key = ObjectKey.of(desired)
    if key.kind in _MARKED_KINDS:
        desired = annotated(desired, {names.ADDED_KEYS: "removed"})
    elif key.kind != kinds.LIMIT_RANGE:
        return desired
    if (existing := live.original(key)) is None:
        return desired

    keeps_new = _keeps_what_it_has(key, existing, live, entitlement.name, settings)
    if not (keeps_new or names.KEPT_LIMITS in annotations_of(existing)):
        return desired

    planned, noted, kept = _limits_in(key.kind, desired), kept_limits(existing), {}
    is_worth_keeping = _was_added if is_ours(existing, settings.owner) else _is_worth_taking_over
    # Only keys that the object has: deleting one is how an operator lifts it, and the server has accepted each.
    for name, value in _limits_in(key.kind, existing).items():
        if _is_in_the_plan(key.kind, name, planned, entitlement):
            continue
        if name in noted:
            kept[name] = _valid(key.kind, name, noted[name], otherwise=value)
        elif keeps_new and is_worth_keeping(key.kind, name, existing, planned):
            kept[name] = value
    if not kept:
        return desired
    noted_now = annotated(desired, {names.KEPT_LIMITS: json.dumps(kept, sort_keys=True)})
    is_zeroed = key.kind == kinds.HRQ and entitlement.state.lapsed
    return _with_limits(key.kind, noted_now, (dict.fromkeys(kept, "0") if is_zeroed else kept) | planned)


def _keeps_what_it_has(key: ObjectKey, existing: Manifest, live: Live, name: str, settings: Settings) -> bool:
    if not is_ours(existing, settings.owner):
        return settings.takes_over(name) and key.kind in (kinds.HRQ, kinds.S3_USER)
    if manager_of(existing, "metadata", "annotations", names.KEPT_LIMITS) not in (None, names.FIELD_MANAGER):
        return True  # Someone has edited the note, so a key that it lacks may have been kept.
    marked = existing if key.kind in _MARKED_KINDS else live.original(hrq_key(name))
    return marked is not None and names.ADDED_KEYS not in annotations_of(marked)


def _is_in_the_plan(kind: Kind, name: str, planned: Container[str], entitlement: Entitlement) -> bool:
    """While it has lapsed, an HRQ and an S3 user also have keys that its plan does not name."""
    if kind == kinds.S3_USER:
        has_own = name == "maxBuckets" and entitlement.plan is not None and entitlement.plan.max_buckets is not None
        return name == "maxSize" or has_own or name in entitlement.organization.overrides
    if kind == kinds.HRQ:
        return name in entitlement.derivations or name in entitlement.organization.overrides
    return name in planned


def _is_worth_taking_over(kind: Kind, name: str, existing: Manifest, planned: Container[str]) -> bool:
    """What the other writer set for a lapse is not, and nor are capabilities, which reach every tenant's data."""
    value = _limits_in(kind, existing)[name]
    if kind == kinds.HRQ:
        return name not in planned and not (name in COUNTED_WHILE_LAPSED and value == "0")
    return name in NO_NEW_DATA and value != NO_NEW_DATA[name]


def _was_added(kind: Kind, name: str, existing: Manifest, planned: Container[str]) -> bool:
    if name in planned and kind == kinds.HRQ:
        return False
    if kind == kinds.LIMIT_RANGE:
        path: tuple[str, ...] = ("limits",)
    else:
        path = (name,) if name == _CAPABILITIES else ("quotas" if kind == kinds.S3_USER else "hard", name)
    return manager_of(existing, "spec", *path) != names.FIELD_MANAGER and not is_left_from_a_lapse(existing, name)


def _limits_in(kind: Kind, manifest: Manifest) -> dict[str, Any]:
    """A LimitRange's are named like `Container.max.cpu`."""
    if kind == kinds.LIMIT_RANGE:
        return {
            f"{item.get('type')}.{bound}.{resource}": amount
            for item in dig(manifest, "spec", "limits") or ()
            for bound in item
            for resource, amount in mapping_at(item, bound).items()
        }
    if kind == kinds.S3_USER:
        capabilities = dig(manifest, "spec", _CAPABILITIES)
        return mapping_at(manifest, "spec", "quotas") | ({_CAPABILITIES: capabilities} if capabilities else {})
    return mapping_at(manifest, "spec", "hard")


def _with_limits(kind: Kind, manifest: Manifest, limits: dict[str, Any]) -> Manifest:
    spec = dict(manifest["spec"])
    if kind == kinds.LIMIT_RANGE:
        items = {item["type"]: {"type": item["type"]} for item in spec["limits"]}
        for name, amount in limits.items():
            item_type, bound, resource = name.split(".", 2)
            items.setdefault(item_type, {"type": item_type}).setdefault(bound, {})[resource] = amount
        spec["limits"] = list(items.values())
    elif kind == kinds.S3_USER:
        spec["quotas"] = {name: value for name, value in limits.items() if name != _CAPABILITIES}
        spec |= {_CAPABILITIES: limits[_CAPABILITIES]} if _CAPABILITIES in limits else {}
    else:
        spec["hard"] = limits
    return {**manifest, "spec": spec}


def _valid(kind: Kind, name: str, value: object, otherwise: object) -> object:
    try:
        if kind == kinds.S3_USER:
            return value if name == _CAPABILITIES and isinstance(value, dict) else parse_count(value)
        return str(Quantity.parse(str(value)) if kind == kinds.LIMIT_RANGE else parse_amount(name, value))
    except ValueError:
        return otherwise
