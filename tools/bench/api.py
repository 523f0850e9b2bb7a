"""/quota-usage must cost the same in a large fleet as in a small one, and hold up under many callers."""

import os
import statistics
import subprocess
import sys
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from datetime import UTC, datetime
from unittest import mock

import httpx2

from kubedc_quota.cluster.client import Cluster, concurrently
from kubedc_quota.quota import kinds, names
from kubedc_quota.quota.entitlement import entitle
from kubedc_quota.quota.kinds import ObjectKey, dig
from kubedc_quota.quota.manifests import hrq_key, organization_manifests
from kubedc_quota.quota.organization import Organization
from kubedc_quota.quota.settings import LIVE, Settings
from kubedc_quota.sources.catalogue import read_catalogue
from tools import ROOT, ToolError, say
from tools.bench.results import Result
from tools.fakes.keycloak import FakeKeycloak
from tools.sandbox.control_plane import Sandbox
from tools.sandbox.isolation import die_with_parent, free_port
from tools.sandbox.tenants import create_tenant

SMALL, LARGE = 10, 1000
SAMPLES = 200
CALLERS, CALLS_EACH = 50, 10

_PLANS = ROOT / "plans" / "billing-plans.yaml"
_ROUTE = "/api/billing/quota-usage"


def run() -> list[Result]:
    fleet = [f"org-{number:04}" for number in range(LARGE)]
    with Sandbox() as sandbox, FakeKeycloak() as keycloak:
        with mock.patch.dict(os.environ, KUBECONFIG=str(sandbox.kubeconfig)):
            cluster = Cluster.connect()
        # The same ten organizations ask each time, so only the fleet around them differs.
        callers = [keycloak.headers(name) for name in fleet[:SMALL]]
        with _server(sandbox, keycloak) as client:
            _populate(cluster, fleet[:SMALL], projects=["dev", "web"])
            small = _median_seconds(client, callers)
            say(f"Creating {LARGE - SMALL} more organizations.")
            _populate(cluster, fleet[SMALL:], projects=[])
            large = _median_seconds(client, callers)
            errors, seconds = _crowd(client, callers)
    calls = CALLERS * CALLS_EACH
    medians = f"medians {large * 1000:.1f} ms and {small * 1000:.1f} ms"
    rate = f"{calls} requests, {calls / seconds:.0f} a second"
    return [
        Result(f"/quota-usage at {LARGE:,} organizations", large / small, f"x at {SMALL}", at_most=1.5, detail=medians),
        Result(f"/quota-usage, {CALLERS} callers at once", errors, "errors", at_most=0, detail=rate),
    ]


@contextmanager
def _server(sandbox: Sandbox, keycloak: FakeKeycloak) -> Iterator[httpx2.Client]:
    sandbox.kubectl("apply", "-f", str(ROOT / "deploy" / "server.yaml"))
    port = free_port()
    command = [sys.executable, "-m", "kubedc_quota.cli", "serve", f"--port={port}"]
    command += [f"--plans={_PLANS}", f"--organizations={LIVE}"]
    environment = {"KUBECONFIG": str(sandbox.kubeconfig_of("kubedc-quota-server")), "KEYCLOAK_URL": keycloak.url}
    with (
        subprocess.Popen(command, env={**environment, "no_proxy": "*"}, preexec_fn=die_with_parent) as process,
        httpx2.Client(base_url=f"http://127.0.0.1:{port}", timeout=60) as client,
    ):
        try:
            while not _succeeds(client, "/healthz", {}):
                if process.poll() is not None:
                    raise ToolError("quotactl serve did not start. Its message is above.")
                time.sleep(0.1)
            yield client
        finally:
            process.terminate()


def _populate(cluster: Cluster, organizations: list[str], projects: list[str]) -> None:
    """Each with its quota and a public IP. Returns when HNC has caught up, so that its work is not measured."""
    settings = Settings.model_validate({"organizations": LIVE, "objectStore": {"enabled": False}})
    catalogue = read_catalogue(_PLANS, settings).catalogue

    def create(name: str) -> None:
        create_tenant(cluster, name, projects, {names.PLAN_ID: "pro-pool", names.SUBSCRIPTION: "active"})
        entitlement = entitle(Organization(name, "pro-pool"), catalogue, settings, datetime.now(UTC))
        for manifest in organization_manifests(entitlement, settings):
            cluster.apply(ObjectKey.of(manifest), manifest)
        cluster.apply(ObjectKey(kinds.EIP, name, "web"), {"spec": {"externalNetworkType": "public"}})

    concurrently(create, organizations)
    deadline = time.monotonic() + 900
    for name in organizations:
        while not dig(cluster.get(hrq_key(name)), "status", "used"):
            if time.monotonic() > deadline:
                raise ToolError(f"HNC gave the quota of {name} no status in 15 minutes.")
            time.sleep(0.5)


def _succeeds(client: httpx2.Client, path: str, headers: dict[str, str]) -> bool:
    try:
        return client.get(path, headers=headers).is_success
    except httpx2.TransportError:
        return False


def _median_seconds(client: httpx2.Client, callers: list[dict[str, str]]) -> float:
    samples = []
    for number in range(SAMPLES):
        started = time.perf_counter()
        client.get(_ROUTE, headers=callers[number % len(callers)]).raise_for_status()
        samples.append(time.perf_counter() - started)
    return statistics.median(samples)


def _crowd(client: httpx2.Client, callers: list[dict[str, str]]) -> tuple[int, float]:
    def failures(number: int) -> int:
        return sum(not _succeeds(client, _ROUTE, callers[number % len(callers)]) for _ in range(CALLS_EACH))

    started = time.perf_counter()
    with ThreadPoolExecutor(CALLERS) as pool:
        return sum(pool.map(failures, range(CALLERS))), time.perf_counter() - started
