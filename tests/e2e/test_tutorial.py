"""The tutorial's commands, in a clone. Each `text` block must be in the output of the commands before it."""

import os
import re
import subprocess
import sys

from tests.support import ROOT

END = "-- end of block --"


def test_the_tutorial_prints_what_it_says(repository):
    (repository / ".venv").symlink_to(sys.prefix)
    for name in ("pyproject.toml", "requirements.txt", "requirements-dev.txt"):
        os.utime(repository / name, (0, 0))  # So that make installs nothing into the borrowed virtualenv.
    steps = []
    for language, block in re.findall(r"```(\w+)\n(.*?)```", (ROOT / "docs" / "tutorial.md").read_text(), re.DOTALL):
        if language == "sh":
            steps.append((block, []))
        else:
            steps[-1][1].extend(block.splitlines())
    outside, entering, inside = f"echo '{END}'\n".join(block for block, _ in steps).partition("make sandbox\n")
    environment = {**os.environ, "CMD": f"set -e\n{inside}"}
    result = subprocess.run(
        ["bash", "-ec", outside + entering],
        cwd=repository,
        env=environment,
        text=True,
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
    )
    assert result.returncode == 0, result.stdout
    for (block, expected), output in zip(steps, result.stdout.split(END), strict=True):
        assert [line for line in expected if line not in output] == [], block + output
    assert sum(bool(expected) for _, expected in steps) >= 6
