"""Fetches axe-core with npm. The tests use it to check pages for accessibility."""

import shutil
import subprocess
import tarfile
import tempfile
from pathlib import Path

from tools import ToolError
from tools.toolchain.builds import CACHE

VERSION = "4.10.3"


def axe_script() -> Path:
    """The first call needs the network, so make it before entering the sandbox."""
    script = CACHE / f"axe-{VERSION}.min.js"
    if script.exists():
        return script
    if not shutil.which("npm"):
        raise ToolError("axe-core is fetched with npm. On Debian: apt-get install npm")
    CACHE.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=CACHE) as folder:
        packed = subprocess.run(["npm", "pack", f"axe-core@{VERSION}"], cwd=folder, capture_output=True, text=True)
        if packed.returncode:
            raise ToolError(f"{packed.stderr[-1500:]}\nCannot fetch axe-core. The first time needs the network.")
        with tarfile.open(Path(folder, f"axe-core-{VERSION}.tgz")) as files:
            files.extract("package/axe.min.js", folder)
        Path(folder, "package", "axe.min.js").replace(script)
    return script


if __name__ == "__main__":
    axe_script()
