"""Runs git, and turns its failures into messages for the user."""

import os
import subprocess
from pathlib import Path

from kubedc_quota.errors import CannotRunError, printable


def git(folder: Path, *arguments: str, stdin: str = "") -> bytes:
    try:
        result = subprocess.run(["git", *arguments], cwd=folder, input=os.fsencode(stdin), capture_output=True)
    except OSError as error:
        raise CannotRunError(f"Cannot run git: {error.strerror}. Install it.") from None
    if result.returncode:
        cause = result.stderr.decode(errors="replace").strip().partition("\n")[0].removeprefix("fatal: ")
        raise CannotRunError(f"git: {printable(cause)}.")
    return result.stdout
