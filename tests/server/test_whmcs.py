import hashlib
import hmac
import itertools
import json
import time
from datetime import timedelta

import pytest

from kubedc_quota.quota import kinds
from tests.server.world import BILLING, SUBSCRIPTION, WEBHOOK, data, message, refusal

SECRET = "kept-out-of-logs"
OPTION = {"addons.turbo-x1.providers": {"whmcs": {"configurableOptionName": "Turbo"}}}


@pytest.fixture
def call(world):
    world.variables = {"KEYCLOAK_URL": world.keycloak.url, "BILLING_PROVIDER": "whmcs", "WHMCS_WEBHOOK_SECRET": SECRET}
    world.write_plans(OPTION)
    world.use()
    world.annotate({"whmcs-client-id": "1"})
    sequences = itertools.count(1000)

    def send(action, *, secret=SECRET, age=0, **fields):
        usual = {"serviceId": "7", "clientId": "1", "organization": "acme", "plan": "pro-pool"}
        body = json.dumps({"action": action, "sequence": next(sequences), **usual, **fields}).encode()
        sent = int(time.time()) - age
        digest = hmac.new(secret.encode(), b"%d.%s" % (sent, body), hashlib.sha256).hexdigest()
        return world.client.post(WEBHOOK, content=body, headers={"X-Kubedc-Signature": f"t={sent},v1={digest}"})

    return send


def terms(world):
    found = world.annotations()
    return found["subscription"], found["plan-id"], [each["quantity"] for each in json.loads(found["addons"])]


def test_each_action_and_its_repetition(world, call):
    steps = [
        ("create", {"options": {"Turbo": "2", "Backups": "Daily"}}, ("active", "pro-pool", [2])),
        ("change-package", {"plan": "scale-pool"}, ("active", "scale-pool", [2])),
        ("suspend", {}, ("suspended", "scale-pool", [2])),
        ("change-package", {"plan": "scale-pool", "options": {"turbo": "Yes"}}, ("suspended", "scale-pool", [1])),
        ("renew", {}, ("suspended", "scale-pool", [1])),
        ("unsuspend", {}, ("active", "scale-pool", [1])),
        ("change-package", {"options": {"Turbo": "0"}}, ("active", "pro-pool", [])),
        ("terminate", {}, ("canceled", "pro-pool", [])),
        ("suspend", {}, ("canceled", "pro-pool", [])),
        ("create", {}, ("active", "pro-pool", [])),
    ]
    for action, fields, expected in steps:
        for _ in range(2):
            data(call(action, **fields))
            assert terms(world) == expected, action


def test_a_repeated_suspension_starts_no_new_grace(world, call):
    data(call("create")), data(call("suspend"))
    world.now += timedelta(days=3)
    data(call("suspend"))
    assert world.annotations()["suspended-at"] == "2026-03-05T12:00:00Z"


def test_calls_in_any_order_end_as_they_were_made(world, call):
    later = [
        ("change-package", 2, "dev-pool"),
        ("unsuspend", 3, ""),
        ("suspend", 4, ""),
        ("change-package", 5, "scale-pool"),
    ]
    for order in itertools.permutations(later):
        world.cluster.put(kinds.ORGANIZATION, "acme", "acme", annotations={f"{BILLING}whmcs-client-id": "1"})
        for action, sequence, plan in [("create", 1, "pro-pool"), *order, ("create", 1, "pro-pool")]:
            data(call(action, sequence=sequence, plan=plan))
        assert terms(world) == ("suspended", "scale-pool", [])


def test_one_service_cannot_act_on_anothers_organization(world, call):
    data(call("create"))
    before = world.annotations()
    for action in ("create", "suspend", "unsuspend", "terminate", "change-package", "renew"):
        assert call(action, serviceId="8", plan="dev-pool").status_code == 409
    assert world.annotations() == before
    data(call("terminate"))
    assert call("unsuspend").status_code == call("create", serviceId="8", clientId="2").status_code == 409
    data(call("create", serviceId="9"))
    assert call("terminate").status_code == 409
    assert terms(world)[0] == "active"


@pytest.mark.parametrize("state", [{}, {"plan-id": "dev-pool", "subscription": "trialing"}])
@pytest.mark.parametrize(("linked_to", "client"), [("", "2"), ("1", "2"), ("", ""), ("1", "")])
def test_a_client_cannot_order_for_an_organization_that_is_not_linked_to_it(world, call, state, linked_to, client):
    world.annotate({**state, "whmcs-client-id": linked_to})
    assert refusal(call("create", clientId=client)) == (409, "not_linked")
    assert refusal(call("terminate", clientId=client)) == (409, "not_subscribed")
    assert world.cluster.writes == []


def test_a_refused_order_goes_through_once_the_operator_has_linked_the_client(world, call):
    world.annotate({"plan-id": "dev-pool", "subscription": "trialing", "whmcs-client-id": ""})
    assert "whmcs-client-id to 1" in message(call("create"))
    world.annotate({"whmcs-client-id": "1"})
    data(call("create"))
    assert terms(world) == ("active", "pro-pool", [])


def test_an_organization_that_names_only_its_service_keeps_working(world, call):
    world.annotate({"plan-id": "pro-pool", "subscription": "active", "whmcs-service-id": "7", "whmcs-client-id": ""})
    data(call("terminate")), data(call("create", serviceId="9"))
    assert terms(world) == ("active", "pro-pool", [])


def test_an_organization_that_has_a_plan_is_handed_over_by_the_operator(world, call):
    world.annotate({"plan-id": "pro-pool", "subscription": "active"})
    assert "whmcs-service-id to 7" in message(call("create"))
    world.annotate({"whmcs-service-id": "7"})
    data(call("suspend"))
    assert world.annotations()["subscription"] == "suspended"


def test_a_package_that_does_not_fit_is_refused_by_any_route(world, call):
    data(call("create", plan="scale-pool"))
    world.use({"requests.cpu": "15"})
    assert "requests.cpu: 4300m allowed, 15 in use" in message(call("change-package", plan="dev-pool"))
    data(call("suspend", plan="dev-pool")), data(call("unsuspend", plan="dev-pool")), data(call("terminate"))
    assert refusal(call("create", plan="dev-pool")) == (409, "does_not_fit")
    assert terms(world)[1] == "scale-pool"


@pytest.mark.parametrize(
    ("fields", "code"),
    [
        ({"secret": "another"}, "bad_signature"),
        ({"age": 400}, "bad_signature"),
        ({"age": -400}, "bad_signature"),
        ({"plan": "pro-pol"}, "not_on_sale"),
        ({"organization": "nobody"}, "not_found"),
        ({"organization": "../acme"}, "invalid_request"),
        ({"options": {"Turbo": "two please"}}, "invalid_request"),
        ({"options": {"Turbo": "-1"}}, "invalid_request"),
        ({"sequence": 2**62}, "invalid_request"),
        ({"serviceId": 7}, "invalid_request"),
    ],
)
def test_a_bad_call_changes_nothing(world, call, fields, code):
    assert refusal(call("create", **fields))[1] == code
    assert world.cluster.writes == []


def test_the_buttons_that_whmcs_owns_are_hidden(world, call):
    config = data(world.client.get("/api/billing/config"))
    assert (config["provider"], [key for key, on in config["features"].items() if on]) == (
        "whmcs",
        ["quotas", "plans", "webhooks"],
    )
    assert world.ask("DELETE", SUBSCRIPTION).status_code == 405
