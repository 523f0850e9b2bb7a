"""The manual's two set-ups, each from its page's own commands, on a control plane that has nothing of ours."""

import os
import re
import shlex
import shutil
import subprocess
from unittest import mock

import httpx2
import pytest

from kubedc_quota.cluster.client import Cluster
from tests.e2e.faults import refusal
from tests.e2e.harness import await_enforcement, create_pod, hard_of
from tests.e2e.image import build_image
from tests.e2e.installing import borrowed_dependencies, run
from tests.e2e.pods import Kubelet
from tests.e2e.test_workflows import run_job
from tests.e2e.watching import cpu_becomes
from tests.server.visitor import Visitor
from tests.server.world import SUBSCRIPTION, data
from tests.support import ROOT
from tools.fakes.keycloak import FakeKeycloak
from tools.fakes.stripe import FakeStripe
from tools.sandbox.control_plane import Sandbox

ACME = "acme-corp"
BLOCK = re.compile(r"```(sh|text)\n(.*?)```", re.DOTALL)


@pytest.fixture
def sandbox():
    """One for each test, without the service accounts and roles that a sandbox starts with."""
    with Sandbox() as running:
        manifests = [f"--filename={ROOT / 'deploy' / name}" for name in ("rbac.yaml", "watch.yaml")]
        running.kubectl("delete", "--ignore-not-found", "--wait=false", *manifests)
        yield running


@pytest.fixture
def cluster(sandbox):
    with mock.patch.dict(os.environ, KUBECONFIG=str(sandbox.kubeconfig)):
        return Cluster.connect()


@pytest.fixture
def borrowed(tmp_path):
    return borrowed_dependencies(tmp_path / "borrowed")


class Terminal:
    """A shell that keeps its folder and its exported variables from one block of commands to the next."""

    def __init__(self, folder, variables):
        self.variables = {**os.environ, **variables, "PWD": str(folder)}
        self._saved = folder.with_name("variables")
        self._docker_calls = folder.with_name("docker-calls")

    def follow(self, page, after_docker=None):
        """Each line of a `text` block must be in the output of the `sh` block before it."""
        output = ""
        for language, block in blocks_of(page):
            if language == "text":
                assert [line for line in block.splitlines() if line not in output] == [], output
                continue
            self._docker_calls.write_text("")
            output = self._run(block)
            if calls := self._docker_calls.read_text().splitlines():
                after_docker([shlex.split(call) for call in calls])

    def _run(self, block):
        # There is no Docker engine, so `docker` only notes its arguments.
        script = f'docker() {{ echo "$@" >> "{self._docker_calls}"; }}\n{block}env -0 > "{self._saved}"'
        result = subprocess.run(
            ["bash", "-eo", "pipefail", "-c", script],
            cwd=self.variables["PWD"],
            env=self.variables,
            stdin=subprocess.DEVNULL,
            capture_output=True,
            text=True,
            timeout=300,
        )
        assert result.returncode == 0, block + result.stdout + result.stderr
        self.variables = dict(pair.split("=", 1) for pair in self._saved.read_text().split("\0") if pair)
        return result.stdout + result.stderr


def blocks_of(page):
    """The page's blocks, and those of "Make the kubeconfigs" where the page sends its reader there."""
    section = (ROOT / "docs" / "cluster.md").read_text().partition("### Make the kubeconfigs")[2]
    before, link, after = (ROOT / "docs" / page).read_text().partition("(cluster.md#make-the-kubeconfigs)")
    assert link
    return [*BLOCK.findall(before), BLOCK.findall(section)[0], *BLOCK.findall(after)]


@pytest.fixture
def terminal(tmp_path, repository, sandbox, borrowed):
    """In a clone, with the variables that both pages ask for. `~` is the test's own folder."""
    shutil.copytree(repository, tmp_path / "clone")
    (tmp_path / "state").mkdir()
    (tmp_path / ".gitconfig").write_text("[user]\nname = Operator\nemail = operator@example.com\n")
    run("git", "init", "--bare", "origin.git", cwd=tmp_path)
    variables = {
        "HOME": str(tmp_path),
        "KUBECONFIG": str(sandbox.kubeconfig),
        "PULUMI_BACKEND_URL": (tmp_path / "state").as_uri(),
        "PULUMI_CONFIG_PASSPHRASE": "a new passphrase",
        "REPOSITORY": str(tmp_path / "origin.git"),
    }
    return Terminal(tmp_path / "clone", variables | borrowed)


