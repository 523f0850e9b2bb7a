"""The rules that the shipped workflows keep, and their scripts. tests/e2e/test_workflows.py runs their steps."""

import json
import os
import re
import runpy
import shutil
import subprocess
import sys

import pytest
import yaml

from kubedc_quota.apply.tuning import FAST_SETTINGS
from tests.github import BOT, SETUP, WORKFLOWS, fake_github
from tests.support import ROOT, as_yaml, quotactl

JOBS = {f"{name}.{job_id}": job for name, workflow in WORKFLOWS.items() for job_id, job in workflow["jobs"].items()}
MARKER = "<!-- kubedc-quota:impact:prod -->"


def script(name):
    return runpy.run_path(str(ROOT / ".github" / "scripts" / f"{name}.py"))["main"]


def test_the_only_write_permission_is_the_comment():
    assert [workflow["permissions"] for workflow in WORKFLOWS.values()] == [{}, {}, {}]
    granted = [(name, *each) for name, job in JOBS.items() for each in job.get("permissions", {}).items()]
    assert [each for each in granted if each[2] != "read"] == [("review.preview", "pull-requests", "write")]


def test_no_secret_reaches_a_forks_code():
    assert WORKFLOWS["review"][True] == "pull_request"  # YAML reads the key `on` as true.
    assert [name for name, job in JOBS.items() if name.startswith("review") and "secrets." in str(job)] == [
        "review.preview"
    ]
    assert JOBS["review.preview"]["if"].startswith(
        "github.event.pull_request.head.repo.full_name == github.repository &&"
    )


def test_only_a_pull_request_uses_the_environments_that_any_branch_can_reach():
    assert [name for name, job in JOBS.items() if "preview" in str(job.get("environment"))] == ["review.preview"]


def test_no_expression_is_pasted_into_a_shell():
    assert not [step for job in (*JOBS.values(), SETUP) for step in job["steps"] if "${{" in step.get("run", "")]


def test_a_stack_has_one_writer_and_no_shard_cancels_another():
    writers = {name: job for name, job in JOBS.items() if "pulumi up" in str(job)}
    assert sorted(writers) == ["deploy.prod", "deploy.staging", "reconcile.reconcile"]
    for job in writers.values():
        group = "quota-stack-${{ matrix.stack }}"
        assert job["concurrency"] == {"group": group, "cancel-in-progress": False, "queue": "max"}
        assert "--refresh" not in str(job)
        assert "--continue-on-error" in str(job)
        assert job["strategy"]["fail-fast"] is False


def test_under_the_operator_too_a_failed_write_holds_up_nobody_else_and_pulumi_is_pinned():
    documents = yaml.safe_load_all((ROOT / "deploy" / "operator-stacks.yaml").read_text())
    stacks = [document["spec"] for document in documents if document["kind"] == "Stack"]
    assert [stack["updateTemplate"] for stack in stacks] == [{"spec": {"continueOnError": True}}] * 2
    assert [stack["workspaceTemplate"]["spec"]["image"] for stack in stacks] == ["pulumi/pulumi:3.260.0-nonroot"] * 2


def test_every_job_takes_one_exact_pulumi_from_its_commit():
    steps = [step for job in (*JOBS.values(), SETUP) for step in job["steps"]]
    inputs = [step["with"] for step in steps if step.get("uses", "").startswith("pulumi/actions")]
    assert inputs == [{"pulumi-version-file": ".github/pulumi-version"}] * 2
    assert re.fullmatch(r"\d+\.\d+\.\d+\n", (ROOT / ".github" / "pulumi-version").read_text())


def test_the_schedule_finds_the_deployed_commit_with_no_package_installed():
    result = subprocess.run([sys.executable, "-I", "-S", ROOT / ".github/scripts/deployed.py"], capture_output=True)
    assert result.stderr.startswith(b"deployed.py STACK: prints the commit")


