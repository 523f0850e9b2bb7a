"""Who the server takes us for."""

import base64
import json
import traceback
from datetime import UTC, datetime, timedelta

import pytest

from kubedc_quota.cluster import plugins
from kubedc_quota.cluster.client import ClusterError, Query, UnreachableError, concurrently
from kubedc_quota.cluster.credentials import Credentials
from kubedc_quota.cluster.kubeconfig import ConfigEntry
from kubedc_quota.errors import CannotRunError
from kubedc_quota.quota import kinds
from kubedc_quota.quota.kinds import ObjectKey
from tests.cluster.loopback import V1, Server, plugin, runs

KEY = ObjectKey(kinds.NAMESPACE, "", "acme")
REJECTED = 401, {}, {"message": "Unauthorized"}
SECRET = "s3cret-s3cret"


def encoded(text):
    return base64.b64encode(text.encode()).decode()


def shell(script, **more):
    return {"exec": {"apiVersion": V1, "command": "sh", "args": ["-c", script], **more}}


def issued(certificate):
    return {"clientCertificateData": certificate.certificate.read_text(), "clientKeyData": certificate.key.read_text()}


@pytest.mark.parametrize(
    ("user", "header"),
    [
        ({}, None),
        ({"token": "abc"}, "Bearer abc"),
        ({"username": "ann", "password": "pä:ss"}, "Basic YW5uOnDDpDpzcw=="),
        ({"token": "abc", "tokenFile": "missing"}, "Bearer abc"),
        ({"token": "abc", **shell("exit 1")}, "Bearer abc"),
    ],
)
def test_written_credentials_are_sent(connect, server, user, header):
    connect(user)
    assert server.sent("Authorization") == [header]


@pytest.mark.parametrize("content", [b"abc\n", b"\xef\xbb\xbfabc\r\n", "abc\r\n".encode("utf-16")])
def test_a_token_file_may_end_in_a_newline_and_wins_over_a_token(connect, server, tmp_path, content):
    (tmp_path / "token").write_bytes(content)
    connect({"tokenFile": "token", "token": "older"})
    assert server.sent("Authorization") == ["Bearer abc"]


def test_a_token_file_is_read_each_minute_and_the_last_token_outlasts_a_gap(tmp_path):
    file, now = tmp_path / "token", 0
    credentials = Credentials(ConfigEntry(), ConfigEntry("user", tmp_path, {"tokenFile": "token"}), lambda: now)
    for now, content, expected in [(0, "a", "a"), (59, "b", "a"), (60, "b", "b"), (120, "", "b"), (180, None, "b")]:
        file.unlink() if content is None else file.write_text(content)
        assert credentials.current().authorization == f"Bearer {expected}", now


def test_a_rejected_token_that_has_not_changed_is_not_sent_again(connect, server):
    cluster = connect({"token": "abc"})
    server.replies = [REJECTED]
    with pytest.raises(ClusterError, match="Renew the credentials"):
        cluster.get(KEY)


def test_credentials_are_never_sent_in_the_clear(connect):
    with Server() as plain:
        connect({"token": "abc", "as": "ann"}, {"server": plain.url})
    assert (plain.sent("Authorization"), plain.sent("Impersonate-User")) == ([None], ["ann"])


def test_impersonation_sends_each_value_as_its_own_header(connect, server):
    connect({"as": "żaneta", "as-uid": "7", "as-groups": ["a", "b,c"], "as-user-extra": {"x.io/why": ["d", "e"]}})
    headers = server.requests[0].headers.items()
    assert sorted((k, v.encode("latin-1").decode()) for k, v in headers if k.startswith("Impersonate")) == [
        ("Impersonate-Extra-x.io%2Fwhy", "d"),
        ("Impersonate-Extra-x.io%2Fwhy", "e"),
        ("Impersonate-Group", "a"),
        ("Impersonate-Group", "b,c"),
        ("Impersonate-Uid", "7"),
        ("Impersonate-User", "żaneta"),
    ]


def test_a_client_certificate_may_be_data(connect, server, certificates):
    alice = certificates["alice"]
    connect({"client-certificate-data": alice.bundle, "client-key-data": encoded(alice.key.read_text())})
    assert server.requests[0].client == "alice"


def test_certificate_files_are_read_again_when_rejected(connect, server, certificates, tmp_path):
    (link := tmp_path / "tls").symlink_to(certificates["alice"].key.parent)
    cluster = connect({"client-certificate": "tls/tls.crt", "client-key": "tls/tls.key"})
    link.unlink()
    link.symlink_to(certificates["bob"].key.parent)
    server.replies = [REJECTED]
    cluster.get(KEY)
    assert [each.client for each in server.requests] == ["alice", "alice", "bob"]


def test_a_plugin_gets_its_arguments_environment_and_cluster(connect, server, certificates, tmp_path):
    options = {"args": ["a b"], "env": [{"name": "REGION", "value": "eu"}], "provideClusterInfo": True}
    extension = {"name": "client.authentication.k8s.io/exec", "extension": {"audience": "x"}}
    connect(plugin(tmp_path, {"token": "a"}, **options), {"extensions": [extension]})
    authority = certificates["server"].bundle
    cluster = {"server": server.url, "certificate-authority-data": authority, "config": {"audience": "x"}}
    assert runs(tmp_path) == [[["a b"], "eu", {"interactive": False, "cluster": cluster}]]


def test_a_plugins_token_is_kept_until_it_expires(tmp_path):
    ends = datetime(2027, 1, 1, tzinfo=UTC)
    user = plugin(tmp_path, {"token": "a", "expirationTimestamp": "2027-01-01T00:00:00Z"}, {"token": "b"})
    credentials = Credentials(ConfigEntry(), ConfigEntry("user", tmp_path, user), lambda: (ends - left).timestamp())
    for left, token in [(timedelta(minutes=4), "a"), (timedelta(seconds=1), "a"), (timedelta(0), "b")]:
        assert credentials.current().authorization == f"Bearer {token}", left


