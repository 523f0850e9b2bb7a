"""Every page of the console in every state, in Chromium, on the tenants of `make console`."""

import re
import subprocess
from unittest import mock

import httpx2
import pytest

from kubedc_quota.quota import kinds, names
from tests.e2e.browsing import Tenant
from tests.support import ROOT
from tools.console.demonstration import demonstration


@pytest.fixture
def demo():
    with demonstration() as running:
        yield running


@pytest.fixture
def tenant(browser, demo):
    """Every test also shows that the policy blocks nothing, and that nothing comes from another host."""
    tenant, noise = Tenant(browser, demo.url), []
    tenant.page.on("request", lambda request: request.url.startswith("http://127.0.0.1:") or noise.append(request.url))
    tenant.page.on("console", lambda message: "Security Policy" in message.text and noise.append(message.text))
    yield tenant
    tenant.page.context.close()
    assert noise == []


def test_make_console_prints_an_address_that_says_it_is_a_demonstration():
    with subprocess.Popen(["make", "console"], cwd=ROOT, stdout=subprocess.PIPE, text=True) as process:
        try:
            url = next(found[0] for line in process.stdout if (found := re.search(r"http://127\.0\.0\.1:\S+", line)))
            assert "This is a demonstration" in httpx2.get(url, follow_redirects=True).text
        finally:
            process.terminate()


def test_the_overview_in_each_state(tenant, demo):
    for name, expected in {
        "acme-corp": "CPU cores 8.7 of 10.3",
        "newcomer": "You have no plan yet",
        "fresh-start": "Your trial ends on",
        "big-data": "Memory: 61Gi",
        "by-debit": "Your payment is pending",
        "special-terms": "CPU cores: from 20 to 8.3",
        "moving-on": "Your subscription ends on",
        "card-expired": "Your last payment failed",
        "late-payer": "Your workloads will stop on",
        "long-gone": "web, in shop",
    }.items():
        tenant.sign_in(name).sees(expected)
        tenant.inspect(f"overview-{name}")
        tenant.click("Sign out")
    tenant.sign_in("newcomer")
    for state, annotations, expected in [
        ("unmeasured", {}, "CPU cores unknown of 4.3"),
        ("hold", {names.HOLD: "abuse"}, "on hold"),
        ("unreadable", {names.PLAN_ID: "gone"}, "cannot be read"),
    ]:
        annotations = {names.PLAN_ID: "dev-pool", names.SUBSCRIPTION: "active", **annotations}
        demo.cluster.put(kinds.ORGANIZATION, "newcomer", "newcomer", annotations=annotations)
        tenant.open()
        tenant.sees(expected)
        tenant.inspect(f"overview-{state}")


def test_the_pages_of_an_admin_and_of_a_member(tenant):
    pages = {
        "plans": "plans",
        "upgrade": "plans/scale-pool",
        "downgrade": "plans/dev-pool",
        "addon": "addons/turbo-x2?quantity=1",
        "cancel": "cancel",
        "project": "projects/dev",
        "history": "history",
    }
    for user in ("admin", "member"):
        tenant.sign_in("acme-corp", user)
        for name, path in pages.items():
            assert tenant.open(path).ok
            tenant.inspect(f"{name}-{user}")
        tenant.click("Sign out")
    for organization in ("newcomer", "long-gone"):
        tenant.sign_in(organization)
        for name, path in {"plans": "plans", "subscribe": "plans/pro-pool"}.items():
            assert tenant.open(path).ok
            tenant.inspect(f"{name}-{organization}")
        tenant.click("Sign out")
    for organization, path, expected in [
        ("long-gone", "plans/dev-pool", "Not all of your workloads will start"),
        ("card-expired", "plans/pro-pool", "A payment is due first"),
        ("moving-on", "plans/dev-pool", "Credit today"),
        ("moving-on", "resume", "It renews on"),
        ("card-expired", "cancel", "Your last payment failed"),
        ("late-payer", "pay", "The open invoice"),
    ]:
        tenant.sign_in(organization).open(path)
        tenant.sees(expected)
        tenant.inspect(f"review-{organization}-{path.partition('/')[0]}")
        tenant.click("Sign out")


