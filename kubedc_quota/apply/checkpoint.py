"""Reads a stack's state straight from a file backend. `pulumi stack export` would double the time to plan."""

import os
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

import orjson

from kubedc_quota.apply.state import StackState
from kubedc_quota.quota.kinds import dig
from kubedc_quota.sources.stack import Stack

_PLAIN_FOLDER = re.compile(r"file://(/[^?#%]*)")
_KNOWN_VERSIONS = (3, 4)


def read_state(stack: Stack, export: Callable[[], Any]) -> StackState:
    """`export` asks Pulumi for the deployment, and is called only where the file cannot be read directly."""
    return StackState.of(read_checkpoint(stack, os.environ.get("PULUMI_BACKEND_URL", "")) or export())


def read_checkpoint(stack: Stack, backend_url: str) -> Any:
    """The deployment in the stack's state file.

    Returns None if Pulumi must be asked instead: for another kind of backend, another layout of the folder, a
    compressed file, or a version of the format that we do not know.
    """
    if not (backend := _PLAIN_FOLDER.fullmatch(backend_url)) or stack.name != stack.short_name:
        return None
    file = Path(backend[1], ".pulumi", "stacks", stack.project, f"{stack.name}.json")
    if any(file.with_suffix(suffix).exists() for suffix in (".json.gz", ".json.zst")):
        return None
    try:
        saved = orjson.loads(file.read_bytes())
    except (OSError, ValueError):
        return None
    return dig(saved, "checkpoint", "latest") if dig(saved, "version") in _KNOWN_VERSIONS else None
