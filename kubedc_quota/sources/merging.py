"""Merges a catalogue's `overlays`, and fills in the plans that use `extends`.

Each value keeps the file and the line in which it was written, so that an error points to the right place.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import cache
from typing import Any

from kubedc_quota.errors import InvalidInputError, Problem
from kubedc_quota.quota.spelling import unknown
from kubedc_quota.sources.document import BlankLine, Document, LineInFile, YamlList, YamlMapping

MAX_GENERATIONS = 32
MAX_CATALOGUE_BYTES = 1_000_000
"""A ConfigMap may have at most 1 MiB."""

_NOT_INHERITED = ("disabled", "selfService", "providers")
_BLANK = "has nothing after it. Give it a value, delete the line, or write `null` to remove what it would inherit."


def merge_catalogue(base: Document, overlays: Sequence[Document], problems: list[Problem]) -> Document | None:
    """The merged catalogue, or None if there are no overlays and no plan uses `extends`.

    Overlays are merged first, so that an overlay's change to a plan also reaches the plans that extend it.
    """
    if not isinstance(base.root, YamlMapping) or not (overlays or _uses_extends(base.root)):
        return None
    root = _without_blanks(base, base.root, (), problems)
    for overlay in overlays:
        if isinstance(overlay.root, YamlMapping):
            root = _merged(root, _with_source(_without_blanks(overlay, overlay.root, (), problems), overlay.source))
        else:
            problems.append(overlay.problem((), "must be a part of a catalogue, such as `plans:` and what differs."))
    document = replace(base, root=root)
    plans = root.get("plans")
    child_plans = [name for name, plan in plans.items() if _parent(plan)] if isinstance(plans, YamlMapping) else []
    if child_plans:
        root = _merged(root, _inheritance(document, child_plans, problems), depth=2)
    _SizeBudget(base.source).take(root)
    return replace(base, root=_without_nulls(root))


class _SizeBudget:
    """Refuses merged values as soon as they could not fit in a ConfigMap, even in their shortest spelling.

    A small file can expand to gigabytes if thousands of plans extend a large plan.
    """

    def __init__(self, source: str) -> None:
        self._source = source
        self._left = MAX_CATALOGUE_BYTES

    def take(self, value: object) -> None:
        self._left -= 2 + (len(value) if isinstance(value, str) else 0)
        if self._left < 0:
            message = (
                f"comes to more than the {MAX_CATALOGUE_BYTES:,} bytes that fit in a ConfigMap, once it is merged."
            )
            raise InvalidInputError([Problem(self._source, 0, "", f"{message} Shorten it.")])
        if isinstance(value, YamlMapping | YamlList):
            for child in value:
                self.take(child)
        if isinstance(value, YamlMapping):
            for child in value.values():
                self.take(child)


def _uses_extends(root: YamlMapping) -> bool:
    plans = root.get("plans")
    return isinstance(plans, YamlMapping) and any(
        _parent(plan) or isinstance(plan.lines.get("extends"), BlankLine)
        for plan in plans.values()
        if isinstance(plan, YamlMapping)
    )


def _without_blanks(
    document: Document, mapping: YamlMapping, path: tuple[str, ...], problems: list[Problem]
) -> YamlMapping:
    """Reports and drops each key with nothing after it.

    YAML reads a key whose lines are commented out as null, and a null would remove every limit under that key.
    """
    kept = _without(mapping, ())
    for key, value in mapping.items():
        if isinstance(mapping.lines[key], BlankLine):
            problems.append(document.problem((*path, key), _BLANK))
            del kept[key]
        elif isinstance(value, YamlMapping):
            kept[key] = _without_blanks(document, value, (*path, key), problems)
    return kept


def _parent(plan: object) -> object:
    return plan.get("extends") if isinstance(plan, YamlMapping) else None


def _inheritance(document: Document, child_plans: list[str], problems: list[Problem]) -> YamlMapping:
    """The changes that `extends` makes: each of the child plans in full, and the `eipQuota` that it inherits."""
    plans = document.root["plans"]
    eip_quota = document.root.get("eipQuota")
    full_plans = _empty()
    inherited_addresses = _empty()
    budget = _SizeBudget(document.source)
    defined = frozenset(name for name, plan in plans.items() if plan and isinstance(plan, YamlMapping))

    @cache
    def in_full(name: str) -> YamlMapping:
        parent = _parent(plans[name])
        plan = _merged(_without(in_full(parent), _NOT_INHERITED) if parent else _empty(), plans[name])
        return _without(plan, ("extends",))

    for name in child_plans:
        lineage, fault = _lineage(name, plans, defined)
        full_plans[name], full_plans.lines[name] = None, plans.lines[name]
        if fault:
            problems.append(document.problem(("plans", lineage[-1], "extends"), fault))
            continue
        full_plans[name] = in_full(name)
        budget.take(full_plans[name])
        for ancestor in reversed(lineage) if isinstance(eip_quota, YamlMapping) else ():
            if eip_quota.get(ancestor) is not None:
                inherited_addresses[name], inherited_addresses.lines[name] = (
                    eip_quota[ancestor],
                    eip_quota.lines[ancestor],
                )
    changes = _empty()
    for key, value in (("plans", full_plans), ("eipQuota", inherited_addresses)):
        if value:
            changes[key], changes.lines[key] = value, document.root.lines[key]
    return changes


def _lineage(name: str, plans: YamlMapping, defined: frozenset[str]) -> tuple[list[str], str]:
    """The plan and its ancestors, nearest first, and the fault if the chain of `extends` is broken."""
    lineage = [name]
    while parent := _parent(plans[lineage[-1]]):
        if not isinstance(parent, str) or not isinstance(plans.get(parent), YamlMapping):
            return lineage, unknown("plan", str(parent), defined, but=lineage[-1])
        if parent in lineage:
            return lineage, f"goes in a circle: {' extends '.join([*lineage, parent])}. Write one of them in full."
        if len(lineage) == MAX_GENERATIONS:
            return lineage, f"goes back more than {MAX_GENERATIONS} plans. Write one of them in full."
        lineage.append(parent)
    return lineage, ""


def _merged(base: Any, changes: Any, depth: int = -1) -> Any:
    """Merges mappings key by key, down to `depth`, or at every depth if that is negative.

    A null is kept until `_without_nulls`, because it must also remove a value that is inherited later.
    """
    if not (depth and isinstance(base, YamlMapping) and isinstance(changes, YamlMapping)):
        return changes
    merged = _without(base, ())
    for key, value in changes.items():
        merged[key] = _merged(base.get(key), value, depth - 1)
        merged.lines[key] = base.lines[key] if merged[key] is not value else changes.lines[key]
    return merged


def _with_source(value: Any, source: str) -> Any:
    """A copy of an overlay's value in which each line number also names the overlay's file."""

    def line(number: int) -> LineInFile:
        placed = LineInFile(number)
        placed.source = source
        return placed

    if isinstance(value, YamlMapping):
        mapping = YamlMapping({key: _with_source(child, source) for key, child in value.items()})
        mapping.lines = {key: line(number) for key, number in value.lines.items()}
        return mapping
    if isinstance(value, YamlList):
        items = YamlList(_with_source(child, source) for child in value)
        items.lines = list(map(line, value.lines))
        return items
    return value


def _without_nulls(value: Any) -> Any:
    if not isinstance(value, YamlMapping):
        return value
    mapping = _empty()
    for key, child in value.items():
        if child is not None:
            mapping[key], mapping.lines[key] = _without_nulls(child), value.lines[key]
    return mapping


def _without(mapping: YamlMapping, keys: Sequence[str]) -> YamlMapping:
    copy = YamlMapping({key: value for key, value in mapping.items() if key not in keys})
    copy.lines = dict(mapping.lines)
    return copy


def _empty() -> YamlMapping:
    mapping = YamlMapping()
    mapping.lines = {}
    return mapping
