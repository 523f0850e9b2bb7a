"""A second copy of what each stop saved, in annotations on the HRQ, which a tenant's tools cannot write.

A sync by replace, as Argo CD can make, drops our annotations from a workload and keeps its zero replicas.
"""

import hashlib
import json
from collections.abc import Collection, Mapping
from dataclasses import replace

from kubedc_quota.quota import names
from kubedc_quota.quota.kinds import Kind, Manifest, ObjectKey, annotated, annotations_of
from kubedc_quota.reconcile.workloads import MARKS, SAVED, Workload

MAX_CHARACTERS = 150_000
"""An object's annotations hold 256 KiB in all, and a payment must still be able to write the HRQ's own."""


def copy_name(key: ObjectKey) -> str:
    """A digest, because the preview identity reads HRQs and must learn no workload's name."""
    digest = hashlib.sha256(f"{key.namespace}/{key.name}".encode()).hexdigest()[:16]
    return f"{names.SAVED_COPY}{key.kind.plural}.{digest}"


def copies_on(hrq: Manifest | None) -> dict[str, str]:
    found = annotations_of(hrq) if hrq else {}
    return {name: text for name, text in found.items() if name.startswith(names.SAVED_COPY)}


def copy_of(workload: Workload) -> str | None:
    """None for a workload that is not stopped."""
    if not workload.saved:
        return None
    marks = {name.removeprefix(names.BILLING): value for name, value in workload.marks.items()}
    return json.dumps(marks, sort_keys=True, separators=(",", ":"))


def fitting(copies: Mapping[str, str], wanted: Mapping[str, str]) -> dict[str, str]:
    """Those of `wanted` that are not among `copies` yet, as far as there is room."""
    room, found = MAX_CHARACTERS - sum(len(name) + len(text) for name, text in copies.items()), {}
    for name, text in wanted.items():
        if copies.get(name) != text and (size := len(name) + len(text)) <= room:
            found[name], room = text, room - size
    return found


def lost_marks(workload: Workload, copies: Mapping[str, str]) -> dict[str, str]:
    """The annotations that the workload had when it was stopped, if it has lost them."""
    if not copies or workload.marks.keys() & SAVED:
        return {}
    try:
        copied = dict(json.loads(copies.get(copy_name(workload.key), "{}")))
    except (ValueError, TypeError, RecursionError):  # Without protectQuotas, a tenant may have edited it.
        return {}
    return {name: str(copied[short]) for name in MARKS if (short := name.removeprefix(names.BILLING)) in copied}


def with_lost_marks(workload: Workload, copies: Mapping[str, str]) -> Workload:
    lost = lost_marks(workload, copies)
    return replace(workload, manifest=annotated(workload.manifest, lost)) if lost else workload


def unused(copies: Mapping[str, str], workloads: Collection[Workload], unread: Collection[Kind]) -> list[str]:
    """The copies of workloads that are gone. Of a kind that could not be listed, that is not known."""
    used = {copy_name(workload.key) for workload in workloads if workload.saved}
    unknown = tuple(f"{names.SAVED_COPY}{kind.plural}." for kind in unread)
    return sorted(name for name in copies.keys() - used if not name.startswith(unknown))
