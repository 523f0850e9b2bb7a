"""What the tenant confirms is what happens."""

import copy
import random
import re
from datetime import timedelta
from decimal import Decimal

import pytest

from kubedc_quota.server import patience
from kubedc_quota.server.payments.sync import sync
from tests.server.visitor import Visitor, hidden_fields, text_of
from tests.server.world import ADDONS, PREVIEW, SUBSCRIPTION, WEBHOOK, data, refusal
from tests.support import NOW
from tools.fakes.stripe import signed
from tools.fakes.stripe_account import CENTS, RefusalError

HALFWAY = NOW + timedelta(days=15.5)
WAYS = ("card", "card", "declined", "3-D Secure", "abandoned", "debit", "invoice")


@pytest.fixture
def admin(world):
    world.variables |= {f"STRIPE_PRICE_{name.upper()}": f"price_{name},old_{name}" for name in CENTS}
    return Visitor(world).sign_in()


def adopt(world, *items, **fields):
    """A subscription that was made earlier, of these prices and quantities."""
    customer = world.stripe.add_customer()["id"]
    found = [world.stripe.item(*each) for each in items]
    subscription = world.stripe.subscribe(customer, found, metadata={"organization": "acme"}, **fields)
    world.annotate({"stripe-customer-id": customer})
    world.deliver()
    world.use()
    return subscription


def latest(stripe, subscription):
    return stripe.invoices[stripe.subscriptions[subscription]["latest_invoice"]]


def terms_of(stripe, subscription):
    found = stripe.subscriptions[subscription]
    balance = stripe.customers[found["customer"]]["balance"]
    return copy.deepcopy((stripe.billed(subscription), found["status"], found["cancel_at_period_end"], balance))


def shown_cents(page, words):
    found = re.search(rf"{words} (\d+\.\d\d) ([A-Z]{{3}})", page)
    return found and (int(Decimal(found[1]) * 100), found[2].lower())


@pytest.mark.parametrize("seed", range(42))
def test_both_amounts_on_the_review_are_what_is_invoiced_or_else_nothing_changes(world, stripe, admin, seed):
    rng, way = random.Random(seed), WAYS[seed % len(WAYS)]
    for name, cents in CENTS.items():
        for price in (
            stripe.prices[f"price_{name}"],
            stripe.add_price(f"old_{name}", cents + rng.randrange(-500, 700)),
        ):
            price["currency_options"] = {"sek": {"unit_amount": price["unit_amount"] * 11}}
    held = {rng.choice(("pro_pool", "scale_pool")): 1, **{f"turbo_x{n}": rng.randrange(4) for n in (1, 2)}}
    subscription = adopt(
        world,
        *((f"{rng.choice(('price', 'old'))}_{name}", count) for name, count in held.items() if count),
        currency=(currency := rng.choice(("eur", "eur", "sek"))),
        default_tax_rates=rng.choice(([], [{"percentage": 19}])),
        cancel_at_period_end=rng.random() < 0.3,
        collection_method="send_invoice" if way == "invoice" else "charge_automatically",
    )
    stripe.declines, stripe.debits = way == "declined", way == "debit"
    stripe.asks_for_3ds = way in ("3-D Secure", "abandoned")
    last_review = None
    for _ in range(3):
        world.now += timedelta(seconds=rng.randrange(10 * 86_400))
        path = rng.choice(
            [*(f"/plans/{each}-pool" for each in ("dev", "pro", "scale")), "/addons/turbo-x1", "/addons/turbo-x2"]
        )
        review = admin.get(f"{path}?quantity={rng.randrange(5)}")
        before, annotations, invoices = terms_of(stripe, subscription), world.annotations(), len(stripe.invoices)
        if "Confirm the change" not in (page := text_of(review)):
            assert re.search("This is what you have now|A payment is due first|it pays by invoice", page)
            continue
        world.now += timedelta(seconds=rng.randrange(1500))
        answer = admin.post(path, **hidden_fields(review))
        is_pending = "/invoices/" in answer.headers.get("location", "")
        if is_pending:
            stripe.settle(subscription, "paid" if way == "3-D Secure" else "void")
            world.deliver()
        if answer.status_code == 402 or (is_pending and way == "abandoned"):
            assert (terms_of(stripe, subscription), world.annotations()) == (before, annotations)
            continue
        assert answer.status_code == 303, text_of(answer)
        invoice = latest(stripe, subscription) if len(stripe.invoices) > invoices else {"total": 0, "amount_due": 0}
        words, cents = (
            ("Credit today", -invoice["total"]) if invoice["total"] < 0 else ("pay today", invoice["amount_due"])
        )
        assert shown_cents(page, words) == (cents, currency)
        assert shown_cents(admin.read(), "Price") == shown_cents(page, "From then on")
        is_ending = stripe.subscriptions[subscription]["cancel_at_period_end"]
        assert is_ending == ("ends before then" in page)
        last_review = page
    if last_review and not is_ending:
        stripe.renew(subscription)
        renewal = latest(stripe, subscription)
        assert shown_cents(last_review, "From then on") == (renewal["subtotal"], currency)
        assert (shown_cents(last_review, "It comes to") or (renewal["subtotal"], currency))[0] == renewal["total"]
        assert "Next bill 5 April 2026" in last_review


