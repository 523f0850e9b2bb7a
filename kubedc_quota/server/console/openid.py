"""Keycloak's authorization-code flow with PKCE, as a public client."""

import base64
import hashlib
import json
import logging
import time
from http import HTTPStatus
from http.client import HTTPException
from urllib.error import HTTPError
from urllib.parse import urlencode
from urllib.request import Request, urlopen

from kubedc_quota.server.console.sessions import Tokens
from kubedc_quota.server.environment import Environment
from kubedc_quota.server.errors import ApiError, ErrorCode
from kubedc_quota.server.tokens import HEADERS

log = logging.getLogger(__name__)

TIMEOUT_SECONDS = 10
RENEW_EARLY_SECONDS = 10


class OpenId:
    def __init__(self, environment: Environment) -> None:
        self._base_url, self._client_id = environment.keycloak_url, environment.client_id

    def sign_in_url(self, realm: str, redirect_uri: str, state: str, verifier: str) -> str:
        challenge = base64.urlsafe_b64encode(hashlib.sha256(verifier.encode()).digest()).rstrip(b"=").decode()
        query = {"client_id": self._client_id, "response_type": "code", "scope": "openid", "redirect_uri": redirect_uri}
        query |= {"state": state, "code_challenge": challenge, "code_challenge_method": "S256"}
        return f"{self._endpoint(realm, 'auth')}?{urlencode(query)}"

    def redeem(self, realm: str, code: str, redirect_uri: str, verifier: str) -> Tokens:
        return self._tokens(
            realm, grant_type="authorization_code", code=code, redirect_uri=redirect_uri, code_verifier=verifier
        )

    def renew(self, realm: str, tokens: Tokens) -> Tokens:
        return self._tokens(realm, grant_type="refresh_token", refresh_token=tokens.refresh)

    def sign_out(self, realm: str, tokens: Tokens) -> bool:
        """Unless this succeeds, the next person at this browser may be signed in with no password."""
        try:
            self._post(realm, "logout", refresh_token=tokens.refresh)
        except ApiError as error:
            return error.code is ErrorCode.UNAUTHENTICATED
        return True

    def _endpoint(self, realm: str, name: str) -> str:
        return f"{self._base_url}/realms/{realm}/protocol/openid-connect/{name}"

    def _tokens(self, realm: str, **form: str) -> Tokens:
        try:
            found = json.loads(self._post(realm, "token", **form))
            renew_at = time.time() + int(found.get("expires_in", 300)) - RENEW_EARLY_SECONDS
            return Tokens(found["access_token"], found.get("refresh_token", ""), renew_at)
        except (ValueError, KeyError, AttributeError):
            raise self._unavailable(realm, "its answer has no token") from None

    def _post(self, realm: str, endpoint: str, **form: str) -> bytes:
        body = urlencode({"client_id": self._client_id, **form}).encode()
        try:
            with urlopen(Request(self._endpoint(realm, endpoint), body, HEADERS), timeout=TIMEOUT_SECONDS) as reply:
                return bytes(reply.read())
        except (OSError, HTTPException) as error:
            if isinstance(error, HTTPError) and error.code in (HTTPStatus.BAD_REQUEST, HTTPStatus.UNAUTHORIZED):
                raise ApiError(ErrorCode.UNAUTHENTICATED, "Your sign-in has ended.") from None
            raise self._unavailable(realm, error) from None

    def _unavailable(self, realm: str, cause: object) -> ApiError:
        log.error("Keycloak did not serve the realm %s: %s. Check KEYCLOAK_URL and SSL_CERT_FILE.", realm, cause)
        return ApiError(ErrorCode.ISSUER_UNAVAILABLE, "The sign-in service did not answer. Try again.")
