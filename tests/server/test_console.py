"""What the console shows and sells. tests/e2e/test_console*.py take a browser through it."""

import re
from datetime import timedelta

import pytest

from kubedc_quota.quota import kinds
from tests.server.visitor import Visitor, hidden_fields, text_of
from tests.support import NOW

HOSTILE = '<script>alert("x")</script>{{ 7 * 7 }}'


@pytest.fixture
def admin(world):
    return Visitor(world).sign_in()


def test_the_overview_gives_plan_price_date_use_and_derivation(world, admin):
    world.subscribe()
    world.use({"requests.cpu": "7500m"}, {"requests.cpu": "8300m", "requests.memory": "24960Mi"})
    page = admin.read()
    assert (
        "Plan Pro Pool State Active Price 49.00 EUR a month before any discount and tax Renews 5 April 2026, 12:00 UTC"
        in page
    )
    assert "CPU cores 7.5 of 8.3" in page
    assert "CPU cores 8 0.3 8.3 16.6 (\N{MULTIPLICATION SIGN}2)" in page
    assert '<rect width="90%"' in admin.get("/").text


def test_unknown_use_is_neither_zero_nor_an_empty_bar(world, admin):
    world.annotate({"plan-id": "dev-pool", "subscription": "active"})
    world.cluster.unlistable.add("eips")
    assert "CPU cores unknown of 4.3" in admin.read() and "Public IPs unknown of 1" in admin.read()
    assert "<rect" not in admin.get("/").text


@pytest.mark.parametrize(
    ("status", "days", "title", "action"),
    [
        ("past_due", 0, "Your last payment failed", "Pay now"),
        ("unpaid", 0, "Your workloads will stop on", "Pay now"),
        ("canceled", 1, "Your workloads will stop on", "Subscribe again"),
        ("canceled", 8, "Your workloads are stopped", "Subscribe again"),
    ],
)
def test_what_is_wrong_comes_first_with_one_thing_to_do(world, admin, status, days, title, action):
    world.stripe.renew(world.subscribe(), status, "open")
    world.deliver()
    world.now = NOW + timedelta(days=days)
    first = admin.get("/").text.partition("</h1>")[2].partition("<section")[0]
    assert title in first
    assert re.findall(r'class="button[^>]*>([^<]*)', first) == [action]


def test_paying_leads_to_the_open_invoice(world, admin):
    subscription = world.subscribe()
    assert admin.post("/pay").headers["location"] == "/console/"
    world.stripe.renew(subscription, "past_due", "open")
    assert admin.post("/pay").headers["location"].startswith("https://pay.example/invoices/")


def test_a_checkout_returns_to_the_console_and_counts_without_its_event(world, admin):
    url = admin.submit("/plans/dev-pool").headers["location"]
    session = world.stripe.sessions[url.removeprefix("https://pay.example/checkout/")]
    assert session["cancel_url"] == "http://127.0.0.1/console/"
    admin.get(f"/?session_id={session['id']}")
    assert "not paid" in admin.read()
    world.stripe.pay(session["id"])
    admin.get(f"/?session_id={session['id']}")
    assert "Your subscription is active." in admin.read()
    assert world.annotations()["plan-id"] == "dev-pool"


def test_a_downgrade_that_does_not_fit_says_why_and_cannot_be_forced(world, admin):
    world.subscribe()
    world.use({"requests.cpu": "5"})
    page = admin.read("/plans/dev-pool")
    assert "CPU cores: the limit would be 4.3, and you use 5. That is 0.7 too much." in page and "Confirm" not in page
    assert admin.post("/plans/dev-pool", terms="19.00 EUR now").status_code == 409
    assert world.annotations()["plan-id"] == "pro-pool"


def test_an_add_on_sent_twice_is_bought_once_and_can_be_given_up(world, admin):
    subscription = world.subscribe()
    assert "67.00 EUR a month" in admin.read("/addons/turbo-x1?quantity=2")
    form = hidden_fields(admin.get("/addons/turbo-x1?quantity=2"))
    assert [admin.post("/addons/turbo-x1", **form).status_code for _ in range(2)] == [303, 303]
    assert world.stripe.billed(subscription) == [("price_pro_pool", 1), ("price_turbo_x1", 2)]
    admin.submit("/addons/turbo-x1?quantity=0")
    assert world.stripe.billed(subscription) == [("price_pro_pool", 1)]


