"""Writes manifests as YAML. Feeding the C emitter directly is several times as fast as `yaml.dump`."""

import re
from collections.abc import Iterable
from functools import lru_cache
from typing import Any, TextIO

import yaml

from kubedc_quota.quota.kinds import Manifest

_Emitter = getattr(yaml, "CSafeDumper", yaml.SafeDumper)

# Kubernetes' YAML reader makes more guesses than PyYAML knows of (`1e3`, `0o7`, `y`), so all else is quoted.
_PLAIN = re.compile(
    r"(?!(y|n|yes|no|on|off|true|false|null)$)[a-z][\w./-]*|\d+(m|k|[KMGTPE]i)", re.IGNORECASE | re.ASCII
)

_MAPPING = yaml.MappingStartEvent(None, None, True, flow_style=False), yaml.MappingEndEvent()
_SEQUENCE = yaml.SequenceStartEvent(None, None, True, flow_style=False), yaml.SequenceEndEvent()


def write_documents(manifests: Iterable[Manifest], stream: TextIO) -> None:
    for manifest in manifests:
        events = [yaml.StreamStartEvent(), yaml.DocumentStartEvent(explicit=True)]
        _add(manifest, events)
        events += [yaml.DocumentEndEvent(), yaml.StreamEndEvent()]
        stream.write(yaml.emit(events, Dumper=_Emitter, allow_unicode=True, width=2**20))


def _add(value: Any, events: list[yaml.Event]) -> None:
    if isinstance(value, dict):
        events.append(_MAPPING[0])
        for key, child in value.items():
            events.append(_scalar(key))
            _add(child, events)
        events.append(_MAPPING[1])
    elif isinstance(value, list):
        events.append(_SEQUENCE[0])
        for child in value:
            _add(child, events)
        events.append(_SEQUENCE[1])
    else:
        events.append(_scalar(value))


@lru_cache(maxsize=1024)
def _scalar(value: str | int) -> yaml.ScalarEvent:
    if isinstance(value, int) or _PLAIN.fullmatch(value):
        return yaml.ScalarEvent(None, None, (True, True), str(value))
    return yaml.ScalarEvent(None, None, (False, True), value, style="|" if "\n" in value else '"')
