"""The console of `quotactl serve` in Chromium, with real Keycloak and a real cluster under `watch`."""

from datetime import UTC, datetime, timedelta

import pytest
from fastapi import FastAPI
from fastapi.responses import HTMLResponse

from kubedc_quota.cluster.subscriptions import annotate
from kubedc_quota.quota import kinds, names
from kubedc_quota.quota.kinds import dig
from kubedc_quota.quota.manifests import project_quota_key
from kubedc_quota.server.listener import Listener
from tests.e2e.browsing import Tenant
from tests.e2e.harness import await_enforcement, create_pod, create_workload, eventually, hard_of
from tests.e2e.watching import cpu_becomes
from tools.fakes.stripe_pages import StripePages
from tools.sandbox.tenants import pod_spec

BIG_POD = {"metadata": {"labels": {"app": "big"}}, "spec": pod_spec("3", "1Gi")}


@pytest.fixture
def sign_in(server, keycloak, browser, start_watch):
    start_watch().await_idle()
    server.start(KEYCLOAK_URL=keycloak.url)
    StripePages(server.stripe, server.url)

    def sign_in(organization, **options):
        keycloak.create_realm(organization, f"{server.url}/console/callback")
        return Tenant(browser, f"{server.url}/console/", **options).sign_in(organization)

    return sign_in


def overview_shows(tenant, text):
    eventually(lambda: tenant.open() and text in tenant.text)


def test_a_whole_subscription_without_javascript(cluster, tenant, sign_in):
    acme = tenant("acme", ["dev"], annotations={})
    admin = sign_in(acme, java_script_enabled=False)
    admin.click("See the plans", "Subscribe to Pro Pool", "Continue to payment", "Pay")
    admin.sees("Your subscription is active.")
    cpu_becomes(cluster, acme, "8300m")
    await_enforcement(cluster, acme, acme, f"{acme}-dev")
    web = create_workload(cluster, kinds.DEPLOYMENT, f"{acme}-dev", "web", replicas=1)
    for _ in range(4):
        create_pod(cluster, f"{acme}-dev", "2", "1Gi")
    overview_shows(admin, "CPU cores 8.02 of 8.3")

    admin.click("Plans and add-ons")
    admin.page.get_by_label("Quantity of Turbo x1").fill("1")
    admin.click("Review Turbo x1")
    admin.sees("58.00 EUR")
    admin.click("Confirm the change")
    overview_shows(admin, "CPU cores 8.02 of 10.3")

    big = create_workload(cluster, kinds.REPLICA_SET, f"{acme}-dev", "big", replicas=1, template=BIG_POD)
    overview_shows(admin, "big, in dev, needs 3 CPU cores, and 2.28 are left.")
    admin.sees("Add 1 \N{MULTIPLICATION SIGN} Turbo x1", "Change to Scale Pool")
    cluster.delete(big)

    admin.click("Plans and add-ons", "Change to Dev Pool")
    admin.sees("CPU cores: the limit would be 6.3, and you use 8.02.")
    assert "Confirm the change" not in admin.text

    admin.click("Overview", "Set the quota of dev")
    admin.page.get_by_label("Pods").fill("9")
    admin.click("Save the quota")
    assert dig(cluster.get(project_quota_key(f"{acme}-dev")), "spec", "hard") == {"pods": "9"}
    admin.click("Set the quota of dev")
    admin.page.get_by_label("Memory", exact=True).fill("8192Mi")
    admin.click("Save the quota", "Set the quota of dev")
    assert admin.page.get_by_label("Memory", exact=True).input_value() == "8192Mi"
    admin.click("Remove the quota")
    assert cluster.get(project_quota_key(f"{acme}-dev")) is None

    for last in ("Keep my subscription", "Overview"):
        admin.click("Plans and add-ons", "Cancel subscription", "Cancel subscription")
        admin.sees("Your subscription ends on")
        admin.click(last)
    admin.click("Plans and add-ons", "Manage payment", "Let this period end")
    admin.sees("Your workloads will stop on")
    cpu_becomes(cluster, acme, "500m")
    annotate(cluster, acme, lambda _: {names.SUSPENDED_AT: (datetime.now(UTC) - timedelta(days=8)).isoformat()})
    overview_shows(admin, "Your workloads are stopped web, in dev")
    assert cluster.get(web)["spec"]["replicas"] == 0

    admin.click("Subscribe again", "Continue to payment", "Pay")
    cpu_becomes(cluster, acme, "10300m")
    eventually(lambda: cluster.get(web)["spec"]["replicas"] == 1)

    admin.click("Sign out")
    admin.page.get_by_label("Organization").fill(acme)
    admin.click("Continue")
    assert admin.page.locator("#password").is_visible()


