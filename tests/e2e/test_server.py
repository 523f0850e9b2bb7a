"""`quotactl serve` with the arguments and the identity of deploy/server.yaml, on a real control plane."""

import json
import random
import ssl
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from datetime import UTC, datetime, timedelta
from unittest import mock

import httpx2
import pytest

from kubedc_quota.cluster.client import ClusterError, Query
from kubedc_quota.cluster.subscriptions import annotate, organization_key
from kubedc_quota.quota import kinds, names
from kubedc_quota.quota.kinds import ObjectKey, annotations_of
from kubedc_quota.quota.manifests import project_quota_key
from tests.e2e.harness import (
    await_enforcement,
    billing,
    create_pod,
    create_workload,
    eventually,
    hard_of,
    used_of,
)
from tests.server.world import ADDONS, SUBSCRIPTION, data, message, refusal
from tests.support import PLANS
from tools.sandbox.control_plane import KubectlError


def at_once(work, items):
    with ThreadPoolExecutor(len(items)) as pool:
        return list(pool.map(work, items))


def kubectl_says(sandbox, *arguments, **options):
    try:
        return sandbox.kubectl(*arguments, **options)
    except KubectlError as error:
        return str(error)


def test_a_subscription_from_checkout_to_stopped_workloads_and_back(cluster, tenant, server, start_watch):
    acme = tenant("acme", ["dev"], {})
    start_watch().await_idle()
    server.start()

    def cpu_becomes(value):
        eventually(lambda: (hard_of(cluster, acme) or {}).get("requests.cpu") == value)
        await_enforcement(cluster, acme, acme, f"{acme}-dev")

    def annotations():
        return annotations_of(cluster.get(organization_key(acme)))

    subscription = server.buy(acme, "pro-pool")
    cpu_becomes("8300m")
    web = create_workload(cluster, kinds.DEPLOYMENT, f"{acme}-dev", "web", replicas=2)
    data(server.ask(acme, "POST", ADDONS, {"addonId": "turbo-x1"}))
    cpu_becomes("10300m")

    large = ObjectKey.of(create_pod(cluster, f"{acme}-dev", "3", "1Gi"), kinds.POD)
    eventually(lambda: used_of(cluster, acme).get("requests.cpu") == "3040m")
    usage = data(server.ask(acme, "GET", "/api/billing/quota-usage"))
    assert (usage["enforcement"], usage["outdated"]) == ("partly-enforced", False)
    assert usage["resources"]["requests.cpu"] == {"used": "3040m", "allowed": "10300m", "percent": 29, "over": False}
    downgrade = server.ask(acme, "PUT", SUBSCRIPTION, {"planId": "dev-pool"})
    assert refusal(downgrade) == (409, "does_not_fit")
    assert f"maxCPU: 2, but container app of {large} has 3" in message(downgrade)
    cluster.delete(large)

    assert data(server.ask(acme, "DELETE", SUBSCRIPTION))["status"] == "canceling"
    server.stripe.change(subscription, status="canceled")
    server.deliver(server.stripe.events[-1])
    cpu_becomes("500m")
    assert cluster.get(web)["spec"]["replicas"] == 2

    a_week_ago = datetime.now(UTC) - timedelta(days=7)
    annotate(cluster, acme, lambda _: {names.SUSPENDED_AT: a_week_ago.isoformat()})
    eventually(lambda: cluster.get(web)["spec"]["replicas"] == 0)
    assert annotations()[names.SUBSCRIPTION] == "canceled"

    server.buy(acme, "dev-pool")
    cpu_becomes("4300m")
    eventually(lambda: cluster.get(web)["spec"]["replicas"] == 2)

    settled, events = annotations(), server.stripe.events * 2
    annotate(cluster, acme, lambda _: billing("pro-pool", "canceled", stripe_subscription_id=subscription))
    at_once(server.deliver, random.Random(1).sample(events, len(events)))
    assert annotations() == settled | {names.CHANGED_BY: mock.ANY}
    server.stop()


def test_twenty_public_addresses_at_once_leave_exactly_the_limit(cluster, project, tenant, server):
    acme = tenant("acme", ["dev", "web"], billing("scale-pool"))
    neighbour = tenant("acme-corp", annotations=billing("dev-pool"))
    namespaces = [acme, f"{acme}-dev", f"{acme}-web"]
    url = f"https://127.0.0.1:{server.admission_port}/admission/eips"
    project.configure(eipWebhook={"enabled": True, "url": url, "caBundle": server.certificate.bundle})
    project.up()
    assert project.quotactl("drift").returncode == 0

    def create(namespace, network="public", dry_run=False):
        body = {"metadata": {"generateName": "ip-", "namespace": namespace}, "spec": {"externalNetworkType": network}}
        try:
            return ObjectKey.of(cluster.create(kinds.EIP, body, dry_run=dry_run), kinds.EIP)
        except ClusterError as error:
            return str(error)

    def made(outcome):
        return isinstance(outcome, ObjectKey)

    eventually(lambda: "failed calling webhook" in str(create(acme, dry_run=True)))
    server.start()
    assert all(made(create(acme, dry_run=True)) and made(create(acme, "cloud")) for _ in range(4))
    forged = {"uid": "1", "operation": "CREATE", "namespace": neighbour, "object": {"metadata": {"name": "forged"}}}
    trust = ssl.create_default_context(cafile=server.certificate.certificate)
    assert httpx2.post(url, json={"request": forged}, verify=trust, trust_env=False, timeout=30).status_code == 401
    assert made(create(neighbour))

    outcomes = at_once(create, [namespaces[n % 3] for n in range(20)])
    stored = [each for name in namespaces for each in cluster.list(Query(kinds.EIP, name))]
    assert [each["spec"]["externalNetworkType"] for each in stored].count("public") == 3
    assert sum(f"{acme} uses 3 of 3 on the plan scale-pool" in str(each) for each in outcomes) == 17

    first, second, _ = filter(made, outcomes)
    cluster.delete(first)
    assert [made(create(acme)) for _ in range(2)] == [True, False]

    server.stop()
    cluster.delete(second)
    assert made(create(acme, "cloud"))
    assert "failed calling webhook" in (failure := create(acme))
    assert "witness" not in failure

    server.start()
    eventually(lambda: made(create(acme, dry_run=True)))


