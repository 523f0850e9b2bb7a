import base64
import json

import jwt
import pytest

from kubedc_quota.server import tokens
from kubedc_quota.server.errors import ApiError
from kubedc_quota.server.tokens import Caller, Keycloak
from tests.server.world import SUBSCRIPTION


@pytest.fixture
def verify(keycloak, monkeypatch):
    monkeypatch.setenv("no_proxy", "*")
    verifier = Keycloak(keycloak.url, "kube-dc")
    return lambda token, address="client": verifier.verify(token, address)


def refusal_of(verify, *arguments):
    with pytest.raises(ApiError) as caught:
        verify(*arguments)
    return caught.value.code, str(caught.value).removesuffix(" Sign in again.")


def test_the_organization_is_the_issuers_realm_whatever_else_the_token_claims(keycloak, verify):
    assert verify(keycloak.token("acme", org="acme-corp")) == Caller("acme", is_admin=True)


@pytest.mark.parametrize(
    ("groups", "is_admin"),
    [(["user", "/org-admin"], True), (["/team/org-admin"], False), ("not-org-admin", False), (None, False)],
)
def test_only_the_top_level_group_org_admin_administers(keycloak, verify, groups, is_admin):
    assert verify(keycloak.token("acme", groups=groups)).is_admin is is_admin


def test_the_client_may_be_named_as_the_audience(keycloak, verify):
    assert verify(keycloak.token("acme", azp="cli", aud=["account", "kube-dc"])).organization == "acme"


@pytest.mark.parametrize(
    ("claims", "cause"),
    [
        ({"exp": 1}, "The token has expired."),
        *(({"typ": token_type}, "This is not an access token.") for token_type in ("ID", "Refresh", None)),
        ({"exp": None}, "The token is not valid."),
        ({"nbf": 2**33}, "The token is not valid."),
        ({"azp": "grafana"}, "The token was not issued for the client kube-dc."),
        ({"azp": None, "aud": "kube-dc-other"}, "The token was not issued for the client kube-dc."),
    ],
)
def test_expiry_and_client_are_checked(keycloak, verify, claims, cause):
    assert refusal_of(verify, keycloak.token("acme", **claims)) == ("unauthenticated", cause)


def test_one_realms_key_cannot_sign_for_another(keycloak, verify):
    keycloak.token("acme-corp")
    forged = keycloak.token("acme", iss=f"{keycloak.url}/realms/acme-corp")
    assert refusal_of(verify, forged) == ("unauthenticated", "The token is not valid.")


def test_a_token_changed_after_signing_is_refused(keycloak, verify):
    header, _, signature = keycloak.token("acme", groups=[]).split(".")
    admin_claims = keycloak.token("acme").split(".")[1]
    assert refusal_of(verify, f"{header}.{admin_claims}.{signature}") == ("unauthenticated", "The token is not valid.")


@pytest.mark.parametrize(("algorithm", "key"), [("none", None), ("HS256", "k" * 32)])
def test_unsigned_and_symmetric_tokens_are_refused(keycloak, verify, algorithm, key):
    claims = jwt.decode(keycloak.token("acme"), options={"verify_signature": False})
    forged = jwt.encode(claims, key, algorithm, {"kid": keycloak.keys["acme"][0]})
    assert refusal_of(verify, forged) == ("unauthenticated", "The token is not valid.")


@pytest.mark.parametrize("header", [{"alg": ["RS256"]}, {"alg": "RS256", "kid": 7}, {}, []])
def test_a_malformed_header_is_refused(keycloak, verify, header):
    _, claims, signature = keycloak.token("acme").split(".")
    header = {"kid": keycloak.keys["acme"][0], **header} if isinstance(header, dict) else header
    encoded = base64.urlsafe_b64encode(json.dumps(header).encode()).decode().rstrip("=")
    assert refusal_of(verify, f"{encoded}.{claims}.{signature}") == ("unauthenticated", "The token is not valid.")


