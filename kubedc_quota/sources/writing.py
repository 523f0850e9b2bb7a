"""Writes documents as YAML for people to read. Keys keep their order, and values keep their type."""

import re
from typing import Any

import yaml

from kubedc_quota.sources.document import Unquoted

_NUMBER = re.compile(r"(0|[1-9]\d{0,14})(\.\d*[1-9])?|\d{4}-\d\d-\d\d", re.ASCII)


class _Dumper(yaml.SafeDumper):
    def ignore_aliases(self, data: Any) -> bool:
        return True

    def represent_unquoted(self, text: Unquoted) -> yaml.Node:
        return self.represent_scalar(self.resolve(yaml.ScalarNode, text, (True, False)), str(text))  # type: ignore[no-untyped-call]


_Dumper.add_representer(Unquoted, _Dumper.represent_unquoted)
_Dumper.add_multi_representer(dict, _Dumper.represent_dict)
_Dumper.add_multi_representer(list, _Dumper.represent_list)


def as_block(value: object) -> str:
    return str(yaml.dump(value, Dumper=_Dumper, sort_keys=False, allow_unicode=True, width=2**20))


def on_one_line(value: object) -> str:
    text = yaml.dump([value], Dumper=_Dumper, sort_keys=False, allow_unicode=True, width=2**20, default_flow_style=True)
    return str(text).strip()[1:-1]


def unquoted(value: Any) -> Any:
    """A copy in which text that is a plain number or a date will be written without quotes, as people write it."""
    if isinstance(value, dict):
        return {key: unquoted(child) for key, child in value.items()}
    if isinstance(value, list):
        return list(map(unquoted, value))
    return Unquoted(value) if isinstance(value, str) and _NUMBER.fullmatch(value) else value
