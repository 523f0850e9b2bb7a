"""Real installs with pip, in a sandbox that has no network."""

import os
import subprocess
import sysconfig
from pathlib import Path


def run(*command, cwd, **env):
    result = subprocess.run(list(map(str, command)), cwd=cwd, env={**os.environ, **env}, capture_output=True, text=True)
    assert result.returncode == 0, result.stdout + result.stderr
    return result.stdout


def borrowed_dependencies(folder):
    """Variables under which pip finds every package already installed, but for ours, which it must really install."""
    folder.mkdir()
    for entry in Path(sysconfig.get_path("purelib")).iterdir():
        if "kubedc_quota" not in entry.name and entry.name.partition("-")[0] != "pip":
            (folder / entry.name).symlink_to(entry)
    # pip reads this variable as the value of `build_isolation`, so "0" is what turns isolation off.
    return {"PYTHONPATH": str(folder), "PIP_NO_INDEX": "1", "PIP_NO_BUILD_ISOLATION": "0"}