def test_a_new_project_pins_every_package_that_its_jobs_install(tmp_path):
    assert quotactl("init", tmp_path / "new").returncode == 0
    _, *pins = (tmp_path / "new" / "requirements.txt").read_text().splitlines()
    assert all(re.fullmatch(r"[a-z0-9.-]+==\S+", pin) for pin in pins)
    names = {pin.partition("==")[0] for pin in pins}
    assert {"pulumi", "pulumi-kubernetes", "pydantic", "pydantic-core", "grpcio", "protobuf", "mdurl"} <= names
    assert not {"pytest", "fastapi", "kubedc-quota"} & names


def test_prod_waits_for_staging_and_for_an_approval():
    assert "needs.approval.result == 'success'" in JOBS["deploy.prod"]["if"]
    approval, plan = JOBS["deploy.approval"], JOBS["deploy.plan"]
    assert (approval["needs"], approval["environment"]) == (["stacks", "plan"], "prod-approval")
    assert "needs.plan.result == 'success'" in approval["if"]
    assert (plan["needs"], plan["environment"]) == (["stacks", "staging"], "prod-plan")


def test_the_approval_shows_errors_first_and_names_stay_text(tmp_path, capsys):
    said = [("warning", "<{%fg 3%}>odd\n```\n# name<{%reset%}>"), ("info", "1 organization changes"), ("error", "No.")]
    diagnostics = [{"severity": severity, "message": message} for severity, message in said]
    (file := tmp_path / "preview.json").write_text(
        json.dumps({"diagnostics": diagnostics, "changeSummary": {"same": 4, "update": 2}})
    )
    script("summary")("prod", str(file))
    assert capsys.readouterr().out.splitlines()[2:-1] == [
        *(f"    {line}" for line in ("No.", "1 organization changes", "odd", "```", "# name")),
        "",
        "Resources: 2 to update.",
    ]
    script("summary")("prod", str(tmp_path / "none"))
    assert "The preview failed" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("event", "private", "reviewers", "deploys"),
    [
        ("push", "false", "", True),
        ("push", "true", "", False),
        ("push", "true", "true", True),
        ("workflow_dispatch", "true", "", True),
    ],
)
def test_a_private_repository_with_no_reviewers_deploys_prod_only_by_hand(tmp_path, event, private, reviewers, deploys):
    assert "needs.stacks.outputs.gated == 'true'" in JOBS["deploy.plan"]["if"]
    files = {name: tmp_path / name for name in ("GITHUB_OUTPUT", "GITHUB_STEP_SUMMARY")}
    for file in files.values():
        file.touch()
    variables = {**os.environ, **files, "GITHUB_EVENT_NAME": event, "PRIVATE": private, "REVIEWERS": reviewers}
    subprocess.run(["bash", "-ec", JOBS["deploy.stacks"]["steps"][-1]["run"]], env=variables, check=True)
    assert files["GITHUB_OUTPUT"].read_text() == ("gated=true\n" if deploys else "")
    assert ("start Deploy by hand" in files["GITHUB_STEP_SUMMARY"].read_text()) != deploys


@pytest.mark.parametrize("name", ["deploy.staging", "deploy.prod"])
def test_a_deployment_first_checks_its_age_with_the_whole_history_at_hand(name):
    checkout, *_, up = JOBS[name]["steps"]
    assert checkout["with"]["fetch-depth"] == 0
    assert up["run"].startswith('python .github/scripts/deployed.py "$STACK" --refuse-older\npulumi up ')


def test_the_scripts_import_one_module_of_the_package():
    text = "".join(file.read_text() for file in (ROOT / ".github" / "scripts").glob("*.py"))
    assert set(re.findall(r"(?:from|import) (kubedc_quota\S*)", text)) == {"kubedc_quota.ci"}


def test_every_job_gets_the_safe_tuning():
    assert {f"{name}={value}" for name, value in FAST_SETTINGS.items()} <= set(SETUP["steps"][-1]["run"].splitlines())


