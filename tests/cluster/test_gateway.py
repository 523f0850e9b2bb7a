import json
import re
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer

import pytest
from pydantic import ValidationError

from kubedc_quota.cluster import gateway
from kubedc_quota.cluster.buckets import storage_or_trouble
from kubedc_quota.quota import kinds
from tests.memory.world import World
from tests.support import settings_with

NAMESPACES = {"acme": ["acme", "acme-dev"], "bolt": ["bolt"]}


@pytest.fixture
def server(monkeypatch):
    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            running.requests.append(self.path)
            running.headers = self.headers
            self.send_response(running.reply[0])
            self.send_header("Location", "/elsewhere")
            self.end_headers()
            self.wfile.write(running.reply[1].encode())

    monkeypatch.setattr(gateway, "_answers", {})
    monkeypatch.setenv(gateway.ACCESS_KEY_VARIABLE, "access")
    monkeypatch.setenv(gateway.SECRET_KEY_VARIABLE, "the-secret\n")
    with HTTPServer(("127.0.0.1", 0), Handler) as running:
        running.requests = []
        running.settings = settings_with(objectStore={"adminUrl": f"http://127.0.0.1:{running.server_port}/admin/"})
        threading.Thread(target=running.serve_forever, args=[0.01], daemon=True).start()
        yield running
        running.shutdown()


def bucket(name, owner, size):
    return {"bucket": name, "owner": owner, "usage": {"rgw.main": {"size_actual": size}} if size else {}}


def test_one_request_gives_each_organizations_own_and_claimed_buckets(server):
    world = World()
    world.add(kinds.BUCKET_CLAIM, "acme-dev", "bound", bucketName="claimed")
    world.add(kinds.BUCKET_CLAIM, "acme", "under-its-user", bucketName="own")
    world.put(world.add(kinds.BUCKET_CLAIM, "acme", "renamed", bucketName="decoy"), metadata={"uid": "7"})
    world.put(world.add(kinds.BUCKET_CLAIM, "bolt", "prying", bucketName="own"), status={"phase": "Pending"})
    sizes = [
        ("own", "acme", 1),
        ("empty", "acme", 0),
        ("claimed", "ceph-user-x", 20),
        ("hidden", "obc-acme-renamed-7", 300),
    ]
    server.reply = 200, json.dumps([bucket(*each) for each in [*sizes, ("theirs", "acme-corp", 4000)]])
    for _ in range(2):
        used, trouble = storage_or_trouble(world, server.settings, NAMESPACES)
        assert ({name: each.value for name, each in used.items()}, trouble) == ({"acme": 321, "bolt": 0}, "")
    assert server.requests == ["/admin/bucket?format=json&stats=true"]


@pytest.mark.parametrize("reply", [(403, ""), (302, ""), (200, "<html>"), (200, "{}"), (200, '["a"]'), (200, "[{}]")])
def test_any_other_answer_is_unknown_and_never_zero(server, reply):
    server.reply = reply
    for _ in range(2):
        used, trouble = storage_or_trouble(World(), server.settings, NAMESPACES)
        assert (used, trouble.startswith("S3 use is unknown: "), len(server.requests)) == ({}, True, 1)


def test_without_keys_it_names_the_variables_and_asks_nothing(server, monkeypatch):
    monkeypatch.delenv(gateway.SECRET_KEY_VARIABLE)
    assert "set KUBEDC_QUOTA_S3_ACCESS_KEY and" in storage_or_trouble(World(), server.settings, NAMESPACES)[1]
    assert server.requests == []


def test_a_request_is_signed_with_our_keys_and_never_with_those_for_aws(server, monkeypatch):
    """The end-to-end tests show that a real gateway accepts the signature."""
    for variable in ("AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY", "AWS_SESSION_TOKEN"):
        monkeypatch.setenv(variable, "for-the-state-backend")
    server.reply = 200, "[]"
    storage_or_trouble(World(), server.settings, NAMESPACES)
    assert re.fullmatch(
        r"AWS4-HMAC-SHA256 Credential=access/\d{8}/us-east-1/s3/aws4_request, "
        r"SignedHeaders=host;x-amz-content-sha256;x-amz-date, Signature=[0-9a-f]{64}",
        server.headers["Authorization"],
    )
    assert "for-the-state-backend" not in str(server.headers)


@pytest.mark.parametrize(
    "url", ["rgw:80", "ftp://rgw", "http://key:secret@rgw", "http://rgw?a=1", "http://rgw/\r\nHost: x"]
)
def test_an_address_must_be_a_plain_one(url):
    with pytest.raises(ValidationError, match="is not a plain address"):
        settings_with(objectStore={"adminUrl": url})
