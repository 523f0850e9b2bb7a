"""Connections to a kubeconfig's cluster: its address, TLS and proxy."""

import re
import ssl
import tempfile
import warnings
from collections.abc import Iterable
from pathlib import Path
from typing import Any
from urllib.parse import unquote

import urllib3
from urllib3.util import Url, parse_url

from kubedc_quota.cluster.kubeconfig import ConfigEntry
from kubedc_quota.cluster.proxies import proxy_for

_CONNECTIONS = 64
_CERTIFICATE = re.compile(r"-----BEGIN CERTIFICATE-----[A-Za-z0-9+/=\s]+-----END CERTIFICATE-----", re.ASCII)


class _SharedContext(ssl.SSLContext):
    """urllib3 sets ALPN for each connection, which frees a list that another thread's handshake may be reading.

    See https://github.com/python/cpython/issues/141012.
    """

    _has_protocols = False

    def set_alpn_protocols(self, alpn_protocols: Iterable[str]) -> None:
        if not self._has_protocols:
            super().set_alpn_protocols(alpn_protocols)
            self._has_protocols = True


class Connections:
    """Safe to share between threads."""

    def __init__(self, cluster: ConfigEntry, user: ConfigEntry) -> None:
        self._cluster, self._user = cluster, user
        url = _address_of(cluster)
        self._proxy = proxy_for(cluster, url)
        self._latest: tuple[str, urllib3.HTTPConnectionPool] | None = None
        self.server, self.encrypted = url.url, url.scheme == "https"
        forwarded = self._proxy is not None and self._proxy.scheme in ("http", "https") and not self.encrypted
        self.prefix = url.url if forwarded else url.path or ""
        """What goes before each request's path."""

    def pool(self, certificate: str) -> urllib3.HTTPConnectionPool:
        """A connection keeps the client certificate that it was opened with, so a new certificate gets a new pool."""
        latest = self._latest
        if latest is None or latest[0] != certificate:
            latest = self._latest = certificate, self._manager(certificate).connection_from_url(self.server)
        return latest[1]

    def _manager(self, certificate: str) -> urllib3.PoolManager:
        # Under load, wait for a free connection: opening another costs more than the request does.
        options: dict[str, Any] = {"maxsize": _CONNECTIONS, "block": True}
        if self.encrypted:
            context = self._ssl_context()
            if certificate:
                self._load_client_certificate(context, certificate)
            name = self._cluster.get("tls-server-name", str) or None
            options |= {"ssl_context": context, "cert_reqs": context.verify_mode, "server_hostname": name}
        if (proxy := self._proxy) is None:
            return urllib3.PoolManager(**options)
        if proxy.scheme not in ("http", "https"):
            return self._socks(proxy, options)
        if proxy.scheme == "https":
            options["proxy_ssl_context"] = self._ssl_context()
            options["proxy_ssl_context"].load_default_certs()
        headers = urllib3.make_headers(proxy_basic_auth=proxy.auth and unquote(proxy.auth, "latin-1"))
        return urllib3.ProxyManager(proxy._replace(auth=None).url, proxy_headers=headers, **options)

    def _socks(self, proxy: Url, options: dict[str, Any]) -> urllib3.PoolManager:
        try:
            with warnings.catch_warnings(action="ignore"):
                from urllib3.contrib.socks import SOCKSProxyManager
        except ImportError:
            raise self._cluster.error("a SOCKS proxy needs another package. Run `pip install PySocks`.") from None
        name, _, password = (unquote(part) for part in (proxy.auth or "").partition(":"))
        # With socks5h, the proxy resolves the server's name, as it does for client-go.
        return SOCKSProxyManager(f"socks5h://{proxy.host}:{proxy.port or 1080}", name, password, **options)

    def _ssl_context(self) -> ssl.SSLContext:
        cluster, context = self._cluster, _SharedContext(ssl.PROTOCOL_TLS_CLIENT)
        context.set_alpn_protocols(["http/1.1"])
        # Like Go, trust a listed certificate even if it is not a root.
        context.verify_flags |= ssl.VERIFY_X509_PARTIAL_CHAIN
        if cluster.get("insecure-skip-tls-verify", bool):
            if cluster.has_pem("certificate-authority"):
                raise cluster.error("has both a certificate authority and insecure-skip-tls-verify. Remove one.")
            context.check_hostname, context.verify_mode = False, ssl.CERT_NONE
            urllib3.disable_warnings(urllib3.exceptions.InsecureRequestWarning)
        elif cluster.has_pem("certificate-authority"):
            certificates = _CERTIFICATE.findall(cluster.pem("certificate-authority"))
            try:
                context.load_verify_locations(cadata="\n".join(certificates))
            except (ssl.SSLError, ValueError):
                raise cluster.error("its certificate authority is not valid. Give a PEM certificate.") from None
        else:
            context.load_default_certs()
        return context

    def _load_client_certificate(self, context: ssl.SSLContext, certificate: str) -> None:
        try:
            # OpenSSL takes a key only from a file. The folder is private, and is deleted at once.
            with tempfile.TemporaryDirectory() as folder:
                (file := Path(folder, "client.pem")).write_bytes(certificate.encode())
                context.load_cert_chain(file, password="")
        except ssl.SSLError:
            message = "the client certificate and key cannot be used. Give a matching PEM pair with no passphrase."
            raise self._user.error(message) from None
        except OSError as error:
            message = f"loading the client key needs a temporary folder: {error.strerror}. Set TMPDIR."
            raise self._user.error(message) from None


def _address_of(cluster: ConfigEntry) -> Url:
    address = cluster.get("server", str)
    try:
        url = parse_url(address if "://" in address else f"http://{address}")
    except urllib3.exceptions.LocationParseError:
        url = Url()
    if url.scheme not in ("http", "https") or not url.host:
        raise cluster.error("server is missing or is not an address. Write it as https://host:port.")
    if url.auth:
        raise cluster.error("server has a name or password in it. Move them to the user's username and password.")
    return Url(url.scheme, host=url.host, port=url.port, path=(url.path or "").rstrip("/"))
