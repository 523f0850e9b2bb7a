"""How a request reaches the server, and what is tried again."""

import ssl
import sys
from types import SimpleNamespace

import pytest
from urllib3.util import parse_url

from kubedc_quota.cluster import lease, transport
from kubedc_quota.cluster.client import ClusterError, Query, UnreachableError
from kubedc_quota.cluster.kubeconfig import ConfigEntry
from kubedc_quota.cluster.proxies import proxy_for
from kubedc_quota.errors import CannotRunError
from kubedc_quota.quota import kinds
from kubedc_quota.quota.kinds import ObjectKey
from tests.cluster.loopback import CUT, HANG, Server

KEY = ObjectKey(kinds.NAMESPACE, "", "acme")
CALLS = {
    "GET": lambda cluster: cluster.get(KEY),
    "POST": lambda cluster: cluster.create(kinds.NAMESPACE, {"metadata": {"name": "acme"}}),
    "PATCH": lambda cluster: cluster.apply(KEY, {}),
    "DELETE": lambda cluster: cluster.delete(KEY),
}


def busy(status, seconds=None):
    return status, {} if seconds is None else {"Retry-After": seconds}, {"message": "busy"}


@pytest.fixture
def pauses(monkeypatch):
    """The transport's clock moves only when it sleeps."""
    slept = []
    monkeypatch.setattr(transport, "time", SimpleNamespace(sleep=slept.append, monotonic=lambda: sum(slept)))
    return slept


@pytest.mark.parametrize("method", CALLS)
def test_a_request_is_sent_again_when_the_server_invites_it(connect, server, pauses, method):
    cluster = connect()
    server.replies = [busy(429, 2), busy(500, 1), busy(503, 3), busy(429)]
    CALLS[method](cluster)
    assert pauses == pytest.approx([2, 1, 3, 0.6])
    assert [(each.method, each.body) for each in server.requests[1:]] == [(method, server.requests[1].body)] * 5


@pytest.mark.parametrize(
    ("reply", "tries"), [(busy(500), 1), (busy(403, 1), 1), (busy(503, "soon"), 1), (busy(429, 60), 1), (busy(429), 11)]
)
def test_other_failures_stand_and_retries_end(connect, server, pauses, reply, tries):
    cluster = connect()
    server.replies = [reply] * 20
    with pytest.raises(ClusterError, match=rf"\({reply[0]}\): busy"):
        cluster.patch(KEY, {})
    assert len(server.requests[1:]) == tries


@pytest.mark.parametrize("cut", [CUT, (200, {"Content-Length": 99, "Connection": "close"}, b"{")])
def test_only_a_read_is_sent_again_when_its_reply_is_lost(connect, server, pauses, cut):
    cluster = connect()
    server.replies = [cut]
    assert cluster.get(KEY) == {"metadata": {"uid": "uid"}}
    server.replies = [cut]
    with pytest.raises(UnreachableError, match="ended without a whole reply"):
        CALLS["POST"](cluster)


def test_a_watch_is_retried_too_and_its_refusal_is_read_whole(connect, server, pauses):
    cluster = connect()
    events = b'{"type": "ADDED", "object": {}}\n{"type": "DELETED", "object": {}}\n'
    server.replies = [busy(429, 1), (200, {}, events), (403, {}, b'{\n"message": "not you"\n}')]
    assert list(cluster.watch(Query(kinds.HRQ), "1", 1)) == [("ADDED", {}), ("DELETED", {})]
    with pytest.raises(ClusterError, match=r"\(403\): not you"):
        list(cluster.watch(Query(kinds.HRQ), "1", 1))


def test_the_retries_of_a_lease_request_end_well_before_the_lease(connect, server, pauses):
    held = lease.Lease(connect(), "kube-dc", "prod")
    server.replies = [busy(429, 1)] * 20
    with pytest.raises(ClusterError, match="429"):
        held._take_or_renew()
    assert pauses == [1, 1, 1]


def test_a_lease_request_that_hangs_is_given_up_and_not_sent_again(connect, server, monkeypatch):
    monkeypatch.setattr(lease, "REQUEST_SECONDS", 0.2)
    held = lease.Lease(connect(), "kube-dc", "prod")
    server.replies = [HANG]
    with pytest.raises(UnreachableError, match="did not answer in time"):
        held._take_or_renew()


def test_a_server_may_have_a_path(connect, server):
    connect(changes={"server": f"{server.url}/k8s/clusters/c-1/"})
    assert server.requests[0].path == "/k8s/clusters/c-1/api/v1/namespaces/kube-system"


def test_the_certificate_is_checked_against_tls_server_name(connect, server):
    connect(changes={"tls-server-name": "localhost"})
    assert server.names == ["localhost"]
    with pytest.raises(UnreachableError, match=r"not valid for 'other\.test'"):
        connect(changes={"tls-server-name": "other.test"})


