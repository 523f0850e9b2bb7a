"""Serves one app on one port. Each listener has its own threads, so a slow payment provider cannot delay admission."""

import os
import socket
import ssl
import threading
from dataclasses import dataclass
from pathlib import Path
from typing import Self

import uvicorn
from starlette.types import ASGIApp

from kubedc_quota.errors import CannotRunError

DRAIN_SECONDS = 20
"""How long a listener that is stopping waits for the requests under way."""
PROXIES = "127.0.0.1,::1,10.0.0.0/8,172.16.0.0/12,192.168.0.0/16,100.64.0.0/10,fc00::/7"
"""The addresses that an Ingress may have, and whose X-Forwarded-For is trusted.

Without that header, all clients behind an Ingress would share one address, and so one rate limit.
"""


@dataclass(frozen=True)
class Tls:
    certificate: Path
    key: Path
    client_ca: Path | None = None
    """If this is set, only a client whose certificate this CA signed can connect."""

    def context(self) -> ssl.SSLContext:
        context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
        try:
            context.load_cert_chain(self.certificate, self.key, password="")
        except OSError as error:
            raise CannotRunError(
                f"Cannot use {self.certificate} with {self.key}: {error.strerror}. "
                "Give a PEM certificate and its unencrypted key."
            ) from None
        if self.client_ca:
            context.verify_mode = ssl.CERT_REQUIRED
            try:
                context.load_verify_locations(self.client_ca)
            except OSError as error:
                message = f"Cannot use {self.client_ca}: {error.strerror}. Give a CA certificate in PEM format."
                raise CannotRunError(message) from None
        return context


class Listener:
    """Binds its port at once, and serves for the duration of a `with` block."""

    def __init__(self, app: ASGIApp, host: str, port: int, tls: Tls | None = None) -> None:
        self._tls = tls
        self._config = uvicorn.Config(
            app,
            log_config=None,
            access_log=False,
            lifespan="off",
            ws="none",
            server_header=False,
            forwarded_allow_ips=os.environ.get("FORWARDED_ALLOW_IPS", PROXIES),
            # Proxies and the API server must drop an idle connection before we do, or they may reuse a closed one.
            timeout_keep_alive=120,
            timeout_graceful_shutdown=DRAIN_SECONDS,
        )
        self._config.load()
        if tls:
            self.renew_certificate()
            self._config.ssl = tls.context()
            self._config.ssl.sni_callback = lambda connection, *_: setattr(connection, "context", self._latest_context)
        self._socket = _bind(host, port)
        self.port: int = self._socket.getsockname()[1]
        scheme = "https" if tls else "http"
        url_host = f"[{host}]" if ":" in host else host
        self.url = f"{scheme}://{url_host}:{self.port}"
        self._server = uvicorn.Server(self._config)
        self._thread = threading.Thread(target=self._server.run, args=([self._socket],), daemon=True)

    def __enter__(self) -> Self:
        self._thread.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._server.should_exit = True
        self._thread.join()
        self._socket.close()

    def renew_certificate(self) -> None:
        """Rereads the files for new connections. If they are unusable, raises and keeps the last good certificate."""
        if self._tls:
            self._latest_context = self._tls.context()


def _bind(host: str, port: int) -> socket.socket:
    try:
        bound = socket.create_server(
            (host, port), family=socket.AF_INET6 if ":" in host else socket.AF_INET, backlog=2048
        )
    except (OSError, TypeError) as error:
        raise CannotRunError(f"Cannot listen on {host}:{port}: {error}. Choose another host or port.") from None
    # A reply's headers and body are separate writes, and Nagle's algorithm would delay the body by 40 ms.
    bound.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    return bound
