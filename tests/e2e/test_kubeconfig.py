"""One kubeconfig leads our client, kubectl and Pulumi's provider to the same cluster, as the same user."""

import json
import os
import subprocess

import pytest

from kubedc_quota.cluster.client import Cluster
from kubedc_quota.quota.kinds import Kind
from tests.cluster.loopback import kubeconfig, plugin, runs
from tests.e2e.harness import eventually, hard_of
from tools.sandbox.control_plane import Sandbox

WHO_AM_I = Kind("authentication.k8s.io/v1", "SelfSubjectReview", "selfsubjectreviews")
DEPLOYER = "system:serviceaccount:kube-dc:kubedc-quota-deployer"


def entry(path, noun):
    return json.loads(path.read_text())[f"{noun}s"][0][noun]


def who(cluster):
    return cluster.create(WHO_AM_I, {})["status"]["userInfo"]


@pytest.fixture
def configure(sandbox, tmp_path, monkeypatch):
    def write(user):
        (path := tmp_path / "config").write_text(json.dumps(kubeconfig(entry(sandbox.kubeconfig, "cluster"), user)))
        monkeypatch.setenv("KUBECONFIG", str(path))
        return path

    return write


def test_of_two_files_every_client_follows_the_first(project, sandbox, cluster, tenant, deployer, tmp_path):
    acme = tenant("acme")
    project.write_organizations({acme: "dev-pool"})
    project.configure(clusterId=cluster.uid)
    with Sandbox() as other:
        other.kubectl("create", "namespace", acme)
        elsewhere = kubeconfig(entry(other.kubeconfig, "cluster"), entry(other.kubeconfig, "user"), "other")
        (tmp_path / "other").write_text(json.dumps(elsewhere))
        (tmp_path / "empty").touch()
        wrong = {"KUBECONFIG": f"{tmp_path / 'other'}:{deployer}"}
        assert "is another cluster" in project.up(env=wrong, fails=True)

        # The other's own file uses the same names as the deployer's, for another address.
        paths = [tmp_path / "missing", tmp_path / "empty", deployer, other.kubeconfig, tmp_path / "other"]
        right = {"KUBECONFIG": os.pathsep.join(map(str, paths))}
        project.up(env=right)
        assert hard_of(cluster, acme)["requests.cpu"] == "4300m"
        assert other.kubectl("get", "hrq", "-A", "-o", "name") == ""
        command = [sandbox.binaries / "kubectl", f"--cache-dir={tmp_path}", "get", "ns", "kube-system", "-o", "json"]
        assert cluster.uid in subprocess.check_output(command, env=os.environ | right, text=True)


def test_impersonation_gives_the_user_that_kubectl_is(sandbox, configure):
    sandbox.kubectl("create", "clusterrolebinding", "acting", "--clusterrole=cluster-admin", "--group=a")
    acting = {"as": "żaneta", "as-uid": "7", "as-groups": ["a", "b,c"], "as-user-extra": {"x.io/why": ["d", "e"]}}
    path = configure({**entry(sandbox.kubeconfig, "user"), **acting})
    groups = ["a", "b,c", "system:authenticated"]
    expected = {"username": "żaneta", "uid": "7", "groups": groups, "extra": {"x.io/why": ["d", "e"]}}
    assert who(Cluster.connect()) == expected
    assert (
        json.loads(sandbox.kubectl("auth", "whoami", "-o", "json", kubeconfig=path))["status"]["userInfo"] == expected
    )


def test_a_revoked_token_gives_way_to_the_one_now_in_its_file(sandbox, configure, deployer, tmp_path):
    sandbox.kubectl("create", "serviceaccount", "brief", "-n", "default")
    sandbox.kubectl(
        "create", "clusterrolebinding", "brief", "--clusterrole=cluster-admin", "--serviceaccount=default:brief"
    )
    (tmp_path / "token").write_text(sandbox.kubectl("create", "token", "brief", "-n", "default").strip() + "\n")
    configure({"tokenFile": "token"})
    cluster = Cluster.connect()
    assert who(cluster)["username"] == "system:serviceaccount:default:brief"
    (tmp_path / "token").write_text(entry(deployer, "user")["token"] + "\n")
    sandbox.kubectl("delete", "serviceaccount", "brief", "-n", "default")
    eventually(lambda: who(cluster)["username"] == DEPLOYER, seconds=40)


def test_a_plugin_runs_again_when_its_token_is_rejected(configure, deployer, tmp_path):
    configure(plugin(tmp_path, {"token": "revoked"}, entry(deployer, "user")))
    assert who(Cluster.connect())["username"] == DEPLOYER
    assert len(runs(tmp_path)) == 2


def test_a_plugin_serves_a_whole_run_and_one_that_fails_stops_it(
    project, cluster, tenant, configure, deployer, tmp_path
):
    project.write_organizations({(acme := tenant("acme")): "dev-pool"})
    project.env["KUBECONFIG"] = str(configure(plugin(tmp_path)))
    assert '"./plugin" failed with exit code 3' in project.up(fails=True)
    configure(plugin(tmp_path, *[entry(deployer, "user")] * 10))
    project.up()
    assert hard_of(cluster, acme)["requests.cpu"] == "4300m"