def test_halfway_through_a_period_half_the_difference_is_charged_or_credited(world, stripe, admin):
    subscription, world.now = adopt(world, ("price_pro_pool",)), HALFWAY
    assert "Credit today 15.00 EUR" in admin.read("/plans/dev-pool")
    assert re.search(
        "To pay today 25.00 EUR .* From then on 99.00 EUR .* Next bill 5 April 2026", admin.read("/plans/scale-pool")
    )
    admin.submit("/plans/scale-pool")
    assert latest(stripe, subscription)["amount_due"] == 2500


def test_pending_items_and_discounts_do_not_change_the_monthly_price(world, stripe, admin):
    subscription, world.now = adopt(world, ("price_pro_pool",), ("price_turbo_x1", 2)), HALFWAY
    found = stripe.subscriptions[subscription]
    found["items"]["data"][1]["discounts"], found["discounts"] = [{"percent_off": 50}], [{"percent_off": 10}]
    for _ in range(112):
        stripe.add_pending_item(found["customer"], 100)
    page = admin.read("/plans/scale-pool")
    assert "To pay today 123.30 EUR" in page and "That includes other charges of 100.80 EUR" in page
    assert "From then on 117.00 EUR a month" in page and "5 April 2026 It comes to 97.20 EUR" in page
    admin.submit("/plans/scale-pool")
    assert (latest(stripe, subscription)["amount_due"], "Price 117.00 EUR" in admin.read()) == (12330, True)
    stripe.renew(subscription)
    assert latest(stripe, subscription)["total"] == 9720


def test_a_credit_with_no_later_bill_and_a_sum_too_small_to_charge_are_called_that(world, stripe, admin):
    subscription = adopt(world, ("price_pro_pool",), ("price_turbo_x1", 1), cancel_at_period_end=True)
    page = admin.read("/addons/turbo-x1?quantity=0")
    assert "Credit today 9.00 EUR" in page and "the credit is not paid out" in page and "next bills" not in page
    stripe.change(subscription, cancel_at_period_end=False)
    world.now = NOW + timedelta(days=30)
    page = admin.read("/addons/turbo-x1?quantity=2")
    assert (
        "To pay today 0.00 EUR" in page and "0.29 EUR is too little to charge now, so you owe it with your next" in page
    )
    admin.submit("/addons/turbo-x1?quantity=2")
    assert re.search("To pay today 0.81 EUR .* is 0.52 EUR. You still owe 0.29 EUR", admin.read("/addons/turbo-x2"))


def test_a_subscription_that_ends_after_its_next_renewal_has_a_next_bill(world, admin):
    ends = int((NOW + timedelta(days=80)).timestamp())
    adopt(world, ("price_pro_pool",), ("price_turbo_x1", 1), cancel_at=ends)
    page = admin.read("/addons/turbo-x1?quantity=0")
    assert "It comes off your next bills." in page and "Next bill 5 April 2026" in page


