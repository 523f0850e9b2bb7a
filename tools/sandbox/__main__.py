"""`make sandbox`: starts a control plane in a network namespace, and runs a shell or $CMD there.

`--bare COMMAND` runs the command in the network namespace, and starts no control plane.
"""

import os
import signal
import subprocess
import sys
import time
from contextlib import ExitStack

from kubedc_quota.cluster.client import Cluster
from kubedc_quota.cluster.gateway import ACCESS_KEY_VARIABLE, SECRET_KEY_VARIABLE
from tools import ToolError, say
from tools.sandbox.ceph import Gateway
from tools.sandbox.control_plane import Sandbox
from tools.sandbox.isolation import die_with_parent, isolate
from tools.toolchain.builds import HNC, TEST_TOOLS
from tools.toolchain.environment import fetch_provider, pulumi_environment
from tools.toolchain.kubernetes import control_plane_folder


def main(arguments: list[str]) -> int:
    bare = arguments[:1] == ["--bare"]
    # Build and download everything first, because there is no network after `isolate`.
    binaries = control_plane_folder()
    HNC.folder()
    test_tools = [tool.folder() for tool in TEST_TOOLS] if bare else []
    environment = pulumi_environment(binaries, *test_tools)
    fetch_provider(environment)
    isolate()
    os.environ.update(environment, KUBECONFIG=os.devnull, NO_PROXY="*", no_proxy="*")
    if bare:
        os.execvp(arguments[1], arguments[1:])

    for stop_signal in (signal.SIGTERM, signal.SIGHUP):
        signal.signal(stop_signal, lambda number, _: sys.exit(128 + number))
    say("Starting etcd, kube-apiserver, kube-controller-manager and HNC: about 10 s.")
    started = time.monotonic()
    with Sandbox() as sandbox, ExitStack() as extras:
        os.environ.update(KUBECONFIG=str(sandbox.kubeconfig), KUBEDC_SANDBOX=str(sandbox.folder))
        if not os.environ.get("PULUMI_BACKEND_URL", "").startswith("file://"):
            state = sandbox.folder / "state"
            state.mkdir()
            os.environ.update(PULUMI_BACKEND_URL=state.as_uri(), PULUMI_CONFIG_PASSPHRASE="")
        if os.environ.get("CEPH"):
            _add_object_store(extras)
        say(f"Ready in {time.monotonic() - started:.0f} s. Logs are in {sandbox.folder}.")
        if command := os.environ.pop("CMD", ""):
            return _run(["bash", "-c", command])
        say("`make demo` deploys example tenants. Leaving this shell stops everything.")
        return _run([os.environ.get("SHELL", "bash")])


def _add_object_store(extras: ExitStack) -> None:
    from tools.fakes.rook import RookStandIn  # Imported here, because only CEPH=1 needs boto3.

    say("Starting Ceph's gateway, and a stand-in for Rook's operator: about 15 s.")
    gateway = extras.enter_context(Gateway())
    extras.enter_context(RookStandIn(Cluster.connect(), gateway))
    os.environ.update(zip((ACCESS_KEY_VARIABLE, SECRET_KEY_VARIABLE), gateway.reader, strict=True))
    os.environ.update(S3_URL=gateway.url, CEPH_CONF=str(gateway.configuration))
    say(
        "To see S3 use, pass --set objectStore.adminUrl=$S3_URL. `radosgw-admin user info --uid=ORG` has a user's keys."
    )


def _run(command: list[str]) -> int:
    with subprocess.Popen(command, preexec_fn=die_with_parent) as process:
        # Ctrl-C must interrupt the command in the sandbox, and not stop the sandbox itself.
        signal.signal(signal.SIGINT, lambda *_: None)
        try:
            return process.wait()
        finally:
            process.kill()


if __name__ == "__main__":
    try:
        sys.exit(main(sys.argv[1:]))
    except KeyboardInterrupt:
        raise ToolError("Interrupted. Run it again to carry on.") from None
