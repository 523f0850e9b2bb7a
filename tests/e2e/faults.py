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


def obstructed(cluster, kind, condition="true"):
    """Real writes of this kind go to a webhook that is down, so they fail; dry runs pass.

    Call `listen()` on the socket that this yields and they hang instead, until `accept()` has shown that one came.
    """
    return _intercepted(cluster, kind, f"request.userInfo.username.endsWith('deployer') && {condition}")


@contextmanager
def slow_hnc(cluster):
    """Each write of HNC's to an HRQ takes three seconds."""
    by_hnc = "request.userInfo.username.contains('hnc-system')"
    with _intercepted(cluster, kinds.HRQ, by_hnc, timeoutSeconds=3, failurePolicy="Ignore") as webhook:
        webhook.listen()
        yield webhook


@contextmanager
def _intercepted(cluster, kind, condition, **options):
    hook = ObjectKey(kinds.WEBHOOK, "", "obstruction")

    def probe():
        cluster.apply(ObjectKey(kinds.CONFIG_MAP, "default", "probe"), {}, dry_run=True)

    def definition(name, kind, expression):
        rule = {"apiGroups": [kind.group], "apiVersions": ["*"], "resources": [kind.plural]}
        return {
            "name": f"{name}.example.com",
            "admissionReviewVersions": ["v1"],
            "sideEffects": "None",
            "timeoutSeconds": 30,
            "clientConfig": {"url": f"https://127.0.0.1:{port}"},
            "rules": [{**rule, "operations": ["CREATE", "UPDATE"]}],
            "matchConditions": [{"name": "it", "expression": expression}],
        }

    with socket.socket() as webhook:
        webhook.bind(("127.0.0.1", port := free_port()))
        webhook.settimeout(120)
        writes = definition("obstruction", kind, f"!request.dryRun && {condition}") | options
        probes = definition("probe", kinds.CONFIG_MAP, "object.metadata.name == 'probe'")
        cluster.apply(hook, {"webhooks": [writes, probes]})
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
