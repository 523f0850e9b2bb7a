"""Who gets into the console, and whose forms count."""

import pytest

from kubedc_quota.server.console import projects, purchases, sessions, subscription
from kubedc_quota.server.console.sessions import Sessions, Tokens
from tests.server.visitor import Visitor, hidden_fields, text_of

ROUTES = [route for module in (projects, purchases, subscription) for route in module.router.routes]
PATHS = {
    method: [
        each.path.format(plan="scale-pool", addon="turbo-x1", project="dev")
        for each in ROUTES
        if method in each.methods
    ]
    for method in ("GET", "POST")
}


@pytest.fixture
def subscribed(world):
    """The test may change nothing."""
    world.subscribe()
    before = world.cluster.writes, world.stripe.writes
    yield world
    assert (world.cluster.writes, world.stripe.writes) == before


def test_no_page_opens_without_a_sign_in_and_no_token_does_instead(subscribed):
    visitor = Visitor(subscribed)
    visitor.client.headers.update(subscribed.keycloak.headers("acme"))
    assert {visitor.get(path).headers["location"] for path in ["/", *PATHS["GET"]]} == {"/console/sign-in"}
    assert {visitor.client.post(path).status_code for path in PATHS["POST"]} == {401}


def test_a_member_can_only_look(subscribed):
    member = Visitor(subscribed).sign_in(user="member")
    assert {member.get(path).status_code for path in PATHS["GET"]} == {200}
    assert {member.post(path).status_code for path in PATHS["POST"]} == {403}


@pytest.mark.parametrize("path", [*PATHS["POST"], "/sign-out"])
def test_every_form_needs_its_token_and_our_origin(subscribed, path):
    admin, other = Visitor(subscribed).sign_in(), Visitor(subscribed).sign_in("acme-corp")
    refused = [admin.post(path, token=token) for token in ("", "é", other.token)]
    refused += [admin.post(path, {"Origin": origin}) for origin in ("https://evil.example", "null")]
    refused += [admin.post(path, {"Sec-Fetch-Site": "same-site"})]
    assert {each.status_code for each in refused} == {403}
    assert "Pro Pool" in admin.read()


def test_a_project_name_reaches_no_other_organization(subscribed):
    admin = Visitor(subscribed).sign_in()
    for project in ("corp", "corp-dev", "..%2Facme-corp-dev"):
        assert admin.get(f"/projects/{project}").status_code == 404
        assert admin.post(f"/projects/{project}", pods="1").status_code == 404


def test_cookies_hold_no_token_and_no_script_can_read_them(world):
    visitor = Visitor(world, "https://billing.example")
    cookies = visitor.get(visitor.start_sign_in()).headers.get_list("set-cookie")
    assert len(cookies) == 2 and "eyJ" not in str(cookies) + visitor.get("/").text
    for cookie in cookies:
        assert cookie.startswith("__Host-") and {"HttpOnly", "Secure", "SameSite=lax"} <= set(cookie.split("; "))


def test_every_kind_of_page_has_a_policy_with_nothing_unsafe(world):
    admin = Visitor(world).sign_in()
    for path in ("/", "/sign-in", "/no-such-page", "/plans/no-such-plan", "/style.css"):
        policy = admin.get(path).headers["content-security-policy"]
        assert policy.startswith("default-src 'none'") and "unsafe" not in policy


def test_a_sign_in_counts_only_in_the_browser_that_began_it_and_only_once(world):
    began, other = Visitor(world), Visitor(world)
    callback = began.start_sign_in()
    other.start_sign_in()
    assert other.get(callback).status_code == 400
    cookies = dict(began.client.cookies)
    assert began.get(callback).status_code == 303
    other.client.cookies = cookies
    assert other.get(callback).status_code == 401


def test_a_garbled_code_is_the_browsers_fault_and_not_an_outage(world):
    visitor = Visitor(world)
    assert visitor.get(visitor.start_sign_in().replace("code=", "code=%C3%A9")).status_code == 400


@pytest.mark.parametrize("typed", ["nobody", "../master", "//evil.example", ""])
def test_an_unknown_organization_is_sent_nowhere(world, typed):
    refused = Visitor(world).submit("/sign-in", organization=typed)
    assert (refused.status_code, "There is no organization" in refused.text) == (404, True)


def test_signing_out_ends_the_session_here_and_at_keycloak(world):
    admin = Visitor(world).sign_in()
    cookies = dict(admin.client.cookies)
    admin.post("/sign-out")
    admin.client.cookies = cookies
    assert (admin.get("/").status_code, world.keycloak.signed_in) == (401, {})


def test_a_sign_in_is_renewed_survives_an_outage_and_buys_nothing_once_it_has_ended(subscribed):
    keycloak = subscribed.keycloak
    keycloak.token_seconds = 0
    admin = Visitor(subscribed).sign_in()
    keycloak.down = True
    assert "Signing in is unavailable" in admin.get("/").text
    keycloak.down = False
    form = hidden_fields(admin.get("/plans/scale-pool"))
    keycloak.signed_in.clear()
    assert "Your sign-in has ended. Nothing was bought" in text_of(admin.post("/plans/scale-pool", **form))


def test_sessions_end_when_idle_and_one_organization_cannot_push_out_anothers():
    now, tokens = 0, Tokens("", "", 0)
    store = Sessions(lambda: now)
    quiet, first = store.open("acme", tokens), store.open("globex", tokens)
    for _ in range(sessions.MAX_FOR_AN_ORGANIZATION):
        last = store.open("globex", tokens)
    now = 11 * 3600
    assert (store.find(quiet.id), store.find(first.id)) == (quiet, None)
    now = 13 * 3600
    assert (store.find(quiet.id), store.find(last.id)) == (quiet, None)


def test_the_session_that_makes_room_is_the_one_that_has_been_idle_longest():
    store = Sessions()
    first, second, *_ = [store.open("acme", Tokens("", "", 0)) for _ in range(sessions.MAX_FOR_AN_ORGANIZATION)]
    store.find(first.id)
    store.open("acme", Tokens("", "", 0))
    assert (store.find(first.id), store.find(second.id)) == (first, None)