def test_stripes_price_is_not_passed_off_as_that_of_a_tenant_whom_the_operator_bills(world, admin):
    world.annotate({"plan-id": "pro-pool", "subscription": "active", "price": "33"})
    assert "Price 33.00 EUR" in admin.read() and "49.00 EUR a month if you subscribe here" in admin.read("/plans")


def test_a_review_and_a_cancellation_say_that_they_call_off_a_change_that_waits(world, stripe, admin):
    adopt(world, ("price_pro_pool",))
    form, stripe.asks_for_3ds = hidden_fields(admin.get("/addons/turbo-x1")), True
    admin.submit("/plans/scale-pool")
    world.deliver()
    again = text_of(admin.post("/addons/turbo-x1", **form))
    assert "The payment that waits for your bank was none, and is now 50.00 EUR." in again
    assert "Confirming this calls off the change that waits for your bank. Its 50.00 EUR is then not charged." in again
    assert "The change that waits for your bank is called off" in admin.read("/cancel")
    assert data(world.ask("POST", PREVIEW, {"addonId": "turbo-x1"}))["dropsPendingChange"]


def test_a_stale_page_resumes_nothing_at_another_price(world, stripe, admin):
    subscription = adopt(world, ("price_scale_pool",), cancel_at_period_end=True)
    overview = admin.get("/")
    assert "Keeping it costs 99.00 EUR a month." in text_of(overview)
    data(world.ask("POST", ADDONS, {"addonId": "turbo-x2", "quantity": 10}))
    again = admin.post("/resume", **hidden_fields(overview))
    assert "The monthly price was 99.00 EUR, and is now 259.00 EUR." in text_of(again)
    assert (again.status_code, stripe.subscriptions[subscription]["cancel_at_period_end"]) == (409, True)
    admin.post("/resume", **hidden_fields(again))
    assert world.annotations()["subscription"] == "active"


def test_a_page_from_before_a_renewal_neither_cancels_nor_pays(world, stripe, admin):
    stripe.renew(subscription := adopt(world, ("price_pro_pool",)), "past_due", "open")
    world.deliver()
    forms = {path: hidden_fields(admin.get(path)) for path in ("/cancel", "/pay")}
    stripe.renew(subscription, "past_due", "open")
    for path, form in forms.items():
        again = admin.post(path, **form)
        assert "The end of this period was 6 May 2026, and is now 6 June 2026." in text_of(again)
        assert (again.status_code, stripe.subscriptions[subscription]["cancel_at_period_end"]) == (409, False)
    assert "/invoices/" in admin.post("/pay", **hidden_fields(again)).headers["location"]


def test_the_api_previews_and_honours_the_same_terms(world, stripe):
    first = data(world.ask("POST", PREVIEW, {"planId": "pro-pool"}, groups=[]))
    assert (first["needsCheckout"], first["dueToday"]["amount"], first["nextBillAt"]) == (
        True,
        "49.00",
        "2026-04-05T12:00:00Z",
    )
    subscription = stripe.pay(
        data(world.ask("POST", SUBSCRIPTION, {"planId": "pro-pool", "terms": first["terms"]}))["sessionId"]
    )
    world.use()
    world.now = HALFWAY
    found = data(world.ask("POST", PREVIEW, wish := {"addonId": "turbo-x1", "quantity": 2}))
    assert [found[key]["amount"] for key in ("today", "monthlyPrice")] == ["9.00", "67.00"]
    for other in ({**wish, "quantity": 3, "terms": found["terms"]}, {**wish, "terms": found["terms"] + "x"}):
        assert refusal(world.ask("POST", ADDONS, other)) == (409, "terms_changed")
    world.now += timedelta(minutes=29)
    data(world.ask("POST", ADDONS, {**wish, "terms": found["terms"]}))
    assert latest(stripe, subscription)["total"] == 900
    data(world.ask("DELETE", f"{ADDONS}/turbo-x1"))
    assert refusal(world.ask("POST", ADDONS, {**wish, "terms": found["terms"]})) == (409, "terms_changed")


