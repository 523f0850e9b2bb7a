import random
from concurrent.futures import ThreadPoolExecutor
from datetime import timedelta
from unittest.mock import ANY

from kubedc_quota.quota import kinds
from tests.server.world import ADDONS, SUBSCRIPTION, WEBHOOK, data, message, refusal
from tools.fakes.stripe import signed

VERIFY = "/api/billing/verify-checkout"
PORTAL = "/api/billing/customer-portal"


def at_once(work, items):
    with ThreadPoolExecutor(len(items)) as pool:
        return list(pool.map(work, items))


def test_only_a_paid_checkout_grants_a_plan(world, stripe):
    session = world.check_out("pro-pool")
    assert stripe.sessions[session]["success_url"] == "https://console.example/billing?session_id={CHECKOUT_SESSION_ID}"
    assert refusal(world.ask("POST", VERIFY, {"sessionId": session})) == (409, "checkout_incomplete")
    assert world.annotations() == {"stripe-customer-id": "cus_1"}
    subscription = stripe.pay(session)
    assert data(world.ask("POST", VERIFY, {"sessionId": session}))["status"] == "active"
    assert world.annotations() == {
        "changed-by": ANY,
        "subscription": "active",
        "plan-id": "pro-pool",
        "plan-name": "Pro Pool",
        "addons": "[]",
        "current-period-end": "2026-04-05T12:00:00Z",
        "stripe-customer-id": "cus_1",
        "stripe-subscription-id": subscription,
    }


def test_each_kind_of_event_is_enough_by_itself(world, stripe):
    stripe.pay(world.check_out("dev-pool"))
    assert len(stripe.events) == 3
    for event in stripe.events:
        world.annotate({"subscription": None})
        world.deliver(event)
        assert world.annotations()["subscription"] == "active", event["type"]


def test_one_organization_cannot_verify_anothers_checkout(world, stripe):
    stripe.pay(theirs := world.check_out("scale-pool", "acme-corp"))
    world.check_out("dev-pool")
    stolen, unknown = (world.ask("POST", VERIFY, {"sessionId": session}) for session in (theirs, "cs_0"))
    assert (refusal(stolen), stolen.text) == ((404, "not_found"), unknown.text)
    assert "subscription" not in world.annotations("acme") | world.annotations("acme-corp")


def test_a_double_click_buys_once(world, stripe):
    assert world.client.get("/healthz").status_code == 200
    [session] = set(at_once(world.check_out, ["dev-pool"] * 4))
    subscription = stripe.pay(session)
    world.use()
    at_once(lambda body: data(world.ask("POST", ADDONS, body)), [{"addonId": "turbo-x1"}] * 4)
    at_once(lambda body: data(world.ask("PUT", SUBSCRIPTION, body)), [{"planId": "pro-pool"}] * 4)
    assert stripe.billed(subscription) == [("price_pro_pool", 1), ("price_turbo_x1", 1)]
    assert stripe.writes == ["/v1/customers", "/v1/checkout/sessions", *[f"/v1/subscriptions/{subscription}"] * 2]


def test_a_checkout_for_another_plan_closes_the_first(world, stripe):
    first, second = world.check_out("dev-pool"), world.check_out("pro-pool")
    assert (stripe.sessions[first]["status"], stripe.sessions[second]["status"]) == ("expired", "open")


def test_nobody_checks_out_beside_a_subscription_that_can_still_be_billed(world, stripe):
    subscription = stripe.pay(world.check_out("dev-pool"))
    for status in ("active", "past_due", "unpaid", "paused"):
        stripe.change(subscription, status=status)
        assert refusal(world.ask("POST", SUBSCRIPTION, {"planId": "pro-pool"})) == (409, "already_subscribed")
    assert len(stripe.sessions) == 1


