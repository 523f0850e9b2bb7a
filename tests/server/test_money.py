"""Ways of getting capacity without paying, and of paying without getting it."""

import time

import pytest

from kubedc_quota.quota import kinds
from tests.server.world import ADDONS, SUBSCRIPTION, data, message, refusal

BUSY = {"requests.cpu": "15"}
TWO_TURBOS = '[{"addonId":"turbo-x2","quantity":2}]'


def put(world, plan):
    return world.ask("PUT", SUBSCRIPTION, {"planId": plan})


def post(world, plan, **more):
    return world.ask("POST", SUBSCRIPTION, {"planId": plan, **more})


def link(response):
    url = response.json()["error"]["details"]["url"]
    assert url in message(response)
    return url


def state(world):
    return world.annotations().get("subscription")


def lapse(world, stripe, subscription):
    stripe.change(subscription, status="canceled")
    world.deliver()


@pytest.mark.parametrize(("outcome", "then"), [("paid", "active"), ("void", "trialing")])
def test_a_bank_debit_grants_nothing_until_it_has_cleared(world, stripe, outcome, then):
    world.annotate({"plan-id": "dev-pool", "subscription": "trialing"})
    world.use()
    subscription = stripe.pay(world.check_out("scale-pool"), by_debit=True)
    world.deliver()
    assert world.annotations()["plan-id"] == "dev-pool"
    assert refusal(world.ask("POST", ADDONS, {"addonId": "turbo-x2"})) == (402, "payment_due")
    stripe.settle(subscription, outcome)
    world.deliver()
    assert state(world) == then


def test_a_failed_debit_suspends_even_behind_a_later_invoice_and_a_new_checkout_replaces_it(world, stripe):
    first = world.subscribe()
    stripe.renew(first, invoice="void")
    stripe.bill(stripe.subscriptions[first], "subscription_update", "paid")
    world.deliver()
    assert state(world) == "suspended"
    world.subscribe()
    assert (state(world), stripe.subscriptions[first]["status"]) == ("active", "canceled")


@pytest.mark.parametrize(("outcome", "plan"), [("paid", "scale-pool"), ("void", "dev-pool")])
def test_an_upgrade_that_needs_3d_secure_gives_a_link_and_follows_the_payment(world, stripe, outcome, plan):
    subscription = world.subscribe("dev-pool")
    stripe.asks_for_3ds = True
    first, second = put(world, "pro-pool"), put(world, "scale-pool")
    assert refusal(second) == (402, "payment_failed")
    assert [stripe.invoices[link(each).rpartition("/")[2]]["status"] for each in (first, second)] == ["void", "open"]
    assert world.annotations()["plan-id"] == "dev-pool"
    stripe.settle(subscription, outcome)
    world.deliver()
    assert (world.annotations()["plan-id"], state(world)) == (plan, "active")


def test_a_lapse_is_no_way_to_keep_more_for_less(world, stripe):
    lapse(world, stripe, world.subscribe("scale-pool"))
    world.use(BUSY)
    response = post(world, "dev-pool")
    assert refusal(response) == (409, "does_not_fit")
    assert response.json()["error"]["details"]["plansThatFit"] == ["scale-pool"]
    assert "choose a plan that fits: scale-pool" in message(response)


def test_what_has_lapsed_can_be_bought_back_with_its_addons_even_off_sale_and_over_quota(world, stripe):
    subscription = world.subscribe("pro-pool")
    data(world.ask("POST", ADDONS, {"addonId": "turbo-x2", "quantity": 2}))
    lapse(world, stripe, subscription)
    world.use({"requests.cpu": "50"})
    world.write_plans({"plans.pro-pool.disabled": True, "addons.turbo-x2.selfService": False})
    world.accounts.reload()
    assert refusal(post(world, "pro-pool", keepAddons=False)) == (409, "does_not_fit")
    assert stripe.billed(world.subscribe("pro-pool")) == [("price_pro_pool", 1), ("price_turbo_x2", 2)]
    assert (state(world), world.annotations()["addons"]) == ("active", TWO_TURBOS)


def test_a_checkout_expires_soon_and_what_grew_meanwhile_is_reported(world, stripe, caplog):
    world.annotate({"plan-id": "scale-pool", "subscription": "trialing", "ends-at": "2026-03-20"})
    world.use()
    session = world.check_out("dev-pool")
    assert 1800 <= stripe.sessions[session]["expires_at"] - time.time() <= 2000
    world.use(BUSY)
    stripe.pay(session)
    world.deliver()
    assert "acme uses more than it pays for: requests.cpu 15 of 4300m" in caplog.text
    assert "ends-at" not in world.annotations()