def test_a_canceled_tenant_reads_what_will_not_start_pays_and_sees_its_workloads_return(
    cluster, tenant, server, sign_in
):
    acme = tenant("acme", ["etl"], annotations={})
    admin, project = sign_in(acme), f"{acme}-etl"
    admin.click("See the plans", "Subscribe to Dev Pool", "Continue to payment", "Pay")
    cpu_becomes(cluster, acme, "4300m")
    await_enforcement(cluster, acme, acme, project)
    template = {"metadata": {"labels": {"app": "worker"}}, "spec": pod_spec("1", "256Mi")}
    worker = create_workload(cluster, kinds.DEPLOYMENT, project, "worker", replicas=5, template=template)

    def pods():
        return dig(cluster.get(worker), "status", "replicas") or 0

    eventually(lambda: pods() == 4)
    [subscription] = server.stripe.subscriptions
    server.stripe.renew(subscription, "unpaid", "open")
    admin.open("pay")
    cpu_becomes(cluster, acme, "500m")
    annotate(cluster, acme, lambda _: {names.SUSPENDED_AT: (datetime.now(UTC) - timedelta(days=8)).isoformat()})
    eventually(lambda: cluster.get(worker)["spec"]["replicas"] == pods() == 0)
    overview_shows(admin, "CPU cores: the limit would be 4.3, and your workloads need 5. That is 0.7 too much.")
    admin.sees("Your workloads are stopped", "Not all of your workloads will start", "worker, in etl")
    admin.inspect("real-canceled")

    admin.click("Pay now", "Pay")
    eventually(lambda: (cluster.get(worker)["spec"]["replicas"], pods()) == (5, 4))
    overview_shows(admin, "worker, in etl, needs 1 CPU core, and 0.3 are left.")
    admin.sees("Active", "19.00 EUR")
    admin.inspect("real-restored")
    eventually(lambda: admin.open("history") and "State: from Canceled to Active" in admin.text)
    admin.inspect("real-history")

    admin.click("Overview", "Add 1 \N{MULTIPLICATION SIGN} Turbo x1", "Confirm the change")
    eventually(lambda: pods() == 5)
    overview_shows(admin, "CPU cores 5 of 6.3")
    assert "from starting" not in admin.text


def test_neither_another_organization_nor_another_origin_sees_or_changes_anything(
    cluster, tenant, server, keycloak, sign_in
):
    acme, corp = tenant("acme", ["dev"], annotations={}), tenant("acme-corp", ["secret"], annotations={})
    neighbour, admin = sign_in(acme), sign_in(corp)
    admin.click("See the plans", "Subscribe to Dev Pool", "Continue to payment")
    checkout = admin.page.url.rpartition("/")[2]
    admin.click("Pay")
    cpu_becomes(cluster, corp, "4300m")
    assert admin.page.evaluate("[document.cookie, localStorage.length, sessionStorage.length]") == ["", 0, 0]

    neighbour.open(f"?session_id={checkout}&organization={corp}")
    assert "You have no plan yet" in neighbour.text and "secret" not in neighbour.text
    token = neighbour.page.locator("[name=token]").first.input_value()
    for project in ("corp", "corp-secret"):
        assert neighbour.open(f"projects/{project}").status == 404
        posted = neighbour.page.request.post(f"{neighbour.url}projects/{project}", form={"token": token, "pods": "1"})
        assert posted.status == 404
    assert hard_of(cluster, acme) is cluster.get(project_quota_key(f"{corp}-secret")) is None

    # Another port is another origin but the same site, so the cookie goes along. It even has the token.
    token, other = admin.page.locator("[name=token]").first.input_value(), FastAPI()
    form = f'<form method="post" action="{admin.url}cancel"><button name="token" value="{token}">Win</button></form>'
    other.get("/")(lambda: HTMLResponse(form))
    writes = server.stripe.writes
    with Listener(other, "127.0.0.1", 0) as elsewhere:
        admin.page.goto(elsewhere.url)
        admin.click("Win")
    admin.sees("That form was refused")
    assert server.stripe.writes == writes

    keycloak.administer("PUT", f"/{acme}", {"accessTokenLifespan": 5})
    neighbour.open()
    neighbour.click("Sign out")
    neighbour.sign_in(acme, "member").sees("Only an admin of")
    neighbour.click("Plans and add-ons")
    keycloak.administer("POST", f"/{acme}/logout-all")
    neighbour.click("Overview")
    neighbour.sees("Your sign-in has ended.")
