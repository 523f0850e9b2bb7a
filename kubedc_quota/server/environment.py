"""Reads and checks the server's environment variables. They have the same names as in Kube-DC's backend, if any."""

import ipaddress
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import TypeVar
from urllib.parse import urlsplit

from kubedc_quota.errors import CannotRunError, InvalidInputError, Problem, quote
from kubedc_quota.quota.fields import parse_count, parse_flag
from kubedc_quota.quota.spelling import unknown

T = TypeVar("T")

PRICE_PREFIX = "STRIPE_PRICE_"
PROVIDERS = ("none", "stripe", "whmcs")

_PLACEHOLDER = re.compile(
    r"placeholder|change[-_]?me|replace[-_]?me|^([a-z]+_){0,2}(your[-_].*|todo|x+|\.\.\.|<.*>|\$\{.*\}|)$",
    re.IGNORECASE,
)


@dataclass(frozen=True)
class StripeAccount:
    secret_key: str = field(repr=False)
    webhook_secret: str = field(repr=False)
    price_variables: Mapping[str, str]
    """The value of each STRIPE_PRICE_ variable, by the variable's name. Placeholders are left out."""
    api_base: str
    """The URL of the API. Empty means Stripe's own URL."""
    automatic_tax: bool = False


@dataclass(frozen=True)
class Environment:
    keycloak_url: str
    """Empty if no token issuer is configured."""
    client_id: str
    console_url: str
    """The page that tenants return to after paying. Its origin may call the API from a browser."""
    requests_per_minute: int
    stripe: StripeAccount | None
    whmcs_secret: str = field(default="", repr=False)
    sync_seconds: int = 0
    """The time between two syncs with the payment provider. 0 turns them off."""
    serves_console: bool = True


def read_environment(variables: Mapping[str, str]) -> Environment:
    """Reports every fault at once, and never repeats the value of a secret or a URL."""
    reader = _VariableReader(variables)
    provider = reader.text("BILLING_PROVIDER") or "none"
    if provider not in PROVIDERS:
        reader.fault("BILLING_PROVIDER", unknown("provider", provider, PROVIDERS))
    if provider == "stripe" and not reader.text("CONSOLE_URL"):
        reader.fault("CONSOLE_URL", "is not set. Set it to the page that tenants return to after paying.")
    environment = Environment(
        reader.url("KEYCLOAK_URL").rstrip("/"),
        reader.text("KEYCLOAK_CLIENT_ID") or "kube-dc",
        reader.url("CONSOLE_URL"),
        reader.parsed("REQUESTS_PER_MINUTE", parse_count, 1200),
        _stripe_account(reader, receives_events=True) if provider == "stripe" else None,
        reader.secret("WHMCS_WEBHOOK_SECRET", "the access hash of the server in WHMCS") if provider == "whmcs" else "",
        reader.parsed("BILLING_SYNC_SECONDS", parse_count, 900),
        reader.parsed("CONSOLE_ENABLED", parse_flag, True),
    )
    if reader.problems:
        raise InvalidInputError(reader.problems)
    return environment


def read_stripe_account(variables: Mapping[str, str]) -> StripeAccount:
    """Reads only what a sync needs. A sync receives no events, so it needs no webhook secret, and no CONSOLE_URL."""
    reader = _VariableReader(variables)
    if reader.text("BILLING_PROVIDER") != "stripe":
        raise CannotRunError("Only Stripe can be asked for its subscriptions. Set BILLING_PROVIDER to stripe.")
    account = _stripe_account(reader, receives_events=False)
    if reader.problems:
        raise InvalidInputError(reader.problems)
    return account


class _VariableReader:
    """Collects faults in `problems` instead of raising, so that all of them can be reported together."""

    def __init__(self, variables: Mapping[str, str]) -> None:
        self.variables = variables
        self.problems: list[Problem] = []

    def fault(self, name: str, message: str) -> None:
        self.problems.append(Problem("environment", 0, name, message))

    def text(self, name: str) -> str:
        # A Secret made from a file usually ends in a newline.
        return self.variables.get(name, "").strip()

    def parsed(self, name: str, parse: Callable[[object], T], default: T) -> T:
        try:
            return parse(self.text(name) or default)
        except ValueError as error:
            self.fault(name, str(error))
            return default

    def secret(self, name: str, what: str, *prefixes: str) -> str:
        secret = self.text(name)
        fix = f"Set it to {what}."
        if prefixes:
            fix = f"Set it to {what}, which starts with {' or '.join(map(quote, prefixes))}."
        if not secret:
            self.fault(name, f"is not set. {fix}")
        elif not secret.startswith(prefixes or "") or not re.fullmatch(r"[!-~]+", secret):
            self.fault(name, f"has the wrong format. {fix}")
        elif _PLACEHOLDER.search(secret):
            self.fault(name, f"is a placeholder. {fix}")
        return secret

    def url(self, name: str) -> str:
        url = self.text(name)
        if url and not _is_secure_url(url):
            self.fault(name, "must be an https URL with no user, query or fragment. Only loopback may use http.")
        return url


def _stripe_account(reader: _VariableReader, *, receives_events: bool) -> StripeAccount:
    prices = {name: reader.text(name) for name in reader.variables if name.startswith(PRICE_PREFIX)}
    return StripeAccount(
        reader.secret("STRIPE_SECRET_KEY", "the API key", "sk_", "rk_"),
        reader.secret("STRIPE_WEBHOOK_SECRET", "the endpoint's signing secret", "whsec_") if receives_events else "",
        {name: price for name, price in prices.items() if not _PLACEHOLDER.search(price)},
        reader.url("STRIPE_API_BASE").rstrip("/"),
        reader.parsed("STRIPE_AUTOMATIC_TAX", parse_flag, False),
    )


def is_loopback(host: str) -> bool:
    try:
        return host == "localhost" or ipaddress.ip_address(host).is_loopback
    except ValueError:
        return False


def _is_secure_url(url: str) -> bool:
    try:
        parts = urlsplit(url)
        if not parts.hostname or parts.port == 0 or "@" in parts.netloc or re.search(r"[?#]|[^!-~]", url):
            return False
        if parts.scheme == "http":
            return is_loopback(parts.hostname)
    except ValueError:
        return False
    return parts.scheme == "https"
