"""The state of a pretend Stripe account, and what customers and time do to it."""

import copy
import itertools
import time
from typing import Any

PERIOD_END = 1775390400  # 2026-04-05T12:00:00Z
MONTH = 31 * 86_400
CENTS = {"dev_pool": 1900, "pro_pool": 4900, "scale_pool": 9900, "turbo_x1": 900, "turbo_x2": 1600}

Fields = dict[str, Any]


class RefusalError(Exception):
    def __init__(self, status: int, message: str, kind: str = "invalid_request_error", code: str | None = None) -> None:
        self.status, self.error = status, {"type": kind, "message": message, "code": code}


def find(objects: dict[str, Fields], id_: str, status: int = 404) -> Fields:
    if id_ not in objects:
        raise RefusalError(status, f"No such object: {id_}", code="resource_missing")
    return objects[id_]


class StripeAccount:
    pages = "https://pay.example"
    """Where its checkouts, invoices and portal are."""
    period_end = PERIOD_END

    def reset(self) -> None:
        self.customers: dict[str, Fields] = {}
        self.sessions: dict[str, Fields] = {}
        self.subscriptions: dict[str, Fields] = {}
        self.invoices: dict[str, Fields] = {}
        self.prices: dict[str, Fields] = {}
        self.events: list[Fields] = []
        self.declines = self.asks_for_3ds = False
        self._numbers = itertools.count(1)
        for name, cents in CENTS.items():
            self.add_price(f"price_{name}", cents)

    def add_price(self, id_: str, cents: int = 100, currency: str = "eur", interval: str = "month") -> Fields:
        terms = {"unit_amount": cents, "currency": currency, "recurring": {"interval": interval, "interval_count": 1}}
        self.prices[id_] = {"id": id_, "object": "price", "active": True, **terms}
        return self.prices[id_]

    def add_customer(self, **fields: object) -> Fields:
        customer = self.new("cus", "customer", **fields)
        return self.customers.setdefault(customer["id"], customer)

    def subscribe(self, customer: str, items: list[Fields], *, invoice: str = "paid", **fields: object) -> str:
        subscription = self.new(
            "sub",
            "subscription",
            customer=customer,
            status="active",
            metadata={},
            collection_method="charge_automatically",
            items={"object": "list", "data": items},
            **dict.fromkeys(("cancel_at", "pause_collection", "pending_update", "schedule")),
            cancel_at_period_end=False,
        )
        subscription |= fields
        self.subscriptions[subscription["id"]] = subscription
        self.emit("customer.subscription.created", subscription)
        self.bill(subscription, "subscription_create", invoice)
        return str(subscription["id"])

    def pay(self, session_id: str, status: str = "active", *, by_debit: bool = False) -> str:
        """A bank debit completes the checkout and leaves the invoice open."""
        session = self.sessions[session_id]
        if session["status"] != "open" or int(session["expires_at"]) < time.time():
            raise RefusalError(400, "This checkout can no longer be paid.")
        items = [self.item(**each) for each in session["line_items"].values()]
        invoice = "open" if by_debit or status == "incomplete" else "paid"
        metadata = session["subscription_data"]["metadata"]
        subscription = self.subscribe(session["customer"], items, invoice=invoice, status=status, metadata=metadata)
        session.update(status="complete", subscription=subscription, url=None)
        self.emit("checkout.session.completed", session)
        return subscription

    def change(self, subscription_id: str, **fields: object) -> None:
        self.subscriptions[subscription_id].update(fields)
        verb = "deleted" if fields.get("status") == "canceled" else "updated"
        self.emit(f"customer.subscription.{verb}", self.subscriptions[subscription_id])

    def renew(self, subscription_id: str, status: str = "active", invoice: str = "paid") -> None:
        """The period ends."""
        subscription = self.subscriptions[subscription_id]
        if subscription["cancel_at_period_end"]:
            return self.change(subscription_id, status="canceled")
        self._drop_pending_update(subscription)
        for item in subscription["items"]["data"]:
            item["current_period_end"] += MONTH
        self.bill(subscription, "subscription_cycle", invoice)
        return self.change(subscription_id, status=status)

    def settle(self, subscription_id: str, outcome: str = "paid") -> None:
        """Its latest invoice is paid, or voided."""
        subscription = self.subscriptions[subscription_id]
        invoice = self.invoices[subscription["latest_invoice"]]
        invoice["status"] = outcome
        if pending := subscription["pending_update"]:
            items = pending["subscription_items"] if outcome == "paid" else subscription["items"]["data"]
            self.change(subscription_id, pending_update=None, items={"object": "list", "data": items})
        if outcome == "paid" and subscription["status"] in ("past_due", "unpaid", "incomplete"):
            self.change(subscription_id, status="active")
        self.emit("invoice.paid" if outcome == "paid" else "invoice.voided", invoice)

    def delete_customer(self, customer: str) -> None:
        self.customers[customer] = {"id": customer, "object": "customer", "deleted": True}
        for each in self.subscriptions.values():
            if each["customer"] == customer:
                self.change(each["id"], status="canceled")

    def update(self, subscription: Fields, form: Fields) -> None:
        if subscription["status"] == "canceled":
            raise RefusalError(400, "A canceled subscription cannot be updated.")
        ending: Fields = {"cancel_at": None} if form.keys() & {"cancel_at", "cancel_at_period_end"} else {}
        if ending and subscription["schedule"]:
            raise RefusalError(400, "The subscription is managed by a schedule.")
        if "cancel_at_period_end" in form:
            ending["cancel_at_period_end"] = form["cancel_at_period_end"].lower() == "true"
        if "items" not in form:
            return self.change(subscription["id"], **ending)
        items = self._changed_items(subscription, form["items"])
        is_charged = form.get("proration_behavior") == "always_invoice"
        if (
            is_charged
            and _total(items) > _total(subscription["items"]["data"])
            and (self.declines or self.asks_for_3ds)
        ):
            return self._fail_to_charge(subscription, items, form.get("payment_behavior"))
        if is_charged:
            self.bill(subscription, "subscription_update", "paid")
        return self.change(subscription["id"], items={"object": "list", "data": items})

    def item(self, price: str, quantity: int | str = 1) -> Fields:
        period = {"current_period_start": 1772000000, "current_period_end": self.period_end}
        terms = self.prices.get(price) or self.add_price(price)
        return self.new("si", "subscription_item", price=terms, quantity=int(quantity), **period)

    def billed(self, subscription_id: str) -> list[tuple[str, int]]:
        return [
            (each["price"]["id"], each["quantity"]) for each in self.subscriptions[subscription_id]["items"]["data"]
        ]

    def bill(self, subscription: Fields, reason: str, status: str) -> None:
        parent = {"subscription_details": {"subscription": subscription["id"]}}
        invoice = self.new("in", "invoice", billing_reason=reason, status=status, parent=parent)
        invoice |= {"subscription": subscription["id"], "hosted_invoice_url": f"{self.pages}/invoices/{invoice['id']}"}
        self.invoices[invoice["id"]], subscription["latest_invoice"] = invoice, invoice["id"]
        self.emit("invoice.paid" if status == "paid" else "invoice.finalized", invoice)

    def new(self, prefix: str, kind: str, **fields: object) -> Fields:
        number = next(self._numbers)
        return {"id": f"{prefix}_{number}", "object": kind, "created": 1772000000 + number, **fields}

    def emit(self, kind: str, subject: Fields) -> None:
        # As in Stripe's current API version, an invoice names its subscription only under `parent`.
        shown = {
            key: value for key, value in subject.items() if (key, subject["object"]) != ("subscription", "invoice")
        }
        self.events.append(self.new("evt", "event", type=kind, data={"object": copy.deepcopy(shown)}))

    def _changed_items(self, subscription: Fields, changes: Fields) -> list[Fields]:
        items = {each["id"]: dict(each) for each in subscription["items"]["data"]}
        for change in changes.values():
            if change.get("deleted", "").lower() == "true":
                del items[change["id"]]
                continue
            # An item with no id is added beside the others.
            item = find(items, change["id"]) if "id" in change else self.item(change["price"])
            price = self.item(change["price"])["price"] if "price" in change else item["price"]
            items[item["id"]] = {**item, "price": price, "quantity": int(change.get("quantity", 1))}
        if len({each["price"]["id"] for each in items.values()}) < len(items):
            raise RefusalError(400, "Cannot add multiple subscription items with the same price.")
        return list(items.values())

    def _fail_to_charge(self, subscription: Fields, items: list[Fields], behaviour: str | None) -> None:
        if behaviour != "pending_if_incomplete":
            code = "card_declined" if self.declines else "subscription_payment_intent_requires_action"
            raise RefusalError(402, "The payment was not made.", "card_error", code)
        self.bill(subscription, "subscription_update", "open")
        self.change(subscription["id"], pending_update={"subscription_items": items})

    def _drop_pending_update(self, subscription: Fields) -> None:
        if subscription["pending_update"]:
            self.settle(subscription["id"], "void")


def _total(items: list[Fields]) -> int:
    return sum(each["price"]["unit_amount"] * each["quantity"] for each in items)
