"""In any state, each monthly price that a tenant sees is billed, and each remedy that it is offered works."""

import html
import json
import random
import re
from datetime import timedelta
from decimal import Decimal

import pytest

from kubedc_quota.history.entries import Author, Entry, Source
from kubedc_quota.history.store import Basis, Store
from kubedc_quota.quota import kinds
from tests.server.visitor import Visitor, hidden_fields, text_of
from tests.server.world import SUBSCRIPTION, data
from tests.support import NOW
from tools.fakes.stripe_account import CENTS
from tools.sandbox.tenants import pod_spec

STATES = ("active", "ending", "failed", "failed and ending", "active", "unpaid", "ended", "trial", "by hand", "invoice")
LISTED = {"dev-pool": 20, "pro-pool": 50, "scale-pool": 100, "turbo-x1": 10, "turbo-x2": 20}
"""The catalogue's prices. They are whole, and none of Stripe's is, so a page cannot be right by chance."""
MONEY = r"(\d+\.\d\d [A-Z]{3})"
MONTHLY = re.compile(rf"{MONEY} a month|(?:a month:(?: from)?|monthly price|You now pay|[A-Z]{{3}} to) {MONEY}")
JARGON = re.compile(r"requests\.|limits\.\w|count/|limitRange|\b\d+(m|k|Mi)\b|plan-quota|acme-dev|ReplicaSet")


def monthly_prices(text):
    return {first or second for first, second in MONTHLY.findall(text)}


class Scenario:
    def __init__(self, world, seed):
        self.world, self.stripe, self.rng = world, world.stripe, random.Random(seed)
        self.state, self.plan = STATES[seed % len(STATES)], self.rng.choice(("dev-pool", "pro-pool", "scale-pool"))
        self.addons, self.currency = self.rng.choice(({}, {"turbo-x1": 2}, {"turbo-x2": 1})), "eur"
        self.terms = self.choose_terms()
        self.set_prices()
        self.subscribe()
        world.annotate(self.terms)
        self.run_workloads()

    def choose_terms(self):
        soon = (NOW + timedelta(days=12)).date().isoformat()
        moves = [{"plan": "dev-pool"}, {"addons": None}, {"overrides": {"requests.cpu": 3}}]
        choices = [{}, {}, {}, {"hold": "abuse"}, {"price": "33"}, {"grants": json.dumps([{"cpu": 6, "until": soon}])}]
        return self.rng.choice([*choices, *({"next": json.dumps({"at": soon, **move})} for move in moves)])

    def set_prices(self):
        sections = {id_: "addons" if "turbo" in id_ else "plans" for id_ in LISTED}
        self.world.write_plans({f"{sections[id_]}.{id_}.price": price for id_, price in LISTED.items()})
        for name, cents in CENTS.items():
            self.world.variables[f"STRIPE_PRICE_{name.upper()}"] = f"price_{name},old_{name}"
            for age, units in (("price", cents + 1), ("old", cents - 297)):
                price = self.stripe.add_price(f"{age}_{name}", units)
                if age == "old" or self.rng.random() < 0.8:
                    price["currency_options"] = {"sek": {"unit_amount": units * 11}}

    def subscribe(self):
        world, stripe, bought = self.world, self.stripe, {self.plan: 1, **self.addons}
        if self.state in ("trial", "by hand"):
            addons = json.dumps([{"addonId": id_, "quantity": count} for id_, count in self.addons.items()])
            trial = {"subscription": "trialing", "ends-at": "2026-04-01"} if self.state == "trial" else {}
            return world.annotate({"plan-id": self.plan, "subscription": "active", "addons": addons, **trial})
        self.currency = self.rng.choice(("eur", "sek"))
        age = "old" if self.currency == "sek" else self.rng.choice(("old", "price"))
        items = [stripe.item(f"{age}_{id_.replace('-', '_')}", count) for id_, count in bought.items()]
        customer = stripe.add_customer()["id"]
        world.annotate({"stripe-customer-id": customer})
        method = "send_invoice" if self.state == "invoice" else "charge_automatically"
        fields = {"metadata": {"organization": "acme"}, "currency": self.currency, "collection_method": method}
        subscription = stripe.subscribe(customer, items, **fields)
        world.deliver()
        statuses = {"failed": "past_due", "unpaid": "unpaid", "ended": "canceled"}
        if status := statuses.get(self.state.split()[0]):
            stripe.renew(subscription, status, "open")
        stripe.change(subscription, cancel_at_period_end="ending" in self.state)
        world.deliver()
        world.now += timedelta(days=self.rng.choice((0, 8)))
        return None

    def run_workloads(self):
        self.used = {}
        hard = self.enforce()
        full = self.rng.choice(
            ([], ["requests.cpu"], ["requests.cpu", "requests.memory"], ["requests.storage", "pods"])
        )
        self.used = {key: hard[key] for key in full}
        self.enforce()
        if self.rng.random() < 0.5:
            spec = {"replicas": self.rng.randint(1, 3), "template": {"spec": pod_spec("2", "1Gi")}}
            self.world.cluster.put(kinds.REPLICA_SET, "acme-dev", "worker", spec=spec)
        terms = {"plan": self.plan, "state": "active", "price": f"{self.listed_total()}.00 EUR"}
        changes = {key: (None, value) for key, value in (terms | hard).items()}
        store = Store(self.world.accounts.cluster, self.world.accounts.settings)
        if self.state != "trial":
            entry = Entry(NOW, Author(Source.RUN, "", ""), terms, changes)
            store.append("acme", store.head("acme"), [entry], terms, Basis())

    def enforce(self):
        """As `watch` and HNC would."""
        hard = data(self.world.ask("GET", SUBSCRIPTION))["quota"]
        self.world.use(self.used, hard)
        return hard

    def listed_total(self, **move):
        addons = {} if "addons" in move else self.addons
        plan = int(self.terms.get("price") or LISTED[move.get("plan", self.plan)])
        return plan + sum(LISTED[id_] * count for id_, count in addons.items())

    @property
    def running(self):
        return next((each for each in self.stripe.subscriptions.values() if each["status"] != "canceled"), None)

    def in_words(self, *items):
        """The sum of these prices and quantities, as Stripe would bill it."""
        currency = self.running["currency"] if self.running else "eur"
        terms = [
            (price if currency == "eur" else price.get("currency_options", {}).get("sek"), n) for price, n in items
        ]
        if not all(found for found, _ in terms):
            return "nothing"
        return f"{Decimal(sum(found['unit_amount'] * n for found, n in terms)) / 100:.2f} {currency.upper()}"

    def billed(self):
        """Now, and after what is scheduled."""
        if self.running:
            return {self.in_words(*((item["price"], item["quantity"]) for item in self.running["items"]["data"]))}
        moves = ({}, json.loads(self.terms.get("next", "{}"))) if self.state == "by hand" else ()
        return {f"{self.listed_total(**move)}.00 EUR" for move in moves}

    def unit_price(self, product):
        name, items = product.replace("-", "_"), self.running["items"]["data"] if self.running else []
        held = (item["price"] for item in items if item["price"]["id"].endswith(name))
        return self.in_words((next(held, self.stripe.prices[f"price_{name}"]), 1))

    def follow(self, admin, path, fields):
        """Returns the monthly price that its review promised."""
        promised = None
        if fields is None:
            review = admin.get(path)
            assert "terms" in hidden_fields(review) and not JARGON.search(text_of(review)), text_of(review)
            fields, promised = hidden_fields(review), re.search(f"From then on {MONEY}", text_of(review))[1]
        answer = admin.client.post(path.partition("?")[0], data=fields)
        assert answer.status_code == 303, text_of(answer)
        if "/checkout/" in (address := answer.headers["location"]):
            self.stripe.pay(address.rpartition("/")[2])
        elif "/invoices/" in address:
            self.stripe.settle(self.running["id"])
        self.world.deliver()
        self.enforce()
        return promised


