"""Identifies the caller by a Keycloak token. Each organization has a realm of the same name, which signs its tokens."""

import logging
from collections.abc import Callable
from dataclasses import dataclass, field
from http import HTTPStatus
from typing import Any, TypeVar
from urllib.error import HTTPError

import jwt

from kubedc_quota import __version__
from kubedc_quota.quota.fields import parse_name
from kubedc_quota.server.errors import ApiError, ErrorCode
from kubedc_quota.server.rate_limits import RateLimit

log = logging.getLogger(__name__)

T = TypeVar("T")

ADMIN_GROUP = "org-admin"
KEYS_KEPT_SECONDS = 300
REFETCH_SECONDS = 2
"""The least time between two fetches for an unknown key, so that forged tokens cannot flood Keycloak."""
CLOCK_SKEW_SECONDS = 10
UNKNOWN_REALMS_PER_MINUTE = 60
HEADERS = {"User-Agent": f"kubedc-quota/{__version__}"}
"""Some proxies refuse a request with urllib's default User-Agent."""

_ALGORITHMS = [f"{family}{bits}" for family in ("RS", "PS", "ES") for bits in (256, 384, 512)] + ["EdDSA"]
_NOT_OURS = "The token was not signed by an organization's realm."


@dataclass(frozen=True)
class Caller:
    organization: str
    is_admin: bool
    user: str = field(default="", compare=False)


class Keycloak:
    def __init__(self, base_url: str, client_id: str, is_organization: Callable[[str], bool] = lambda _: False) -> None:
        self._base_url = base_url
        self._client_id = client_id
        self._is_organization = is_organization
        self._realms: dict[str, jwt.PyJWKClient] = {}
        self._guesses = RateLimit(UNKNOWN_REALMS_PER_MINUTE, "tokens of unknown realms")
        # A caller inside the cluster can claim any address, so all addresses together have a limit too.
        self._all_guesses = RateLimit(10 * UNKNOWN_REALMS_PER_MINUTE, "tokens of unknown realms")

    def verify(self, token: str, address: str) -> Caller:
        if not self._base_url:
            raise ApiError(
                ErrorCode.UNAUTHENTICATED, "No token issuer is configured. The operator must set KEYCLOAK_URL."
            )
        try:
            unverified = jwt.decode_complete(token, options={"verify_signature": False})
            realm = self._realm_of(unverified["payload"].get("iss"))
            claims = jwt.decode(
                token,
                self._key(realm, unverified["header"].get("kid", ""), address),
                _ALGORITHMS,
                options={"require": ["exp", "iss"], "verify_aud": False},
                issuer=self._issuer(realm),
                leeway=CLOCK_SKEW_SECONDS,
            )
        except jwt.ExpiredSignatureError:
            raise _refused("The token has expired.") from None
        except (jwt.PyJWTError, RecursionError):  # PyJWT 2.14 raises RecursionError for a deeply nested token.
            raise _refused("The token is not valid.") from None
        # An ID token has the same signature and groups, but is handed to others as proof of a sign-in.
        if claims.get("typ") != "Bearer":
            raise _refused("This is not an access token.")
        # Keycloak names the client in `azp`, and in `aud` only where a mapper adds it.
        if self._client_id not in (claims.get("azp"), *_listed(claims.get("aud"))):
            raise _refused(f"The token was not issued for the client {self._client_id}.")
        is_admin = any(group in (ADMIN_GROUP, f"/{ADMIN_GROUP}") for group in _listed(claims.get("groups")))
        return Caller(realm, is_admin, str(claims.get("preferred_username") or ""))

    def has_realm(self, realm: str, address: str) -> bool:
        if not self._base_url:
            raise ApiError(
                ErrorCode.ISSUER_UNAVAILABLE, "No sign-in service is configured. The operator must set KEYCLOAK_URL."
            )
        # Skip the cache: the browser is about to be sent to this realm, so the realm must exist now.
        return self._with_keys(realm, address, lambda keys: keys.get_signing_keys(refresh=True)) is not None

    def _issuer(self, realm: str) -> str:
        return f"{self._base_url}/realms/{realm}"

    def _realm_of(self, issuer: object) -> str:
        """The realm must be a plain name under our base URL, so that no token can make us fetch keys elsewhere."""
        try:
            realm = parse_name(str(issuer).rpartition("/")[2])
        except ValueError:
            raise _refused(_NOT_OURS) from None
        if issuer != self._issuer(realm):
            raise _refused(_NOT_OURS)
        return realm

    def _key(self, realm: str, key_id: str, address: str) -> jwt.PyJWK:
        key = self._with_keys(realm, address, lambda keys: keys.get_signing_key(key_id))
        if key is None:
            raise _refused(_NOT_OURS)
        return key

    def _allow_fetch(self, realm: str, address: str) -> None:
        """Refuses an address that has tried too many unknown realms, unless this realm is an organization's.

        Many callers can share an address, and one caller's guesses must not keep a real organization out.
        """
        try:
            self._guesses.spend(address, 0)
            self._all_guesses.spend("", 0)
        except ApiError:
            if not self._is_organization(realm):
                raise

    def _with_keys(self, realm: str, address: str, use: Callable[[jwt.PyJWKClient], T]) -> T | None:
        """Calls `use` with the realm's keys. Returns None if Keycloak has no such realm."""
        try:
            if realm not in self._realms:
                self._allow_fetch(realm, address)
                url = f"{self._issuer(realm)}/protocol/openid-connect/certs"
                keys = jwt.PyJWKClient(
                    url, lifespan=KEYS_KEPT_SECONDS, headers=HEADERS, cooldown_duration=REFETCH_SECONDS, timeout=5
                )
                keys.get_signing_keys()
                # Only realms that exist are remembered, so made-up names cannot fill the memory.
                self._realms[realm] = keys
            return use(self._realms[realm])
        except (jwt.PyJWKClientConnectionError, OSError, ValueError) as error:
            if isinstance(error.__cause__, HTTPError) and error.__cause__.code == HTTPStatus.NOT_FOUND:
                self._guesses.spend(address)
                self._all_guesses.spend("")
                return None
            log.error(
                "Cannot fetch the keys of %s: %s. Check KEYCLOAK_URL and SSL_CERT_FILE.", self._issuer(realm), error
            )
            raise ApiError(ErrorCode.ISSUER_UNAVAILABLE, "The sign-in service did not answer. Try again.") from None


def _listed(claim: object) -> list[Any]:
    return claim if isinstance(claim, list) else [claim]


def _refused(cause: str) -> ApiError:
    return ApiError(ErrorCode.UNAUTHENTICATED, f"{cause} Sign in again.")
