"""A stand-in for Stripe: an account with state, behind Stripe's own URLs and form encoding."""

import asyncio
import hashlib
import hmac
import json
import os
import re
import time
from collections.abc import Callable
from typing import Any
from urllib.parse import parse_qsl

import urllib3
from fastapi import FastAPI, Request
from fastapi.responses import JSONResponse

from kubedc_quota.server.listener import Listener
from tools.fakes.stripe_account import CENTS, RefusalError, StripeAccount, find
from tools.fakes.stripe_amounts import Fields

SECRET_KEY = "sk_test_kept-out-of-logs"
WEBHOOK_SECRET = "whsec_kept-out-of-logs"
SPECIFICATION_VARIABLE = "STRIPE_MOCK_URL"
"""Where stripe-mock runs, if it is to check each request against Stripe's specification."""


def signed(body: object, secret: str = WEBHOOK_SECRET, age: int = 0) -> dict[str, Any]:
    """The arguments of a webhook's POST."""
    content = body if isinstance(body, bytes) else json.dumps(body, indent=2).encode()
    sent = int(time.time()) - age
    digest = hmac.new(secret.encode(), b"%d.%s" % (sent, content), hashlib.sha256).hexdigest()
    headers = {"Stripe-Signature": f"t={sent},v1={digest}", "Content-Type": "application/json"}
    return {"content": content, "headers": headers}


