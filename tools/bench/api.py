"""/quota-usage and the console's overview must cost the same in a large fleet as in a small one."""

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
from tools.sandbox.isolation import die_with_parent
from tools.sandbox.ports import free_port
from tools.sandbox.tenants import create_tenant

SMALL, LARGE = 10, 1000
SAMPLES_EACH = 100
CALLERS, CALLS_EACH = 50, 10

_PLANS = ROOT / "plans" / "billing-plans.yaml"
_ROUTE = "/api/billing/quota-usage"


def run() -> list[Result]:
    with FakeKeycloak() as keycloak, _fleet(SMALL, keycloak) as few, _fleet(LARGE, keycloak) as many:
        # The same ten organizations ask both, so only the fleet around them differs.
        callers = [keycloak.headers(_name(number)) for number in range(SMALL)]
        route = _growth("/quota-usage", _ROUTE, [[(few, each), (many, each)] for each in callers])
        visitors = [[(client, _sign_in(client, _name(number))) for client in (few, many)] for number in range(SMALL)]
        overview = _growth("the console's overview", "/console/", visitors)
        errors, seconds = _crowd(many, callers)
    calls = CALLERS * CALLS_EACH
    rate = f"{calls} requests, {calls / seconds:.0f} a second"
    crowd = Result(f"/quota-usage, {CALLERS} callers at once", errors, "errors", at_most=0, detail=rate)
    return [route, overview, crowd]


def _growth(work: str, path: str, pairs: list[list[tuple[httpx2.Client, dict[str, str]]]]) -> Result:
    """The two fleets are asked in turns, so that noise falls on both alike."""
    times = [[_seconds(client, path, headers) for client, headers in pair] for pair in pairs * SAMPLES_EACH]
    small, large = (statistics.median(samples) for samples in zip(*times, strict=True))
    medians = f"medians {large * 1000:.1f} ms and {small * 1000:.1f} ms"
    return Result(f"{work} at {LARGE:,} organizations", large / small, f"x at {SMALL}", at_most=1.5, detail=medians)


def _sign_in(server: httpx2.Client, organization: str) -> dict[str, str]:
    """Returns the header that carries the session."""
    with httpx2.Client(base_url=server.base_url, follow_redirects=True, timeout=60) as browser:
        browser.get("/console/")
        form = {"token": browser.cookies["kubedc-form"], "organization": organization}
        browser.post(browser.post("/console/sign-in", data=form).url, data={"choice": "admin"}).raise_for_status()
        return {"Cookie": f"kubedc-session={browser.cookies['kubedc-session']}"}


def _name(number: int) -> str:
    return f"org-{number:04}"


@contextmanager
def _fleet(size: int, keycloak: FakeKeycloak) -> Iterator[httpx2.Client]:
    say(f"Creating {size} tenants.")
    with Sandbox() as sandbox:
        with mock.patch.dict(os.environ, KUBECONFIG=str(sandbox.kubeconfig)):
            cluster = Cluster.connect()
        _populate(cluster, [_name(number) for number in range(SMALL)], projects=["dev", "web"])
        _populate(cluster, [_name(number) for number in range(SMALL, size)], projects=[])
        with _server(sandbox, keycloak) as client:
            yield client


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


def _seconds(client: httpx2.Client, path: str, headers: dict[str, str]) -> float:
    started = time.perf_counter()
    client.get(path, headers=headers).raise_for_status()
    return time.perf_counter() - started


def _crowd(client: httpx2.Client, callers: list[dict[str, str]]) -> tuple[int, float]:
    def failures(number: int) -> int:
        return sum(not _succeeds(client, _ROUTE, callers[number % len(callers)]) for _ in range(CALLS_EACH))

    started = time.perf_counter()
    with ThreadPoolExecutor(CALLERS) as pool:
        return sum(pool.map(failures, range(CALLERS))), time.perf_counter() - started
