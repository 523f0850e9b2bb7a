"""`make up STACK=prod`, with a shell script in place of Pulumi."""

import os
import subprocess
import sys

import pytest

from tests.support import ROOT, quotactl

PULUMI = """#!/bin/sh
[ "$1" = up ] || { echo '{"organizations": {"acme": {"plan": "pro-pool"}}}'; exit; }
echo "$*"; read -r answer; [ "$answer" = yes ] || exit 255
"""


@pytest.fixture
def up(tmp_path):
    (tmp_path / "pulumi").write_text(PULUMI)
    (tmp_path / "pulumi").chmod(0o755)
    (tmp_path / "stacks").mkdir()
    (tmp_path / "Pulumi.yml").write_text("name: billing\nstackConfigDir: stacks")
    (tmp_path / "stacks" / "Pulumi.prod.yml").touch()
    variables = {"PATH": f"{tmp_path}:{os.environ['PATH']}", "PYTHONPATH": str(ROOT), "TOOLCHAIN": "auto"}
    environment = {**os.environ, **variables, "PULUMI_BACKEND_URL": (tmp_path / "state").as_uri()}

    def run(stack, answer=""):
        command = [sys.executable, "-m", "tools.stack", stack, "up"]
        result = subprocess.run(command, cwd=tmp_path, env=environment, input=answer, capture_output=True, text=True)
        return result.returncode, (result.stdout + result.stderr).splitlines()

    return run


def test_prod_asks_first_and_ends_in_the_table(up):
    code, lines = up("prod", "yes\n")
    assert (code, lines[0], lines[-1]) == (0, "up --continue-on-error --suppress-outputs", "1 organization.")


def test_a_run_that_fails_keeps_pulumis_exit_code_and_shows_no_table(up):
    assert up("prod", "no\n") == (255, ["up --continue-on-error --suppress-outputs"])


def test_an_unknown_stack_is_looked_for_where_pulumi_looks(up):
    assert up("eu") == (1, ['There is no stack "eu": stacks/Pulumi.eu.yml is missing. Use one of: prod.'])


def test_the_example_fleets_limits_come_before_pulumi_is_built_and_draw_no_warning(tmp_path):
    cold = {**os.environ, "TOOLCHAIN": "go", "XDG_CACHE_HOME": str(tmp_path), "PATH": str(tmp_path)}
    result = subprocess.run(
        [sys.executable, "-m", "tools.stack", "dev", "up"], cwd=ROOT, env=cold, capture_output=True, text=True
    )
    assert "acme-corp pro-pool active 10.3 28.4Gi 180Gi 58.00 EUR" in " ".join(result.stdout.split())
    assert "Building pulumi needs Go" in result.stderr
    assert quotactl("validate").stderr == ""
