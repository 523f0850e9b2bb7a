"""`quotactl serve` as a process, with the arguments of deploy/server.yaml."""

import re

import httpx2
import yaml

from tests.e2e.harness import STACK, eventually
from tests.server.world import SUBSCRIPTION, WEBHOOK, data
from tests.support import ROOT
from tools.fakes.stripe import signed
from tools.sandbox.certificates import self_signed
from tools.sandbox.ports import free_port

MANIFEST = ROOT / "deploy" / "server.yaml"


class Server:
    def __init__(self, project, kubeconfig, keycloak, stripe):
        self.project, self.keycloak, self.stripe = project, keycloak, stripe
        self.certificate, self.admission_port = self_signed(project.folder / "tls"), free_port()
        self.log = project.folder / "server.log"
        self.env = {"KUBECONFIG": str(kubeconfig), "KEYCLOAK_URL": keycloak.url, **stripe.variables}
        self.process = None

    def start(self, port=0, **env):
        deployment = next(yaml.safe_load_all(MANIFEST.read_text()))
        arguments = deployment["spec"]["template"]["spec"]["containers"][0]["args"]
        arguments += [
            f"--stack={STACK}",
            "--host=127.0.0.1",
            f"--port={port}",
            f"--admission-port={self.admission_port}",
        ]
        arguments += [f"--tls-cert={self.certificate.certificate}", f"--tls-key={self.certificate.key}"]
        with self.log.open("w") as log:
            self.process = self.project.start("quotactl", *arguments, env=self.env | env, stdout=log)
        self.url = eventually(self._address)
        self.client = httpx2.Client(base_url=self.url, timeout=60)

    def stop(self):
        self.process.terminate()
        assert self.process.wait(60) == 0

    def ask(self, realm, method, path, body=None):
        return self.client.request(method, path, json=body, headers=self.keycloak.headers(realm))

    def buy(self, realm, plan):
        session = data(self.ask(realm, "POST", SUBSCRIPTION, {"planId": plan}))["sessionId"]
        subscription = self.stripe.pay(session)
        data(self.ask(realm, "POST", "/api/billing/verify-checkout", {"sessionId": session}))
        return subscription

    def deliver(self, event):
        data(self.client.post(WEBHOOK, **signed(event)))

    def _address(self):
        assert self.process.poll() is None, self.log.read_text()
        return next(iter(re.findall(r"API is at (\S+)/api/docs", self.log.read_text())), None)
