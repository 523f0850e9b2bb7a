"""Picks our settings out of Pulumi's config.

A setting may be filed under `kubedc-quota:`, or under the project's name, which is where `pulumi config set` and a
bare key put it. In a project with another name those are two keys to Pulumi, and one setting to us.
"""

import json
import re
from collections.abc import Iterator, Mapping
from contextlib import suppress
from typing import Any

import yaml

from kubedc_quota.errors import InvalidInputError, Problem, listing, quote
from kubedc_quota.quota.kinds import dig, mapping_at
from kubedc_quota.quota.settings import Settings
from kubedc_quota.quota.spelling import near_miss
from kubedc_quota.sources.document import Document, text_at
from kubedc_quota.sources.project import NAMESPACE

Values = dict[str, Any]

KEYS = frozenset(field.alias or name for name, field in Settings.model_fields.items())

LISTS = ("overlays", "allowBelowUsage", "allowDisruptions", "takeOver")

_STRUCTURED = ("objectStore", "gpuProfiles", "protectQuotas", "eipWebhook", *LISTS)
_OLD_DEFAULTS: Values = {
    "evictWhenCanceled": "false",
    "history": "false",
    "maxDisruptions": "",
    "protectQuotas": {"enabled": "false"},
}
"""What the Pulumi.yaml of releases up to 0.3 declares, where `Settings` now has another default."""
_NOT_TEXT = re.compile(r"true|false|[-+]?(\d[\d_]*(\.\d*)?(e[-+]?\d+)?|0x[0-9a-f]+|0o[0-7]+|0b[01]+)", re.IGNORECASE)
_DECLARATION = ("value", "default", "type", "description", "secret", "items")


def from_files(project: str, project_file: Document, stack_file: Document) -> Values:
    chosen = _agreed(project, _entries(project, stack_file), stack_file)
    return dict(merged(_project_values(project, project_file), chosen))


def from_engine(project: str, project_file: Document, stack_file: Document, config: Mapping[str, str]) -> Values:
    """The engine has mixed the project's defaults in. They are taken out again, as a default contradicts nothing."""
    declared = _by_full_key(project, _declared(project, project_file))
    written = _by_full_key(project, _entries(project, stack_file))
    if project == NAMESPACE:
        # Of a bare key and its twin, the engine passes on one at random.
        _agreed(project, _entries(project, stack_file), stack_file)
    chosen = {}
    for spelt, text in config.items():
        if key := setting_of(project, spelt):
            full = _full_key(project, spelt)
            value = _without_default(_parsed(key, text), declared.get(full), written.get(full))
            if value is not None:
                chosen[spelt] = value
    return dict(merged(_project_values(project, project_file), _agreed(project, chosen, stack_file)))


def old_defaults(project: str, project_file: Document) -> Iterator[Problem]:
    """A project keeps its copy of Pulumi.yaml through an upgrade. Nobody chose these values, so they do not count."""
    defaults = _defaults(project, project_file)
    if old := [spelt for spelt, value in defaults.items() if _unless_old(project, spelt, value) != value]:
        message = (
            f"still has an earlier release's defaults, which turn off {listing(old)}. They are ignored, so each is on "
            "unless the stack's own file turns it off. Delete those keys from this file."
        )
        yield project_file.problem(["config"], message)


def misspelt(project: str, stack_file: Document) -> Iterator[Problem]:
    """A project with another name also has keys of its own, so an unknown one there cannot be an error."""
    for spelt in mapping_at(stack_file.root, "config"):
        namespace, key = _full_key(project, spelt)
        if namespace == project and not setting_of(project, spelt) and (guess := near_miss(key, KEYS)):
            yield stack_file.problem(["config", spelt], f"is no setting of kubedc-quota. Did you mean {quote(guess)}?")


def only_in_environment(
    project: str, project_file: Document, stack_file: Document, values: Values
) -> Iterator[Problem]:
    """Of the engine's `values`, those that come from Pulumi ESC, which quotactl does not read."""
    if not dig(stack_file.root, "environment"):
        return
    in_files = from_files(project, project_file, stack_file)
    if keys := [key for key, value in values.items() if _plain(value) != _plain(in_files.get(key))]:
        message = f"sets {listing(keys)}, which quotactl and `watch` cannot see there. Move that under `config`."
        yield stack_file.problem(["environment"], message)


def secrets_in(project: str, stack_file: Document) -> Iterator[Problem]:
    """Only Pulumi could read one, so quotactl and the program would go by different settings."""

    def within(value: Any, path: tuple[str | int, ...]) -> Iterator[Problem]:
        if isinstance(value, dict) and value.keys() == {"secure"}:
            yield stack_file.problem(path, "is stored as a secret, which no setting is. Set it again without --secret.")
        elif isinstance(value, dict | list):
            for step, each in value.items() if isinstance(value, dict) else enumerate(value):
                yield from within(each, (*path, step))

    for spelt, value in _entries(project, stack_file).items():
        yield from within(value, ("config", spelt))


def mistyped(project: str, project_file: Document, stack_file: Document) -> Iterator[Problem]:
    """What we could read, but Pulumi refuses where the project declares the setting's type."""
    declared = _by_full_key(project, mapping_at(project_file.root, "config"))
    for spelt, value in _entries(project, stack_file).items():
        declaration, path = declared.get(_full_key(project, spelt)), ("config", spelt)
        if (
            dig(declaration, "type") == "boolean"
            and isinstance(value, str)
            and value.lower() in ("yes", "no", "on", "off")
        ):
            yield stack_file.problem(path, f"Pulumi takes only true or false here, not {quote(value)}.")
        elif dig(declaration, "type") == "array" and value is None:
            yield stack_file.problem(path, "is empty, and Pulumi wants a list. Write [], or remove the line.")


