"""Single sequences on the simulation's harness. Its invariants are checked in each of them too."""

import pytest

from tests.simulation.machine import LAGS
from tests.simulation.runtime import simulated
from tests.simulation.scenes import history, meanwhile
from tests.simulation.world import World
from tests.simulation.writers import Interruption


@pytest.fixture(autouse=True, scope="module")
def _simulated():
    with simulated():
        yield


def pods_and_replicas(world):
    return world.found("acme", "hrq")["pods"], world.found("acme", "web")


def pods_written(world, monkeypatch):
    """Each value that acme's HRQ gets from now on, as `kubectl get hrq -w` shows them."""
    seen = []

    def note(write):
        if (write.name, write.target) == ("acme", "hrq"):
            seen.append(write.after["pods"])

    monkeypatch.setattr(world.invariants[0], "after_write", note)
    return seen


def test_a_canceled_organization_that_is_not_in_the_state_and_pays_keeps_what_it_paid_for(monkeypatch):
    world = World.deployed(states=("canceled", "active"), history=True)
    world.lose_state()
    written = pods_written(world, monkeypatch)

    run = world.up(meanwhile(world, {"state": "active"}))

    assert run.is_green
    assert (written, pods_and_replicas(world)) == (["100"], ("100", 3))
    assert history(world) == ["small canceled", "small active"]


@pytest.mark.parametrize("has_state", [True, False])
@pytest.mark.parametrize(
    ("start", "planned", "newer", "pods", "replicas", "entries"),
    [
        pytest.param("active", {"turbos": 1}, [{"plan": "large"}], ["200"], 3, ["large active"], id="an upgrade"),
        pytest.param(
            "active", {"plan": "large"}, [{"state": "canceled"}], ["0"], 0, ["large canceled"], id="a cancellation"
        ),
        pytest.param("canceled", {"state": "active"}, [{"state": "canceled"}], [], 0, [], id="canceled again"),
        pytest.param(
            "active",
            {},
            [{"turbos": 1}, {"plan": "large"}],
            ["100", "200"],
            3,
            ["small active", "large active"],
            id="two quick upgrades",
        ),
    ],
)
def test_the_newer_subscription_stands_and_the_older_never_enters_the_history(
    monkeypatch, has_state, start, planned, newer, pods, replicas, entries
):
    world = World.deployed(states=(start, "active"), history=True)
    if not has_state:
        world.lose_state()
    world.change("acme", **planned)
    written = pods_written(world, monkeypatch)

    run = world.up(meanwhile(world, *newer))
    world.let_watch_work()

    assert run.is_green
    assert (written, world.found("acme", "web")) == (pods, replicas)
    assert history(world) == [f"small {start}", *entries]


@pytest.mark.parametrize("moment", ["before range", "before hrq", "before s3", "before ips"])
@pytest.mark.parametrize("next_writer", ["watch", "a restarted watch", "up"])
def test_a_late_write_fails_the_run_is_repaired_and_never_enters_the_history(moment, next_writer):
    world = World.deployed(history=True)
    world.change("acme", plan="large")

    run = world.up(meanwhile(world, {"state": "canceled", "plan": "small"}, at=moment))

    assert "acme may have been given an older subscription" in run.log.errors[0]
    recorded = history(world)
    assert recorded[-1] == "small canceled"

    if next_writer != "watch":
        world.kill_watch()
    assert (world.up() if next_writer == "up" else world.let_watch_work()).is_green
    assert pods_and_replicas(world) == ("0", 0)
    assert history(world) == recorded


def test_a_run_that_gives_way_fails_unless_another_writer_puts_the_newer_subscription_in_force():
    world = World.deployed()
    world.change("acme", state="canceled")

    run = world.up(meanwhile(world, {"state": "active", "plan": "large"}, watch=False))

    assert "acme does not have what it is due now, as it became active during the run" in run.log.errors[0]
    assert pods_and_replicas(world) == ("100", 3)


def test_a_trial_that_ends_during_a_slow_plan_is_not_undone():
    world = World.deployed("files", ("trialing", "active"))
    world.change("acme", plan="large")

    def end_the_trial():
        world.wait(hours=121)
        world.let_watch_work()

    assert world.up(Interruption("organizations read", "acme", end_the_trial)).is_green
    assert pods_and_replicas(world) == ("10", 3)


