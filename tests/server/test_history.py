"""Who the server says has made a change, and what tenants see of their history."""

import json
from datetime import UTC, datetime

import pytest

from kubedc_quota.history.entries import Author, Entry, Source
from kubedc_quota.history.store import Basis, Store
from kubedc_quota.quota import kinds
from tests.server.visitor import Visitor
from tests.server.world import SUBSCRIPTION, refusal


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
