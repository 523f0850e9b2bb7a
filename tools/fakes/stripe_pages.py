"""The pages of the Stripe stand-in: checkout, an invoice and the portal. Each also sends the webhook its events."""

import time
from typing import Annotated

import urllib3
from fastapi import Depends, Response
from fastapi.responses import RedirectResponse

from tools.fakes.pages import choice, stand_in_page
from tools.fakes.stripe import FakeStripe, signed
from tools.fakes.stripe_amounts import Fields

Choice = Annotated[str, Depends(choice)]


class StripePages:
    def __init__(self, stripe: FakeStripe, server_url: str) -> None:
        self._stripe, self._server_url, self._home = stripe, server_url, f"{server_url}/console/"
        stripe.pages, stripe.clock = stripe.url, time.time
        for path, show, act in [
            ("checkout", self._checkout, self._finish_checkout),
            ("invoices", self._invoice, self._pay_invoice),
            ("portal", self._portal, self._leave_portal),
        ]:
            stripe.app.get(f"/{path}/{{id_}}")(show)
            stripe.app.post(f"/{path}/{{id_}}")(act)

    def deliver_events(self) -> None:
        events, self._stripe.events = self._stripe.events, []
        for event in map(signed, events):
            url = f"{self._server_url}/api/billing/webhook"
            urllib3.request("POST", url, body=event["content"], headers=event["headers"], timeout=60)

    def _checkout(self, id_: str) -> Response:
        items = self._stripe.sessions[id_]["line_items"].values()
        cents = sum(self._stripe.prices[item["price"]]["unit_amount"] * int(item["quantity"]) for item in items)
        text = f"{cents / 100:.2f} EUR a month. No card is needed."
        return stand_in_page("Stripe", "Checkout", text, {"pay": "Pay", "back": "Go back"})

    def _finish_checkout(self, id_: str, chosen: Choice) -> Response:
        session = self._stripe.sessions[id_]
        if chosen != "pay":
            return RedirectResponse(session["cancel_url"], 303)
        if session["status"] == "open":
            self._stripe.pay(id_)
        return self._return_to(session["success_url"].replace("{CHECKOUT_SESSION_ID}", id_))

    def _invoice(self, id_: str) -> Response:
        text = f"{self._stripe.invoices[id_]['amount_due'] / 100:.2f} EUR. No card is needed."
        return stand_in_page("Stripe", "Invoice", text, {"pay": "Pay", "back": "Go back"})

    def _pay_invoice(self, id_: str, chosen: Choice) -> Response:
        if chosen == "pay":
            self._stripe.settle(self._stripe.invoices[id_]["subscription"])
        return self._return_to(self._home)

    def _portal(self, id_: str) -> Response:
        buttons = {"back": "Go back"}
        if self._running(id_):
            buttons |= {"paid": "Let this period end", "open": "Let it end, and the next payment fail"}
        return stand_in_page("Stripe", "Payment", "The real page has your card and your invoices.", buttons)

    def _leave_portal(self, id_: str, chosen: Choice) -> Response:
        for subscription in self._running(id_) if chosen != "back" else ():
            self._stripe.renew(subscription["id"], "active" if chosen == "paid" else "past_due", chosen)
        return self._return_to(self._home)

    def _running(self, customer: str) -> list[Fields]:
        return [
            subscription
            for subscription in self._stripe.subscriptions.values()
            if (subscription["customer"], subscription["status"]) == (customer, "active")
        ]

    def _return_to(self, url: str) -> Response:
        self.deliver_events()
        return RedirectResponse(url, 303)