def test_the_gauge_counts_an_organization_that_the_brake_blocks_and_that_has_another_obstacle():
    world = World.deployed(maxDisruptions="0")
    world.edit("acme", "ips", "metadata labels", None)  # It is then someone else's.
    world.change("acme", state="canceled")

    watch = world.let_watch_work()

    assert any("someone else's" in fields.get("message", "") for _, _, fields in watch.lines)
    assert watch.metrics.braked.collect()[0].samples[0].value == 1
    assert pods_and_replicas(world) == ("100", 3)


def test_one_failed_read_does_not_undo_a_payment():
    world = World.deployed(states=("canceled", "active"))
    world.lose_state()
    outage = Interruption("planned", "acme", lambda: world.fail_reads(1))

    assert world.up(meanwhile(world, {"state": "active", "plan": "large"}), outage).is_green
    assert pods_and_replicas(world) == ("200", 3)


def test_a_run_fails_if_it_writes_what_it_could_not_read_again():
    world = World.deployed(states=("canceled", "active"))
    world.lose_state()
    outage = Interruption("planned", "acme", lambda: world.fail_reads(20))

    run = world.up(meanwhile(world, {"state": "active", "plan": "large"}), outage)

    assert "acme may have been given an older subscription" in run.log.errors[0]


def test_a_failed_second_read_does_not_fail_a_run_that_writes_nothing():
    world = World.deployed()

    assert world.up(Interruption("planned", "acme", lambda: world.fail_reads(20))).is_green


def test_s3_keys_that_are_set_after_the_plan_outlive_an_upgrade():
    world = World.deployed()
    world.change("acme", plan="large")

    assert world.up(Interruption("planned", "acme", lambda: world.set_s3_keys("acme"))).is_green
    assert world.spec("acme", "s3")["keys"] == [{"accessKeyRef": {"name": "acme-keys", "key": "id"}}]
    assert world.found("acme", "s3") == {"maxSize": "100Gi"}


def test_half_an_upgrade_is_undone_while_the_brake_blocks_the_change_that_replaced_it():
    world = World.deployed(states=("canceled", "active"), maxDisruptions=1)
    world.change("acme", state="active")
    world.up()
    world.change("acme-corp", state="suspended")
    world.up()
    world.change("acme", plan="large")

    late_run = world.up(meanwhile(world, {"state": "none"}, at="before range"))

    assert (late_run.is_green, world.found("acme", "range")["cpu"]) == (False, "4")
    world.let_watch_work()
    assert (world.found("acme", "range")["cpu"], world.found("acme", "hrq")["pods"]) == ("2", "100")


def test_a_stop_saves_the_count_although_the_mirror_still_has_a_copy_from_an_earlier_stop():
    world = World.deployed(states=("canceled", "active"), history=False)
    world.let_watch_work()
    world.change("acme", state="active")
    world.up()
    world.scale("acme", 5)
    world.change("acme", state="canceled")
    world.let_watch_work(deaf_to=LAGS["objects"])
    assert world.found("acme", "web") == 0

    world.change("acme", state="active")
    world.up()
    assert world.found("acme", "web") == 5


def test_the_brake_keeps_the_limits_in_force_and_not_those_in_a_mirror_that_lags():
    world = World.deployed(states=("suspended", "active"), maxDisruptions=1)
    world.let_watch_work()
    world.change("acme-corp", state="suspended")
    world.change("acme", state="active")
    world.up()
    world.change("acme", state="canceled")
    world.let_watch_work(deaf_to=LAGS["objects"])
    world.let_watch_work()
    assert (world.is_blocked("acme"), pods_and_replicas(world)) == (True, ("100", 3))


def test_a_restore_is_not_tried_again_after_a_run_has_stopped_the_workload_for_a_newer_cancellation():
    world = World.deployed(states=("canceled", "active"))
    world.scale("acme", 1)
    world.change("acme", state="active")

    def cancel():
        world.change("acme", state="canceled")
        world.up()

    world.let_watch_work(Interruption("before web", "acme", cancel))
    assert pods_and_replicas(world) == ("0", 0)
