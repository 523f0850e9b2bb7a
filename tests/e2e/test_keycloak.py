"""Tokens of a real Keycloak."""

import time

import jwt
import pytest

from kubedc_quota.server import tokens
from kubedc_quota.server.errors import ApiError
from kubedc_quota.server.tokens import Caller


@pytest.fixture
def verify(keycloak):
    verifier = tokens.Keycloak(keycloak.url, "kube-dc")
    return lambda token: verifier.verify(token, "client")


def test_each_realm_speaks_for_its_own_organization_and_only_by_an_access_token(keycloak, verify, monkeypatch):
    for realm in ("acme", "acme-corp"):
        keycloak.create_realm(realm)
        assert verify(keycloak.sign_in(realm)["access_token"]) == Caller(realm, is_admin=True)
    assert verify(keycloak.sign_in("acme", "member")["access_token"]) == Caller("acme", is_admin=False)
    # With the short group names that Kube-DC needs, a subgroup cannot be told apart. The docs warn of it.
    assert verify(keycloak.sign_in("acme", "lead")["access_token"]).is_admin
    signed_in = keycloak.sign_in("acme")
    others = [
        signed_in["id_token"],
        signed_in["refresh_token"],
        keycloak.sign_in("acme", client="admin-cli")["access_token"],
    ]
    for token in others:
        with pytest.raises(ApiError) as refused:
            verify(token)
        assert refused.value.code == "unauthenticated"

    behind_private_ca = keycloak.sign_in("acme", tls=True)["access_token"]
    with pytest.raises(ApiError, match="did not answer"):
        tokens.Keycloak(keycloak.tls_url, "kube-dc").verify(behind_private_ca, "client")
    monkeypatch.setenv("SSL_CERT_FILE", str(keycloak.certificate.certificate))
    assert tokens.Keycloak(keycloak.tls_url, "kube-dc").verify(behind_private_ca, "client").organization == "acme"


def test_new_keys_are_picked_up_and_a_token_expires(keycloak, verify, monkeypatch):
    monkeypatch.setattr(tokens, "REFETCH_SECONDS", 0)
    keycloak.create_realm("globex")
    issued = [keycloak.sign_in("globex")["access_token"]]
    verify(issued[0])
    keycloak.rotate_key("globex")
    issued.append(keycloak.sign_in("globex")["access_token"])
    keycloak.rotate_key("globex", "eddsa-generated")
    keycloak.administer("PUT", "/globex", {"defaultSignatureAlgorithm": "EdDSA"})
    issued.append(keycloak.sign_in("globex")["access_token"])
    headers = [jwt.get_unverified_header(each) for each in issued]
    assert (len({each["kid"] for each in headers}), headers[-1]["alg"]) == (3, "EdDSA")
    assert [verify(each).organization for each in issued] == ["globex"] * 3

    monkeypatch.setattr(tokens, "CLOCK_SKEW_SECONDS", 0)
    keycloak.administer("PUT", "/globex", {"accessTokenLifespan": 1})
    brief = keycloak.sign_in("globex")["access_token"]
    time.sleep(2)
    with pytest.raises(ApiError, match="has expired"):
        verify(brief)
