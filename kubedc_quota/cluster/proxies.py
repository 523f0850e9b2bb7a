"""Chooses the proxy for the API server by Go's rules, as kubectl and Pulumi's provider do.

Python's own rules differ on address ranges, ports and loopback.
"""

import ipaddress
import os

from urllib3.exceptions import LocationParseError
from urllib3.util import Url, parse_url

from kubedc_quota.cluster.kubeconfig import ConfigEntry
from kubedc_quota.errors import CannotRunError


def proxy_for(cluster: ConfigEntry, server: Url) -> Url | None:
    if address := cluster.get("proxy-url", str):
        return _parse(address, f"{cluster.place}: proxy-url")
    variable = f"{server.scheme}_proxy".upper()
    if (address := _variable(variable)) and not _is_direct(server):
        return _parse(address if "://" in address else f"http://{address}", variable)
    return None


def _variable(name: str) -> str:
    return os.environ.get(name) or os.environ.get(name.lower(), "")


def _parse(address: str, place: str) -> Url:
    try:
        url = parse_url(address)
    except LocationParseError:  # Its message would quote the address, with any password in it.
        url = Url()
    if url.scheme not in ("http", "https", "socks5", "socks5h") or not url.host:
        raise CannotRunError(f"{place} is not a proxy's address. Write it as http://, https:// or socks5://host:port.")
    return url


def _is_direct(server: Url) -> bool:
    host, port = (server.host or "").strip("[]"), server.port or (443 if server.scheme == "https" else 80)
    rules = ["127.0.0.0/8", "::1", *_variable("NO_PROXY").lower().split(",")]
    return host == "localhost" or any(_matches(rule.strip(), host, port) for rule in rules)


def _matches(rule: str, host: str, port: int) -> bool:
    if rule == "*":
        return True
    if rule.count(":") == 1 or "]:" in rule:
        rule, _, only_port = rule.rpartition(":")
        if only_port != str(port):
            return False
    try:
        address = ipaddress.ip_address(host)
    except ValueError:
        domain = rule.removeprefix("*") if rule.startswith("*.") else rule
        return bool(domain) and (host == domain or host.endswith(f".{domain.removeprefix('.')}"))
    try:
        return address in ipaddress.ip_network(rule.strip("[]"), strict=False)
    except ValueError:
        return False