def test_two_admins_at_once_undo_nothing_of_each_others(tenant, browser, demo):
    colleague = Tenant(browser, demo.url).sign_in("acme-corp")
    tenant.sign_in("acme-corp").open("plans/scale-pool")
    colleague.click("Plans and add-ons", "Cancel subscription", "Cancel subscription")
    tenant.click("Confirm the change")
    tenant.sees(
        "Nothing was bought",
        "and is now Pro Pool with 1 \N{MULTIPLICATION SIGN} Turbo x1 (ending)",
        "takes back your cancellation",
    )
    assert tenant.page.evaluate("document.activeElement.role") == "alert"
    tenant.inspect("review-changed")
    tenant.click("Confirm the change", "History")
    tenant.sees("By admin", "Scale Pool")
    tenant.inspect("history-changed")

    for each, pods in ((tenant, "20"), (colleague, "0")):
        each.open("projects/dev")
        each.page.get_by_label("Pods").fill(pods)
    tenant.click("Save the quota")
    colleague.click("Save the quota")
    colleague.sees("Someone else has changed this quota", "Pods was not limited, and is now 20.")
    colleague.inspect("project-changed")
    colleague.click("Save the quota")
    colleague.inspect("project-doubtful")
    colleague.click("Save it anyway")
    colleague.sees("The project dev is over its own quota")
    colleague.inspect("overview-project-over")


def test_the_pages_with_no_provider(browser):
    with demonstration(BILLING_PROVIDER="none") as demo:
        tenant = Tenant(browser, demo.url).sign_in("acme-corp")
        tenant.click("Plans and add-ons")
        tenant.sees("contact your provider")
        tenant.inspect("plans-no-provider")


def test_the_pages_of_mistakes_and_outages(tenant, demo):
    def shows(name, text):
        tenant.sees(text)
        tenant.inspect(name)

    tenant.open()
    shows("sign-in", "Its short name")
    tenant.page.get_by_label("Organization").fill("acme")
    tenant.click("Continue")
    shows("sign-in-unknown", 'There is no organization "acme"')
    demo.keycloak.token_seconds = 0
    tenant.sign_in("acme-corp").open("projects/dev")
    tenant.page.get_by_label("Memory", exact=True).fill("4GB")
    tenant.click("Save the quota")
    assert tenant.page.evaluate("document.activeElement.value") == "4GB"
    shows("project-mistake", "Nothing was saved")
    tenant.open("nothing")
    shows("not-found", "There is no such page")
    for name in ("stripe", "cluster", "keycloak"):
        tenant.open("plans/scale-pool")
        getattr(demo, name).down = True
        tenant.click("Confirm the change")
        shows(f"{name}-down", "unavailable at the moment")
        getattr(demo, name).down = False
    for name, change, expected in [
        ("hangs", {"hangs": True}, "The payment provider does not answer"),
        ("declines", {"declines": True}, "Change the card"),
        ("made", {"after_a_change": lambda: setattr(demo.cluster, "down", True)}, "Your change is made"),
    ]:
        tenant.open("addons/turbo-x2?quantity=1")
        with mock.patch.multiple(demo.stripe, **change):
            tenant.click("Confirm the change")
        demo.cluster.down = False
        shows(f"stripe-{name}", expected)
    tenant.open("plans/scale-pool")
    demo.keycloak.signed_in.clear()
    tenant.click("Confirm the change")
    shows("sign-in-ended", "Nothing was bought")
    tenant.sign_in("acme-corp").sees("Pro Pool")


def test_a_plan_can_be_bought_by_keyboard_alone(tenant):
    def press(name):
        for _ in range(40):
            if tenant.page.evaluate("document.activeElement.innerText") == name:
                with tenant.page.expect_navigation():
                    return tenant.page.keyboard.press("Enter")
            tenant.page.keyboard.press("Tab")
        pytest.fail(f"Tab never reaches {name}.")

    tenant.sign_in("newcomer")
    for name in ("See the plans", "Subscribe to Dev Pool", "Continue to payment", "Pay"):
        press(name)
    tenant.sees("Your subscription is active.", "CPU cores 0 of 4.3")
    tenant.inspect("overview-thanks")


def test_a_late_payer_pays_and_is_active_again(tenant):
    tenant.sign_in("late-payer").click("Pay now", "Pay")
    tenant.sees("Active", "CPU cores 1.5 of 4.3")
    tenant.click("History")
    tenant.sees("Reported by the payment provider", "State: from Suspended to Active")
    tenant.inspect("history-paid")
