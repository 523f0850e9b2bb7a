import pytest

from kubedc_quota.run import enforcement
from kubedc_quota.run.enforcement import await_enforcement, status_text
from tests.memory.world import World

PROJECTS = ["acme-a", "acme-b", "acme-c"]


class Clock:
    """Sleeping moves it on, and lets HNC catch up in the namespaces whose time has come."""

    def __init__(self, world, due):
        self.now, self.world, self.due = 0.0, world, due

    def monotonic(self):
        return self.now

    def sleep(self, seconds):
        self.now += seconds
        assert self.now < 1000, "it never gives up"
        self.world.settle([namespace for namespace, when in self.due.items() if when <= self.now])


@pytest.fixture
def wait(monkeypatch):
    def wait(due, seconds=60):
        """After a move to another plan. Returns the status, the time taken and the progress shown."""
        world, said = World("acme", *(f"{each} acme" for each in PROJECTS)).deploy({"acme": "dev-pool"}), []
        world.carry_out(run := world.plan({"acme": "pro-pool"}))
        monkeypatch.setattr(enforcement, "time", clock := Clock(world, due))
        results = await_enforcement(run.fleet, world, ["acme"], seconds, said.append)
        return status_text(results["acme"]), clock.now, said

    return wait


def test_it_ends_once_every_namespace_is_enforced_and_does_not_wait_for_rook(wait):
    assert wait(dict.fromkeys(["acme", *PROJECTS], 0)) == (
        "enforced, S3 user pending",
        0.2,
        ["Waiting for HNC: 0 of 1 quota enforced."],
    )


def test_it_gives_up_after_the_patience_with_no_progress(wait):
    status, waited, said = wait({})
    assert status.startswith("not enforced: HNC has not taken up the last change to its HRQ.")
    assert 60 <= waited <= 65
    assert 5 < len(said) <= 13


def test_progress_resets_the_patience(wait):
    status, waited, _ = wait({"acme": 50, "acme-a": 100, "acme-b": 150, "acme-c": 200})
    assert status == "enforced, S3 user pending"
    assert 200 <= waited <= 205


def test_the_patience_runs_from_the_last_progress(wait):
    status, waited, _ = wait({"acme": 0, "acme-a": 0, "acme-b": 50})
    assert status.startswith("not enforced: HNC has not carried the HRQ's limits into acme-c.")
    assert 110 <= waited <= 120


def test_with_no_patience_it_looks_once_and_says_nothing(wait):
    assert wait({}, seconds=0)[1:] == (0, [])
