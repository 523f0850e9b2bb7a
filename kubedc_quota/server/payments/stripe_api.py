"""Stripe's client, with paging, waits after a 429, and its errors turned into ApiErrors."""

import logging
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from http import HTTPStatus
from typing import Any

import requests
import stripe

from kubedc_quota.server.environment import StripeAccount
from kubedc_quota.server.errors import ApiError, ErrorCode
from kubedc_quota.server.patience import waiting
from kubedc_quota.server.payments.provider import CustomerDeletedError

log = logging.getLogger(__name__)

TIMEOUT_SECONDS = 15
RETRIES = 2
PAGE_SIZE = 100
BRIEF_BACKOFF = (0.5, 1.0)
"""Seconds to wait after each 429, while a tenant waits too."""
LONG_BACKOFF = (0.5, 1.0, 2.0, 4.0, 8.0, 16.0, 30.0)

Fields = dict[str, Any]


class _Session(requests.Session):
    def send(self, request: requests.PreparedRequest, **options: Any) -> requests.Response:
        with waiting(TIMEOUT_SECONDS) as seconds:
            if not seconds:
                raise requests.RequestException("The tenant has waited long enough.")  # The SDK retries no such error.
            return super().send(request, **options | {"timeout": seconds})


class StripeApi:
    def __init__(self, account: StripeAccount) -> None:
        stripe.enable_telemetry = False
        self.v1 = stripe.StripeClient(
            account.secret_key,
            base_addresses={"api": account.api_base} if account.api_base else None,
            # The SDK gives each write an idempotency key, which its retries repeat.
            max_network_retries=RETRIES,
            http_client=stripe.RequestsClient(session=_Session()),
        ).v1

    @contextmanager
    def about_customer(self, customer: str) -> Iterator[None]:
        """Tells a customer that was deleted from one that this key has never seen."""
        try:
            yield
        except stripe.InvalidRequestError as error:
            if not (customer and _is_missing(error)):
                raise
            if (found := fetched(lambda: self.v1.customers.retrieve(customer))) is None:
                log.error("Stripe does not know %s. STRIPE_SECRET_KEY may be another account's or mode's.", customer)
                message = f"Stripe does not know the customer {customer}, so the key may be wrong. Ask the operator."
                raise ApiError(ErrorCode.PROVIDER_REFUSED, message) from None
            if found.get("deleted"):
                raise CustomerDeletedError from None
            raise


def listed(
    list_page: Callable[[Any], Any], filters: Mapping[str, object], backoff: tuple[float, ...] = BRIEF_BACKOFF
) -> Iterator[Fields]:
    """Lists page by page, so that a 429 repeats one request and not the whole list."""
    params = {**filters, "limit": PAGE_SIZE}
    while True:
        page = _with_backoff(lambda: list_page(params), backoff)
        yield from page["data"]
        if not (page.get("has_more") and page["data"]):
            return
        params["starting_after"] = page["data"][-1]["id"]


def fetched(retrieve: Callable[[], Any], backoff: tuple[float, ...] = BRIEF_BACKOFF) -> Fields | None:
    try:
        return _with_backoff(retrieve, backoff)
    except stripe.InvalidRequestError as error:
        if _is_missing(error):
            return None
        raise


def _with_backoff(ask: Callable[[], Any], backoff: tuple[float, ...]) -> Fields:
    for seconds in backoff:
        try:
            return dict(ask().to_dict())
        except stripe.RateLimitError as error:
            asked = str((error.headers or {}).get("Retry-After", ""))
            with waiting(min(max(seconds, int(asked) if asked.isdecimal() else 0), backoff[-1])) as pause:
                time.sleep(pause)
    return dict(ask().to_dict())


def _is_missing(error: stripe.StripeError) -> bool:
    return error.http_status == HTTPStatus.NOT_FOUND or error.code == "resource_missing"


@contextmanager
def asking(purpose: str) -> Iterator[None]:
    """Turns Stripe's errors into ApiErrors. `purpose` completes the sentence "Stripe could not ..."."""
    try:
        yield
    except stripe.CardError:
        message = "Your card was declined, so nothing was charged or changed. Give another one, and try again."
        raise ApiError(ErrorCode.PAYMENT_FAILED, message) from None
    except stripe.StripeError as error:
        # Stripe's own text may quote the key. Its dashboard has that text, under the request's id.
        facts = (type(error).__name__, error.http_status, error.code, error.request_id)
        log.error("Stripe could not %s: %s.", purpose, " ".join(str(fact) for fact in facts if fact))
        status = error.http_status or HTTPStatus.SERVICE_UNAVAILABLE
        if status < HTTPStatus.INTERNAL_SERVER_ERROR and status not in _TRANSIENT:
            raise ApiError(ErrorCode.PROVIDER_REFUSED, f"Stripe refused to {purpose}. Ask the operator.") from None
        raise ApiError(ErrorCode.PROVIDER_UNAVAILABLE, f"Stripe could not {purpose}. Try again.") from None


_TRANSIENT = (
    HTTPStatus.REQUEST_TIMEOUT,
    HTTPStatus.CONFLICT,
    HTTPStatus.FAILED_DEPENDENCY,
    HTTPStatus.TOO_MANY_REQUESTS,
)
