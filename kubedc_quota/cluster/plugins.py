"""Credentials that an exec plugin supplies.

No message quotes a plugin's arguments, environment or output, as any of them may be a secret.
"""

import base64
import math
import os
import subprocess
from datetime import datetime
from typing import Any

import orjson

from kubedc_quota.cluster.kubeconfig import ConfigEntry
from kubedc_quota.errors import CannotRunError, printable, quote

# This is long enough for a user to sign in with a browser.
EXEC_SECONDS = 300

_VERSIONS = ("client.authentication.k8s.io/v1", "client.authentication.k8s.io/v1beta1")
_TRY_IT = "Check that `kubectl get namespace kube-system` works, and sign in again if it asks."
_SUCCESSORS = {
    "oidc": "`kubectl oidc-login get-token`, from the plugin int128/kubelogin",
    "azure": "`kubelogin get-token`, from the plugin Azure/kubelogin",
    "gcp": "`gke-gcloud-auth-plugin`",
}


def run_exec(plugin: ConfigEntry, cluster: ConfigEntry) -> tuple[str, str, float]:
    """Returns a token, a certificate with its key, and their expiry. The token or the certificate may be empty."""
    version = plugin.get("apiVersion", str)
    if version not in _VERSIONS:
        raise plugin.error(f"apiVersion must be {' or '.join(_VERSIONS)}.")
    if not (command := plugin.get("command", str)):
        raise plugin.error("has no command. Add one.")
    interactive = _is_interactive(plugin)
    spec: dict[str, Any] = {"interactive": interactive}
    if plugin.get("provideClusterInfo", bool):
        spec["cluster"] = _describe(cluster)
    request = {"apiVersion": version, "kind": "ExecCredential", "spec": spec}
    variables = {variable.get("name", str): variable.get("value", str) for variable in plugin.children("env")}
    variables["KUBERNETES_EXEC_INFO"] = orjson.dumps(request, default=str, option=orjson.OPT_NON_STR_KEYS).decode()
    # A user may have put a whole command line in `command`, and its options may contain a secret.
    name = quote(command.split(" -")[0], limit=120)
    try:
        # The plugin's stderr is not captured, because the plugin asks the user to sign in there.
        result = subprocess.run(
            [plugin.path("command") if os.sep in command else command, *plugin.texts("args")],
            env=os.environ | variables,
            stdin=None if interactive else subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            timeout=EXEC_SECONDS,
        )
    except subprocess.TimeoutExpired:
        raise plugin.error(f"{name} did not finish in {EXEC_SECONDS} s. {_TRY_IT}") from None
    except (OSError, ValueError) as error:
        cause = getattr(error, "strerror", "its args or env are not valid")
        hint = printable(" ".join(plugin.get("installHint", str).split())) or "Install it, or correct the entry."
        raise plugin.error(f"{name} cannot be run: {cause}. {hint}") from None
    if result.returncode:
        raise plugin.error(f"{name} failed with exit code {result.returncode}. {_TRY_IT}")
    try:
        return _credential_in(result.stdout, version)
    except (ValueError, TypeError, KeyError, AttributeError):
        wanted = f"an ExecCredential of {version} with a token, or a certificate and its key"
        raise plugin.error(f"{name} did not print {wanted}. {_TRY_IT}") from None


def _is_interactive(plugin: ConfigEntry) -> bool:
    mode = plugin.get("interactiveMode", str) or "IfAvailable"
    if mode not in ("Never", "IfAvailable", "Always"):
        raise plugin.error("interactiveMode must be Never, IfAvailable or Always.")
    if mode == "Always" and not os.isatty(0):
        raise plugin.error("interactiveMode is Always, and there is no terminal. Sign in first, and use IfAvailable.")
    return mode != "Never" and os.isatty(0)


def _describe(cluster: ConfigEntry) -> dict[str, Any]:
    shared = ("server", "tls-server-name", "insecure-skip-tls-verify", "proxy-url", "disable-compression")
    extensions = {item.get("name", str): item.fields.get("extension") for item in cluster.children("extensions")}
    described = {
        **{key: cluster.fields.get(key) for key in shared},
        "certificate-authority-data": base64.b64encode(cluster.pem("certificate-authority").encode()).decode(),
        "config": extensions.get("client.authentication.k8s.io/exec"),
    }
    return {key: value for key, value in described.items() if value}


def _credential_in(output: bytes, version: str) -> tuple[str, str, float]:
    reply = orjson.loads(output.decode("utf-8-sig"))
    status = reply["status"]
    fields = ("token", "clientCertificateData", "clientKeyData", "expirationTimestamp")
    token, certificate, key, ends = ((status.get(field) or "").strip() for field in fields)
    if reply["apiVersion"] != version or bool(certificate) != bool(key) or not (token or key):
        raise ValueError
    return token, key and f"{certificate}\n{key}\n", datetime.fromisoformat(ends).timestamp() if ends else math.inf


def auth_provider_error(user: ConfigEntry) -> CannotRunError:
    provider = user.child("auth-provider")
    successor = _SUCCESSORS.get(provider.get("name", str), "your provider's exec plugin")
    return provider.error(f"is not supported. Replace it with an `exec` entry that runs {successor}.")
