"""Runs the workflows' own shell steps in a project that `quotactl init` wrote. GitHub's runner is not involved."""

import os
import re
import subprocess

from kubedc_quota.quota.manifests import hrq_key
from tests.e2e.harness import SALT, await_enforcement, hard_of
from tests.github import SETUP, WORKFLOWS, fake_github
from tests.review.support import commit
from tests.support import ROOT, as_yaml, quotactl
from tools.sandbox.tenants import create_tenant


def test_actionlint_accepts_the_workflows():
    files = sorted((ROOT / ".github" / "workflows").iterdir())
    result = subprocess.run(["actionlint", *files], cwd=ROOT, capture_output=True, text=True)
    assert (len(files), result.returncode, result.stdout) == (3, 0, "")


def run_job(folder, name, context, variables):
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
        assert result.returncode == 0, f"{name}: {step['name']}\n{result.stdout}{result.stderr}"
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

    def run(name, kubeconfig=None):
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
            return run_job(folder, name, context, variables)

    commit(folder)
    run("deploy.prod", deployer)
    await_enforcement(cluster, "acme-corp")

    (folder / "organizations" / "prod.yaml").write_text("organizations: {acme-corp: {plan: scale-pool}}")
    commit(folder)
    assert "+50.00 EUR (49.00 → 99.00)" in run("review.validate")
    run("review.preview", sandbox.kubeconfig_of("kubedc-quota-reader"))
    [comment] = comments
    assert "`plan`: `pro-pool` → `scale-pool`" in comment["body"]

    cluster.delete(hrq_key("acme-corp"))
    run("reconcile.reconcile", deployer)
    assert hard_of(cluster, "acme-corp")["requests.cpu"] == "8300m"
