"""As much of Stripe as the lifecycle needs, with state, behind Stripe's own URLs and form encoding."""

import copy
import hashlib
import hmac
import itertools
import json
import re
import time
from urllib.parse import parse_qsl

from fastapi import Request
from fastapi.responses import JSONResponse

from kubedc_quota.server.listener import Listener

SECRET_KEY = "sk_test_kept-out-of-logs"
WEBHOOK_SECRET = "whsec_kept-out-of-logs"
PERIOD_END = 1775390400  # 2026-04-05T12:00:00Z


class RefusalError(Exception):
    def __init__(self, status, message, kind="invalid_request_error"):
        self.status, self.error = status, {"type": kind, "message": message}


def signed(body, secret=WEBHOOK_SECRET, age=0):
    """The arguments of a webhook's POST."""
    content = body if isinstance(body, bytes) else json.dumps(body, indent=2).encode()
    sent = int(time.time()) - age
    digest = hmac.new(secret.encode(), b"%d.%s" % (sent, content), hashlib.sha256).hexdigest()
    headers = {"Stripe-Signature": f"t={sent},v1={digest}", "Content-Type": "application/json"}
    return {"content": content, "headers": headers}


class FakeStripe(Listener):
    def __init__(self):
        self.reset()

        async def app(scope, receive, send):
            await (await self._answer(Request(scope, receive)))(scope, receive, send)

        super().__init__(app, "127.0.0.1", 0)

    def reset(self):
        self.customers, self.sessions, self.subscriptions = {}, {}, {}
        self.events, self.writes = [], []
        self.down = self.declines = False
        self._numbers = itertools.count(1)

    @property
    def variables(self):
        prices = ("DEV_POOL", "PRO_POOL", "SCALE_POOL", "TURBO_X1", "TURBO_X2")
        return {
            "BILLING_PROVIDER": "stripe",
            "CONSOLE_URL": "https://console.example/billing",
            "STRIPE_API_BASE": self.url,
            "STRIPE_SECRET_KEY": SECRET_KEY,
            "STRIPE_WEBHOOK_SECRET": WEBHOOK_SECRET,
            **{f"STRIPE_PRICE_{name}": f"price_{name.lower()}" for name in prices},
        }

    # What customers, and time, do at Stripe.

    def pay(self, session_id, status="active"):
        session = self.sessions[session_id]
        assert session["status"] == "open", f"the checkout is {session['status']}"
        subscription = self._new(
            "sub",
            "subscription",
            customer=session["customer"],
            status=status,
            metadata=session["subscription_data"]["metadata"],
            cancel_at=None,
            cancel_at_period_end=False,
            items={"object": "list", "data": [self.item(**each) for each in session["line_items"].values()]},
        )
        self.subscriptions[subscription["id"]] = subscription
        session.update(status="complete", subscription=subscription["id"], url=None)
        self._emit("customer.subscription.created", subscription)
        self._emit("checkout.session.completed", session)
        parent = {"subscription_details": {"subscription": subscription["id"]}}
        self._emit("invoice.paid", self._new("in", "invoice", parent=parent))
        return subscription["id"]

    def change(self, subscription_id, **fields):
        self.subscriptions[subscription_id].update(fields)
        verb = "deleted" if fields.get("status") == "canceled" else "updated"
        self._emit(f"customer.subscription.{verb}", self.subscriptions[subscription_id])

    def item(self, price, quantity=1):
        fields = {"price": {"id": price}, "quantity": int(quantity), "current_period_end": PERIOD_END}
        return self._new("si", "subscription_item", **fields)

    def billed(self, subscription_id):
        items = self.subscriptions[subscription_id]["items"]["data"]
        return [(each["price"]["id"], each["quantity"]) for each in items]

    def _new(self, prefix, kind, **fields):
        number = next(self._numbers)
        return {"id": f"{prefix}_{number}", "object": kind, "created": 1772000000 + number, **fields}

    def _emit(self, kind, subject):
        self.events.append(self._new("evt", "event", type=kind, data={"object": copy.deepcopy(subject)}))

    # Its API.

    async def _answer(self, request):
        form = _nested((await request.body()).decode() or request.url.query)
        try:
            if self.down:
                # As Stripe does for a key that it refuses, this quotes the key.
                raise RefusalError(500, f"Cannot serve {request.headers['authorization']}", "api_error")
            if request.headers["authorization"] != f"Bearer {SECRET_KEY}":
                raise RefusalError(401, f"Invalid API Key provided: {request.headers['authorization']}")
            reply = self._route(request.method, request.url.path.split("/")[2:], form)
        except RefusalError as refusal:
            return JSONResponse({"error": refusal.error}, refusal.status, {"Stripe-Should-Retry": "false"})
        if request.method == "POST":
            self.writes.append(request.url.path)
        return JSONResponse(reply)

    def _route(self, method, path, form):
        match method, *path:
            case "POST", "customers":
                customer = self._new("cus", "customer", **form)
                return self.customers.setdefault(customer["id"], customer)
            case "POST", "billing_portal", "sessions":
                url = f"https://portal.example/{_find(self.customers, form['customer'])['id']}"
                return self._new("bps", "billing_portal.session", url=url)
            case _, "checkout", "sessions", *rest:
                return self._route_checkout(method, rest, form)
            case "GET", "subscriptions":
                return _page(self.subscriptions, form)
            case "GET", "subscriptions", id_:
                return _find(self.subscriptions, id_)
            case "POST", "subscriptions", id_:
                return self._update(_find(self.subscriptions, id_), form)
        raise AssertionError(f"the fake has no {method} {path}")

    def _route_checkout(self, method, path, form):
        if not path and method == "GET":
            return _page(self.sessions, form)
        if not path:
            _find(self.customers, form["customer"])
            session = self._new("cs", "checkout.session", status="open", subscription=None, **form)
            return self.sessions.setdefault(session["id"], {**session, "url": f"https://pay.example/{session['id']}"})
        session = _find(self.sessions, path[0])
        if path[1:] == ["expire"]:
            if session["status"] != "open":
                raise RefusalError(400, "Only an open session can be expired.")
            session.update(status="expired", url=None)
        return session

    def _update(self, subscription, form):
        if subscription["status"] == "canceled":
            raise RefusalError(400, "A canceled subscription cannot be updated.")
        items = {each["id"]: dict(each) for each in subscription["items"]["data"]}
        for change in form.get("items", {}).values():
            if change.get("deleted") == "true":
                del items[change["id"]]
                continue
            # An item with no id is added beside the others.
            item = _find(items, change["id"]) if "id" in change else self.item(change["price"])
            price = {"id": change["price"]} if "price" in change else item["price"]
            items[item["id"]] = {**item, "price": price, "quantity": int(change.get("quantity", 1))}
        if len({each["price"]["id"] for each in items.values()}) < len(items):
            raise RefusalError(400, "Cannot add multiple subscription items with the same price.")
        charged_now = form.get("proration_behavior") == "always_invoice"
        if self.declines and charged_now and form.get("payment_behavior") == "error_if_incomplete":
            raise RefusalError(402, "Your card was declined.", "card_error")
        canceling = {"cancel_at_period_end": True} if form.get("cancel_at_period_end") == "true" else {}
        self.change(subscription["id"], items={"object": "list", "data": list(items.values())}, **canceling)
        return subscription


def _find(objects, id_):
    if id_ not in objects:
        raise RefusalError(404, f"No such object: {id_}")
    return objects[id_]


def _page(objects, form):
    def listed(each):
        status = form.get("status")
        return status in ("all", each["status"]) if status else each["status"] != "canceled"

    found = [each for each in reversed(objects.values()) if each["customer"] == form["customer"] and listed(each)]
    return {"object": "list", "data": found, "has_more": False, "url": ""}


def _nested(form):
    root = {}
    for key, value in parse_qsl(form):
        *steps, last = re.findall(r"[^\[\]]+", key)
        node = root
        for step in steps:
            node = node.setdefault(step, {})
        node[last] = value
    return root