def test_a_checkout_of_release_01_that_is_open_for_a_day_is_not_handed_out_again(world, stripe):
    stripe.sessions[old := world.check_out("dev-pool")]["expires_at"] += 80_000
    assert world.check_out("dev-pool") != old
    assert stripe.sessions[old]["status"] == "expired"


def test_addons_that_a_payment_takes_away_do_not_count_for_the_fit(world):
    world.annotate({"plan-id": "dev-pool", "subscription": "trialing", "addons": TWO_TURBOS})
    world.use({"requests.cpu": "10"})
    assert refusal(post(world, "dev-pool")) == (409, "does_not_fit")
    assert not data(world.ask("POST", "/api/billing/simulate-downgrade", {"planId": "dev-pool"}))["fits"]


def test_no_second_checkout_while_the_first_payment_is_processing(world, stripe):
    stripe.pay(world.check_out("dev-pool"), "incomplete")
    assert refusal(post(world, "dev-pool")) == (409, "already_subscribed")


@pytest.mark.parametrize(
    "terms", [{"collection_method": "send_invoice"}, {"pause_collection": {"behavior": "void"}}, {"status": "trialing"}]
)
def test_nothing_is_sold_where_it_would_not_be_charged_and_less_earns_no_credit(world, stripe, terms):
    stripe.change(subscription := world.subscribe(), **terms)
    assert refusal(world.ask("POST", ADDONS, {"addonId": "turbo-x2", "quantity": 100})) == (409, "not_chargeable")
    assert refusal(put(world, "scale-pool")) == (409, "not_chargeable")
    data(put(world, "dev-pool"))
    assert (stripe.billed(subscription), len(stripe.invoices)) == ([("price_dev_pool", 1)], 1)


def test_nothing_is_changed_until_the_invoice_is_paid_also_once_it_is_canceling(world, stripe):
    stripe.renew(subscription := world.subscribe(), "past_due", "open")
    for _ in range(2):
        for response in (put(world, "dev-pool"), world.ask("POST", ADDONS, {"addonId": "turbo-x1"})):
            assert refusal(response) == (402, "payment_due")
            assert "/invoices/" in link(response)
        assert data(world.ask("DELETE", SUBSCRIPTION))["status"] == "canceling"
    stripe.settle(subscription)
    assert data(put(world, "dev-pool"))["status"] == "active"


@pytest.mark.parametrize("change", [{"addons.turbo-x1.selfService": False}, {"addons.turbo-x1.disabled": True}])
def test_an_addon_that_is_off_sale_can_be_given_up_and_not_bought(world, stripe, change):
    subscription = world.subscribe()
    data(world.ask("POST", ADDONS, {"addonId": "turbo-x1", "quantity": 3}))
    world.write_plans(change)
    world.accounts.reload()
    assert refusal(world.ask("POST", ADDONS, {"addonId": "turbo-x1", "quantity": 4})) == (422, "not_on_sale")
    data(world.ask("POST", ADDONS, {"addonId": "turbo-x1", "quantity": 2}))
    data(world.ask("DELETE", f"{ADDONS}/turbo-x1"))
    assert stripe.billed(subscription) == [("price_pro_pool", 1)]


def test_a_deleted_customer_is_replaced(world, stripe):
    world.subscribe()
    stripe.delete_customer("cus_1")
    world.deliver()
    assert state(world) == "suspended"
    world.subscribe()
    assert state(world) == "active"
    assert world.annotations()["stripe-customer-id"] != "cus_1"


def test_a_customer_that_stripe_has_never_seen_may_be_a_wrong_key_and_is_kept(world, stripe):
    world.annotate({"stripe-customer-id": "cus_test"})
    for response in (post(world, "dev-pool"), world.ask("POST", "/api/billing/customer-portal")):
        assert refusal(response) == (409, "provider_refused")
        assert "the key may be wrong" in message(response)
    assert (world.annotations(), stripe.customers) == ({"stripe-customer-id": "cus_test"}, {})


