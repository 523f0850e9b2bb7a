import pytest

from kubedc_quota.errors import InvalidInputError
from kubedc_quota.quota import kinds
from kubedc_quota.server.errors import ApiError
from kubedc_quota.server.rate_limits import RateLimit
from tests.server.world import ADDONS, SUBSCRIPTION, WEBHOOK, data, message, refusal
from tests.support import ACME_HARD

USAGE = "/api/billing/quota-usage"
SIMULATE = "/api/billing/simulate-downgrade"
DEV = "/api/manage-organization/projects/dev/quota"

PURCHASES = [
    ("POST", SUBSCRIPTION, {"planId": "dev-pool"}),
    ("PUT", SUBSCRIPTION, {"planId": "dev-pool"}),
    ("DELETE", SUBSCRIPTION, None),
    ("POST", ADDONS, {"addonId": "turbo-x1"}),
    ("DELETE", f"{ADDONS}/turbo-x1", None),
    ("POST", "/api/billing/verify-checkout", {"sessionId": "cs_1"}),
    ("POST", "/api/billing/customer-portal", None),
]
CHANGES = [*PURCHASES, ("PUT", DEV, {"hard": {"pods": 1}}), ("DELETE", DEV, None)]
READS = [
    ("POST", f"{SUBSCRIPTION}/preview", {"planId": "scale-pool"}),
    *(("GET", path, None) for path in (SUBSCRIPTION, USAGE, "/api/billing/quota-status", DEV)),
    ("POST", SIMULATE, {"planId": "dev-pool"}),
]


def test_only_the_catalogue_and_the_webhook_need_no_token(world):
    paths = world.client.get("/api/openapi.json").json()["paths"]
    unguarded = [path for path, routes in paths.items() for route in routes.values() if "security" not in route]
    assert unguarded == ["/api/billing/config", "/api/billing/plans", "/api/billing/addons", WEBHOOK]
    assert sum(map(len, paths.values())) == len(unguarded + CHANGES + READS) == 19
    for method, path, body in CHANGES + READS:
        response = world.client.request(method, path, json=body)
        assert (*refusal(response), response.headers["WWW-Authenticate"]) == (401, "unauthenticated", "Bearer")


def test_a_member_reads_and_only_an_administrator_changes(world):
    for request in READS:
        assert world.ask(*request, groups=["user"]).status_code == 200
    for request in CHANGES:
        assert refusal(world.ask(*request, groups=["user"])) == (403, "admin_required")
    assert world.cluster.writes == world.stripe.writes == []


def test_no_route_lets_one_organization_read_or_change_another(world):
    theirs = world.subscribe("scale-pool", "acme-corp")
    world.subscribe("pro-pool", "acme")
    world.cluster.requests.clear()
    for method, path, body in READS + CHANGES:
        response = world.ask(method, f"{path}?organization=acme-corp&name=acme-corp", body, org="acme-corp")
        assert "acme-corp" not in response.text
        assert theirs not in response.text
    assert [request for request in world.cluster.requests if "acme-corp" in str(request)] == []
    assert world.stripe.billed(theirs) == [("price_scale_pool", 1)]
    assert world.stripe.subscriptions[theirs]["cancel_at_period_end"] is False


def test_with_no_provider_nothing_that_changes_a_subscription_is_mounted(world):
    world.variables["BILLING_PROVIDER"] = ""
    assert data(world.client.get("/api/billing/config")) == {
        "provider": "none",
        "features": {
            "quotas": True,
            "plans": True,
            "checkout": False,
            "portal": False,
            "webhooks": False,
            "addons": False,
        },
    }
    statuses = [refusal(world.ask(*request))[0] for request in (*PURCHASES, ("POST", WEBHOOK))]
    assert statuses == [405, 405, 405, 404, 404, 404, 404, 404]


def test_subscriptions_from_a_file_are_read_but_never_changed(world):
    world.declare({"acme": {"plan": "dev-pool"}})
    world.annotate({"plan-id": "scale-pool", "subscription": "active"})
    assert data(world.ask("GET", SUBSCRIPTION))["planId"] == "dev-pool"
    assert data(world.client.get("/api/billing/config"))["features"]["checkout"] is False
    assert refusal(world.ask("GET", SUBSCRIPTION, realm="acme-corp")) == (404, "not_found")
    for request in PURCHASES:
        assert refusal(world.ask(*request)) == (409, "declared_in_file")
    assert world.cluster.writes == world.stripe.writes == []


def test_an_edited_file_is_followed_and_a_broken_one_is_not(world):
    world.declare({"acme": {"plan": "dev-pool"}})
    assert data(world.ask("GET", SUBSCRIPTION))["planId"] == "dev-pool"
    world.declare({"acme": {"plan": "scale-pool"}})
    world.accounts.reload()
    world.declare({"acme": {"plan": "typo"}})
    with pytest.raises(InvalidInputError):
        world.accounts.reload()
    assert data(world.ask("GET", SUBSCRIPTION))["planId"] == "scale-pool"


def test_what_is_disabled_or_not_self_service_is_neither_listed_nor_sold(world):
    hidden = {"plans.dev-pool.disabled": True, "plans.scale-pool.selfService": False, "addons.turbo-x1.disabled": True}
    world.write_plans(hidden)
    world.subscribe("pro-pool")
    assert [plan["id"] for plan in data(world.client.get("/api/billing/plans"))] == ["pro-pool"]
    assert data(world.client.get("/api/billing/addons")) == [
        {
            "id": "turbo-x2",
            "displayName": "Turbo x2",
            "description": "+8 GB RAM • +4 vCPU (Burst)",
            "monthlyPrice": {"amount": "16.00", "currency": "EUR"},
            "resources": {"cpu": "4", "memory": "8Gi", "storage": "40Gi"},
            "gpu": {},
        }
    ]
    for method, path, body in (*PURCHASES[:2], *PURCHASES[3:5], ("PUT", SUBSCRIPTION, {"planId": "scale-pool"})):
        assert refusal(world.ask(method, path, body)) == (422, "not_on_sale")
    assert "scale-pool" not in message(world.ask("POST", SIMULATE, {"planId": "scale-poo"}))