def test_an_old_price_is_the_same_figure_everywhere(world, stripe, admin):
    stripe.add_price("old_pro_pool", 3900)
    stripe.add_price("old_turbo_x1", 1500)
    adopt(world, ("old_pro_pool",), ("old_turbo_x1", 2))
    assert re.search("Your plan .*?39.00 EUR .* Turbo x1 .*?15.00 EUR", admin.read("/plans"))
    assert "From then on 99.00 EUR" in admin.read("/addons/turbo-x1?quantity=4")
    admin.submit("/addons/turbo-x1?quantity=4")
    assert "Price 99.00 EUR" in admin.read()
    stripe.down = True
    world.restart()
    visitor = Visitor(world).sign_in()
    assert "EUR" not in visitor.read() + visitor.read("/plans")


def test_a_subscription_in_another_currency_shows_no_figure_of_the_catalogues(world, stripe, admin):
    stripe.prices["price_pro_pool"]["currency_options"] = {"sek": {"unit_amount": 53900}}
    adopt(world, ("price_pro_pool",), currency="sek")
    assert "539.00 SEK" in admin.read() and "EUR" not in admin.read() + admin.read("/plans")


@pytest.mark.parametrize(
    ("meanwhile", "said"),
    [
        (
            lambda world: world.ask("DELETE", SUBSCRIPTION),
            "Your subscription was Pro Pool (active), and is now Pro Pool (ending).",
        ),
        (
            lambda world: world.stripe.add_price("price_scale_pool", 12000),
            "The monthly price was 99.00 EUR, and is now 120.00 EUR.",
        ),
        (
            lambda world: world.annotate({"grants": '[{"cpu":4}]'}),
            "The limits that you have, or would get, are different now.",
        ),
        (
            lambda world: setattr(world, "now", NOW + timedelta(minutes=31)),
            "Today's amount was 50.00 EUR, and is now 49.96 EUR.",
        ),
    ],
    ids=["subscription", "price", "quota", "time"],
)
def test_a_review_that_is_out_of_date_says_what_changed_and_asks_again(world, stripe, admin, meanwhile, said):
    subscription = adopt(world, ("price_pro_pool",))
    form = hidden_fields(admin.get("/plans/scale-pool"))
    meanwhile(world)
    before = terms_of(stripe, subscription)
    again = admin.post("/plans/scale-pool", **form)
    assert (again.status_code, terms_of(stripe, subscription)) == (409, before)
    assert said in text_of(again)
    assert admin.post("/plans/scale-pool", **hidden_fields(again)).status_code == 303


def test_a_cancellation_does_not_undo_a_colleagues_purchase(world, admin):
    adopt(world, ("price_pro_pool",))
    form = hidden_fields(admin.get("/cancel"))
    data(world.ask("PUT", SUBSCRIPTION, {"planId": "scale-pool"}))
    assert "is now Scale Pool (active)" in text_of(admin.post("/cancel", **form))
    assert world.annotations()["subscription"] == "active"


@pytest.mark.parametrize("by", ["webhook", "sync"])
def test_a_cancellation_is_taken_back_only_once_the_upgrade_is_paid_and_only_once(world, stripe, admin, by):
    subscription, stripe.asks_for_3ds = adopt(world, ("price_pro_pool",), cancel_at_period_end=True), True
    admin.submit("/plans/scale-pool")
    assert stripe.subscriptions[subscription]["cancel_at_period_end"] and "A change is waiting for you" in admin.read()
    stripe.settle(subscription)
    world.deliver() if by == "webhook" else sync(world.recorder)
    assert (world.annotations()["plan-id"], world.annotations()["subscription"]) == ("scale-pool", "active")
    assert data(world.ask("DELETE", SUBSCRIPTION))["status"] == "canceling"


