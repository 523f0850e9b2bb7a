"""`make sandbox` itself."""

import json
import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest
import yaml

from kubedc_quota.quota.kinds import Kind
from tests.e2e.harness import eventually
from tests.support import ROOT
from tools.sandbox import definitions
from tools.sandbox.control_plane import KubectlError, Sandbox


def start(command):
    return subprocess.Popen(
        [sys.executable, "-m", "tools.sandbox"],
        cwd=ROOT,
        env={**os.environ, "CMD": command},
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        text=True,
    )


def is_running(pid):
    try:
        return bool(Path(f"/proc/{pid}/cmdline").read_bytes())
    except OSError:
        return False


@pytest.mark.extended
def test_two_run_at_once_and_each_stops_everything_however_it_ends(tmp_path, monkeypatch):
    monkeypatch.setenv("TMPDIR", str(tmp_path))
    command = "kubectl get namespace kube-system -o jsonpath='{.metadata.uid}'; echo; read; exit 7"
    with start(command) as leaving, start(command) as killed:
        clusters = {each.stdout.readline().strip() for each in (leaving, killed)}
        assert [len(uid) for uid in clusters] == [36, 36]
        children = [
            Path(f"/proc/{each.pid}/task/{each.pid}/children").read_text().split() for each in (leaving, killed)
        ]
        assert [len(each) for each in children] == [5, 5]
        leaving.communicate("\n")
        killed.send_signal(signal.SIGKILL)
    assert leaving.returncode == 7
    eventually(lambda: not any(is_running(pid) for each in children for pid in each))


@pytest.mark.extended
def test_the_demo_shows_a_quota_refusing_a_pod():
    with start("make demo") as demo:
        output, _ = demo.communicate()
    assert demo.returncode == 0, output
    assert output.count("admitted") == 2
    assert "exceeded hierarchical quota" in output


@pytest.fixture(scope="module")
def without_upstream():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(definitions, "UPSTREAM_CRDS", ROOT / "absent")
        with Sandbox() as sandbox:
            yield sandbox


def test_minimal_crds_stand_in_for_the_real_ones(without_upstream):
    kinds = without_upstream.kubectl("api-resources", "-o", "name").split()
    assert {"cephobjectstoreusers.ceph.rook.io", "organizations.kube-dc.com", "eips.kube-dc.com"} <= set(kinds)


def test_the_api_server_accepts_the_watch_manifest_under_the_restricted_profile(without_upstream):
    without_upstream.kubectl("label", "namespace", "kube-dc", "pod-security.kubernetes.io/warn=restricted")
    flags = ["--server-side", "--dry-run=server", "--validate=strict", "--warnings-as-errors"]
    assert "deployment.apps/" in without_upstream.kubectl("apply", *flags, "-f", str(ROOT / "deploy" / "watch.yaml"))


def test_the_operators_cron_job_may_ask_every_stack_for_a_new_run(without_upstream):
    sandbox, file = without_upstream, ROOT / "deploy" / "operator-stacks.yaml"
    sandbox.apply([definitions.minimal_crd(Kind("pulumi.com/v1", "Stack", "stacks"))])
    sandbox.kubectl("wait", "--for=condition=Established", "crd/stacks.pulumi.com")
    sandbox.kubectl("label", "--overwrite", "namespace", "kube-dc", "pod-security.kubernetes.io/warn=restricted")
    sandbox.kubectl("apply", "--server-side", "--validate=strict", "--warnings-as-errors", "-f", str(file))
    [job] = [each for each in yaml.safe_load_all(file.read_text()) if each["kind"] == "CronJob"]
    pod = job["spec"]["jobTemplate"]["spec"]["template"]["spec"]
    arguments = [each.replace("$(POD)", "retry-1") for each in pod["containers"][0]["command"][1:]]
    sandbox.kubectl(*arguments, kubeconfig=sandbox.kubeconfig_of(pod["serviceAccountName"]))
    stacks = json.loads(sandbox.kubectl("get", "stacks.pulumi.com", "-n", "kube-dc", "-o", "json"))["items"]
    assert [each["metadata"]["annotations"]["pulumi.com/reconciliation-request"] for each in stacks] == ["retry-1"] * 2


def test_a_paused_controller_does_its_work_once_it_is_resumed(without_upstream):
    def accounts():
        return without_upstream.kubectl("get", "serviceaccounts", "-n", "paused", "-o", "name")

    with without_upstream.paused("kube-controller-manager"):
        without_upstream.kubectl("create", "namespace", "paused")
        time.sleep(1)
        assert not accounts()
    eventually(accounts)


def test_hnc_can_be_stopped_and_started_again(without_upstream):
    def hnc_has_seen(namespace):
        return "tree.hnc.x-k8s.io/depth" in without_upstream.kubectl("get", "namespace", namespace, "--show-labels")

    without_upstream.stop_hnc()
    without_upstream.kubectl("create", "namespace", "unwatched")
    assert not hnc_has_seen("unwatched")
    without_upstream.start_hnc()
    eventually(lambda: hnc_has_seen("unwatched"))

    without_upstream.stop_hnc(keep_webhooks=True)
    with pytest.raises(KubectlError, match="failed calling webhook"):
        without_upstream.kubectl("create", "namespace", "refused")
    without_upstream.start_hnc()
    without_upstream.kubectl("create", "namespace", "refused")
