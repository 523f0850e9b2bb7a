"""Installs pulumi-policy for the tests of policy packs. It pins a different protobuf, so it cannot go into .venv."""

import shutil
import subprocess
import sys
from pathlib import Path

from tools import ROOT, ToolError, say
from tools.toolchain.builds import CACHE


def policy_sdk() -> Path:
    """A folder to put on `sys.path`. The first call needs the network, so make it before entering the sandbox."""
    requirement = (ROOT / "policy" / "requirements.txt").read_text().strip()
    folder = CACHE / requirement.replace("==", "-")
    if not folder.is_dir():
        say(f"Installing {requirement}, once.")
        draft = CACHE / "pulumi-policy.draft"
        shutil.rmtree(draft, ignore_errors=True)
        install = [sys.executable, "-m", "pip", "install", "--quiet", "--no-deps", f"--target={draft}", requirement]
        if subprocess.run(install).returncode:
            raise ToolError(f"Cannot install {requirement}. Check the network, and run this again.")
        draft.rename(folder)
    return folder


if __name__ == "__main__":
    policy_sdk()