def test_a_subscription_made_by_an_earlier_backend_is_changed_and_not_doubled(world, stripe):
    stripe.change(world.subscribe("dev-pool"), metadata={})
    assert refusal(world.ask("POST", SUBSCRIPTION, {"planId": "pro-pool"})) == (409, "already_subscribed")
    assert data(world.ask("PUT", SUBSCRIPTION, {"planId": "pro-pool"}))["planId"] == "pro-pool"


def test_stripes_states_become_ours(world, stripe):
    subscription = world.subscribe()
    steps = [
        ({"status": "trialing"}, "trialing"),
        ({"status": "incomplete"}, "trialing"),
        ({"status": "past_due"}, "past_due"),
        ({"status": "unpaid"}, "suspended"),
        ({"status": "invented_later"}, "suspended"),
        ({"status": "active"}, "active"),
        ({"status": "paused"}, "suspended"),
        ({"status": "active", "cancel_at": 1775390400}, "canceling"),
        ({"status": "canceled"}, "suspended"),
    ]
    for fields, expected in steps:
        stripe.change(subscription, **fields)
        world.deliver()
        assert world.annotations()["subscription"] == expected, fields


def test_an_incomplete_subscription_grants_nothing(world, stripe):
    stripe.pay(session := world.check_out("scale-pool"), "incomplete")
    world.deliver()
    assert refusal(world.ask("POST", VERIFY, {"sessionId": session})) == (409, "checkout_incomplete")
    assert world.annotations() == {"stripe-customer-id": "cus_1"}


def test_a_cancellation_keeps_the_quota_until_the_period_ends(world, stripe):
    subscription = world.subscribe()
    found = data(world.ask("DELETE", SUBSCRIPTION))
    assert (found["status"], found["quota"]["requests.cpu"]) == ("canceling", "8300m")
    assert stripe.subscriptions[subscription]["status"] == "active"


def test_each_suspension_has_one_grace_period(world, stripe):
    stripe.change(world.subscribe(), status="canceled")
    world.deliver()
    world.now += timedelta(days=3)
    world.deliver()
    assert world.annotations()["suspended-at"] == "2026-03-05T12:00:00Z"
    world.annotate({"subscription": "canceled"})
    world.deliver()
    assert world.annotations()["subscription"] == "canceled"

    again = world.subscribe()
    assert "suspended-at" not in world.annotations()
    stripe.change(again, status="canceled")
    world.deliver()
    assert data(world.ask("GET", SUBSCRIPTION))["graceEnds"] == "2026-03-15T12:00:00Z"


def test_events_repeated_shuffled_and_sent_at_once_end_in_the_same_annotations(world, stripe):
    first = world.subscribe("scale-pool")
    data(world.ask("POST", ADDONS, {"addonId": "turbo-x2"}))
    stripe.change(first, status="canceled")
    world.deliver()
    stale = world.annotations()
    second = stripe.pay(world.check_out("dev-pool"))
    for seed, start in enumerate([{"stripe-customer-id": "cus_1"}, stale]):
        world.cluster.put(kinds.ORGANIZATION, "acme", "acme")
        world.annotate(start)
        at_once(world.deliver, random.Random(seed).sample(stripe.events * 2, len(stripe.events) * 2))
        assert world.annotations() == {
            "changed-by": ANY,
            "subscription": "active",
            "plan-id": "dev-pool",
            "plan-name": "Dev Pool",
            "addons": "[]",
            "current-period-end": "2026-04-05T12:00:00Z",
            "stripe-customer-id": "cus_1",
            "stripe-subscription-id": second,
        }


def test_a_wrong_or_stale_signature_changes_nothing(world, stripe):
    stripe.pay(world.check_out("dev-pool"))
    event = stripe.events[0]
    attempts = [
        signed(event, secret="whsec_other"),
        signed(event, age=3600),
        {**signed(event), "content": signed(stripe.events[1])["content"]},
        {**signed(event), "content": b"\xff"},
        {**signed(event), "headers": {"Stripe-Signature": b"t=1,v1=\xe9"}},
        {"json": event},
    ]
    for attempt in attempts:
        assert refusal(world.client.post(WEBHOOK, **attempt)) == (400, "bad_signature")
    assert world.annotations() == {"stripe-customer-id": "cus_1"}


