"""OrganizationQuota as another Pulumi program uses it."""

import pulumi
import pytest

from components import OrganizationQuota
from kubedc_quota import load_catalogue
from tests.components.mocks import PREFIX, record
from tests.support import ACME_HARD, PLANS

CATALOGUE = load_catalogue(PLANS.parent)


def declared(name="acme", **arguments):
    made = []
    recorder = record(
        lambda: made.append(OrganizationQuota(name, **{"catalogue": CATALOGUE, "enforce": False, **arguments}))
    )
    return made[0], recorder


def objects(recorder):
    return {request.name: request for request in recorder.requests.values() if request.type.startswith("kubernetes:")}


def test_it_computes_the_guides_worked_example():
    quota, recorder = declared(plan="pro-pool", addons={"turbo-x1": 1})
    assert quota.hard == dict(recorder.named("acme-plan-quota").object["spec"]["hard"]) == ACME_HARD
    assert recorder.named("acme-s3-user").object["spec"]["quotas"]["maxSize"] == "100Gi"
    assert {name: request.retainOnDelete for name, request in objects(recorder).items()} == dict.fromkeys(
        ["acme-default-resource-limits", "acme-plan-quota", "acme-s3-user", "acme-eip-quota"], True
    )


def test_settings_and_the_subscription_count():
    assert declared(plan="dev-pool", settings={"organizationProjectsLimit": 10})[0].hard["requests.cpu"] == "5"
    assert declared(plan="dev-pool", subscription="suspended", suspended_at="2020-01-01")[0].state == "canceled"
    assert objects(declared(subscription="none")[1]) == {}


def test_every_object_has_the_callers_provider_and_an_s3_user_is_always_retained():
    def program():
        opts = pulumi.ResourceOptions(providers=[pulumi.ProviderResource("kubernetes", "mine")], retain_on_delete=False)
        OrganizationQuota("acme", catalogue=CATALOGUE, plan="dev-pool", enforce=False, opts=opts)

    found = objects(record(program))
    assert {request.provider for request in found.values()} == {f"{PREFIX}pulumi:providers:kubernetes::mine::mine"}
    assert [name for name, request in found.items() if request.retainOnDelete] == ["acme-s3-user"]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({}, r"plan: is required"),
        ({"plan": "pro-pol"}, r"plan: .*pro-pool"),
        ({"plan": "dev-pool", "addons": {"turbo": 1}}, r"addons\.turbo: "),
        ({"plan": "dev-pool", "addons": {"turbo-x1": -1}}, r"addons\.turbo-x1: "),
        ({"plan": "dev-pool", "addons": ["turbo-x1"]}, r"addons: "),
        ({"plan": "dev-pool", "subscription": "paused"}, r"subscription: .*paused"),
        ({"plan": "dev-pool", "suspended_at": "soon"}, r"suspendedAt: "),
        ({"plan": "dev-pool", "projects": {"dev": {"requests.memory": "8GB"}}}, r"requests\.memory: .*8Gi"),
        ({"plan": "dev-pool", "settings": {"gracePeriodDay": 3}}, r"gracePeriodDay: "),
        ({"plan": "dev-pool", "name": "Not A Name"}, r"Not A Name"),
        ({"plan": "dev-pool", "now": "noon"}, r"now: .*noon"),
        ({"plan": "dev-pool", "catalogue": "plans"}, r"catalogue: must come from load_catalogue"),
        ({"plan": "dev-pool", "catalogue": None}, r"catalogue: must come from load_catalogue"),
    ],
)
def test_a_bad_argument_gives_a_message_that_names_it(arguments, message):
    with pytest.raises(pulumi.RunError, match=message):
        declared(**arguments)
