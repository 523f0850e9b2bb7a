"""Runs the workflows' own shell steps in a project that `quotactl init` wrote. GitHub's runner is not involved."""

import json
import os
import re
import subprocess
import sys
import zipfile

import yaml

from kubedc_quota.quota.manifests import hrq_key
from tests.e2e.harness import SALT, STACK, Project, await_enforcement, hard_of
from tests.e2e.installing import borrowed_dependencies
from tests.github import WORKFLOWS, fake_github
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
WHAT_RUNS = """
import importlib.util, os, pathlib

library = "unapproved" if importlib.util.find_spec("kubedc_quota.unapproved") else "approved"
pathlib.Path("ran.txt").write_text(f"library: {library}, GOGC: {os.environ['GOGC']}")
"""


def test_actionlint_accepts_the_workflows():
    files = sorted((ROOT / ".github" / "workflows").iterdir())
    result = subprocess.run(["actionlint", *files], cwd=ROOT, capture_output=True, text=True)
    assert (len(files), result.returncode, result.stdout) == (3, 0, "")


def shell_steps(folder, job):
    """Like GitHub's runner, it reads an action of the repository's own only when its step is reached."""
    for step in job["steps"]:
        if step.get("uses", "").startswith("./"):
            action = yaml.safe_load((folder / step["uses"] / "action.yml").read_text())
            yield from shell_steps(folder, action["runs"])
        elif "run" in step:
            yield step


def run_job(folder, name, context, variables, fails=False, installs=False):
    """`context` holds the value of each expression. Without `installs`, the job uses the tests' own virtualenv."""
    assert not (installs and (folder / ".venv").exists()), "The job would clear the virtualenv that `init` linked."
    workflow, job_id = name.split(".")
    job = WORKFLOWS[workflow]["jobs"][job_id]
    files = {f"GITHUB_{each}": folder.parent / each for each in ("ENV", "OUTPUT", "PATH", "STEP_SUMMARY")}
    for file in files.values():
        file.write_text("")

    def assignments(name):
        return dict(line.split("=", 1) for line in files[name].read_text().splitlines())

    for step in shell_steps(folder, job):
        if "pip install" in step["run"] and not installs:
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
        environment["PATH"] = os.pathsep.join([*files["GITHUB_PATH"].read_text().splitlines(), environment["PATH"]])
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
    run("review.preview", sandbox.kubeconfig_of("kubedc-quota-preview"))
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


def test_the_schedule_runs_the_approved_library_though_main_has_another_of_the_same_version(tmp_path):
    folder, scripts = tmp_path / "billing", tmp_path / "bin"
    assert quotactl("init", folder).returncode == 0
    (folder / ".venv").unlink()
    (folder / "__main__.py").write_text(WHAT_RUNS)
    approved = commit(folder)

    [wheel] = (folder / "vendor").iterdir()
    with zipfile.ZipFile(wheel, "a") as files:
        files.writestr("kubedc_quota/unapproved.py", "")
    action = folder / ".github" / "actions" / "setup" / "action.yml"
    action.write_text(action.read_text().replace("GOGC=400", "GOGC=1"))
    commit(folder)

    history = json.dumps([{"kind": "update", "result": "succeeded", "environment": {"git.head": approved}}])
    scripts.mkdir()
    (scripts / "pulumi").write_text(f"#!/bin/sh\n[ $1 = up ] && exec .venv/bin/python __main__.py\necho '{history}'")
    (scripts / "pulumi").chmod(0o755)
    variables = {"PATH": f"{scripts}:{os.environ['PATH']}", **borrowed_dependencies(tmp_path / "borrowed")}
    unset = ("inputs.kubeconfig", "vars.PULUMI_BACKEND_URL", "secrets.PULUMI_ACCESS_TOKEN")
    context = dict.fromkeys([*unset, "secrets.PULUMI_CONFIG_PASSPHRASE"], "") | {"matrix.stack": "prod"}
    # It ends at `drift`, since there is no cluster.
    run_job(folder, "reconcile.reconcile", context, variables, fails=True, installs=True)
    assert (folder / "ran.txt").read_text() == "library: approved, GOGC: 400"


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
