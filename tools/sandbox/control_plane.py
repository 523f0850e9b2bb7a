"""Starts and stops the sandbox's processes."""

import json
import os
import secrets
import signal
import subprocess
import tempfile
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Self

from kubedc_quota.quota.kinds import Manifest
from tools import ToolError
from tools.sandbox import definitions
from tools.sandbox.certificates import self_signed
from tools.sandbox.isolation import die_with_parent, is_isolated
from tools.sandbox.ports import free_port
from tools.toolchain.builds import HNC
from tools.toolchain.kubernetes import control_plane_folder

CONTEXT = "kubedc-sandbox"

_USERS = {
    "admin": ("sandbox-admin", "system:masters"),
    "controllers": ("system:kube-controller-manager", ""),
    # HNC is not in system:masters, so a policy that forgets to exempt HNC breaks it here as on a real cluster.
    "hnc": ("system:serviceaccount:hnc-system:default", "system:serviceaccounts:hnc-system"),
}
_SYSTEM_NAMESPACES = ("kube-system", "kube-public", "kube-node-lease", "hnc-system", "kube-dc", "rook-ceph")
_PROPAGATE_LIMIT_RANGES = {
    "apiVersion": "hnc.x-k8s.io/v1alpha2",
    "kind": "HNCConfiguration",
    "metadata": {"name": "config"},
    "spec": {"resources": [{"resource": "limitranges", "mode": "Propagate"}]},
}


class KubectlError(RuntimeError):
    pass