@pytest.mark.parametrize(
    ("outage", "title"),
    [("cluster", "Your change is made"), ("stripe", "Your change is not confirmed yet"), ("one answer", None)],
)
def test_a_failure_after_the_charge_is_never_told_as_a_plain_failure(world, stripe, admin, outage, title):
    subscription = adopt(world, ("price_pro_pool",))
    form = hidden_fields(admin.get("/plans/scale-pool"))

    def fail():
        if outage == "one answer":
            raise RefusalError(500, "Lost.")
        getattr(world, outage).down = True

    stripe.after_a_change = fail
    answer = admin.post("/plans/scale-pool", **form)
    assert stripe.billed(subscription) == [("price_scale_pool", 1)]
    assert (title in text_of(answer) and "Nothing was" not in text_of(answer)) if title else answer.status_code == 303


def test_while_stripe_hangs_each_page_gives_up_and_tells_the_truth(world, stripe, admin, monkeypatch):
    adopt(world, ("price_pro_pool",))
    form = hidden_fields(admin.get("/plans/scale-pool"))
    monkeypatch.setattr(patience, "SECONDS", 0.2)
    stripe.requests.clear()
    stripe.hangs = True
    try:
        pages = [admin.get("/cancel"), admin.post("/plans/scale-pool", **form)]
    finally:
        stripe.hangs = False
    assert all("The payment provider does not answer" in each.text for each in pages)
    assert len(stripe.requests) <= len(pages)


@pytest.mark.parametrize(
    ("fields", "annotations", "said"),
    [
        ({"status": "past_due", "invoice": "open"}, {}, "A payment is due first"),
        ({"collection_method": "send_invoice"}, {}, "because it pays by invoice"),
        ({}, {"hold": "abuse"}, "is on hold"),
    ],
)
def test_what_would_be_refused_is_said_before_and_not_offered(world, admin, fields, annotations, said):
    adopt(world, ("price_pro_pool",), **fields)
    world.annotate(annotations)
    for path in ("/plans/scale-pool", "/addons/turbo-x1"):
        assert said in admin.read(path) and "Confirm" not in admin.read(path)
    assert refusal(world.ask("POST", PREVIEW, {"planId": "scale-pool"})) == refusal(
        world.ask("PUT", SUBSCRIPTION, {"planId": "scale-pool"})
    )


@pytest.mark.parametrize("is_hidden", [False, True])
def test_an_invoice_that_a_pause_voided_or_an_earlier_periods_suspends_nobody(world, stripe, is_hidden):
    subscription = world.subscribe()
    stripe.change(subscription, pause_collection={"behavior": "void"})
    stripe.renew(subscription, invoice="void")
    stripe.change(subscription, pause_collection=None)
    for _ in range(2):
        if is_hidden:
            stripe.bill(stripe.subscriptions[subscription], "subscription_update", "paid")
        world.deliver()
        assert (world.annotations()["subscription"], sync(world.recorder, dry_run=True).findings) == ("active", [])
        for invoice in stripe.invoices.values():
            invoice.update(attempt_count=1, created=invoice["created"] - 40 * 86_400)


def test_a_draft_is_not_owed_and_its_event_needs_nobody(world, stripe):
    stripe.renew(subscription := world.subscribe(), invoice="draft")
    stripe.emit("invoice.created", latest(stripe, subscription))
    stripe.down = world.cluster.down = True
    data(world.client.post(WEBHOOK, **signed(stripe.events[-1])))
    stripe.down = world.cluster.down = False
    data(world.ask("POST", ADDONS, {"addonId": "turbo-x1"}))


def test_a_lost_dispute_is_reported_until_an_operator_has_acted(world, stripe):
    world.subscribe()
    dispute = stripe.lose_dispute("cus_1")
    assert [(each.type, each.organization) for each in sync(world.recorder).findings] == [("dispute", "acme")]
    world.annotate({"hold": "chargeback"})
    assert sync(world.recorder).findings == []
    world.annotate({"hold": None})
    dispute["metadata"]["kubedc_settled"] = "true"
    assert sync(world.recorder).findings == []
