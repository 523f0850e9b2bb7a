"""Turns a kubeconfig's user into headers and a client certificate, and renews them when they expire."""

import base64
import math
import re
import threading
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from urllib.parse import quote

from kubedc_quota.cluster import plugins
from kubedc_quota.cluster.kubeconfig import ConfigEntry
from kubedc_quota.errors import CannotRunError

# The kubelet replaces a pod's token at least two minutes before it expires.
REREAD_SECONDS = 60


@dataclass(frozen=True)
class Credential:
    authorization: str = field(default="", repr=False)
    certificate: str = field(default="", repr=False)
    """The client certificate followed by its key, in PEM."""
    expires: float = field(default=math.inf, compare=False)


class Credentials:
    """Safe to share between threads."""

    def __init__(self, cluster: ConfigEntry, user: ConfigEntry, clock: Callable[[], float] = time.time) -> None:
        self._cluster, self._user, self._clock = cluster, user, clock
        self._current: Credential | None = None
        self._token = user.get("token", str).strip()
        self._lock = threading.Lock()

    def current(self, rejected: Credential | None = None) -> Credential:
        """If several threads report the same `rejected` credential, only the first fetches a new credential."""
        with self._lock:
            if self._current is None or self._current is rejected or self._clock() >= self._current.expires:
                self._current = self._fetch()
            return self._current

    def _fetch(self) -> Credential:
        authorization, certificate = self._authorization(), self._certificate()
        # As in client-go, a token, password or certificate in the kubeconfig wins over an exec plugin.
        if authorization or certificate or self._user.fields.get("exec") is None:
            return Credential(authorization, certificate, self._clock() + REREAD_SECONDS)
        token, certificate, expires = plugins.run_exec(self._user.child("exec"), self._cluster)
        return Credential(self._bearer(token), certificate, expires)

    def _authorization(self) -> str:
        user = self._user
        if user.get("tokenFile", str):
            self._read_token()
        name, password = user.get("username", str), user.get("password", str)
        if self._token and (name or password):
            raise user.error("has both a token and a username or password. Remove one.")
        if name:
            return f"Basic {base64.b64encode(f'{name}:{password}'.encode()).decode()}"
        if not self._token and user.get("auth-provider", dict):
            raise plugins.auth_provider_error(user)
        return self._bearer(self._token)

    def _read_token(self) -> None:
        """A file that is being replaced may be missing or empty for a moment. The previous token is then kept."""
        try:
            self._token = self._user.file("tokenFile").strip() or self._token
        except CannotRunError:
            if not self._token:
                raise
        if not self._token:
            raise self._user.error("the file that tokenFile names is empty. Write the token to it.")

    def _bearer(self, token: str) -> str:
        # The HTTP library would refuse such a token too, but its error would quote the token.
        if not (token.isascii() and token.isprintable()):
            raise self._user.error("the token has a line break or another character that no token has. Get a new one.")
        return token and f"Bearer {token}"

    def _certificate(self) -> str:
        if not self._user.has_pem("client-certificate"):
            return ""
        if not self._user.has_pem("client-key"):
            raise self._user.error("has a client certificate but no key. Add client-key or client-key-data.")
        try:
            return f"{self._user.pem('client-certificate')}\n{self._user.pem('client-key')}"
        except CannotRunError:
            if self._current is None:
                raise
            return self._current.certificate


def impersonation(user: ConfigEntry) -> list[tuple[str, str]]:
    """The headers for the user's `as`, `as-uid`, `as-groups` and `as-user-extra`. A header may be repeated."""
    extra = user.child("as-user-extra")
    headers = [
        *(("Impersonate-Uid", uid) for uid in [user.get("as-uid", str)] if uid),
        *(("Impersonate-Group", group) for group in user.texts("as-groups")),
        *((f"Impersonate-Extra-{quote(str(key), safe='')}", text) for key in extra.fields for text in extra.texts(key)),
    ]
    if name := user.get("as", str):
        headers.append(("Impersonate-User", name))
    elif headers:
        raise user.error("has as-uid, as-groups or as-user-extra, but no `as`. Name the user to act as.")
    if any(re.search(r"[\x00-\x1f\x7f]", value) for _, value in headers):
        raise user.error("as, as-uid, as-groups or as-user-extra has a line break or control character. Remove it.")
    # The server reads UTF-8, and the HTTP library writes Latin-1.
    return [(header, value.encode().decode("latin-1")) for header, value in headers]
