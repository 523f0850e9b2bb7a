"""Every way in which a request can fail. Clients rely on the codes, so no code may ever change."""

from enum import StrEnum
from typing import Any, Self

MADE = "made"
"""A key of an error's details. It is true if the change was made despite the error, and null if that is not known."""


class ErrorCode(StrEnum):
    status: int

    def __new__(cls, value: str, status: int) -> Self:
        member = str.__new__(cls, value)
        member._value_ = value
        member.status = status
        return member

    BAD_REQUEST = "bad_request", 400
    BAD_SIGNATURE = "bad_signature", 400
    UNAUTHENTICATED = "unauthenticated", 401
    PAYMENT_FAILED = "payment_failed", 402
    PAYMENT_DUE = "payment_due", 402
    ADMIN_REQUIRED = "admin_required", 403
    NOT_FOUND = "not_found", 404
    METHOD_NOT_ALLOWED = "method_not_allowed", 405
    ALREADY_SUBSCRIBED = "already_subscribed", 409
    CHECKOUT_INCOMPLETE = "checkout_incomplete", 409
    CURRENCY_MISMATCH = "currency_mismatch", 409
    DECLARED_IN_FILE = "declared_in_file", 409
    DOES_NOT_FIT = "does_not_fit", 409
    HAS_DEAL = "has_deal", 409
    NOT_CHARGEABLE = "not_chargeable", 409
    NOT_LINKED = "not_linked", 409
    NOT_SUBSCRIBED = "not_subscribed", 409
    ON_HOLD = "on_hold", 409
    PROVIDER_REFUSED = "provider_refused", 409
    SUBSCRIPTION_UNREADABLE = "subscription_unreadable", 409
    TERMS_CHANGED = "terms_changed", 409
    BODY_TOO_LARGE = "body_too_large", 413
    INVALID_REQUEST = "invalid_request", 422
    NOT_ON_SALE = "not_on_sale", 422
    RATE_LIMITED = "rate_limited", 429
    INTERNAL = "internal", 500
    BUSY = "busy", 503
    CLUSTER_UNAVAILABLE = "cluster_unavailable", 503
    ISSUER_UNAVAILABLE = "issuer_unavailable", 503
    PROVIDER_UNAVAILABLE = "provider_unavailable", 503


class ApiError(Exception):
    """The message goes to the tenant. What only an operator should see goes to the log."""

    def __init__(self, code: ErrorCode, message: str, details: Any = None, *, retry_after: int = 0) -> None:
        super().__init__(message)
        self.code = code
        self.details = details
        self.retry_after = retry_after

    @property
    def is_about_an_invoice(self) -> bool:
        """Whether the tenant must pay an invoice first. `details["url"]` is the page on which to pay it."""
        return "url" in (self.details or {})
