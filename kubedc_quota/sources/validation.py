"""Validates a document with a pydantic model, and words the errors for the person who wrote the file."""

from collections.abc import Iterator
from types import UnionType
from typing import Any, NamedTuple, TypeVar, Union, get_args, get_origin

from pydantic import BaseModel, ValidationError
from pydantic_core import ErrorDetails

from kubedc_quota.errors import Problem
from kubedc_quota.quota.catalogue_checks import FieldPath
from kubedc_quota.quota.spelling import unknown
from kubedc_quota.sources.document import Document

M = TypeVar("M", bound=BaseModel)

_MAPPING = "must be a mapping of keys to values. Check the indentation below it."
_WORDING = {
    "missing": "is required. Add it.",
    "model_type": _MAPPING,
    "dict_type": _MAPPING,
    "list_type": "must be a list. Write it like [a, b].",
    "too_short": "is empty. Give it at least one entry.",
}


class UnknownKey(NamedTuple):
    path: FieldPath
    unused: list[str]
    """The known keys that are not set beside the unknown key."""
    known: list[str]
    forbidden: bool
    """Whether the model refuses unknown keys."""

    @property
    def message(self) -> str:
        return unknown("key", str(self.path[-1]), self.known)


def validate(model: type[M], value: Any, document: Document, problems: list[Problem], path: FieldPath = ()) -> M | None:
    """The model of `value`, which stands at `path` in the document. If it is invalid, adds to `problems` instead."""
    try:
        return model.model_validate(value)
    except ValidationError as error:
        findings = error.errors(include_url=False)
    for finding in findings:
        if finding["type"] != "extra_forbidden":
            steps = [step for step in finding["loc"] if step != "[key]"]
            problems.append(document.problem([*path, *steps], _wording(finding)))
    problems += [document.problem(key.path, key.message) for key in unknown_keys(model, value, path) if key.forbidden]
    return None


def unknown_keys(annotation: Any, value: Any, path: FieldPath = ()) -> Iterator[UnknownKey]:
    """Each key, at any depth of `value`, that the model or type in `annotation` does not know."""
    if isinstance(value, list) and get_origin(annotation) is list:
        for index, item in enumerate(value):
            yield from unknown_keys(get_args(annotation)[0], item, (*path, index))
    elif not isinstance(value, dict):
        return
    elif get_origin(annotation) in (Union, UnionType):
        yield from unknown_keys(get_args(annotation)[0], value, path)
    elif get_origin(annotation) is dict:
        for key, child in value.items():
            yield from unknown_keys(get_args(annotation)[1], child, (*path, key))
    elif isinstance(annotation, type) and issubclass(annotation, BaseModel):
        fields = {field.alias or name: field.annotation for name, field in annotation.model_fields.items()}
        for key, child in value.items():
            if key in fields:
                yield from unknown_keys(fields[key], child, (*path, key))
            else:
                unused = [name for name in fields if name not in value]
                yield UnknownKey((*path, key), unused, list(fields), annotation.model_config.get("extra") == "forbid")


def _wording(finding: ErrorDetails) -> str:
    if finding["type"] == "value_error":
        return str(finding["ctx"]["error"])
    if finding["type"] == "too_long":
        return f"has more than {finding['ctx']['max_length']} entries. Remove some."
    if finding["type"] == "list_type" and isinstance(finding["input"], dict):
        return "must be a list. Start each entry with a dash, or write it like [{...}]."
    if isinstance(finding["input"], str) and ":\xa0" in finding["input"]:
        return "has a non-breaking space after a colon, which makes it text. Replace it with a plain one."
    return _WORDING.get(finding["type"], f"{finding['msg']}.")
