import ssl

import httpx2
import pytest
from fastapi.responses import PlainTextResponse
from fastapi.testclient import TestClient

from kubedc_quota.errors import CannotRunError
from kubedc_quota.server.listener import Listener, Tls
from tools.sandbox.certificates import self_signed


def fetch(listener, trusted, identity=None):
    context = ssl.create_default_context(cadata=trusted)
    if identity:
        context.load_cert_chain(*identity)
    return httpx2.get(listener.url, verify=context, trust_env=False).text


def test_a_renewed_certificate_is_served_and_a_broken_one_is_not(tmp_path):
    with Listener(PlainTextResponse("hello"), "127.0.0.1", 0, Tls(*self_signed(tmp_path))) as listener:
        renewed = self_signed(tmp_path)
        listener.renew_certificate()
        renewed.key.write_text("cut off")
        with pytest.raises(CannotRunError):
            listener.renew_certificate()
        assert fetch(listener, renewed.certificate.read_text()) == "hello"


def test_with_a_client_ca_only_its_clients_are_served(tmp_path):
    own, api_server, stranger = (self_signed(tmp_path / name) for name in ("own", "api-server", "stranger"))
    with Listener(PlainTextResponse("hello"), "127.0.0.1", 0, Tls(*own, api_server.certificate)) as listener:
        assert fetch(listener, own.certificate.read_text(), api_server) == "hello"
        for identity in (None, stranger):
            with pytest.raises(httpx2.TransportError):
                fetch(listener, own.certificate.read_text(), identity)


@pytest.mark.parametrize(("peer", "client"), [("10.244.1.7", "203.0.113.9"), ("198.51.100.4", "198.51.100.4")])
def test_the_clients_of_an_ingress_are_told_apart_and_a_stranger_cannot_pose_as_one(peer, client):
    async def whoami(scope, receive, send):
        await PlainTextResponse(scope["client"][0])(scope, receive, send)

    with Listener(whoami, "127.0.0.1", 0) as listener:
        in_memory = TestClient(listener._config.loaded_app, client=(peer, 1))
        assert in_memory.get("/", headers={"X-Forwarded-For": "192.0.2.1, 203.0.113.9"}).text == client
