import json
import logging
import random
import threading
from collections import Counter

import pytest

from kubedc_quota.quota import kinds
from kubedc_quota.server.payments import stripe_api
from kubedc_quota.server.payments.sync import sync
from kubedc_quota.server.payments.sync_timer import keep_in_sync
from tests.server.world import ADDONS, SUBSCRIPTION
from tools.fakes.stripe_account import CENTS


def synced(world, **options):
    return sync(world.recorder, **options)


def found(report):
    return [(each.type, each.organization) for each in report.findings]


def fleet(world, stripe, size):
    """Subscribers of whom no event has arrived."""
    subscriptions = {}
    for name in (f"org-{number:04}" for number in range(size)):
        customer = stripe.add_customer()["id"]
        subscriptions[name] = stripe.subscribe(
            customer, [stripe.item("price_dev_pool")], metadata={"organization": name}
        )
        world.add_organization(name)
        world.annotate({"stripe-customer-id": customer}, name)
    return subscriptions


def test_a_lost_payment_and_a_lost_cancellation_are_made_up_for(world, stripe):
    stripe.change(world.subscribe(realm="acme-corp"), status="canceled")
    stripe.pay(world.check_out("dev-pool"))
    world.cluster.requests.clear()
    assert found(synced(world, dry_run=True)) == [("differs", "acme"), ("differs", "acme-corp")]
    assert world.cluster.writes == []
    report = synced(world)
    assert (report.findings, len(report.fixed)) == ([], 2)
    assert [world.annotations(name)["subscription"] for name in ("acme", "acme-corp")] == ["active", "suspended"]
    assert str(synced(world)) == "Compared 2 subscriptions and 2 organizations: 0 corrected, 0 findings left."


def test_a_thousand_subscriptions_take_a_few_requests_whether_or_not_they_differ(world, stripe):
    for subscription in list(fleet(world, stripe, 1000).values())[::2]:
        stripe.bill(stripe.subscriptions[subscription], "subscription_update", "void")
    for corrected in (1000, 0):
        stripe.requests.clear()
        report = synced(world)
        assert (len(report.fixed), report.findings) == (corrected, [])
        assert len(stripe.requests) == 10 + 5 + 2 + 2  # Subscriptions; invoices in three states; prices, disputes.


def test_a_failed_debit_behind_a_later_invoice_is_found(world, stripe):
    stripe.renew(subscription := world.subscribe(), invoice="void")
    stripe.bill(stripe.subscriptions[subscription], "subscription_update", "paid")
    synced(world)
    assert world.annotations()["subscription"] == "suspended"


def test_it_backs_off_on_429(world, stripe, monkeypatch):
    waits = []
    monkeypatch.setattr(stripe_api, "time", type("Clock", (), {"sleep": staticmethod(waits.append)}))
    fleet(world, stripe, 1)
    stripe.refusals = [429] * 4
    assert (len(synced(world).fixed), waits) == (1, [0.5, 1, 2, 4])


def test_what_it_cannot_correct_is_reported(world, stripe):
    subscriptions = fleet(world, stripe, 4)
    synced(world)
    del world.cluster.objects[kinds.ORGANIZATION.plural, "org-0000", "org-0000"]
    customer = world.annotations("org-0001")["stripe-customer-id"]
    stripe.subscribe(customer, [stripe.item("price_dev_pool")], metadata={"organization": "org-0001"})
    stripe.renew(subscriptions["org-0002"], invoice="void")
    stripe.change(subscriptions["org-0002"], pause_collection={"behavior": "void"})
    world.use({"requests.cpu": "15"}, name="org-0003")
    stripe.subscribe(stripe.add_customer()["id"], [stripe.item("price_of_a_newsletter")])
    assert sorted(found(synced(world))) == [
        ("duplicate", "org-0001"),
        ("no-organization", "org-0000"),
        ("over-quota", "org-0003"),
        ("subscription", "org-0002"),
    ]
    assert world.annotations("org-0002")["subscription"] == "active"


def test_prices_are_held_to_the_catalogue(world, stripe):
    stripe.add_price("price_dev_pool", 2900)
    stripe.add_price("price_pro_pool", 4900, "usd")
    stripe.add_price("price_scale_pool", 9900, interval="year")
    stripe.add_price("price_turbo_x1", 900, "jpy")
    del stripe.prices["price_turbo_x2"]
    world.write_plans({"addons.turbo-x1.price": 900, "addons.turbo-x1.currency": "JPY"})
    assert [each.message.partition(". ")[0] for each in synced(world).findings] == [
        "price_dev_pool charges 29.00 EUR, but the catalogue has plans.dev-pool at 19.00 EUR",
        "price_pro_pool charges 49.00 USD, but the catalogue has plans.pro-pool at 49.00 EUR",
        "price_scale_pool is charged every 1 year, but plans.scale-pool is priced by the month",
        "price_turbo_x2 is the price of addons.turbo-x2, and Stripe does not know it",
    ]


def test_another_accounts_key_suspends_nobody(world, stripe):
    world.subscribe()
    before = world.annotations()
    stripe.reset()
    assert found(synced(world)) == [("unknown-subscription", "acme")]
    assert world.annotations() == before


