"""`make oldest` and `make newest`: the unit tests, with each dependency at one end of its range in pyproject.toml."""

import re
import subprocess
import sys
import tempfile
import tomllib
from pathlib import Path

from tools import ROOT, ToolError
from tools.toolchain.virtualenv import new_virtualenv

_TEST_TOOLS = ["httpx", "hypothesis", "jsonschema", "pytest", "pytest-xdist", "boto3"]
# This test reads the options from `--help`, which older versions of Typer lay out differently.
_NEEDS_PINNED_TYPER = "tests/release/test_commands.py::test_every_command_keeps_its_arguments_options_and_defaults"


def declared_ranges() -> list[str]:
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    return [*project["dependencies"], *project["optional-dependencies"]["server"]]


def lowest(requirement: str) -> str:
    match = re.fullmatch(r"([^<>=]+)>=([^,]+)(,<.*)?", requirement)
    if not match:
        raise ToolError(f"pyproject.toml: {requirement} has no lowest version to test. Write it like name>=1.2,<2.")
    return f"{match[1]}=={match[2]}"


def main(arguments: list[str]) -> int:
    match arguments:
        case ["oldest", *pytest_arguments]:
            requirements = [lowest(requirement) for requirement in declared_ranges()]
            pytest_arguments += ["--deselect", _NEEDS_PINNED_TYPER]
        case ["newest", *pytest_arguments]:
            requirements = declared_ranges()
        case _:
            raise ToolError("Usage: python -m tools.ranges oldest|newest [arguments for pytest]")
    with tempfile.TemporaryDirectory() as folder:
        python = new_virtualenv(Path(folder), "--editable", str(ROOT), *requirements, *_TEST_TOOLS)
        test = [str(python), "-m", "pytest", "--ignore", "tests/e2e", "-q", "-n", "2", *pytest_arguments]
        return subprocess.run(test, cwd=ROOT).returncode


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
