"""Who the server says has made a change, and what tenants see of their history."""

import json
from datetime import UTC, datetime
from decimal import Decimal

import httpx2
import pytest

from kubedc_quota.history.adjustments import add_adjustment
from kubedc_quota.history.entries import Adjustment, Author, BillingDetails, Entry, Source
from kubedc_quota.history.store import Basis, Store
from kubedc_quota.quota import kinds, names
from kubedc_quota.quota.entitlement import Money
from tests.server.visitor import Visitor, hidden_fields, text_of
from tests.server.world import SUBSCRIPTION, refusal
from tools.console.demonstration import demonstration


@pytest.fixture
def world(world):
    world.settings["history"] = True
    return world


def author(world):
    return json.loads(world.annotations()["changed-by"])["who"]


def test_a_purchase_names_its_user_also_when_the_webhook_brings_it(world):
    subscription = world.subscribe("dev-pool")
    world.stripe.asks_for_3ds = True
    asked = world.ask("PUT", SUBSCRIPTION, {"planId": "pro-pool"}, preferred_username="admin")
    assert (refusal(asked), author(world)) == ((402, "payment_failed"), "an admin")
    world.stripe.settle(subscription)
    world.deliver()
    assert (world.annotations()["plan-id"], author(world)) == ("pro-pool", "admin")
    world.stripe.renew(subscription, "past_due", "open")
    world.deliver()
    assert author(world) == "Stripe"


def record(world, name, year, source, who, price):
    store, terms = Store(world.accounts.cluster, world.accounts.settings), {"state": "active", "price": price}
    changes = {"price": ("19.00 EUR", price), "requests.memory": ("8576Mi", "24960Mi")}
    entry = Entry(datetime(year, 3, 2, 9, tzinfo=UTC), Author(source, who, "secret"), terms, changes, {"a": "secret"})
    store.append(name, store.head(name), [entry], terms, Basis())


def test_tenants_see_their_own_changes_and_nothing_of_the_operators_or_of_an_earlier_customers(world):
    record(world, "acme", 2025, Source.CONSOLE, "secret", "77.00 EUR")
    record(world, "acme-corp", 2026, Source.CONSOLE, "secret", "77.00 EUR")
    record(world, "acme", 2026, Source.COMMIT, "secret", "39.00 EUR")
    record(world, "acme", 2026, Source.COMMIT, "secret", "44.00 EUR")
    record(world, "acme", 2026, Source.CONSOLE, "admin", "49.00 EUR")
    page = Visitor(world).sign_in(user="member").read("/history")
    assert "2 March 2026, 09:00 UTC By admin Price a month: from 19.00 EUR to 49.00 EUR" in page
    assert "By your provider" in page and "Memory: from 8.4Gi to 24.4Gi" in page
    assert "secret" not in page and "77.00" not in page


@pytest.mark.parametrize("annotation", ["stripe-customer-id", "stripe-subscription-id", "whmcs-service-id"])
def test_a_providers_customer_is_shown_no_price_of_the_catalogues(world, annotation):
    world.variables["BILLING_PROVIDER"] = "none"
    world.annotate({"plan-id": "pro-pool", "subscription": "active", annotation: "7"})
    record(world, "acme", 2026, Source.COMMIT, "secret", "68.00 EUR")
    page = Visitor(world).sign_in().read("/history")
    assert "Memory: from 8.4Gi to 24.4Gi" in page and "EUR" not in page


def test_a_damaged_history_is_no_outage(world):
    record(world, "acme", 2026, Source.COMMIT, "secret", "68.00 EUR")
    world.cluster.get(kinds.CONFIG_MAP, "kube-dc", "quota-history.acme")["data"]["entries.jsonl"] = "{"
    page = Visitor(world).sign_in().read("/history")
    assert "Your history cannot be shown here. That does not affect your subscription." in page


def add(world, day, changes, source=Source.COMMIT, year=2026, **fields):
    """Appends an entry of March. Its subscription is an active dev-pool, but for `changes`."""
    store = Store(world.accounts.cluster, world.accounts.settings)
    terms = {"plan": "dev-pool", "state": "active"} | {key: new for key, (_, new) in changes.items()}
    entry = Entry(datetime(year, 3, day, tzinfo=UTC), Author(source, "secret", "secret"), terms, changes, **fields)
    store.append("acme", store.head("acme"), [entry], terms, Basis())


