"""What the console makes of each answer from Keycloak's token endpoint."""

import threading
from http.server import BaseHTTPRequestHandler, HTTPServer
from types import SimpleNamespace
from urllib.parse import parse_qsl

import pytest

from kubedc_quota.server.console.openid import OpenId
from kubedc_quota.server.console.sessions import Tokens
from kubedc_quota.server.errors import ApiError, ErrorCode

CALLBACK = "https://billing.example/console/callback"


@pytest.fixture
def issuer():
    class Handler(BaseHTTPRequestHandler):
        def do_POST(self):
            form = dict(parse_qsl(self.rfile.read(int(self.headers["Content-Length"])).decode()))
            server.requests.append((self.path, form))
            if server.reply:
                self.send_response(server.reply[0])
                self.send_header("Location", "/elsewhere")
                self.end_headers()
                self.wfile.write(server.reply[1].encode())

    with HTTPServer(("127.0.0.1", 0), Handler) as server:
        server.requests, server.reply = [], (200, '{"access_token": "a", "refresh_token": "r", "expires_in": 60}')
        server.url = f"http://127.0.0.1:{server.server_port}"
        server.openid = OpenId(SimpleNamespace(keycloak_url=server.url, client_id="kube-dc"))
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        yield server
        server.shutdown()


def test_a_code_stays_one_field_whatever_it_contains(issuer):
    code = "a&grant_type=password#+ %zz"
    assert issuer.openid.redeem("acme", code, CALLBACK, "verifier")[:2] == ("a", "r")
    form = {"grant_type": "authorization_code", "client_id": "kube-dc", "redirect_uri": CALLBACK}
    assert issuer.requests == [
        ("/realms/acme/protocol/openid-connect/token", {**form, "code": code, "code_verifier": "verifier"})
    ]


@pytest.mark.parametrize(
    ("reply", "code"),
    [
        ((400, '{"error": "invalid_grant"}'), ErrorCode.UNAUTHENTICATED),
        ((401, ""), ErrorCode.UNAUTHENTICATED),
        ((429, '{"error": "slow_down"}'), ErrorCode.ISSUER_UNAVAILABLE),
        ((302, ""), ErrorCode.ISSUER_UNAVAILABLE),
        ((200, "<html>"), ErrorCode.ISSUER_UNAVAILABLE),
        ((200, "[]"), ErrorCode.ISSUER_UNAVAILABLE),
        ((200, "{}"), ErrorCode.ISSUER_UNAVAILABLE),
        (None, ErrorCode.ISSUER_UNAVAILABLE),
    ],
)
def test_only_a_refusal_ends_a_sign_in_and_no_token_reaches_the_log(issuer, caplog, reply, code):
    issuer.reply = reply
    with pytest.raises(ApiError) as raised:
        issuer.openid.renew("acme", Tokens("", "the-refresh-token", 0))
    assert (raised.value.code, len(issuer.requests)) == (code, 1)
    assert "the-refresh-token" not in caplog.text


def test_keycloak_is_reached_through_the_proxy_that_its_keys_come_through(issuer, monkeypatch):
    monkeypatch.setenv("all_proxy", issuer.url.replace("http", "socks5"))  # urllib ignores it.
    monkeypatch.setenv("http_proxy", issuer.url.removeprefix("http://"))
    for exempt in ("127.0.0.1", "other.example"):
        monkeypatch.setenv("no_proxy", exempt)
        assert issuer.openid.sign_out("acme", Tokens("", "r", 0))
    path = "/realms/acme/protocol/openid-connect/logout"
    assert [asked for asked, _ in issuer.requests] == [path, issuer.url + path]
