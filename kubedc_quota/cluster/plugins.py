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

from kubedc_quota.cluster.kubeconfig import Entry
from kubedc_quota.errors import CannotRunError, printable, quote

# Long enough to sign in with a browser.
EXEC_SECONDS = 300

_VERSIONS = ("client.authentication.k8s.io/v1", "client.authentication.k8s.io/v1beta1")
_TRY_IT = "Check that `kubectl get namespace kube-system` works, and sign in again if it asks."
_SUCCESSORS = {
    "oidc": "`kubectl oidc-login get-token`, from the plugin int128/kubelogin",
    "azure": "`kubelogin get-token`, from the plugin Azure/kubelogin",
    "gcp": "`gke-gcloud-auth-plugin`",
}


def run_exec(plugin: Entry, cluster: Entry) -> tuple[str, str, float]:
    """A token, a certificate with its key, and when they expire. One of the first two may be empty."""
    if (version := plugin.get("apiVersion", str)) not in _VERSIONS:
        raise plugin.error(f"apiVersion must be {' or '.join(_VERSIONS)}.")
    if not (command := plugin.get("command", str)):
        raise plugin.error("has no command. Add one.")
    interactive = _is_interactive(plugin)
    spec: dict[str, Any] = {"interactive": interactive}
    if plugin.get("provideClusterInfo", bool):
        spec["cluster"] = _describe(cluster)
    request = {"apiVersion": version, "kind": "ExecCredential", "spec": spec}
    variables = {each.get("name", str): each.get("value", str) for each in plugin.children("env")}
    variables["KUBERNETES_EXEC_INFO"] = orjson.dumps(request, default=str, option=orjson.OPT_NON_STR_KEYS).decode()
    # A whole command line in `command` may hold a secret too.
    name = quote(command.split(" -")[0], limit=120)
    try:
        # Its stderr stays ours: that is where it asks the user to sign in.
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


def _is_interactive(plugin: Entry) -> bool:
    mode = plugin.get("interactiveMode", str) or "IfAvailable"
    if mode not in ("Never", "IfAvailable", "Always"):
        raise plugin.error("interactiveMode must be Never, IfAvailable or Always.")
    if mode == "Always" and not os.isatty(0):
        raise plugin.error("interactiveMode is Always, and there is no terminal. Sign in first, and use IfAvailable.")
    return mode != "Never" and os.isatty(0)


def _describe(cluster: Entry) -> dict[str, Any]:
    shared = ("server", "tls-server-name", "insecure-skip-tls-verify", "proxy-url", "disable-compression")
    extensions = {each.get("name", str): each.fields.get("extension") for each in cluster.children("extensions")}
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
    token, certificate, key, ends = ((status.get(each) or "").strip() for each in fields)
    if reply["apiVersion"] != version or bool(certificate) != bool(key) or not (token or key):
        raise ValueError
    return token, key and f"{certificate}\n{key}\n", datetime.fromisoformat(ends).timestamp() if ends else math.inf


def auth_provider_error(user: Entry) -> CannotRunError:
    provider = user.child("auth-provider")
    successor = _SUCCESSORS.get(provider.get("name", str), "your provider's exec plugin")
    return provider.error(f"is not supported. Replace it with an `exec` entry that runs {successor}.")