def history_page(world):
    return Visitor(world).sign_in().read("/history").partition("Sign out History ")[2]


UPGRADE = {"plan": ("dev-pool", "pro-pool")}


def test_adjustments_labels_and_the_cause_of_a_gap_are_the_operators_own(world):
    add(world, 1, UPGRADE)
    add(world, 2, {}, labels={"customer": "secret"}, private_changes={"label:customer": (None, "secret")}, gap="secret")
    credit = Adjustment(datetime(2026, 3, 1, tzinfo=UTC), Money(Decimal("-4.32"), "EUR"))
    store = Store(world.accounts.cluster, world.accounts.settings)
    add_adjustment(store, "acme", credit, Author(Source.OPERATOR, "secret", "secret"), world.now)
    assert history_page(world) == (
        "Some changes are missing from this list. That does not affect your subscription. "
        "1 March 2026, 00:00 UTC By your provider Plan: from Dev Pool to Pro Pool "
        "These are the latest changes. Your provider has any earlier ones."
    )


@pytest.mark.parametrize("is_marked", [True, False])
def test_a_new_customer_sees_nothing_of_the_former_one_not_even_as_an_old_value(world, is_marked):
    add(world, 1, {"plan": ("dev-pool", "scale-pool")}, year=2026 if is_marked else 2025)
    add(world, 2, {"plan": ("pro-pool", "scale-pool"), "state": ("active", "canceled")})
    assert is_marked or history_page(world) == "Nothing has changed yet."
    changes = {"plan": ("scale-pool", "dev-pool"), "state": ("canceled", "active"), "pods": ("0", "100")}
    add(world, 3, changes, Source.PROVIDER, is_new_customer=is_marked)
    assert history_page(world).startswith(
        "3 March 2026, 00:00 UTC Reported by the payment provider Plan: Dev Pool State: Active Limits Pods: 100 These"
    )


def test_no_price_is_shown_for_the_time_in_which_a_provider_billed_the_tenant(world):
    add(world, 1, {"price": ("19.00 EUR", "68.00 EUR"), **UPGRADE}, billing=BillingDetails(provider="WHMCS"))
    add(world, 2, {"price": ("68.00 EUR", "30.00 EUR")}, private_changes={"billedBy": ("WHMCS", None)})
    page = history_page(world)
    assert "Price a month: 30.00 EUR" in page and page.count("EUR") == 1


def test_a_scheduled_change_that_was_recorded_late_stands_at_its_own_date(world):
    add(world, 3, {"pods": ("1", "100")}, is_repair=True)
    add(world, 2, UPGRADE, Source.CLOCK, applied_at=datetime(2026, 3, 4, 9, tzinfo=UTC))
    assert (
        "Pods: from 1 to 100 2 March 2026, 00:00 UTC As scheduled. Your limits followed on 4 March 2026, 09:00 UTC"
    ) in history_page(world)


def test_the_demonstrations_historian_tells_the_next_customer_apart():
    with demonstration() as demo, httpx2.Client(base_url=demo.url, follow_redirects=True, timeout=60) as browser:
        form = hidden_fields(browser.get("sign-in")) | {"organization": "long-gone"}
        browser.post(browser.post("sign-in", data=form).url, data={"choice": "admin"})
        assert "Plan: Pro Pool" in text_of(browser.get("history"))
        demo.cluster.get(kinds.NAMESPACE, "", "long-gone")["metadata"]["creationTimestamp"] = "2026-01-02T00:00:00Z"
        annotations = {names.PLAN_ID: "dev-pool", names.SUBSCRIPTION: "active"}
        demo.cluster.put(kinds.ORGANIZATION, "long-gone", "long-gone", annotations=annotations)
        demo.cluster.settle("long-gone")
        page = text_of(browser.get("history"))
    assert "Plan: Dev Pool State: Active" in page and "Pro Pool" not in page and "Canceled" not in page