@pytest.mark.parametrize(("status", "answer"), [(400, 409), (401, 409), (403, 409), (429, 503), (500, 503)])
def test_only_an_error_that_may_pass_invites_a_retry(world, stripe, status, answer):
    stripe.refusals = [status]
    response = post(world, "dev-pool")
    assert (response.status_code, "retry-after" in response.headers) == (answer, answer == 503)


def test_stripe_tax_asks_for_an_address_and_a_tax_id(world, stripe):
    world.variables["STRIPE_AUTOMATIC_TAX"] = "true"
    session = stripe.sessions[world.check_out("dev-pool")]
    assert [session[key]["enabled"].lower() for key in ("automatic_tax", "tax_id_collection")] == ["true", "true"]
    assert session["customer_update"] == {"address": "auto", "name": "auto"}


@pytest.mark.parametrize("may_list", [True, False])
def test_a_subscription_with_no_metadata_is_found_by_its_customer(world, stripe, may_list):
    subscription = world.subscribe()
    if may_list:
        stripe.customers["cus_1"].update(name="Acme Ltd", metadata={})
    else:
        world.cluster.unlistable.add(kinds.ORGANIZATION.plural)
    stripe.change(subscription, metadata={}, status="canceled")
    world.deliver()
    assert state(world) == "suspended"


def test_a_hold_stands_and_takes_no_money(world, stripe):
    subscription = world.subscribe()
    world.annotate({"hold": "abuse"})
    found = data(put(world, "pro-pool"))
    assert (found["status"], found["onHold"], found["quota"]["requests.cpu"]) == ("suspended", True, "500m")
    for response in (
        put(world, "scale-pool"),
        post(world, "dev-pool"),
        world.ask("POST", ADDONS, {"addonId": "turbo-x1"}),
    ):
        assert refusal(response) == (409, "on_hold")
    stripe.renew(subscription)
    world.deliver()
    assert data(world.ask("DELETE", SUBSCRIPTION))["status"] == "suspended"


def test_a_subscriber_is_shown_what_it_pays_and_stripe_is_asked_once(world, stripe):
    world.subscribe()
    world.write_plans({"plans.pro-pool.price": 59})
    world.restart()
    stripe.requests.clear()
    for _ in range(3):
        assert data(world.ask("GET", SUBSCRIPTION))["monthlyPrice"] == {"amount": "49.00", "currency": "EUR"}
    assert len(stripe.requests) == 1


def test_cancelling_ends_every_subscription(world, stripe):
    first = world.subscribe()
    second = stripe.subscribe("cus_1", [stripe.item("price_dev_pool")], metadata={"organization": "acme"})
    assert data(world.ask("DELETE", SUBSCRIPTION))["status"] == "canceling"
    for each in (first, second):
        stripe.renew(each)
        world.deliver()
    assert state(world) == "suspended"


@pytest.mark.parametrize("terms", [{"schedule": "sub_sched_1"}, {"cancel_at": 1806926400}])
def test_cancelling_ends_it_with_this_period_whatever_was_planned(world, stripe, terms):
    stripe.change(subscription := world.subscribe(), **terms)
    data(world.ask("DELETE", SUBSCRIPTION))
    stripe.renew(subscription)
    assert stripe.subscriptions[subscription]["status"] == "canceled"


@pytest.mark.parametrize("plan", ["pro-pool", "scale-pool"])
@pytest.mark.parametrize("terms", [{"cancel_at_period_end": True}, {"cancel_at": 1806926400}])
def test_a_put_takes_a_cancellation_back(world, stripe, plan, terms):
    stripe.change(world.subscribe(), **terms)
    found = data(put(world, plan))
    assert (found["planId"], found["status"]) == (plan, "active")


@pytest.mark.parametrize(("invoice", "page"), [("open", "/invoices/"), ("draft", "/portal/")])
def test_an_unpaid_subscription_has_a_way_to_pay_and_a_way_out(world, stripe, invoice, page):
    stripe.renew(subscription := world.subscribe(), "unpaid", invoice)
    assert page in link(post(world, "pro-pool"))
    assert page in link(put(world, "pro-pool"))
    data(world.ask("DELETE", SUBSCRIPTION))
    assert stripe.subscriptions[subscription]["status"] == "canceled"


def test_the_config_is_also_at_the_top_and_a_browser_may_read_retry_after(world):
    response = world.client.get("/api/billing/config", headers={"Origin": "https://console.example"})
    assert {key: response.json()[key] for key in ("provider", "features")} == data(response)
    assert response.headers["access-control-expose-headers"] == "Retry-After"
