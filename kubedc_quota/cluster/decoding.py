"""Parses the API server's replies.

The API server stores whatever a tenant puts in `managedFields`, and a malformed object must not stop a run. So an entry
with no manager gets an empty one, values that nest too deeply are cut off, and the object is marked with
`DECODING_PROBLEM`.
"""

import re
from typing import Any

import orjson

from kubedc_quota.quota.kinds import Manifest
from kubedc_quota.quota.objects import DECODING_PROBLEM

MAX_FIELDS_DEPTH = 20
"""Real `fieldsV1` values nest 14 deep at most. Our own objects pass through Pulumi's protobuf, which fails at 33."""
MAX_DEPTH = 100

_ABOVE_FIELDS = 4
_NEXT_BRACKET = re.compile(rb'(?:"(?:[^"\\]++|\\.)*+"|[^"\[\]{}]++)*+([\[\]{}])')


def decode(reply: bytes) -> Manifest:
    """Parses an object, a list or a watch event. Raises ValueError or TypeError for anything else."""
    try:
        found = dict(orjson.loads(reply))
    except orjson.JSONDecodeError:
        found = dict(orjson.loads(_shallow(reply)))
    for manifest in found.get("items") or [found.get("object") or found]:
        if isinstance(manifest, dict) and isinstance(manifest.get("metadata"), dict):
            _make_safe(manifest)
    return found


def _make_safe(manifest: Manifest) -> None:
    entries = manifest["metadata"].get("managedFields") or ()
    doubt = ""
    if _nests_deeper(manifest, _ABOVE_FIELDS + MAX_FIELDS_DEPTH):
        for holder, key, depth in (
            *((entry, "fieldsV1", MAX_FIELDS_DEPTH) for entry in entries),
            *((manifest, key, MAX_DEPTH) for key in manifest),
        ):
            if _nests_deeper(holder.get(key), depth):
                holder[key], doubt = _cut(holder[key], depth), f"its {key} is nested more than {depth} deep"
    for entry in entries:
        if "manager" not in entry:
            entry["manager"], doubt = "", "an entry of its managedFields has no manager"
    if doubt:
        manifest["metadata"][DECODING_PROBLEM] = doubt


def _nests_deeper(value: object, depth: int) -> bool:
    """Indented JSON shows its depth, and orjson writes it far faster than Python could walk it."""
    try:
        return b"\n" + b"  " * (depth + 1) in orjson.dumps(value, option=orjson.OPT_INDENT_2)
    except orjson.JSONEncodeError:
        return True


def _cut(value: Any, depth: int) -> Any:
    if isinstance(value, dict):
        return {key: _cut(child, depth - 1) for key, child in value.items() if depth}
    return [_cut(child, depth - 1) for child in value if depth] if isinstance(value, list) else value


def _shallow(text: bytes) -> bytes:
    """The same JSON with its deepest lists and maps emptied, because orjson refuses a depth beyond 1,024."""
    parts, kept_from, depth, position = [], 0, 0, 0
    while bracket := _NEXT_BRACKET.match(text, position):
        position = bracket.end()
        if bracket[1] in b"[{":
            depth += 1
            if depth == 2 * MAX_DEPTH:
                parts.append(text[kept_from:position])
        else:
            if depth == 2 * MAX_DEPTH:
                kept_from = position - 1
            depth -= 1
    return b"".join([*parts, text[kept_from:]])
