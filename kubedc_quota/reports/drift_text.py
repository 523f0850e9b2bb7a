"""Renders `drift` for a terminal or a CI log. It prints plain lines, so that no table wraps or cuts a value."""

import difflib
import json
from collections.abc import Iterator
from itertools import groupby, islice

from kubedc_quota.errors import counted, printable
from kubedc_quota.quota import kinds
from kubedc_quota.reports.drift import Drift, DriftType

_MAX_DIFF_LINES = 20
_WHOLE_OBJECT = {
    DriftType.MISSING: "deleted, or never made",
    DriftType.RUNNING: "its organization is canceled",
    DriftType.UNWANTED: "ours, but nothing calls for it any more",
    DriftType.UNENFORCED: "exists, but is not enforced",
    DriftType.UNREADABLE: "its annotations cannot be honoured",
}
_REASONS = {DriftType.RUNNING: "runs while canceled: ", DriftType.STOPPED: "is still stopped: "}


def drift_lines(found: list[Drift], organizations: int) -> Iterator[str]:
    if not found:
        yield f"No drift in {counted(organizations, 'organization')}."
        return
    fixable = sum(not drift.advice for drift in found)
    yield f"Drift: {counted(len(found), 'finding')}, of which `quotactl drift --fix` repairs {fixable:,}."
    # Before a takeover, the reader wants to know which limits it would change. So those are listed first.
    limits = [drift for drift in found if drift.awaits_takeover and drift.is_about_a_limit]
    shown = [*limits, *(drift for drift in found if not drift.awaits_takeover)]
    for key, drifts in groupby(shown, lambda drift: drift.key):
        yield f"\n{key}"
        for drift in drifts:
            yield from map(printable, _describe(drift))
    if waiting := {drift.organization for drift in found if drift.awaits_takeover}:
        yield (
            f"\nSomeone else manages {counted(len(waiting), 'organization')}. The setting takeOver would change "
            f"{counted(len(limits), 'limit')}, listed first, and {counted(len(found) - len(shown), 'other thing')}, "
            "such as labels and objects that are new. -o json has them all."
        )


def _describe(drift: Drift) -> Iterator[str]:
    label = f"  {drift.type:<11}"
    by = f" (by {drift.manager})" if drift.manager else ""
    if not drift.field:
        yield label + _WHOLE_OBJECT[drift.type]
    elif isinstance(drift.existing, str) and isinstance(drift.desired, str) and "\n" in drift.desired:
        yield f"{label}{drift.field}{by}"
        changes = difflib.unified_diff(drift.desired.splitlines(), drift.existing.splitlines(), lineterm="", n=1)
        yield from (f"{'':13}{line}" for line in islice(changes, 2, 2 + _MAX_DIFF_LINES))
    elif drift.type is DriftType.ADDED:
        yield f"{label}{drift.field} = {_value(drift.existing)}{by}"
    else:
        values = f"is {_value(drift.existing)}, should be {_value(drift.desired)}"
        reason = "" if drift.key.kind in (kinds.BUCKET_CLAIM, kinds.NAMESPACE) else _REASONS.get(drift.type, "")
        yield f"{label}{reason}{drift.field} {values}{by}"
    if drift.advice and not drift.awaits_takeover:
        yield f"{'':13}{drift.advice}"


def _value(value: object) -> str:
    if value is None:
        return "not set"
    text = value if isinstance(value, str) else json.dumps(value)
    return text if len(text) <= 200 else f"{text[:200]}..."