@pytest.fixture
def post(tmp_path, monkeypatch):
    def run(comments, body, stack="prod", token="token"):
        (tmp_path / "impact.md").write_text(body, "utf-8")
        with fake_github(comments) as variables:
            for name, value in {**variables, "GITHUB_TOKEN": token, "PULL_REQUEST": "7"}.items():
                monkeypatch.setenv(name, value)
            script("comment")(stack, str(tmp_path / "impact.md"))
        return [each["body"] for each in comments]

    return run


def test_each_stack_has_one_comment_which_is_updated_in_place(post):
    comments, shard = [], "<!-- kubedc-quota:impact:prod-1 -->\nshard"
    post(comments, shard, "prod-1")
    post(comments, f"{MARKER}\nfirst")
    assert post(comments, f"{MARKER}\n1 → 2") == [shard, f"{MARKER}\n1 → 2"]


def test_the_comment_is_found_on_a_later_page_and_never_mistaken_for_a_persons(post):
    comments = [{"id": number, "user": {"login": "ada"}, "body": MARKER} for number in range(150)]
    comments.append({"id": 150, "user": BOT, "body": f"{MARKER}\nold"})
    assert post(comments, f"{MARKER}\nnew") == [*[MARKER] * 150, f"{MARKER}\nnew"]


def test_a_failed_report_replaces_the_last_one(post):
    [body] = post([{"id": 0, "user": BOT, "body": f"{MARKER}\nNo organization changes"}], "")
    assert body == f"{MARKER}\nThe quota impact on `prod` could not be worked out. See the job's log."


def test_a_refused_comment_names_the_permission(post):
    with pytest.raises(SystemExit, match=r"403.*pull-requests: write"):
        post([], MARKER, token="read-only")


@pytest.fixture
def matrices(tmp_path, monkeypatch, capsys):
    def run(connected, stacks):
        monkeypatch.chdir(tmp_path)
        monkeypatch.setenv("QUOTA_ENVIRONMENTS", connected)
        shutil.copy(ROOT / "Pulumi.yaml", tmp_path)
        for name, settings in stacks.items():
            (tmp_path / f"Pulumi.{name}.yaml").write_text(as_yaml({"config": {"organizations": "o.yaml", **settings}}))
        script("stacks")()
        return dict(line.split("=", 1) for line in capsys.readouterr().out.splitlines())

    return run


def test_each_shard_is_a_leg_and_a_live_stack_is_not_validated_offline(matrices):
    stacks = {"dev": {}, "staging": {"plans": "cluster"}, "prod-1": {"shard": "1/2"}, "prod-2": {"shard": "2/2"}}
    assert matrices("prod", stacks) == {
        "staging": "[]",
        "prod": '["prod-1", "prod-2"]',
        "connected": '[{"environment": "prod", "stack": "prod-1"}, {"environment": "prod", "stack": "prod-2"}]',
        "offline": "dev prod-1 prod-2",
    }


def test_the_stacks_are_found_where_the_project_keeps_them(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("QUOTA_ENVIRONMENTS", "prod")
    (tmp_path / "stacks").mkdir()
    (tmp_path / "Pulumi.yml").write_text("name: billing\nstackConfigDir: stacks")
    for name in ("stacks/Pulumi.prod.yml", "Pulumi.prod-1.yml"):
        (tmp_path / name).touch()
    script("stacks")()
    assert 'prod=["prod"]' in capsys.readouterr().out.splitlines()


@pytest.mark.parametrize(
    ("connected", "stacks", "message"),
    [
        ("", {"prod-1": {"shard": "1/3"}, "prod-2": {"shard": "2/3"}}, "prod-1 is 1/3, prod-2 is 2/3"),
        ("", {"prod": {}, "prod-1": {"shard": "1/2"}, "prod-2": {"shard": "2/2"}}, "prod is 1/1"),
        ("", {"prod-1": {"shard": "1/2"}, "prod-2": {"shard": "2/2", "owner": "other"}}, "differ in"),
        ("production", {"prod": {}}, "names 'production'"),
    ],
)
def test_stacks_that_do_not_cover_the_fleet_exactly_once_are_refused(matrices, connected, stacks, message):
    with pytest.raises(SystemExit, match=message):
        matrices(connected, stacks)
