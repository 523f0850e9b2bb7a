"""`make up` and the real engine, with no cluster."""

import json
import os
import shutil
import socket
import subprocess
import sys

import pytest
import yaml

from tests.e2e.harness import Project, extended
from tests.support import ACME_HARD, ENTERPRISE_POOL, ROOT, UPSTREAM, needs_upstream


def hrq_file(folder, organization):
    return folder / "1-manifest" / f"hnc.x-k8s.io_v1alpha2-hierarchicalresourcequota-{organization}-plan-quota.yaml"


@pytest.fixture
def checkout(tmp_path):
    """A committed copy of this checkout, with its virtualenv already made."""
    folder = tmp_path / "checkout"
    ignored = shutil.ignore_patterns(".*cache", ".git", ".venv", ".pulumi-state", "rendered", "tests", "__pycache__")
    shutil.copytree(ROOT, folder, ignore=ignored)
    (folder / ".venv").symlink_to(sys.prefix)
    for command in ("init -q", "add .", "-c user.name=test -c user.email=test@example.com commit -qm copy"):
        subprocess.run(["git", *command.split()], cwd=folder, check=True)
    return folder


def make(folder, *arguments, **env):
    environment = {key: value for key, value in os.environ.items() if not key.startswith("MAKE") and key != "ARGS"}
    return subprocess.run(
        ["make", *arguments],
        cwd=folder,
        env=environment | env,
        stdin=subprocess.DEVNULL,
        capture_output=True,
        text=True,
    )


@pytest.fixture
def rendering(tmp_path):
    return Project(tmp_path / "project", os.devnull, renderTo="out")


def test_make_up_renders_the_guides_numbers_and_then_has_nothing_to_do(checkout):
    first = make(checkout, "up", PULUMI_BACKEND_URL="file:///somewhere/else", PULUMI_CONFIG_PASSPHRASE="prod's")
    assert first.returncode == 0, first.stdout + first.stderr
    screen = [" ".join(line.split()) for line in first.stdout.splitlines()[-24:]]
    assert "acme-corp pro-pool active 10.3 28.4Gi 180Gi 58.00 EUR" in screen
    assert (
        screen[-1]
        == "9 organizations, 1 suspended, 2 canceled. Monthly revenue: 257.00 EUR. Trials would add 19.00 EUR."
    )
    assert "Outputs:" not in first.stdout and "warning" not in first.stdout
    rendered = hrq_file(checkout / "rendered" / "dev", "acme-corp")
    assert yaml.safe_load(rendered.read_text())["spec"]["hard"] == ACME_HARD
    outputs = json.loads(make(checkout, "pulumi", "ARGS=stack output --json").stdout)
    assert outputs["organizations"]["acme-corp"]["hard"] == ACME_HARD
    assert len(outputs["summary"]["byState"]) == 7
    assert subprocess.check_output(["git", "status", "--porcelain"], cwd=checkout) == b""

    again = make(checkout, "pulumi", "ARGS=preview --expect-no-changes")
    assert again.returncode == 0, again.stdout
    assert "==>" not in again.stderr

    rendered.unlink()
    (limit_range := rendered.with_name("v1-limitrange-big-data-default-resource-limits.yaml")).unlink()
    lock = checkout / ".pulumi-state/.pulumi/locks/organization/kubedc-quota/dev/killed.json"
    lock.parent.mkdir(parents=True, exist_ok=True)
    lock.write_text(json.dumps({"pid": 2**22 + 1}))
    assert make(checkout, "up").returncode == 0
    assert limit_range.exists()
    assert yaml.safe_load(rendered.read_text())["spec"]["hard"] == ACME_HARD


@pytest.mark.parametrize("stack", ["staging", "prod"])
def test_other_stacks_never_borrow_devs_backend(checkout, stack):
    for backend in ("", (checkout / ".pulumi-state").as_uri()):
        result = make(checkout, "up", f"STACK={stack}", PULUMI_BACKEND_URL=backend)
        assert result.returncode != 0
        assert "needs a backend and a passphrase of its own" in result.stderr
    assert "encryptionsalt" not in (checkout / f"Pulumi.{stack}.yaml").read_text()


