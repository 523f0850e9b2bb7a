"""A stand-in for the kubelet, which runs our own Deployments' pods as processes from an image's folder."""

import base64
import json
import subprocess
from contextlib import suppress

import httpx2

from tests.e2e.faults import kill_session
from tests.e2e.harness import eventually
from tools.sandbox.ports import free_port

NAMESPACE = "kube-dc"


class Kubelet:
    """A process gets only what its pod names: the arguments, the service account and the Secrets."""

    def __init__(self, sandbox, folder, variables):
        self.images = {}
        """The folder of each image that was pushed, by the image's name."""
        self.urls = {}
        """Where each container answers, by the container's name."""
        self._sandbox, self._folder, self._variables = sandbox, folder, variables
        self._processes = {}

    def start_pods(self):
        """Starts one pod for each Deployment, and marks it ready once its readiness probe passes."""
        count = len(self._get("deployments")["items"])
        eventually(lambda: len(self._get("pods")["items"]) == count)
        pods = self._get("pods")["items"]
        for pod in pods:
            self._start(pod)
        for pod in pods:
            eventually(lambda pod=pod: self._is_ready(pod["spec"]["containers"][0]))
            ready = json.dumps({"status": {"phase": "Running", "conditions": [{"type": "Ready", "status": "True"}]}})
            name = pod["metadata"]["name"]
            self._sandbox.kubectl("patch", "pod", name, "-n", NAMESPACE, "--subresource=status", "-p", ready)

    def stop(self):
        for name, process in self._processes.items():
            kill_session(process)
            print(self._log(name).read_text())

    def _start(self, pod):
        [container] = pod["spec"]["containers"]
        name, image, port = container["name"], self.images[container["image"]], free_port()
        kubeconfig = self._sandbox.kubeconfig_of(pod["spec"]["serviceAccountName"])
        environment = {"PATH": str(image / ".venv" / "bin"), "KUBECONFIG": str(kubeconfig), **self._variables}
        for source in container.get("envFrom", ()):
            environment |= self._secret(source["secretRef"]["name"])

        # The pods share loopback with the other tests, so each gets free ports. The last use of an option wins.
        arguments = [*self._mount_secrets(pod, container), "--host=127.0.0.1", f"--port={port}"]
        if any(argument.startswith("--admission-port") for argument in arguments):
            arguments.append(f"--admission-port={free_port()}")
        with self._log(name).open("w") as log:
            self._processes[name] = subprocess.Popen(
                ["quotactl", *arguments], cwd=image, env=environment, stdout=log, stderr=log, start_new_session=True
            )
        self.urls[name] = f"http://127.0.0.1:{port}"

    def _mount_secrets(self, pod, container):
        """Returns the container's arguments, with each mount's path replaced by the folder that has its files."""
        secrets = {volume["name"]: volume["secret"] for volume in pod["spec"]["volumes"] if "secret" in volume}
        arguments = container["args"]
        for mount in container["volumeMounts"]:
            if mount["name"] not in secrets:
                continue
            folder = self._folder / mount["name"]
            folder.mkdir()
            for key, value in self._secret(secrets[mount["name"]]["secretName"]).items():
                (folder / key).write_text(value)
            arguments = [argument.replace(f"={mount['mountPath']}/", f"={folder}/") for argument in arguments]
        return arguments

    def _is_ready(self, container):
        name = container["name"]
        assert self._processes[name].poll() is None, self._log(name).read_text()
        with suppress(httpx2.TransportError):
            return httpx2.get(self.urls[name] + container["readinessProbe"]["httpGet"]["path"]).is_success
        return False

    def _secret(self, name):
        data = eventually(lambda: self._get("secret", name).get("data"))
        return {key: base64.b64decode(value).decode() for key, value in data.items()}

    def _get(self, *what):
        return json.loads(self._sandbox.kubectl("get", *what, "-n", NAMESPACE, "-o", "json"))

    def _log(self, name):
        return self._folder / f"{name}.log"
