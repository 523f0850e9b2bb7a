"""The versions that we allow and name are those that the tests run."""

import re
import subprocess

import pytest

from tests.support import ROOT, quotactl
from tools import ToolError, ranges
from tools.toolchain.builds import PROVIDER_VERSION, PULUMI

[BUILT_CLI] = [version.removeprefix("v") for version in PULUMI.variables.values()]


@pytest.mark.parametrize(("end", "pulumi"), [("oldest", "pulumi==3.260"), ("newest", "pulumi>=3.260,<4")])
def test_each_end_of_the_ranges_is_installed_without_our_pins_and_then_tested(monkeypatch, end, pulumi):
    installed, commands = [], []

    def install(folder, *requirements):
        installed.extend(requirements)
        return "new-python"

    def run(command, cwd):
        commands.append(command)
        return subprocess.CompletedProcess(command, 1)

    monkeypatch.setattr(ranges, "new_virtualenv", install)
    monkeypatch.setattr(ranges.subprocess, "run", run)
    assert ranges.main([end, "-x"]) == 1
    assert pulumi in installed
    assert any("==" in requirement for requirement in installed) == (end == "oldest")
    [command] = commands
    assert (command[:3], "-x" in command) == (["new-python", "-m", "pytest"], True)


def test_the_lowest_version_keeps_its_extras_and_a_range_without_one_is_refused():
    assert ranges.lowest("pyjwt[crypto]>=2.14,<3") == "pyjwt[crypto]==2.14"
    with pytest.raises(ToolError, match="rich<16 has no lowest version"):
        ranges.lowest("rich<16")


def test_the_oldest_pulumi_and_provider_that_we_allow_are_those_that_we_build():
    lowest = {f"{ranges.lowest(requirement)}.0" for requirement in ranges.declared_ranges()}
    assert {f"pulumi=={BUILT_CLI}", f"pulumi-kubernetes=={PROVIDER_VERSION}"} <= lowest
    assert (ROOT / ".github" / "pulumi-version").read_text().strip() == BUILT_CLI


def test_the_manual_and_a_new_project_name_no_pulumi_older_than_the_one_that_we_run(tmp_path):
    assert quotactl("init", tmp_path / "new").returncode == 0
    written = [path for path in (tmp_path / "new").rglob("*") if path.suffix in (".md", ".yaml", ".yml")]
    built = int(BUILT_CLI.split(".")[1])
    older = [
        f"{path.name}: 3.{minor}"
        for path in (*ROOT.glob("*.md"), *ROOT.glob("docs/*.md"), *written)
        for minor in re.findall(r"(?i)pulumi\D{0,20}\b3\.(\d{3})\b", path.read_text())
        if int(minor) < built
    ]
    assert older == []
