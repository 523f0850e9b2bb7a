"""Fetches Keycloak's distribution with Maven, for the tests that sign in to a real Keycloak."""

import fcntl
import shutil
import subprocess
import tarfile
from pathlib import Path

from tools import ToolError, say
from tools.toolchain.builds import CACHE

VERSION = "26.7.3"


def keycloak_folder() -> Path:
    """The first call needs the network, so make it before entering the sandbox."""
    folder = CACHE / f"keycloak-{VERSION}"
    complete = folder / "complete"
    if not complete.exists():
        CACHE.mkdir(parents=True, exist_ok=True)
        with (CACHE / "keycloak.lock").open("w") as lock:
            fcntl.flock(lock, fcntl.LOCK_EX)
            if not complete.exists():
                _install(folder)
                complete.touch()
    return folder


def _install(folder: Path) -> None:
    if not (shutil.which("mvn") and shutil.which("java")):
        raise ToolError("Keycloak needs Java 17 and Maven. On Debian: apt-get install maven")
    say(f"Installing Keycloak {VERSION}: about a minute, once.")
    shutil.rmtree(folder, ignore_errors=True)
    artifact = f"-Dartifact=org.keycloak:keycloak-quarkus-dist:{VERSION}:tar.gz"
    _run("mvn", "--batch-mode", "--quiet", "dependency:copy", artifact, f"-DoutputDirectory={CACHE}")
    archive = CACHE / f"keycloak-quarkus-dist-{VERSION}.tar.gz"
    with tarfile.open(archive) as files:
        files.extractall(CACHE)
    archive.unlink()
    # Build Keycloak now, with its database in memory, so that several servers can start from this folder at once.
    _run(str(folder / "bin" / "kc.sh"), "build", "--db=dev-mem")


def _run(*command: str) -> None:
    result = subprocess.run(command, cwd=CACHE, stdin=subprocess.DEVNULL, capture_output=True, text=True)
    if result.returncode:
        raise ToolError(
            f"{(result.stdout + result.stderr)[-1500:]}\nCannot install Keycloak. The first time needs the network, "
            "so use `make e2e`."
        )


if __name__ == "__main__":
    keycloak_folder()
