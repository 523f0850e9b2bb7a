"""Single sequences in which a change could miss the history, or enter it twice. The invariants are checked too."""

import json

import pytest

from kubedc_quota.history.store import Store
from kubedc_quota.quota import kinds, names
from kubedc_quota.quota.kinds import ObjectKey
from kubedc_quota.reports.statement import formats
from kubedc_quota.reports.statement.charges import Month, statement_of
from tests.simulation.machine import LAGS
from tests.simulation.runtime import simulated
from tests.simulation.scenes import history, meanwhile
from tests.simulation.world import World
from tests.simulation.writers import Interruption, kill


@pytest.fixture(autouse=True, scope="module")
def _simulated():
    with simulated():
        yield


def killed_before_recording(world):
    assert world.up(Interruption("before verify", "acme", kill)).is_killed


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


@pytest.mark.parametrize("moment", ["after hrq", "before verify"])
@pytest.mark.parametrize(("state", "euros"), [("trialing", 0), ("canceling", 1.23), ("active", 1.23)])
def test_a_customer_who_leaves_is_billed_until_then_even_if_up_is_killed(state, euros, moment):
    """The trial or the term would have ended before the next run, but the customer was never suspended."""
    world = World.deployed(states=(state, "active"))
    world.wait(hours=48)
    world.change("acme", state="none")
    assert world.up(Interruption(moment, "acme", kill)).is_killed
    world.wait(hours=24 * 10)
    world.up()
    assert [entry.state for entry in world.history("acme") if "state" in entry.changes] == [state, "none"]
    assert world.statement("acme", world.server.server_time())[0] == euros


def test_a_removal_that_was_called_off_does_not_date_a_later_one():
    world = World.deployed()
    world.change("acme", state="none")
    assert world.up(Interruption("before hrq", "acme", kill)).is_killed
    world.change("acme", state="active")
    world.up()
    world.wait(hours=24 * 10)
    world.delete("acme", "hrq")
    world.change("acme", state="none")
    world.up()
    assert world.statement("acme", world.server.server_time())[0] == 6.13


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
    killed_before_recording(world)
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
    killed_before_recording(world)
    world.change("acme", state="active")
    world.let_watch_work()
    assert history(world) == ["small active", "small suspended", "small active"]


def test_watch_records_a_killed_runs_lapse_although_its_mirror_shows_nothing_to_do():
    world = World.deployed()
    world.let_watch_work()
    world.change("acme", state="suspended")
    killed_before_recording(world)
    world.change("acme", state="active")
    world.let_watch_work(deaf_to=LAGS["objects"])
    world.let_watch_work()
    assert history(world) == ["small active", "small suspended", "small active"]


@pytest.mark.parametrize("plan", ["small", "large"])
def test_watch_records_a_killed_runs_return_to_the_subscription_that_watch_last_saw(plan):
    world = World.deployed()
    world.let_watch_work()
    world.change("acme", state="canceled")
    world.up()
    world.change("acme", state="active")
    killed_before_recording(world)
    world.change("acme", plan=plan)
    world.let_watch_work()
    world.let_watch_work()
    assert history(world)[:3] == ["small active", "small canceled", "small active"]
    assert history(world)[-1] == f"{plan} active"


def test_the_end_of_a_trial_does_not_end_the_unrecorded_purchase_that_replaced_it():
    world = World.deployed(states=("trialing", "active"))
    world.change("acme", state="active")
    killed_before_recording(world)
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


def test_watch_records_a_killed_runs_change_to_a_history_that_began_after_watch_did():
    world = World.deployed(states=("none", "active"))
    world.let_watch_work()
    for state in ("past_due", "suspended"):
        world.wait(hours=1)
        world.change("acme", state=state)
        killed_before_recording(world)
    world.change("acme", state="active")
    world.let_watch_work(records=False)
    world.kill_watch()
    world.up()
    assert history(world) == ["small past_due", "small suspended", "small active"]


def test_a_queued_entry_is_not_taken_for_a_late_write_when_a_run_has_returned_to_its_subscription():
    world = World.deployed()
    world.change("acme", plan="large")
    world.let_watch_work(records=False)
    world.change("acme", state="canceled")
    world.up()
    world.change("acme", state="active")
    killed_before_recording(world)
    world.change("acme", state="past_due")
    world.let_watch_work()
    assert history(world) == ["small active", "large active", "large canceled", "large active", "large past_due"]


def test_a_queued_entry_is_not_recorded_after_a_run_has_recorded_it_and_its_undoing():
    world = World.deployed(states=("canceled", "active"))
    world.change("acme", turbos=1)
    world.up()
    world.change("acme", turbos=0)
    world.let_watch_work(records=False)
    world.up()
    world.change("acme", turbos=1)
    world.up()
    world.let_watch_work()
    assert ["addons" in entry.subscription for entry in world.history("acme")] == [False, True, False, True]
