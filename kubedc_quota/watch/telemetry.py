"""The structured log, the health endpoints and the Prometheus metrics of `watch`."""

import hmac
import ipaddress
import json
import sys
import threading
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from datetime import UTC, datetime
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

from prometheus_client import (
    CONTENT_TYPE_LATEST,
    CollectorRegistry,
    Counter,
    Gauge,
    Histogram,
    ProcessCollector,
    generate_latest,
)
from prometheus_client.core import GaugeMetricFamily
from prometheus_client.registry import Collector

from kubedc_quota.errors import CannotRunError
from kubedc_quota.quota.kinds import Manifest
from kubedc_quota.quota.limits import OBJECT_STORAGE
from kubedc_quota.quota.objects import quantities_at
from kubedc_quota.quota.quantity import Quantity


@dataclass(frozen=True)
class Log:
    """Writes one event per line to stderr, as a JSON object or as key=value pairs."""

    as_json: bool = True

    def __call__(self, level: str, event: str, **fields: object) -> None:
        entry = {"time": datetime.now(UTC).isoformat(timespec="milliseconds"), "level": level, "event": event, **fields}
        pairs = (f"{key}={json.dumps(value)}" for key, value in entry.items())
        sys.stderr.write((json.dumps(entry) if self.as_json else " ".join(pairs)) + "\n")
        sys.stderr.flush()


class Metrics(Collector):
    def __init__(self, quotas: Callable[[], Iterable[Manifest]]) -> None:
        """`quotas` is called for the HRQs at each scrape, so a change in usage needs no other work."""
        self._quotas = quotas
        self.storage: Mapping[str, tuple[Quantity | None, Quantity | None]] = {}
        """The S3 limit and usage of each organization. Empty unless the gateway is measured."""
        self.registry = registry = CollectorRegistry()
        ProcessCollector(registry=registry)
        registry.register(self)

        def gauge(name: str, meaning: str, *labels: str) -> Gauge:
            return Gauge(f"kubedc_quota_{name}", meaning, labels, registry=registry)

        self.leader = gauge("leader", "1 while this process has the stack's Lease.")
        self.drift = gauge("drift", "Objects and workloads that differ from what is wanted, and are not yet repaired.")
        self.obstructed = gauge("held_organizations", "Organizations that keep what they have because of a fault.")
        self.braked = gauge("braked_organizations", "Organizations whose disruption maxDisruptions blocks.")
        self.last_success = gauge("last_success_timestamp_seconds", "When the cluster was last known to be right.")
        self.unenforced = gauge("unenforced_organizations", "Organizations with a limit that is not enforced.")
        self.queue_depth = gauge("queue_depth", "Organizations that wait for a worker.", "priority")
        self.failures = Counter("kubedc_quota_failures", "Work that failed.", ["reason"], registry=registry)
        for reason in ("invalid", "refused", "cluster", "update"):
            self.failures.labels(
                reason
            )  # Each series starts at 0, or PromQL's `increase` would miss the first failure.
        self.write_seconds = Histogram(
            "kubedc_quota_event_to_write_seconds",
            "Time from an event until the changes that it calls for are written.",
            buckets=(0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 5, 10, 30, 60, 300),
            registry=registry,
        )

    def collect(self) -> Iterator[GaugeMetricFamily]:
        labels = ["organization", "resource"]
        limit = GaugeMetricFamily("kubedc_quota_limit", "The HRQ's limit, in cores, bytes or objects.", labels=labels)
        used = GaugeMetricFamily("kubedc_quota_used", "Usage as HNC reports it; absent when unknown.", labels=labels)
        for hrq in self._quotas():
            for family, path in ((limit, ("spec", "hard")), (used, ("status", "used"))):
                for key, quantity in quantities_at(hrq, *path).items():
                    family.add_metric([hrq["metadata"]["namespace"], key], float(quantity.value))
        for name, amounts in self.storage.items():
            for family, amount in zip((limit, used), amounts, strict=True):
                if amount is not None:
                    family.add_metric([name, OBJECT_STORAGE], float(amount.value))
        yield from (limit, used)


def scrape_refusal(listening_on: str, token_file: Path | None, authorization: str) -> str | None:
    """Why a scrape is refused, or None. The metrics name every customer and its limits, so they need a token.

    Only a server that listens on loopback needs none. The caller's address proves nothing, as a sidecar's is loopback.
    """
    if token_file is None:
        is_local = ipaddress.ip_address(listening_on).is_loopback
        return None if is_local else "the metrics need a token here, so start watch with --metrics-token-file"
    try:
        # Read for each scrape, because the kubelet replaces the file when the Secret changes.
        token = token_file.read_bytes().strip()
    except OSError as error:
        return f"the file of --metrics-token-file cannot be read: {error.strerror}"
    scheme, _, given = authorization.partition(" ")
    if token and scheme.lower() == "bearer" and hmac.compare_digest(given.strip().encode(), token):
        return None
    return "send the token of --metrics-token-file, as Authorization: Bearer TOKEN"


def serve_telemetry(
    host: str, port: int, metrics: Metrics, ready: Callable[[], bool], token_file: Path | None = None
) -> ThreadingHTTPServer:
    class Handler(BaseHTTPRequestHandler):
        timeout = 10

        def do_GET(self) -> None:
            path = self.path.partition("?")[0]
            address = server.socket.getsockname()[0]
            authorization = self.headers.get("Authorization", "")
            if path == "/metrics" and (refusal := scrape_refusal(address, token_file, authorization)):
                self._reply(HTTPStatus.UNAUTHORIZED, f"{refusal}\n".encode())
            elif path == "/metrics":
                self._reply(HTTPStatus.OK, generate_latest(metrics.registry), CONTENT_TYPE_LATEST)
            elif path == "/healthz" or (path == "/readyz" and ready()):
                self._reply(HTTPStatus.OK, b"ok\n")
            elif path == "/readyz":
                self._reply(HTTPStatus.SERVICE_UNAVAILABLE, b"not in touch with the cluster\n")
            else:
                self._reply(HTTPStatus.NOT_FOUND, b"try /healthz, /readyz or /metrics\n")

        def _reply(self, status: HTTPStatus, body: bytes, content_type: str = "text/plain") -> None:
            self.send_response(status)
            self.send_header("WWW-Authenticate", "Bearer")
            self.send_header("Content-Type", content_type)
            self.send_header("Content-Length", str(len(body)))
            self.end_headers()
            self.wfile.write(body)

        def log_message(self, *_: object) -> None:
            """Logs no request, because probes would drown the log."""

    try:
        server = ThreadingHTTPServer((host, port), Handler)
    except OSError as error:
        raise CannotRunError(f"Cannot listen on {host}:{port}: {error.strerror}. Choose another with --port.") from None
    threading.Thread(target=server.serve_forever, kwargs={"poll_interval": 0.2}, daemon=True).start()
    return server