def test_a_rejected_plugin_token_is_replaced_once_and_the_write_goes_through(connect, server, tmp_path):
    cluster = connect(plugin(tmp_path, {"token": "a"}, {"token": "b"}, {"token": "c"}))
    server.replies = [REJECTED]
    cluster.patch(KEY, {})
    server.replies = [REJECTED, REJECTED]
    with pytest.raises(ClusterError, match="401"):
        cluster.patch(KEY, {})
    assert server.sent("Authorization") == [f"Bearer {token}" for token in "aabbc"]


def test_threads_that_are_rejected_together_run_the_plugin_once(tmp_path):
    credentials = Credentials(
        ConfigEntry(), ConfigEntry("user", tmp_path, plugin(tmp_path, {"token": "a"}, {"token": "b"}))
    )
    renewed = concurrently(credentials.current, [credentials.current()] * 8)
    assert {each.authorization for each in renewed} == {"Bearer b"}


def test_a_plugins_new_certificate_gets_new_connections(connect, server, certificates, tmp_path):
    expired = {**issued(certificates["alice"]), "expirationTimestamp": "2020-01-01T00:00:00Z"}
    connect(plugin(tmp_path, expired, issued(certificates["bob"]))).get(KEY)
    assert [each.client for each in server.requests] == ["alice", "bob"]


def test_a_plugin_that_fails_later_is_an_error_that_a_watch_outlives(connect, server, tmp_path):
    cluster = connect(plugin(tmp_path, {"token": "a", "expirationTimestamp": "2020-01-01T00:00:00Z"}))
    for attempt in (lambda: cluster.get(KEY), lambda: next(cluster.watch(Query(kinds.HRQ), "1", 1))):
        with pytest.raises(UnreachableError, match=r'user "main": exec: "\./plugin" failed with exit code 3'):
            attempt()
    assert len(server.requests) == 1


def test_a_plugin_that_hangs_is_ended(connect, monkeypatch):
    monkeypatch.setattr(plugins, "EXEC_SECONDS", 0.1)
    with pytest.raises(UnreachableError, match="did not finish"):
        connect(shell("exec sleep 600"))


def printing(version=V1, **status):
    return shell(f"printf %s '{json.dumps({'apiVersion': version, 'status': status})}'")


@pytest.mark.parametrize(
    ("user", "message"),
    [
        ({"token": f"{SECRET}\n{SECRET}"}, "the token has a line break"),
        ({"token": f"{SECRET}…"}, "character that no token has"),
        ({"token": [SECRET]}, "token must be text"),
        ({"tokenFile": SECRET}, "the file that tokenFile names cannot be read: No such file"),
        ({"tokenFile": "/dev/null"}, "the file that tokenFile names is empty"),
        ({"token": SECRET, "username": "ann", "password": SECRET}, "both a token and a username"),
        ({"client-certificate-data": encoded(SECRET)}, "but no key"),
        ({"client-certificate-data": encoded("a"), "client-key": SECRET}, "the file that client-key names"),
        ({"client-certificate-data": encoded("a"), "client-key-data": SECRET}, "client-key-data is not valid"),
        ({"client-certificate-data": encoded("a"), "client-key-data": encoded(SECRET)}, "matching PEM pair"),
        ({"as-groups": ["admins"]}, "but no `as`"),
        ({"as": "ann\n"}, "has a line break"),
        ({"exec": {}}, "apiVersion must be"),
        (shell(f"echo {SECRET}; exit 7"), '"sh" failed with exit code 7'),
        (shell(f"echo {SECRET}"), "did not print an ExecCredential"),
        (shell("", command=f"./absent --key {SECRET}", installHint="Get\nit."), "cannot be run: No such .* Get it"),
        (shell("", interactiveMode="Always"), "there is no terminal"),
        (printing(), "did not print"),
        (printing("v0", token=SECRET), "did not print"),
        (printing(clientKeyData=SECRET), "did not print"),
        (printing(token="a", expirationTimestamp=SECRET), "did not print"),
        (printing(token=f"{SECRET}\n{SECRET}"), "the token has a line break"),
        (
            {"auth-provider": {"name": "oidc", "config": {"id-token": SECRET}}},
            "`exec` .* `kubectl oidc-login get-token`",
        ),
        ({"auth-provider": {"name": "gcp"}}, "`exec` .* `gke-gcloud-auth-plugin`"),
        ({"auth-provider": {"name": SECRET}}, "auth-provider: is not supported"),
    ],
)
def test_bad_credentials_send_nothing_and_print_no_secret(connect, server, capfd, user, message):
    with pytest.raises(CannotRunError, match=f'config: user "main": .*{message}') as raised:
        connect(user)
    assert server.requests == []
    assert "s3cret" not in "".join([*traceback.format_exception(raised.value), *capfd.readouterr()])


def test_a_token_in_an_error_page_is_hidden(connect, server):
    server.replies = [(400, {}, f"Bad header: Bearer {SECRET}".encode())]
    with pytest.raises(ClusterError, match=r"Bad header: Bearer \[hidden\]\.$"):
        connect({"token": SECRET})


def test_an_auth_providers_refresh_token_is_sent_nowhere(connect, server, certificates):
    with Server(certificates["server"]) as issuer:
        config = {"refresh-token": SECRET, "client-id": "a", "client-secret": "b", "idp-issuer-url": issuer.url}
        with pytest.raises(CannotRunError, match="auth-provider: is not supported"):
            connect({"auth-provider": {"name": "oidc", "config": config}})
    assert issuer.requests == server.requests == []
