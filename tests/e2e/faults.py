"""Ways to make a run go wrong at a chosen point."""

import os
import signal
import socket
from contextlib import contextmanager, suppress
from pathlib import Path

from kubedc_quota.cluster.client import ClusterError
from kubedc_quota.quota import kinds
from kubedc_quota.quota.kinds import ObjectKey
from tests.e2e.harness import eventually
from tools.sandbox.ports import free_port


def refusal(write):
    """The cluster's message if it refuses, else None."""
    try:
        write()
    except ClusterError as error:
        return str(error)
    return None


@contextmanager
def obstructed(cluster, kind, condition="true"):
    """Real writes of this kind go to a webhook that is down, so they fail; dry runs pass.

    Call `listen()` on the socket that this yields and they hang instead, until `accept()` has shown that one came.
    """
    hook = ObjectKey(kinds.WEBHOOK, "", "obstruction")

    def probe():
        cluster.apply(ObjectKey(kinds.CONFIG_MAP, "default", "probe"), {}, dry_run=True)

    def rule(kind):
        return {
            "apiGroups": [kind.group],
            "apiVersions": ["*"],
            "resources": [kind.plural],
            "operations": ["CREATE", "UPDATE"],
        }

    ours = f"!request.dryRun && request.userInfo.username.endsWith('deployer') && request.kind.kind == '{kind.name}'"
    with socket.socket() as webhook:
        webhook.bind(("127.0.0.1", port := free_port()))
        webhook.settimeout(120)
        definition = {
            "name": "obstruction.example.com",
            "admissionReviewVersions": ["v1"],
            "sideEffects": "None",
            "timeoutSeconds": 30,
            "clientConfig": {"url": f"https://127.0.0.1:{port}"},
            "rules": [rule(kind), rule(kinds.CONFIG_MAP)],
            "matchConditions": [
                {"name": "it", "expression": f"object.metadata.name == 'probe' || ({ours} && {condition})"}
            ],
        }
        cluster.apply(hook, {"webhooks": [definition]})
        try:
            eventually(lambda: refusal(probe))
            yield webhook
        finally:
            cluster.delete(hook)
    eventually(lambda: not refusal(probe))


def kill_session(process):
    """SIGKILL a process that was started with `start_new_session`, and all it started, as a lost machine would."""
    members = []
    for pid in (int(entry.name) for entry in Path("/proc").iterdir() if entry.name.isdigit()):
        with suppress(ProcessLookupError):
            if os.getsid(pid) == process.pid:
                os.kill(pid, signal.SIGSTOP)
                members.append(pid)
    for pid in members:
        with suppress(ProcessLookupError):
            os.kill(pid, signal.SIGKILL)
    process.communicate()


def fingerprint(sandbox):
    """Everything that a run could write, without the status that controllers keep changing."""
    template = "{range .items[*]}{.metadata.uid} {.metadata.labels} {.spec} {.data}{'\\n'}{end}"
    managed = "hrq,limitranges,configmaps,cephobjectstoreusers,resourcequotas"
    selector = "billing.kube-dc.com/owner,!hnc.x-k8s.io/inherited-from"
    return sandbox.kubectl("get", managed, "-A", "-l", selector, "-o", f"jsonpath={template}")
