"""HNC loses a change of limits if its update of the HRQ's status meets another write."""

import pytest

from kubedc_quota.cluster import hnc
from kubedc_quota.quota import kinds, names
from kubedc_quota.quota.kinds import dig
from kubedc_quota.quota.manifests import hrq_key
from kubedc_quota.run import field_managers
from tests.memory.world import World

HRQ = hrq_key("acme")


class SlowHnc(World):
    """HNC answers after three pauses, or never."""

    def __init__(self, monkeypatch, answers=True):
        super().__init__("acme")
        self.pauses, self.answers, self.too_soon = 0, answers, []
        self.deploy({"acme": "dev-pool"})
        monkeypatch.setattr(hnc, "time", self)

    def monotonic(self):
        return self.pauses

    def sleep(self, _):
        self.pauses += 1
        if self.answers and self.pauses == 3:
            self.settle()

    def patch(self, key, changes, **options):
        if key.kind == kinds.HRQ and self.at(key, "spec", "hard") != self.at(key, "status", "hard"):
            self.too_soon.append(changes)
        return super().patch(key, changes, **options)


def repair_as_the_provider(world):
    world.put(HRQ, metadata={"labels": {"team": "red"}})
    field_managers.before_write(world, HRQ, ())
    world.apply(HRQ, world.plan({"acme": "pro-pool"}).results["acme"].objects[HRQ])
    field_managers.after_write(world, HRQ)
    return [entry["manager"] for entry in dig(world.get(HRQ), "metadata", "managedFields")]


def test_managers_are_renamed_back_only_once_hnc_has_answered(monkeypatch):
    world = SlowHnc(monkeypatch)
    assert "kubectl" in repair_as_the_provider(world)
    assert (world.too_soon, world.pauses) == ([], 3)


@pytest.mark.parametrize(("status", "pauses"), [(True, hnc.PATIENCE_SECONDS), (False, 0)])
def test_they_are_renamed_back_too_if_it_never_does(monkeypatch, status, pauses):
    world = SlowHnc(monkeypatch, answers=False)
    if not status:
        del world.objects[HRQ]["status"]
    assert "kubectl" in repair_as_the_provider(world)
    assert world.pauses == pauses


def test_a_note_that_someone_else_wrote_is_removed_only_once_hnc_has_answered(monkeypatch):
    world = SlowHnc(monkeypatch)
    world.put(HRQ, "velero", metadata={"annotations": {names.ADDONS: "turbo-x1"}})
    assert world.carry_out(world.plan({"acme": "pro-pool"})) == []
    assert names.ADDONS not in world.at(HRQ, "metadata", "annotations")
    assert world.too_soon == []
