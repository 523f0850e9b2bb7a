"""Each module gets a control plane. Each test gets its own project, owner and tenant names on it."""

import os
import re
import shutil
import subprocess
import zlib
from unittest import mock

import pytest
from playwright.sync_api import sync_playwright

from kubedc_quota.cluster.client import Cluster, Query
from kubedc_quota.quota import kinds, names
from kubedc_quota.quota.admission import PROTECTION_KEYS, WEBHOOK_KEY
from kubedc_quota.quota.kinds import ObjectKey
from kubedc_quota.quota.manifests import catalogue_key, catalogue_manifest
from kubedc_quota.quota.settings import Settings
from tests.e2e.faults import kill_session
from tests.e2e.harness import Project
from tests.e2e.serving import MANIFEST, Server
from tests.e2e.watching import LEASE, Watch
from tests.support import ROOT
from tools.fakes.keycloak import FakeKeycloak
from tools.fakes.stripe import FakeStripe
from tools.sandbox.control_plane import Sandbox
from tools.sandbox.keycloak import Keycloak
from tools.sandbox.tenants import create_tenant

# Pulumi and the control plane are written in Go. Collecting garbage less often shortens the suite.
os.environ.setdefault("GOGC", "400")


@pytest.fixture(scope="module")
def sandbox():
    with Sandbox() as running:
        yield running


@pytest.fixture(scope="module")
def cluster(sandbox):
    """As its administrator."""
    with mock.patch.dict(os.environ, KUBECONFIG=str(sandbox.kubeconfig)):
        return Cluster.connect()


@pytest.fixture(scope="module")
def deployer(sandbox):
    return sandbox.kubeconfig_of("kubedc-quota-deployer")


@pytest.fixture(scope="module")
def reader(sandbox):
    """The environment of the read-only identity."""
    return {"KUBECONFIG": str(sandbox.kubeconfig_of("kubedc-quota-reader"))}


@pytest.fixture
def prefix(request):
    """From the test's own name, so that it is the same on any worker, in any order, and when the test runs alone."""
    return f"t{zlib.crc32(request.node.name.encode()) % 16**5:05x}"


@pytest.fixture
def tenant(cluster, prefix):
    """tenant("acme", ["dev"], billing("dev-pool")) makes <prefix>-acme and its project, and returns that name."""

    def create(name, projects=(), annotations=None):
        create_tenant(cluster, f"{prefix}-{name}", projects, annotations)
        return f"{prefix}-{name}"

    return create


@pytest.fixture
def project(tmp_path, cluster, deployer, prefix):
    """It runs as the least-privileged deployer."""
    yield Project(tmp_path / "project", deployer, owner=prefix)
    # These are the only objects that the next test would see as its own.
    shared = [*PROTECTION_KEYS, WEBHOOK_KEY, ObjectKey(kinds.CONFIG_MAP, "kube-dc", names.CATALOGUE)]
    for key in shared + [ObjectKey.of(each, kinds.ORGANIZATION) for each in cluster.list(Query(kinds.ORGANIZATION))]:
        cluster.delete(key)


@pytest.fixture
def start_watch(project, cluster, tmp_path):
    started = []

    def start(*flags, **options):
        """It first does what the manual asks for: the catalogue is published, or the cluster is named."""
        settings = Settings(organizations="none", owner=project.settings["owner"])
        if project.settings["organizations"] != "cluster":
            project.configure(clusterId=cluster.uid)
        elif project.settings["plans"] != "cluster":
            text = (project.folder / project.settings["plans"]).read_text()
            cluster.apply(catalogue_key(settings), catalogue_manifest(text, settings))
        started.append(Watch(project, tmp_path / f"watch-{len(started)}.log", *flags, **options))
        return started[-1]

    yield start
    for watch in started:
        kill_session(watch.process)
        print(watch.log.read_text())
    cluster.delete(LEASE)


@pytest.fixture(scope="module")
def identity(sandbox):
    sandbox.kubectl("apply", "-f", str(MANIFEST), "-f", str(ROOT / "deploy" / "watch.yaml"))
    return sandbox.kubeconfig_of("kubedc-quota-server")


@pytest.fixture
def server(project, identity):
    project.configure(organizations="cluster")
    with FakeKeycloak() as keycloak, FakeStripe() as stripe:
        yield (server := Server(project, identity, keycloak, stripe))
        if server.process:
            server.process.kill()
            server.process.wait()
            print(log := server.log.read_text())
            assert not re.search("Traceback|kept-out-of-logs|eyJ", log)


@pytest.fixture(scope="module")
def keycloak():
    """The real one. `server` has a stand-in."""
    with Keycloak() as running:
        yield running
    assert not running.is_up(), "Keycloak outlived its tests."


@pytest.fixture(scope="module")
def browser():
    chromium = shutil.which("chromium")
    assert chromium, "This test needs chromium on PATH."
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=chromium, args=["--disable-quic"])


@pytest.fixture(scope="module")
def repository(tmp_path_factory):
    """A clone, with what has not been committed yet."""
    folder = tmp_path_factory.mktemp("repository")
    listing = ["git", "ls-files", "--cached", "--others", "--exclude-standard"]
    for name in subprocess.check_output(listing, cwd=ROOT, text=True).splitlines():
        if (ROOT / name).is_file():
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
            shutil.copy(ROOT / name, folder / name)
    for command in ("init -q", "add .", "-c user.name=test -c user.email=test@example.com commit -qm copy"):
        subprocess.run(["git", *command.split()], cwd=folder, check=True)
    return folder
