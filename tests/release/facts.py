"""Describes the public interface as lines of text, and compares them with the lines recorded for each release.

A recorded line that is gone is a breaking change, and fails unless breaks.py lists it. A new line breaks nothing.

To record a release, run these tests and tests/e2e/test_release.py on its code, with RECORD_RELEASE set to a new folder
under recorded/. The releases' commits are 3f3be54 for 0.1.0, ee5def5 for 0.2.0, and 323d444 for 0.3.0.
"""

import os
from pathlib import Path

from tests.release.breaks import WITHDRAWN

RECORDED = Path(__file__).parent / "recorded"

_TYPES = {str: "string", bool: "boolean", int: "number", float: "number", type(None): "null"}


def assert_kept(topic, lines):
    lines = set(lines)
    if folder := os.environ.get("RECORD_RELEASE"):
        Path(folder, f"{topic}.txt").write_text("".join(f"{line}\n" for line in sorted(lines)))
        return
    for release in sorted(RECORDED.iterdir()):
        recorded = (release / f"{topic}.txt").read_text().splitlines()
        gone = [line for line in recorded if line not in lines and not line.startswith(WITHDRAWN.get(topic, ()))]
        assert not gone, "\n".join([f"Users rely on these, from recorded/{release.name}/{topic}.txt:", *gone])


def shape(path, value, by_name=()):
    """Yields each key's path and type. Under a key in `by_name`, the names of organizations or resources become `*`."""
    if isinstance(value, dict):
        named = path.rpartition(".")[2] in by_name
        for key, child in value.items():
            yield from shape(f"{path}.{'*' if named else key}", child, by_name)
    elif isinstance(value, list):
        yield f"{path}: list"
        for child in value:
            yield from shape(f"{path}[]", child, by_name)
    else:
        yield f"{path}: {_TYPES[type(value)]}"