def assert_no_key_was_pushed(origin):
    pushed = run("git", "ls-tree", "-r", "--name-only", "main", cwd=origin).split()
    assert "Pulumi.prod.yaml" in pushed
    assert [name for name in pushed if name.endswith((".kubeconfig", ".env", ".key"))] == []


def assert_refuses_pod_after(cluster, admitted, cpu):
    await_enforcement(cluster, ACME)
    for _ in range(admitted):
        create_pod(cluster, ACME, cpu, "1Gi")
    assert "exceeded quota" in refusal(lambda: create_pod(cluster, ACME, cpu, "1Gi"))


def test_files_with_ci_end_in_an_enforced_quota_that_a_push_changes(tmp_path, terminal, cluster):
    terminal.follow("setup-files.md")
    assert hard_of(cluster, ACME)["requests.cpu"] == "8300m"
    assert_no_key_was_pushed(tmp_path / "origin.git")

    # What GitHub does after the approval, with what was pushed and the secrets that the manual has the reader store.
    checkout = tmp_path / "runner" / "checkout"
    run("git", "clone", "--branch=main", tmp_path / "origin.git", checkout, cwd=tmp_path)
    (checkout / ".venv").symlink_to(tmp_path / "quota-venv")
    context = {
        "inputs.kubeconfig": (tmp_path / "billing" / "deployer.kubeconfig").read_text(),
        "matrix.stack": "prod",
        "vars.PULUMI_BACKEND_URL": terminal.variables["PULUMI_BACKEND_URL"],
        "secrets.PULUMI_ACCESS_TOKEN": "",
        "secrets.PULUMI_CONFIG_PASSPHRASE": terminal.variables["PULUMI_CONFIG_PASSPHRASE"],
    }
    run_job(checkout, "deploy.prod", context, terminal.variables)
    assert hard_of(cluster, ACME)["requests.cpu"] == "16300m"
    assert_refuses_pod_after(cluster, admitted=2, cpu="8")


@pytest.fixture
def kubelet(tmp_path, sandbox, borrowed):
    (tmp_path / "pods").mkdir()
    kubelet = Kubelet(sandbox, tmp_path / "pods", borrowed)
    yield kubelet
    kubelet.stop()


class RemoteVisitor(Visitor):
    def __init__(self, url):
        self.client = httpx2.Client(base_url=f"{url}/console", timeout=60)


def test_a_console_with_watch_turns_a_purchase_into_an_enforced_quota(tmp_path, terminal, cluster, kubelet, borrowed):
    image = "registry.example.com/kubedc-quota:1"

    def build_and_start(docker_calls):
        assert docker_calls == [["build", "-f", "deploy/Dockerfile", "-t", image, "."], ["push", image]]
        build_image(tmp_path / "billing", tmp_path / "image", **borrowed)
        kubelet.images[image] = tmp_path / "image"
        kubelet.start_pods()

    with FakeKeycloak() as keycloak, FakeStripe() as stripe:
        keycloak.rotate(ACME)
        terminal.variables |= {name: value for name, value in stripe.variables.items() if name.startswith("STRIPE_")}
        terminal.variables |= {"IMAGE": image, "CONSOLE_HOST": "billing.example.com", "KEYCLOAK_URL": keycloak.url}
        terminal.follow("setup-console.md", build_and_start)
        assert_no_key_was_pushed(tmp_path / "origin.git")

        admin = RemoteVisitor(kubelet.urls["server"]).sign_in(ACME)
        assert "Dev Pool" in admin.read()
        with httpx2.Client(base_url=kubelet.urls["server"], headers=keycloak.headers(ACME), timeout=60) as api:
            session = data(api.post(SUBSCRIPTION, json={"planId": "pro-pool"}))["sessionId"]
            stripe.pay(session)
            data(api.post("/api/billing/verify-checkout", json={"sessionId": session}))
        cpu_becomes(cluster, ACME, "8300m")
        assert "49.00 EUR" in admin.read()
        assert_refuses_pod_after(cluster, admitted=2, cpu="4")
