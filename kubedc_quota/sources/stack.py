"""Reads a stack's settings, from the engine's config or from the project's own files, with the same result."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from kubedc_quota.errors import CannotRunError, InvalidInputError, Problem, listing, quote
from kubedc_quota.quota.kinds import dig
from kubedc_quota.quota.settings import Settings
from kubedc_quota.sources.document import Document, parse_documents
from kubedc_quota.sources.text import display_name, read_text
from kubedc_quota.sources.validation import validate

NAMESPACE = "kubedc-quota"
PROJECT_FILE = "Pulumi.yaml"

_PREFIX = f"{NAMESPACE}:"
_STRUCTURED = ("objectStore", "gpuProfiles", "protectQuotas", "eipWebhook", "allowBelowUsage", "takeOver")
_LISTS = ("allowBelowUsage", "takeOver", "deployers", "exemptGroups")


@dataclass(frozen=True)
class Stack:
    name: str
    root: Path
    """The folder that relative paths in the settings start from."""
    settings: Settings

    @property
    def short_name(self) -> str:
        """Without the organization and project that may qualify it."""
        return self.name.rpartition("/")[2]


def stack_from_project(name: str, start: Path, overrides: Sequence[str] = ()) -> Stack:
    """Like Pulumi, look for the project in `start` and then in the folders above it."""
    root = next((folder for folder in (start, *start.parents) if (folder / PROJECT_FILE).is_file()), None)
    if root is None:
        raise CannotRunError(
            f"There is no {PROJECT_FILE} here or above. Run this in a project (`quotactl init DIR` makes one), "
            "or give both --plans and --organizations."
        )
    file = _stack_file(root, name)
    if not file.is_file():
        stacks = listing(each.name.split(".", 1)[1].removesuffix(".yaml") for each in root.glob("Pulumi.*.yaml"))
        raise CannotRunError(f"There is no stack {quote(name)}: {file.name} is missing. Use one of: {stacks}.")
    values, document = _project_defaults(root), _read_document(file)
    for key, value in _config_of(document).items():
        values[key] = _merged(values.get(key), value)
    return _stack(name, root, values, document, overrides)


def stack_from_engine(name: str, root: Path, config: Mapping[str, str]) -> Stack:
    """`config` is what Pulumi hands a program: text, with JSON for lists and objects."""
    values: dict[str, Any] = {
        key.removeprefix(_PREFIX): text for key, text in config.items() if key.startswith(_PREFIX)
    }
    for key in _STRUCTURED:
        if values.get(key, "").startswith(("{", "[")):
            try:
                values[key] = json.loads(values[key])
            except ValueError:
                continue  # The model reports it.
    file = _stack_file(root, name)
    document = _read_document(file) if file.is_file() else Document("stack config", None)
    return _stack(name, root, values, document, ())


def stack_without_project(root: Path, overrides: Sequence[str]) -> Stack:
    return _stack("", root, {}, Document("settings", None), overrides)


def _stack_file(root: Path, name: str) -> Path:
    return root / f"Pulumi.{name.rpartition('/')[2]}.yaml"


def _read_document(path: Path) -> Document:
    problems: list[Problem] = []
    documents = parse_documents(read_text(path), display_name(path), problems)
    if problems:
        raise InvalidInputError(problems)
    return documents[0] if documents else Document(display_name(path), None)


def _config_of(document: Document) -> dict[str, Any]:
    config = dig(document.root, "config") or {}
    if not isinstance(config, dict):
        raise InvalidInputError([document.problem(["config"], "must be a mapping. Check the indentation below it.")])
    return {key.removeprefix(_PREFIX): value for key, value in config.items() if ":" not in key.removeprefix(_PREFIX)}


def _project_defaults(root: Path) -> dict[str, Any]:
    return {
        key: declared.get("value", declared.get("default")) if isinstance(declared, dict) else declared
        for key, declared in _config_of(_read_document(root / PROJECT_FILE)).items()
    }


def _merged(base: Any, value: Any) -> Any:
    if isinstance(base, dict) and isinstance(value, dict):
        return {**base, **{key: _merged(base.get(key), each) for key, each in value.items()}}
    return value


def _override(assignment: str) -> dict[str, Any]:
    key, equals, text = assignment.partition("=")
    if not equals or not key:
        raise InvalidInputError([Problem("--set", 0, "", f"{quote(assignment)} is not KEY=VALUE. Add the value.")])
    steps = key.removeprefix(_PREFIX).split(".", 3)
    value: Any = text
    if text.startswith(("[", "{")):
        value = parse_documents(text, f"--set {key}", [])[0].root
    elif steps[-1] in _LISTS:
        value = [name for name in text.split(",") if name]
    for step in reversed(steps[1:]):
        value = {step: value}
    return {steps[0]: value}


def _stack(name: str, root: Path, values: dict[str, Any], document: Document, overrides: Sequence[str]) -> Stack:
    overridden: set[str] = set()
    for override in map(_override, overrides):
        values = _merged(values, override)
        overridden |= override.keys()
    # Pulumi requires every declared key that has no default, so Pulumi.yaml spells "unset" as "".
    values = {key: value for key, value in values.items() if value not in ("", None) or key not in _keys()}
    values.setdefault("organizations", f"organizations/{name.rpartition('/')[2]}.yaml")

    problems: list[Problem] = []
    if settings := validate(Settings, values, Document(document.source, None), problems):
        return Stack(name, root, settings)
    raise InvalidInputError(_placed(problem, document, overridden) for problem in problems)


def _keys() -> set[str]:
    return {field.alias or name for name, field in Settings.model_fields.items()}


def _placed(problem: Problem, document: Document, overridden: set[str]) -> Problem:
    key, *steps = problem.field.split(".")
    if key in overridden:
        return replace(problem, source="--set")
    spelt = key if dig(document.root, "config", key) is not None else _PREFIX + key
    return replace(problem, line=document.line_of(["config", spelt, *steps]))