def test_suspending_much_of_the_fleet_needs_confirming_and_holds_up_no_payer(world, stripe):
    subscriptions = fleet(world, stripe, 20)
    synced(world)
    for subscription in list(subscriptions.values())[:8]:
        stripe.change(subscription, status="canceled")
    stripe.pay(world.check_out("dev-pool"))
    report = synced(world)
    assert [each.organization for each in report.fixed] == ["acme"]
    assert report.findings[0].message.endswith("quotactl billing sync --allow-suspending 8")
    assert synced(world, allow_suspending=7).fixed == []
    assert len(synced(world, allow_suspending=8).fixed) == 8


@pytest.mark.parametrize("is_delivered", [True, False])
def test_a_payment_made_while_it_runs_is_not_undone(world, stripe, monkeypatch, is_delivered):
    stripe.renew(subscription := world.subscribe(), "unpaid", "open")

    def pay_meanwhile():
        stripe.settle(subscription)
        if is_delivered:
            world.deliver()
        return ()

    monkeypatch.setattr(world.recorder.provider, "price_faults", pay_meanwhile)
    synced(world)
    assert world.annotations()["subscription"] == "active"


def test_without_the_right_to_list_the_server_says_so_and_goes_on(world, caplog):
    world.cluster.unlistable.add(kinds.ORGANIZATION.plural)
    (stop := threading.Event()).set()
    with caplog.at_level(logging.WARNING):
        keep_in_sync(world.recorder, 900, stop)
    assert "may not list Organizations" in caplog.text and "goes on without it" in caplog.text


def in_stripe(stripe, name):
    """What Stripe's records mean, worked out apart from the code under test."""
    own = [each for each in stripe.subscriptions.values() if each["metadata"]["organization"] == name]
    assert sum(each["status"] != "canceled" for each in own) <= 1, f"{name} is charged twice"
    if not own:
        return None
    last = own[-1]
    if last["status"] in ("canceled", "unpaid"):
        return "suspended"
    billed = {price.removeprefix("price_").replace("_", "-"): count for price, count in stripe.billed(last["id"])}
    return "canceling" if last["cancel_at_period_end"] else last["status"], billed


def in_cluster(annotations):
    if annotations.get("subscription") in (None, "suspended"):
        return annotations.get("subscription")
    addons = {each["addonId"]: each["quantity"] for each in json.loads(annotations["addons"])}
    return annotations["subscription"], {annotations["plan-id"]: 1, **addons}


def act(world, stripe, chance, name):
    plan = chance.choice(["dev-pool", "pro-pool", "scale-pool"])
    requests = [("POST", SUBSCRIPTION, {"planId": plan})] * 3 + [("PUT", SUBSCRIPTION, {"planId": plan})] * 2
    requests += [("DELETE", SUBSCRIPTION, None), ("DELETE", f"{ADDONS}/turbo-x1", None)]
    requests += [("POST", ADDONS, {"addonId": "turbo-x1", "quantity": chance.randint(1, 3)})]
    stripe.declines, stripe.asks_for_3ds = chance.random() < 0.1, chance.random() < 0.2
    request, before = chance.choice(requests), Counter(each["status"] for each in stripe.invoices.values())
    for _ in range(chance.choice([1, 2])):  # A double click.
        assert world.ask(*request, realm=name).status_code in (200, 402, 409)
    assert Counter(each["status"] for each in stripe.invoices.values())["paid"] <= before["paid"] + 1


def let_time_pass(stripe, chance):
    for session in [each for each in stripe.sessions.values() if each["status"] == "open" and chance.random() < 0.5]:
        stripe.pay(session["id"])
    for each in [
        each for each in stripe.subscriptions.values() if each["status"] != "canceled" and chance.random() < 0.1
    ]:
        if stripe.invoices[each["latest_invoice"]]["status"] == "open" and chance.random() < 0.6:
            stripe.settle(each["id"])
        else:
            outcomes = [("active", "paid"), ("past_due", "open"), ("unpaid", "open"), ("canceled", "open")]
            stripe.renew(each["id"], *chance.choice(outcomes))


@pytest.mark.parametrize("seed", range(4))
def test_one_sync_makes_up_for_any_events_that_were_dropped_repeated_or_shuffled(world, stripe, seed):
    chance, names = random.Random(seed), [f"org-{number}" for number in range(6)]
    for name in names:
        world.add_organization(name)
        world.annotate({"plan-id": "dev-pool", "subscription": "none"}, name)
        world.use(name=name)
    for step in range(70):
        act(world, stripe, chance, chance.choice(names))
        let_time_pass(stripe, chance)
        if stripe.events and chance.random() < 0.5:
            world.deliver(*chance.choices(stripe.events[-15:], k=2))
        if step == 35:
            world.restart()
    assert len(stripe.subscriptions) >= len(names) and stripe.prices.keys() == {f"price_{each}" for each in CENTS}
    assert synced(world, allow_suspending=len(names)).findings == []
    for name in names:
        annotations = world.annotations(name)
        if annotations["subscription"] == "none":
            # It never got what it bought, and stays as the operator set it.
            assert in_stripe(stripe, name) in (None, "suspended")
        else:
            assert in_cluster(annotations) == in_stripe(stripe, name), name
    assert synced(world).fixed == []
