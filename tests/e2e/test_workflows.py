"""Runs the workflows' own shell steps in a project that `quotactl init` wrote. GitHub's runner is not involved."""

import os
import re
import subprocess
import sys

from kubedc_quota.quota.manifests import hrq_key
from tests.e2e.harness import SALT, STACK, Project, await_enforcement, hard_of
from tests.github import SETUP, WORKFLOWS, fake_github
from tests.reports.support import commit, git
from tests.support import ROOT, as_yaml, quotactl
from tools.sandbox.tenants import create_tenant

LATE_FAILURE = """
import os

def check(_):
    if "FAIL_LATE" in os.environ:
        raise pulumi.RunError("The quota is not enforced.")

pulumi.export("checked", pulumi.ComponentResource("test:index:Check", "check").urn.apply(check))
"""


def test_actionlint_accepts_the_workflows():
    files = sorted((ROOT / ".github" / "workflows").iterdir())
    result = subprocess.run(["actionlint", *files], cwd=ROOT, capture_output=True, text=True)
    assert (len(files), result.returncode, result.stdout) == (3, 0, "")


def run_job(folder, name, context, variables, fails=False):
    """`context` holds the value of each expression. Steps that install from the network are left out."""
    workflow, job_id = name.split(".")
    job = WORKFLOWS[workflow]["jobs"][job_id]
    files = {each: folder.parent / each for each in ("GITHUB_ENV", "GITHUB_OUTPUT", "GITHUB_STEP_SUMMARY")}
    for file in files.values():
        file.write_text("")

    def assignments(name):
        return dict(line.split("=", 1) for line in files[name].read_text().splitlines())

    for step in [SETUP["steps"][-1], *job["steps"]]:
        if "run" not in step or "pip install" in step["run"]:
            continue
        known = {
            **context,
            **{f"steps.stacks.outputs.{key}": value for key, value in assignments("GITHUB_OUTPUT").items()},
        }
        declared = {
            key: known[match[1]] if (match := re.fullmatch(r"\$\{\{ (.*) }}", value)) else value
            for key, value in {**job.get("env", {}), **step.get("env", {})}.items()
        }
        environment = {
            **os.environ,
            **variables,
            **files,
            "RUNNER_TEMP": folder.parent,
            **assignments("GITHUB_ENV"),
            **declared,
        }
        command = ["bash", "-eo", "pipefail", "-c", step["run"]]
        result = subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True)
        if result.returncode and fails:
            return result.stdout + result.stderr
        assert result.returncode == 0, f"{name}: {step['name']}\n{result.stdout}{result.stderr}"
    assert not fails, f"{name} passed"
    return files["GITHUB_STEP_SUMMARY"].read_text()


def test_a_change_is_reviewed_and_the_schedule_does_not_carry_it_past_its_approval(
    tmp_path, sandbox, cluster, deployer
):
    folder, backend = tmp_path / "billing", tmp_path / "state"
    assert quotactl("init", folder).returncode == 0
    backend.mkdir()
    config = {"kubedc-quota:organizations": "organizations/prod.yaml"}
    (folder / "Pulumi.prod.yaml").write_text(as_yaml({"encryptionsalt": SALT, "config": config}))
    login = {**os.environ, "PULUMI_BACKEND_URL": backend.as_uri(), "PULUMI_CONFIG_PASSPHRASE": ""}
    subprocess.run(["pulumi", "stack", "init", "prod", "--no-select"], cwd=folder, env=login, check=True)
    create_tenant(cluster, "acme-corp")
    comments = []

    def run(name, kubeconfig=None, fails=False):
        context = {
            "inputs.kubeconfig": kubeconfig.read_text() if kubeconfig else "",
            "matrix.stack": "prod",
            "vars.QUOTA_ENVIRONMENTS": "prod",
            "vars.PULUMI_BACKEND_URL": backend.as_uri(),
            "secrets.PULUMI_ACCESS_TOKEN": "",
            "secrets.PULUMI_CONFIG_PASSPHRASE": "",
            "github.token": "token",
            "github.event.pull_request.number": "7",
        }
        with fake_github(comments) as variables:
            return run_job(folder, name, context, variables, fails)

    old = commit(folder)
    run("deploy.prod", deployer)
    deployed = commit(folder)
    run("deploy.prod", deployer)
    await_enforcement(cluster, "acme-corp")

    git(folder, "switch", "--detach", old)
    assert "newer than this job's commit" in run("deploy.prod", deployer, fails=True)
    git(folder, "switch", "--detach", deployed)

    (folder / "organizations" / "prod.yaml").write_text("organizations: {acme-corp: {plan: scale-pool}}")
    commit(folder)
    assert "+50.00 EUR (49.00 → 99.00)" in run("review.validate")
    run("review.preview", sandbox.kubeconfig_of("kubedc-quota-reader"))
    [comment] = comments
    assert "`plan`: `pro-pool` → `scale-pool`" in comment["body"]

    reader = sandbox.kubeconfig_of("kubedc-quota-reader")
    assert "Gains (1): acme-corp\n    Monthly revenue: +50.00 EUR (49.00 → 99.00)." in run("deploy.plan", reader)
    (approved := tmp_path / "approved").mkdir()
    (tmp_path / "plan.json").rename(approved / "plan.json")
    (folder / "organizations" / "prod.yaml").write_text("organizations: {acme-corp: {plan: dev-pool}}")
    assert "violates plan" in run("deploy.prod", deployer, fails=True)
    assert hard_of(cluster, "acme-corp")["requests.cpu"] == "8300m"
    git(folder, "restore", ".")
    run("deploy.prod", deployer)
    (approved / "plan.json").unlink()
    deployed = git(folder, "rev-parse", "HEAD")

    (folder / "organizations" / "prod.yaml").write_text("organizations: {acme-corp: {plan: no-such-plan}}")
    commit(folder)
    assert 'unknown plan "no-such-plan"' in run("deploy.plan", reader)
    assert 'unknown plan "no-such-plan"' in run("deploy.prod", deployer, fails=True)

    cluster.delete(hrq_key("acme-corp"))
    run("reconcile.reconcile", deployer)
    assert git(folder, "rev-parse", "HEAD") == deployed
    assert hard_of(cluster, "acme-corp")["requests.cpu"] == "16300m"


def test_pulumis_history_tells_a_refused_run_from_one_that_failed_after_its_work(tmp_path):
    project = Project(tmp_path / "project", os.devnull, renderTo="out")

    def deployed():
        return project.start(sys.executable, ROOT / ".github/scripts/deployed.py", STACK).communicate()[0].strip()

    project.write_organizations({"acme": "pro-pool"})
    with (project.folder / "__main__.py").open("a") as program:
        program.write(LATE_FAILURE)
    first = commit(project.folder)
    project.up()

    project.write_organizations({"acme": "no-such-plan"})
    commit(project.folder)
    project.up(fails=True)
    assert deployed() == first

    project.write_organizations({"acme": "pro-pool"})
    failed_late = commit(project.folder)
    assert "The quota is not enforced" in project.up(fails=True, env={"FAIL_LATE": "true"})
    assert deployed() == failed_late