def test_text_that_is_not_a_token_is_refused(verify):
    nested = base64.urlsafe_b64encode(b"[" * 30_000).decode()
    for token in ("", "é", "a.b.c", f"{nested}.e30.", f"e30.{nested}."):
        assert refusal_of(verify, token) == ("unauthenticated", "The token is not valid.")


@pytest.mark.parametrize("path", ["/other/realms/acme", "/realms/x/../acme", "/realms/acme?", "/realms/acme/", ""])
def test_keys_are_fetched_only_for_a_plain_realm_under_the_base_url(keycloak, verify, path):
    assert refusal_of(verify, keycloak.token("acme", iss=keycloak.url + path))[0] == "unauthenticated"
    assert keycloak.fetched == []


def test_keys_are_cached(keycloak, verify):
    for _ in range(3):
        verify(keycloak.token("acme"))
    assert keycloak.fetched == ["acme"]


def test_a_rotated_key_is_followed_and_the_old_one_dropped(keycloak, verify, monkeypatch):
    monkeypatch.setattr(tokens, "REFETCH_SECONDS", 0)
    old = keycloak.token("acme")
    verify(old)
    keycloak.rotate("acme")
    assert verify(keycloak.token("acme")).organization == "acme"
    assert refusal_of(verify, old) == ("unauthenticated", "The token is not valid.")


def test_made_up_realms_cannot_flood_keycloak_or_lock_anyone_else_out(keycloak, monkeypatch):
    monkeypatch.setattr(tokens, "UNKNOWN_REALMS_PER_MINUTE", 2)
    verify = Keycloak(keycloak.url, "kube-dc").verify
    guesses = [keycloak.token("acme", iss=f"{keycloak.url}/realms/{realm}") for realm in "abc"]
    codes = [refusal_of(verify, guess, "guesser")[0] for guess in guesses]
    assert codes == ["unauthenticated", "unauthenticated", "rate_limited"]
    assert verify(keycloak.token("acme"), "tenant").organization == "acme"
    assert keycloak.fetched == ["a", "b", "acme"]


@pytest.mark.parametrize("realms", [["acem"] * 70, [f"guess-{number}" for number in range(70)]], ids=["one", "many"])
@pytest.mark.parametrize("declared", [False, True], ids=["annotations", "files"])
def test_unknown_realms_from_a_shared_address_keep_no_organization_out(world, realms, declared):
    if declared:
        world.declare({name: {"plan": "dev-pool"} for name in ("acme", "acme-corp")})
    statuses = [
        world.ask("GET", SUBSCRIPTION, iss=f"{world.keycloak.url}/realms/{realm}").status_code for realm in realms
    ]
    assert (statuses[0], 429 in statuses) == (401, True)
    assert [world.ask("GET", SUBSCRIPTION, realm=realm).status_code for realm in ("acme", "acme-corp")] == [200, 200]
    assert len(world.keycloak.fetched) < 70
    assert world.cluster.requests.count(("GET", "organizations", "", "")) <= 1


def test_guesses_from_many_addresses_cannot_flood_keycloak(keycloak, monkeypatch):
    monkeypatch.setattr(tokens, "UNKNOWN_REALMS_PER_MINUTE", 1)
    verify = Keycloak(keycloak.url, "kube-dc").verify
    guess = keycloak.token("acme", iss=f"{keycloak.url}/realms/a")
    codes = [refusal_of(verify, guess, f"address-{number}")[0] for number in range(12)]
    assert codes == ["unauthenticated"] * 10 + ["rate_limited"] * 2


def test_keycloak_being_down_is_not_the_callers_fault(keycloak, verify):
    keycloak.down = True
    assert refusal_of(verify, keycloak.token("acme"))[0] == "issuer_unavailable"


def test_with_no_issuer_no_token_is_accepted(keycloak):
    assert refusal_of(Keycloak("", "kube-dc").verify, keycloak.token("acme", iss="/realms/acme"), "client") == (
        "unauthenticated",
        "No token issuer is configured. The operator must set KEYCLOAK_URL.",
    )
