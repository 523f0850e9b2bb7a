import time
import uuid
from concurrent.futures import ThreadPoolExecutor

import pytest
from fastapi.testclient import TestClient

from kubedc_quota.cluster.client import Cluster
from kubedc_quota.errors import CannotRunError
from kubedc_quota.quota import kinds
from kubedc_quota.server.admission import witness
from kubedc_quota.server.admission.app import create_admission_app
from kubedc_quota.server.admission.public_ips import PublicIps
from kubedc_quota.server.admission.witness import Witness
from tools.fakes.cluster import FakeTransport


def eip(name, network="public"):
    return {"metadata": {"name": name, "uid": str(uuid.uuid4())}, "spec": {"externalNetworkType": network}}


class Webhook:
    """The webhook on a cluster where acme, with its project dev, may have one public address."""

    def __init__(self):
        self.cluster = FakeTransport()
        self.seconds = 0
        for lineage in (["acme"], ["acme-dev", "acme"], ["acme-corp"]):
            self.cluster.put_namespace(*lineage)
        self.limit("1")
        self.deploy({"service": {"name": "kubedc-quota-server", "path": "/admission/eips"}, "caBundle": "Q0E="})
        self.witness = Witness(lambda: Cluster(self.cluster))
        self.witness.register()
        public_ips = PublicIps(lambda: Cluster(self.cluster), lambda: self.seconds)
        self.client = TestClient(create_admission_app(public_ips, self.witness))

    def deploy(self, client):
        webhooks = [{"name": "eip-quota.billing.kube-dc.com", "clientConfig": client, "failurePolicy": "Fail"}]
        self.cluster.put(kinds.WEBHOOK, "", "kubedc-quota-eip", webhooks=webhooks)
        self.cluster.get(kinds.WEBHOOK, "", "kubedc-quota-eip")["metadata"]["uid"] = "w1"

    @property
    def registered(self):
        return self.cluster.get(kinds.WEBHOOK, "", "kubedc-quota-eip-witness")["webhooks"][0]

    def limit(self, limit, namespace="acme"):
        labels = {"billing.kube-dc.com/plan-id": "dev-pool"}
        self.cluster.put(kinds.CONFIG_MAP, namespace, "eip-quota", labels, data={"limit": limit})

    def store(self, namespace, name, network="public"):
        self.cluster.put(kinds.EIP, namespace, name, spec={"externalNetworkType": network})

    def call(self, path, new, old=None, namespace="acme-dev", **more):
        operation = "DELETE"
        if new:
            operation = "UPDATE" if old else "CREATE"
        request = {"uid": "r1", "operation": operation, "namespace": namespace, "object": new, "oldObject": old}
        return self.client.post(path, json={"request": {**request, **more}})

    def call_witness(self, *objects, **more):
        reply = self.call(self.registered["clientConfig"]["service"]["path"], *objects, **more, uid="r0")
        assert reply.json()["response"] == {"uid": "r0", "allowed": True}

    def post(self, *objects, **more):
        """Calls both the witness and the webhook, as the API server does."""
        self.call_witness(*objects, **more)
        return self.call("/admission/eips", *objects, **more)

    def refusal(self, *objects, **more):
        response = self.post(*objects, **more).json()["response"]
        assert response["uid"] == "r1"
        return None if response["allowed"] else response["status"]["message"]


@pytest.fixture
def webhook():
    return Webhook()


def test_a_refusal_gives_the_count_the_limit_and_the_plan(webhook):
    webhook.store("acme", "first")
    assert webhook.refusal(eip("second")) == (
        "Public IP quota exceeded: acme uses 1 of 1 on the plan dev-pool. Delete a public EIp, or change the plan."
    )


def test_requests_at_once_cannot_share_an_address(webhook):
    webhook.limit("3")
    with webhook.client, ThreadPoolExecutor(20) as pool:
        assert list(pool.map(webhook.refusal, [eip(f"ip-{n}") for n in range(20)])).count(None) == 3


def test_private_addresses_dry_runs_and_other_organizations_use_nothing_up(webhook):
    webhook.store("acme-dev", "gateway", "cloud")
    webhook.store("acme-corp", "theirs")
    assert webhook.refusal(eip("private", "cloud")) is None
    assert webhook.refusal(eip("trial"), dryRun=True) is None
    assert webhook.refusal(eip("real")) is None
    assert webhook.refusal(eip("trial"), dryRun=True)


def test_an_address_counts_once_while_it_is_both_reserved_and_stored(webhook):
    webhook.limit("2")
    assert webhook.refusal(eip("first")) is None
    webhook.store("acme-dev", "first")
    assert webhook.refusal(eip("second")) is None


