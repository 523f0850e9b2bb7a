"""The state of a pretend Stripe account, and what customers and time do to it."""

import copy
import itertools
import time
from collections.abc import Callable

from tools.fakes.stripe_amounts import Fields, full_lines, pending_line, proration_lines, totals

START = 1772712000  # 2026-03-05T12:00:00Z
MONTH = 31 * 86_400
CENTS = {"dev_pool": 1900, "pro_pool": 4900, "scale_pool": 9900, "turbo_x1": 900, "turbo_x2": 1600}

FIRST_LINES = 10
"""An invoice comes with only this many of its lines. The others must be listed."""

_ENDING = ("cancel_at", "cancel_at_period_end")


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

    def reset(self) -> None:
        self.customers: dict[str, Fields] = {}
        self.sessions: dict[str, Fields] = {}
        self.subscriptions: dict[str, Fields] = {}
        self.invoices: dict[str, Fields] = {}
        self.prices: dict[str, Fields] = {}
        self.disputes: dict[str, Fields] = {}
        self.pending_items: list[Fields] = []
        self.lines: dict[str, list[Fields]] = {}
        """All the lines of each invoice and preview, by its id."""
        self.events: list[Fields] = []
        self.declines = self.asks_for_3ds = self.debits = False
        self.clock: Callable[[], float] = lambda: START
        self._numbers = itertools.count(1)
        for name, cents in CENTS.items():
            self.add_price(f"price_{name}", cents)

    def add_price(self, id_: str, cents: int = 100, currency: str = "eur", interval: str = "month") -> Fields:
        terms = {"unit_amount": cents, "currency": currency, "recurring": {"interval": interval, "interval_count": 1}}
        self.prices[id_] = {"id": id_, "object": "price", "active": True, **terms}
        return self.prices[id_]

    def add_customer(self, **fields: object) -> Fields:
        customer = self.new("cus", "customer", balance=0, **fields)
        return self.customers.setdefault(customer["id"], customer)

    def add_pending_item(self, customer: str, cents: int) -> None:
        """A one-off charge or credit, which goes onto the customer's next invoice."""
        self.pending_items.append(self.new("ii", "invoiceitem", customer=customer, amount=cents))

    def subscribe(self, customer: str, items: list[Fields], *, invoice: str = "paid", **fields: object) -> str:
        subscription = self.new(
            "sub",
            "subscription",
            customer=customer,
            status="active",
            metadata={},
            currency=items[0]["price"]["currency"],
            default_tax_rates=[],
            discounts=[],
            collection_method="charge_automatically",
            items={"object": "list", "data": items},
            **dict.fromkeys(("cancel_at", "canceled_at", "pause_collection", "pending_update", "schedule")),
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
        items = [self.item(**line) for line in session["line_items"].values()]
        invoice = "open" if by_debit or status == "incomplete" else "paid"
        metadata = session["subscription_data"]["metadata"]
        subscription = self.subscribe(session["customer"], items, invoice=invoice, status=status, metadata=metadata)
        session.update(status="complete", subscription=subscription, url=None)
        self.emit("checkout.session.completed", session)
        return subscription

    def change(self, subscription_id: str, **fields: object) -> None:
        if fields.keys() & _ENDING:
            fields["canceled_at"] = self.new("", "")["created"] if any(map(fields.get, _ENDING)) else None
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
            item.update(
                current_period_start=item["current_period_end"], current_period_end=item["current_period_end"] + MONTH
            )
        self.bill(subscription, "subscription_cycle", invoice)
        return self.change(subscription_id, status=status)

    def settle(self, subscription_id: str, outcome: str = "paid") -> None:
        """Its latest invoice is paid, or voided."""
        subscription = self.subscriptions[subscription_id]
        invoice = self.invoices[subscription["latest_invoice"]]
        self._close(invoice, outcome)
        if pending := subscription["pending_update"]:
            items = pending["subscription_items"] if outcome == "paid" else subscription["items"]["data"]
            self.change(subscription_id, pending_update=None, items={"object": "list", "data": items})
        if outcome == "paid" and subscription["status"] in ("past_due", "unpaid", "incomplete"):
            self.change(subscription_id, status="active")
        self.emit("invoice.paid" if outcome == "paid" else "invoice.voided", invoice)

    def delete_customer(self, customer: str) -> None:
        self.customers[customer] = {"id": customer, "object": "customer", "deleted": True}
        for subscription in self.subscriptions.values():
            if subscription["customer"] == customer:
                self.change(subscription["id"], status="canceled")

    def lose_dispute(self, customer: str) -> Fields:
        charge = self.new("ch", "charge", customer=customer)
        dispute = self.new("du", "dispute", status="lost", charge=charge, metadata={}, created=int(time.time()))
        return self.disputes.setdefault(dispute["id"], dispute)

    def update(self, subscription: Fields, form: Fields) -> None:
        if subscription["status"] == "canceled":
            raise RefusalError(400, "A canceled subscription cannot be updated.")
        ending, behaviour = self._ending(subscription, form), form.get("payment_behavior")
        if ending and behaviour == "pending_if_incomplete":
            raise RefusalError(400, "A pending update supports only what prorates or makes an invoice.")
        if "items" not in form:
            return self.change(subscription["id"], **ending)
        items = self._changed_items(subscription, form["items"])
        if form.get("proration_behavior") == "always_invoice":
            lines = self._prorations(subscription, items, form)
            is_due = self._amounts(subscription, lines)["amount_due"] > 0
            if is_due and (self.declines or self.asks_for_3ds):
                return self._fail_to_charge(subscription, items, lines, behaviour)
            self.bill(subscription, "subscription_update", "open" if is_due and self.debits else "paid", lines)
        return self.change(subscription["id"], items={"object": "list", "data": items}, **ending)

    def preview(self, form: Fields) -> Fields:
        """The invoice that comes next, if the subscription were made or changed so."""
        details = form["subscription_details"]
        if "subscription" not in form:
            items = [self.item(**line) for line in details["items"].values()]
            draft = {
                "customer": form.get("customer"),
                "currency": items[0]["price"]["currency"],
                "default_tax_rates": [],
                "discounts": [],
            }
            return self._invoice("upcoming_in", draft, _period_lines(draft, items))
        subscription = find(self.subscriptions, form["subscription"])
        items = self._changed_items(subscription, details.get("items", {}))
        if details["proration_behavior"] == "always_invoice":
            return self._invoice("upcoming_in", subscription, self._prorations(subscription, items, details))
        if "proration_date" in details:
            raise RefusalError(400, "With a proration_date, proration_behavior cannot be none.")
        if (subscription | self._ending(subscription, details))["cancel_at_period_end"]:
            raise RefusalError(404, "No upcoming invoices.", code="invoice_upcoming_none")
        return self._invoice("upcoming_in", subscription, _period_lines(subscription, items, MONTH))

    def item(self, price: str, quantity: int | str = 1) -> Fields:
        period = {"current_period_start": (now := int(self.clock())), "current_period_end": now + MONTH}
        terms = self.prices.get(price) or self.add_price(price)
        return self.new("si", "subscription_item", price=terms, quantity=int(quantity), discounts=[], **period)

    def billed(self, subscription_id: str) -> list[tuple[str, int]]:
        return [
            (item["price"]["id"], item["quantity"]) for item in self.subscriptions[subscription_id]["items"]["data"]
        ]

    def bill(self, subscription: Fields, reason: str, status: str, lines: list[Fields] | None = None) -> None:
        parent, now = {"subscription_details": {"subscription": subscription["id"]}}, self._time_of(subscription)
        invoice = self._invoice("in", subscription, lines or _period_lines(subscription, subscription["items"]["data"]))
        invoice |= {"billing_reason": reason, "parent": parent, "metadata": {}, "created": now}
        self.pending_items = [item for item in self.pending_items if item["customer"] != subscription["customer"]]
        invoice |= {"subscription": subscription["id"], "hosted_invoice_url": f"{self.pages}/invoices/{invoice['id']}"}
        # A pause gives each invoice up as it is made, and tries no payment.
        is_tried = subscription["collection_method"] != "send_invoice" and not subscription["pause_collection"]
        invoice |= {"customer": subscription["customer"], "status_transitions": {"finalized_at": now}}
        invoice |= {
            "attempt_count": int(is_tried),
            "next_payment_attempt" if is_tried else "due_date": now + 3 * 86_400,
        }
        self.invoices[invoice["id"]], subscription["latest_invoice"] = invoice, invoice["id"]
        self.customers[subscription["customer"]]["balance"] = invoice["ending_balance"]
        self._close(invoice, status)
        self.emit("invoice.paid" if status == "paid" else "invoice.finalized", invoice)

    def new(self, prefix: str, kind: str, **fields: object) -> Fields:
        number = next(self._numbers)
        return {"id": f"{prefix}_{number}", "object": kind, "created": int(self.clock()) + number, **fields}

    def emit(self, kind: str, subject: Fields) -> None:
        # As in Stripe's current API version, an invoice names its subscription only under `parent`.
        shown = {
            key: value for key, value in subject.items() if (key, subject["object"]) != ("subscription", "invoice")
        }
        self.events.append(self.new("evt", "event", type=kind, data={"object": copy.deepcopy(shown)}))

    def _changed_items(self, subscription: Fields, changes: Fields) -> list[Fields]:
        items = {item["id"]: dict(item) for item in subscription["items"]["data"]}
        period = {key: value for key, value in subscription["items"]["data"][0].items() if "period" in key}
        for change in changes.values():
            if change.get("deleted", "").lower() == "true":
                del items[change["id"]]
                continue
            # An item with no id is added beside the others.
            item = find(items, change["id"]) if "id" in change else self.item(change["price"]) | period
            price = self.item(change["price"])["price"] if "price" in change else item["price"]
            items[item["id"]] = {**item, "price": price, "quantity": int(change.get("quantity", 1))}
        if len({item["price"]["id"] for item in items.values()}) < len(items):
            raise RefusalError(400, "Cannot add multiple subscription items with the same price.")
        return list(items.values())

    def _time_of(self, subscription: Fields) -> int:
        """`renew` moves one subscription ahead of the clock."""
        return max(int(self.clock()), int(subscription["items"]["data"][0]["current_period_start"]))

    def _ending(self, subscription: Fields, form: Fields) -> Fields:
        ending: Fields = {"cancel_at": None} if form.keys() & _ENDING else {}
        if ending and subscription["schedule"]:
            raise RefusalError(400, "The subscription is managed by a schedule.")
        if "cancel_at_period_end" in form:
            ending["cancel_at_period_end"] = form["cancel_at_period_end"].lower() == "true"
        return ending

    def _prorations(self, subscription: Fields, items: list[Fields], form: Fields) -> list[Fields]:
        old, at = subscription["items"]["data"], int(form.get("proration_date") or self._time_of(subscription))
        if not old[0]["current_period_start"] <= at <= old[0]["current_period_end"]:
            raise RefusalError(400, "The proration_date must be within the current period.")
        return list(proration_lines(subscription, items, at))

    def _amounts(self, subscription: Fields, lines: list[Fields]) -> Fields:
        """The customer's pending items come first, and the newest of them first."""
        customer = subscription["customer"]
        pending = [pending_line(item) for item in reversed(self.pending_items) if item["customer"] == customer]
        return totals([*pending, *lines], subscription, self.customers.get(customer, {}).get("balance", 0))

    def _invoice(self, prefix: str, subscription: Fields, lines: list[Fields]) -> Fields:
        invoice = self.new(prefix, "invoice", **self._amounts(subscription, lines))
        whole = [line | {"id": f"il_{invoice['id']}_{number}"} for number, line in enumerate(invoice["lines"])]
        self.lines[invoice["id"]] = whole
        return invoice | {
            "lines": {"object": "list", "data": whole[:FIRST_LINES], "has_more": len(whole) > FIRST_LINES}
        }

    def _close(self, invoice: Fields, status: str) -> None:
        invoice["status"] = status
        if status == "void":
            invoice["status_transitions"]["voided_at"] = max(int(self.clock()), invoice["created"])
            self.customers[invoice["customer"]]["balance"] += invoice["starting_balance"] - invoice["ending_balance"]

    def _fail_to_charge(
        self, subscription: Fields, items: list[Fields], lines: list[Fields], behaviour: str | None
    ) -> None:
        if behaviour != "pending_if_incomplete":
            code = "card_declined" if self.declines else "subscription_payment_intent_requires_action"
            raise RefusalError(402, "The payment was not made.", "card_error", code)
        self.bill(subscription, "subscription_update", "open", lines)
        self.change(subscription["id"], pending_update={"subscription_items": items})

    def _drop_pending_update(self, subscription: Fields) -> None:
        if subscription["pending_update"]:
            self.settle(subscription["id"], "void")


def _period_lines(subscription: Fields, items: list[Fields], ahead: int = 0) -> list[Fields]:
    start, end = (items[0][f"current_period_{side}"] + ahead for side in ("start", "end"))
    return full_lines(items, subscription["currency"], start, end)