def remedies_on(overview):
    """The title of each alert, with the address of each of its buttons, and the fields of one that posts."""
    for alert in overview.text.partition("<section")[0].split('<div class="alert ')[1:]:
        title, fields = re.search("<h2>(.*?)</h2>", alert)[1], re.findall(r'name="(\w+)" value="([^"]*)"', alert)
        for kind, path in re.findall(r'(href|action)="/console([^"]*)"', alert):
            yield title, path, {name: html.unescape(value) for name, value in fields} if kind == "action" else None


@pytest.mark.parametrize("seed", range(50))
def test_each_monthly_price_is_billed_and_each_remedy_is_accepted_and_clears_its_alert(world, seed):
    scenario, admin = Scenario(world, seed), Visitor(world).sign_in()
    for path in ("/history", "/projects/dev", *(("/cancel", "/resume", "/pay") if scenario.running else ())):
        page = admin.read(path)
        assert monthly_prices(page) <= scenario.billed() and not JARGON.search(page), page
    for product, card in re.findall(
        r'id="(?:plan|addon)-([\w-]+)"(.*?</p>.*?</p>.*?<(?:dl|/div))', admin.get("/plans").text, re.S
    ):
        assert set(re.findall(MONEY, card)) <= {scenario.unit_price(product)}, product

    for _ in range(4):
        page = text_of(overview := admin.get("/"))
        assert monthly_prices(page) <= scenario.billed() and not JARGON.search(page), page
        assert not scenario.running or monthly_prices(page)
        if not (offered := list(remedies_on(overview))):
            break
        title, path, fields = scenario.rng.choice(offered)
        promised = scenario.follow(admin, path, fields)
        assert promised is None or {promised} == scenario.billed()
        assert title not in admin.read(), path