def test_a_create_that_failed_may_be_retried_at_once_and_is_forgotten_later(webhook):
    assert webhook.refusal(eip("failed")) is webhook.refusal(eip("failed")) is None
    webhook.seconds = 39
    assert webhook.refusal(eip("other")).endswith("That includes 1 being created; one that fails is free in 40 s.")
    webhook.seconds = 41
    assert webhook.refusal(eip("other")) is None


def test_a_delete_frees_its_own_reservation_and_no_other(webhook):
    brief = eip("brief")
    assert webhook.refusal(brief) is None
    assert webhook.refusal(None, eip("brief")) is None
    assert webhook.refusal(eip("next"))
    assert webhook.refusal(None, brief) is None
    assert webhook.refusal(eip("next")) is None


def test_an_update_counts_only_when_it_makes_an_address_public(webhook):
    webhook.limit("0")
    assert webhook.refusal(eip("ip"), eip("ip")) is None
    assert webhook.refusal(eip("ip"), eip("ip", "cloud"))


def test_a_tenant_cannot_raise_its_limit_with_a_config_map_in_a_project(webhook):
    webhook.limit("0")
    webhook.limit("99", "acme-dev")
    assert "acme uses 0 of 0" in webhook.refusal(eip("ip"))


def test_a_suspended_organization_is_told_to_renew(webhook):
    webhook.limit("0")
    webhook.cluster.put(kinds.HRQ, "acme", "plan-quota", {"billing.kube-dc.com/subscription": "suspended"})
    assert webhook.refusal(eip("ip")).endswith("Its subscription is suspended; renew it.")


def test_no_limit_is_unlimited_and_an_unreadable_one_is_not(webhook):
    webhook.limit("lots")
    assert webhook.refusal(eip("ip"), namespace="acme-corp") is None
    assert webhook.refusal(eip("ip")).startswith('ConfigMap acme/eip-quota: limit: "lots" is not a number.')


def test_a_webhook_that_cannot_count_leaves_the_decision_to_the_failure_policy(webhook):
    webhook.cluster.down = True
    assert webhook.post(eip("ip")).status_code == 503


def test_the_billing_api_does_not_serve_the_webhook(world):
    assert world.client.post("/admission/eips", json={}).status_code == 404


def test_a_stranger_learns_nothing_and_reserves_nothing(webhook, monkeypatch):
    monkeypatch.setattr(witness, "WAIT_SECONDS", 0.05)
    requests_before = len(webhook.cluster.requests)
    address = eip("ip")
    replies = [
        webhook.call(path, address, namespace=namespace)
        for path in ("/admission/eips/witness/guess", "/admission/eips/witness/é", "/admission/eips")
        for namespace in ("acme-dev", "nobody")
    ]
    assert {(reply.status_code, reply.text) for reply in replies} == {(401, replies[0].text)}
    assert len(webhook.cluster.requests) == requests_before
    monkeypatch.undo()
    assert webhook.refusal(eip("real")) is None


@pytest.mark.parametrize("change", [{"dryRun": False}, {"namespace": "acme-corp"}, {"object": eip("other")}])
def test_the_witness_confirms_only_the_review_that_it_was_sent(webhook, monkeypatch, change):
    monkeypatch.setattr(witness, "WAIT_SECONDS", 0.3)
    address = eip("ip")
    webhook.call_witness(address, dryRun=True)
    assert webhook.call("/admission/eips", address, **{"dryRun": True, **change}).status_code == 401


def test_an_old_review_cannot_be_sent_again(webhook, monkeypatch):
    address = eip("ip")
    assert webhook.refusal(address) is None
    monkeypatch.setattr(witness, "WAIT_SECONDS", 0)
    assert webhook.call("/admission/eips", address).status_code == 401


def test_the_witness_may_be_called_second(webhook):
    with webhook.client, ThreadPoolExecutor(1) as pool:
        address = eip("ip")
        reply = pool.submit(webhook.call, "/admission/eips", address)
        time.sleep(0.2)
        webhook.call_witness(address)
        assert reply.result().json()["response"]["allowed"]


def test_the_witness_follows_the_webhook_and_is_written_only_when_it_differs(webhook):
    assert (webhook.registered["failurePolicy"], webhook.registered["clientConfig"]["caBundle"]) == ("Ignore", "Q0E=")
    webhook.witness.register()
    assert len(webhook.cluster.writes) == 1
    webhook.deploy({"url": "https://billing.example/admission/eips"})
    webhook.witness.register()
    assert webhook.registered["clientConfig"]["url"].startswith("https://billing.example/admission/eips/witness/")


def test_a_refusal_to_register_the_witness_does_not_show_its_secret(webhook):
    path = webhook.registered["clientConfig"]["service"]["path"]
    webhook.cluster.send = lambda *_: (422, f"Invalid value: {path}".encode())
    with pytest.raises(CannotRunError, match=r"/witness/\[hidden\]"):
        webhook.witness.register()
