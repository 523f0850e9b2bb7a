"""The arguments of `quotactl set`: FIELD=VALUE, where a field may lie deep in an entry."""

from collections.abc import Iterable
from copy import deepcopy
from typing import Any, NamedTuple

from kubedc_quota.errors import Problem, printable, quote
from kubedc_quota.moving.entries import FIELDS, STRUCTURED, as_text, parse_structure, with_changes
from kubedc_quota.quota.overrides import LIMIT_RANGE, MAX_BUCKETS, OBJECT_STORAGE, PUBLIC_IPS
from kubedc_quota.quota.quota_keys import PLAN_FIELDS
from kubedc_quota.quota.spelling import unknown

NEW_GRANT = "new"
REMOVED = object()
"""Unlike None, which is the `null` of a `next`."""

_IN_NEXT = ("at", "plan", "addons", "price", "overrides")


class Assignment(NamedTuple):
    field: str
    path: tuple[str, ...]
    value: Any


def parse_assignments(arguments: Iterable[str], name: str, problems: list[Problem]) -> list[Assignment]:
    found: list[Assignment] = []
    for argument in arguments:
        field, equals, text = (part.strip() for part in argument.partition("="))
        try:
            if not (field and equals):
                raise ValueError("is not FIELD=VALUE. Write it like plan=pro-pool, or like hold= to remove a field.")
            if argument.encode(errors="replace").decode() != argument:
                raise ValueError("is not valid text. Set the terminal's encoding to UTF-8.")
            path = _path_of(field.replace("[", ".").replace("]", "") if field.startswith("grants[") else field)
            if any(path[: len(other.path)] == other.path[: len(path)] for other in found):
                raise ValueError("is given twice. Keep one of them.")
            found.append(Assignment(field, path, _value_of(text, path)))
        except ValueError as error:
            problems.append(Problem(name, 0, printable(field or argument), str(error)))
    return found


def assigned(
    entry: dict[str, Any], assignments: Iterable[Assignment], name: str, problems: list[Problem]
) -> dict[str, Any]:
    """A copy of the entry. A mapping goes with its last key."""
    result, grants = deepcopy(entry), entry.get("grants") or []
    # Grants go by their numbers, so that removing one does not move the next.
    numbered = {"grants": _by_number(deepcopy(grants))}
    for field, path, value in assignments:
        try:
            is_in_grants = path[0] == "grants" and len(path) > 1
            if is_in_grants and path[1] != NEW_GRANT and not has_field(entry, path[:2]):
                raise ValueError("there is no such grant. Grants count from 0.")
            _assign(numbered if is_in_grants else result, path, value)
        except ValueError as error:
            problems.append(Problem(name, 0, printable(field), str(error)))
    if (edited := numbered.get("grants", {})) == _by_number(grants):
        return result
    new = edited.pop(NEW_GRANT, None)
    is_added = new and new not in edited.values()  # A command that is run twice lends once.
    return with_changes(result, {"grants": [*edited.values(), *([new] if is_added else [])] or None})


def _by_number(value: Any) -> Any:
    return {str(position): item for position, item in enumerate(value)} if isinstance(value, list) else value


def has_field(entry: Any, path: tuple[str, ...]) -> bool:
    entry = _by_number(entry)
    if not (path and isinstance(entry, dict)):
        return not path
    return ".".join(path) in entry or (path[0] in entry and has_field(entry[path[0]], path[1:]))


def _assign(mapping: dict[str, Any], path: tuple[str, ...], value: Any) -> None:
    key, *below = (".".join(path),) if ".".join(path) in mapping else path  # A file may have `limitRange.maxCPU`.
    if value is REMOVED and not has_field(mapping, path):
        return
    if below:
        child = mapping.get(key) or {}
        if not isinstance(child, dict):
            raise ValueError(f"what it has as {key} cannot be read. Give the whole of {key}.")
        _assign(child, tuple(below), value)
        value = child or REMOVED
    if value is REMOVED:
        del mapping[key]
    else:
        mapping[key] = value


def _path_of(text: str, known: tuple[str, ...] = FIELDS) -> tuple[str, ...]:
    """Labels and quota keys have dots of their own."""
    field, dot, rest = text.partition(".")
    if text in (*PLAN_FIELDS, OBJECT_STORAGE, PUBLIC_IPS, MAX_BUCKETS) or text.startswith(LIMIT_RANGE):
        raise ValueError(f"is a limit, and no field. Did you mean {quote(f'overrides.{text}')}?")
    if field not in known:
        raise ValueError(unknown("field", field, known))
    if not dot:
        return (field,)
    if field not in STRUCTURED or not rest:
        raise ValueError(f"is no field. Did you mean {quote(field)}?")
    if field == "next":
        return (field, *_path_of(rest, _IN_NEXT))
    if field == "grants" and not rest.partition(".")[0].isdecimal():
        return (field, NEW_GRANT, rest)
    is_nested = field in ("projects", "grants") or (field == "overrides" and rest.startswith(LIMIT_RANGE))
    return (field, *rest.split(".", 1)) if is_nested else (field, rest)


def _value_of(text: str, path: tuple[str, ...]) -> Any:
    if not text:
        return REMOVED
    if text == "null" and path[0] == "next" and len(path) == 2:
        return None
    own = path[1:] if path[0] == "next" and path[1:] else path
    is_structure = own[0] in STRUCTURED and len(own) == 1
    is_structure |= len(own) == 2 and (own[0] in ("projects", "grants") or own == ("overrides", "limitRange"))
    if not is_structure:
        if text == "null" and path[0] == "labels":
            raise ValueError("to remove it, leave the value out.")
        return text
    if not text.startswith("[" if path == ("grants",) else "{"):
        example = "grants.cpu=4" if path == ("grants",) else f"{printable('.'.join(path))}.KEY=VALUE"
        whole = "[{...}]" if path == ("grants",) else "{KEY: VALUE}"
        raise ValueError(f"takes more than one value. Write {example} for each, or the whole as {whole}.")
    return as_text(parse_structure(text))
