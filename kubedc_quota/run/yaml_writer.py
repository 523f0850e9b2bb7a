"""Writes manifests as YAML, just as Pulumi's provider does. Feeding the C emitter is far faster than `dump`."""

import json
import re
from functools import lru_cache
from typing import Any

import yaml

from kubedc_quota.quota.kinds import Manifest

_Emitter = getattr(yaml, "CSafeDumper", yaml.SafeDumper)

# What Kubernetes' reader or PyYAML would take for something else than text.
_NOT_TEXT = re.compile(
    r"|~|=|<<|null|y|n|yes|no|on|off|true|false|[-+]?(\.inf|\.nan|[\d_.:]*\d[\d_.:]*(e[-+]?\d+)?|0[box][\da-f_]+)"
    r"|\d{4}-\d\d?-\d\d?([t ].*)?",
    re.IGNORECASE,
)

_MAPPING = yaml.MappingStartEvent(None, None, True, flow_style=False), yaml.MappingEndEvent()
_SEQUENCE = yaml.SequenceStartEvent(None, None, True, flow_style=False), yaml.SequenceEndEvent()


def as_yaml(manifest: Manifest) -> str:
    events = [yaml.StreamStartEvent(), yaml.DocumentStartEvent()]
    _add(manifest, events)
    return str(
        yaml.emit([*events, yaml.DocumentEndEvent(), yaml.StreamEndEvent()], Dumper=_Emitter, allow_unicode=True)
    )


def _add(value: Any, events: list[yaml.Event]) -> None:
    if isinstance(value, dict):
        events.append(_MAPPING[0])
        for key, child in sorted(value.items()):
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


@lru_cache(maxsize=1024, typed=True)
def _scalar(value: object) -> yaml.ScalarEvent:
    if not isinstance(value, str):
        return yaml.ScalarEvent(None, None, (True, True), json.dumps(value))
    style = "|" if "\n" in value else '"' if _NOT_TEXT.fullmatch(value) else None
    return yaml.ScalarEvent(None, None, (True, True), value, style=style)
