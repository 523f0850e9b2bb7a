"""A real Ceph gateway on loopback: one monitor, one OSD that keeps its data in memory, and radosgw."""

import json
import shutil
import subprocess
import tempfile
import time
import uuid
from pathlib import Path
from typing import NamedTuple, Self
from urllib.request import urlopen

from tools import ToolError
from tools.sandbox.isolation import die_with_parent, is_isolated
from tools.sandbox.ports import free_port

PACKAGES = "ceph-mon ceph-osd radosgw"

_CONFIGURATION = """
[global]
fsid = {fsid}
mon host = v2:127.0.0.1:{monitor_port}
auth cluster required = none
auth service required = none
auth client required = none
ms mon client mode = crc
mon data avail crit = 0
osd objectstore = memstore
memstore device bytes = 1073741824
osd pool default size = 1
osd pool default pg num = 1
osd pool default pgp num = 1
osd pool default pg autoscale mode = off
osd crush chooseleaf type = 0
mon data = {folder}/mon
osd data = {folder}/osd
rgw data = {folder}
run dir = {folder}
crash dir = {folder}
admin socket =
log file = {folder}/$name.log
mon cluster log file = {folder}/cluster.log
rgw frontends = beast endpoint=127.0.0.1:{port}
# By default the gateway checks a quota against usage figures that are up to ten minutes old.
rgw bucket quota ttl = 0
rgw user quota bucket sync interval = 1

[osd]
public addr = 127.0.0.1
cluster addr = 127.0.0.1
"""


class Keys(NamedTuple):
    access_key: str
    secret_key: str


class Gateway:
    """Use it in a `with`, from the main thread: each process dies with the thread that started it."""

    def __enter__(self) -> Self:
        if not is_isolated():
            raise ToolError(
                "Ceph runs only in the sandbox's network namespace. Use `make sandbox CEPH=1` or `make e2e`."
            )
        if not all(map(shutil.which, PACKAGES.split())):
            raise ToolError(f"Ceph is not installed. On Debian: apt-get install --no-install-recommends {PACKAGES}")
        self._temporary = tempfile.TemporaryDirectory(prefix="kubedc-ceph-")
        self._folder = Path(self._temporary.name)
        self._port = free_port()
        self.configuration = self._folder / "ceph.conf"
        self.url = f"http://127.0.0.1:{self._port}"
        self._processes: list[subprocess.Popen[bytes]] = []
        try:
            self._start()
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *_: object) -> None:
        for process in reversed(self._processes):
            process.kill()
            process.wait()
        self._temporary.cleanup()

    def sync_usage(self, user: str) -> None:
        """Updates the usage totals that the user's quota is checked against. The gateway does so only now and then."""
        self._run("radosgw-admin", "user", "stats", f"--uid={user}", "--sync-stats")

    def _start(self) -> None:
        values = {"fsid": uuid.uuid4(), "monitor_port": free_port(), "port": self._port, "folder": self._folder}
        self.configuration.write_text(_CONFIGURATION.format(**values))
        (self._folder / "osd").mkdir()
        self._run("ceph-mon", "-i", "a", "--mkfs")
        self._spawn("ceph-mon", "-i", "a")
        disk = str(uuid.uuid4())
        self._run("ceph", "osd", "new", disk)
        self._run("ceph-osd", "-i", "0", "--mkfs", "--osd-uuid", disk)
        self._spawn("ceph-osd", "-i", "0")
        self._spawn("radosgw")
        self._await_gateway()
        self.admin = self._create_user("rgw-admin-ops-user", "users=*;buckets=*")
        self.reader = self._create_user("kubedc-quota-reader", "buckets=read")
        self.blocker = self._create_user("kubedc-quota-deployer", "buckets=read,write;users=read")

    def _create_user(self, name: str, capabilities: str) -> Keys:
        user = self._run(
            "radosgw-admin", "user", "create", f"--uid={name}", f"--display-name={name}", f"--caps={capabilities}"
        )
        [keys] = json.loads(user)["keys"]
        return Keys(keys["access_key"], keys["secret_key"])

    def _await_gateway(self) -> None:
        deadline = time.monotonic() + 180
        while time.monotonic() < deadline and all(process.poll() is None for process in self._processes):
            try:
                urlopen(self.url, timeout=5).close()
                return
            except OSError:
                time.sleep(0.3)
        logs = "\n".join(f"{log.name}: {log.read_text()[-600:]}" for log in sorted(self._folder.glob("*.log")))
        raise ToolError(f"{logs}\nCeph's gateway did not start.")

    def _command(self, program: str, *arguments: str) -> list[str]:
        return [program, "--conf", str(self.configuration), *arguments]

    def _run(self, *command: str) -> str:
        # Debian's `ceph` is a script for the system's own Python.
        result = subprocess.run(
            self._command(*command), env={"PATH": "/usr/bin:/bin"}, capture_output=True, text=True, timeout=120
        )
        if result.returncode:
            raise ToolError(f"{result.stderr[-2000:]}\n{' '.join(command[:3])} failed.")
        return result.stdout

    def _spawn(self, *command: str) -> None:
        quiet = subprocess.DEVNULL
        self._processes.append(
            subprocess.Popen(
                self._command(*command, "-f"),
                stdin=quiet,
                stdout=quiet,
                stderr=quiet,
                start_new_session=True,
                preexec_fn=die_with_parent,
            )
        )