def test_events_about_anything_else_are_acknowledged_and_dropped(world, stripe):
    stripe.pay(world.check_out("dev-pool"))
    world.cluster.put(kinds.ORGANIZATION, "acme", "acme")  # Deleted, and the name given to someone else.
    missing = {"type": "customer.subscription.updated", "data": {"object": {"id": "sub_0"}}}
    world.deliver(*stripe.events, missing, {"type": "charge.succeeded", "data": {"object": {"id": "ch_1"}}}, [])
    assert world.annotations() == {}


def test_an_old_cancellation_does_not_undo_a_plan_given_by_hand(world, stripe):
    stripe.change(world.subscribe(), status="canceled")
    world.annotate({"stripe-subscription-id": None, "plan-id": "scale-pool"})
    world.deliver()
    assert (world.annotations()["subscription"], world.annotations()["plan-id"]) == ("active", "scale-pool")


def test_an_event_that_meets_an_outage_is_refused_so_that_it_comes_again(world, stripe, caplog):
    stripe.pay(world.check_out("dev-pool"))
    for service, code in ((stripe, "provider_unavailable"), (world.cluster, "cluster_unavailable")):
        service.down = True
        response = world.client.post(WEBHOOK, **signed(stripe.events[0]))
        assert refusal(response) == (503, code)
        assert "kept-out-of-logs" not in response.text + caplog.text
        service.down = False
    assert "Stripe could not read a subscription: APIError 500." in caplog.text
    world.deliver(stripe.events[0])
    assert world.annotations()["subscription"] == "active"


def test_a_plan_that_does_not_fit_is_refused_with_the_shortfall(world, stripe):
    subscription = world.subscribe("pro-pool")
    world.use({"requests.cpu": "5"})
    response = world.ask("PUT", SUBSCRIPTION, {"planId": "dev-pool"})
    assert refusal(response) == (409, "does_not_fit")
    assert "requests.cpu: 4300m allowed, 5 in use" in message(response)
    assert [each["excess"] for each in response.json()["error"]["details"]["shortfalls"]] == ["700m"]
    assert stripe.billed(subscription) == [("price_pro_pool", 1)]


def test_a_checkout_is_no_way_around_the_fit(world):
    world.annotate({"plan-id": "scale-pool", "subscription": "active"})
    world.use({"requests.cpu": "5"})
    assert refusal(world.ask("POST", SUBSCRIPTION, {"planId": "dev-pool"})) == (409, "does_not_fit")


def test_unknown_usage_blocks_a_downgrade_and_no_usage_blocks_an_upgrade(world):
    world.subscribe("dev-pool")
    world.use({"requests.cpu": "50"})
    assert data(world.ask("PUT", SUBSCRIPTION, {"planId": "pro-pool"}))["planId"] == "pro-pool"
    world.cluster.put(kinds.HRQ, "acme", "plan-quota")
    assert data(world.ask("PUT", SUBSCRIPTION, {"planId": "scale-pool"}))["planId"] == "scale-pool"
    assert refusal(world.ask("PUT", SUBSCRIPTION, {"planId": "pro-pool"})) == (409, "does_not_fit")


def test_an_addon_is_given_up_only_when_the_rest_holds_the_usage(world, stripe):
    subscription = world.subscribe("dev-pool")
    data(world.ask("POST", ADDONS, {"addonId": "turbo-x1", "quantity": 3}))
    world.use({"requests.cpu": "6"})
    assert data(world.ask("POST", ADDONS, {"addonId": "turbo-x1"}))["quota"]["requests.cpu"] == "6300m"
    assert refusal(world.ask("DELETE", f"{ADDONS}/turbo-x1")) == (409, "does_not_fit")
    world.use()
    assert data(world.ask("DELETE", f"{ADDONS}/turbo-x1"))["addons"] == []
    assert stripe.billed(subscription) == [("price_dev_pool", 1)]


