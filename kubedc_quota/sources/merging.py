"""`overlays` and `extends`. Each value keeps the file and line in which it was written."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cache
from typing import Any

from kubedc_quota.errors import InvalidInputError, Problem
from kubedc_quota.quota.spelling import unknown
from kubedc_quota.sources.document import BlankLine, Document, Items, Line, Mapping

MAX_GENERATIONS = 32
MAX_CATALOGUE_BYTES = 1_000_000
"""A ConfigMap holds 1 MiB."""

_NOT_INHERITED = ("disabled", "selfService", "providers")
_BLANK = "has nothing after it. Give it a value, delete the line, or write `null` to remove what it would inherit."


def merge_catalogue(base: Document, overlays: Sequence[Document], problems: list[Problem]) -> Document | None:
    """None where it uses neither. Overlays come first, so a change to a plan reaches those that extend it."""
    if not isinstance(base.root, Mapping) or not (overlays or _uses_extends(base.root)):
        return None
    root = _without_blanks(base, base.root, (), problems)
    for overlay in overlays:
        if isinstance(overlay.root, Mapping):
            root = _merged(root, _placed(_without_blanks(overlay, overlay.root, (), problems), overlay.source))
        else:
            problems.append(overlay.problem((), "must be a part of a catalogue, such as `plans:` and what differs."))
    document = replace(base, root=root)
    plans = root.get("plans")
    if heirs := [name for name, plan in plans.items() if _parent(plan)] if isinstance(plans, Mapping) else []:
        root = _merged(root, _inheritance(document, heirs, problems), depth=2)
    _Room(base.source).take(root)
    return replace(base, root=_without_nulls(root))


class _Room:
    """Counts the least that merged values take as text, and refuses them as soon as no ConfigMap could hold them."""

    def __init__(self, source: str) -> None:
        self._source, self._left = source, MAX_CATALOGUE_BYTES

    def take(self, value: object) -> None:
        self._left -= 2 + (len(value) if isinstance(value, str) else 0)
        if self._left < 0:
            message = (
                f"comes to more than the {MAX_CATALOGUE_BYTES:,} bytes that a ConfigMap can hold, once it is merged."
            )
            raise InvalidInputError([Problem(self._source, 0, "", f"{message} Shorten it.")])
        if isinstance(value, Mapping | Items):
            for child in value:
                self.take(child)
        if isinstance(value, Mapping):
            for child in value.values():
                self.take(child)


def _uses_extends(root: Mapping) -> bool:
    plans = root.get("plans")
    return isinstance(plans, Mapping) and any(
        _parent(plan) or isinstance(plan.lines.get("extends"), BlankLine)
        for plan in plans.values()
        if isinstance(plan, Mapping)
    )


def _without_blanks(document: Document, mapping: Mapping, path: tuple[str, ...], problems: list[Problem]) -> Mapping:
    """YAML reads a key whose lines are commented out as null, which here would remove every limit under that key."""
    kept = _without(mapping, ())
    for key, value in mapping.items():
        if isinstance(mapping.lines[key], BlankLine):
            problems.append(document.problem((*path, key), _BLANK))
            del kept[key]
        elif isinstance(value, Mapping):
            kept[key] = _without_blanks(document, value, (*path, key), problems)
    return kept


def _parent(plan: object) -> object:
    return plan.get("extends") if isinstance(plan, Mapping) else None


def _inheritance(document: Document, heirs: list[str], problems: list[Problem]) -> Mapping:
    """The whole of each plan that extends another, and the `eipQuota` that it takes over."""
    plans, addresses = document.root["plans"], document.root.get("eipQuota")
    whole, inherited, room = _empty(), _empty(), _Room(document.source)
    defined = frozenset(name for name, plan in plans.items() if plan and isinstance(plan, Mapping))

    @cache
    def in_full(name: str) -> Mapping:
        parent = _parent(plans[name])
        plan = _merged(_without(in_full(parent), _NOT_INHERITED) if parent else _empty(), plans[name])
        return _without(plan, ("extends",))

    for name in heirs:
        lineage, fault = _lineage(name, plans, defined)
        whole[name], whole.lines[name] = None, plans.lines[name]
        if fault:
            problems.append(document.problem(("plans", lineage[-1], "extends"), fault))
            continue
        whole[name] = in_full(name)
        room.take(whole[name])
        for each in reversed(lineage) if isinstance(addresses, Mapping) else ():
            if addresses.get(each) is not None:
                inherited[name], inherited.lines[name] = addresses[each], addresses.lines[each]
    changes = _empty()
    for key, value in (("plans", whole), ("eipQuota", inherited)):
        if value:
            changes[key], changes.lines[key] = value, document.root.lines[key]
    return changes


def _lineage(name: str, plans: Mapping, defined: frozenset[str]) -> tuple[list[str], str]:
    """A plan and its ancestors, as far as they can be followed, and why no further."""
    lineage = [name]
    while parent := _parent(plans[lineage[-1]]):
        if not isinstance(parent, str) or not isinstance(plans.get(parent), Mapping):
            return lineage, unknown("plan", str(parent), defined, but=lineage[-1])
        if parent in lineage:
            return lineage, f"goes in a circle: {' extends '.join([*lineage, parent])}. Write one of them in full."
        if len(lineage) == MAX_GENERATIONS:
            return lineage, f"goes back more than {MAX_GENERATIONS} plans. Write one of them in full."
        lineage.append(parent)
    return lineage, ""


def _merged(base: Any, changes: Any, depth: int = -1) -> Any:
    """Maps merge key by key, down to `depth`. A null stays for now, as it must also remove what is inherited."""
    if not (depth and isinstance(base, Mapping) and isinstance(changes, Mapping)):
        return changes
    merged = _without(base, ())
    for key, value in changes.items():
        merged[key] = _merged(base.get(key), value, depth - 1)
        merged.lines[key] = base.lines[key] if merged[key] is not value else changes.lines[key]
    return merged


def _placed(value: Any, source: str) -> Any:
    def line(number: int) -> Line:
        (placed := Line(number)).source = source
        return placed

    if isinstance(value, Mapping):
        mapping = Mapping({key: _placed(each, source) for key, each in value.items()})
        mapping.lines = {key: line(number) for key, number in value.lines.items()}
        return mapping
    if isinstance(value, Items):
        items = Items(_placed(each, source) for each in value)
        items.lines = list(map(line, value.lines))
        return items
    return value


def _without_nulls(value: Any) -> Any:
    if not isinstance(value, Mapping):
        return value
    mapping = _empty()
    for key, each in value.items():
        if each is not None:
            mapping[key], mapping.lines[key] = _without_nulls(each), value.lines[key]
    return mapping


def _without(mapping: Mapping, keys: Sequence[str]) -> Mapping:
    copy = Mapping({key: value for key, value in mapping.items() if key not in keys})
    copy.lines = dict(mapping.lines)
    return copy


def _empty() -> Mapping:
    (mapping := Mapping()).lines = {}
    return mapping
