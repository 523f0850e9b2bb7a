"""Compares a desired manifest with the live object, field by field."""

from collections.abc import Iterable, Iterator
from itertools import takewhile
from typing import Any, NamedTuple

from kubedc_quota.quota import kinds, names
from kubedc_quota.quota.kinds import Kind, Manifest, annotations_of, dig, labels_of
from kubedc_quota.quota.organization import State
from kubedc_quota.quota.quantity import same_quantity

FieldPath = tuple[str | int, ...]

S3_FIELDS = ("store", "quotas", "capabilities")
"""The fields of an S3 user's spec that we manage.

The others belong to an administrator: removing `keys` would revoke those keys, and removing `opMask` would give write
access back.
"""

_QUANTITY_KINDS = (kinds.HRQ, kinds.LIMIT_RANGE, kinds.RESOURCE_QUOTA)
_BODIES = ("spec", "data", "binaryData", "webhooks")
_SERVER_DEFAULTS = {"matchPolicy": "Equivalent", "namespaceSelector": {}, "objectSelector": {}}
_STOPS_PROPAGATION = "propagate.hnc.x-k8s.io/"


class Difference(NamedTuple):
    path: FieldPath
    desired: Any
    """None where the live object has something that we do not set."""
    existing: Any
    """None where the live object lacks it."""

    @property
    def keys(self) -> tuple[str, ...]:
        """The path up to the first list, because Kubernetes tracks and patches a list as a whole."""
        return tuple(map(str, takewhile(lambda step: isinstance(step, str), self.path)))

    @property
    def field(self) -> str:
        return "".join(f"[{step}]" if isinstance(step, int) else f".{step}" for step in self.path).removeprefix(".")


def differences(kind: Kind, desired: Manifest, existing: Manifest) -> Iterator[Difference]:
    """Other writers' labels and annotations are ignored, except those that stop HNC from copying a LimitRange."""
    labels = labels_of(existing)
    for label, value in labels_of(desired).items():
        if labels.get(label) != value:
            yield Difference(("metadata", "labels", label), value, labels.get(label))
    yield from _annotation_differences(kind, desired, existing)
    for body in _BODIES:
        if desired.get(body) != existing.get(body):
            found = _compare(kind, (body,), desired.get(body), existing.get(body))
            yield from (difference for difference in found if not _is_unmanaged(kind, difference))


def _annotation_differences(kind: Kind, desired: Manifest, existing: Manifest) -> Iterator[Difference]:
    wanted = annotations_of(desired)
    annotations = annotations_of(existing)
    addons = wanted.get(names.ADDONS)
    noted = annotations.get(names.ADDONS)
    if kind == kinds.HRQ and noted != addons and (noted is not None or _must_note_addons(desired, existing)):
        yield Difference(("metadata", "annotations", names.ADDONS), addons, noted)
    for note in names.EXACT_NOTES:
        if wanted.get(note) != annotations.get(note):
            yield Difference(("metadata", "annotations", note), wanted.get(note), annotations.get(note))
    if kind == kinds.LIMIT_RANGE:
        for annotation, value in annotations.items():
            if annotation.startswith(_STOPS_PROPAGATION) and not annotation.endswith("/all"):
                yield Difference(("metadata", "annotations", annotation), None, value)


def _must_note_addons(desired: Manifest, existing: Manifest) -> bool:
    """An HRQ may lack the add-ons annotation. That counts only for a lapsed quota, whose limits do not show them."""
    labelled = labels_of(desired).get(names.SUBSCRIPTION)
    return names.ADDED_KEYS in annotations_of(existing) and any(state.lapsed for state in State if state == labelled)


def removal_patch(desired: Manifest, additions: Iterable[Difference]) -> Manifest:
    """A merge patch that removes the additions. A merge patch cannot edit part of a list, so it replaces the list."""
    patch: Manifest = {}
    for addition in additions:
        *parents, last = addition.keys
        node = patch
        for parent in parents:
            node = node.setdefault(parent, {})
        node[last] = dig(desired, *parents, last)
    return patch


def _compare(kind: Kind, path: FieldPath, desired: Any, existing: Any) -> Iterator[Difference]:
    if isinstance(desired, dict) and isinstance(existing, dict | None):
        existing = existing or {}
        for key in {**desired, **existing}:
            yield from _compare(kind, (*path, key), desired.get(key), existing.get(key))
    elif isinstance(desired, list) and isinstance(existing, list):
        for index, (wanted, found) in _paired(desired, existing):
            if wanted is None or found is None:
                yield Difference((*path, index), wanted, found)
            else:
                yield from _compare(kind, (*path, index), wanted, found)
    elif desired != existing:
        by_value = kind in _QUANTITY_KINDS or path[-1] == "maxSize"
        if not (by_value and same_quantity(desired, existing)):
            yield Difference(path, desired, existing)


def _paired(desired: list[Any], existing: list[Any]) -> Iterator[tuple[int, tuple[Any, Any]]]:
    """Pairs equal list items, or else items of the same `type`, so that an inserted item does not shift the others."""
    unmatched = dict(enumerate(existing))
    for position, wanted in enumerate(desired):
        index = next((i for i, found in unmatched.items() if found == wanted), None)
        if index is None:
            index = next((i for i, found in unmatched.items() if dig(found, "type") == dig(wanted, "type")), None)
        yield (position, (wanted, None)) if index is None else (index, (wanted, unmatched.pop(index)))
    for index, found in unmatched.items():
        yield index, (None, found)


def _is_unmanaged(kind: Kind, difference: Difference) -> bool:
    """Whether the difference is a field that we do not set, and that an administrator or the API server may set."""
    if difference.desired is not None:
        return False
    last = difference.path[-1]
    if kind == kinds.S3_USER:
        return difference.path[1] not in S3_FIELDS
    return last == "caBundle" or (last in _SERVER_DEFAULTS and _SERVER_DEFAULTS[str(last)] == difference.existing)