def test_the_subscription_shows_the_guides_example_in_any_shard(world):
    world.settings["shard"] = "9999/9999"
    world.annotate({"plan-id": "pro-pool", "subscription": "active", "addons": '[{"addonId":"turbo-x1"}]'})
    found = data(world.ask("GET", SUBSCRIPTION))
    assert found["monthlyPrice"] == {"amount": "58.00", "currency": "EUR"}
    assert (found["planName"], found["hrqExists"], found["enforcement"]) == ("Pro Pool", False, "missing")
    assert found["quota"] == ACME_HARD


def test_usage_counts_public_addresses_in_its_own_namespaces_and_never_lists_the_fleet(world):
    world.annotate({"plan-id": "scale-pool", "subscription": "active"})
    world.use({"requests.cpu": "4"}, hard={"requests.cpu": "16"})
    for namespace, network in (("acme", "public"), ("acme-dev", "cloud"), ("acme-corp-dev", "public")):
        world.cluster.put(kinds.EIP, namespace, "ip", spec={"externalNetworkType": network})
    resources = data(world.ask("GET", USAGE))["resources"]
    assert resources["requests.cpu"] == {"used": "4", "allowed": "16", "percent": 25, "over": False}
    assert resources["publicIps"] == {"used": "1", "allowed": "3", "percent": 33, "over": False}
    assert {plural for _, plural, namespace, _ in world.cluster.requests if not namespace} == {"namespaces"}


def test_an_unreadable_subscription_is_unknown_and_its_usage_is_still_shown(world):
    world.annotate({"plan-id": "retired", "subscription": "active"})
    world.use({"pods": "7"})
    found = data(world.ask("GET", SUBSCRIPTION))
    assert (found["status"], found["quota"], found["usage"]["pods"]["used"]) == (None, {}, "7")


def test_a_simulation_names_each_shortfall(world):
    world.annotate({"plan-id": "pro-pool", "subscription": "active"})
    world.use({"requests.cpu": "5"})
    assert data(world.ask("POST", SIMULATE, {"planId": "scale-pool"}))["fits"] is True
    found = data(world.ask("POST", SIMULATE, {"planId": "dev-pool"}))
    assert (found["fits"], [shortfall["excess"] for shortfall in found["shortfalls"]]) == (False, ["700m"])


def test_a_cluster_that_is_down_gives_503_and_its_address_stays_in_the_log(world, caplog):
    world.cluster.down = True
    for request in READS + CHANGES:
        response = world.ask(*request)
        assert (*refusal(response), response.headers["Retry-After"]) == (503, "cluster_unavailable", "5")
        assert "cluster.internal.example" not in response.text
    assert "cluster.internal.example is unreachable" in caplog.text
    assert world.client.get("/api/billing/plans").status_code == world.client.get("/healthz").status_code == 200


def test_a_bad_body_is_refused_and_changes_nothing(world):
    bodies = {
        b"{": (400, "bad_request"),
        b"\xff\xfe\xfd": (400, "bad_request"),
        b"[" * 100_000: (400, "bad_request"),
        b" " * (2**20 + 1): (413, "body_too_large"),
        b"": (422, "invalid_request"),
        b"[]": (422, "invalid_request"),
        b'{"addonId": "turbo-x1", "organization": "acme-corp"}': (422, "invalid_request"),
        b'{"addonId": "turbo-x1", "\\ud800": 1}': (422, "invalid_request"),
        **{
            b'{"addonId": "turbo-x1", "quantity": %s}' % quantity: (422, "invalid_request")
            for quantity in (b"0", b"-1", b"1.5", b"101", b"true", b'"2"', b"NaN")
        },
    }
    headers = {**world.keycloak.headers("acme"), "Content-Type": "application/json"}
    for body, expected in bodies.items():
        assert refusal(world.client.post(ADDONS, content=iter([body]), headers=headers)) == expected, body[:60]
    assert message(world.ask("POST", SUBSCRIPTION, {})) == "body.planId: Field required."
    assert world.cluster.writes == world.stripe.writes == []


def test_one_organizations_rate_limit_leaves_the_others_alone(world):
    world.variables["REQUESTS_PER_MINUTE"] = "2"
    responses = [world.ask("GET", USAGE, realm=realm) for realm in ("acme", "acme", "acme", "acme-corp")]
    assert [response.status_code for response in responses] == [200, 200, 429, 200]
    assert "Retry-After" in responses[2].headers


def test_an_allowance_refills_evenly_and_never_beyond_a_minutes_worth():
    times = iter([0, 0, 10.5, 31, 1000, 1000, 1000])
    limit = RateLimit(2, "requests", lambda: next(times))
    waits = []
    for _ in range(7):
        try:
            limit.spend("acme")
            waits.append(0)
        except ApiError as error:
            waits.append(error.retry_after)
    assert waits == [0, 0, 20, 0, 0, 0, 30]


def test_only_the_console_may_call_from_a_browser(world):
    def allowed(origin):
        headers = {"Origin": origin, "Access-Control-Request-Method": "PUT"}
        return world.client.options(SUBSCRIPTION, headers=headers).headers.get("Access-Control-Allow-Origin")

    assert (allowed("https://console.example"), allowed("https://other.example")) == ("https://console.example", None)
