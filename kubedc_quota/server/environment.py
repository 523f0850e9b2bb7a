"""The server's environment variables. Where Kube-DC's backend has a name for one, it is kept."""

import ipaddress
import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from urllib.parse import urlsplit

from kubedc_quota.errors import InvalidInputError, Problem, quote
from kubedc_quota.quota.fields import parse_count
from kubedc_quota.quota.spelling import unknown

PRICE_PREFIX = "STRIPE_PRICE_"
PROVIDERS = ("none", "stripe")


@dataclass(frozen=True)
class StripeAccount:
    secret_key: str = field(repr=False)
    webhook_secret: str = field(repr=False)
    price_variables: Mapping[str, str]
    api_base: str
    """Empty for Stripe's own."""


@dataclass(frozen=True)
class Environment:
    keycloak_url: str
    """Empty where no issuer is configured."""
    client_id: str
    console_url: str
    """The page that tenants return to after paying. Its origin may call the API from a browser."""
    requests_per_minute: int
    stripe: StripeAccount | None


def read_environment(variables: Mapping[str, str]) -> Environment:
    """Reports every fault at once, and never repeats the value of a secret or a URL."""
    reader = _Reader(variables)
    provider = reader.text("BILLING_PROVIDER") or "none"
    if provider == "whmcs":
        reader.fault("BILLING_PROVIDER", "whmcs is not supported. Use stripe, or none and annotate the Organizations.")
    elif provider not in PROVIDERS:
        reader.fault("BILLING_PROVIDER", unknown("provider", provider, PROVIDERS))
    environment = Environment(
        reader.url("KEYCLOAK_URL").rstrip("/"),
        reader.text("KEYCLOAK_CLIENT_ID") or "kube-dc",
        reader.url("CONSOLE_URL"),
        reader.count("REQUESTS_PER_MINUTE", 1200),
        _stripe_account(reader) if provider == "stripe" else None,
    )
    if reader.problems:
        raise InvalidInputError(reader.problems)
    return environment


class _Reader:
    def __init__(self, variables: Mapping[str, str]) -> None:
        self.variables = variables
        self.problems: list[Problem] = []

    def fault(self, name: str, message: str) -> None:
        self.problems.append(Problem("environment", 0, name, message))

    def text(self, name: str) -> str:
        # A Secret made from a file usually ends in a newline.
        return self.variables.get(name, "").strip()

    def count(self, name: str, default: int) -> int:
        try:
            return parse_count(self.text(name) or default)
        except ValueError as error:
            self.fault(name, str(error))
            return default

    def secret(self, name: str, what: str, *prefixes: str) -> str:
        secret = self.text(name)
        if not secret.startswith(prefixes) or not re.fullmatch(r"[!-~]+", secret):
            fix = f"Set it to {what}, which starts with {' or '.join(map(quote, prefixes))}."
            self.fault(name, f"{'is not such a secret' if secret else 'is not set'}. {fix}")
        return secret

    def url(self, name: str) -> str:
        if (url := self.text(name)) and not _is_trustworthy(url):
            self.fault(name, "must be an https URL with no user, query or fragment. Only loopback may use http.")
        return url


def _stripe_account(reader: _Reader) -> StripeAccount:
    if not reader.text("CONSOLE_URL"):
        reader.fault("CONSOLE_URL", "is not set. Set it to the page that tenants return to after paying.")
    return StripeAccount(
        reader.secret("STRIPE_SECRET_KEY", "the API key", "sk_", "rk_"),
        reader.secret("STRIPE_WEBHOOK_SECRET", "the endpoint's signing secret", "whsec_"),
        {name: reader.text(name) for name in reader.variables if name.startswith(PRICE_PREFIX)},
        reader.url("STRIPE_API_BASE").rstrip("/"),
    )


def _is_trustworthy(url: str) -> bool:
    try:
        parts = urlsplit(url)
        if not parts.hostname or parts.port == 0 or "@" in parts.netloc or re.search(r"[?#]|[^!-~]", url):
            return False
        if parts.scheme == "http":
            return parts.hostname == "localhost" or ipaddress.ip_address(parts.hostname).is_loopback
    except ValueError:
        return False
    return parts.scheme == "https"
