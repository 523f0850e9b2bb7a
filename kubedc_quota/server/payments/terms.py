"""What a tenant was shown. A change that is sent with its terms is made on those terms, or not at all."""

import secrets
from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from datetime import UTC, datetime, timedelta

import jwt

from kubedc_quota.history.store import digest_of
from kubedc_quota.quota.catalogue import Catalogue
from kubedc_quota.quota.entitlement import Entitlement, Money
from kubedc_quota.quota.limits import limits_of
from kubedc_quota.quota.manifests import as_strings
from kubedc_quota.quota.organization import Organization
from kubedc_quota.server.errors import ApiError, ErrorCode
from kubedc_quota.server.payments.provider import ProviderSubscription, Quote
from kubedc_quota.server.payments.purchases import Purchase
from kubedc_quota.server.wording import STATES, addon_names, date_of, product_name

VALID_MINUTES = 30

Facts = Mapping[str, str]
"""The values that a page shows, in words. Each key is the subject of a sentence, such as "The monthly price"."""

_TOO_OLD = f"The amounts were over {VALID_MINUTES} minutes old, or something else was bought since."


class Terms:
    """Issues and checks terms. They are signed, because they contain the time from which a change is prorated."""

    def __init__(self, catalogue: Callable[[], Catalogue]) -> None:
        self._catalogue, self._key = catalogue, secrets.token_bytes(32)
        self._purchases = Counter[str]()

    def issue(self, purchase: Purchase, quote: Quote, at: datetime) -> str:
        claims = {"at": int(at.timestamp()), "for": self._subject(purchase), "limits": _limits(purchase)}
        return jwt.encode({**claims, "facts": self._facts(purchase, quote)}, self._key, "HS256")

    def honour(self, terms: str, purchase: Purchase, quote_at: Callable[[datetime], Quote], now: datetime) -> datetime:
        """Returns the time of the preview, or raises with what has changed since."""
        try:
            shown = jwt.decode(terms, self._key, ["HS256"])
        except (jwt.PyJWTError, RecursionError):
            raise terms_changed([_TOO_OLD]) from None
        at = datetime.fromtimestamp(shown["at"], UTC)
        is_fresh = now - at <= timedelta(minutes=VALID_MINUTES)
        changes = list(differences(shown["facts"], self._facts(purchase, quote_at(at if is_fresh else now))))
        if shown["limits"] != _limits(purchase):
            changes.append("The limits that you have, or would get, are different now.")
        if changes or not is_fresh or shown["for"] != self._subject(purchase):
            raise terms_changed(changes or [_TOO_OLD])
        return at

    def spend(self, name: str) -> None:
        """Makes the organization's earlier terms invalid.

        Otherwise a tenant could switch back and forth on two old previews, and be credited the minutes between them.
        """
        self._purchases[name] += 1

    def _subject(self, purchase: Purchase) -> str:
        return digest_of(purchase.account.name, purchase.wish, self._purchases[purchase.account.name])

    def _facts(self, purchase: Purchase, quote: Quote) -> dict[str, str]:
        credit = Money(-quote.today.amount, quote.today.currency)
        to_pay = "" if quote.due == quote.today else f" ({quote.due} to pay)"
        return {
            "Your subscription": _in_words(purchase.account.organization, self._catalogue()),
            "Today's amount": f"a credit of {credit}" if credit.amount > 0 else f"{quote.today}{to_pay}",
            "The monthly price": str(quote.monthly),
            "The next bill": f"{quote.next_total} on {date_of(quote.next_bill)}" if quote.next_bill else "none",
            "The payment that waits for your bank": str(purchase.dropped_payment or "none"),
        }


def subscription_facts(organization: Organization, catalogue: Catalogue, paid: ProviderSubscription | None) -> Facts:
    """The facts that a tenant confirms when it pays, cancels or takes a cancellation back."""
    subscription = _in_words(organization, catalogue)
    if paid and paid.plan and paid.state is None:
        # The annotations know nothing of a subscription until its first payment has cleared.
        subscription = _in_words(
            replace(organization, plan=paid.plan, addons=paid.addons), catalogue, "payment pending"
        )
    return {
        "Your subscription": subscription,
        "The monthly price": str(paid.price) if paid and paid.price and not paid.ended else "unknown",
        "The end of this period": date_of(paid.period_end) if paid and paid.period_end else "unknown",
        "The open invoice": str(paid.due) if paid and paid.due else "none",
    }


def _in_words(organization: Organization, catalogue: Catalogue, state: str = "") -> str:
    plan = product_name(catalogue.plans, organization.plan or "No plan")
    addons = addon_names(organization.addons, catalogue)
    return f"{plan}{f' with {addons}' if addons else ''} ({state or STATES[organization.subscription].lower()})"


def differences(shown: Facts, found: Facts) -> Iterator[str]:
    for name, value in found.items():
        if shown.get(name) != value:
            yield f"{name} was {shown.get(name, 'not shown')}, and is now {value}."


def terms_changed(changes: list[str]) -> ApiError:
    message = f"Nothing was changed, as this is no longer what you were shown. {' '.join(changes)} Look at it again."
    return ApiError(ErrorCode.TERMS_CHANGED, message, {"changes": changes})


def _limits(purchase: Purchase) -> str:
    def of(entitlement: Entitlement | None) -> Mapping[str, str]:
        return as_strings(limits_of(entitlement)) if entitlement else {}

    return digest_of(of(purchase.account.entitlement), of(purchase.target))
