"""`.github/scripts/deployed.py`, on a real git history and a scripted `pulumi stack history`."""

import json
import os
import subprocess
import sys

import pytest

from tests.reports.support import commit, git
from tests.support import ROOT

PULUMI = """\
import json, pathlib, sys
options = dict(each.split("=") for each in sys.argv if "=" in each)
size, page = int(options["--page-size"]), int(options["--page"])
print(json.dumps(json.loads(pathlib.Path("history.json").read_text())[size * (page - 1) :][:size]))
"""
REFUSED = {"result": "failed", "resourceChanges": {"same": 1}}


def update(head, **more):
    return {"kind": "update", "result": "succeeded", "environment": {"git.head": head}, **more}


@pytest.fixture
def commits(tmp_path):
    """Old, checked out and new."""
    made = [commit(tmp_path) for _ in range(3)]
    git(tmp_path, "switch", "--detach", made[1])
    return made


@pytest.fixture
def deployed(tmp_path, commits):
    (tmp_path / "pulumi").write_text(f"#!{sys.executable}\n{PULUMI}")
    (tmp_path / "pulumi").chmod(0o755)

    def run(history, *flags, event="push", attempt="2"):
        (tmp_path / "history.json").write_text(json.dumps(history))
        variables = {
            "PATH": f"{tmp_path}:{os.environ['PATH']}",
            "GITHUB_EVENT_NAME": event,
            "GITHUB_RUN_ATTEMPT": attempt,
        }
        command = [sys.executable, ROOT / ".github/scripts/deployed.py", "prod", *flags]
        result = subprocess.run(command, cwd=tmp_path, env=os.environ | variables, capture_output=True, text=True)
        return result.returncode, (result.stdout + result.stderr).strip()

    return run


@pytest.mark.parametrize(
    ("entry", "counts"),
    [
        ({}, True),
        (REFUSED, False),
        ({"result": "failed"}, False),
        ({"result": "failed", "resourceChanges": {"same": 30}}, True),
        ({"result": "failed", "resourceChanges": {"same": 1, "update": 1}}, True),
        ({"result": "in-progress"}, True),
        ({"kind": "refresh"}, False),
        ({"kind": "destroy", "result": "failed"}, False),
    ],
)
def test_a_commit_is_deployed_once_a_run_has_registered_its_resources(deployed, commits, entry, counts):
    old, head, _ = commits
    assert deployed([update(head, **entry), update(old)]) == (0, head if counts else old)


def test_the_deployed_commit_is_found_behind_any_number_of_refused_runs(deployed, commits):
    old, head, _ = commits
    assert deployed([*[update(head, **REFUSED)] * 120, update(old)]) == (0, old)


def test_the_schedule_runs_only_a_commit_that_was_both_merged_and_deployed(deployed, commits):
    old, head, unmerged = commits
    for history, message in [
        ([update(unmerged)], "not this branch"),
        ([update("")], "outside git"),
        ([update(old, kind="destroy"), update(old)], "not deployed"),
        ([update(head, result="failed", resourceChanges={"create": 1})], "not deployed"),
    ]:
        code, text = deployed(history)
        assert (code, message in text) == (1, True)


def test_only_a_commit_older_than_the_deployed_one_is_refused(deployed, commits):
    old, head, new = commits
    for history in ([], [update(old)], [update(head)], [update("")], [update(new, **REFUSED), update(head)]):
        assert deployed(history, "--refuse-older") == (0, "")
    for event in ("push", "workflow_dispatch"):
        code, text = deployed([update(new)], "--refuse-older", event=event)
        assert (code, f"deployed from {new[:12]}, which is newer" in text) == (1, True)


def test_a_new_run_by_hand_takes_a_stack_back_from_a_branch(deployed, commits):
    assert deployed([update(commits[2])], "--refuse-older", event="workflow_dispatch", attempt="1") == (0, "")
