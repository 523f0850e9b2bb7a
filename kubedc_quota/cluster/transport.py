"""HTTP to the API server, with retries. Only `Cluster.connect` imports this module, as urllib3 is slow to load."""

import ssl
import time
from collections.abc import Iterator
from contextlib import contextmanager
from http import HTTPStatus

import urllib3
from urllib3 import exceptions

from kubedc_quota.cluster import kubeconfig
from kubedc_quota.cluster.connections import Connections
from kubedc_quota.cluster.credentials import Credential, Credentials, impersonation
from kubedc_quota.errors import printable

CONNECT_SECONDS = 5
RETRIES = 10

# Hiding a shorter secret in a reply would garble ordinary words too.
_SHORTEST_SECRET = 8
_TOO_SLOW = "it did not answer in time"


class Transport:
    """Raises ConnectionError when there is no reply, and CannotRunError when there are no credentials."""

    def __init__(self, context: str) -> None:
        cluster, user = kubeconfig.find(context)
        self._connections = Connections(cluster, user)
        self._impersonation = impersonation(user)
        # Like client-go, never send credentials in the clear.
        self._credentials = Credentials(cluster, user if self._connections.encrypted else kubeconfig.ConfigEntry())
        self.server = self._connections.server
        self.last_date: tuple[str, float] | None = None
        """The latest reply's `Date` header, and when it came by the monotonic clock."""

    def send(
        self, method: str, path: str, headers: dict[str, str], body: bytes | None, timeout: float
    ) -> tuple[int, bytes]:
        """`timeout` covers all tries together. A reply that keeps arriving may take longer."""
        response, content = self._request(method, path, headers, body, timeout, streaming=False)
        return response.status, content

    def stream(self, path: str, headers: dict[str, str], timeout: float) -> Iterator[tuple[int, bytes]]:
        """Each line of the reply as it arrives, with the reply's status. An error reply is yielded in one piece."""
        response, content = self._request("GET", path, headers, None, timeout, streaming=True)
        if response.status >= HTTPStatus.MULTIPLE_CHOICES:
            yield response.status, content
            return
        try:
            with _released(response):
                for line in response:
                    yield response.status, line
        except exceptions.HTTPError as error:
            raise ConnectionError(_cause(error)) from None

    def _request(
        self, method: str, path: str, headers: dict[str, str], body: bytes | None, timeout: float, *, streaming: bool
    ) -> tuple[urllib3.BaseHTTPResponse, bytes]:
        """The last reply and its content. With `streaming`, a good reply is left for the caller to read."""
        credential, renewed, retries = self._credentials.current(), False, 0
        deadline = time.monotonic() + timeout
        while True:
            try:
                response = self._open(method, path, headers, body, credential, deadline)
                if streaming and response.status < HTTPStatus.MULTIPLE_CHOICES:
                    return response, b""
                with _released(response):
                    content = response.read()
            except exceptions.HTTPError as error:
                # Only a read is retried, because a write whose reply was lost may have been made.
                if not (method == "GET" and _was_cut(error) and _wait(_backoff(retries), retries, deadline)):
                    raise ConnectionError(_cause(error)) from None
            else:
                if response.status < HTTPStatus.MULTIPLE_CHOICES:
                    return response, content
                if response.status == HTTPStatus.UNAUTHORIZED and not renewed:
                    asked_at, rejected, renewed = time.monotonic(), credential, True
                    credential = self._credentials.current(rejected)
                    deadline += time.monotonic() - asked_at  # A user may have had to sign in.
                    if credential != rejected:
                        continue
                # A PodDisruptionBudget also refuses an eviction with 429, but a retry would get the same answer.
                if b"disruption budget" in content or not _wait(_pause_after(response, retries), retries, deadline):
                    return response, _without_secret(content, credential)
            retries += 1

    def _open(
        self, method: str, path: str, own: dict[str, str], body: bytes | None, credential: Credential, deadline: float
    ) -> urllib3.BaseHTTPResponse:
        headers = urllib3.HTTPHeaderDict(own)
        headers.extend(self._impersonation)
        if credential.authorization:
            headers["Authorization"] = credential.authorization
        left = deadline - time.monotonic()
        if left <= 0:
            raise ConnectionError(_TOO_SLOW)
        response = self._connections.pool(credential.certificate).urlopen(
            method,
            self._connections.prefix + path,
            body,
            headers,
            timeout=urllib3.Timeout(total=left, connect=min(CONNECT_SECONDS, left)),
            pool_timeout=left,  # type: ignore[arg-type]
            retries=False,
            redirect=False,
            assert_same_host=False,
            preload_content=False,
        )
        if date := response.headers.get("Date"):
            self.last_date = date, time.monotonic()
        return response


@contextmanager
def _released(response: urllib3.BaseHTTPResponse) -> Iterator[None]:
    try:
        yield
    except BaseException:
        response.close()
        raise
    finally:
        response.release_conn()


def _pause_after(response: urllib3.BaseHTTPResponse, retries: int) -> float | None:
    """The seconds to wait before a retry, or None if the reply does not call for a retry."""
    is_throttled = response.status == HTTPStatus.TOO_MANY_REQUESTS
    seconds = response.headers.get("Retry-After", "").strip()
    if seconds.isdecimal() and (is_throttled or response.status >= HTTPStatus.INTERNAL_SERVER_ERROR):
        return float(seconds)
    return _backoff(retries) if is_throttled else None


def _backoff(retries: int) -> float:
    """The first retry does not wait, because the usual cause is a kept-alive connection that the server has closed."""
    return min(0.2 * retries, 1)


def _wait(seconds: float | None, retries: int, deadline: float) -> bool:
    """Waits for the next try and returns True. Returns False at once if there is to be no further try."""
    if seconds is None or retries >= RETRIES or time.monotonic() + seconds >= deadline:
        return False
    time.sleep(seconds)
    return True


def _was_cut(error: exceptions.HTTPError) -> bool:
    if isinstance(error, exceptions.ProtocolError):
        return True
    return any(isinstance(cause, ssl.SSLEOFError) for cause in error.args)


def _without_secret(content: bytes, credential: Credential) -> bytes:
    """Hides our credential in a reply, because a proxy's error page may repeat the request's headers."""
    secret = credential.authorization.partition(" ")[2].encode()
    return content.replace(secret, b"[hidden]") if len(secret) >= _SHORTEST_SECRET else content


def _cause(error: BaseException) -> str:
    if isinstance(error, exceptions.ProxyError):
        return f"its proxy failed: {_cause(error.original_error)}"
    if isinstance(error, exceptions.NewConnectionError):
        return str(error.__cause__ or "no connection")
    if isinstance(error, exceptions.TimeoutError | exceptions.EmptyPoolError):
        return _TOO_SLOW
    if isinstance(error, exceptions.ProtocolError):  # Its own message quotes what was received.
        return "the connection ended without a whole reply"
    return printable(str(error))
