"""HTTP to the API server. The official client supplies credentials and TLS; its generated models are too slow to use.

Importing it takes a third of a second, so only `Cluster.connect` imports this module.
"""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import urllib3
from kubernetes import config
from kubernetes.client import Configuration
from kubernetes.client.rest import RESTClientObject

from kubedc_quota.errors import CannotRunError, quote

CONNECT_SECONDS = 5
_CONNECTIONS = 64


class Transport:
    def __init__(self, context: str) -> None:
        self._configuration = _configure(context)
        self._configuration.connection_pool_maxsize = _CONNECTIONS
        self._pool: urllib3.PoolManager = RESTClientObject(self._configuration).pool_manager
        # Under load, wait for a connection: opening one costs more than the request.
        self._pool.connection_pool_kw["block"] = True
        self.server: str = self._configuration.host.rstrip("/")

    def send(
        self, method: str, path: str, headers: dict[str, str], body: bytes | None, timeout: float
    ) -> tuple[int, bytes]:
        with self._open(method, path, headers, body, timeout) as response:
            return response.status, response.read()

    def stream(self, path: str, headers: dict[str, str], timeout: float) -> Iterator[tuple[int, bytes]]:
        """Each line of the reply as it arrives, with the reply's status."""
        with self._open("GET", path, headers, None, timeout) as response:
            for line in response:
                yield response.status, line

    @contextmanager
    def _open(
        self, method: str, path: str, headers: dict[str, str], body: bytes | None, timeout: float
    ) -> Iterator[urllib3.BaseHTTPResponse]:
        credentials = {each["key"]: each["value"] for each in self._configuration.auth_settings().values()}
        # One more try covers a kept-alive connection that the server has closed; 429 is the server pacing us.
        retries = urllib3.Retry(
            total=5, connect=0, read=1, other=0, status_forcelist=[429], backoff_factor=0.2, raise_on_status=False
        )
        try:
            response = self._pool.request(
                method,
                self.server + path,
                headers={**headers, **credentials},
                body=body,
                timeout=urllib3.Timeout(connect=min(CONNECT_SECONDS, timeout), read=timeout),
                retries=retries,
                redirect=False,
                preload_content=False,
            )
            try:
                yield response
            except BaseException:
                response.close()
                raise
            finally:
                response.release_conn()
        except urllib3.exceptions.HTTPError as error:
            raise ConnectionError(_cause(error)) from None


def _cause(error: BaseException) -> str:
    cause = getattr(error, "reason", None) or error
    if isinstance(cause, urllib3.exceptions.NewConnectionError):
        return str(cause.__cause__ or "no connection")
    return "it did not answer in time" if isinstance(cause, urllib3.exceptions.TimeoutError) else str(cause)


def _configure(context: str) -> Configuration:
    """The same order as client-go, so that the guards check the cluster that the provider then writes to."""
    configuration = Configuration()
    paths = os.environ.get("KUBECONFIG") or str(Path.home() / ".kube" / "config")
    exists = any(Path(path).is_file() for path in paths.split(os.pathsep))
    if not exists and (context or "KUBERNETES_SERVICE_HOST" not in os.environ):
        raise CannotRunError(f"There is no kubeconfig at {paths}. Set KUBECONFIG to the cluster's.")
    try:
        if exists:
            config.load_kube_config(paths, context or None, configuration, persist_config=False)
        else:
            config.load_incluster_config(configuration)
    except Exception as error:
        # Only the loader's own errors are shown: a parser's may quote the file, credentials and all.
        detail = str(error) if isinstance(error, config.ConfigException) else "it is not a valid kubeconfig"
        which = f"the context {quote(context)}" if context else "the current context"
        raise CannotRunError(f"Cannot use {which} of {paths}: {detail}. Check `kubectl config get-contexts`.") from None
    return configuration
