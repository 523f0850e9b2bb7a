"""The sync with Stripe, and the WHMCS module under php-cli, against the running server and `watch`."""

import json
import subprocess
from datetime import UTC, datetime, timedelta
from pathlib import Path

import pytest

from kubedc_quota.cluster.subscriptions import annotate
from kubedc_quota.quota import kinds, names
from tests.e2e.harness import await_enforcement, create_pod, create_workload, eventually, used_of
from tests.e2e.watching import cpu_becomes
from tests.server.world import SUBSCRIPTION, data

SECRET = "kept-out-of-logs"


def test_a_payment_whose_event_is_lost_counts_before_the_grace_ends(project, cluster, tenant, server, start_watch):
    acme, stripe = tenant("acme", annotations={}), server.stripe
    start_watch().await_idle()
    server.start(BILLING_SYNC_SECONDS="0")
    subscription = server.buy(acme, "dev-pool")
    cpu_becomes(cluster, acme, "4300m")
    web = create_workload(cluster, kinds.DEPLOYMENT, acme, "web", replicas=1)

    def sync(*flags):
        result = project.quotactl("billing", "sync", *flags, env=server.env)
        return result.returncode, result.stdout

    stripe.renew(subscription, "unpaid", "open")
    code, report = sync("--dry-run", "-o", "json")
    assert (code, json.loads(report)["findings"][0]["annotations"][names.SUBSCRIPTION]) == (1, "suspended")
    code, report = sync()
    assert code == 0 and f"{acme}: subscription=suspended" in report
    cpu_becomes(cluster, acme, "500m")
    assert json.loads(sync("-o", "json")[1])["clean"]
    stripe.refusals = [401]
    assert sync() == (2, "")

    server.stop()
    server.start(BILLING_SYNC_SECONDS="2")
    eventually(lambda: "Compared 1 subscription" in server.log.read_text())
    nearly_over = datetime.now(UTC) - timedelta(days=7, seconds=-60)
    annotate(cluster, acme, lambda _: {names.SUSPENDED_AT: nearly_over.isoformat()})
    stripe.settle(subscription)
    cpu_becomes(cluster, acme, "4300m")
    assert data(server.ask(acme, "GET", SUBSCRIPTION))["status"] == "active"
    assert cluster.get(web)["metadata"]["generation"] <= 3 and cluster.get(web)["spec"]["replicas"] == 1
    assert datetime.now(UTC) < nearly_over + timedelta(days=7)


@pytest.mark.parametrize("php", [["php"], ["php", "-n"]], ids=["curl", "streams"])
def test_each_action_of_the_whmcs_module_reaches_its_quota(project, cluster, tenant, server, start_watch, php):
    acme = tenant("acme", annotations={"billing.kube-dc.com/whmcs-client-id": "1"})
    project.write_plans({"addons.turbo-x1.providers": {"whmcs": {"configurableOptionName": "Turbo"}}})
    start_watch().await_idle()
    server.start(BILLING_PROVIDER="whmcs", WHMCS_WEBHOOK_SECRET=SECRET)
    assert ("curl" in subprocess.run([*php, "-m"], capture_output=True, text=True).stdout) == (php == ["php"])

    def call(function, plan="pro-pool", **changes):
        params = {"serviceid": 7, "userid": 1, "configoption1": plan, "configoptions": []}
        params |= {"customfields": {"Organization": acme}, "serveraccesshash": f"{SECRET}\n"}
        params |= {"serverhostname": "127.0.0.1", "serverport": server.url.rpartition(":")[2], **changes}
        command = [*php, "-d", "display_errors=1", Path(__file__).with_name("call_module.php"), function]
        result = subprocess.run(command, input=json.dumps(params), capture_output=True, text=True, check=True)
        assert SECRET not in result.stdout + result.stderr
        return json.loads(result.stdout)

    assert call("MetaData")["RequiresServer"] and list(call("ConfigOptions")) == ["Plan"]
    assert "is not linked to this client" in call("CreateAccount", userid=2)
    assert call("CreateAccount", configoptions={"Turbo": 1}) == "success"
    cpu_becomes(cluster, acme, "10300m")
    await_enforcement(cluster, acme)
    web = create_workload(cluster, kinds.DEPLOYMENT, acme, "web", replicas=1)
    create_pod(cluster, acme, "3", "1Gi")
    eventually(lambda: used_of(cluster, acme)["pods"] == "2")
    assert "would not fit (maxCPU: 2" in call("ChangePackage", "dev-pool")
    assert "is not this service's" in call("TerminateAccount", serviceid=8)
    assert "signature" in call("TerminateAccount", serveraccesshash="another")
    assert '"&lt;b&gt;" is not a valid name' in call("CreateAccount", customfields={"Organization": "<b>"})
    for function, cpu in (("ChangePackage", "18300m"), ("SuspendAccount", "500m"), ("UnsuspendAccount", "18300m")):
        assert call(function, "scale-pool") == call("Renew") == "success"
        cpu_becomes(cluster, acme, cpu)
    assert call("TerminateAccount") == "success"
    eventually(lambda: cluster.get(web)["spec"]["replicas"] == 0)
    server.stop()
    assert call("CreateAccount").startswith("Cannot reach")
