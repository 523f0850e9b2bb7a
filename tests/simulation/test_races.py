"""Single sequences on the simulation's harness. Its invariants are checked in each of them too."""

import json

import pytest

from kubedc_quota.history.store import Store
from kubedc_quota.quota import kinds, names
from kubedc_quota.quota.kinds import ObjectKey
from kubedc_quota.reports.statement import formats
from kubedc_quota.reports.statement.charges import Month, statement_of
from tests.simulation.machine import LAGS
from tests.simulation.runtime import simulated
from tests.simulation.world import World
from tests.simulation.writers import Interruption, kill


@pytest.fixture(autouse=True, scope="module")
def _simulated():
    with simulated():
        yield


def meanwhile(world, *changes, at="planned", watch=True):
    """acme makes these changes, and `watch` acts on each."""

    def happen():
        for change in changes:
            world.change("acme", **change)
            if watch:
                world.let_watch_work()

    return Interruption(at, "acme", happen)


def pods_and_replicas(world):
    return world.found("acme", "hrq")["pods"], world.found("acme", "web")


def history(world):
    return [f"{entry.subscription['plan']} {entry.state}" for entry in world.history("acme") if entry.changes]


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


@pytest.mark.parametrize("then", ["killed", "up", "nothing"])
def test_each_wave_of_changes_is_recorded_once_and_in_order_whatever_becomes_of_watch(then):
    world = World.deployed()
    for change in ({"plan": "large"}, {"state": "past_due"}, {"plan": "small"}):
        world.change("acme", **change)
        world.let_watch_work(records=False)
        world.wait(hours=20)
        if then == "killed":
            world.kill_watch()
    if then == "up":
        world.up()
    world.let_watch_work()

    assert history(world) == ["small active", "large active", "large past_due", "small past_due"]
    assert [f"{entry.at:%d %H}" for entry in world.history("acme")] == ["05 12", "05 12", "06 08", "07 04"]


def test_changes_wait_while_the_history_cannot_be_written_and_too_many_leave_a_gap(monkeypatch):
    monkeypatch.setattr("kubedc_quota.watch.history_queue.MAX_WAITING", 3)
    world = World.deployed()
    world.invariants, world.server.refuses = [], lambda key: key.name.startswith("quota-history.")
    for change in ({"plan": "large"}, {"state": "past_due"}, {"plan": "small"}, {"state": "active"}):
        world.change("acme", **change)
        world.let_watch_work()
    world.server.refuses = lambda _: False
    world.wait(hours=1)
    world.let_watch_work()

    entries = Store(world.server, world.settings).latest("acme")[1:]
    assert [(entry.subscription["plan"], entry.state, bool(entry.gap)) for entry in entries][:2] == [
        ("large", "active", False),
        ("large", "past_due", False),
    ]
    assert [bool(entry.gap) for entry in entries[2:]].count(True) == 1
    assert (entries[-1].subscription["plan"], entries[-1].state) == ("small", "active")


def test_a_next_that_a_late_watch_makes_part_of_the_annotations_counts_from_its_date():
    world = World.deployed()
    world.invariants, move = [], json.dumps({"at": "2026-03-11", "plan": "large"})
    world.server.put(ObjectKey(kinds.ORGANIZATION, "acme", "acme"), metadata={"annotations": {names.NEXT: move}})
    world.wait(hours=400)
    world.let_watch_work()

    last = world.history("acme")[-1]
    assert (history(world), f"{last.at:%m-%d %H}") == (["small active", "large active"], "03-11 00")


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


def test_200_quick_changes_under_watch_are_each_recorded_once_and_in_order():
    world = World.deployed()
    world.invariants = []
    for state in ["past_due", "active"] * 100:
        world.change("acme", state=state)
        world.let_watch_work(records=False)
    world.let_watch_work()

    assert history(world) == ["small active", *["small past_due", "small active"] * 100]


@pytest.mark.parametrize("restarts", [False, True])
def test_watch_never_hides_that_a_history_was_deleted(restarts):
    world = World.deployed()
    world.invariants = []
    world.let_watch_work()
    world.wait(hours=24 * 30)
    world.server.delete(ObjectKey(kinds.CONFIG_MAP, "kube-dc", "quota-history.acme"), manager="kubectl")
    if restarts:
        world.kill_watch()
    world.change("acme", plan="large")
    world.let_watch_work()

    histories = dict(Store(world.server, world.settings).histories(lambda _: None))
    march = statement_of(Month(2026, 3), histories.items(), world.server.server_time())
    assert "The history of acme is incomplete" in formats.findings(march)[0]
    assert histories["acme"][-1].subscription["plan"] == "large"


def test_a_first_subscription_that_was_not_recorded_in_its_month_is_kept_and_not_backdated():
    world = World("all live", ("active", "none"), history=True)
    world.let_watch_work(records=False)
    world.kill_watch()
    world.wait(hours=24 * 30)
    world.change("acme", plan="large")
    started = world.server.server_time().replace(microsecond=0)
    world.up()
    assert history(world) == ["small active", "large active"]
    assert world.history("acme")[0].at >= started


