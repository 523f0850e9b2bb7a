"""A real Keycloak on loopback, with realms laid out as Kube-DC lays them out."""

import os
import signal
import ssl
import subprocess
import tempfile
import time
from functools import partial
from pathlib import Path
from typing import Any, Self

import httpx2

from tools import ToolError
from tools.sandbox.certificates import self_signed
from tools.sandbox.isolation import die_with_parent, is_isolated
from tools.sandbox.ports import free_port
from tools.toolchain.keycloak import keycloak_folder

PASSWORD = "kept-out-of-logs"
CLIENT = "kube-dc"
USERS = {"admin": ["/org-admin"], "member": [], "lead": ["/team/org-admin"]}


class Keycloak:
    """Use it in a `with`, from the main thread. `tls_url` serves the same, with a self-signed certificate."""

    def __enter__(self) -> Self:
        if not is_isolated():
            raise ToolError("Keycloak runs only in the sandbox's network namespace. Use `make e2e`.")
        self._temporary = tempfile.TemporaryDirectory(prefix="kubedc-keycloak-")
        folder = Path(self._temporary.name)
        port, tls_port = free_port(), free_port()
        self.url, self.tls_url = f"http://127.0.0.1:{port}", f"https://127.0.0.1:{tls_port}"
        self.certificate = self_signed(folder)
        log = folder / "keycloak.log"
        options = {"http-host": "127.0.0.1", "http-port": port, "https-port": tls_port, "http-enabled": "true"}
        options |= {
            "https-certificate-file": self.certificate.certificate,
            "https-certificate-key-file": self.certificate.key,
        }
        options |= {"hostname-strict": "false", "cache": "local"}
        options |= {"bootstrap-admin-username": "admin", "bootstrap-admin-password": PASSWORD}
        command = [str(keycloak_folder() / "bin" / "kc.sh"), "start", "--optimized"]
        with log.open("w") as file:
            self._process = subprocess.Popen(
                [*command, *(f"--{key}={value}" for key, value in options.items())],
                # Keycloak runs for only minutes here, so the optimizing compiler would only slow its start.
                env={**os.environ, "JAVA_OPTS_APPEND": "-XX:TieredStopAtLevel=1"},
                stdout=file,
                stderr=file,
                preexec_fn=partial(die_with_parent, signal.SIGTERM),
            )
        deadline = time.monotonic() + 300
        while not self.is_up():
            if self._process.poll() is not None or time.monotonic() > deadline:
                message = f"{log.read_text()[-2000:]}\nKeycloak did not start."
                self.__exit__()
                raise ToolError(message)
            time.sleep(0.5)
        return self

    def __exit__(self, *_: object) -> None:
        # kc.sh passes SIGTERM on. SIGKILL would end only the script, and leave Java running.
        self._process.terminate()
        self._process.wait()
        self._temporary.cleanup()

    def create_realm(self, realm: str, redirect_uri: str = "", **settings: object) -> None:
        """The realm gets the users in USERS, who all have the password PASSWORD."""
        groups = {"claim.name": "groups", "full.path": "false", "access.token.claim": "true", "id.token.claim": "true"}
        mapper = {"name": "groups", "protocol": "openid-connect", "protocolMapper": "oidc-group-membership-mapper"}
        client = {
            "clientId": CLIENT,
            "publicClient": True,
            "directAccessGrantsEnabled": True,
            "redirectUris": [redirect_uri] if redirect_uri else [],
            "attributes": {"pkce.code.challenge.method": "S256"},
            "protocolMappers": [{**mapper, "config": groups}],
        }
        users = [
            {"username": name, "email": f"{name}@example.com", "firstName": name, "lastName": realm, "enabled": True}
            | {"groups": paths, "credentials": [{"type": "password", "value": PASSWORD}]}
            for name, paths in USERS.items()
        ]
        tree = [{"name": "org-admin"}, {"name": "team", "subGroups": [{"name": "org-admin"}]}]
        self.administer(
            "POST",
            "",
            {"realm": realm, "enabled": True, "clients": [client], "groups": tree, "users": users, **settings},
        )

    def rotate_key(self, realm: str, provider: str = "rsa-generated") -> None:
        """Adds a key, with which the realm signs its tokens from now on."""
        key = {"name": provider, "providerId": provider, "providerType": "org.keycloak.keys.KeyProvider"}
        self.administer("POST", f"/{realm}/components", {**key, "config": {"priority": [str(int(time.time()))]}})

    def sign_in(self, realm: str, user: str = "admin", *, client: str = CLIENT, tls: bool = False) -> dict[str, Any]:
        form = {
            "grant_type": "password",
            "client_id": client,
            "username": user,
            "password": PASSWORD,
            "scope": "openid",
        }
        url = f"{self.tls_url if tls else self.url}/realms/{realm}/protocol/openid-connect/token"
        trusted = ssl.create_default_context(cafile=self.certificate.certificate)
        return dict(httpx2.post(url, data=form, timeout=60, verify=trusted).raise_for_status().json())

    def administer(self, method: str, path: str, body: object = None) -> httpx2.Response:
        headers = {"Authorization": f"Bearer {self.sign_in('master', client='admin-cli')['access_token']}"}
        url = f"{self.url}/admin/realms{path}"
        return httpx2.request(method, url, json=body, headers=headers, timeout=120).raise_for_status()

    def is_up(self) -> bool:
        try:
            return httpx2.get(f"{self.url}/realms/master", timeout=10).is_success
        except httpx2.TransportError:
            return False
