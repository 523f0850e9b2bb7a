"""Picks our settings out of Pulumi's config.

A setting may be filed under `kubedc-quota:`, or under the project's name, which is where `pulumi config set` and a
bare key put it. If the project has another name, Pulumi sees two keys, and we see one setting.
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
"""Defaults that a project's copy of Pulumi.yaml may declare, and that differ from those of `Settings`."""
_NOT_TEXT = re.compile(r"true|false|[-+]?(\d[\d_]*(\.\d*)?(e[-+]?\d+)?|0x[0-9a-f]+|0o[0-7]+|0b[01]+)", re.IGNORECASE)
_DECLARATION = ("value", "default", "type", "description", "secret", "items")


def from_files(project: str, project_file: Document, stack_file: Document) -> Values:
    """The settings as quotactl reads them: the stack file's values over the project file's."""
    chosen = _by_setting(project, _entries(project, stack_file), stack_file)
    return dict(merged(_project_values(project, project_file), chosen))


def from_engine(project: str, project_file: Document, stack_file: Document, config: Mapping[str, str]) -> Values:
    """The settings as the Pulumi program reads them, from the `config` that the engine passes.

    The engine mixes in the project's defaults. They are taken out first, so that a default cannot conflict with a value
    that the stack sets under the setting's other key.
    """
    declared = _by_full_key(project, _declared(project, project_file))
    written = _by_full_key(project, _entries(project, stack_file))
    if project == NAMESPACE:
        # If a stack sets both `plans` and `kubedc-quota:plans`, the engine passes on one at random. This raises
        # if the two differ.
        _by_setting(project, _entries(project, stack_file), stack_file)
    chosen = {}
    for config_key, text in config.items():
        if key := setting_of(project, config_key):
            full_key = _full_key(project, config_key)
            value = _without_default(_parsed(key, text), declared.get(full_key), written.get(full_key))
            if value is not None:
                chosen[config_key] = value
    return dict(merged(_project_values(project, project_file), _by_setting(project, chosen, stack_file)))


def old_defaults(project: str, project_file: Document) -> Iterator[Problem]:
    """Warns if the project's copy of Pulumi.yaml has `_OLD_DEFAULTS`. Nobody chose them, so they are ignored."""
    defaults = _defaults(project, project_file)
    if old := [
        config_key for config_key, value in defaults.items() if _unless_old(project, config_key, value) != value
    ]:
        message = (
            f"still has an earlier release's defaults, which turn off {listing(old)}. They are ignored, so each is on "
            "unless the stack's own file turns it off. Delete those keys from this file."
        )
        yield project_file.problem(["config"], message)


def misspelt(project: str, stack_file: Document) -> Iterator[Problem]:
    """Warns of keys that resemble a setting. They are no error, because a project may have keys of its own."""
    for config_key in mapping_at(stack_file.root, "config"):
        namespace, key = _full_key(project, config_key)
        if namespace != project or setting_of(project, config_key):
            continue
        if guess := near_miss(key, KEYS):
            yield stack_file.problem(
                ["config", config_key], f"is no setting of kubedc-quota. Did you mean {quote(guess)}?"
            )


def only_in_environment(
    project: str, project_file: Document, stack_file: Document, values: Values
) -> Iterator[Problem]:
    """Warns of the engine's `values` that come from Pulumi ESC, which quotactl does not read."""
    if not dig(stack_file.root, "environment"):
        return
    in_files = from_files(project, project_file, stack_file)
    if keys := [key for key, value in values.items() if _comparable(value) != _comparable(in_files.get(key))]:
        message = f"sets {listing(keys)}, which quotactl and `watch` cannot see there. Move that under `config`."
        yield stack_file.problem(["environment"], message)


def secrets_in(project: str, stack_file: Document) -> Iterator[Problem]:
    """Reports each setting that is stored as a secret.

    Only Pulumi can decrypt a secret, so quotactl and the program would use different settings.
    """

    def within(value: Any, path: tuple[str | int, ...]) -> Iterator[Problem]:
        if isinstance(value, dict) and value.keys() == {"secure"}:
            yield stack_file.problem(path, "is stored as a secret, which no setting is. Set it again without --secret.")
        elif isinstance(value, dict | list):
            children = value.items() if isinstance(value, dict) else enumerate(value)
            for step, child in children:
                yield from within(child, (*path, step))

    for config_key, value in _entries(project, stack_file).items():
        yield from within(value, ("config", config_key))


def mistyped(project: str, project_file: Document, stack_file: Document) -> Iterator[Problem]:
    """Reports values that we could read, but that Pulumi refuses because the project declares another type."""
    declared = _by_full_key(project, mapping_at(project_file.root, "config"))
    for config_key, value in _entries(project, stack_file).items():
        declaration = declared.get(_full_key(project, config_key))
        path = ("config", config_key)
        if (
            dig(declaration, "type") == "boolean"
            and isinstance(value, str)
            and value.lower() in ("yes", "no", "on", "off")
        ):
            yield stack_file.problem(path, f"Pulumi takes only true or false here, not {quote(value)}.")
        elif dig(declaration, "type") == "array" and value is None:
            yield stack_file.problem(path, "is empty, and Pulumi wants a list. Write [], or remove the line.")