def test_a_declined_card_buys_nothing(world, stripe):
    world.subscribe("dev-pool")
    stripe.declines, before = True, world.annotations()
    assert refusal(world.ask("PUT", SUBSCRIPTION, {"planId": "scale-pool"})) == (402, "payment_failed")
    assert refusal(world.ask("POST", ADDONS, {"addonId": "turbo-x2"})) == (402, "payment_failed")
    assert world.annotations() == before


def test_currencies_never_mix(world):
    world.write_plans({"addons.turbo-x1.currency": "USD", "plans.scale-pool.currency": "USD"})
    world.subscribe()
    assert refusal(world.ask("POST", ADDONS, {"addonId": "turbo-x1"})) == (409, "currency_mismatch")
    assert refusal(world.ask("PUT", SUBSCRIPTION, {"planId": "scale-pool"})) == (409, "currency_mismatch")


def test_the_catalogues_price_wins_and_an_addon_with_no_price_stays_as_it_was_given(world, stripe):
    del world.variables["STRIPE_PRICE_TURBO_X2"]
    listed = {"stripe": {"priceId": "price_listed"}}
    world.write_plans({"addons.turbo-x1.providers": listed, "addons.turbo-x2.selfService": False})
    world.annotate({"addons": '[{"addonId":"turbo-x2","quantity":2}]'})
    subscription = world.subscribe()
    data(world.ask("POST", ADDONS, {"addonId": "turbo-x1"}))
    assert stripe.billed(subscription) == [("price_pro_pool", 1), ("price_listed", 1)]
    assert world.annotations()["addons"] == '[{"addonId":"turbo-x1","quantity":1},{"addonId":"turbo-x2","quantity":2}]'


def test_an_earlier_price_still_means_its_plan(world, stripe):
    world.variables["STRIPE_PRICE_SCALE_POOL"] = "price_new, price_old"
    stripe.change(world.subscribe(), items={"data": [stripe.item("price_old")]})
    world.deliver()
    assert world.annotations()["plan-id"] == "scale-pool"


def test_an_unknown_price_keeps_the_plan_and_can_still_be_canceled(world, stripe):
    stripe.change(world.subscribe(), items={"data": [stripe.item("price_custom")]})
    assert refusal(world.ask("PUT", SUBSCRIPTION, {"planId": "scale-pool"})) == (409, "subscription_unreadable")
    found = data(world.ask("DELETE", SUBSCRIPTION))
    assert (found["planId"], found["status"]) == ("pro-pool", "canceling")


def test_with_no_subscription_there_is_nothing_to_change(world):
    requests = [("PUT", SUBSCRIPTION, {"planId": "dev-pool"}), ("POST", ADDONS, {"addonId": "turbo-x1"})]
    for request in (*requests, ("DELETE", SUBSCRIPTION), ("POST", PORTAL)):
        assert refusal(world.ask(*request)) == (409, "not_subscribed")


def test_the_portal_is_the_callers_own(world):
    world.check_out("dev-pool", "acme-corp")
    world.check_out("dev-pool", "acme")
    assert data(world.ask("POST", PORTAL)) == {"url": "https://pay.example/portal/cus_3"}


def test_one_with_a_deal_cannot_change_its_plan_by_itself(world):
    world.annotate({"subscription": "active", "plan-id": "dev-pool", "overrides": '{"requests.cpu":20}', "price": "9"})
    assert refusal(world.ask("POST", SUBSCRIPTION, {"planId": "pro-pool"})) == (409, "has_deal")
    found = data(world.ask("GET", SUBSCRIPTION))
    assert (found["quota"]["requests.cpu"], found["monthlyPrice"]["amount"]) == ("20", "9.00")