def test_a_new_connection_leaves_the_alpn_that_other_threads_read(connect, server, monkeypatch):
    offered = []
    monkeypatch.setattr(ssl.SSLContext, "set_alpn_protocols", lambda _, protocols: offered.append(protocols))
    cluster = connect(changes={"tls-server-name": "localhost"})
    server.replies += [CUT]
    cluster.get(KEY)
    assert (len(server.names), offered) == (2, [["http/1.1"]])


@pytest.mark.filterwarnings("error::urllib3.exceptions.InsecureRequestWarning")
def test_an_unknown_certificate_passes_only_with_insecure_skip_tls_verify(connect, certificates):
    for authority in (None, certificates["bob"].bundle):
        with pytest.raises(UnreachableError, match="certificate verify failed"):
            connect(changes={"certificate-authority-data": authority})
    assert connect(changes={"certificate-authority-data": None, "insecure-skip-tls-verify": True}).uid == "uid"


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"server": None}, "server is missing"),
        ({"server": "https://ann:s3cret@127.0.0.1:port"}, "is not an address"),
        ({"server": "https://ann:s3cret@127.0.0.1"}, "has a name or password in it"),
        ({"proxy-url": "ftp://ann:s3cret@127.0.0.1"}, "proxy-url is not a proxy's address"),
        ({"proxy-url": "socks5://ann:s3cret@127.0.0.1"}, "pip install PySocks"),
        ({"certificate-authority": "ca"}, "has both certificate-authority and certificate-authority-data"),
        ({"certificate-authority-data": "YQ=="}, "certificate authority is not valid"),
        ({"insecure-skip-tls-verify": True}, "both a certificate authority and insecure-skip-tls-verify"),
        ({"insecure-skip-tls-verify": "false"}, "must be true or false"),
    ],
)
def test_a_wrong_cluster_entry_is_explained(connect, monkeypatch, changes, message):
    monkeypatch.setitem(sys.modules, "urllib3.contrib.socks", None)
    with pytest.raises(CannotRunError, match=f'config: cluster "main": .*{message}') as raised:
        connect(changes=changes)
    assert "s3cret" not in str(raised.value)


@pytest.mark.parametrize("encrypted", [False, True])
def test_proxy_url_tunnels_whatever_no_proxy_says(connect, server, certificates, monkeypatch, encrypted):
    monkeypatch.setenv("NO_PROXY", "*")
    with Server(certificates["server"] if encrypted else None, upstream=server) as proxy:
        connect({"token": "abc"}, {"proxy-url": proxy.url.replace("//", "//ann:p%40ss@")})
    assert (proxy.sent("Proxy-Authorization"), proxy.sent("Authorization")) == (["Basic YW5uOnBAc3M="], [None])
    assert (server.sent("Proxy-Authorization"), server.sent("Authorization")) == ([None], ["Bearer abc"])


def test_the_proxy_variables_are_used(connect, server, monkeypatch):
    with Server(upstream=server) as proxy:
        monkeypatch.setenv("https_proxy", proxy.url.removeprefix("http://"))
        monkeypatch.setenv("HTTP_PROXY", proxy.url)
        connect(changes={"server": "https://api.localhost:6443", "tls-server-name": "localhost"})
        connect(changes={"server": "http://api.localhost:8001"})
    paths = [each.path for each in proxy.requests]
    assert paths == ["api.localhost:6443", "http://api.localhost:8001/api/v1/namespaces/kube-system"]


@pytest.mark.parametrize(
    ("no_proxy", "direct", "proxied"),
    [
        ("", ["localhost", "127.0.0.9", "[::1]"], ["a.test", "10.0.0.1"]),
        ("*", ["a.test", "10.0.0.1"], []),
        ("x, A.test", ["a.test", "b.a.test"], ["ba.test"]),
        (".a.test,*.b.test", ["x.a.test", "x.b.test"], ["a.test", "b.test"]),
        ("a.test:6443,b.test:443", ["a.test:6443", "b.test"], ["a.test"]),
        ("10.0.0.0/8,fd00::/8", ["10.96.0.1", "[fd00::1]:6443"], ["192.0.2.1", "a.test"]),
        ("192.0.2.1,[fd00::1]:6443", ["192.0.2.1:1", "[fd00::1]:6443"], ["192.0.2.10", "[fd00::1]"]),
    ],
)
def test_no_proxy_follows_gos_rules(monkeypatch, no_proxy, direct, proxied):
    monkeypatch.setenv("HTTPS_PROXY", "http://proxy.test")
    monkeypatch.setenv("NO_PROXY", no_proxy)
    monkeypatch.delenv("no_proxy", raising=False)
    assert [host for host in direct + proxied if proxy_for(ConfigEntry(), parse_url(f"https://{host}"))] == proxied
