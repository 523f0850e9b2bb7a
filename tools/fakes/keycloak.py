"""Publishes each realm's keys where Keycloak does, and signs tokens with Keycloak's claims."""

import secrets
import time
from typing import Any

import jwt
from cryptography.hazmat.primitives.asymmetric import rsa
from fastapi import FastAPI, HTTPException, Request
from jwt.algorithms import RSAAlgorithm

from kubedc_quota.server.listener import Listener


class FakeKeycloak(Listener):
    def __init__(self) -> None:
        self.keys: dict[str, tuple[str, rsa.RSAPrivateKey]] = {}
        self.fetched: list[str] = []
        self.down = False
        app = FastAPI()
        app.get("/realms/{realm}/protocol/openid-connect/certs")(self._certs)
        super().__init__(app, "127.0.0.1", 0)

    def rotate(self, realm: str) -> None:
        self.keys[realm] = secrets.token_hex(8), rsa.generate_private_key(65537, 2048)

    def token(self, realm: str, **changes: Any) -> str:
        """An administrator's, unless `changes` say otherwise. None removes a claim."""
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
        if "urllib" in request.headers["user-agent"]:  # As some proxies in front of Keycloak do.
            raise HTTPException(403)
        if self.down or realm not in self.keys:
            raise HTTPException(503 if self.down else 404)
        key_id, key = self.keys[realm]
        public = RSAAlgorithm.to_jwk(key.public_key(), as_dict=True)
        return {"keys": [{**public, "kid": key_id, "use": "sig", "alg": "RS256"}]}