@pytest.mark.parametrize("quantity", ["-1", "1.5", "101", "", "many", "9" * 5000])
def test_a_quantity_that_is_none_gets_a_page_that_says_so(world, admin, quantity):
    world.subscribe()
    assert "a whole number from 0 to 100" in admin.get(f"/addons/turbo-x1?quantity={quantity}").text


def test_a_cancellation_can_be_taken_back(world, admin):
    world.subscribe()
    admin.submit("/cancel")
    assert "Your subscription ends on 5 April 2026" in admin.read()
    admin.post("/resume")
    assert world.annotations()["subscription"] == "active"


def test_a_declined_card_changes_nothing(world, admin):
    world.subscribe()
    world.stripe.declines = True
    assert re.search("Your card was declined.* Change the card", text_of(admin.submit("/plans/scale-pool")))
    assert world.annotations()["plan-id"] == "pro-pool"


def test_a_project_quota_is_set_corrected_and_removed(world, admin):
    def hard():
        quota = world.cluster.get(kinds.RESOURCE_QUOTA, "acme-dev", "project-quota")
        return quota and quota["spec"]["hard"]

    refused = admin.submit("/projects/dev", **{"requests.cpu": "2", "requests.memory": "4GB"})
    assert (refused.status_code, hard()) == (422, None)
    assert 'Did you mean "4Gi"?' in text_of(refused) and 'value="4GB"' in refused.text
    admin.submit("/projects/dev", **{"requests.cpu": "1.5", "pods": " 7 "})
    assert hard() == {"requests.cpu": "1500m", "pods": "7"}
    admin.post("/projects/dev/remove")
    assert hard() is None


@pytest.mark.parametrize("who", ["no provider", "member"])
def test_whoever_cannot_buy_gets_no_buttons(world, who):
    world.subscribe()
    if who == "no provider":
        world.variables["BILLING_PROVIDER"] = "none"
        world.restart()
    visitor = Visitor(world).sign_in(user="member" if who == "member" else "admin")
    for path in ("/", "/plans", "/plans/scale-pool", "/addons/turbo-x1"):
        assert re.findall(r'<form[^>]*action="([^"]*)"', visitor.get(path).text) == ["/console/sign-out"]
    assert not re.search("Subscribe|Cancel|Manage payment", visitor.read("/plans"))


def test_names_and_descriptions_stay_text(world):
    keys = ("plans.dev-pool.displayName", "plans.dev-pool.description", "addons.turbo-x1.displayName")
    world.write_plans({**dict.fromkeys(keys, HOSTILE), "plans.dev-pool.features": [HOSTILE]})
    world.subscribe("dev-pool")
    admin = Visitor(world).sign_in()
    pages = [admin.get(path) for path in ("/", "/plans", "/plans/dev-pool", "/addons/turbo-x1")]
    pages += [admin.submit("/sign-in", organization=HOSTILE), admin.submit("/projects/dev", pods=HOSTILE)]
    for page in pages:
        assert "<script" not in page.text and "&lt;script&gt;" in page.text and "{{ 7 * 7 }}" in page.text


@pytest.mark.parametrize(("neighbour", "title"), [("cluster", "Billing is"), ("stripe", "Payments are")])
def test_an_outage_gives_a_page_and_buys_nothing(world, admin, neighbour, title):
    subscription = world.subscribe()
    form = hidden_fields(admin.get("/plans/scale-pool"))
    getattr(world, neighbour).down = True
    failed = admin.post("/plans/scale-pool", **form)
    assert (failed.status_code, f"{title} unavailable" in failed.text) == (503, True)
    assert world.stripe.billed(subscription) == [("price_pro_pool", 1)]


def test_a_setting_turns_it_off(world):
    world.variables["CONSOLE_ENABLED"] = "false"
    assert [world.client.get(path).status_code for path in ("/console", "/console/", "/console/sign-in")] == [404] * 3
