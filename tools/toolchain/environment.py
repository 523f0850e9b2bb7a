"""Finds a Pulumi, and makes the environment variables with which to run it.

TOOLCHAIN=auto uses the Pulumi on PATH, or else downloads one, or else builds one. TOOLCHAIN=go always uses our build.
"""

import os
import shutil
import subprocess
import sys
from contextlib import suppress
from importlib.metadata import version
from pathlib import Path

from tools import ToolError, say
from tools.toolchain.builds import CACHE, PROVIDER, PROVIDER_VERSION, PULUMI

_OFFICIAL = CACHE / f"official-{version('pulumi')}"
_QUIET = {"PULUMI_SKIP_UPDATE_CHECK": "true", "PULUMI_DISABLE_REGISTRY_RESOLVE": "true"}


def pulumi_environment(*also_on_path: Path) -> dict[str, str]:
    choice = os.environ.get("TOOLCHAIN") or "auto"
    if choice not in ("auto", "go"):
        raise ToolError(f"TOOLCHAIN={choice} is not known. Use auto or go.")
    variables: dict[str, str] = {}
    if choice == "auto" and shutil.which("pulumi"):
        folders = []
    elif choice == "auto" and (downloaded := _downloaded()):
        folders = [downloaded]
    else:
        folders = [PULUMI.folder()]
        variables["PULUMI_HOME"] = str(_home_with_provider())
        variables["PULUMI_DISABLE_AUTOMATIC_PLUGIN_ACQUISITION"] = "true"
    path = os.pathsep.join(map(str, [Path(sys.executable).parent, *folders, *also_on_path, os.environ["PATH"]]))
    return {**os.environ, **_QUIET, **variables, "PATH": path}


def pulumi_is_installed() -> bool:
    """Whether `pulumi_environment` has nothing to download or build."""
    is_official = shutil.which("pulumi") or (_OFFICIAL / "complete").exists()
    if is_official and os.environ.get("TOOLCHAIN") != "go":
        return True
    return PULUMI.cache_folder.is_dir() and PROVIDER.cache_folder.is_dir()


def fetch_provider(environment: dict[str, str]) -> None:
    """An official Pulumi downloads the provider at first use, which it cannot do from inside the sandbox."""
    if "PULUMI_DISABLE_AUTOMATIC_PLUGIN_ACQUISITION" not in environment:
        install = ["pulumi", "plugin", "install", "resource", "kubernetes", PROVIDER_VERSION]
        if subprocess.run(install, env=environment).returncode:
            raise ToolError("Cannot download the Kubernetes provider. Set TOOLCHAIN=go to build it.")


def _downloaded() -> Path | None:
    """Returns the folder with the official Pulumi, or None if the download fails or has failed before."""
    root = _OFFICIAL
    done, failed = root / "complete", root / "download-failed"
    if not done.exists() and not failed.exists():
        from pulumi.automation import PulumiCommand

        say("Downloading Pulumi: about a minute, once.")
        shutil.rmtree(root, ignore_errors=True)
        root.mkdir(parents=True)
        try:
            PulumiCommand.install(root=str(root))
            done.touch()
        except (OSError, subprocess.CalledProcessError) as error:
            say(f"The download failed ({error}), so Pulumi is built from source. To try again, delete {root}.")
            failed.touch()
    return root / "bin" if done.exists() else None


def _home_with_provider() -> Path:
    """Makes a separate PULUMI_HOME, so that an official Pulumi never uses our provider's build, which has no schema."""
    provider = PROVIDER.folder()
    home = CACHE / f"home-{provider.name}"
    plugin = home / "plugins" / f"resource-kubernetes-v{PROVIDER_VERSION}"
    plugin.mkdir(parents=True, exist_ok=True)
    with suppress(FileExistsError):
        (plugin / "pulumi-resource-kubernetes").symlink_to(provider / "pulumi-resource-kubernetes")
    # Pulumi spends half of its CPU time on a trace log, and has no switch for it. A file where the log's folder
    # belongs turns the log off.
    (home / "logs").touch()
    return home
