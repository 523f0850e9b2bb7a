"""What counts as a disruption, and what a run does about too many."""

import re
from datetime import timedelta

import pytest

from kubedc_quota.errors import RefusedError
from kubedc_quota.quota import kinds, names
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
    return world.plan(organizations, changes, Mode.PREVIEW, **{"protectQuotas": {"enabled": False}, **settings})


def up(world, organizations, changes=None, **settings):
    found = world.plan(organizations, changes, Mode.UP, protectQuotas={"enabled": False}, **settings)
    world.carry_out(found)
    world.settle()
    return found


def token_in(text):
    return re.search(r"confirm:\w+", text)[0]


def canceled(count):
    return fleet() | {name: {"plan": "dev-pool", "subscription": "canceled"} for name in NAMES[:count]}


def stopped(world):
    return [name for name in NAMES if world.at(hrq_key(name), "spec", "hard", "pods") == "0"]


def an_hour_later(world):
    later = world.now() + timedelta(minutes=61)
    world.now = lambda: later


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
    blocked = plan(world, fleet(subscription), changes)
    assert changing(blocked) == ["payer"]
    assert blocked.warnings[:1] == blocked.failures
    assert all(phrase in blocked.failures[0] for phrase in (words, "allows 5", "revert", "allowDisruptions", *NAMES))
    assert "*" not in blocked.failures[0]

    meant = plan(world, fleet(subscription), changes, allowDisruptions=[token_in(blocked.failures[0])])
    assert (changing(meant), meant.failures) == ([*NAMES, "payer"], [])


def test_those_that_are_named_go_through_and_do_not_count(world):
    assert changing(plan(world, fleet("canceled"), allowDisruptions=NAMES[:1])) == [NAMES[0], "payer"]
    assert changing(plan(world, fleet("canceled"), allowDisruptions=NAMES[:7])) == [*NAMES, "payer"]


def test_of_eight_not_all_can_be_canceled_at_once():
    world = World(*NAMES[:8]).deploy(dict.fromkeys(NAMES[:8], "dev-pool"))
    assert up(world, {name: {"plan": "dev-pool", "subscription": "canceled"} for name in NAMES[:8]}).failures
    assert stopped(world) == []


def test_runs_share_one_count_for_an_hour(world):
    assert up(world, canceled(3)).failures == []
    assert "3 are used" in plan(world, canceled(6)).failures[0]
    an_hour_later(world)
    assert up(world, canceled(6)).failures == []
    assert stopped(world) == NAMES[:6]


def test_shards_share_one_count(world):
    for number in (1, 2, 3):
        up(world, canceled(12), shard=f"{number}/3")
    assert 0 < len(stopped(world)) <= 5


def test_once_the_brake_is_on_neither_time_nor_a_smaller_change_releases_it(world):
    up(world, canceled(12))
    an_hour_later(world)
    assert "stays on" in up(world, canceled(2)).failures[0]
    assert stopped(world) == []


def test_correcting_the_cause_releases_it(world):
    up(world, canceled(12))
    assert up(world, fleet()).failures == []
    assert (up(world, canceled(1)).failures, stopped(world)) == ([], NAMES[:1])


def test_a_token_is_good_for_those_changes_once(world):
    token = [token_in(up(world, canceled(8)).failures[0])]
    assert NAMES[0] not in changing(plan(world, canceled(8), allowDisruptions=["confirm:000000000000"]))
    assert plan(world, fleet("none"), allowDisruptions=token).brake.blocked == NAMES
    assert (up(world, canceled(8), allowDisruptions=token).failures, stopped(world)) == ([], NAMES[:8])

    up(world, fleet(), allowDisruptions=token)
    again = up(world, canceled(8), allowDisruptions=token)
    assert (stopped(world), token_in(again.failures[0]) in token) == ([], False)


def test_a_run_that_was_given_the_token_and_killed_can_be_run_again(world):
    token = [token_in(up(world, canceled(8)).failures[0])]
    world.plan(canceled(8), None, Mode.UP, allowDisruptions=token)
    assert (up(world, canceled(8), allowDisruptions=token).failures, stopped(world)) == ([], NAMES[:8])


def test_an_organization_whose_change_is_blocked_keeps_its_limits_against_edits(world):
    up(world, canceled(12))
    world.patch(hrq_key(NAMES[0]), {"spec": {"hard": {"pods": "999"}}}, manager="kubectl")
    world.delete(hrq_key(NAMES[1]), manager="kubectl")
    assert up(world, canceled(12)).brake.blocked == NAMES
    assert {world.at(hrq_key(name), "spec", "hard", "pods") for name in NAMES} == {"100"}


def test_a_limit_that_is_removed_or_is_new_and_below_usage_counts():
    world = World(*NAMES, "payer").deploy(fleet(), {"plans.dev-pool.extraQuota": {"services.nodeports": "0"}})
    assert plan(world, fleet()).brake.blocked == [*NAMES, "payer"]

    world = World("acme").deploy({"acme": "dev-pool"}, {"plans.dev-pool.pods": None})
    for number in range(3):
        world.add(kinds.POD, "acme", f"web-{number}", containers=[{"name": "app"}])
    assert plan(world, {"acme": "dev-pool"}, {"plans.dev-pool.pods": 1}, maxDisruptions=0).brake.blocked == ["acme"]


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
    ("text", "fleet_size", "limit"), [("20%", 24, 5), ("20 %", 204, 40), (3, 1000, 3), ("0", 5, 0)]
)
def test_a_percentage_never_allows_fewer_than_five(text, fleet_size, limit):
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
