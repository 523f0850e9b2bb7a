"""Keeps a copy of each stopped workload's saved values in annotations on the HRQ, which a tenant cannot write.

A tool that syncs by replacing the workload, as Argo CD can, drops our annotations from the workload and leaves it at
zero replicas. Without the copy, the workload could not be restored.
"""

import hashlib
import json
from collections.abc import Collection, Mapping
from dataclasses import replace

from kubedc_quota.quota import names
from kubedc_quota.quota.kinds import Kind, Manifest, ObjectKey, annotated, annotations_of
from kubedc_quota.reconcile.workloads import MARKS, SAVED, Workload

MAX_CHARACTERS = 150_000
"""An object's annotations are limited to 256 KiB in all, and a payment must still have room for the HRQ's own."""


def copy_name(key: ObjectKey) -> str:
    """The annotation's name.

    It is a digest, because the preview identity reads HRQs and must not see workload names.
    """
    digest = hashlib.sha256(f"{key.namespace}/{key.name}".encode()).hexdigest()[:16]
    return f"{names.SAVED_COPY}{key.kind.plural}.{digest}"


def copies_on(hrq: Manifest | None) -> dict[str, str]:
    found = annotations_of(hrq) if hrq else {}
    return {name: text for name, text in found.items() if name.startswith(names.SAVED_COPY)}


def copy_of(workload: Workload) -> str | None:
    """The annotation's value, or None for a workload that is not stopped."""
    if not workload.saved:
        return None
    marks = {name.removeprefix(names.BILLING): value for name, value in workload.marks.items()}
    return json.dumps(marks, sort_keys=True, separators=(",", ":"))


def fitting(copies: Mapping[str, str], wanted: Mapping[str, str]) -> dict[str, str]:
    """The entries of `wanted` that are missing from `copies` or differ, as far as the HRQ has room for them."""
    room = MAX_CHARACTERS - sum(len(name) + len(text) for name, text in copies.items())
    found = {}
    for name, text in wanted.items():
        size = len(name) + len(text)
        if copies.get(name) != text and size <= room:
            found[name] = text
            room -= size
    return found


def lost_marks(workload: Workload, copies: Mapping[str, str]) -> dict[str, str]:
    """The annotations that the workload had when it was stopped, if it has lost them."""
    if not copies or workload.marks.keys() & SAVED:
        return {}
    try:
        copied = dict(json.loads(copies.get(copy_name(workload.key), "{}")))
    except (ValueError, TypeError, RecursionError):  # Without protectQuotas, a tenant may have edited the copy.
        return {}
    short_names = {name: name.removeprefix(names.BILLING) for name in MARKS}
    return {name: str(copied[short_name]) for name, short_name in short_names.items() if short_name in copied}


def with_lost_marks(workload: Workload, copies: Mapping[str, str]) -> Workload:
    lost = lost_marks(workload, copies)
    return replace(workload, manifest=annotated(workload.manifest, lost)) if lost else workload


def unused(copies: Mapping[str, str], workloads: Collection[Workload], unread: Collection[Kind]) -> list[str]:
    """The names of the copies whose workload is gone or not stopped. Copies of an `unread` kind are never included."""
    used = {copy_name(workload.key) for workload in workloads if workload.saved}
    unknown = tuple(f"{names.SAVED_COPY}{kind.plural}." for kind in unread)
    return sorted(name for name in copies.keys() - used if not name.startswith(unknown))
