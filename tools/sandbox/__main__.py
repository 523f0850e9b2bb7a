"""`make sandbox`: a shell, or $CMD, with a control plane. `--bare COMMAND` leaves the control plane out."""

import os
import signal
import subprocess
import sys
import time

from tools import ToolError, say
from tools.sandbox.control_plane import Sandbox
from tools.sandbox.isolation import die_with_parent, isolate
from tools.toolchain.builds import ACTIONLINT, HNC
from tools.toolchain.environment import fetch_provider, pulumi_environment
from tools.toolchain.kubernetes import control_plane_folder


def main(arguments: list[str]) -> int:
    bare = arguments[:1] == ["--bare"]
    # Whatever must be built or downloaded comes first: inside there is no network.
    binaries = control_plane_folder()
    HNC.folder()
    environment = pulumi_environment(binaries, *([ACTIONLINT.folder()] if bare else []))
    fetch_provider(environment)
    isolate()
    os.environ.update(environment, KUBECONFIG=os.devnull, NO_PROXY="*", no_proxy="*")
    if bare:
        os.execvp(arguments[1], arguments[1:])

    for ending in (signal.SIGTERM, signal.SIGHUP):
        signal.signal(ending, lambda number, _: sys.exit(128 + number))
    say("Starting etcd, kube-apiserver, kube-controller-manager and HNC: about 10 s.")
    started = time.monotonic()
    with Sandbox() as sandbox:
        os.environ.update(KUBECONFIG=str(sandbox.kubeconfig), KUBEDC_SANDBOX=str(sandbox.folder))
        if not os.environ.get("PULUMI_BACKEND_URL", "").startswith("file://"):
            (state := sandbox.folder / "state").mkdir()
            os.environ.update(PULUMI_BACKEND_URL=state.as_uri(), PULUMI_CONFIG_PASSPHRASE="")
        say(f"Ready in {time.monotonic() - started:.0f} s. Logs are in {sandbox.folder}.")
        if command := os.environ.pop("CMD", ""):
            return _run(["bash", "-c", command])
        say("`make demo` deploys example tenants. Leaving this shell stops everything.")
        return _run([os.environ.get("SHELL", "bash")])


def _run(command: list[str]) -> int:
    with subprocess.Popen(command, preexec_fn=die_with_parent) as process:
        # Ctrl-C is for what runs inside.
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