def test_an_edit_to_one_plan_updates_the_catalogue_and_that_plans_organizations_only(rendering):
    added = {"plans.enterprise-pool": ENTERPRISE_POOL, "eipQuota.enterprise-pool": 10}
    rendering.write_plans(added)
    rendering.write_organizations({"a": "pro-pool", "b": "pro-pool", "c": "dev-pool", "big": "enterprise-pool"})
    rendering.up()
    hard = yaml.safe_load(hrq_file(rendering.folder / "out", "big").read_text())["spec"]["hard"]
    assert (hard["limits.memory"], hard["pods"]) == ("157747Mi", "1k")

    rendering.write_plans({**added, "plans.pro-pool.requests.cpu": "10"})
    assert rendering.steps() == {"billing-plans": "update", "a-plan-quota": "update", "b-plan-quota": "update"}

    rendering.write_organizations(
        {"a": "scale-pool", "b": {"plan": "dev-pool", "subscription": "canceled"}, "c": "pro-pool", "big": "dev-pool"}
    )
    assert set(rendering.steps().values()) == {"update"}


@pytest.mark.parametrize("command", ["up", extended("apply")])
def test_every_run_leaves_the_folder_whole_and_as_the_provider_wrote_it(rendering, command):
    def files():
        return {path: path.is_file() and path.read_bytes() for path in (rendering.folder / "out").rglob("*")}

    def run():
        return rendering.up() if command == "up" else rendering.quotactl("apply", "--yes")

    rendering.configure(protectQuotas={"enabled": True}, eipWebhook={"enabled": True}, plans=str(ROOT / "plans"))
    rendering.write_organizations({"a": "pro-pool", "b": {"plan": "dev-pool", "subscription": "canceled"}})
    rendering.up()
    whole = files()
    shutil.rmtree(rendering.folder / "out")
    run()
    assert files() == whole
    hrq_file(rendering.folder / "out", "a").write_text("kind: Edited")
    run()
    assert files() == whole


def test_rendering_contacts_no_cluster(rendering, tmp_path):
    rendering.write_organizations({"a": "pro-pool"})
    with socket.create_server(("127.0.0.1", 0)) as server:
        cluster = {"name": "it", "cluster": {"server": f"http://127.0.0.1:{server.getsockname()[1]}"}}
        config = {
            "current-context": "it",
            "clusters": [cluster],
            "contexts": [{"name": "it", "context": {"cluster": "it"}}],
        }
        (tmp_path / "kubeconfig").write_text(json.dumps({"apiVersion": "v1", "kind": "Config", **config}))
        rendering.up(env={"KUBECONFIG": str(tmp_path / "kubeconfig")})
        server.setblocking(False)
        with pytest.raises(BlockingIOError):
            server.accept()


def test_bad_input_shows_every_error_and_writes_nothing(rendering):
    rendering.write_organizations({"a": "pro-pool"})
    rendering.up()
    before = rendering.outputs(), hrq_file(rendering.folder / "out", "a").read_text()

    rendering.write_plans({"plans.pro-pool.requests.memory": "24GB"})
    rendering.write_organizations({"a": "pro-pol"})
    for output in (rendering.preview(fails=True), rendering.up(fails=True)):
        assert 'plans.pro-pool.requests.memory: "24GB" is not a Kubernetes quantity. Did you mean "24Gi"?' in output
        assert 'organizations.yaml:3: organizations.a.plan: unknown plan "pro-pol"' in output
    assert (rendering.outputs(), hrq_file(rendering.folder / "out", "a").read_text()) == before


def test_an_unknown_setting_is_an_error(rendering):
    rendering.write_organizations({"a": "pro-pool"})
    rendering.configure(gracePeriodDay=3)
    assert 'unknown key "gracePeriodDay". Did you mean "gracePeriodDays"?' in rendering.preview(fails=True)


@needs_upstream
@pytest.mark.parametrize("catalogue", ["chart-plans.yaml", "example-configmap.yaml"])
def test_kube_dcs_own_catalogues_deploy(rendering, catalogue):
    rendering.write_organizations({"a": "pro-pool"})
    rendering.configure(plans=str(UPSTREAM / "catalogues" / catalogue), allowZeroOverhead=True)
    rendering.up()
    assert rendering.outputs()["organizations"]["a"]["hard"]["limits.memory"] == "24Gi"
