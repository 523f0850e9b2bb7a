"""What counts as a disruption, and what a run does about too many."""

import pytest

from kubedc_quota.errors import RefusedError
from kubedc_quota.quota import names
from kubedc_quota.quota.manifests import hrq_key
from kubedc_quota.quota.settings import Settings
from kubedc_quota.run.mode import Mode
from kubedc_quota.watch.restraint import PAUSE_SECONDS, SHORT_PAUSE_SECONDS, Fights
from tests.memory.world import World

NAMES = [f"org-{number:02}" for number in range(12)]
TINY = {"plans.dev-pool.requests.cpu": "4m", "plans.dev-pool.requests.memory": "8Mi"}


def fleet(subscription="active", payer="active", plan="dev-pool"):
    entries = {name: {"plan": plan, "subscription": subscription} for name in NAMES}
    return entries | {"payer": {"plan": "dev-pool", "subscription": payer}}


@pytest.fixture
def world():
    return World(*NAMES, "payer").deploy(fleet(payer="canceled"))


def plan(world, organizations, changes=None, **settings):
    return world.plan(organizations, changes, Mode.UP, **{"maxDisruptions": "20%", **settings})


def changing(found):
    return [name for name, result in found.results.items() if name and result.changes]


@pytest.mark.parametrize(
    ("subscription", "changes", "words"),
    [
        ("canceled", None, "12 stopped"),
        ("suspended", None, "12 suspended"),
        ("none", None, "12 made unlimited"),
        ("active", TINY, "12 cut"),
    ],
)
def test_none_of_too_many_is_made_but_a_payment_is(world, subscription, changes, words):
    world.used = {NAMES[0]: {"requests.cpu": "2"}}
    world.settle()
    held = plan(world, fleet(subscription), changes)
    assert changing(held) == ["payer"]
    assert held.warnings[:1] == held.failures
    assert all(each in held.failures[0] for each in (words, "allows 10", "allowDisruptions", *NAMES))

    meant = plan(world, fleet(subscription), changes, allowDisruptions=["*"])
    assert (changing(meant), meant.failures) == ([*NAMES, "payer"], [])


def test_those_that_are_named_go_through_and_do_not_count(world):
    assert changing(plan(world, fleet("canceled"), allowDisruptions=NAMES[:1])) == [NAMES[0], "payer"]
    assert changing(plan(world, fleet("canceled"), allowDisruptions=NAMES[:2])) == [*NAMES, "payer"]


def test_with_no_setting_it_only_warns(world):
    found = world.plan(fleet("canceled"), mode=Mode.UP)
    assert (len(changing(found)), found.failures) == (13, [])
    assert "Set maxDisruptions" in found.warnings[0]


def test_a_small_cut_counts_only_below_usage(world):
    smaller = {"plans.dev-pool.requests.cpu": "3"}
    assert plan(world, fleet(), smaller, maxDisruptions=0).failures == []
    world.used = {NAMES[3]: {"requests.cpu": "4"}}
    world.settle()
    assert f"They are {NAMES[3]}." in plan(world, fleet(), smaller, maxDisruptions=0).failures[0]
    with pytest.raises(RefusedError, match="below its usage"):
        plan(world, fleet(), smaller, maxDisruptions=1)


def test_a_tenants_own_edits_cannot_set_it_off(world):
    world.patch(hrq_key(NAMES[0]), {"spec": {"hard": {"requests.cpu": "900"}}}, manager="kubectl")
    world.patch(hrq_key("payer"), {"metadata": {"labels": {names.SUBSCRIPTION: "active"}}}, manager="kubectl")
    assert changing(plan(world, fleet(payer="canceled"), maxDisruptions=0)) == [NAMES[0], "payer"]
    world.delete(hrq_key("payer"), manager="kubectl")
    assert changing(plan(world, fleet(payer="canceled"), maxDisruptions=0)) == [NAMES[0], "payer"]


@pytest.mark.parametrize(
    ("text", "fleet_size", "limit"), [("20%", 24, 10), ("20 %", 204, 40), (3, 1000, 3), ("0", 5, 0)]
)
def test_a_percentage_never_allows_fewer_than_ten(text, fleet_size, limit):
    assert (
        Settings.model_validate({"organizations": "x", "maxDisruptions": text}).max_disruptions.of(fleet_size) == limit
    )


@pytest.mark.parametrize("text", ["-1", "0.2", "101%", "many", True])
def test_another_spelling_is_refused(text):
    with pytest.raises(ValueError, match=r"20%|text"):
        Settings.model_validate({"organizations": "x", "maxDisruptions": text})


@pytest.mark.parametrize(
    ("ours", "theirs", "pause"),
    [("pro-pool", "dev-pool", PAUSE_SECONDS), ("dev-pool", "pro-pool", SHORT_PAUSE_SECONDS)],
)
def test_watch_pauses_a_fight_and_only_briefly_where_the_other_gives_more(ours, theirs, pause):
    world, fights = World("acme"), Fights(lambda: 0)
    for turn in range(4):
        run = world.deploy({"acme": {"plan": theirs}}).plan({"acme": {"plan": ours}})
        assert fights.pause(run.results["acme"]) == (pause if turn == 3 else 0)
        fights.wrote(run.results["acme"])
    assert fights.pause(world.plan({"acme": {"plan": ours, "subscription": "canceled"}}).results["acme"]) == 0


def test_a_tenant_that_keeps_editing_is_no_fight():
    world, fights = World("acme").deploy({"acme": {"plan": "dev-pool"}}), Fights(lambda: 0)
    for _ in range(5):
        world.patch(hrq_key("acme"), {"spec": {"hard": {"pods": "999"}}}, manager="kubectl")
        run = world.plan({"acme": {"plan": "dev-pool"}})
        assert fights.pause(run.results["acme"]) == 0
        fights.wrote(run.results["acme"])
        world.carry_out(run)