def test_its_identity_cannot_make_the_witness_see_anything_but_addresses(sandbox, identity, tmp_path):
    rule = {"apiGroups": [""], "apiVersions": ["v1"], "resources": ["secrets"], "operations": ["CREATE"]}
    service = {"namespace": "kube-dc", "name": "kubedc-quota-server"}
    webhook = {"name": "witness.billing.kube-dc.com", "rules": [rule], "clientConfig": {"service": service}}
    webhook |= {"failurePolicy": "Ignore", "sideEffects": "None", "admissionReviewVersions": ["v1"]}
    header = {"apiVersion": kinds.WEBHOOK.api_version, "kind": kinds.WEBHOOK.name}
    file = tmp_path / "witness.json"
    file.write_text(json.dumps({**header, "metadata": {"name": "kubedc-quota-eip-witness"}, "webhooks": [webhook]}))
    command = ["apply", "--server-side", "--force-conflicts", "--dry-run=server", "-f", str(file)]
    eventually(lambda: "may match only EIps" in kubectl_says(sandbox, *command, kubeconfig=identity))


def test_the_server_cannot_be_given_a_second_pod(sandbox, identity):
    deployment = ["--namespace=kube-dc", "deployment/kubedc-quota-server", "--dry-run=server"]
    for change in (
        ["patch", "--subresource=scale", "--type=merge", '--patch={"spec": {"replicas": 2}}'],
        ["patch", '--patch={"spec": {"strategy": {"type": "RollingUpdate"}}}'],
    ):
        eventually(lambda change=change: "Keep one replica" in kubectl_says(sandbox, *change, *deployment))
    sandbox.kubectl("patch", "--subresource=scale", "--type=merge", '--patch={"spec": {"replicas": 0}}', *deployment)


def test_a_project_quota_is_enforced_kept_by_pulumi_and_out_of_a_neighbours_reach(cluster, project, tenant, server):
    acme, neighbour = tenant("acme", ["dev", "web"]), tenant("acme-corp", ["dev"])
    project.configure(organizations="organizations.yaml")
    project.write_organizations({acme: {"plan": "dev-pool", "projects": {"web": {"pods": 9}}}, neighbour: "dev-pool"})
    project.up()
    await_enforcement(cluster, acme, f"{acme}-dev")
    server.start()

    def ask(method, name, hard=None):
        return server.ask(acme, method, f"/api/manage-organization/projects/{name}/quota", hard and {"hard": hard})

    for name in ("corp", "corp-dev"):
        assert [ask(method, name, {"pods": 0}).status_code for method in ("GET", "PUT", "DELETE")] == [404, 404, 404]
    assert refusal(ask("PUT", "web", {"pods": 0})) == (409, "declared_in_file")
    assert refusal(ask("PUT", "dev", {"not..a.domain/key": 1})) == (422, "invalid_request")
    data(ask("PUT", "dev", {"secrets": 1}))
    found = data(ask("PUT", "dev", {"pods": 0}))
    assert (found["projectQuota"]["hard"], found["organizationQuota"]["hard"]["pods"]) == ({"pods": "0"}, "100")
    assert [each["type"] for each in found["limitRange"]] == ["Container", "Pod", "PersistentVolumeClaim"]

    project.up()
    eventually(lambda: data(ask("GET", "dev"))["projectQuota"]["used"] == {"pods": "0"})
    with pytest.raises(ClusterError, match="exceeded quota: project-quota"):
        create_pod(cluster, f"{acme}-dev")
    data(ask("DELETE", "dev"))
    assert cluster.get(project_quota_key(f"{acme}-dev")) is None


@pytest.mark.parametrize(
    "action", ["list secrets", "patch hierarchicalresourcequotas/plan-quota", "patch resourcequotas/hrq.hnc.x-k8s.io"]
)
def test_its_identity_can_neither_read_secrets_nor_raise_a_quota(sandbox, identity, action):
    assert sandbox.kubectl("auth", "can-i", "patch", "resourcequotas/project-quota", kubeconfig=identity) == "yes\n"
    with pytest.raises(KubectlError):
        sandbox.kubectl("auth", "can-i", *action.split(), kubeconfig=identity)


@pytest.mark.extended
def test_schemathesis_finds_no_server_error_and_no_reply_outside_the_spec(sandbox, tenant, server, tmp_path):
    acme = tenant("acme", ["dev"], {})
    sandbox.kubectl("apply", "-f", str(PLANS))
    server.start(REQUESTS_PER_MINUTE="0")
    server.buy(acme, "dev-pool")
    checks = "not_a_server_error,status_code_conformance,content_type_conformance,response_schema_conformance"
    command = [sys.executable, "-m", "schemathesis.cli", "run", f"{server.url}/api/openapi.json", f"--checks={checks}"]
    command += ["--seed=7", "--max-examples=40", "--phases=examples,coverage,fuzzing", "--no-color"]
    command += ["--suppress-health-check=all", f"--header=Authorization: Bearer {server.keycloak.token(acme)}"]
    result = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert result.returncode == 0, result.stdout + result.stderr
    assert "Tested: 19" in result.stdout
