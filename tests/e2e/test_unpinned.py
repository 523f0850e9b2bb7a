"""The wheel as pip installs it today, with no pins, in a project from its `quotactl init`. `make installed` runs this.

The tests themselves run on the pinned versions. Pulumi's program and `quotactl` run on the new virtualenv alone.
"""

import os
import shutil
from pathlib import Path

import pytest

from kubedc_quota.quota import kinds
from tests.e2e import test_isolation
from tests.e2e.faults import refusal
from tests.e2e.harness import STACK, await_enforcement, create_pod, create_workload, hard_of
from tests.e2e.installing import run
from tools.installed import VARIABLE
from tools.sandbox.tenants import create_tenant
from tools.toolchain.builds import PROVIDER

pytestmark = pytest.mark.skipif(VARIABLE not in os.environ, reason="`make installed` runs these")


@pytest.fixture
def virtualenv(monkeypatch):
    """It comes first on PATH, and so does our provider.

    pip takes the newest pulumi-kubernetes, which asks for a provider of its own version, and we can build only one.
    Pulumi uses a provider on PATH whatever its version, and warns of that.
    """
    folder = Path(os.environ[VARIABLE])
    monkeypatch.setenv("PATH", os.pathsep.join([str(folder / "bin"), str(PROVIDER.folder()), os.environ["PATH"]]))
    return folder


@pytest.fixture
def initialized(virtualenv, tmp_path):
    run("quotactl", "init", "billing", cwd=tmp_path)
    folder = tmp_path / "billing"
    assert (folder / ".venv").resolve() == virtualenv.resolve()
    return folder


@pytest.fixture
def project(project, initialized):
    """The usual one, with the program that `init` wrote in place of the checkout's."""
    shutil.rmtree(project.folder / "components")
    for name in ("__main__.py", "Pulumi.yaml", ".venv"):
        (project.folder / name).unlink()
        shutil.copy(initialized / name, project.folder, follow_symlinks=False)
    return project


@pytest.mark.usefixtures("project")  # It deletes the shared objects afterwards.
def test_plain_pulumi_up_enforces_a_quota_from_a_fresh_install(initialized, cluster, deployer, tmp_path):
    """The commands of docs/setup-files.md, on the files as `init` wrote them."""
    (state := tmp_path / "state").mkdir()
    login = {"KUBECONFIG": str(deployer), "PULUMI_BACKEND_URL": state.as_uri(), "PULUMI_CONFIG_PASSPHRASE": ""}

    def shell(commands):
        return run("bash", "-ec", commands, cwd=initialized, PULUMI_SKIP_CHECKPOINTS="true", **login)

    create_tenant(cluster, "acme-corp", ["dev"])
    shell("""
        pulumi stack init prod
        pulumi config set context "$(kubectl config current-context)"
        pulumi config set clusterId "$(kubectl get namespace kube-system -o jsonpath='{.metadata.uid}')"
        pulumi up --yes
    """)
    assert hard_of(cluster, "acme-corp")["requests.cpu"] == "8300m"
    await_enforcement(cluster, "acme-corp", "acme-corp-dev")
    for _ in range(2):
        create_pod(cluster, "acme-corp-dev", "4", "1Gi")
    assert "exceeded quota" in refusal(lambda: create_pod(cluster, "acme-corp-dev", "4", "1Gi"))
    shell("pulumi preview --expect-no-changes && quotactl drift --stack prod")


def test_apply_stops_a_canceled_organization(project, cluster, tenant):
    """`apply` is what uses the SDK's Automation API."""
    acme = tenant("acme")
    web = create_workload(cluster, kinds.DEPLOYMENT, acme, "web", replicas=2)
    project.write_organizations({acme: {"plan": "dev-pool", "subscription": "canceled"}})
    project.create_stack()
    run("quotactl", "apply", "--yes", "--stack", STACK, cwd=project.folder, **project.env)
    assert (hard_of(cluster, acme)["pods"], cluster.get(web)["spec"]["replicas"]) == ("0", 0)


# SDK 3.271 changed how a resource that fails under --continue-on-error shows in the program.
test_a_failed_write_holds_up_nobody_else = (
    test_isolation.test_a_webhook_that_passes_a_dry_run_and_then_fails_holds_up_nobody_else
)
