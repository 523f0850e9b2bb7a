"""A stand-in for Keycloak: its keys, its claims, and its sign-in with PKCE. It asks for no password."""

import base64
import hashlib
import secrets
import time
from typing import Any
from urllib.parse import parse_qsl, urlencode

import jwt
from cryptography.hazmat.primitives.asymmetric import rsa
from fastapi import FastAPI, HTTPException, Request, Response
from fastapi.responses import RedirectResponse
from jwt.algorithms import RSAAlgorithm

from kubedc_quota.server.listener import Listener
from tools.fakes.pages import choice, stand_in_page

GROUPS = {"admin": ["org-admin"], "member": []}


class FakeKeycloak(Listener):
    def __init__(self) -> None:
        self.keys: dict[str, tuple[str, rsa.RSAPrivateKey]] = {}
        self.fetched: list[str] = []
        self.down = False
        self.token_seconds = 300
        self.signed_in: dict[str, tuple[str, str]] = {}
        """The realm and the user, by refresh token."""
        self._codes: dict[str, tuple[str, str, dict[str, str]]] = {}
        app = FastAPI()
        prefix = "/realms/{realm}/protocol/openid-connect"
        app.get(f"{prefix}/certs")(self._certs)
        app.get(f"{prefix}/auth")(self._ask_who)
        app.post(f"{prefix}/auth")(self._sign_in)
        app.post(f"{prefix}/token")(self._issue)
        app.post(f"{prefix}/logout")(self._sign_out)
        super().__init__(app, "127.0.0.1", 0)

    def rotate(self, realm: str) -> None:
        self.keys[realm] = secrets.token_hex(8), rsa.generate_private_key(65537, 2048)

    def token(self, realm: str, **changes: Any) -> str:
        """Returns an administrator's token. `changes` replace its claims, and None removes a claim."""
        if realm not in self.keys:
            self.rotate(realm)
        key_id, key = self.keys[realm]
        claims = {
            "iss": f"{self.url}/realms/{realm}",
            "exp": int(time.time()) + 3600,
            "typ": "Bearer",
            "aud": "account",
            "azp": "kube-dc",
            "groups": ["org-admin"],
            **changes,
        }
        kept = {name: value for name, value in claims.items() if value is not None}
        return jwt.encode(kept, key, "RS256", {"kid": key_id})

    def headers(self, realm: str, **changes: Any) -> dict[str, str]:
        return {"Authorization": f"Bearer {self.token(realm, **changes)}"}

    async def _certs(self, realm: str, request: Request) -> dict[str, Any]:
        self.fetched.append(realm)
        if "urllib" in request.headers["user-agent"]:  # Some proxies in front of Keycloak refuse urllib too.
            raise HTTPException(403)
        if self.down or realm not in self.keys:
            raise HTTPException(503 if self.down else 404)
        key_id, key = self.keys[realm]
        public = RSAAlgorithm.to_jwk(key.public_key(), as_dict=True)
        return {"keys": [{**public, "kid": key_id, "use": "sig", "alg": "RS256"}]}

    async def _ask_who(self, realm: str) -> Response:
        buttons = {"admin": "Sign in as an admin", "member": "Sign in as a member"}
        return stand_in_page("Keycloak", f"Sign in to {realm}", "An admin can buy. A member can only look.", buttons)

    async def _sign_in(self, realm: str, request: Request) -> Response:
        sign_in_query = dict(request.query_params)
        code = secrets.token_urlsafe()
        self._codes[code] = realm, await choice(request), sign_in_query
        return RedirectResponse(
            f"{sign_in_query['redirect_uri']}?{urlencode({'code': code, 'state': sign_in_query['state']})}", 303
        )

    async def _issue(self, realm: str, request: Request) -> dict[str, Any]:
        form = dict(parse_qsl((await request.body()).decode()))
        if self.down:
            raise HTTPException(503)
        # A code works only once, and so does a refresh token.
        realm_and_user = self._redeem(form) if "code" in form else self.signed_in.pop(form["refresh_token"], None)
        if realm_and_user is None or realm_and_user[0] != realm:
            raise HTTPException(400)
        refresh = secrets.token_urlsafe()
        self.signed_in[refresh] = realm_and_user
        _, user = realm_and_user
        access = self.token(realm, groups=GROUPS[user], preferred_username=user)
        return {"access_token": access, "refresh_token": refresh, "expires_in": self.token_seconds}

    def _redeem(self, form: dict[str, str]) -> tuple[str, str] | None:
        realm, user, sign_in_query = self._codes.pop(form["code"], ("", "", {}))
        challenge = base64.urlsafe_b64encode(hashlib.sha256(form["code_verifier"].encode()).digest()).decode()
        expected = (sign_in_query.get("code_challenge"), sign_in_query.get("redirect_uri"))
        return (realm, user) if (challenge.removesuffix("="), form["redirect_uri"]) == expected else None

    async def _sign_out(self, request: Request) -> None:
        if self.down:
            raise HTTPException(503)
        self.signed_in.pop(dict(parse_qsl((await request.body()).decode()))["refresh_token"], None)