def test_a_customer_who_leaves_is_billed_until_then_even_if_watch_is_killed():
    world = World.deployed(history=True)
    world.wait(hours=24 * 10)
    world.change("acme", state="none")
    world.let_watch_work(records=False)
    world.kill_watch()
    world.wait(hours=24 * 5)
    world.up()
    assert world.statement("acme", world.server.server_time())[0] == 6.13


def test_watch_records_a_payment_that_undoes_a_lapse_by_up():
    world = World.deployed(history=True)
    world.let_watch_work()
    world.change("acme", state="suspended")
    world.up()
    world.change("acme", state="active")
    world.let_watch_work()  # It finds that `up` has added to the history, and queues the organization again.
    world.let_watch_work()
    assert history(world) == ["small active", "small suspended", "small active"]


def test_an_unrecorded_cancellation_is_not_billed_until_the_old_end_date():
    world = World.deployed(states=("canceling", "active"), history=True)
    world.change("acme", state="canceled")
    world.let_watch_work(records=False)
    world.kill_watch()
    world.wait(hours=24 * 10)
    world.up()
    assert history(world) == ["small canceling", "small canceled"]
    assert world.statement("acme", world.server.server_time())[0] == 0


def test_a_mirror_that_lags_puts_no_old_subscription_into_the_history():
    world = World.deployed(states=("canceled", "active"), history=True)
    world.change("acme", state="suspended")
    world.let_watch_work(records=False)
    world.kill_watch()
    world.let_watch_work(records=False)
    world.up()
    world.wait(hours=24 * 10)
    world.up()
    world.let_watch_work(deaf_to=LAGS["objects"])
    assert history(world) == ["small canceled", "small suspended", "small canceled"]


def test_watch_notes_a_first_add_on_of_a_canceled_organization():
    world = World.deployed(states=("canceled", "active"))
    world.change("acme", turbos=1)
    world.let_watch_work()
    assert world.labelled("acme").turbos == 1


@pytest.mark.parametrize("lags_in", ["nothing", "objects"])
@pytest.mark.parametrize("earlier_changes", [[], ["past_due"]])
def test_watch_records_what_a_killed_run_wrote_before_it_overwrites_that(lags_in, earlier_changes):
    """An earlier run has added to the history since `watch` opened it, which must not make `watch` doubt the quota."""
    world = World.deployed()
    world.let_watch_work()
    for state in earlier_changes:
        world.change("acme", state=state)
        world.up()
    world.change("acme", state="active", plan="large")
    world.up(Interruption("before verify", "acme", kill))
    world.change("acme", state="canceled")
    world.let_watch_work(deaf_to=LAGS[lags_in], records=False)
    world.kill_watch()
    world.up()

    earlier = [f"small {state}" for state in earlier_changes]
    assert history(world) == ["small active", *earlier, "large active", "large canceled"]


@pytest.mark.parametrize("source", ["annotations", "files"])
def test_watch_records_a_killed_runs_lapse_that_the_customer_has_since_paid_off(source):
    world = World.deployed(source)
    world.let_watch_work()
    world.change("acme", state="suspended")
    world.up(Interruption("before verify", "acme", kill))
    world.change("acme", state="active")
    world.let_watch_work()
    assert history(world) == ["small active", "small suspended", "small active"]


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


def test_watch_records_a_killed_runs_lapse_although_its_mirror_shows_nothing_to_do():
    world = World.deployed()
    world.let_watch_work()
    world.change("acme", state="suspended")
    world.up(Interruption("before verify", "acme", kill))
    world.change("acme", state="active")
    world.let_watch_work(deaf_to=LAGS["objects"])
    world.let_watch_work()
    assert history(world) == ["small active", "small suspended", "small active"]


def test_watch_records_a_killed_runs_return_to_the_subscription_that_watch_last_saw():
    world = World.deployed()
    world.let_watch_work()
    world.change("acme", state="canceled")
    world.up()
    world.change("acme", state="active")
    world.up(Interruption("before verify", "acme", kill))
    world.change("acme", plan="large")
    world.let_watch_work()
    assert history(world) == ["small active", "small canceled", "small active", "large active"]


def test_the_end_of_a_trial_does_not_end_the_unrecorded_purchase_that_replaced_it():
    world = World.deployed(states=("trialing", "active"))
    world.change("acme", state="active")
    world.up(Interruption("before verify", "acme", kill))
    world.wait(hours=24 * 10)
    world.change("acme", state="suspended")
    world.up()
    assert world.statement("acme", world.server.server_time())[0] == 6.13


def test_a_late_run_records_the_subscription_that_it_found_in_force():
    """The provider writes the HRQ again because the state lacks it. That write is late, but its plan was real."""
    world = World.deployed()
    world.lose_state()
    world.change("acme", plan="large")
    world.let_watch_work(records=False)
    world.kill_watch()

    assert not world.up(meanwhile(world, {"state": "canceled"}, at="before hrq", watch=False)).is_green
    world.up()
    assert history(world) == ["small active", "large active", "large canceled"]