def unquoted_names(project: str, stack_file: Document, text: str) -> Iterator[Problem]:
    """Reports names in a list that need quotes. Pulumi reads `007` as the number 7, and quotactl would not."""
    for config_key, value in _entries(project, stack_file).items():
        if setting_of(project, config_key) in LISTS and isinstance(value, list) and value:
            path = ("config", config_key)
            for index, node in enumerate(next(yaml.compose_all(text_at(text, path))).value):
                if isinstance(node.value, str) and not node.style and _NOT_TEXT.fullmatch(node.value):
                    fix = f'Put it in quotes: "{node.value}".'
                    yield stack_file.problem((*path, index), f"is not text to Pulumi. {fix}")


def setting_of(project: str, config_key: str) -> str | None:
    """The setting that a config key stands for. None if the key is the project's own, or a provider's."""
    namespace, key = _full_key(project, config_key)
    return key if namespace == NAMESPACE or (namespace == project and key in KEYS) else None


def merged(base: Any, value: Any) -> Any:
    """`value` laid over `base`. Mappings merge key by key, and any other value replaces the base."""
    if isinstance(base, dict) and isinstance(value, dict):
        return {**base, **{key: merged(base.get(key), child) for key, child in value.items()}}
    return value


def _full_key(project: str, config_key: str) -> tuple[str, str]:
    """The namespace and the name of a config key. A bare key belongs to the project's namespace."""
    namespace, colon, key = config_key.partition(":")
    return (namespace, key.removeprefix("config:")) if colon else (project, config_key)


def _by_full_key(project: str, entries: Values) -> dict[tuple[str, str], Any]:
    return {_full_key(project, config_key): value for config_key, value in entries.items()}


def _entries(project: str, document: Document) -> Values:
    """The entries under `config` that are settings of ours, by their keys as the file spells them."""
    config = dig(document.root, "config") or {}
    if not isinstance(config, dict):
        raise InvalidInputError([document.problem(["config"], "must be a mapping. Check the indentation below it.")])
    return {config_key: value for config_key, value in config.items() if setting_of(project, config_key)}


def _declared(project: str, project_file: Document) -> Values:
    """The value or the default that the project file gives each setting."""
    if isinstance(dig(project_file.root, "config"), str):  # Pulumi also takes `config: FOLDER` for stackConfigDir.
        return {}
    return {
        config_key: declaration.get("value", declaration.get("default"))
        if isinstance(declaration, dict) and any(word in declaration for word in _DECLARATION)
        else declaration
        for config_key, declaration in _entries(project, project_file).items()
    }


def _defaults(project: str, project_file: Document) -> Values:
    declared = _declared(project, project_file)
    return {
        config_key: value
        for config_key, value in declared.items()
        if dig(project_file.root, "config", config_key, "default") is not None
    }


def _unless_old(project: str, config_key: str, default: Any) -> Any:
    """The default, or None if it is one of `_OLD_DEFAULTS`. Keys that the project added to a mapping stay."""
    return _without_default(default, _OLD_DEFAULTS.get(_full_key(project, config_key)[1]), None)


def _project_values(project: str, project_file: Document) -> Values:
    declared = _declared(project, project_file)
    defaults = _defaults(project, project_file)
    values = {
        config_key: value for config_key, value in declared.items() if config_key not in defaults and value is not None
    }
    chosen = {config_key: _unless_old(project, config_key, value) for config_key, value in defaults.items()}
    return dict(merged(_by_setting(project, chosen, project_file), _by_setting(project, values, project_file)))


def _parsed(key: str, text: str) -> Any:
    if key in _STRUCTURED and text.startswith(("{", "[")):
        with suppress(ValueError):  # Validating the settings reports a value that is not JSON.
            return json.loads(text)
    return text


def _without_default(value: Any, default: Any, written: Any) -> Any:
    """The value without the parts that only repeat the default. A part that the stack file has `written` stays."""
    if isinstance(value, dict) and isinstance(default, dict):
        kept = {}
        for key, child in value.items():
            rest = _without_default(child, default.get(key), dig(written, key))
            if rest is not None or key not in default:
                kept[key] = rest
        return kept
    is_only_default = written is None and default is not None and _comparable(value) == _comparable(default)
    return None if is_only_default else value


def _by_setting(project: str, entries: Values, document: Document) -> Values:
    """The entries by the name of their setting. Raises if two keys of one setting have different values."""
    values: Values = {}
    first_key: dict[str, str] = {}
    for config_key, value in sorted(entries.items()):
        key = _full_key(project, config_key)[1]
        for steps, one, other in _differences(values.get(key), value):
            # The engine writes a bare key in full, so look for the spelling that the file has.
            place = config_key if dig(document.root, "config", config_key) is not None else key
            message = (
                f"is {quote(other)}, but {'.'.join([first_key[key], *steps])} is {quote(one)}. "
                "They are the same setting: keep one of them."
            )
            raise InvalidInputError([document.problem(["config", place, *steps], message)])
        if value is not None or key not in values:
            values[key] = merged(values.get(key), value)
            first_key[key] = config_key
    return values


def _differences(one: Any, other: Any, steps: tuple[str, ...] = ()) -> Iterator[tuple[tuple[str, ...], Any, Any]]:
    if isinstance(one, dict) and isinstance(other, dict):
        for key in sorted(one.keys() & other.keys()):
            yield from _differences(one[key], other[key], (*steps, key))
    elif one is not None and other is not None and _comparable(one) != _comparable(other):
        yield steps, _comparable(one), _comparable(other)


def _comparable(value: Any) -> Any:
    """The value with every scalar as text, because files give text where the engine gives booleans and numbers."""
    if isinstance(value, dict):
        return {key: _comparable(child) for key, child in value.items()}
    if isinstance(value, list):
        return [_comparable(child) for child in value]
    text = str(value)
    return text.lower() if text.lower() in ("true", "false") else text
