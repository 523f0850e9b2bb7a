"""`make oldest`: the unit tests, with each dependency at the lowest version that pyproject.toml allows."""

import re
import subprocess
import sys
import tempfile
import tomllib
import venv

from tools import ROOT, say

_TEST_TOOLS = ["httpx", "httpx2", "hypothesis", "jsonschema", "pytest", "pytest-xdist", "boto3"]
# It reads the options from `--help`, which older versions of Typer lay out differently.
_NEEDS_PINNED_TYPER = "tests/release/test_commands.py::test_every_command_keeps_its_arguments_options_and_defaults"


def main() -> int:
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    ranges = [*project["dependencies"], *project["optional-dependencies"]["server"]]
    pins = [re.sub(r">=([^,]+).*", r"==\1", each) for each in ranges]
    with tempfile.TemporaryDirectory() as folder:
        say(f"Installing {', '.join(pins)}.")
        venv.create(folder, with_pip=True)
        python = f"{folder}/bin/python"
        install = [python, "-m", "pip", "install", "--quiet", "--editable", str(ROOT), *pins, *_TEST_TOOLS]
        test = [python, "-m", "pytest", "--ignore", "tests/e2e", "-q", "-n", "2", *sys.argv[1:]]
        test += ["--deselect", _NEEDS_PINNED_TYPER]
        return subprocess.run(install).returncode or subprocess.run(test, cwd=ROOT).returncode


if __name__ == "__main__":
    sys.exit(main())
