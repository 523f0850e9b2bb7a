"""The control plane's binaries: our own build, or with KUBERNETES=1.30 conda-forge's build of that version."""

import fcntl
import os
import re
import shutil
import subprocess
from pathlib import Path

from tools import ToolError, say
from tools.toolchain.builds import CACHE, CONTROL_PLANE


def control_plane_folder() -> Path:
    """The first call for a version needs the network, so make it before entering the sandbox."""
    version = os.environ.get("KUBERNETES", "").strip().removeprefix("v")
    if not version:
        return CONTROL_PLANE.folder()
    if not re.fullmatch(r"1\.\d+(\.\d+)?", version):
        raise ToolError(f"KUBERNETES={version} is not a version. Write it like 1.30.")
    prefix = CACHE / f"kubernetes-{version}"
    # A conda environment cannot be renamed into place, so a marker file says that the install has finished.
    complete = prefix / "complete"
    if not complete.exists():
        CACHE.mkdir(parents=True, exist_ok=True)
        with (CACHE / "kubernetes.lock").open("w") as lock:
            fcntl.flock(lock, fcntl.LOCK_EX)
            if not complete.exists():
                _install(version, prefix)
                complete.touch()
    return prefix / "bin"


def _install(version: str, prefix: Path) -> None:
    if not shutil.which("micromamba"):
        raise ToolError(
            f"KUBERNETES={version} needs micromamba, which is not on PATH. "
            "Install it, or leave KUBERNETES out to run the version that is built with Go."
        )
    say(f"Installing Kubernetes {version} from conda-forge: about a minute, once.")
    shutil.rmtree(prefix, ignore_errors=True)
    command = ["micromamba", "create", "--yes", f"--prefix={prefix}", f"--root-prefix={CACHE / 'mamba'}"]
    command += ["--override-channels", "--channel=conda-forge"]
    command += [f"kubernetes-server={version}", f"kubernetes-client={version}", "etcd"]
    result = subprocess.run(command, stdin=subprocess.DEVNULL, capture_output=True, text=True)
    if result.returncode:
        raise ToolError(
            f"{(result.stderr or result.stdout).strip()[-1500:]}\n"
            f"Cannot install Kubernetes {version} from conda-forge. Check the network, and choose a version that "
            "`micromamba search -c conda-forge kubernetes-server` lists."
        )
