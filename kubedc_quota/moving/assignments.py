"""Parses the FIELD=VALUE arguments of `quotactl set`, and applies them to an entry.

A field may lie deep in the entry, as in `next.addons.turbo-x1=2` or `grants.0.until=2027-01-31`.
"""

from collections.abc import Iterable
from copy import deepcopy
from typing import Any, NamedTuple

from kubedc_quota.errors import Problem, printable, quote
from kubedc_quota.moving.entries import FIELDS, STRUCTURED, as_text, parse_structure, with_changes
from kubedc_quota.quota.overrides import LIMIT_RANGE, MAX_BUCKETS, OBJECT_STORAGE, PUBLIC_IPS
from kubedc_quota.quota.quota_keys import PLAN_FIELDS
from kubedc_quota.quota.spelling import unknown

NEW_GRANT = "new"
"""Stands in a path for the number of a grant that is being added, as by `grants.cpu=4`."""
REMOVED = object()
"""The value of `FIELD=`. None cannot stand for that, because None is the `null` that a `next` may have."""

_FIELDS_OF_NEXT = ("at", "plan", "addons", "price", "overrides")


class Assignment(NamedTuple):
    field: str
    """As the user typed it."""
    path: tuple[str, ...]
    """The keys that lead to the value within the entry."""
    value: Any


def parse_assignments(arguments: Iterable[str], name: str, problems: list[Problem]) -> list[Assignment]:
    """The valid assignments. Each invalid argument goes to `problems`, under the organization's `name`."""
    assignments: list[Assignment] = []
    for argument in arguments:
        field, equals, text = (part.strip() for part in argument.partition("="))
        try:
            if not (field and equals):
                raise ValueError("is not FIELD=VALUE. Write it like plan=pro-pool, or like hold= to remove a field.")
            if argument.encode(errors="replace").decode() != argument:
                raise ValueError("is not valid text. Set the terminal's encoding to UTF-8.")
            path = _path_of(field.replace("[", ".").replace("]", "") if field.startswith("grants[") else field)
            if any(path[: len(other.path)] == other.path[: len(path)] for other in assignments):
                raise ValueError("is given twice. Keep one of them.")
            assignments.append(Assignment(field, path, _value_of(text, path)))
        except ValueError as error:
            problems.append(Problem(name, 0, printable(field or argument), str(error)))
    return assignments


def assigned(
    entry: dict[str, Any], assignments: Iterable[Assignment], name: str, problems: list[Problem]
) -> dict[str, Any]:
    """A copy of the entry with the assignments made. Removing the last key of a mapping removes the mapping too."""
    result = deepcopy(entry)
    grants = entry.get("grants") or []
    # The grants are edited as a mapping by number, so that removing a grant does not renumber those after it.
    numbered = {"grants": _by_number(deepcopy(grants))}
    for field, path, value in assignments:
        try:
            is_in_grants = path[0] == "grants" and len(path) > 1
            if is_in_grants and path[1] != NEW_GRANT and not has_field(entry, path[:2]):
                raise ValueError("there is no such grant. Grants count from 0.")
            _assign(numbered if is_in_grants else result, path, value)
        except ValueError as error:
            problems.append(Problem(name, 0, printable(field), str(error)))
    edited = numbered.get("grants", {})
    if edited == _by_number(grants):
        return result
    new_grant = edited.pop(NEW_GRANT, None)
    new_grants = list(edited.values())
    if new_grant and new_grant not in new_grants:  # A command that is run twice must add its grant only once.
        new_grants.append(new_grant)
    return with_changes(result, {"grants": new_grants or None})


def _by_number(value: Any) -> Any:
    """Turns a list into a mapping from each position to its item. Any other value is returned as it is."""
    return {str(position): item for position, item in enumerate(value)} if isinstance(value, list) else value


def has_field(entry: Any, path: tuple[str, ...]) -> bool:
    entry = _by_number(entry)
    if not (path and isinstance(entry, dict)):
        return not path
    return ".".join(path) in entry or (path[0] in entry and has_field(entry[path[0]], path[1:]))


def _assign(mapping: dict[str, Any], path: tuple[str, ...], value: Any) -> None:
    # A file may spell a nested field as one key with a dot, such as `limitRange.maxCPU`.
    dotted = ".".join(path)
    key, *below = (dotted,) if dotted in mapping else path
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
    """Splits a field into keys. Not every dot separates two keys: labels and quota keys have dots of their own."""
    field, dot, rest = text.partition(".")
    if text in (*PLAN_FIELDS, OBJECT_STORAGE, PUBLIC_IPS, MAX_BUCKETS) or text.startswith(LIMIT_RANGE):
        raise ValueError(f"is a limit, not a field. Did you mean {quote(f'overrides.{text}')}?")
    if field not in known:
        raise ValueError(unknown("field", field, known))
    if not dot:
        return (field,)
    if field not in STRUCTURED or not rest:
        raise ValueError(f"is not a field. Did you mean {quote(field)}?")
    if field == "next":
        return (field, *_path_of(rest, _FIELDS_OF_NEXT))
    if field == "grants" and not rest.partition(".")[0].isdecimal():
        return (field, NEW_GRANT, rest)
    is_nested = field in ("projects", "grants") or (field == "overrides" and rest.startswith(LIMIT_RANGE))
    return (field, *rest.split(".", 1)) if is_nested else (field, rest)


def _takes_structure(path: tuple[str, ...]) -> bool:
    """Whether the field's value is a mapping or a list, and not a single value."""
    if path[0] == "next" and len(path) > 1:
        path = path[1:]
    if len(path) == 1:
        return path[0] in STRUCTURED
    return len(path) == 2 and (path[0] in ("projects", "grants") or path == ("overrides", "limitRange"))


def _value_of(text: str, path: tuple[str, ...]) -> Any:
    if not text:
        return REMOVED
    if text == "null" and path[0] == "next" and len(path) == 2:
        return None
    if not _takes_structure(path):
        if text == "null" and path[0] == "labels":
            raise ValueError("to remove it, leave the value out.")
        return text
    if not text.startswith("[" if path == ("grants",) else "{"):
        example = "grants.cpu=4" if path == ("grants",) else f"{printable('.'.join(path))}.KEY=VALUE"
        whole = "[{...}]" if path == ("grants",) else "{KEY: VALUE}"
        raise ValueError(f"takes more than one value. Write {example} for each, or the whole as {whole}.")
    return as_text(parse_structure(text))
