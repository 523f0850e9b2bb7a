"""`make installed`: builds the wheel, installs it with no pins, and deploys with it on the control plane."""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

from tools import ROOT, ToolError
from tools.toolchain.virtualenv import new_virtualenv

VARIABLE = "KUBEDC_INSTALLED"
"""The environment variable that tells the tests where the new virtualenv is."""


def main(pytest_arguments: list[str]) -> int:
    with tempfile.TemporaryDirectory() as scratch:
        dist, virtualenv = Path(scratch, "dist"), Path(scratch, "venv")
        if subprocess.run([sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", dist], cwd=ROOT).returncode:
            raise ToolError("Cannot build the wheel. Fix the above, and run it again.")
        [wheel] = dist.iterdir()
        new_virtualenv(virtualenv, str(wheel))
        test = [
            sys.executable,
            "-m",
            "tools.sandbox",
            "--bare",
            "pytest",
            "tests/e2e/test_unpinned.py",
            *pytest_arguments,
        ]
        # An official Pulumi would download the provider's version that pip chose, and the sandbox has no network.
        environment = {**os.environ, VARIABLE: str(virtualenv), "TOOLCHAIN": "go"}
        return subprocess.run(test, cwd=ROOT, env=environment).returncode


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
