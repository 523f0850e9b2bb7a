"""What `make` and the plain commands do about a Python that is too old."""

import os
import shutil
import subprocess
import sys

import pytest

from tests.support import ROOT, quotactl

NEEDED = "Python 3.11 or later is needed"


def old_python(path):
    """Writes a fake Python that runs `-c` and reports its version as 3.10."""
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(f"#!{sys.executable}\nimport sys\nsys.version_info = (3, 10, 12)\nexec(sys.argv[2])")
    path.chmod(0o755)
    return path


def test_make_replaces_a_venv_that_is_too_old_and_keeps_a_good_one(tmp_path):
    def make(python):
        environment = {key: value for key, value in os.environ.items() if not key.startswith("MAKE")}
        command = ["make", ".venv/.runtime", f"PYTHON={python}", "PIP_NO_INDEX=1"]
        return subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, text=True)

    shutil.copy(ROOT / "Makefile", tmp_path)
    old = old_python(tmp_path / "python3.10")
    old_python(tmp_path / ".venv/bin/python")
    for name in ("requirements.txt", "pyproject.toml", ".venv/.runtime"):
        (tmp_path / name).touch()

    refused = make(old)
    assert (refused.returncode, NEEDED in refused.stderr) == (2, True)
    assert make(sys.executable).returncode == 0
    assert (tmp_path / ".venv/pyvenv.cfg").is_file()
    again = make(old)
    assert (again.returncode, again.stderr) == (0, "")


@pytest.mark.parametrize("project", ["checkout", "init"])
def test_the_plain_commands_skip_checkpoints_and_never_run_an_old_python(tmp_path, project):
    if project == "init":
        assert "export PULUMI_SKIP_CHECKPOINTS=true" in quotactl("init", tmp_path / "new").stderr
    readme = ((ROOT if project == "checkout" else tmp_path / "new") / "README.md").read_text()
    [commands] = [block.removeprefix("sh") for block in readme.split("```")[1::2] if "stack select" in block]

    def run(python):
        script = f'pulumi() {{ echo "$1 $(printenv PULUMI_SKIP_CHECKPOINTS)"; }}\n{commands}'
        environment = {"PATH": os.environ["PATH"], "PULUMI_PYTHON_CMD": str(python)}
        return subprocess.run(["sh", "-c", script], cwd=tmp_path, env=environment, capture_output=True, text=True)

    assert run(sys.executable).stdout == "stack true\nup true\n"
    refused = run(old_python(tmp_path / "python3.10"))
    assert (refused.stdout, NEEDED in refused.stderr) == ("stack true\n", True)