def unquoted_names(project: str, stack_file: Document, text: str) -> Iterator[Problem]:
    """In a list, Pulumi reads `007` as the number 7, so quotactl and the program would go by different names."""
    for spelt, value in _entries(project, stack_file).items():
        if setting_of(project, spelt) in LISTS and isinstance(value, list) and value:
            path = ("config", spelt)
            for index, node in enumerate(next(yaml.compose_all(text_at(text, path))).value):
                if isinstance(node.value, str) and not node.style and _NOT_TEXT.fullmatch(node.value):
                    fix = f'Put it in quotes: "{node.value}".'
                    yield stack_file.problem((*path, index), f"is not text to Pulumi. {fix}")


def setting_of(project: str, spelt: str) -> str | None:
    """The setting that a config key stands for. Another project's namespace also holds keys of its own."""
    namespace, key = _full_key(project, spelt)
    return key if namespace == NAMESPACE or (namespace == project and key in KEYS) else None


def merged(base: Any, value: Any) -> Any:
    if isinstance(base, dict) and isinstance(value, dict):
        return {**base, **{key: merged(base.get(key), each) for key, each in value.items()}}
    return value


def _full_key(project: str, spelt: str) -> tuple[str, str]:
    namespace, colon, key = spelt.partition(":")
    return (namespace, key.removeprefix("config:")) if colon else (project, spelt)


def _by_full_key(project: str, entries: Values) -> dict[tuple[str, str], Any]:
    return {_full_key(project, spelt): value for spelt, value in entries.items()}


def _entries(project: str, document: Document) -> Values:
    config = dig(document.root, "config") or {}
    if not isinstance(config, dict):
        raise InvalidInputError([document.problem(["config"], "must be a mapping. Check the indentation below it.")])
    return {spelt: value for spelt, value in config.items() if setting_of(project, spelt)}


def _declared(project: str, project_file: Document) -> Values:
    if isinstance(dig(project_file.root, "config"), str):  # The older spelling of stackConfigDir.
        return {}
    return {
        spelt: each.get("value", each.get("default"))
        if isinstance(each, dict) and any(word in each for word in _DECLARATION)
        else each
        for spelt, each in _entries(project, project_file).items()
    }


def _defaults(project: str, project_file: Document) -> Values:
    declared = _declared(project, project_file)
    return {k: v for k, v in declared.items() if dig(project_file.root, "config", k, "default") is not None}


def _unless_old(project: str, spelt: str, default: Any) -> Any:
    """None for an old default. Of a mapping, what the project has added to it stays."""
    return _without_default(default, _OLD_DEFAULTS.get(_full_key(project, spelt)[1]), None)


def _project_values(project: str, project_file: Document) -> Values:
    declared, defaults = _declared(project, project_file), _defaults(project, project_file)
    values = {spelt: value for spelt, value in declared.items() if spelt not in defaults and value is not None}
    chosen = {spelt: _unless_old(project, spelt, value) for spelt, value in defaults.items()}
    return dict(merged(_agreed(project, chosen, project_file), _agreed(project, values, project_file)))


def _parsed(key: str, text: str) -> Any:
    if key in _STRUCTURED and text.startswith(("{", "[")):
        with suppress(ValueError):  # The model reports it.
            return json.loads(text)
    return text


def _without_default(value: Any, default: Any, written: Any) -> Any:
    if isinstance(value, dict) and isinstance(default, dict):
        return {
            key: rest
            for key, each in value.items()
            if (rest := _without_default(each, default.get(key), dig(written, key))) is not None or key not in default
        }
    return None if written is None and default is not None and _plain(value) == _plain(default) else value


def _agreed(project: str, entries: Values, document: Document) -> Values:
    values: Values = {}
    first: dict[str, str] = {}
    for spelt, value in sorted(entries.items()):
        key = _full_key(project, spelt)[1]
        for steps, one, other in _differences(values.get(key), value):
            # The engine writes a bare key in full, so look for the spelling that the file has.
            place = spelt if dig(document.root, "config", spelt) is not None else key
            message = (
                f"is {quote(other)}, but {'.'.join([first[key], *steps])} is {quote(one)}. "
                "They are the same setting: keep one of them."
            )
            raise InvalidInputError([document.problem(["config", place, *steps], message)])
        if value is not None or key not in values:
            values[key], first[key] = merged(values.get(key), value), spelt
    return values


def _differences(one: Any, other: Any, steps: tuple[str, ...] = ()) -> Iterator[tuple[tuple[str, ...], Any, Any]]:
    if isinstance(one, dict) and isinstance(other, dict):
        for key in sorted(one.keys() & other.keys()):
            yield from _differences(one[key], other[key], (*steps, key))
    elif one is not None and other is not None and _plain(one) != _plain(other):
        yield steps, _plain(one), _plain(other)


def _plain(value: Any) -> Any:
    """Files give text where the engine gives JSON's booleans and numbers."""
    if isinstance(value, dict):
        return {key: _plain(each) for key, each in value.items()}
    if isinstance(value, list):
        return [_plain(each) for each in value]
    text = str(value)
    return text.lower() if text.lower() in ("true", "false") else text
