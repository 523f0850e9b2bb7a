"""Any sequence of changes, killed runs and two writers leaves one true history."""

import random
from dataclasses import replace
from datetime import UTC, datetime, timedelta
from itertools import groupby, pairwise

import pytest

from kubedc_quota.history import store
from kubedc_quota.history.entries import with_changes
from kubedc_quota.history.historian import Historian
from kubedc_quota.quota import names
from kubedc_quota.quota.manifests import hrq_key
from kubedc_quota.reconcile.shared import SHARED
from kubedc_quota.reports.statement.charges import Month, statement_of
from kubedc_quota.run import planner
from kubedc_quota.run.history import record_missed, record_run
from kubedc_quota.run.mode import Mode
from kubedc_quota.run.result import Part
from kubedc_quota.run.writes import write_object
from kubedc_quota.sources.stack import Stack
from tests.memory.world import World
from tests.reports.support import fleet_of
from tests.support import settings_with

PRICES = {"dev-pool": "19.00 EUR", "pro-pool": "49.00 EUR", "scale-pool": "99.00 EUR"}
STATES = ("active", "active", "past_due", "suspended", "canceled")


class Scene:
    def __init__(self, seed):
        self.random = random.Random(seed)
        self.world = World("acme")
        self.now = datetime(2026, 2, 27, tzinfo=UTC)
        self.entry = {"plan": "dev-pool"}
        self.ever = []
        """Each subscription that was in force at any moment."""
        self.lasting = []
        """The subscriptions that stayed in force until a run came to write. The history must have all of them."""

    def in_force(self):
        labels = self.world.at(hrq_key("acme"), "metadata", "labels")
        return labels[names.PLAN_ID], labels[names.SUBSCRIPTION]

    def run(self):
        """One run. At each yield it can be killed, or another run can come between."""
        historian = Historian.open(self.world, settings_with())
        fleet = replace(fleet_of({"acme": self.entry}), now=self.now)
        change_set = replace(planner.plan(fleet, self.world, Mode.REPORT, {"acme"}), historian=historian)
        result = change_set.results["acme"]
        yield
        record_missed(change_set)
        yield "about to write"
        for change in result.changes:
            write_object(self.world, change)
            written = {planned.key: self.world.get(planned.key) for planned in result.changes}
            if change.key == hrq_key("acme"):
                self.ever.append(self.in_force())
        yield
        assert record_run(change_set, [Part(result, written if result.changes else {}, [])]) == []

    def alone(self, steps=4):
        before = self.ever[-1:]
        for _, is_about_to_write in zip(range(steps), self.run(), strict=False):
            if is_about_to_write:
                self.lasting += before
        if steps == 4:
            self.lasting += self.ever[-1:]

    def together(self):
        writers = [self.run(), self.run()]
        while writers:
            writer = self.random.choice(writers)
            if next(writer, False) is False:
                writers.remove(writer)

    def play(self):
        self.alone()
        for _ in range(14):
            self.now += timedelta(seconds=self.random.randrange(1, 6 * 86_400))
            if self.random.random() < 0.8:
                self.entry = {"plan": self.random.choice(list(PRICES)), "subscription": self.random.choice(STATES)}
            if self.random.random() < 0.3:
                self.together()
            else:
                self.alone(self.random.choice((1, 2, 3, 3, 4, 4)))
        self.alone()


def changes_only(states):
    return [state for state, _ in groupby(states)]


def is_within(part, whole):
    rest = iter(whole)
    return all(item in rest for item in part)


@pytest.mark.parametrize("seed", range(25))
def test_no_lasting_change_is_missing_or_recorded_twice_and_each_month_is_covered_once(seed, monkeypatch):
    monkeypatch.setattr(store, "PAGE_ENTRIES", 3)
    scene = Scene(seed)
    scene.play()
    [(_, entries)] = store.Store(scene.world, settings_with()).histories(pytest.fail)
    recorded = [(entry.subscription["plan"], entry.state.value) for entry in entries]
    assert is_within(changes_only(scene.lasting), recorded)
    assert is_within(recorded, changes_only(scene.ever))
    assert [entry.subscription["price"] for entry in entries] == [PRICES[plan] for plan, _ in recorded]

    terms = with_changes({}, entries[0].changes)
    for entry in entries[1:]:
        assert {key: old for key, (old, _) in entry.changes.items()} == {key: terms.get(key) for key in entry.changes}
        terms = with_changes(terms, entry.changes)
    assert scene.world.at(hrq_key("acme"), "spec", "hard").items() <= terms.items()

    for month in (Month(2026, number) for number in (2, 3, 4)):
        [bill] = statement_of(month, [("acme", entries)], datetime(2027, 1, 1, tzinfo=UTC), everyone=True).bills
        assert (bill.lines[0].start, bill.lines[-1].end) == (month.start, month.end)
        assert all(one.start < one.end == other.start for one, other in pairwise(bill.lines))


@pytest.mark.parametrize(("is_a_stack", "state"), [(True, "none"), (False, "active")])
def test_only_a_stack_can_tell_that_an_organization_has_left(is_a_stack, state, tmp_path):
    """A component knows its own organization alone, so any other would look as if it had left."""
    scene = Scene(0)
    scene.alone()
    world, settings = scene.world, settings_with()
    for key in [key for key in world.objects if "acme" in (key.namespace, key.name)]:
        world.delete(key)
    historian = Historian.open(world, settings, Stack("prod", tmp_path, settings) if is_a_stack else None)
    change_set = planner.plan(fleet_of({"beta": scene.entry}), world, Mode.REPORT, {SHARED, "beta"})
    assert record_run(replace(change_set, historian=historian), []) == []
    assert store.Store(world, settings).latest("acme")[-1].state == state
