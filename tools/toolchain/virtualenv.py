"""Makes a new virtualenv, for tests on other versions than those that requirements.txt pins."""

import subprocess
import venv
from importlib.metadata import distributions
from pathlib import Path

from tools import ToolError, say


def new_virtualenv(folder: Path, *requirements: str) -> Path:
    """Returns the virtualenv's Python. This needs the network, so call it before entering the sandbox."""
    say("Installing into a new virtualenv: about a minute.")
    venv.create(folder, with_pip=True)
    python = folder / "bin" / "python"
    if subprocess.run([python, "-m", "pip", "install", "--quiet", *requirements]).returncode:
        raise ToolError("pip failed. Check the network, and the ranges in pyproject.toml.")
    # The log is the only record of what a run with no pins has tested.
    installed = distributions(path=[str(site) for site in folder.glob("lib/python*/site-packages")])
    say(f"pip chose {', '.join(sorted(f'{package.name} {package.version}' for package in installed))}.")
    return python
