"""The simulation passes, and each invariant fails once the code that upholds it is taken out."""

import pytest

from kubedc_quota.reconcile import objects
from kubedc_quota.reconcile.result import Action
from tests.simulation.invariants import (
    BrokenError,
    LimitsAreTheModels,
    NothingGoesBack,
    NothingIsLost,
    PayersRun,
    TheBillIsTheModels,
    TheBrakeLimitsDisruptions,
)
from tests.simulation.machine import simulate


def test_no_sequence_breaks_an_invariant():
    simulate(100, from_seed=0)


def assert_that_it_breaks(invariant, monkeypatch, match):
    monkeypatch.setattr("tests.simulation.world.INVARIANTS", [invariant])
    with pytest.raises(BrokenError, match=match):
        simulate(400, from_seed=0, shrinks=False)


def test_it_notices_when_an_added_key_stays(monkeypatch):
    def without_pruning(*arguments, changes_to=objects.changes_to):
        return [change for change in changes_to(*arguments) if change.action is not Action.PRUNE]

    monkeypatch.setattr(objects, "changes_to", without_pruning)
    assert_that_it_breaks(LimitsAreTheModels, monkeypatch, "Invariant 1: .* and is due")


def test_it_notices_when_a_restore_ignores_the_saved_count(monkeypatch):
    monkeypatch.setattr("kubedc_quota.reconcile.workloads.parse_count", lambda _: 1)
    assert_that_it_breaks(PayersRun, monkeypatch, "Invariant 2: .* ran 3 replicas")


def test_it_notices_when_the_second_read_is_taken_out(monkeypatch):
    for module in ("components.registration", "kubedc_quota.run.writes"):
        monkeypatch.setattr(f"{module}.changed_since", lambda *_: "")
    assert_that_it_breaks(NothingGoesBack, monkeypatch, "Invariant 3: .* went back")


def test_it_notices_when_the_provider_takes_over_an_s3_users_keys(monkeypatch):
    monkeypatch.setattr("kubedc_quota.run.field_managers.has_kubectl_fields", lambda _: False)
    assert_that_it_breaks(NothingIsLost, monkeypatch, "Invariant 4: .* lost its S3 keys")


def test_it_notices_when_writers_do_not_share_the_brakes_count(monkeypatch):
    monkeypatch.setattr("kubedc_quota.run.guarding.update_note", lambda *_: None)
    assert_that_it_breaks(TheBrakeLimitsDisruptions, monkeypatch, "Invariant 5: .* were disrupted within an hour")


def test_it_notices_when_an_end_counts_from_its_run(monkeypatch):
    monkeypatch.setattr("kubedc_quota.history.steps.changes_on_the_way", lambda *_: ())
    assert_that_it_breaks(TheBillIsTheModels, monkeypatch, "Invariant 6: .* and its statement says")


def test_it_notices_when_watch_overwrites_what_it_has_not_recorded(monkeypatch):
    monkeypatch.setattr("kubedc_quota.watch.history_queue.HistoryQueue.catch_up", lambda *_: None)
    assert_that_it_breaks(TheBillIsTheModels, monkeypatch, "Invariant 6: .* and its history has")
