import json

import pytest

from kubedc_quota.cluster.client import Cluster
from tests.cluster.loopback import Server, kubeconfig
from tools.sandbox.certificates import self_signed


@pytest.fixture(scope="session")
def certificates(tmp_path_factory):
    folder = tmp_path_factory.mktemp("certificates")
    return {name: self_signed(folder / name) for name in ("server", "alice", "bob")}


@pytest.fixture
def server(certificates, monkeypatch):
    for name in ("https_proxy", "http_proxy", "no_proxy"):
        monkeypatch.delenv(name, raising=False)
        monkeypatch.delenv(name.upper(), raising=False)
    with Server(certificates["server"], [certificates["alice"], certificates["bob"]]) as running:
        yield running


@pytest.fixture
def connect(server, certificates, tmp_path, monkeypatch):
    """connect(user, changes to the cluster) writes a kubeconfig for `server` in tmp_path, and connects with it."""

    def run(user=None, changes=None):
        cluster = {"server": server.url, "certificate-authority-data": certificates["server"].bundle, **(changes or {})}
        (tmp_path / "config").write_text(json.dumps(kubeconfig(cluster, user)))
        monkeypatch.setenv("KUBECONFIG", str(tmp_path / "config"))
        return Cluster.connect()

    return run
