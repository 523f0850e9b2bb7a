"""Keeps the limits that an object already had, and that its plan does not name.

An object can have such limits when we take it over, or when it lacks the `added-keys` annotation. Removing them would
make a resource such as GPUs unlimited. So we go on managing them, and record them in an annotation on the object, from
which they are also restored after a suspension. Any key that is added later is drift.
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
"""The kinds that get the `added-keys` annotation.

A LimitRange uses the annotation on its HRQ, because HNC would copy an annotation on the LimitRange into every project.
"""


def kept_limits(manifest: Manifest | None) -> dict[str, object]:
    """The limits in the object's `kept-limits` annotation."""
    note = annotations_of(manifest).get(names.KEPT_LIMITS) if manifest else None
    if note:
        with suppress(ValueError, TypeError, RecursionError):  # A tenant may have edited the annotation.
            return dict(json.loads(note))
    return {}


def planned_part(hrq: Manifest, planned: Container[str]) -> dict[str, Quantity]:
    """The HRQ's limits, without the kept limits that the plan does not name."""
    kept = kept_limits(hrq)
    return {
        key: limit for key, limit in quantities_at(hrq, "spec", "hard").items() if key in planned or key not in kept
    }


def with_limits_kept(desired: Manifest, live: Live, entitlement: Entitlement, settings: Settings) -> Manifest:
    """Adds the limits that the live object keeps, and the annotations that record them, to the desired manifest."""
    key = ObjectKey.of(desired)
    if key.kind in _MARKED_KINDS:
        desired = annotated(desired, {names.ADDED_KEYS: "removed"})
    elif key.kind != kinds.LIMIT_RANGE:
        return desired
    existing = live.original(key)
    if existing is None:
        return desired

    keeps_unrecorded = _keeps_unrecorded_limits(key, existing, live, entitlement.name, settings)
    if not (keeps_unrecorded or names.KEPT_LIMITS in annotations_of(existing)):
        return desired

    planned = _limits_in(key.kind, desired)
    noted = kept_limits(existing)
    kept = {}
    is_worth_keeping = _was_added_by_others if is_ours(existing, settings.owner) else _is_worth_taking_over
    # Only keys that are still on the object are kept. An operator lifts a limit by deleting its key, and a key that is
    # only in the annotation may be one that the API server would refuse.
    for name, value in _limits_in(key.kind, existing).items():
        if _is_in_the_plan(key.kind, name, planned, entitlement):
            continue
        if name in noted:
            kept[name] = _parsed_limit(key.kind, name, noted[name], otherwise=value)
        elif keeps_unrecorded and is_worth_keeping(key.kind, name, existing, planned):
            kept[name] = value
    if not kept:
        return desired
    with_annotation = annotated(desired, {names.KEPT_LIMITS: json.dumps(kept, sort_keys=True)})
    is_zeroed = key.kind == kinds.HRQ and entitlement.state.lapsed
    return _with_limits(key.kind, with_annotation, (dict.fromkeys(kept, "0") if is_zeroed else kept) | planned)


def _keeps_unrecorded_limits(key: ObjectKey, existing: Manifest, live: Live, name: str, settings: Settings) -> bool:
    """Whether the object also keeps extra limits that its `kept-limits` annotation does not list."""
    if not is_ours(existing, settings.owner):
        return settings.takes_over(name) and key.kind in (kinds.HRQ, kinds.S3_USER)
    if manager_of(existing, "metadata", "annotations", names.KEPT_LIMITS) not in (None, names.FIELD_MANAGER):
        return True  # Someone has edited the annotation, and may have dropped a kept key from it.
    marked = existing if key.kind in _MARKED_KINDS else live.original(hrq_key(name))
    return marked is not None and names.ADDED_KEYS not in annotations_of(marked)


def _is_in_the_plan(kind: Kind, name: str, planned: Container[str], entitlement: Entitlement) -> bool:
    """Whether the plan or an override sets this limit.

    For an HRQ or an S3 user, `planned` does not tell, because a lapse adds keys that the plan does not name.
    """
    if kind == kinds.S3_USER:
        has_own = name == "maxBuckets" and entitlement.plan is not None and entitlement.plan.max_buckets is not None
        return name == "maxSize" or has_own or name in entitlement.organization.overrides
    if kind == kinds.HRQ:
        return name in entitlement.derivations or name in entitlement.organization.overrides
    return name in planned


def _is_worth_taking_over(kind: Kind, name: str, existing: Manifest, planned: Container[str]) -> bool:
    """Whether to keep this limit of another writer's object.

    The limits that the writer set for a lapse are not kept. Nor are capabilities, which give access to every tenant's
    data.
    """
    value = _limits_in(kind, existing)[name]
    if kind == kinds.HRQ:
        return name not in planned and not (name in COUNTED_WHILE_LAPSED and value == "0")
    return name in NO_NEW_DATA and value != NO_NEW_DATA[name]


def _was_added_by_others(kind: Kind, name: str, existing: Manifest, planned: Container[str]) -> bool:
    if name in planned and kind == kinds.HRQ:
        return False
    if kind == kinds.LIMIT_RANGE:
        path: tuple[str, ...] = ("limits",)
    elif name == _CAPABILITIES:
        path = (name,)
    else:
        path = ("quotas" if kind == kinds.S3_USER else "hard", name)
    return manager_of(existing, "spec", *path) != names.FIELD_MANAGER and not is_left_from_a_lapse(existing, name)


def _limits_in(kind: Kind, manifest: Manifest) -> dict[str, Any]:
    """The object's limits by name. A LimitRange's limits have names such as `Container.max.cpu`."""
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
        if _CAPABILITIES in limits:
            spec[_CAPABILITIES] = limits[_CAPABILITIES]
    else:
        spec["hard"] = limits
    return {**manifest, "spec": spec}


def _parsed_limit(kind: Kind, name: str, value: object, otherwise: object) -> object:
    """A value from the annotation in canonical form, or `otherwise` if an edit has made the value invalid."""
    try:
        if kind == kinds.S3_USER:
            return value if name == _CAPABILITIES and isinstance(value, dict) else parse_count(value)
        return str(Quantity.parse(str(value)) if kind == kinds.LIMIT_RANGE else parse_amount(name, value))
    except ValueError:
        return otherwise
