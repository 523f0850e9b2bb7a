"""Keycloak's authorization-code flow with PKCE, as a public client."""

import logging
import ssl
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from http import HTTPStatus
from typing import Any
from urllib.parse import urlsplit
from urllib.request import getproxies, proxy_bypass

import httpx2
from authlib.integrations.base_client import OAuthError
from authlib.integrations.httpx_client import OAuth2Client

from kubedc_quota.server.console.sessions import Tokens
from kubedc_quota.server.environment import Environment
from kubedc_quota.server.errors import ApiError, ErrorCode
from kubedc_quota.server.tokens import HEADERS

log = logging.getLogger(__name__)

TIMEOUT_SECONDS = 10
RENEW_EARLY_SECONDS = 10

_ENDED = "Your sign-in has ended."


class OpenId:
    def __init__(self, environment: Environment) -> None:
        self._base_url, self._client_id = environment.keycloak_url, environment.client_id

    def sign_in_url(self, realm: str, redirect_uri: str, state: str, verifier: str) -> str:
        with self._client(realm) as client:
            url, _ = client.create_authorization_url(
                self._endpoint(realm, "auth"), state, verifier, redirect_uri=redirect_uri, scope="openid"
            )
        return url

    def redeem(self, realm: str, code: str, redirect_uri: str, verifier: str) -> Tokens:
        """Exchanges the code that the browser has brought back from Keycloak for tokens."""
        with self._client(realm) as client:
            url = self._endpoint(realm, "token")
            return _tokens_in(client.fetch_token(url, code=code, redirect_uri=redirect_uri, code_verifier=verifier))

    def renew(self, realm: str, tokens: Tokens) -> Tokens:
        with self._client(realm) as client:
            return _tokens_in(client.refresh_token(self._endpoint(realm, "token"), tokens.refresh))

    def sign_out(self, realm: str, tokens: Tokens) -> bool:
        """Whether Keycloak's session has ended. If not, the next person at this browser may need no password."""
        form = {"client_id": self._client_id, "refresh_token": tokens.refresh}
        try:
            with self._client(realm) as client:
                client.request("POST", self._endpoint(realm, "logout"), data=form, withhold_token=True)
        except ApiError as error:
            return error.code is ErrorCode.UNAUTHENTICATED
        return True

    def _endpoint(self, realm: str, name: str) -> str:
        return f"{self._base_url}/realms/{realm}/protocol/openid-connect/{name}"

    @contextmanager
    def _client(self, realm: str) -> Iterator[OAuth2Client]:
        """Turns every failure into an ApiError. A client keeps the tokens that it fetches, so it is never shared."""
        try:
            with OAuth2Client(
                self._client_id,
                code_challenge_method="S256",
                headers=HEADERS,
                timeout=TIMEOUT_SECONDS,
                event_hooks={"response": [httpx2.Response.raise_for_status]},
                # PyJWT fetches the realm's keys with urllib. Use its CAs and its proxy, so that both reach Keycloak.
                trust_env=False,
                verify=ssl.create_default_context(),
                proxy=_urllib_proxy_for(self._base_url),
            ) as client:
                yield client
        except OAuthError:
            raise ApiError(ErrorCode.UNAUTHENTICATED, _ENDED) from None
        except httpx2.HTTPStatusError as error:
            status = error.response.status_code
            if status in (HTTPStatus.BAD_REQUEST, HTTPStatus.UNAUTHORIZED):
                raise ApiError(ErrorCode.UNAUTHENTICATED, _ENDED) from None
            raise _unavailable(realm, f"it answered {status}") from None
        except httpx2.HTTPError as error:
            raise _unavailable(realm, error) from None
        except (ValueError, KeyError, TypeError):
            raise _unavailable(realm, "its answer has no token") from None


def _tokens_in(reply: Mapping[str, Any]) -> Tokens:
    renew_at = time.time() + int(reply.get("expires_in", 300)) - RENEW_EARLY_SECONDS
    return Tokens(reply["access_token"], reply.get("refresh_token", ""), renew_at)


def _urllib_proxy_for(url: str) -> str | None:
    address = urlsplit(url)
    proxy = getproxies().get(address.scheme)
    if not proxy or proxy_bypass(address.netloc):
        return None
    return proxy if "://" in proxy else f"http://{proxy}"


def _unavailable(realm: str, cause: object) -> ApiError:
    log.error("Keycloak did not serve the realm %s: %s. Check KEYCLOAK_URL and SSL_CERT_FILE.", realm, cause)
    return ApiError(ErrorCode.ISSUER_UNAVAILABLE, "The sign-in service did not answer. Try again.")