class Sandbox:
    """Use it in a `with`, from the main thread: each process dies with the thread that started it."""

    def __init__(self, *, enable_hrq: bool = True) -> None:
        self.binaries = control_plane_folder()
        self._hnc = HNC.folder()
        self._enable_hrq = enable_hrq
        self._processes: dict[str, subprocess.Popen[bytes]] = {}
        self._tokens = {name: secrets.token_hex(16) for name in _USERS}

    def __enter__(self) -> Self:
        if not is_isolated():
            raise ToolError(
                "The sandbox runs only in a network namespace of its own. Use `make sandbox` or `make e2e`."
            )
        self._temporary = tempfile.TemporaryDirectory(prefix="kubedc-sandbox-")
        self.folder = Path(self._temporary.name)
        self.port = free_port()
        self._etcd = f"http://127.0.0.1:{free_port()}"
        try:
            self._start()
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *_: object) -> None:
        for name in reversed(list(self._processes)):
            self.stop(name)
        self._temporary.cleanup()

    def kubectl(self, *arguments: str, stdin: str = "", kubeconfig: Path | None = None) -> str:
        command = [str(self.binaries / "kubectl"), f"--kubeconfig={kubeconfig or self.kubeconfig}"]
        command += [f"--cache-dir={self.folder / 'kubectl'}", *arguments]
        result = subprocess.run(command, input=stdin, capture_output=True, text=True)
        if result.returncode:
            raise KubectlError(result.stderr.strip())
        return result.stdout

    def apply(self, manifests: Iterable[Manifest]) -> None:
        objects = json.dumps({"apiVersion": "v1", "kind": "List", "items": list(manifests)})
        self.kubectl("apply", "--server-side", "--force-conflicts", "--validate=false", "-f", "-", stdin=objects)

    def kubeconfig_of(self, service_account: str, namespace: str = "kube-dc") -> Path:
        token = self.kubectl("create", "token", service_account, "-n", namespace, "--duration=24h").strip()
        return self.write_kubeconfig(f"{namespace}-{service_account}", token)

    def write_kubeconfig(self, name: str, token: str) -> Path:
        cluster = {"server": f"https://127.0.0.1:{self.port}", "certificate-authority": str(self.serving.certificate)}
        config = {
            "apiVersion": "v1",
            "kind": "Config",
            "current-context": CONTEXT,
            "contexts": [{"name": CONTEXT, "context": {"cluster": CONTEXT, "user": name}}],
            "clusters": [{"name": CONTEXT, "cluster": cluster}],
            "users": [{"name": name, "user": {"token": token}}],
        }
        path = self.folder / f"{name}.kubeconfig"
        path.write_text(json.dumps(config))
        return path

    @contextmanager
    def paused(self, name: str) -> Iterator[None]:
        """A paused process keeps its sockets, so a call to a paused HNC's webhook hangs until it times out."""
        process = self._processes[name]
        process.send_signal(signal.SIGSTOP)
        try:
            yield
        finally:
            process.send_signal(signal.SIGCONT)

    def pid_of(self, name: str) -> int:
        return self._processes[name].pid

    def stop(self, name: str) -> None:
        """The names are etcd, kube-apiserver, kube-controller-manager and hnc-manager."""
        process = self._processes.pop(name)
        process.kill()
        process.wait()

    def start_api_server(self) -> None:
        signing_key = self.folder / "service-accounts" / "tls.key"
        self._spawn(
            self.binaries / "kube-apiserver",
            f"--etcd-servers={self._etcd}",
            "--bind-address=127.0.0.1",
            "--advertise-address=127.0.0.1",
            "--endpoint-reconciler-type=none",
            f"--secure-port={self.port}",
            f"--tls-cert-file={self.serving.certificate}",
            f"--tls-private-key-file={self.serving.key}",
            f"--token-auth-file={self.folder / 'tokens.csv'}",
            "--authorization-mode=RBAC",
            "--service-account-issuer=https://localhost",
            f"--service-account-key-file={signing_key}",
            f"--service-account-signing-key-file={signing_key}",
            "--service-cluster-ip-range=10.96.0.0/16",
        )
        self._retry_until_ready(lambda: self.kubectl("get", "--raw=/readyz"))

    def stop_hnc(self, *, keep_webhooks: bool = False) -> None:
        """HNC's webhooks fail closed. With `keep_webhooks`, the API server refuses every write that they cover."""
        self.stop("hnc-manager")
        if not keep_webhooks:
            for webhook in self._hnc_webhooks:
                self.kubectl("delete", webhook["kind"], webhook["metadata"]["name"])
            self._retry_until_ready(lambda: self.kubectl("create", "namespace", "probe", "--dry-run=server"))

    def start_hnc(self) -> None:
        port = free_port()
        certificate = self._hnc_certificate
        self._spawn(
            self._hnc / "hnc-manager",
            f"--kubeconfig={self.folder / 'hnc.kubeconfig'}",
            "--enable-stackdriver=false",
            f"--enable-hrq={str(self._enable_hrq).lower()}",
            f"--webhook-server-port={port}",
            f"--metrics-addr=127.0.0.1:{free_port()}",
            f"--health-probe-bind-address=127.0.0.1:{free_port()}",
            "--max-reconciles=10",
            *(f"--excluded-namespace={name}" for name in _SYSTEM_NAMESPACES),
        )
        webhooks = definitions.hnc_webhooks(self._hnc / "config", port, certificate.bundle, hrq=self._enable_hrq)
        self._hnc_webhooks = list(webhooks)
        self.apply(self._hnc_webhooks)
        self._retry_until_ready(lambda: self.kubectl("create", "namespace", "probe", "--dry-run=server"))

    def _start(self) -> None:
        self.serving = self_signed(self.folder / "serving")
        self_signed(self.folder / "service-accounts")
        self._hnc_certificate = self_signed(self.folder / "k8s-webhook-server" / "serving-certs")
        rows = [f"{self._tokens[key]},{user},{key},{group}".rstrip(",") for key, (user, group) in _USERS.items()]
        (self.folder / "tokens.csv").write_text("\n".join(rows))
        kubeconfigs = {name: self.write_kubeconfig(name, token) for name, token in self._tokens.items()}
        self.kubeconfig = kubeconfigs["admin"]

        self._spawn(
            self.binaries / "etcd",
            f"--data-dir={self.folder / 'etcd'}",
            "--unsafe-no-fsync",
            f"--listen-client-urls={self._etcd}",
            f"--advertise-client-urls={self._etcd}",
            f"--listen-peer-urls=http://127.0.0.1:{free_port()}",
        )
        self.start_api_server()
        namespaces = [
            {"apiVersion": "v1", "kind": "Namespace", "metadata": {"name": name}} for name in _SYSTEM_NAMESPACES
        ]
        self.apply([*definitions.crds(self._hnc / "config"), *namespaces])
        self.kubectl("create", "clusterrolebinding", "hnc", "--clusterrole=cluster-admin", f"--user={_USERS['hnc'][0]}")
        self.apply(definitions.identities())
        self._retry_until_ready(lambda: self.apply([_PROPAGATE_LIMIT_RANGES]))
        self._spawn(
            self.binaries / "kube-controller-manager",
            f"--kubeconfig={kubeconfigs['controllers']}",
            "--use-service-account-credentials",
            # With this key, a service account's Secret gets a token, which the kubeconfigs in the docs need.
            f"--service-account-private-key-file={self.folder / 'service-accounts' / 'tls.key'}",
            f"--root-ca-file={self.serving.certificate}",
            "--leader-elect=false",
            "--secure-port=0",
            "--kube-api-qps=200",
            "--kube-api-burst=400",
            # With no kubelet, the node lifecycle controller would taint hand-made nodes and evict their pods.
            "--controllers=*,-node-lifecycle-controller",
        )
        self.start_hnc()
        self._retry_until_ready(lambda: self.kubectl("get", "serviceaccount", "default"))

    def _spawn(self, binary: Path, *arguments: str) -> None:
        inherited = {name: os.environ[name] for name in ("PATH", "GOGC") if name in os.environ}
        with (self.folder / f"{binary.name}.log").open("ab") as log:
            self._processes[binary.name] = subprocess.Popen(
                [binary, *arguments],
                env={**inherited, "TMPDIR": str(self.folder), "HOME": str(self.folder)},
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
                # In a session of its own, the process does not get the Ctrl-C that is typed in the sandbox's shell.
                start_new_session=True,
                preexec_fn=die_with_parent,
            )

    def _retry_until_ready(self, attempt: Callable[[], object], seconds: float = 180) -> None:
        deadline = time.monotonic() + seconds
        while True:
            try:
                attempt()
                return
            except KubectlError as error:
                for name, process in self._processes.items():
                    if process.poll() is not None:
                        raise ToolError(f"{name} ended:\n{(self.folder / f'{name}.log').read_text()[-2000:]}") from None
                if time.monotonic() > deadline:
                    raise ToolError(f"The sandbox was not ready after {seconds:.0f} s: {error}") from None
                time.sleep(0.4)