class FakeStripe(Listener, StripeAccount):
    def __init__(self) -> None:
        self.reset()
        self.app = FastAPI()
        self.app.add_route("/v1/{path:path}", self._answer, ["GET", "POST", "DELETE"])
        super().__init__(self.app, "127.0.0.1", 0)

    def reset(self) -> None:
        super().reset()
        self.requests: list[tuple[str, str]] = []
        self.refusals: list[int] = []
        """The statuses with which to answer the next requests."""
        self.off_specification: list[str] = []
        self.down = self.hangs = False
        self.after_a_change: Callable[[], object] = bool
        """For an outage that begins before the answer is sent."""

    @property
    def writes(self) -> list[str]:
        return [path for method, path in self.requests if method != "GET" and not path.endswith("/create_preview")]

    @property
    def variables(self) -> dict[str, str]:
        return {
            "BILLING_PROVIDER": "stripe",
            "CONSOLE_URL": "https://console.example/billing",
            "STRIPE_API_BASE": self.url,
            "STRIPE_SECRET_KEY": SECRET_KEY,
            "STRIPE_WEBHOOK_SECRET": WEBHOOK_SECRET,
            **{f"STRIPE_PRICE_{name.upper()}": f"price_{name}" for name in CENTS},
        }

    async def _answer(self, request: Request) -> JSONResponse:
        body, key = await request.body(), request.headers["authorization"]
        self.requests.append((request.method, request.url.path))
        self._check(request, body)
        try:
            await self._fail_during_an_outage(key)
            if self.refusals:
                # As Stripe does for a key that it refuses, this quotes the key.
                raise RefusalError(self.refusals.pop(0), f"Cannot serve {key}")
            if key != f"Bearer {SECRET_KEY}":
                raise RefusalError(401, f"Invalid API Key provided: {key}")
            form = _nested(body.decode() or request.url.query)
            reply = self._route(request.method, request.url.path.split("/")[2:], form)
            if request.method == "POST" and reply["object"] == "subscription":
                self.after_a_change()
                await self._fail_during_an_outage(key)
        except RefusalError as refusal:
            return JSONResponse({"error": refusal.error}, refusal.status, {"Stripe-Should-Retry": "false"})
        asked = "".join(form.get("expand", {}).values())
        reply = self._expanded(reply) if "latest_invoice" in asked else reply
        return JSONResponse(reply if "currency_options" in asked else _without("currency_options", reply))

    async def _fail_during_an_outage(self, key: str) -> None:
        has_hung = self.hangs
        while self.hangs:
            await asyncio.sleep(0.05)
        if self.down or has_hung:
            raise RefusalError(500, f"Cannot serve {key}")

    def _check(self, request: Request, body: bytes) -> None:
        if mock := os.environ.get(SPECIFICATION_VARIABLE):
            headers = {"Authorization": "Bearer sk_test_123", "Content-Type": "application/x-www-form-urlencoded"}
            url = f"{mock}{request.url.path}?{request.url.query}"
            if (reply := urllib3.request(request.method, url, body=body, headers=headers)).status != 200:
                self.off_specification.append(f"{request.method} {request.url.path}: {reply.data.decode()}")

    def _expanded(self, found: Fields) -> Fields:
        if found["object"] == "list":
            return {**found, "data": list(map(self._expanded, found["data"]))}
        return {**found, "latest_invoice": self.invoices[found["latest_invoice"]]}

    def _route(self, method: str, path: list[str], form: Fields) -> Fields:
        if "customer" in form and find(self.customers, form["customer"], 400).get("deleted"):
            raise RefusalError(400, f"No such customer: {form['customer']}", code="resource_missing")
        collections = {"customers": self.customers, "invoices": self.invoices, "prices": self.prices}
        collections |= {
            "subscriptions": self.subscriptions,
            "checkout/sessions": self.sessions,
            "disputes": self.disputes,
        }
        path = ["/".join(path[:2]), *path[2:]] if path[0] in ("checkout", "billing_portal") else path
        if method != "GET":
            return self._write(method, path, form)
        if path[0] == "invoices" and path[2:] == ["lines"]:
            return _page_of(self.lines[path[1]], form)
        return find(collections[path[0]], path[1]) if path[1:] else _page(collections[path[0]], form)

    def _write(self, method: str, path: list[str], form: Fields) -> Fields:
        match method, *path:
            case "POST", "customers":
                return self.add_customer(**form)
            case "POST", "invoices", "create_preview":
                return self.preview(form)
            case "POST", "invoices", str(id_):
                find(self.invoices, id_)["metadata"] |= form["metadata"]
                return self.invoices[id_]
            case "POST", "billing_portal/sessions":
                return self.new("bps", "billing_portal.session", url=f"{self.pages}/portal/{form['customer']}")
            case "POST", "checkout/sessions":
                session = self.new("cs", "checkout.session", status="open", subscription=None, **form)
                session |= {"url": f"{self.pages}/checkout/{session['id']}", "expires_at": int(form["expires_at"])}
                return self.sessions.setdefault(session["id"], session)
            case "POST", "checkout/sessions", str(id_), "expire":
                if find(self.sessions, id_)["status"] != "open":
                    raise RefusalError(400, "Only an open session can be expired.")
                self.sessions[id_].update(status="expired", url=None)
                return self.sessions[id_]
        return self._write_subscription(method, path, form)

    def _write_subscription(self, method: str, path: list[str], form: Fields) -> Fields:
        match method, *path:
            case "POST", "subscriptions", str(id_):
                self.update(find(self.subscriptions, id_), form)
                return self.subscriptions[id_]
            case "DELETE", "subscriptions", str(id_):
                self.change(find(self.subscriptions, id_)["id"], status="canceled")
                return self.subscriptions[id_]
            case "POST", "invoices", str(id_), "void":
                self.settle(find(self.invoices, id_)["subscription"], "void")
                return self.invoices[id_]
            case "POST", "subscription_schedules", str(id_), "release":
                self.change(
                    next(key for key, found in self.subscriptions.items() if found["schedule"] == id_), schedule=None
                )
                return {"id": id_, "object": "subscription_schedule", "status": "released"}
        raise NotImplementedError(f"The stand-in has no {method} {path}.")


def _page(objects: dict[str, Fields], form: Fields) -> Fields:
    def is_listed(stored: Fields) -> bool:
        status = form.get("status")
        return (
            all(stored[key] == form[key] for key in ("customer", "subscription") if key in form)
            and (status in ("all", stored["status"]) if status else stored.get("status") != "canceled")
            and stored.get("created", 0) >= int(form.get("created", {}).get("gte", 0))
        )

    return _page_of(list(filter(is_listed, reversed(objects.values()))), form)


def _page_of(found: list[Fields], form: Fields) -> Fields:
    limit = int(form.get("limit", 10))
    if after := form.get("starting_after"):
        found = found[[stored["id"] for stored in found].index(after) + 1 :]
    return {"object": "list", "data": found[:limit], "has_more": len(found) > limit, "url": ""}


def _without(field: str, value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _without(field, inner) for key, inner in value.items() if key != field}
    return [_without(field, inner) for inner in value] if isinstance(value, list) else value


def _nested(form: str) -> Fields:
    root: Fields = {}
    for key, value in parse_qsl(form, keep_blank_values=True):
        *steps, last = re.findall(r"[^\[\]]+", key)
        node = root
        for step in steps:
            node = node.setdefault(step, {})
        node[last] = value
    return root
